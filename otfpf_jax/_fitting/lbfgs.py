"""The default search: L-BFGS, restarted and finished with the help of the Hessian."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from .._arrays import select
from .._checks import backend
from .._linalg.kernels import matmul
from .curvature import Curvature
from .evaluation import AbstractEvaluator
from .line_search import step_along
from .newton import Examination, examine, goal_for
from .trail import Trail

_ROUNDS, _REMEMBERED = 10, 20
# A logarithm that jumps further than this can land on a plateau, where the gradient vanishes.
_LONGEST_STRIDE = 2.0


class _Round(NamedTuple):
    searching: Bool[Array, ""]
    number: Int[Array, ""]
    trail: Trail
    found: Examination

    @property
    def unfinished(self) -> Bool[Array, ""]:
        return self.searching | self.found.unfinished


class _Memory(NamedTuple):
    """The latest steps, newest first, and the changes that they made to the gradient.

    Each pair is scaled so that its product is one. Places not yet used hold zeros.
    """

    steps: Float[Array, "pairs k"]
    changes: Float[Array, "pairs k"]

    def after(self, step: Float[Array, " k"], change: Float[Array, " k"]) -> "_Memory":
        """With one more pair, unless it shows the objective curving down."""
        xp, product = backend(step), (step * change).sum()
        pairs = zip((step, change), self, strict=True)
        grown = _Memory(*(xp.vstack([new * product**-0.5, old[:-1]]) for new, old in pairs))
        return select((product > 0) & xp.isfinite(product), grown, self)

    def direction(self, gradient: Float[Array, " k"], metric: Array | None) -> Float[Array, " k"]:
        """Nocedal's two loops. What they start from is round in the coordinates of `metric`."""

        def shaped(v: Array) -> Array:
            return v if metric is None else matmul(metric, matmul(metric.T, v))

        xp, weights, pairs = backend(gradient), [], list(zip(*self, strict=True))
        for step, change in pairs:
            weights.append((step * gradient).sum())
            gradient = gradient - weights[-1] * change
        move, stiffness = shaped(gradient), (self.changes[0] * shaped(self.changes[0])).sum()
        # With nothing remembered, the step has at most unit length.
        move = move / xp.where(stiffness > 0, stiffness, (gradient * move).sum().clip(1) ** 0.5)
        for weight, (step, change) in zip(weights[::-1], pairs[::-1], strict=True):
            move = move + (weight - (change * move).sum()) * step
        return -move


class _Descent(NamedTuple):
    unfinished: Bool[Array, ""]
    trail: Trail
    memory: _Memory


def descend_in_rounds(evaluator: AbstractEvaluator, start: Trail) -> tuple[Trail, Curvature]:
    """Restarts L-BFGS in the coordinates that the Hessian makes round, while that helps."""

    def one_round(last: _Round) -> _Round:
        trail = descend(evaluator, last.trail, last.found.curvature.metric, last.searching)
        found = examine(evaluator, trail.best, last.found.repeats)
        arrived = found.curvature.is_minimum & (found.decrement < goal_for(trail.best.x))
        lower = trail.best.value < last.trail.best.value - 1e-3
        helped = lower | (found.decrement < 0.25 * last.found.decrement)
        again = last.searching & helped & ~arrived & trail.may_go_on & (last.number + 1 < _ROUNDS)
        return _Round(again, last.number + 1, trail._replace(best=found.polished), found)

    xp = evaluator.xp
    first = _Round(xp.asarray(True), xp.asarray(0), start, Examination.before(start.best))
    last = evaluator.repeat(one_round, first)
    return last.trail, last.found.curvature


def descend(
    evaluator: AbstractEvaluator,
    trail: Trail,
    metric: Float[Array, "k k"] | None = None,
    wanted: Bool[Array, ""] | bool = True,
) -> Trail:
    """L-BFGS until a step gains nothing. It takes no step unless `wanted`."""

    def step(state: _Descent) -> _Descent:
        last = state.trail.best
        direction = state.memory.direction(last.gradient, metric)
        stride = abs(evaluator.xp.where(evaluator.constrained, direction, 0)).max()
        best = step_along(evaluator, last, direction / (stride / _LONGEST_STRIDE).clip(1))
        trail = state.trail.extended(best, best.value)
        evaluator.show(trail)
        memory = state.memory.after(best.x - last.x, best.gradient - last.gradient)
        return _Descent(trail.may_go_on & (best.value < last.value - last.noise), trail, memory)

    blank = evaluator.xp.zeros((_REMEMBERED, len(trail.best.x)), trail.best.x.dtype)
    first = _Descent(trail.may_go_on & wanted, trail, _Memory(blank, blank))
    return evaluator.repeat(step, first).trail
