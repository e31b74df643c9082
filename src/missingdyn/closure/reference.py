"""The method of Jiang and Harlim (arXiv:1905.08082) in plain NumPy, with their symbols.

    dx = a(x, y) dt + b(x, y) dW     is known, and the equation of y is not          (1)
    â = E[a(x, Y) | z],   B̂ = E[b bᵀ | z]     close it, given the recent past z      (2)

Both expectations come from the kernel embedding of the conditional distribution p(y | z). The
numbers are those of the paper's equations. Each row of an array is one sample.

This file is for reading, and the tests hold the rest of the library to it. No fit or run uses it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from math import factorial

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.typing import NDArray

Array = NDArray[np.float64]
Basis = Callable[[Array], Array]  # from z, (sample, n_z), to φ_l(z), (sample, L)
Function = Callable[[Array, Array], Array]  # of x and y

_ROUNDING = 1e-12  # of the largest singular value; a smaller one is no direction of the data


def delay_vectors(x: Array, y: Array, m: int, n: int) -> Array:
    """z_i = (x_{i−m}, …, x_i, y_{i−n}, …, y_{i−1}), for each i from max(m, n) on.

    With m = −1, z holds no x. The last y is never read, since it is the one to predict.
    """
    first = max(m, n)
    count = len(x) - first
    of_x = [x[first - lag :][:count] for lag in range(m, -1, -1)]
    of_y = [y[first - lag :][:count] for lag in range(n, 0, -1)]
    return np.hstack(of_x + of_y)


def principal_components(z: Array) -> Basis:
    """U = Z V Σ⁻¹ (14), and its Nyström extension to a new z, scaled to unit variance."""
    mean = z.mean(axis=0)
    _, sigma, v_transposed = np.linalg.svd(z - mean, full_matrices=False)
    kept = sigma > _ROUNDING * sigma[0]
    projection = v_transposed[kept].T / sigma[kept] * np.sqrt(len(z))
    return lambda new: (new - mean) @ projection


def pod_basis(z: Array) -> Basis:
    """The POD modes, with which the embedding is a linear regression (17).

    The paper's y has zero mean. The constant function here carries any other.
    """
    modes = principal_components(z)
    return lambda new: np.hstack([np.ones((len(new), 1)), modes(new)])


def hermite_basis(z: Array, degree: int) -> Basis:
    """Hermite polynomials up to a total degree, orthonormal under the Gaussian q̂ that fits z."""
    whitened = principal_components(z)
    axes = np.arange(whitened(z[:1]).shape[1])
    degrees = [k for k in product(range(degree + 1), repeat=len(axes)) if sum(k) <= degree]
    norms = np.sqrt([float(factorial(k)) for k in range(degree + 1)])

    def phi(new: Array) -> Array:
        table = hermevander(whitened(new), degree) / norms  # (sample, axis, degree)
        return np.stack([table[:, axes, k].prod(axis=1) for k in degrees], axis=1)

    return phi


@dataclass(frozen=True)
class KernelEmbedding:
    """p(y | z), from the pairs (y_i, z_i), a basis φ on z and the regularisation λ."""

    y: Array
    z: Array
    phi: Basis
    ridge: float = 0.0

    def operator(self, psi: Array) -> Array:
        """C_YZ (C_ZZ + λI)⁻¹ (7), for functions of y with the values ψ_k(y_i), (sample, k)."""
        phi = self.phi(self.z)
        c_yz = psi.T @ phi / len(phi)  # (9)
        c_zz = phi.T @ phi / len(phi)
        penalty = self.ridge * np.eye(len(c_zz))
        penalty[0, 0] = 0.0  # φ_0 is the constant, and shrinking that would bias every mean
        return c_yz @ np.linalg.inv(c_zz + penalty)

    def expectation(self, psi: Array, z: Array) -> Array:
        """E[ψ_k(Y) | z] (7) at some z, as (sample, k)."""
        return self.phi(z) @ self.operator(psi).T

    def density(self, points: Array, z: Array, degree: int) -> Array:
        """p(y | z) (8) of a scalar y, as (sample, point), with a Gaussian weight q."""
        psi = hermite_basis(self.y, degree)
        variance = self.y.var()
        q = np.exp(-((points - self.y.mean()) ** 2) / (2 * variance))
        q /= np.sqrt(2 * np.pi * variance)
        return self.expectation(psi(self.y), z) @ psi(points[:, None]).T * q

    def drift(self, a: Function, x: Array, z: Array) -> Array:
        """â = Σ A_l(x) φ_l(z) (11), at one x and one z. A_l(x) is the operator of a(x, ·) (12)."""
        values = a(np.tile(x, (len(self.y), 1)), self.y)
        return self.expectation(values, z[None])[0]

    def covariance(self, b: Function, x: Array, z: Array) -> Array:
        """B̂ (10), in the same way. b gives a matrix for each sample."""

        def squared(x: Array, y: Array) -> Array:
            matrices = b(x, y)
            return (matrices @ matrices.transpose(0, 2, 1)).reshape(len(y), -1)

        return self.drift(squared, x, z).reshape(len(x), len(x))


def closed_step(
    embedding: KernelEmbedding,
    a: Function,
    b: Function | None,
    x: Array,
    z: Array,
    tau: float,
    white: Array,
) -> tuple[Array, Array]:
    """x after a time τ (3), and the y = E[Y | z] that the next z holds.

    z stays as it is during the step. The drift takes one step of the classical Runge-Kutta method.
    `white` has a standard normal number for each value of x.
    """
    k1 = embedding.drift(a, x, z)
    k2 = embedding.drift(a, x + tau / 2 * k1, z)
    k3 = embedding.drift(a, x + tau / 2 * k2, z)
    k4 = embedding.drift(a, x + tau * k3, z)
    moved = x + tau / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    if b is not None:
        variances, directions = np.linalg.eigh(embedding.covariance(b, x, z))
        # A truncated expansion can make a variance slightly negative.
        root = directions * np.sqrt(variances.clip(0)) @ directions.T
        moved += np.sqrt(tau) * root @ white
    return moved, embedding.expectation(embedding.y, z[None])[0]
