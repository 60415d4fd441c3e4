"""The evaluator of a fit under `jit` or `vmap`."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .gradients import hessian_vector_product
from .information import forward_hessian_product, with_information
from .likelihood import BatchResult, Objective, ParametricModel
from .searches.base import AbstractEvaluator, AbstractSearch, History, Iterate, Output, State
from .traits import Traits


def traced_loop(body: Callable[[State], State], state: State) -> State:
    """`AbstractEvaluator.while_loop` inside a program."""
    return lax.while_loop(lambda state: state.unfinished, body, state)


class AbstractTracedEvaluator(AbstractEvaluator):
    """Makes the whole search a part of the caller's program."""

    def __init__(self, parametric: ParametricModel, traits: Traits):
        space, self.xp, self._fingerprint = parametric.space, jnp, traits.fingerprint
        self.start, self.slack = jnp.asarray(space.start()), traits.slack
        self.constrained = jnp.asarray(space.constrained())
        self.logarithmic = jnp.asarray(space.logarithmic())

    def call(self, function: Callable[..., Output], *arguments: PyTree) -> Output:
        return _call(function, arguments, self._fingerprint)

    def while_loop(self, body: Callable[[State], State], state: State) -> State:
        return traced_loop(body, state)

    def show_step(self, history: History) -> None:
        pass

    def require_finite(self, start: Iterate) -> None:
        pass


@final
class TracedEvaluator(AbstractTracedEvaluator):
    """Serves this search."""

    objective: Objective

    def __init__(self, objective: Objective, traits: Traits, search: AbstractSearch):
        super().__init__(objective.parametric, traits)
        self.objective = objective
        pays = traits.scoring_pays(len(self.start), objective.likelihood.rows)
        self.informed = search.uses_information and pays and self._has_forward_mode()

    def _has_forward_mode(self) -> bool:
        """It is lacking if `build` calls a function that has only a reverse-mode rule."""
        try:
            jax.eval_shape(lambda x: self.call(_informed_iterate, self.objective, x), self.start)
        except (TypeError, NotImplementedError):
            return False
        return True

    def evaluate(self, x: Float[Array, " k"]) -> Iterate:
        return self.call(_informed_iterate if self.informed else _iterate, self.objective, x)

    def hessian(self, point: Iterate) -> Float[Array, "k k"]:
        x, units = point.x, jnp.eye(len(point.x), dtype=point.x.dtype)
        product = forward_hessian_product if self.informed else hessian_vector_product
        return lax.map(lambda v: self.call(product, self.objective, x, v), units)

    def results(self, x: Float[Array, " k"]) -> list[BatchResult]:
        """What the filter finds at x."""
        return self.call(Objective.with_results, self.objective, lax.stop_gradient(x))[1]


@eqx.filter_jit
def _call(function: Callable[..., Output], arguments: tuple, fingerprint: str) -> Output:
    """`fingerprint` forces a new trace when something that `build` reads has changed."""
    return function(*arguments)


def _informed_iterate(objective: Objective, x: Float[Array, " k"]) -> Iterate:
    found = with_information(objective, x)
    return Iterate(x, jnp.asarray(found.value), jnp.asarray(found.gradient), found.information)


def _iterate(objective: Objective, x: Float[Array, " k"]) -> Iterate:
    return Iterate(x, *jax.value_and_grad(objective)(x))
