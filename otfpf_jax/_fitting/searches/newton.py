"""The last steps to an optimum, by Newton's method, and the test of convergence.

    x ← x − H⁻¹ g(x)

One H serves for several steps. Progress is measured by the squared Newton decrement gᵀ H⁻¹ g, which
still falls where the changes in f are lost in rounding. See Boyd and Vandenberghe (2004), "Convex
Optimization".
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ..._checks import backend
from ..._jax.branches import select
from ..._linalg.kernels import epsilon
from .base import AbstractEvaluator, Iterate
from .curvature import Curvature

# A point with a smaller decrement is within 3% of a standard error of the optimum.
CONVERGED = 1e-3
_MOST_STEPS, _MOST_HESSIANS = 4, 4


class Refinement(NamedTuple):
    """The Hessian at a point, and where Newton's steps lead from there.

    Attributes:
        unfinished: Whether the new point needs a Hessian of its own. A bent ridge, as when only a
            product of parameters is determined, has a flat direction on its crest alone.
        repeats: How many refinements have been left unfinished so far.
        decrement: Before the steps.
        point: After the steps.
    """

    unfinished: Bool[Array, ""]
    repeats: Int[Array, ""]
    decrement: Float[Array, ""]
    curvature: Curvature
    point: Iterate

    @staticmethod
    def initial(point: Iterate) -> "Refinement":
        """What a loop carries before the first Hessian: H = I, and an infinite decrement."""
        x, xp = point.x, backend(point.x)
        unit = Curvature(x, xp.ones_like(x), xp.ones_like(x), xp.eye(len(x), dtype=x.dtype))
        far = xp.asarray(xp.inf, x.dtype)
        return Refinement(xp.asarray(True), xp.zeros((), xp.int32), far, unit, point)


class _Steps(NamedTuple):
    unfinished: Bool[Array, ""]
    number: Int[Array, ""]
    point: Iterate


def target_decrement(x: Float[Array, " k"]) -> float:
    """The decrement that a search aims for in this precision, which is far below `CONVERGED`."""
    return 1e-10 if epsilon(x) < 1e-10 else 1e-5


def negligible(evaluator: AbstractEvaluator) -> float:
    """A decrement below which the errors of an inexact gradient would be chased. Else zero."""
    return 0.1 * CONVERGED if evaluator.slack else 0.0


def has_converged(
    point: Iterate, curvature: Curvature, decrement: Float[Array, ""]
) -> Bool[Array, ""]:
    return point.finite & curvature.is_minimum & (decrement < CONVERGED)


def refine(evaluator: AbstractEvaluator, point: Iterate, repeats: Int[Array, ""]) -> Refinement:
    """Forms the Hessian at a point, and takes Newton's steps if an optimum is near."""
    xp, curvature = evaluator.xp, Curvature.of(point.x, evaluator.hessian(point))
    decrement = curvature.decrement(point.gradient)
    ridge = (decrement < CONVERGED) & curvature.may_be_beside_ridge(point.gradient)
    target = xp.where(ridge, curvature.rounding**2, 1e-3 * target_decrement(point.x))
    slack = evaluator.slack
    target = target.clip(negligible(evaluator))

    def step(state: _Steps) -> _Steps:
        last, number = state.point, state.number + 1
        trial = evaluator.evaluate(last.x + curvature.newton_step(last.gradient))
        old, new = (curvature.decrement(p.gradient) for p in (last, trial))
        better = trial.finite & (new < old) & (trial.value <= last.value + last.rounding + slack)
        again = better & (new > target) & (number < _MOST_STEPS)
        return _Steps(again, number, select(better, trial, last))

    near = (curvature.is_minimum | ridge) & (target < decrement) & (decrement < 0.1 + 8 * slack)
    refined = evaluator.while_loop(step, _Steps(near, xp.asarray(0), point)).point
    again = ridge & (refined.x != point.x).any() & (repeats + 1 < _MOST_HESSIANS)
    return Refinement(again, repeats + again.astype(repeats.dtype), decrement, curvature, refined)


def assess(evaluator: AbstractEvaluator, point: Iterate) -> tuple[Curvature, Bool[Array, ""]]:
    """The curvature to report for a point that is not to be moved, and whether it has converged.

    Beside a ridge, the curvature is that on the crest, and the decrement is still the point's own.
    """

    def once(last: Refinement) -> Refinement:
        found = refine(evaluator, last.point, last.repeats)
        return select(last.repeats == 0, found, found._replace(decrement=last.decrement))

    found = evaluator.while_loop(once, Refinement.initial(point))
    return found.curvature, has_converged(point, found.curvature, found.decrement)
