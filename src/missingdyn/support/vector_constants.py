"""The length of a vector, and the constants of the exponential that kernels and C share."""

import math

LANES = 8

MANTISSA_BITS = 52  # of a float64
EXPONENT_BIAS = 1023  # of a float64
ROUNDER = 1.5 * 2.0**MANTISSA_BITS  # adding this rounds a number to a whole one
LEAST_EXPONENT = -600.0  # lower, and products would reach subnormal numbers, which are slow
LOG2_E = 1 / math.log(2)
LOG_2_HIGH = 0.6931471805599453  # log 2, rounded
LOG_2_LOW = 2.3190468138462996e-17  # what that rounding left out
TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))  # to rounding, for |r| < 0.35
