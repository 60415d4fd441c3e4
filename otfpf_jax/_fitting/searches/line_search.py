"""A line search for a step length α that meets the strong Wolfe conditions.

With φ(α) = f(x + α p) along the direction p, they are

    φ(α) ≤ φ(0) + c₁ α φ′(0)     sufficient decrease
    |φ′(α)| ≤ c₂ |φ′(0)|         curvature

α doubles from 1 until a minimum is bracketed, and the bracket is then narrowed. These are
Algorithms 3.5 and 3.6 of Nocedal and Wright (2006), "Numerical Optimization", joined in one loop.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._checks import backend
from ..._jax.branches import select
from .base import AbstractEvaluator, Iterate

_C1, _C2 = 1e-4, 0.9
_MOST_TRIALS = 20


class _Trial(NamedTuple):
    """α, φ′(α), and the point x + α p."""

    length: Float[Array, ""]
    slope: Float[Array, ""]
    point: Iterate


class _Bracket(NamedTuple):
    """The best trial, and one on the far side of the minimum, at infinity until one is found."""

    unfinished: Bool[Array, ""]
    trials: Int[Array, ""]
    best: _Trial
    far: _Trial


def line_search(
    evaluator: AbstractEvaluator, start: Iterate, direction: Float[Array, " k"]
) -> Iterate:
    """The point found, which is `start` if none was better. An invalid point counts as too far."""
    xp = evaluator.xp
    first = _Trial(xp.zeros_like(start.value), (start.gradient * direction).sum(), start)

    def narrow(old: _Bracket) -> _Bracket:
        length = _next_length(old.best, old.far)
        point = evaluator.evaluate(start.x + length * direction)
        trial = _Trial(length, (point.gradient * direction).sum(), point)
        sufficient = point.value <= start.value + _C1 * length * first.slope + start.rounding
        better = point.finite & sufficient & (point.value <= old.best.point.value)
        overshot = trial.slope * (length - old.best.length) > 0
        best, far = select(better, (trial, select(overshot, old.best, old.far)), (old.best, trial))
        met = better & (abs(trial.slope) <= _C2 * abs(first.slope))
        # Within a narrower bracket, the values would differ by rounding or the filter's errors.
        wide = (
            abs((far.length - best.length) * best.slope) > start.rounding + 0.01 * evaluator.slack
        )
        return _Bracket(~met & wide & (old.trials + 1 < _MOST_TRIALS), old.trials + 1, best, far)

    beyond = first._replace(length=first.length + np.inf)
    bracket = _Bracket(first.slope < 0, xp.asarray(0), first, beyond)
    return evaluator.while_loop(narrow, bracket).best.point


def _next_length(best: _Trial, far: _Trial) -> Float[Array, ""]:
    """Doubles α until there is a bracket, and then takes the minimum of a parabola through it."""
    xp, width = backend(best.length), far.length - best.length
    linear_change = best.slope * width
    share = -0.5 * linear_change / (far.point.value - best.point.value - linear_change)
    share = xp.where(far.point.finite & (share > 0), share.clip(0.1, 0.9), 0.3)
    return xp.where(xp.isfinite(width), best.length + share * width, (2 * best.length).clip(1))
