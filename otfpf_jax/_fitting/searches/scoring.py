"""Fisher scoring, with the damping of Levenberg and Marquardt.

With the expected information I in place of the Hessian, each step s solves

    (I + λ D) s = −g

D holds the largest diagonal of I so far, as in Moré (1978), "The Levenberg–Marquardt algorithm:
implementation and theory". λ falls tenfold after a step that gains what it should, and rises after
one that does not. Without process noise this is the Gauss–Newton method on the simulation error.

A long step takes a positive parameter θ = exp(x) to θ (1 + s), and not to θ exp(s). The step of a
variance is exact on its own scale, whereas its logarithm could never fall by more than 1.

Where the model is wrong, I differs from the Hessian even at the optimum, and scoring converges only
linearly. So it stops once it slows down, and leaves the rest to another search.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.branches import select
from ..._linalg.kernels import gram, matmul
from .base import LONGEST_STRIDE, AbstractEvaluator, History, Iterate
from .curvature import Curvature
from .newton import target_decrement

Vector = Float[Array, " k"]

_FIRST_DAMPING, _LONG_STEP = 1e-2, 0.5
_MOST_STEPS, _MOST_TRIALS, _MOST_BRAKINGS = 100, 8, 12
# A step is slow if it gains less log-likelihood than this, and over a quarter of the last step's.
_SMALL_GAIN = 0.05
# A coordinate with no constraint moves by at most so many times its size, or its start's.
_LONGEST_MOVE = 4.0
# A constrained coordinate waits while it has less to gain than this share of the last step's gain.
# It would otherwise run far out onto a plateau before the others have settled.
_WAITING_SHARE = 1e-3


class _Scoring(NamedTuple):
    unfinished: Bool[Array, ""]
    history: History
    damping: Float[Array, ""]
    largest: Vector
    gain: Float[Array, ""]


class _Trial(NamedTuple):
    """A point tried, the gain that I predicted for it, and λ for the next try."""

    unfinished: Bool[Array, ""]
    number: Int[Array, ""]
    point: Iterate
    predicted: Float[Array, ""]
    damping: Float[Array, ""]


def score(evaluator: AbstractEvaluator, history: History) -> History:
    """Takes scoring steps for as long as they are quick. The iterates must carry I."""
    xp, start = evaluator.xp, history.best

    def step(state: _Scoring) -> _Scoring:
        last = state.history.best
        assert last.information is not None
        diagonal = abs(last.information.diagonal())
        # The diagonal of a logarithm shrinks with the parameter, which must be free to come back.
        sizes = xp.where(evaluator.constrained, diagonal, xp.maximum(state.largest, diagonal))
        trial = _first_gain(evaluator, last, sizes, state.gain, state.damping)
        gained = trial.point.finite & (trial.point.value < last.value)
        gain = xp.where(gained, last.value - trial.point.value, 0)
        history = select(
            gained, state.history.extended(trial.point, trial.point.value), state.history
        )
        evaluator.show_step(history)
        quick = (gain > _SMALL_GAIN) | (gain < 0.25 * state.gain) | (gain > state.gain)
        far = gained & (trial.predicted > target_decrement(last.x)) & (gain > last.rounding)
        far &= gain > 0.01 * evaluator.slack
        unfinished = history.can_continue & far & quick & (history.steps < _MOST_STEPS)
        return _Scoring(unfinished, history, trial.damping, sizes, gain)

    damping, gain = (xp.asarray(x, start.x.dtype) for x in (_FIRST_DAMPING, 1))
    first = _Scoring(history.can_continue, history, damping, xp.zeros_like(start.x), gain)
    return evaluator.while_loop(step, first).history


def _first_gain(
    evaluator: AbstractEvaluator,
    last: Iterate,
    sizes: Vector,
    last_gain: Float[Array, ""],
    damping: Float[Array, ""],
) -> _Trial:
    """Tries ever shorter steps until one gains. `sizes` is the diagonal of D."""
    xp, information = evaluator.xp, last.information
    assert information is not None
    waiting = xp.where(evaluator.constrained, _WAITING_SHARE * last_gain.clip(0, 1), 0)
    reach = xp.where(evaluator.constrained, LONGEST_STRIDE, _LONGEST_MOVE * abs(last.x).clip(1))
    # Once the others have settled, a parameter that is bound for zero may as well get there.
    fall = xp.where(evaluator.logarithmic & (last_gain < _SMALL_GAIN), 2.5 * reach, reach)
    limits = [xp.where(evaluator.logarithmic, xp.expm1(x), x) for x in (-fall, reach)]

    def attempt(before: _Trial) -> _Trial:
        matrix = information + xp.diag(before.damping * sizes + waiting)
        s = _limited_step(evaluator, last, matrix, *limits)
        on_own_scale = evaluator.logarithmic & (abs(s) > _LONG_STEP)
        point = evaluator.evaluate(last.x + xp.where(on_own_scale, xp.log1p(s), s))
        slope = -(last.gradient * s).sum()
        predicted = slope - 0.5 * (s * matmul(information, s)).sum()
        gain = xp.where(point.finite, last.value - point.value, -np.inf)
        # Adding this to λ about halves the step, however small λ was; see Fletcher (1971), "A
        # modified Marquardt subroutine for non-linear least squares".
        halving = slope / (sizes * s**2).sum()
        # If less damping has only just failed, it would fail again.
        eased = before.damping / xp.where(before.number == 0, 10, 2).astype(gain.dtype)
        damping = xp.where(gain > 0.5 * predicted, eased, before.damping)
        damping = xp.where(
            gain > 0.1 * predicted, damping, damping + halving * xp.where(gain > 0, 1, 2)
        )
        visible = predicted > last.rounding + 0.1 * evaluator.slack
        again = ~(gain > 0) & visible & (before.number + 1 < _MOST_TRIALS)
        return _Trial(again, before.number + 1, point, predicted, damping)

    first = _Trial(xp.asarray(True), xp.asarray(0), last, xp.zeros_like(damping), damping)
    return evaluator.while_loop(attempt, first)


class _Braking(NamedTuple):
    """A step, how many times too long it is, and the matrix for the next."""

    unfinished: Bool[Array, ""]
    number: Int[Array, ""]
    step: Vector
    matrix: Float[Array, "k k"]


def _limited_step(
    evaluator: AbstractEvaluator,
    last: Iterate,
    matrix: Float[Array, "k k"],
    down: Vector,
    up: Vector,
) -> Vector:
    """−matrix⁻¹ g, with more damping on each coordinate that would move too far.

    Shortening the whole step would let one such coordinate hold up all the others.
    """
    xp = evaluator.xp

    def brake(state: _Braking) -> _Braking:
        inverse = gram(Curvature.of(last.x, state.matrix).preconditioner)
        s = -matmul(inverse, last.gradient)
        excess = xp.maximum(s / up, s / down).clip(1)
        # Taken alone, this addition to a coordinate's diagonal divides its move by the excess.
        matrix = state.matrix + xp.diag((excess - 1) / inverse.diagonal())
        again = (excess.max() > 1.02) & (state.number + 1 < _MOST_BRAKINGS)
        return _Braking(again, state.number + 1, s / excess.max(), matrix)

    first = _Braking(xp.asarray(True), xp.asarray(0), last.x, matrix)
    return evaluator.while_loop(brake, first).step
