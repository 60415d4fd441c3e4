"""The default search: Fisher scoring where it pays, then L-BFGS, and Newton's method to finish.

If L-BFGS stalls short of the optimum, it is restarted with a preconditioner from the Hessian there.
"""

from typing import NamedTuple, final

from jaxtyping import Array, Bool, Int

from .base import AbstractEvaluator, AbstractSearch, History, Iterate, Outcome
from .curvature import Curvature
from .lbfgs import descend, is_stationary
from .newton import Refinement, has_converged, negligible, refine, target_decrement
from .scoring import score
from .starting import finite_start

_MOST_ROUNDS = 10
# The decrement of a point that is 0.03% of a standard error from the optimum.
_SHORT_STEPS = 1e-7


class _Round(NamedTuple):
    """A run of L-BFGS, and then Newton's steps. Unless `restart`, the next has only the latter."""

    restart: Bool[Array, ""]
    number: Int[Array, ""]
    history: History
    refinement: Refinement

    @property
    def unfinished(self) -> Bool[Array, ""]:
        return self.restart | self.refinement.unfinished


@final
class DefaultSearch(AbstractSearch):
    """The search of a fit that names no optimiser."""

    rescales = True
    uses_information = True

    def expected_gradients(self, k: int) -> int:
        return 30 + 4 * k

    def minimise(self, evaluator: AbstractEvaluator) -> Outcome:
        def one_round(last: _Round) -> _Round:
            before = last.refinement
            preconditioner = before.curvature.preconditioner
            history = descend(evaluator, last.history, preconditioner, last.restart)
            after = refine(evaluator, history.best, before.repeats)
            # The Hessian need not be formed again after Newton's steps if they were this short.
            target, left = (
                target_decrement(history.best.x),
                after.curvature.decrement(after.point.gradient),
            )
            near = (left < target) & (after.decrement < max(target, _SHORT_STEPS))
            near |= left < 10 * negligible(evaluator)
            arrived = after.curvature.is_minimum & near
            lower = history.best.value < last.history.best.value - 1e-3
            helped = lower | (after.decrement < 0.25 * before.decrement)
            allowed = history.can_continue & (last.number + 1 < _MOST_ROUNDS)
            restart = last.restart & helped & ~arrived & allowed
            return _Round(restart, last.number + 1, history._replace(best=after.point), after)

        xp, history = evaluator.xp, self._approach(evaluator, finite_start(evaluator))
        refinement = Refinement.initial(history.best)
        if (expected := _expected_curvature(evaluator, history.best)) is not None:
            refinement = refinement._replace(curvature=expected)
        last = evaluator.while_loop(
            one_round, _Round(xp.asarray(True), xp.asarray(0), history, refinement)
        )
        best, curvature = last.history.best, last.refinement.curvature
        converged = has_converged(best, curvature, curvature.decrement(best.gradient))
        return Outcome(last.history, curvature, converged)

    def minimise_without_hessian(self, evaluator: AbstractEvaluator) -> Outcome:
        if evaluator.slack and evaluator.informed:
            # A line search goes by the values, so only Newton's steps can finish such a search.
            return self.minimise(evaluator)._replace(curvature=None)
        start = finite_start(evaluator)
        history = self._approach(evaluator, start)
        expected = _expected_curvature(evaluator, history.best)
        history = descend(evaluator, history, None if expected is None else expected.preconditioner)
        return Outcome(history, None, history.can_continue & is_stationary(history.best, start))

    def _approach(self, evaluator: AbstractEvaluator, start: Iterate) -> History:
        history = History.at(start, self.max_steps)
        return history if start.information is None else score(evaluator, history)


def _expected_curvature(evaluator: AbstractEvaluator, point: Iterate) -> Curvature | None:
    """What the information says of the Hessian, if the point has it."""
    if point.information is None:
        return None
    # Near a bound, a constrained coordinate curves as much as it slopes, which I does not show.
    bend = evaluator.xp.where(evaluator.constrained, abs(point.gradient), 0)
    return Curvature.of(point.x, point.information + evaluator.xp.diag(bend))
