"""The function that `fit` minimises."""

from collections import defaultdict
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._checks import Verdict
from .._data.calendar import Calendar
from .._data.records import AbstractRecord, observations
from .._data.timeline import known_evenness
from .._filters.base import AbstractFilter
from .._models.base import AbstractModel
from .._running.doubts import Doubts
from .._running.forward import forward_pass
from .._running.setup import check_types, first_state, prepare
from .parameters import Space


class Batch(eqx.Module):
    """One series, or several of one shape along a leading axis."""

    data: AbstractRecord
    even: bool | None = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)  # In the list that the user gave.

    @staticmethod
    def all_of(data: Any) -> list["Batch"]:
        """From a record, stacked or not, or a sequence of them. Like ones are compiled once."""
        records = list(data) if isinstance(data, list | tuple) and data else [data]
        groups = defaultdict(list)
        for place, record in enumerate(records):
            check_types(data=record)
            leaves, structure = jax.tree.flatten(record)
            shapes = tuple(x.shape for x in leaves)
            groups[structure, shapes, known_evenness(record._clock)].append(place)

        def stacked(places: list[int]) -> AbstractRecord:
            group = [records[place] for place in places]
            return group[0] if len(group) == 1 else jax.tree.map(lambda *x: jnp.stack(x), *group)

        return [
            Batch(stacked(places), even, tuple(places)) for (*_, even), places in groups.items()
        ]


class _Score(NamedTuple):
    log_likelihood: Array
    verdict: Verdict
    doubts: Doubts


class RecordDoubts(eqx.Module):
    """The doubts about one batch, and its records' places if the user gave a list of them."""

    doubts: Doubts
    calendar: Calendar | None = eqx.field(static=True)
    places: tuple[int, ...] | None = eqx.field(static=True)

    def messages(self) -> list[str]:
        """The values must be known."""
        if self.places is None:
            return self.doubts.messages(self.calendar)
        messages = []
        for k, place in enumerate(self.places):
            own = self.doubts if len(self.places) == 1 else jax.tree.map(itemgetter(k), self.doubts)
            messages += [f"{text} (Record {place}.)" for text in own.messages(self.calendar)]
        return messages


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
        terms = (score.log_likelihood.sum().astype(x.dtype) for score in self._scores(x))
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
            for score in _scores(self, x):
                score.verdict.enforce(None)
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"{start} {error}") from error
        if not np.isfinite(self.penalty_at(x)):
            raise ValueError(f"{start} `penalty` returns {self.penalty_at(x)} there.")
        raise ValueError(
            "The likelihood's gradient at the start of the fit is not finite. Start away from "
            "points where `build` has no derivative, such as the root of zero. On a chaotic model, "
            "use `truncate=`."
        )

    def doubts(self, x: Float[Array, " k"]) -> tuple[RecordDoubts, ...]:
        """What speaks against the model at x, for each batch."""
        alone = len(self.batches) == len(self.batches[0].places) == 1
        return tuple(
            RecordDoubts(score.doubts, batch.data._calendar, None if alone else batch.places)
            for score, batch in zip(_scores(self, x), self.batches, strict=True)
        )

    def _scores(self, x: Array) -> list[_Score]:
        model = self.build(self.space.params(x))
        if not isinstance(model, AbstractModel):
            raise TypeError(f"`build` must return a model, but returns a {type(model).__name__}.")
        scores = []
        for index, batch in enumerate(self.batches):

            def one(data: AbstractRecord, key: Any, batch: Batch = batch) -> _Score:
                job, facts = prepare(self.filter, model, data)
                facts = facts._replace(plan=facts.plan._replace(even=batch.even))
                state = first_state(job, facts, key, None, None)
                alone = batch.data._clock.value.ndim == 1
                done = forward_pass(job, state, facts, lambda _: None, 1, self.truncate, alone)
                return _Score(done.log_likelihood, done.verdict, done.doubts)

            key, series = self.key, batch.data._clock.value.shape[:-1]
            if key is not None and index:
                key = jax.random.fold_in(key, index)
            if series and key is not None:
                key = jax.random.split(key, series[0])
            scores.append((jax.vmap(one) if series else one)(batch.data, key))
        return scores


_scores = eqx.filter_jit(Objective._scores)
