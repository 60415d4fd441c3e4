"""The function that `fit` minimises.

    f(x) = penalty(θ(x)) − Σᵢ log p(yᵢ | build(θ(x), covariatesᵢ))

θ(x) are the parameters at the unconstrained coordinates x. The records yᵢ are independent, and a
run of the filter gives the log-likelihood of each.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._checks import Status
from .._data.calendars.rows import AnyCalendar
from .._filters.base import AbstractFilter
from .._health.doubts import Doubts
from .._methods.base import Purpose, Readings
from .._models.base import AbstractModel, as_built
from .._running.filtering import forward_pass
from .._running.jobs import Job, contract_of, first_state
from .batches import Batch, Member
from .population.space import Population
from .space import Space


class BatchResult(NamedTuple):
    """What the filter found for each record of a batch. `sound` is as in `ForwardPass`."""

    log_likelihood: Array
    status: Status
    doubts: Doubts
    sound: Array
    readings: Readings | None = None


class RecordDoubts(eqx.Module):
    """The doubts about one batch. `places` are its records' indices, if the user gave several."""

    doubts: Doubts
    calendar: AnyCalendar | None = eqx.field(static=True)
    places: tuple[int, ...] | None = eqx.field(static=True)

    def messages(self) -> list[str]:
        """A message for each doubt. It cannot be called on traced values."""
        if self.places is None:
            return self.doubts.messages(self.calendar)
        messages, known = [], jax.device_get(self.doubts)
        for k, place in enumerate(self.places):
            own = known if len(self.places) == 1 else jax.tree.map(operator.itemgetter(k), known)
            messages += [f"{text} (Record {place}.)" for text in own.messages(self.calendar)]
        return messages


class Likelihood(eqx.Module):
    """The log-likelihood of all the records, as a function of the model."""

    filter: AbstractFilter
    batches: list[Batch]
    truncate: int | None = eqx.field(static=True)
    purpose: Purpose = eqx.field(static=True, default=Purpose.FIT)

    @property
    def rows(self) -> int:
        """The number of rows in all the records, padding included."""
        return sum(batch.members.data._clock.value.size for batch in self.batches)

    @property
    def series(self) -> int:
        """The number of records, with each series of a stacked one counted."""
        return sum(batch.series for batch in self.batches)

    def of_each(
        self, model_for: Callable[..., AbstractModel], own: Float[Array, "series z"]
    ) -> tuple[Float[Array, " series"], list[BatchResult]]:
        """Each series' log-likelihood, where `model_for` takes its row of `own` before the rest."""
        counts = np.zeros(sum(len(batch.places) for batch in self.batches), int)
        for batch in self.batches:
            counts[list(batch.places)] = batch.series // len(batch.places)
        numbers = np.split(np.arange(counts.sum()), counts.cumsum()[:-1])
        orders = [np.hstack([numbers[k] for k in batch.places]) for batch in self.batches]
        results = []
        for batch, order in zip(self.batches, orders, strict=True):
            rows = own[order.reshape(batch.members.data._clock.value.shape[:-1])]
            members = batch.members._replace(extras=(rows, *batch.members.extras))
            results.append(self._run(model_for, dataclasses.replace(batch, members=members), False))
        values = jnp.hstack([result.log_likelihood for result in results])
        return values[np.hstack(orders).argsort()], results

    def __call__(
        self, model_for: Callable[..., AbstractModel], readings: bool = False
    ) -> tuple[Float[Array, ""], list[BatchResult]]:
        """The total, which is −inf where the filter fails, and each batch's result.

        `model_for` takes a record's covariates, if there are any. The results have each row's
        `readings` only if those are asked for.
        """
        if not self.batches[0].members.extras:
            # All the records have one model, so it is built only once.
            model_for = functools.partial(lambda model: model, model_for())
        results = [self._run(model_for, batch, readings) for batch in self.batches]
        return functools.reduce(operator.add, (x.log_likelihood.sum() for x in results)), results

    def doubts(
        self, results: list[BatchResult], cleared: Sequence[str] = ()
    ) -> tuple[RecordDoubts, ...]:
        """What speaks against the model that gave these results, but for the `cleared` kinds."""
        return tuple(
            RecordDoubts(
                result.doubts.without(*cleared), batch.members.data._calendar, self._places(batch)
            )
            for result, batch in zip(results, self.batches, strict=True)
        )

    def raise_fault(self, results: list[BatchResult]) -> None:
        """Raises the reason why the filter failed, if it did. The results must not be traced."""
        for result, batch in zip(jax.device_get(results), self.batches, strict=True):
            if (places := self._places(batch)) is None or len(places) != result.status.index.size:
                result.status.enforce(None)
                continue
            for k, place in enumerate(places):
                own = (
                    jax.tree.map(operator.itemgetter(k), result.status)
                    if len(places) > 1
                    else result.status
                )
                try:
                    own.enforce(None)
                except (ValueError, RuntimeError) as error:
                    raise type(error)(f"{error} (Record {place}.)") from None

    def _places(self, batch: Batch) -> tuple[int, ...] | None:
        return None if len(self.batches) == len(batch.places) == 1 else batch.places

    def _run(
        self, model_for: Callable[..., AbstractModel], batch: Batch, readings: bool
    ) -> BatchResult:
        def one(member: Member) -> BatchResult:
            model = model_for(*member.extras)
            contract = contract_of(self.filter, model, member.data, purpose=self.purpose)
            job = Job(contract, member.data, member.length, batch.plan)
            state = first_state(job, member.key, None, None)
            done = forward_pass(job, state, lambda _: None, truncate=self.truncate)
            # That doubt is about derivatives in all of a covariance, which a fit does not take.
            doubts = done.doubts.without("zero variance")
            kept = done.readings if readings else None
            return BatchResult(done.log_likelihood, done.status, doubts, done.sound, kept)

        return batch.map(one)


class ParametricModel(eqx.Module):
    """The model and the penalty, as functions of the coordinates."""

    build: Callable[..., AbstractModel]
    space: Space | Population
    penalty: Callable[[PyTree], ArrayLike] | None

    def model_at(self, x: Float[Array, " k"], *extras: PyTree) -> AbstractModel:
        """What `build` gives, for a record's covariates if there are any."""
        model = self.build(self.space.params(x), *extras)
        if not isinstance(model, AbstractModel):
            raise TypeError(f"`build` must return a model, but returns a {type(model).__name__}.")
        return as_built(model)

    def penalty_at(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        """The penalty, or zero if there is none."""
        value = 0.0 if self.penalty is None else self.penalty(self.space.params(x))
        if jnp.ndim(value):
            raise ValueError(
                f"`penalty` must return a number, but returns shape {jnp.shape(value)}."
            )
        return jnp.asarray(value, x.dtype)


class Objective(eqx.Module):
    """f(x), which is infinite where the filter fails."""

    parametric: ParametricModel
    likelihood: Likelihood

    @property
    def space(self) -> Space | Population:
        return self.parametric.space

    def __call__(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        return self.with_results(x)[0]

    def rekeyed(self, number: Int[Array, ""]) -> "Objective":
        """The same function with other random draws, which are independent for each number."""

        def of_batch(batch: Batch) -> Batch:
            keys, fold = batch.members.key, functools.partial(jax.random.fold_in, data=number)
            assert keys is not None
            keys = jax.vmap(fold)(keys) if keys.ndim else fold(keys)
            return dataclasses.replace(batch, members=batch.members._replace(key=keys))

        batches = list(map(of_batch, self.likelihood.batches))
        return eqx.tree_at(lambda x: x.likelihood.batches, self, batches)

    def with_results(
        self, x: Float[Array, " k"], readings: bool = False
    ) -> tuple[Float[Array, ""], list[BatchResult]]:
        """f(x), and each batch's result."""
        total, results = self.likelihood(functools.partial(self.parametric.model_at, x), readings)
        value = self.parametric.penalty_at(x) - total.astype(x.dtype)
        return jnp.where(jnp.isfinite(value), value, jnp.inf), results
