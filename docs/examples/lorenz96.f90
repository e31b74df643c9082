! The slow layer of Lorenz-96, closed by an exported closure. It prints x at every fifth step.
program lorenz96
  use closure_module
  implicit none
  integer, parameter :: dp = kind(1.0d0), sites = closure_x_size
  real(dp), parameter :: h = closure_dt, forcing = 10
  type(closure_state), save :: state
  real(dp), dimension(sites) :: x, y, k1, k2, k3, k4
  integer :: step, k

  x = [(2 + sin(real(k * k, dp)), k = 1, sites)]
  call closure_start(state, seed=1, noisy=1)
  do step = -2000, 200000
    call closure_term(state, x, y)
    k1 = drift(x) + y
    k2 = drift(x + h / 2 * k1) + y
    k3 = drift(x + h / 2 * k2) + y
    k4 = drift(x + h * k3) + y
    x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    if (step > 0 .and. mod(step, 5) == 0) print "(1000f9.3)", x
  end do

contains

  pure function drift(s)
    real(dp), intent(in) :: s(sites)
    real(dp) :: drift(sites)
    drift = cshift(s, -1) * (cshift(s, 1) - cshift(s, -2)) - s + forcing
  end function

end program
