"""The search that follows an optax optimiser.

    x ← x + τ u,   u = the optimiser's update for g(x)

The damping τ starts at 1. A step to an invalid point is undone and halves τ, and each valid step
doubles it again, up to 1. The result is the best iterate, which need not be the last.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax.branches import select
from ..._jax.fingerprints import fingerprint
from ..._jax.promotion import usual_promotion
from .base import (
    AbstractEvaluator,
    AbstractSearch,
    Coordinates,
    History,
    Iterate,
    ObjectiveFunction,
    Outcome,
)
from .lbfgs import descend, is_stationary
from .newton import CONVERGED, assess
from .starting import finite_start

# The search ends after so many steps without a gain.
_PATIENCE = 100
_CHECKING_STEPS = 20


@final
@dataclasses.dataclass(frozen=True)
class OptaxSearch(AbstractSearch):
    """The search of a fit that names an optimiser."""

    optimizer: optax.GradientTransformation
    # The user has chosen the learning rate for the parameters' own units.
    rescales = False

    def expected_gradients(self, k: int) -> int:
        return self.max_steps

    def minimise(self, evaluator: AbstractEvaluator) -> Outcome:
        history = self.follow(evaluator, finite_start(evaluator))
        return Outcome(history, *assess(evaluator, history.best))

    def minimise_without_hessian(self, evaluator: AbstractEvaluator) -> Outcome:
        start = finite_start(evaluator)
        history = self.follow(evaluator, start)
        # That an optimiser stopped says little: its learning rate may be zero, or it may run out
        # of steps long after it has arrived. So L-BFGS tests whether more is to be gained.
        best, stationary = history.best, is_stationary(history.best, start)
        check = descend(evaluator, History.at(best, _CHECKING_STEPS), enabled=stationary)
        # The gain is half the squared distance in standard errors.
        near = best.value - check.best.value < CONVERGED / 2 + best.rounding
        return Outcome(history, None, stationary & near)

    def follow(self, evaluator: AbstractEvaluator, start: Iterate) -> History:
        """Takes the optimiser's steps until they run out, or have long gained nothing."""
        init, space, xp = self.optimizer.init, evaluator.objective.space, evaluator.xp
        takes_keywords = isinstance(self.optimizer, optax.GradientTransformationExtraArgs)
        update = _Update(self.optimizer.update, takes_keywords)
        try:
            digest = _fingerprint(init, update, space, start)
            update = dataclasses.replace(update, fingerprint=digest)
            memory = evaluator.call(_loop_memory, init, update, space, start)
        except Exception as error:
            raise TypeError(
                f"`fit` cannot use this `optimizer`. It fails with {type(error).__name__}: "
                f"{str(error).strip().rstrip('.')}. `fit` gives it one gradient of the whole "
                "likelihood, in the structure of `params`, with `None` for what is fixed. Some "
                "optimisers need a gradient for each example, or cannot take a scalar or `None`, "
                "or cannot be nested. Try `optax.adam(0.01)`, or leave `optimizer` out."
            ) from error

        history = History.at(start, self.max_steps)
        damping, stale = xp.ones_like(start.value), xp.zeros_like(history.steps)
        first = _Progress(history.can_continue, history, start, memory, damping, stale)
        return evaluator.while_loop(lambda x: _step(evaluator, update, start, x), first).history


class _Memory(NamedTuple):
    """The optimiser's state, and the slow copy of the coordinates that `optax.lookahead` needs."""

    state: optax.OptState
    slow: Float[Array, " k"] | None


class _Progress(NamedTuple):
    unfinished: Bool[Array, ""]
    history: History
    point: Iterate
    memory: _Memory
    damping: Float[Array, ""]
    stale: Int[Array, ""]  # The number of steps since the last gain.


class _Update(eqx.Module):
    """An optimiser's `update` on flat coordinates, with whatever further arguments it needs.

    `fingerprint` forces a new program when a schedule reads a variable that has changed.
    """

    update: Callable[..., tuple[PyTree, optax.OptState]]
    takes_keywords: bool
    fingerprint: str = ""

    @usual_promotion()
    def __call__(
        self, f: Callable[[Array], Array], space: Coordinates, point: Iterate, memory: _Memory
    ) -> tuple[Float[Array, " k"], _Memory]:
        params, gradient = space.unravel(point.x), space.unravel(point.gradient)

        def value_fn(tree: PyTree) -> Float[Array, ""]:
            return f(ravel_pytree(tree)[0])

        # Some optimisers refuse a keyword that they do not use, so each gets only its own.
        keywords = {"value": point.value, "grad": gradient, "value_fn": value_fn}
        if _holds(memory, optax.contrib.SAMState):
            keywords = {"grad_fn": lambda tree, _: jax.grad(value_fn)(tree)}
        elif _holds(memory, optax.contrib.HutchinsonState):
            keywords["obj_fn"] = value_fn
        slow = memory.slow
        if slow is not None:
            params = optax.LookaheadParams(params, space.unravel(slow))
        move, state = self.update(
            gradient, memory.state, params, **(keywords if self.takes_keywords else {})
        )
        if slow is not None:
            move, slow = move.fast, slow + ravel_pytree(move.slow)[0].astype(slow.dtype)
        move = ravel_pytree(move)[0].astype(point.x.dtype)
        if move.shape != point.x.shape:
            raise ValueError(f"its step has {len(move)} entries, for {len(point.x)} parameters")
        return move, _strongly_typed(_Memory(state, slow))


def _step(
    evaluator: AbstractEvaluator, update: _Update, start: Iterate, state: _Progress
) -> _Progress:
    xp, last, best = evaluator.xp, state.point, state.history.best
    move, memory = evaluator.call(_propose, evaluator.objective, update, last, state.memory)
    trial = evaluator.evaluate(last.x + state.damping * move)
    point, memory = select(trial.finite, (trial, memory), (last, state.memory))
    damping = xp.where(trial.finite, xp.minimum(2 * state.damping, 1), state.damping / 2)
    # An optimiser that stands still under a large gradient is waiting for its schedule, so the
    # step does not count against its patience.
    still = abs(trial.value - last.value) <= last.rounding
    waiting = still & (point.gradient_norm > 1e-3 * start.gradient_norm)
    stale = xp.where(waiting, state.stale, state.stale + 1)
    stale = xp.where(point.value < best.value - point.rounding, 0, stale)
    history = state.history.extended(select(point.value < best.value, point, best), point.value)
    evaluator.show_step(history)
    unfinished = history.can_continue & (stale < _PATIENCE)
    return _Progress(unfinished, history, point, memory, damping, stale)


def _propose(
    objective: ObjectiveFunction, update: _Update, last: Iterate, before: _Memory
) -> tuple[Float[Array, " k"], _Memory]:
    """u and the next memory. The objective is compiled in only if the optimiser calls it."""
    move, memory = update(objective, objective.space, last, before)
    # At a learning rate of zero some optimisers divide 0 by 0. Their schedules must still advance.
    return jnp.where(jnp.isfinite(move).all(), move, 0), jax.tree.map(_unless_nan, memory, before)


@usual_promotion()
def _initial_memory(init: optax.TransformInitFn, space: Coordinates, start: Iterate) -> _Memory:
    params = space.unravel(start.x)
    # `lookahead` can be recognised only by its state, and logs a warning unless it gets a pair.
    try:
        state = init(optax.LookaheadParams.init_synced(params))
    except Exception:
        # An optimiser that reads the structure of the parameters, as a mask does, refuses a pair.
        state = None
    if _holds(state, optax.LookaheadState):
        return _strongly_typed(_Memory(state, start.x))
    return _strongly_typed(_Memory(init(params), None))


def _loop_memory(
    init: optax.TransformInitFn, update: _Update, space: Coordinates, start: Iterate
) -> _Memory:
    """The initial memory, in the types that a step leaves it in, since a loop's cannot change."""
    memory = _initial_memory(init, space, start)
    _, later = jax.eval_shape(lambda: update(_stand_in, space, start, memory))
    return jax.tree.map(
        lambda x, like: jnp.broadcast_to(jnp.asarray(x, like.dtype), like.shape), memory, later
    )


def _fingerprint(
    init: optax.TransformInitFn, update: _Update, space: Coordinates, start: Iterate
) -> str:
    def first_step(arrays: Coordinates, start: Iterate) -> tuple[Array, _Memory]:
        whole = eqx.combine(arrays, space)
        return update(_stand_in, whole, start, _initial_memory(init, whole, start))

    return fingerprint(first_step, eqx.filter(space, eqx.is_array), start)


def _stand_in(x: Float[Array, " k"]) -> Float[Array, ""]:
    """A trivial objective. Any error in tracing a step on it is the optimiser's own."""
    return (x**2).sum()


def _holds(tree: PyTree, kind: type) -> bool:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return any(isinstance(node, kind) for node in nodes)


def _strongly_typed(memory: _Memory) -> _Memory:
    """Removes weak types, which would make the second step compile again."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), memory)


def _unless_nan(new: Array, old: Array) -> Array:
    return jnp.where(jnp.isnan(new), old, new) if eqx.is_inexact_array(new) else new
