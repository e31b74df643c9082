! A closure that missingdyn ${version} fitted. ${name}.h says what each procedure does.
! C's last index is Fortran's first: a field on (row, column) is x(column, row) here.
module ${name}_module
  use, intrinsic :: iso_c_binding, only: c_char, c_double, c_int, c_loc, c_null_char, &
    c_null_ptr, c_ptr
  implicit none
  private :: c_char, c_double, c_int, c_loc, c_null_char, c_null_ptr, c_ptr

  real(c_double), parameter :: ${name}_dt = ${dt}_c_double
  integer, parameter :: ${name}_x_size = ${x_size}
  integer, parameter :: ${name}_y_size = ${y_size}
  integer, parameter :: ${name}_u_size = ${u_size}
  integer, parameter :: ${name}_past = ${past}
  integer, parameter :: ${name}_noise_size = ${noise_size}

  type, bind(c) :: ${name}_state
    real(c_double) :: values(${state_size})
  end type

  interface
    subroutine ${name}_start(state, seed, noisy) &
        bind(c, name="${name}_start")
      import
      type(${name}_state), intent(out) :: state
      integer(c_int), value :: seed, noisy
    end subroutine

    subroutine ${name}_c_remember(state, ${f_arguments}, y) &
        bind(c, name="${name}_remember")
      import
      type(${name}_state), intent(inout) :: state
${f_declarations}
      type(c_ptr), value :: y
    end subroutine

    subroutine ${name}_term(state, ${f_arguments}, y) &
        bind(c, name="${name}_term")
      import
      type(${name}_state), intent(inout) :: state
${f_declarations}
      real(c_double), intent(out) :: y(*)
    end subroutine

    subroutine ${name}_give_noise(state, white) &
        bind(c, name="${name}_give_noise")
      import
      type(${name}_state), intent(inout) :: state
      real(c_double), intent(in) :: white(*)
    end subroutine

    integer(c_int) function ${name}_c_save(state, path) &
        bind(c, name="${name}_save")
      import
      type(${name}_state), intent(in) :: state
      character(kind=c_char), intent(in) :: path(*)
    end function

    integer(c_int) function ${name}_c_restore(state, path) &
        bind(c, name="${name}_restore")
      import
      type(${name}_state), intent(inout) :: state
      character(kind=c_char), intent(in) :: path(*)
    end function
  end interface

contains

  ! Leave out y if the missing term of that sample is not known.
  subroutine ${name}_remember(state, ${f_arguments}, y)
    type(${name}_state), intent(inout) :: state
${f_declarations}
    real(c_double), intent(in), optional, target :: y(*)
    type(c_ptr) :: address
    address = c_null_ptr
    if (present(y)) address = c_loc(y)
    call ${name}_c_remember(state, ${f_arguments}, address)
  end subroutine

  integer function ${name}_save(state, path)
    type(${name}_state), intent(in) :: state
    character(*), intent(in) :: path
    ${name}_save = &
      ${name}_c_save(state, trim(path) // c_null_char)
  end function

  integer function ${name}_restore(state, path)
    type(${name}_state), intent(inout) :: state
    character(*), intent(in) :: path
    ${name}_restore = &
      ${name}_c_restore(state, trim(path) // c_null_char)
  end function

end module
