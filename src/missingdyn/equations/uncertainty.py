"""How well the data fix the values of a fit, and which constants they cannot tell apart."""

from collections.abc import Sequence

import numpy as np

from missingdyn.equations.residuals import correlation_length
from missingdyn.equations.selection import without
from missingdyn.equations.shooting import Fit, Linearised, stiffeners
from missingdyn.equations.terms import Library
from missingdyn.support.arrays import TINY, Floats

_VAGUE = 1e-3  # so a constant of which the data say nothing gets an error of 1,000 times its size
LOOSE = 0.5  # of its size: with a larger error, a constant is not determined
_ENTANGLED = 0.02  # of a constant's effect; with less left to it alone, others stand in for it
_PARTNER = 0.7  # the correlation of two constants that stand in for each other


class Uncertainty:
    """From the Jacobian at the minimum, scaled by the residuals and by how they are correlated."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        pieces = fit.problem.pieces
        system = fit.problem.system
        self.columns = Linearised(fit).triangle[:, :-1]
        lengths = np.linalg.norm(self.columns, axis=0)
        brakes = stiffeners(fit, lengths)
        brakes[: len(system.constants)] *= _VAGUE
        matrix = np.vstack([self.columns, np.diag(np.hypot(np.sqrt(system.ridges), brakes))])
        unit = np.linalg.norm(matrix, axis=0)
        root = np.linalg.inv(np.linalg.qr(matrix / unit, mode="r")) / unit[:, None]
        fixed = np.sum((self.columns @ root) ** 2) + fit.states[pieces.firsts].size
        self.correlation_length = correlation_length(fit.misses, pieces)
        self.variance = fit.cost / max(pieces.is_measured.sum() - fixed, 1.0)
        if fit.is_exact:  # what is left is the solver's own error
            self.correlation_length = 1.0
            self.variance = 1.0
        self.variance *= self.correlation_length
        self.covariance = self.variance * root @ root.T

    @property
    def sizes(self) -> Floats:
        """Of the constants."""
        count = len(self.fit.problem.system.constants)
        return np.maximum(np.abs(self.fit.values[:count]), LOOSE * self.fit.problem.scales[:count])

    def loose_groups(self) -> list[list[int]]:
        """The constants that are not determined. Those in one group stand in for one another."""
        errors = np.sqrt(np.diagonal(self.covariance)) + np.sqrt(TINY)
        correlation = self.covariance / np.outer(errors, errors)
        groups: list[set[int]] = []
        for constant in np.flatnonzero(errors[: len(self.sizes)] > LOOSE * self.sizes).tolist():
            partners = np.abs(correlation[constant, : len(self.sizes)]) > _PARTNER
            group = {constant, *np.flatnonzero(partners).tolist()}
            group = group.union(*(other for other in groups if other & group))
            groups = [other for other in groups if not other & group] + [group]
        return [sorted(group) for group in groups]

    def absorbed_by(self, libraries: Sequence[Library]) -> dict[int, list[int]]:
        """For each term, the constants whose work it could do if it had another form."""
        constants = len(self.sizes)
        if not constants or not libraries:
            return {}
        columns = Linearised(self.fit, [library.whole for library in libraries]).triangle[:, :-1]
        own = columns[:, :constants]
        first = constants
        found = {}
        for term, library in enumerate(libraries):
            of_term = columns[:, first : first + library.whole.size]
            first += library.whole.size
            left = np.linalg.norm(without(of_term, own), axis=0)
            is_entangled = left < _ENTANGLED * np.linalg.norm(own, axis=0)
            is_loose = left * LOOSE * self.sizes < np.sqrt(self.variance)
            if (is_entangled & is_loose).any():
                found[term] = np.flatnonzero(is_entangled & is_loose).tolist()
        return found
