"""Finding a good step along a line, by Wolfe's strong conditions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .._checks import backend
from .evaluation import AbstractEvaluator
from .trail import Point

# A step must gain this share of what the slope promises, and flatten the slope to this share.
_GAIN, _FLATTER = 1e-4, 0.9
_MOST_TRIALS = 20


class _Trial(NamedTuple):
    """A point at so many times the direction, and the objective's slope along the line there."""

    length: Float[Array, ""]
    slope: Float[Array, ""]
    point: Point


class _Bracket(NamedTuple):
    """The best trial, and one on the far side of the minimum, at infinity until one is found."""

    unfinished: Bool[Array, ""]
    trials: Int[Array, ""]
    best: _Trial
    far: _Trial


def step_along(evaluator: AbstractEvaluator, start: Point, direction: Float[Array, " k"]) -> Point:
    """The point found, which is `start` if none was better. An invalid point counts as too far."""
    xp = evaluator.xp
    first = _Trial(xp.zeros_like(start.value), (start.gradient * direction).sum(), start)

    def narrow(now: _Bracket) -> _Bracket:
        length = _next_length(now.best, now.far)
        point = evaluator.point(start.x + length * direction)
        trial = _Trial(length, (point.gradient * direction).sum(), point)
        enough = point.value <= start.value + _GAIN * length * first.slope + start.noise
        better = point.finite & enough & (point.value <= now.best.point.value)
        passed = trial.slope * (length - now.best.length) > 0
        best, far = select(better, (trial, select(passed, now.best, now.far)), (now.best, trial))
        flat = better & (abs(trial.slope) <= _FLATTER * abs(first.slope))
        # Within a narrower bracket, the values would differ by rounding alone.
        room = abs((far.length - best.length) * best.slope) > start.noise
        return _Bracket(~flat & room & (now.trials + 1 < _MOST_TRIALS), now.trials + 1, best, far)

    beyond = first._replace(length=first.length + np.inf)
    bracket = _Bracket(first.slope < 0, xp.asarray(0), first, beyond)
    return evaluator.repeat(narrow, bracket).best.point


def _next_length(best: _Trial, far: _Trial) -> Float[Array, ""]:
    """Twice as far until there is a bracket, and then the low point of a parabola through it."""
    xp, width = backend(best.length), far.length - best.length
    promised = best.slope * width
    share = -0.5 * promised / (far.point.value - best.point.value - promised)
    share = xp.where(far.point.finite & (share > 0), share.clip(0.1, 0.9), 0.3)
    return xp.where(xp.isfinite(width), best.length + share * width, (2 * best.length).clip(1))
