! Replay the values that Python stored, with a restart before each step.
program replay
  use, intrinsic :: iso_c_binding, only: c_double
  use ${name}_module
  implicit none
  type(${name}_state), save :: state
  real(c_double), save :: x(${x_size}), stepped(${x_size}), u(${u_size})
  real(c_double), save :: y(${y_size}), expected(${y_size}), white(${noise_size})
  real(c_double) :: t, worst
  integer :: sample

  open (10, file="${name}_check.txt", status="old", action="read")
  call ${name}_start(state, 0, 1)
  worst = 0
  do sample = 1, ${name}_past + ${check_steps}
    read (10, *) t, x, u, stepped, white, expected
    if (sample <= ${name}_past) then
      call ${name}_remember(state, ${f_arguments}, expected)
      cycle
    end if
    if (${name}_save(state, "${name}_f.restart") /= 0) stop 2
    call ${name}_start(state, 1, 0)
    if (${name}_restore(state, "${name}_f.restart") /= 0) stop 2
    call ${name}_give_noise(state, white)
    call ${name}_term(state, ${f_arguments}, y)
    if (.not. all(abs(y) <= huge(y))) stop 1
    worst = max(worst, maxval(abs(y - expected)) / ${check_scale}_c_double)
  end do
  close (10)
  print "(a, es8.1, a)", "Fortran differs from Python by", worst, " of the largest term."
  if (worst > ${tolerance}_c_double) stop 1
end program
