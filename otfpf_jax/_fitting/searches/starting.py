"""Finding a start that has a gradient.

Zero is a natural start, but functions such as √x have a value there and no derivative. So the
zeros of such a start are moved a little: first all together, and then one after another, since
their valid signs may differ.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.branches import select
from .base import AbstractEvaluator, Iterate

# A zero has no scale of its own, so a shorter move is tried where the longer one fails.
_DISTANCES = (1e-3, 1e-9)
# Each attempt costs a gradient, and a network can have thousands of zeros.
_MOST_ONE_BY_ONE = 32
# An attempt moves the zero that has a given rank among the zeros, or else none or all of them.
_NONE, _ALL = -2, -1


class _Attempt(NamedTuple):
    unfinished: Bool[Array, ""]
    number: Int[Array, ""]
    found: Iterate
    base: Float[Array, " k"]  # The start, with the single moves that have proved valid.


def finite_start(evaluator: AbstractEvaluator) -> Iterate:
    """The start, moved off its zeros if it has a value but no gradient.

    Where that does not help, the reason is raised. Under `jit` or `vmap` the start is returned.
    """
    xp, x = evaluator.xp, evaluator.start
    # The start itself is the first attempt, so that `jit` compiles the gradient only once here.
    moves = [(_NONE, 0.0)] + [
        (target, sign * distance)
        for distance in _DISTANCES
        for target in range(_ALL, min(len(x), _MOST_ONE_BY_ONE))
        for sign in (1, -1)
    ]
    targets, distances = np.transpose(moves)
    zero = x == 0
    rank = xp.cumsum(zero, dtype=xp.int32) - 1

    def attempt(state: _Attempt) -> _Attempt:
        target = xp.asarray(targets, xp.int32)[state.number]
        base = xp.where(target == _ALL, x, state.base)
        chosen = zero & (base == 0) & ((target == _ALL) | (rank == target))
        distance = xp.asarray(distances, x.dtype)[state.number]
        trial = evaluator.evaluate(xp.where(chosen, distance, base))
        found = select(trial.finite | (target == _NONE), trial, state.found)
        base = xp.where(xp.isfinite(trial.value), trial.x, base)
        may_help = xp.isfinite(found.value) & zero.any() & (state.number + 1 < len(moves))
        return _Attempt(may_help & ~found.finite, state.number + 1, found, base)

    information = xp.zeros((len(x), len(x)), x.dtype) if evaluator.informed else None
    placeholder = Iterate(x, xp.zeros((), x.dtype), xp.zeros_like(x), information)
    first = _Attempt(xp.asarray(True), xp.asarray(0), placeholder, x)
    start = evaluator.while_loop(attempt, first).found
    evaluator.require_finite(start)
    return start
