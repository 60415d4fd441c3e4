"""Minimising an objective, and judging where that ended."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from .curvature import Curvature
from .evaluation import AbstractEvaluator
from .lbfgs import descend, descend_in_rounds
from .newton import CONVERGED, judge
from .starting import usable_start
from .trail import Point, Trail

_CHECKING_STEPS = 20


class Outcome(NamedTuple):
    """Where a search ended."""

    trail: Trail
    curvature: Curvature | None
    converged: Bool[Array, ""]


def search(
    evaluator: AbstractEvaluator, optimizer: Any, max_steps: int, second_order: bool
) -> Outcome:
    """Follows an optax optimiser, or else L-BFGS. Only `second_order` forms a Hessian."""
    start = Trail.at(usable_start(evaluator), max_steps)
    if optimizer is None and second_order:
        trail, curvature = descend_in_rounds(evaluator, start)
        return _outcome(trail, curvature, curvature.decrement(trail.best.gradient))
    if optimizer is None:
        trail = descend(evaluator, start)
        return Outcome(trail, None, trail.may_go_on & _is_level(trail.best, start.best))

    # Only those who use optax wait for its import.
    from .optimizers import follow

    trail = follow(evaluator, start, optimizer)
    if second_order:
        return _outcome(trail, *judge(evaluator, trail.best))
    return Outcome(trail, None, _cannot_be_bettered(evaluator, trail.best, start.best))


def _is_level(point: Point, first: Point) -> Bool[Array, ""]:
    return point.finite & (point.slope <= 1e-3 * first.slope.clip(1))


def _cannot_be_bettered(
    evaluator: AbstractEvaluator, point: Point, first: Point
) -> Bool[Array, ""]:
    """Whether the point is level, and L-BFGS gains next to nothing from there.

    That an optimiser stopped says little: it may stand still for want of a rate, or run out of
    steps long after it has arrived.
    """
    level = _is_level(point, first)
    check = descend(evaluator, Trail.at(point, _CHECKING_STEPS), wanted=level)
    # The gain is half the squared distance in standard errors.
    return level & (point.value - check.best.value < CONVERGED / 2 + point.noise)


def _outcome(trail: Trail, curvature: Curvature, decrement: Float[Array, ""]) -> Outcome:
    converged = trail.best.finite & curvature.is_minimum & (decrement < CONVERGED)
    return Outcome(trail, curvature, converged)
