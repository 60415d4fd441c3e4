"""Evaluating an objective and looping over it, whether or not its values are known.

Each loop runs in Python when its values are known, so that it can show progress and be
interrupted, and as a `lax.while_loop` under `jit` or `vmap`.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree
from tqdm import tqdm

from .._checks import is_traced
from .curvature import Curvature
from .objective import Objective
from .trail import Point, Trail


class LoopState(Protocol):
    """What a loop carries from one pass to the next."""

    @property
    def unfinished(self) -> Bool[Array, ""]:
        """Whether to make another pass."""


State = TypeVar("State", bound=LoopState)


class Evaluator:
    """An objective, with its `first` point. Without `second_order`, no Hessian is formed."""

    def __init__(self, objective: Objective, second_order: bool):
        self.objective, self.second_order = objective, second_order
        self.known = not is_traced((objective, jnp.zeros(())))
        self.first = self.point(objective.space.start())
        # `build` may close over a traced value, which shows only in what it gives.
        self.known &= not is_traced(self.first)
        self.bar = tqdm(
            desc="fit", unit=" steps", delay=2, leave=False, disable=None if self.known else True
        )

    def point(self, x: Float[Array, " k"]) -> Point:
        """The value and the gradient at x."""
        # The Hessian's program gives the gradient too, which saves compiling another.
        if self.second_order and self.known:
            return _probe(self.objective, x, jnp.zeros_like(x))[0]
        return point_at(self.objective, x)

    def curvature(self, x: Float[Array, " k"]) -> Curvature:
        """The Hessian at x."""

        def column(direction: Float[Array, " k"]) -> Float[Array, " k"]:
            return _probe(self.objective, x, direction)[1]

        unit = jnp.eye(len(x), dtype=x.dtype)
        return _decompose(
            x, jnp.stack(list(map(column, unit))) if self.known else lax.map(column, unit)
        )

    def repeat(self, body: Callable[[State], State], state: State) -> State:
        """Applies `body` while the state is unfinished."""
        if not self.known:
            return lax.while_loop(lambda state: state.unfinished, body, state)
        while state.unfinished:
            state = body(state)
        return state

    def show(self, trail: Trail) -> None:
        """Counts a step on the progress bar."""
        if not self.bar.disable:
            self.bar.set_postfix_str(
                f"log-likelihood {-float(trail.best.value):.6g}", refresh=False
            )
            self.bar.update()


_decompose = jax.jit(Curvature.of)


@eqx.filter_jit
def point_at(objective: Objective, x: Float[Array, " k"]) -> Point:
    """The value and the gradient at x, for use inside a compiled step."""
    return Point(x, *jax.value_and_grad(objective)(x))


@eqx.filter_jit
def _probe(
    objective: Objective, x: Float[Array, " k"], direction: Float[Array, " k"]
) -> tuple[Point, Float[Array, " k"]]:
    """The point, and the Hessian times a direction."""
    point, change = jax.jvp(lambda x: point_at(objective, x), (x,), (direction,))
    return point, change.gradient


def strongly_typed(tree: PyTree) -> PyTree:
    """An optimiser's first state, typed like its later ones, so that its step compiles once."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), tree)
