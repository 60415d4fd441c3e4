"""Recursive least squares for q unknowns δ, some of which the equations may leave free.

Each equation says that vᵀδ + e is standard normal. Plane rotations fold it into a triangular
system R δ + z of the same kind, and leave over its residual given the equations before. No normal
equations are formed, and nothing is inverted on the way. So equations that are nearly dependent at
first, as those of slow harmonics are, cost no accuracy once later ones have told them apart.

Gentleman (1973), "Least squares computations by Givens transformations without square roots".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .factored import Factored
from .kernels import (
    UNROLLED,
    cholesky,
    diagonal,
    epsilon,
    gram,
    identity,
    invert_lower,
    matmul,
    row_norms,
)


def cancelled(like: Array) -> float:
    """A sum counts as zero if it is below this share of its terms."""
    return epsilon(like) ** 0.75


class Equation(NamedTuple):
    """One equation, or a stack of them.

    Attributes:
        terms: For each entry of v, the size of the terms that it is the sum of.
        floors: An entry of v that is below its floor cannot settle a direction.
    """

    v: Float[Array, " q"]
    e: Float[Array, ""]
    terms: Float[Array, " q"]
    floors: Float[Array, " q"]


class Residual(NamedTuple):
    """What is left of an equation, given those before it.

    Attributes:
        value: It is standard normal, or else zero if the equation `settles`.
        shrinkage: The derivative of `value` in e. If the equation settles, it is the reciprocal of
            the factor by which the product of R's pivots grew.
        settles: Whether the equation determined a direction that had been free.
    """

    value: Float[Array, ""]
    shrinkage: Float[Array, ""]
    settles: Bool[Array, ""]


class LeastSquares(NamedTuple):
    """The upper triangular R, with a row of zeros for each free direction, and z.

    Attributes:
        squares: For each unknown, the sum of the squares of its `Equation.terms`. Rounding is
            judged against that, so that the units of δ do not matter.
    """

    root: Float[Array, "q q"]
    offset: Float[Array, " q"]
    squares: Float[Array, " q"]

    def including(self, equation: Equation) -> tuple["LeastSquares", Residual]:
        """With one more equation."""
        squares = lax.stop_gradient(self.squares + equation.terms**2)
        least = float(jnp.finfo(squares.dtype).tiny) ** 0.4
        floors = equation.floors + cancelled(squares) * jnp.sqrt(squares) + least
        places = jnp.arange(len(squares))

        def rotate(rest: tuple[Array, Array], own: tuple[Array, ...]) -> tuple[tuple, tuple]:
            (v, e), (row, z, pivot, floor, place) = rest, own
            x, free = jnp.where(places == place, v, 0).sum(), pivot == 0
            skipped = free & (jnp.abs(x) <= floor)
            pivot, x = jnp.where(skipped, 1, pivot), jnp.where(skipped, 0, x)
            reciprocal = 1 / jnp.hypot(pivot, x)
            cos, sin = pivot * reciprocal, x * reciprocal
            rest = jnp.where(places > place, cos * v - sin * row, 0), cos * e - sin * z
            notes = jnp.where(free, reciprocal, cos), free & ~skipped
            return rest, (cos * row + sin * v, cos * z + sin * e, *notes)

        rows = self.root, self.offset, diagonal(self.root), floors, places
        (_, left), (root, offset, factors, settled) = lax.scan(
            rotate, equation[:2], rows, unroll=len(places) <= UNROLLED // 2
        )
        residual = Residual(left, jnp.exp(jnp.log(factors).sum()), settled.any())
        return LeastSquares(root, offset, squares), residual

    def refined(
        self, v: Float[Array, "n q"], e: Float[Array, " n"]
    ) -> tuple["LeastSquares", Array]:
        """The same from all its equations at once, and the sum of their squared residuals.

        The values are those of `self` but for rounding. The derivatives are right also in an entry
        that was too small to settle a direction, which `including` has left out. With R as their
        preconditioner, the normal equations have nearly the unit matrix, and so lose no accuracy.
        """
        root, offset, squares = lax.stop_gradient(self)
        free, solution = diagonal(root) == 0, LeastSquares(root, offset, squares).solved()
        white = matmul(v, solution.spread).T
        residuals = e - matmul(v, matmul(solution.spread, offset))
        lower = cholesky(gram(white) + jnp.diag(free))
        turned = matmul(invert_lower(lower), white)
        explained = matmul(turned, residuals)
        root = jnp.triu(matmul(lower.T, root) + matmul(turned, matmul(v, solution.null)))
        found = LeastSquares(root, matmul(lower.T, offset) + explained, squares)
        return found, (residuals**2).sum() - (explained**2).sum()

    def log_pivots(self) -> Float[Array, ""]:
        """The sum of the logarithms of R's pivots, without those that are zero."""
        pivots = diagonal(self.root)
        return jnp.log(jnp.where(pivots == 0, 1, pivots)).sum()

    def is_weak(self) -> Bool[Array, " q"]:
        """Which unknowns are free, or so nearly free that rounding may have decided it."""
        return diagonal(self.root) <= epsilon(self.root) ** 0.6 * jnp.sqrt(self.squares)

    def solved(self) -> "Solution":
        """The law of δ, in the limit of a prior N(0, κ I) as κ grows without bound."""
        free, unit = diagonal(self.root) == 0, identity(len(self.root), self.root)
        inverse = invert_lower((self.root + unit * free).T).T
        null, spread = inverse * free, inverse * ~free
        lower = Factored.of_factor(jnp.hstack([null.T, unit * ~free])).cholesky()
        # In the units in which all the unknowns have equal terms, a null vector errs alike in each.
        sizes = jnp.sqrt(self.squares)
        lengths = row_norms(lax.stop_gradient(null.T) * sizes)
        scales = jnp.where(free[:, None], unit, lengths / jnp.where(sizes > 0, sizes, 1)[:, None])
        orthonormal = matmul(null, invert_lower(lower).T)
        log_volume = jnp.log(diagonal(lower)).sum()
        return Solution(spread, self.offset, null, scales * free, orthonormal, log_volume)


class Image(NamedTuple):
    """The law of A δ, which is N(mean, spread spreadᵀ + κ free freeᵀ) as κ grows without bound.

    The rows of `free` are exactly zero in the components that are not `unsettled`.
    """

    mean: Float[Array, " n"]
    spread: Float[Array, "n q"]
    free: Float[Array, "n q"]
    unsettled: Bool[Array, " n"]


class Solution(NamedTuple):
    """δ = spread (ξ − offset) + null η, for a standard normal ξ and any η.

    Attributes:
        scales: The size that rounding in each entry of `null` is in proportion to.
        orthonormal: Its columns that are not zero are an orthonormal basis of the same directions.
        log_volume: ½ log det of the Gram matrix of the null vectors. With the logarithms of R's
            pivots it adds up to ½ log of the product of the nonzero eigenvalues of RᵀR.
    """

    spread: Float[Array, "q q"]
    offset: Float[Array, " q"]
    null: Float[Array, "q q"]
    scales: Float[Array, "q q"]
    orthonormal: Float[Array, "q q"]
    log_volume: Float[Array, ""]

    def through(self, A: Float[Array, "n q"], floors: Float[Array, "n q"] | float = 0.0) -> Image:
        """The law of A δ. What is not settled gets the mean of the shortest δ that fits.

        An entry of A times the null vectors counts as zero if it is below its floor.
        """
        floors = floors + cancelled(A) * matmul(jnp.abs(A), self.scales)
        unsettled = (jnp.abs(matmul(A, self.null)) > floors).any(1)
        free = jnp.where(unsettled[:, None], matmul(A, self.orthonormal), 0)
        spread = matmul(A - matmul(free, self.orthonormal.T), self.spread)
        return Image(-matmul(spread, self.offset), spread, free, unsettled)
