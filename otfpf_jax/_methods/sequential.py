"""The three passes, one row after another."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._beliefs.moments import Moments
from .._linalg.conditioning import Split, numbers_of, with_numbers
from .._linalg.factored import Factored
from .._linalg.kernels import diagonal, gram, matmul
from .._linalg.polar import renormalise
from .._linalg.rules import differentiated_as
from .._linalg.tracing import without_derivatives
from .._models.intervals import Interval
from .block import Block
from .passes import CovarianceStep, Gains, Mean, MeanRow, MeanStep, Passes, is_finite

# A factor that moves less than this has reached the fixed point of the Riccati recursion.
_SETTLED = 1e-13
# In fewer rows than this, few covariances settle.
_FEW_ROWS = 32


class _Values(NamedTuple):
    """The updates, whether each is finite, and the row whose update serves for each row."""

    updates: Split
    finite: Bool[Array, " T"]
    source: Int[Array, " T"]
    last: Float[Array, "d d"]


def _covariances(step: CovarianceStep, first: Factored, block: Block) -> Gains:
    def every_row(lower: Array) -> _Values:
        last, updates, _ = block.scan(lambda x, interval, _: step.values(x, interval), lower, None)
        return _Values(updates, jax.vmap(is_finite)(updates), _numbers(block), last)

    def all_values(lower: Array) -> _Values:
        if block.rows.repeats is None or block.length < _FEW_ROWS:
            return every_row(lower)
        # A GPU would have to ask the host at each row whether to go on.
        return lax.platform_dependent(
            lower, cpu=partial(_until_settled, step, block), default=every_row
        )

    values = without_derivatives(all_values, first.factor)

    def derivatives(numbers: tuple) -> tuple:
        last, updates, _ = block.scan(
            step.derivatives, first, with_numbers(values.updates, numbers)
        )
        return *numbers_of(updates), last.matrix

    *numbers, last = differentiated_as(
        derivatives, (*numbers_of(values.updates), gram(values.last))
    )
    updates, reused = with_numbers(values.updates, numbers), values.source < _numbers(block)
    return Gains(updates, Factored(last, values.last), values.finite, reused)


def _until_settled(step: CovarianceStep, block: Block, lower: Float[Array, "d d"]) -> _Values:
    """Computes updates until the factor stops moving, and goes on where the rows next differ.

    The members of a batch go through the rows together, so all must have settled.
    """
    repeats = jnp.append(jnp.asarray(block.rows.repeats), False)

    def at(row: Any, tree: PyTree) -> PyTree:
        return jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, row, 0, False, allow_negative_indices=False), tree
        )

    def put(row: Array, table: PyTree, tree: PyTree) -> PyTree:
        return jax.tree.map(
            lambda x, new: lax.dynamic_update_index_in_dim(
                x, new, row, 0, allow_negative_indices=False
            ),
            table,
            tree,
        )

    def compute(now: tuple[Array, _Values]) -> tuple[Array, _Values]:
        row, values = now
        lower, update = step.values(values.last, block.interval(at(row, block.rows)))
        scale = jnp.abs(lower) + diagonal(lower)[:, None]
        settled = (jnp.abs(lower - values.last) <= _SETTLED * scale).all()
        following, source = lax.while_loop(
            lambda later: unvmap_all(settled & at(later[0], repeats)),
            lambda later: (later[0] + 1, put(later[0], later[1], row)),
            (row + 1, values.source),
        )
        updates, finite = put(row, (values.updates, values.finite), (update, is_finite(update)))
        return following, _Values(updates, finite, source, lower)

    shapes = jax.eval_shape(lambda: step.values(lower, block.interval(at(0, block.rows)))[1])
    blank = jax.tree.map(lambda x: jnp.zeros((block.length, *x.shape), x.dtype), shapes)
    first = jnp.zeros((), jnp.int32), _Values(blank, repeats[1:], _numbers(block), lower)
    values = lax.while_loop(lambda now: now[0] < block.length, compute, first)[1]
    updates, finite = jax.tree.map(
        lambda x: x.at[values.source].get(mode="promise_in_bounds", wrap_negative_indices=False),
        (values.updates, values.finite),
    )
    return _Values(updates, finite, values.source, values.last)


def _numbers(block: Block) -> Int[Array, " T"]:
    return jnp.arange(block.length, dtype=jnp.int32)


def _means(step: MeanStep, first: Moments, updates: Split, block: Block) -> tuple[Mean, MeanRow]:
    given = updates, jax.vmap(Split.log_peak)(updates)
    return block.scan(step, Mean(first.mean, first.residue), given)[:2]


def _rotations(first: Array, turns: Float[Array, "T d d"], block: Block) -> Float[Array, "T d d"]:
    def step(rotation: Array, _: Interval, turn: Array) -> tuple[Array, Array]:
        rotation = renormalise(matmul(rotation, turn))
        return rotation, rotation

    return block.scan(step, first, turns)[1]


SEQUENTIAL = Passes(_covariances, _means, _rotations, parallel=False)
