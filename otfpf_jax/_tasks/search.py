"""Minimising an objective, by L-BFGS with a test on the true curvature, or by a user's optimiser.

Each loop runs in Python when its values are known, so that it can show progress and be
interrupted, and as a `lax.while_loop` under `jit` or `vmap`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int
from tqdm import tqdm

from .._arrays import select
from .._checks import is_traced
from .._linalg.kernels import epsilon, matmul
from .curvature import Curvature
from .objective import Objective

Carry = TypeVar("Carry")

# Converged means within 3% of a standard error of the optimum. The search aims far nearer.
_CONVERGED = 1e-3
_ROUNDS, _POLISHES, _PATIENCE = 10, 4, 100
# A logarithm that jumps further than this can land on a plateau, where the gradient vanishes.
_LONGEST_STRIDE = 2.0


class Point(NamedTuple):
    """Coordinates, with the objective and its gradient there."""

    x: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]

    @property
    def finite(self) -> Bool[Array, ""]:
        """Whether the point is usable."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


class Trail(NamedTuple):
    """The best point so far, and the objective after each of the steps taken."""

    best: Point
    steps: Int[Array, ""]
    values: Float[Array, " max_steps+1"]

    def extended(self, best: Point, value: Array) -> "Trail":
        """One step on. The value fills all later places too."""
        later = jnp.arange(len(self.values)) > self.steps
        return Trail(best, self.steps + 1, jnp.where(later, value, self.values))

    @property
    def may_go_on(self) -> Bool[Array, ""]:
        """Whether steps are left, and a point to take them from."""
        return (self.steps < len(self.values) - 1) & self.best.finite


class Outcome(NamedTuple):
    """Where a search ended."""

    trail: Trail
    curvature: Curvature | None
    converged: Bool[Array, ""]


class Search:
    """One minimisation. Without `second_order`, no Hessian is formed."""

    def __init__(self, objective: Objective, max_steps: int, second_order: bool):
        self.objective, self.second_order = objective, second_order
        self.known = not is_traced((objective, jnp.zeros(())))
        first = self._evaluate(objective.space.start())
        self.known &= not is_traced(first)
        if self.known and not first.finite:
            objective.refuse(first.x)
        self.start = Trail(first, jnp.zeros((), jnp.int32), jnp.full(max_steps + 1, first.value))
        self.bar = tqdm(
            desc="fit", unit=" steps", delay=2, leave=False, disable=None if self.known else True
        )

    def run(self, optimizer: Any) -> Outcome:
        """Searches with this optax optimiser, or with L-BFGS if it is `None`."""
        with self.bar:
            if optimizer is None and self.second_order:
                return self._in_rounds()
            trail = (
                self._descend(self.start, None) if optimizer is None else self._follow(optimizer)
            )
        if self.second_order:
            return self._judged(trail, self._curvature(trail.best.x))
        slopes = [jnp.linalg.norm(t.best.gradient) for t in (trail, self.start)]
        return Outcome(
            trail, None, trail.may_go_on & (slopes[0] <= 1e-3 * jnp.maximum(slopes[1], 1))
        )

    def _in_rounds(self) -> Outcome:
        """Restarts L-BFGS in the coordinates that the Hessian makes round, while that helps."""
        x = self.start.best.x
        goal = 1e-10 if epsilon(x) < 1e-10 else 1e-5

        def one_round(state: tuple) -> tuple:
            count, _, gap, before, curvature = state
            trail = self._descend(before, curvature.metric)
            curvature = self._curvature(trail.best.x)
            decrement = curvature.decrement(trail.best.gradient)
            arrived = curvature.is_minimum & (decrement < goal)
            helped = (trail.best.value < before.best.value - 1e-3) | (decrement < 0.25 * gap)
            trail = trail._replace(best=self._polish(trail.best, curvature, 1e-3 * goal))
            return count + 1, helped & ~arrived & trail.may_go_on, decrement, trail, curvature

        unit = Curvature(jnp.ones_like(x), jnp.ones_like(x), jnp.eye(len(x), dtype=x.dtype))
        state = jnp.asarray(0), jnp.asarray(True), jnp.asarray(jnp.inf, x.dtype), self.start, unit
        return self._judged(*self._repeat(lambda s: s[1] & (s[0] < _ROUNDS), one_round, state)[3:])

    def _descend(self, trail: Trail, metric: Array | None) -> Trail:
        def step(state: tuple) -> tuple:
            return self._shown(_lbfgs_step(self.objective, metric, trail.best.x, *state[1:]))

        z = jnp.zeros_like(trail.best.x)
        state = trail.may_go_on, trail, z, _strongly_typed(_lbfgs(lambda z: z).init(z))
        return self._repeat(lambda state: state[0], step, state)[1]

    def _polish(self, point: Point, curvature: Curvature, goal: float) -> Point:
        """Newton steps judged by the gradient, which stays informative where values are noise."""

        def step(state: tuple) -> tuple:
            count, _, point = state
            trial = self._evaluate(point.x + curvature.newton_step(point.gradient))
            old, new = (curvature.decrement(p.gradient) for p in (point, trial))
            better = trial.finite & (new < old) & (trial.value <= point.value + _noise(point.value))
            return count + 1, better & (new > goal), select(better, trial, point)

        decrement = curvature.decrement(point.gradient)
        state = jnp.asarray(0), curvature.is_minimum & (goal < decrement) & (decrement < 0.1), point
        return self._repeat(lambda state: state[1] & (state[0] < _POLISHES), step, state)[2]

    def _follow(self, optimizer: Any) -> Trail:
        optimizer, first = optax.with_extra_args_support(optimizer), self.start.best

        def step(state: tuple) -> tuple:
            return self._shown(_optimizer_step(self.objective, optimizer.update, *state[1:]))

        memory = _strongly_typed(optimizer.init(self.objective.space.unravel(first.x)))
        state = (
            self.start.may_go_on,
            self.start,
            first,
            memory,
            jnp.ones_like(first.value),
            self.start.steps,
        )
        return self._repeat(lambda state: state[0], step, state)[1]

    def _judged(self, trail: Trail, curvature: Curvature) -> Outcome:
        near = curvature.decrement(trail.best.gradient) < _CONVERGED
        return Outcome(trail, curvature, trail.best.finite & curvature.is_minimum & near)

    def _evaluate(self, x: Array) -> Point:
        # The Hessian's program gives the gradient too, which saves compiling another.
        if self.second_order and self.known:
            return _probe(self.objective, x, jnp.zeros_like(x))[0]
        return _point(self.objective, x)

    def _curvature(self, x: Array) -> Curvature:
        def column(direction: Array) -> Array:
            return _probe(self.objective, x, direction)[1]

        unit = jnp.eye(len(x), dtype=x.dtype)
        return _decompose(
            jnp.stack(list(map(column, unit))) if self.known else lax.map(column, unit)
        )

    def _repeat(self, unfinished: Callable, body: Callable[[Carry], Carry], state: Carry) -> Carry:
        if not self.known:
            return lax.while_loop(unfinished, body, state)
        while unfinished(state):
            state = body(state)
        return state

    def _shown(self, state: tuple) -> tuple:
        if not self.bar.disable:
            self.bar.set_postfix_str(
                f"log-likelihood {-float(state[1].best.value):.6g}", refresh=False
            )
            self.bar.update()
        return state


_decompose = jax.jit(Curvature.of)


@eqx.filter_jit
def _point(objective: Objective, x: Array) -> Point:
    return Point(x, *jax.value_and_grad(objective)(x))


@eqx.filter_jit
def _probe(objective: Objective, x: Array, direction: Array) -> tuple[Point, Array]:
    """The point, and the Hessian times a direction."""
    point, change = jax.jvp(lambda x: _point(objective, x), (x,), (direction,))
    return point, change.gradient


def _noise(value: Array) -> Array:
    return 16 * epsilon(value) * jnp.abs(value) + 1e-12


def _strongly_typed(tree: Any) -> Any:
    """An optimiser's first state, typed like its later ones, so that its step compiles once."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), tree)


def _lbfgs(strides: Callable[[Array], Array]) -> Any:
    def shorten(direction: Array, _: Any) -> Array:
        return direction / jnp.maximum(1, jnp.abs(strides(direction)).max() / _LONGEST_STRIDE)

    search = optax.scale_by_zoom_linesearch(max_linesearch_steps=20, initial_guess_strategy="one")
    return optax.lbfgs(memory_size=20, linesearch=optax.chain(optax.stateless(shorten), search))


@eqx.filter_jit
def _lbfgs_step(
    objective: Objective, metric: Array | None, base: Array, trail: Trail, z: Array, memory: Any
) -> tuple:
    """One step in the coordinates z of x = base + metric @ z."""

    def shift(z: Array) -> Array:
        return z if metric is None else matmul(metric, z)

    point = trail.best
    slope = point.gradient if metric is None else matmul(metric.T, point.gradient)
    optimizer = _lbfgs(lambda z: jnp.where(objective.space.constrained(), shift(z), 0))
    move, memory = optimizer.update(
        slope,
        memory,
        z,
        value=point.value,
        grad=slope,
        value_fn=lambda z: objective(base + shift(z)),
    )
    value, slope = (optax.tree.get(memory, name) for name in ("value", "grad"))
    gradient = slope if metric is None else jnp.linalg.solve(metric.T, slope)
    trial = Point(base + shift(z + move), value.astype(z.dtype), gradient)
    best = select(trial.finite & (trial.value <= point.value), trial, point)
    trail = trail.extended(best, best.value)
    return (
        trail.may_go_on & (best.value < point.value - _noise(point.value)),
        trail,
        z + move,
        _strongly_typed(memory),
    )


@eqx.filter_jit
def _optimizer_step(
    objective: Objective,
    update: Callable,
    trail: Trail,
    point: Point,
    memory: Any,
    trust: Array,
    stale: Array,
) -> tuple:
    """One step of a user's optimiser. A step that leaves the valid region is retried at half."""
    unravel = objective.space.unravel
    gradient = unravel(point.gradient)
    move, following = update(
        gradient,
        memory,
        unravel(point.x),
        value=point.value,
        grad=gradient,
        value_fn=lambda tree: objective(ravel_pytree(tree)[0]),
    )
    trial = _point(objective, point.x + trust * ravel_pytree(move)[0])
    point, memory = select(trial.finite, (trial, _strongly_typed(following)), (point, memory))
    trust = jnp.where(trial.finite, jnp.minimum(2 * trust, 1), trust / 2)
    stale = jnp.where(point.value < trail.best.value - _noise(point.value), 0, stale + 1)
    trail = trail.extended(select(point.value < trail.best.value, point, trail.best), point.value)
    return trail.may_go_on & (stale < _PATIENCE), trail, point, memory, trust, stale
