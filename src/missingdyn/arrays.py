"""Array types. Inside the package a state is (channel, site, member) and x channels come first."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
