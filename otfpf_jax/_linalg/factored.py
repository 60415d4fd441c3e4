"""Covariances whose values come from a factor and whose derivatives come from the matrix.

Square-root arithmetic is the accurate kind, but a factor of a singular matrix has no derivative.
The matrix itself always has one. So both are carried: the factor is never differentiated, and the
matrix's own value is overwritten from the factor before anyone reads it.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.branches import unless_needed
from .._jax.rules import attach
from .._modules import LightModule
from .kernels import (
    SMALL,
    diagonal,
    epsilon,
    gram,
    half_lower,
    identity,
    invert_lower,
    matmul,
    null_pivots,
    safe_sqrt,
    sandwich,
    symmetrise,
    triangularise,
)
from .lapack import by_lapack


class Factored(LightModule):
    """A positive semi-definite `matrix`, equal to `factor @ factor.T`."""

    matrix: Float[Array, "n n"]
    factor: Float[Array, "n k"]

    @staticmethod
    def of_factor(factor: Float[Array, "n k"]) -> "Factored":
        """From a differentiable factor."""
        return Factored(gram(factor), lax.stop_gradient(factor))

    @staticmethod
    def of_matrix(matrix: Float[Array, "n n"]) -> "Factored":
        """From the matrix, which may be singular."""
        matrix = symmetrise(matrix)
        return Factored(matrix, _factorise(lax.stop_gradient(matrix)))

    def ranked(self) -> "Factored":
        """The same, with a triangular factor that shows the rank of a covariance given as a matrix.

        A matrix holds a conditional variance only to ε of the whole variance. So a pivot below √ε
        of its row is rounding error, and becomes zero. Otherwise a caller would divide by it.
        """
        return Factored(self.matrix, triangularise(self.factor, epsilon(self.factor) ** 0.5))

    def __add__(self, other: "Factored") -> "Factored":
        return Factored(self.matrix + other.matrix, jnp.hstack([self.factor, other.factor]))

    def transform(self, a: Float[Array, "p n"]) -> "Factored":
        """The covariance of `a @ x`."""
        return Factored(sandwich(a, self.matrix), matmul(lax.stop_gradient(a), self.factor))

    def prepend(self, a: Float[Array, "p k"]) -> "Factored":
        """The joint covariance of `a @ x[:k]` and x."""
        k = a.shape[1]
        cross = matmul(a, self.matrix[:k])
        matrix = jnp.block([[matmul(cross[:, :k], a.T), cross], [cross.T, self.matrix]])
        rows = matmul(lax.stop_gradient(a), self.factor[:k])
        return Factored(matrix, jnp.vstack([rows, self.factor]))

    def scale(self, weight: Float[Array, ""]) -> "Factored":
        """The covariance times a non-negative number."""
        return Factored(weight * self.matrix, jnp.sqrt(lax.stop_gradient(weight)) * self.factor)

    def inflated(self, factor: Float[Array, ""]) -> "Factored":
        """The covariance of x times a positive number."""
        return Factored(factor**2 * self.matrix, lax.stop_gradient(factor) * self.factor)

    def pad(self, before: int, after: int) -> "Factored":
        """The covariance of x with constants put before and after it."""
        widths = (before, after)
        return Factored(jnp.pad(self.matrix, widths), jnp.pad(self.factor, (widths, (0, 0))))

    def refreshed(self) -> "Factored":
        """The same, with the matrix's value taken from the factor."""
        return Factored(attach(_symmetric_jvp, [gram(self.factor)], [self.matrix])[0], self.factor)

    def compress(self) -> "Factored":
        """The same, with a square lower-triangular factor."""
        return Factored(self.matrix, triangularise(self.factor)).refreshed()

    def lower(self) -> Float[Array, "n n"]:
        """The factor, which must be lower-triangular already, with a Cholesky factor's JVP."""
        return attach(_cholesky_jvp, [self.factor], [self.matrix])[0]

    def cholesky(self) -> Float[Array, "n n"]:
        """The Cholesky factor. Its derivative is right for tangents that keep the rank."""
        return Factored(self.matrix, triangularise(self.factor)).lower()


class FromFactor(Factored):
    """A covariance that is transformed by its factor. That spares a product, for values only."""

    def transform(self, a: Float[Array, "p n"]) -> Factored:
        factor = matmul(a, self.factor)
        return Factored(matmul(factor, factor.T), factor)


def _symmetric_jvp(values: Sequence, sources: Sequence, tangents: Sequence) -> list[Array]:
    return [symmetrise(tangents[0])]


def _cholesky_jvp(values: Sequence, sources: Sequence, tangents: Sequence) -> list[Array]:
    """dL = L half_lower(L⁻¹ dΣ L⁻ᵀ), with the columns at zero pivots left at zero.

    Murray (2016), "Differentiation of the Cholesky decomposition".
    """
    (lower,), null = values, null_pivots(values[0])
    filled = jnp.where(null, identity(len(lower), lower), lower)
    change = half_lower(sandwich(invert_lower(filled), symmetrise(tangents[0])))
    return [matmul(filled, jnp.where(null, 0, change))]


def _factorise(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A factor of a semi-definite matrix. Using its correlations frees the tolerances of units."""
    scale = safe_sqrt(diagonal(matrix))
    divisor = jnp.where(scale > 0, scale, jnp.inf)
    correlation = matrix / divisor[:, None] / divisor
    if len(matrix) <= SMALL:
        return scale[:, None] * _pivoted_cholesky(correlation)
    lower = by_lapack(jnp.linalg.cholesky, correlation + jnp.diag(scale == 0))
    regular = (diagonal(lower) ** 2 > epsilon(matrix) ** 0.5).all()
    return scale[:, None] * unless_needed(
        ~regular, lambda: _pivoted_cholesky(correlation), lambda: lower
    )


def _pivoted_cholesky(correlation: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A factor that is not triangular, by Cholesky's method with complete pivoting.

    Each step takes the largest Σⱼⱼ, emits the column c = Σ[:, j] / √Σⱼⱼ and sets Σ ← Σ − c cᵀ. That
    order is what makes a loss of rank safe. A pivot within rounding of zero gives c = 0.

    Higham (1990), "Analysis of the Cholesky decomposition of a semi-definite matrix".
    """
    n = len(correlation)
    floor = 2 * n * epsilon(correlation)

    def next_column(rest: Array, _: None) -> tuple[Array, Array]:
        pivots = diagonal(rest)
        largest = pivots.max()
        first = jnp.where(pivots == largest, jnp.arange(n), n).min()
        column = jnp.where(jnp.arange(n) == first, rest, 0).sum(1)
        column *= lax.rsqrt(jnp.where(largest <= floor, jnp.inf, largest))
        return rest - column[:, None] * column, column

    return lax.scan(next_column, correlation, length=n)[1].T
