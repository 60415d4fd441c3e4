"""The evaluator of a fit under `jit` or `vmap`, and the choice between it and the host's."""

import contextlib
from collections.abc import Callable, Iterator
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from tqdm import tqdm

from .._data.records import AbstractRecord
from .._filters.base import AbstractFilter
from .._jax.eager import is_eager
from .._running.state import as_key
from .batches import make_batches
from .covariates import Extras, of_each_series
from .gradients import hessian_vector_product
from .host import HostEvaluator
from .information import forward_hessian_product, with_information
from .likelihood import BatchResult, Likelihood, Objective, ParametricModel
from .searches.base import AbstractEvaluator, AbstractSearch, History, Iterate, Output, State
from .traits import Traits


@contextlib.contextmanager
def open_evaluator(
    parametric: ParametricModel,
    filter: AbstractFilter,
    records: list[AbstractRecord],
    extras: list[Extras],
    key: PRNGKeyArray | None,
    search: AbstractSearch,
    truncate: int | None = None,
) -> Iterator["HostEvaluator | TracedEvaluator"]:
    """The evaluator for a search. On the host it shows a progress bar until the block ends."""
    key = None if key is None else as_key(key)
    traits = Traits.of(parametric, filter, records, of_each_series(records[:1], extras[:1])[0])
    batches = make_batches(records, extras, key, traits.padded_length if is_eager() else None)
    objective = Objective(parametric, Likelihood(filter, batches, truncate))
    if not is_eager():
        yield TracedEvaluator(objective, traits, search)
        return
    with tqdm(
        desc="fit", unit=" steps", leave=False, disable=None, mininterval=0, miniters=1
    ) as bar:
        yield HostEvaluator(objective, traits, search, bar)


@final
class TracedEvaluator(AbstractEvaluator):
    """Makes the whole search a part of the caller's program."""

    objective: Objective

    def __init__(self, objective: Objective, traits: Traits, search: AbstractSearch):
        self.objective, self.xp, self._fingerprint = objective, jnp, traits.fingerprint
        self.start, self.slack = jnp.asarray(objective.space.start()), traits.slack
        self.constrained = jnp.asarray(objective.space.constrained())
        self.logarithmic = jnp.asarray(objective.space.logarithmic())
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

    def call(self, function: Callable[..., Output], *arguments: PyTree) -> Output:
        return _call(function, arguments, self._fingerprint)

    def while_loop(self, body: Callable[[State], State], state: State) -> State:
        return lax.while_loop(lambda state: state.unfinished, body, state)

    def show_step(self, history: History) -> None:
        pass

    def require_finite(self, start: Iterate) -> None:
        pass


@eqx.filter_jit
def _call(function: Callable[..., Output], arguments: tuple, fingerprint: str) -> Output:
    """`fingerprint` forces a new trace when something that `build` reads has changed."""
    return function(*arguments)


def _informed_iterate(objective: Objective, x: Float[Array, " k"]) -> Iterate:
    found = with_information(objective, x)
    return Iterate(x, jnp.asarray(found.value), jnp.asarray(found.gradient), found.information)


def _iterate(objective: Objective, x: Float[Array, " k"]) -> Iterate:
    return Iterate(x, *jax.value_and_grad(objective)(x))
