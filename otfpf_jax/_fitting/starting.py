"""Finding a start that has a gradient."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .evaluation import AbstractEvaluator
from .trail import Point

# A zero has no scale of its own, so a shorter move is tried where the longer one fails.
_DISTANCES = (1e-3, 1e-9)
# Each costs a gradient, and a network can have thousands of zeros.
_MOST_ONE_BY_ONE = 32
_NONE, _ALL = -2, -1


class _Attempt(NamedTuple):
    unfinished: Bool[Array, ""]
    number: Int[Array, ""]
    found: Point
    base: Float[Array, " k"]  # The start, with the single moves that have proved valid.


def usable_start(evaluator: AbstractEvaluator) -> Point:
    """The start, moved off its zeros if it has a value but no gradient, as a root has at zero.

    Where that does not help, the reason is raised. Under `jit` or `vmap` the start is returned.
    """
    point = _leave_zeros(evaluator, evaluator.start)
    evaluator.require_finite(point)
    return point


def _leave_zeros(evaluator: AbstractEvaluator, x: Float[Array, " k"]) -> Point:
    """Moves all zeros together, then one after another, since their valid signs may differ."""
    # The start itself is the first attempt, so that `jit` compiles the gradient only once here.
    moves = [(_NONE, 0.0)] + [
        (which, sign * distance)
        for distance in _DISTANCES
        for which in range(_ALL, min(len(x), _MOST_ONE_BY_ONE))
        for sign in (1, -1)
    ]
    whiches, distances = np.transpose(moves)
    xp, zero = evaluator.xp, x == 0
    rank = xp.cumsum(zero, dtype=xp.int32) - 1

    def attempt(state: _Attempt) -> _Attempt:
        which = xp.asarray(whiches, xp.int32)[state.number]
        base = xp.where(which == _ALL, x, state.base)
        chosen = zero & (base == 0) & ((which == _ALL) | (rank == which))
        distance = xp.asarray(distances, x.dtype)[state.number]
        trial = evaluator.point(xp.where(chosen, distance, base))
        found = select(trial.finite | (which == _NONE), trial, state.found)
        base = xp.where(xp.isfinite(trial.value), trial.x, base)
        hope = xp.isfinite(found.value) & zero.any() & (state.number + 1 < len(moves))
        return _Attempt(hope & ~found.finite, state.number + 1, found, base)

    unknown = Point(x, xp.zeros((), x.dtype), xp.zeros_like(x))
    return evaluator.repeat(attempt, _Attempt(xp.asarray(True), xp.asarray(0), unknown, x)).found
