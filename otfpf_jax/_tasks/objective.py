"""The function that `fit` minimises."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._checks import Verdict
from .._data.records import AbstractRecord, observations
from .._data.timeline import known_evenness
from .._filters.base import AbstractFilter
from .._models.base import AbstractModel
from .filtering import forward_pass
from .parameters import Space
from .setup import check_types, first_state, prepare


class Batch(eqx.Module):
    """One series, or several of one shape along a leading axis."""

    data: AbstractRecord
    even: bool | None = eqx.field(static=True)

    @staticmethod
    def all_of(data: Any) -> list["Batch"]:
        """From a record, stacked or not, or a sequence of them. Like ones are compiled once."""
        records = list(data) if isinstance(data, list | tuple) and data else [data]
        groups = defaultdict(list)
        for record in records:
            check_types(data=record)
            leaves, structure = jax.tree.flatten(record)
            groups[structure, tuple(x.shape for x in leaves), known_evenness(record._clock)].append(
                record
            )
        return [
            Batch(
                group[0] if len(group) == 1 else jax.tree.map(lambda *x: jnp.stack(x), *group), even
            )
            for (*_, even), group in groups.items()
        ]


class Objective(eqx.Module):
    """The negative log-likelihood plus the penalty, or infinity where the filter fails."""

    build: Callable[[PyTree], AbstractModel]
    space: Space
    batches: list[Batch]
    filter: AbstractFilter
    key: PRNGKeyArray | None
    penalty: Callable[[PyTree], Any] | None
    truncate: int | None

    def __call__(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        terms = (term.sum().astype(x.dtype) for term, _ in self._passes(x))
        value = self.penalty_at(x) - sum(terms)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def penalty_at(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        """The penalty alone."""
        value = 0.0 if self.penalty is None else self.penalty(self.space.params(x))
        if jnp.ndim(value):
            raise ValueError(
                f"`penalty` must return a number, but returns shape {jnp.shape(value)}."
            )
        return jnp.asarray(value, x.dtype)

    def count(self) -> Array | int:
        """How many values were observed."""
        return sum((~jnp.isnan(observations(batch.data)[1])).sum() for batch in self.batches)

    def refuse(self, x: Float[Array, " k"]) -> None:
        """Raises the reason why the value or its gradient is not finite at the known point x."""
        start = "The likelihood at the start of the fit is not finite."
        try:
            for _, verdict in eqx.filter_jit(Objective._passes)(self, x):
                verdict.enforce(None)
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"{start} {error}") from error
        if not np.isfinite(self.penalty_at(x)):
            raise ValueError(f"{start} `penalty` returns {self.penalty_at(x)} there.")
        raise ValueError(
            "The likelihood's gradient at the start of the fit is not finite. Start away from "
            "points where `build` has no derivative, such as the root of zero. On a chaotic model, "
            "use `truncate=`."
        )

    def _passes(self, x: Array) -> list[tuple[Array, Verdict]]:
        model = self.build(self.space.params(x))
        if not isinstance(model, AbstractModel):
            raise TypeError(f"`build` must return a model, but returns a {type(model).__name__}.")
        passes = []
        for index, batch in enumerate(self.batches):

            def one(data: AbstractRecord, key: Any, even: bool | None = batch.even) -> tuple:
                job, facts = prepare(self.filter, model, data)
                facts = facts._replace(plan=facts.plan._replace(even=even))
                state = first_state(job, facts.plan, key, None, None)
                done = forward_pass(job, state, facts, lambda _: None, truncate=self.truncate)
                return done.log_likelihood, done.verdict

            key, series = self.key, batch.data._clock.value.shape[:-1]
            if key is not None and index:
                key = jax.random.fold_in(key, index)
            if series and key is not None:
                key = jax.random.split(key, series[0])
            passes.append((jax.vmap(one) if series else one)(batch.data, key))
        return passes
