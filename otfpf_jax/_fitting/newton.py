"""The last steps to an optimum, by Newton's method."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .._checks import backend
from .._linalg.kernels import epsilon
from .curvature import Curvature
from .evaluation import AbstractEvaluator
from .trail import Point

# Converged means within 3% of a standard error of the optimum. The search aims far nearer.
CONVERGED = 1e-3
_POLISHES, _HESSIANS = 4, 4


class Examination(NamedTuple):
    """The Hessian at a point, and where Newton's steps lead from there.

    A bent ridge, as when only a product is determined, is flat on its crest alone. So where a
    direction may be flat, the examination is `unfinished`: the polished point needs its own.
    """

    unfinished: Bool[Array, ""]
    repeats: Int[Array, ""]
    decrement: Float[Array, ""]  # Before the polish.
    curvature: Curvature
    polished: Point

    @staticmethod
    def before(point: Point) -> "Examination":
        """What stands in for the first one."""
        x, xp = point.x, backend(point.x)
        unit = Curvature(x, xp.ones_like(x), xp.ones_like(x), xp.eye(len(x), dtype=x.dtype))
        far = xp.asarray(xp.inf, x.dtype)
        return Examination(xp.asarray(True), xp.zeros((), xp.int32), far, unit, point)


class _Polish(NamedTuple):
    unfinished: Bool[Array, ""]
    number: Int[Array, ""]
    point: Point


def goal_for(x: Float[Array, " k"]) -> float:
    """The decrement at which a search has arrived."""
    return 1e-10 if epsilon(x) < 1e-10 else 1e-5


def examine(evaluator: AbstractEvaluator, point: Point, repeats: Int[Array, ""]) -> Examination:
    """Forms the Hessian and polishes the point. `repeats` counts those left unfinished so far."""
    xp, curvature = evaluator.xp, Curvature.of(point.x, evaluator.hessian(point))
    decrement = curvature.decrement(point.gradient)
    doubtful = (decrement < CONVERGED) & curvature.may_be_beside_ridge(point.gradient)
    goal = xp.where(doubtful, curvature.rounding**2, 1e-3 * goal_for(point.x))

    # Steps are judged by the gradient, which stays informative where values are noise.
    def step(state: _Polish) -> _Polish:
        last, number = state.point, state.number + 1
        trial = evaluator.point(last.x + curvature.newton_step(last.gradient))
        old, new = (curvature.decrement(p.gradient) for p in (last, trial))
        better = trial.finite & (new < old) & (trial.value <= last.value + last.noise)
        again = better & (new > goal) & (number < _POLISHES)
        return _Polish(again, number, select(better, trial, last))

    wanted = (curvature.is_minimum | doubtful) & (goal < decrement) & (decrement < 0.1)
    polished = evaluator.repeat(step, _Polish(wanted, xp.asarray(0), point)).point
    again = doubtful & (polished.x != point.x).any() & (repeats + 1 < _HESSIANS)
    return Examination(again, repeats + again.astype(repeats.dtype), decrement, curvature, polished)


def judge(evaluator: AbstractEvaluator, point: Point) -> tuple[Curvature, Float[Array, ""]]:
    """The curvature to report for a point that is to stay where it is, and its decrement."""

    def once(last: Examination) -> Examination:
        found = examine(evaluator, last.polished, last.repeats)
        return select(last.repeats == 0, found, found._replace(decrement=last.decrement))

    found = evaluator.repeat(once, Examination.before(point))
    return found.curvature, found.decrement
