"""Two published closures that the paper's method is compared with."""

from dataclasses import replace

import numpy as np

from missingdyn.closures.bases.hermite import affordable_degree, polynomials
from missingdyn.closures.bases.pod import Pod
from missingdyn.closures.bases.protocol import Basis, Features, Request

_NARMA_DEGREE = 3  # as in Chorin and Lu's closure of Lorenz-96


class WilksBasis(Basis):
    """y = a polynomial in z, with no clamp.

    See Wilks, Q. J. R. Meteorol. Soc. 131 (2005) 389.
    """

    name = "polynomial"
    options = ("degree", "total_degree")
    ridge = 0.0
    baseline = True

    def features(self, request: Request) -> list[Features]:
        return [polynomials(request, request.degree or affordable_degree(request), np.inf)]


class NarmaBasis(Basis):
    """y(t) = Σ a_k y(t - k) + Σ P_k(x(t - k)) + e(t) + b e(t - 1), for polynomials P_k.

    See Chorin and Lu, PNAS 112 (2015) 9804.
    """

    name = "narma"
    options = ("degree",)
    ridge = 0.0
    baseline = True
    moving_average = True

    def features(self, request: Request) -> list[Features]:
        embedding = request.embedding
        degree = request.degree or _NARMA_DEGREE
        of_y = np.isin(embedding.channels, request.record.y_channels)
        singles = [
            replace(request, embedding=embedding.only([int(k)])) for k in np.flatnonzero(~of_y)
        ]
        powers = [polynomials(single, degree, np.inf) for single in singles]
        return [Pod.of(embedding.only(of_y), request.record), *powers]
