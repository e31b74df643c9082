! A closure that missingdyn ${version} fitted. ${name}.h says what each procedure does.
module ${name}_module
  use, intrinsic :: iso_c_binding, only: c_double
  implicit none

  integer, parameter :: ${name}_x_size = ${x_size}
  integer, parameter :: ${name}_u_size = ${u_size}
  integer, parameter :: ${name}_y_size = ${y_size}
  integer, parameter :: ${name}_parameter_size = ${parameters_size}

  interface
    subroutine ${name}_parameters(parameters) &
        bind(c, name="${name}_parameters")
      import :: c_double
      real(c_double), intent(out) :: parameters(*)
    end subroutine

    subroutine ${name}_unknown(t, x, u, y) &
        bind(c, name="${name}_unknown")
      import :: c_double
      real(c_double), value :: t
      real(c_double), intent(in) :: x(*), u(*)
      real(c_double), intent(out) :: y(*)
    end subroutine
  end interface
end module
