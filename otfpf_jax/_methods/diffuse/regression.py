"""The least squares for a diffuse start's unknowns δ, through a block of rows."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax.branches import select
from ..._jax.rules import differentiated_as
from ..._jax.scans import shifted
from ..._jax.tracing import without_derivatives
from ..._linalg.least_squares import Equation, LeastSquares, Residual, Solution
from ..._models.intervals import Interval
from ..base import AbstractBlock


class Regression(NamedTuple):
    """What the rows have said of δ.

    Attributes:
        last: After the block.
        each: After each row.
        before: δ's law before each row.
        total: The log-likelihood, less the `log_peak` of each of the filter's updates.
        shares: Each row's part of that.
    """

    last: LeastSquares
    each: LeastSquares
    before: Solution
    residuals: Residual
    total: Float[Array, ""]
    shares: Float[Array, " T"]


def regression(first: LeastSquares, equations: Equation, block: AbstractBlock) -> Regression:
    """The equations have an axis for the rows, and then one for the channels.

    Rotations give each row's values. The total and its derivatives come from all the equations at
    once, so that a gradient does not go through the rotations.
    """
    rows = jnp.arange(len(equations.e))

    def at_once(known: LeastSquares, until: Array) -> tuple[LeastSquares, Array]:
        v = jnp.where((rows <= until)[:, None, None], equations.v, 0).reshape(-1, len(first.root))
        e = jnp.where((rows <= until)[:, None], equations.e, 0).ravel()
        return known.refined(jnp.vstack([first.root, v]), jnp.hstack([first.offset, e]))

    each, residuals = without_derivatives(partial(_rotations, block, first), equations)
    last, squares = at_once(jax.tree.map(lambda x: x[-1], each), rows[-1])
    ends = jax.tree.map(lambda *x: jnp.stack(x), first, last)
    volumes = jax.vmap(LeastSquares.solved)(ends).log_volume
    total = first.log_pivots() - last.log_pivots() - (volumes[1] - volumes[0]) - 0.5 * squares

    latest = jnp.where(residuals.settles.any(1), rows, -1).max()

    def with_derivatives(
        values: tuple[LeastSquares, Array, Array],
    ) -> tuple[LeastSquares, Array, Array]:
        # After the last row that settles anything, the rotations leave nothing out.
        mended = at_once(jax.tree.map(lambda x: x[latest], values[0]), latest)[0]
        each, residuals = _rotations(block, first, equations, (latest, mended))
        return each, residuals.value, residuals.shrinkage

    each, value, shrinkage = differentiated_as(with_derivatives, (each, *residuals[:2]))
    before = jax.vmap(LeastSquares.solved)(shifted(first, each))
    shares = (jnp.log(shrinkage) - 0.5 * value**2).sum(1)
    shares -= jnp.diff(before.log_volume, append=volumes[1])
    shares += jnp.where(rows == latest, total - shares.sum(), 0)
    return Regression(
        last, each, before, Residual(value, shrinkage, residuals.settles), total, shares
    )


def _rotations(
    block: AbstractBlock,
    first: LeastSquares,
    equations: Equation,
    replacement: tuple[Array, LeastSquares] | None = None,
) -> tuple[LeastSquares, Residual]:
    """The system after each row, and each channel's residual. One row's system may be replaced."""

    @partial(jax.checkpoint, prevent_cse=False)
    def one_row(known: LeastSquares, _: Interval, own: tuple) -> tuple[LeastSquares, tuple]:
        row, new = own
        known, residuals = lax.scan(LeastSquares.including, known, new)
        if replacement is not None:
            known = select(row == replacement[0], replacement[1], known)
        return known, (known, residuals)

    outputs = block.scan(one_row, first, (jnp.arange(len(equations.e)), equations))[1]
    each, residuals = outputs
    return each, residuals
