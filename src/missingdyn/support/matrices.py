"""The square root of a covariance."""

import numpy as np

from missingdyn.support.arrays import Floats


def psd_root(matrices: Floats) -> Floats:
    """The Hermitian square root of each matrix, after raising negative eigenvalues to zero."""
    if matrices.shape[-1] == 1:
        return np.sqrt(np.maximum(matrices.real, 0.0))
    values, vectors = np.linalg.eigh(matrices)
    roots = np.sqrt(np.maximum(values, 0.0))
    return (vectors * roots[..., None, :]) @ vectors.conj().mT
