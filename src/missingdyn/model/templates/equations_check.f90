! Compare the unknown terms with the values that Python stored.
program compare
  use, intrinsic :: iso_c_binding, only: c_double
  use ${name}_module
  implicit none
  real(c_double) :: t, x(${x_size}), u(${u_size}), y(${y_size}), expected(${y_size}), worst
  integer :: sample

  worst = 0
  open (10, file="${name}_check.txt", status="old", action="read")
  do sample = 1, ${check_rows}
    read (10, *) t, x, u, expected
    call ${name}_unknown(t, x, u, y)
    if (any(.not. abs(y - expected) <= huge(y))) stop 1
    worst = max(worst, maxval(abs(y - expected)) / ${check_scale}_c_double)
  end do
  close (10)
  print "(a, es8.1, a)", "Fortran differs from Python by", worst, " of the largest term."
  if (worst > ${tolerance}_c_double) stop 1
end program
