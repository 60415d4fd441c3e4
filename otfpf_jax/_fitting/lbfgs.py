"""The default search: L-BFGS, restarted and finished with the help of the exact Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import select
from .._linalg.kernels import matmul
from .._linalg.promotion import usual_promotion
from .curvature import Curvature
from .evaluation import Evaluator, strongly_typed
from .newton import Examination, examine, goal_for
from .objective import Objective
from .trail import Point, Trail

_ROUNDS = 10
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


class _Descent(NamedTuple):
    unfinished: Bool[Array, ""]
    trail: Trail
    z: Float[Array, " k"]
    memory: PyTree


def descend_in_rounds(evaluator: Evaluator, start: Trail) -> tuple[Trail, Curvature]:
    """Restarts L-BFGS in the coordinates that the Hessian makes round, while that helps."""

    def one_round(last: _Round) -> _Round:
        trail = descend(evaluator, last.trail, last.found.curvature.metric, last.searching)
        found = examine(evaluator, trail.best, last.found.repeats)
        arrived = found.curvature.is_minimum & (found.decrement < goal_for(trail.best.x))
        lower = trail.best.value < last.trail.best.value - 1e-3
        helped = lower | (found.decrement < 0.25 * last.found.decrement)
        again = last.searching & helped & ~arrived & trail.may_go_on & (last.number + 1 < _ROUNDS)
        return _Round(again, last.number + 1, trail._replace(best=found.polished), found)

    first = _Round(jnp.asarray(True), jnp.asarray(0), start, Examination.before(start.best))
    last = evaluator.repeat(one_round, first)
    return last.trail, last.found.curvature


def descend(
    evaluator: Evaluator,
    trail: Trail,
    metric: Float[Array, "k k"] | None = None,
    wanted: Bool[Array, ""] | bool = True,
) -> Trail:
    """L-BFGS until a step gains nothing. It takes no step unless `wanted`."""

    def step(state: _Descent) -> _Descent:
        state = _step(evaluator.objective, metric, trail.best.x, state)
        evaluator.show(state.trail)
        return state

    z = jnp.zeros_like(trail.best.x)
    with usual_promotion():
        memory = strongly_typed(_lbfgs(lambda z: z).init(z))
    return evaluator.repeat(step, _Descent(trail.may_go_on & wanted, trail, z, memory)).trail


def _lbfgs(
    strides: Callable[[Float[Array, " k"]], Float[Array, " k"]],
) -> optax.GradientTransformationExtraArgs:
    def shorten(direction: Float[Array, " k"], _: PyTree) -> Float[Array, " k"]:
        return direction / jnp.maximum(1, jnp.abs(strides(direction)).max() / _LONGEST_STRIDE)

    search = optax.scale_by_zoom_linesearch(max_linesearch_steps=20, initial_guess_strategy="one")
    return optax.lbfgs(memory_size=20, linesearch=optax.chain(optax.stateless(shorten), search))


@eqx.filter_jit
def _step(
    objective: Objective,
    metric: Float[Array, "k k"] | None,
    base: Float[Array, " k"],
    state: _Descent,
) -> _Descent:
    """One step in the coordinates z of x = base + metric @ z."""

    def shift(z: Float[Array, " k"]) -> Float[Array, " k"]:
        return z if metric is None else matmul(metric, z)

    point, z = state.trail.best, state.z
    slope = point.gradient if metric is None else matmul(metric.T, point.gradient)
    optimizer = _lbfgs(lambda z: jnp.where(objective.space.constrained(), shift(z), 0))
    with usual_promotion():
        move, memory = optimizer.update(
            slope,
            state.memory,
            z,
            value=point.value,
            grad=slope,
            value_fn=lambda z: objective(base + shift(z)),
        )
    value, slope = (optax.tree.get(memory, name) for name in ("value", "grad"))
    gradient = slope if metric is None else jnp.linalg.solve(metric.T, slope)
    trial = Point(base + shift(z + move), value.astype(z.dtype), gradient)
    best = select(trial.finite & (trial.value <= point.value), trial, point)
    trail = state.trail.extended(best, best.value)
    gained = best.value < point.value - point.noise
    return _Descent(trail.may_go_on & gained, trail, z + move, strongly_typed(memory))
