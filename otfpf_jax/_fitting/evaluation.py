"""What a search needs of its objective, and how it gets that under `jit` or `vmap`.

The searches are written once, for NumPy and JAX. On the host their arithmetic is NumPy's and their
loops are Python's, so they compile nothing, show progress and can be interrupted.
"""

import abc
from collections.abc import Callable
from types import ModuleType
from typing import Any, Protocol, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .likelihood import Score
from .objective import Objective
from .trail import Point, Trail


class LoopState(Protocol):
    """What a loop carries from one pass to the next."""

    @property
    def unfinished(self) -> Bool[Array, ""]:
        """Whether to make another pass."""


State = TypeVar("State", bound=LoopState)


class AbstractEvaluator(abc.ABC):
    """An objective, its `start` and which coordinates are `constrained`. `xp` is NumPy or JAX."""

    objective: Objective
    start: Float[Array, " k"]
    constrained: Bool[Array, " k"]
    xp: ModuleType

    @abc.abstractmethod
    def point(self, x: Float[Array, " k"]) -> Point:
        """The value and the gradient at x."""

    @abc.abstractmethod
    def hessian(self, point: Point) -> Float[Array, "k k"]:
        """The second derivatives there."""

    @abc.abstractmethod
    def scores(self, x: Float[Array, " k"]) -> list[Score]:
        """What the filter found at x."""

    @abc.abstractmethod
    def call(self, function: Callable, *arguments: Any) -> Any:
        """A JAX function of any pytrees, compiled. Its arrays come back as this module's."""

    @abc.abstractmethod
    def repeat(self, body: Callable[[State], State], state: State) -> State:
        """Applies `body` while the state is unfinished."""

    @abc.abstractmethod
    def show(self, trail: Trail) -> None:
        """Reports a step, if anyone can see that."""

    @abc.abstractmethod
    def require_finite(self, start: Point) -> None:
        """Raises the reason why a start cannot be used, if that can be known."""


@final
class TracedEvaluator(AbstractEvaluator):
    """The whole search becomes a part of the caller's program.

    `fingerprint` is that of the `Survey`. It keeps the traces of one `build` apart when something
    that it reads has changed.
    """

    def __init__(self, objective: Objective, fingerprint: str):
        self._fingerprint = fingerprint
        space, self.objective, self.xp = objective.family.space, objective, jnp
        self.start, self.constrained = jnp.asarray(space.start()), jnp.asarray(space.constrained())

    def point(self, x: Float[Array, " k"]) -> Point:
        return self.call(_point_at, self.objective, x)

    def hessian(self, point: Point) -> Float[Array, "k k"]:
        unit = jnp.eye(len(point.x), dtype=point.x.dtype)
        return lax.map(lambda v: self.call(hessian_times, self.objective, point.x, v), unit)

    def scores(self, x: Float[Array, " k"]) -> list[Score]:
        return self.call(Objective.scored, self.objective, lax.stop_gradient(x))[1]

    def call(self, function: Callable, *arguments: Any) -> Any:
        return _call(function, arguments, self._fingerprint)

    def repeat(self, body: Callable[[State], State], state: State) -> State:
        return lax.while_loop(lambda state: state.unfinished, body, state)

    def show(self, trail: Trail) -> None:
        pass

    def require_finite(self, start: Point) -> None:
        pass


def hessian_times(
    objective: Objective, x: Float[Array, " k"], direction: Float[Array, " k"]
) -> Float[Array, " k"]:
    """The exact product."""
    return jax.jvp(jax.grad(objective), (x,), (direction,))[1]


@eqx.filter_jit
def _call(function: Callable, arguments: tuple, fingerprint: str) -> Any:
    return function(*arguments)


def _point_at(objective: Objective, x: Float[Array, " k"]) -> Point:
    return Point(x, *jax.value_and_grad(objective)(x))
