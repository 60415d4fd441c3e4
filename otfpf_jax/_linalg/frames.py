"""Ensembles in whitened coordinates, and the optimal map between them."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.draws import fixed_normals, standard_normal
from .._jax.rules import attach
from .factored import Factored
from .kernels import diagonal, epsilon, gram, invert_lower, left_inverse, matmul, row_norms
from .lapack import by_lapack
from .polar import polar


class Frame(eqx.Module):
    """Points `mean + basis @ factor.T`, where the basis has mean zero and unit covariance.

    With N points in d dimensions, r = min(d, N − 1). When r = d the factor is lower-triangular.
    """

    mean: Float[Array, " d"]
    basis: Float[Array, "n r"]
    factor: Float[Array, "d r"]

    @staticmethod
    def of_points(points: Float[Array, "n d"]) -> "Frame":
        """Whitens points of any rank."""
        n, d = points.shape
        mean = points.mean(0)
        deviations = points - mean
        if n <= d:
            basis = from_contrasts(jnp.eye(n - 1, dtype=points.dtype)) * math.sqrt(n)
            return Frame(mean, basis, to_contrasts(deviations).T / math.sqrt(n))
        columns, lower = orthonormalise(to_contrasts(deviations))
        return Frame(mean, from_contrasts(columns) * math.sqrt(n), lower / math.sqrt(n))

    @property
    def points(self) -> Float[Array, "n d"]:
        """The ensemble itself."""
        return self.mean + matmul(self.basis, self.factor.T)

    def moved_to(self, mean: Float[Array, " d"], factor: Float[Array, "d r"]) -> "Frame":
        """The nearest ensemble with this mean and with covariance `factor @ factor.T`.

        With the basis B, the old factor F and the new one G, the new basis is B U. The orthogonal
        U that minimises ‖B U Gᵀ − B Fᵀ‖, the distance that the points move, is polar(Fᵀ G).

        Schönemann (1966), "A generalized solution of the orthogonal Procrustes problem".
        """
        return Frame(mean, matmul(self.basis, polar(matmul(self.factor.T, factor))), factor)

    def stretched_to(self, mean: Float[Array, " d"], factor: Float[Array, "d d"]) -> "Frame":
        """The same, but nearest in the coordinates that make the new covariance white."""
        turn = polar(matmul(left_inverse(factor), self.factor))
        return Frame(mean, matmul(self.basis, turn.T), factor)


def whiten_draws(draws: Float[Array, "n d"]) -> Frame:
    """`Frame.of_points` for standard normal draws. It is cheaper when they are plentiful."""
    n, d = draws.shape
    if n < 256 * d:
        return Frame.of_points(draws)
    mean = draws.mean(0)
    lower = by_lapack(jnp.linalg.cholesky, gram((draws - mean).T) / n)
    return Frame(mean, matmul(draws - mean, invert_lower(lower).T), lower)


def random_basis(key: PRNGKeyArray, n: int, like: Float[Array, "d r"]) -> Float[Array, "n r"]:
    """A basis drawn uniformly: the image of any other under a mean-preserving Haar rotation.

    Its contrasts are the Q of a standard normal matrix Q R, where R has a positive diagonal.

    Mezzadri (2007), "How to generate random matrices from the classical compact groups".
    """
    draws = standard_normal(key, (n - 1, like.shape[1]), like.dtype)
    return from_contrasts(_positive_qr(draws)[0]) * math.sqrt(n)


def orthonormalise(tall: Float[Array, "n r"]) -> tuple[Float[Array, "n r"], Float[Array, "r r"]]:
    """Orthonormal Q and lower-triangular L with `tall = Q @ L.T`, at any rank."""
    values = lax.stop_gradient(tall)
    # QR would complete a missing rank with coordinate vectors, and each of those is an ensemble
    # with one outlier. Fixed noise the size of the rounding error gives Gaussian ones instead.
    lengths = row_norms(values.T)
    size = jnp.where(lengths > 0, epsilon(tall) * lengths / math.sqrt(len(tall)), 1)
    columns, lower = _positive_qr(values + size * fixed_normals(tall))
    lower = Factored(gram(tall.T), jnp.where(lengths[:, None] == 0, 0, lower)).lower()
    return attach(_columns_jvp, [columns], [tall, lower])[0], lower


def pseudo_inverse(factor: Float[Array, "d r"]) -> Float[Array, "r d"]:
    """Takes a deviation back to the coordinates of a frame with this factor."""
    tolerance = 1e3 * epsilon(factor)
    if factor.shape[0] == factor.shape[1]:
        return left_inverse(factor, tolerance)
    columns, lower = orthonormalise(factor)
    return matmul(columns, left_inverse(lower, tolerance)).T


def _positive_qr(tall: Array) -> tuple[Array, Array]:
    columns, upper = by_lapack(jnp.linalg.qr, tall)
    signs = jnp.where(diagonal(upper) < 0, -1, 1).astype(tall.dtype)
    return columns * signs, upper.T * signs


def _columns_jvp(values: Sequence, sources: Sequence, tangents: Sequence) -> list[Array]:
    """From A = Q Lᵀ follows dQ = (dA − Q dLᵀ) L⁻ᵀ."""
    d_tall, d_lower = tangents
    return [matmul(d_tall - matmul(values[0], d_lower.T), left_inverse(sources[1]).T)]


def to_contrasts(centred: Float[Array, "n d"]) -> Float[Array, "n-1 d"]:
    """The n − 1 orthonormal coordinates of columns that sum to zero.

    A Householder reflection takes the vector of ones to the first axis, which is then dropped.
    """
    return centred[1:] - centred[0] / (1 + math.sqrt(len(centred)))


def from_contrasts(coordinates: Float[Array, "n-1 d"]) -> Float[Array, "n d"]:
    """The inverse of `to_contrasts`."""
    root = math.sqrt(len(coordinates) + 1)
    first = -coordinates.sum(0, keepdims=True) / root
    return jnp.vstack([first, coordinates + first / (1 + root)])
