"""Filtering and forecasting."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._arrays import as_count, cast, common_dtype, select
from .._checks import Fault, Verdict, failure, is_traced
from .._data.records import AbstractRecord, Samples, dated, input_count, observations
from .._data.timeline import Steps
from .._filters.base import AbstractFilter, Keys, Link
from .._filters.beliefs import AbstractBelief
from .._filters.zero_variances import guarded, partly_lost
from .._linalg.kernels import epsilon
from .._linalg.promotion import usual_promotion
from .._models.base import AbstractModel, as_built
from .._models.intervals import Interval, Schedule
from . import rounding
from .doubts import Doubts, FilterWarning, Finding
from .loop import first_verdict, sweep
from .misfit import misfits
from .result import Result, Save, Snapshot, check_save
from .setup import Facts, Job, check_job, check_state, check_types, first_state, prepare
from .state import State

EVERYTHING = Save()


def run(
    filter: AbstractFilter,
    model: AbstractModel,
    data: AbstractRecord,
    *,
    key: PRNGKeyArray | None = None,
    particles: Any = None,
    state: State | None = None,
    save: Save = EVERYTHING,
    throw: bool = True,
    truncate: int | None = None,
) -> Result:
    """Estimates the state at each time from the data up to that time.

    If the data speak against the result, it gives a `FilterWarning` and sets `.trusted` to false.

    Args:
        filter: Such as `Kalman()` or `OTFPF(100)`.
        model: A `LinearModel` or `NonlinearModel`.
        data: `Samples` or `Increments`.
        key: Needed only where something is drawn. A `state` remembers its key.
        particles: Shape (N, d). They are used as they are, in place of a draw from the prior.
        state: An earlier result's `.state`, which takes the place of the prior and of `t0`.
            Filtering in pieces equals filtering at once, and the log-likelihoods add up.
        save: What to keep at each time.
        throw: Whether a numerical failure raises `FilterError`, or only sets `.ok` to false.
        truncate: Cuts derivatives through the state every so many steps. The values stay the
            same. It trades bias for bounded gradients on chaotic models.
    """
    return deliver(*_filter(filter, model, data, key, particles, state, save, truncate), throw)


def _filter(
    filter: AbstractFilter,
    model: AbstractModel,
    data: AbstractRecord,
    key: PRNGKeyArray | None,
    particles: Any,
    state: State | None,
    save: Save,
    truncate: int | None,
) -> tuple[Result, Verdict]:
    job, facts = prepare(filter, model, data)
    check_save(save, job)
    state = first_state(job, facts.plan, key, particles, state)
    truncate = None if truncate is None else as_count("truncate", truncate, 1)
    return _run(job, state, facts, save, truncate)


def forecast(
    filter: AbstractFilter,
    model: AbstractModel,
    state: State,
    ts: Any,
    *,
    inputs: Any = None,
    key: PRNGKeyArray | None = None,
    save: Save = EVERYTHING,
    throw: bool = True,
) -> Result:
    """Carries a state on to later times, at which nothing is observed.

    Args:
        filter: The filter that made the state.
        model: The model.
        state: A result's `.state`.
        ts: Shape (T,), none before `state.t`. They may be dates if the data had dates.
        inputs: A row for each time in `ts`. The state's last input holds until `ts[0]`.
        key: Replaces the key that the state remembers.
        save: As in `run`.
        throw: As in `run`.
    """
    check_types(model=model, state=state)
    model = as_built(model)
    if state._input is not None and inputs is None:
        raise ValueError(
            "`inputs` must have a row for each time in `ts`, as the data did, but is None."
        )
    times = dated(ts, state._calendar)
    # Single precision, so that the blanks never raise the precision of the run.
    blank = np.full((*times.clock.value.shape[:1], 1), np.nan, np.float32)
    data = Samples(times, blank, inputs=inputs)
    channels = model.channels(input_count(data))
    data = Samples(times, blank.repeat(channels, 1), inputs=inputs)
    return deliver(*_filter(filter, model, data, key, None, state, save, None), throw)


def deliver(result: Result, verdict: Verdict, throw: bool) -> Result:
    """Raises or warns as is due. Only a public function may call it: warnings name its caller."""
    result = verdict.enforce(result) if throw else result
    if not is_traced(result._doubts):
        for message in result._doubts.messages(result.state._calendar):
            warnings.warn(message, FilterWarning, stacklevel=3)
    return result


class Pass(NamedTuple):
    """All that one pass through the data gives."""

    state: State
    verdict: Verdict
    log_likelihood: Array
    innovations: Array
    observed: Array
    links: Link | None
    snapshots: PyTree
    doubts: Doubts

    def then(self, later: Verdict) -> "Pass":
        """The same pass, which has also failed if `later` has a fault."""
        verdict = self.verdict.then(later)
        return self._replace(
            state=dataclasses.replace(self.state, ok=verdict.ok),
            verdict=verdict,
            log_likelihood=jnp.where(verdict.ok, self.log_likelihood, -jnp.inf),
            doubts=self.doubts.only_if(verdict.ok),
        )

    def result(self, data: AbstractRecord, snapshots: Snapshot, every: int) -> Result:
        """The result with these estimates, which are thinned already."""
        rows = slice(None, None, every)
        innovations, observed = self.innovations[rows], self.observed[rows]
        return Result(
            data._clock[rows],
            *snapshots,
            innovations,
            observed,
            self.log_likelihood,
            self.state.ok,
            self.state,
            self.state.ok & self.doubts.none,
            self.doubts,
        )


@usual_promotion()
def forward_pass(
    job: Job,
    state: State,
    facts: Facts,
    snapshot: Callable[[AbstractBelief], PyTree],
    every: int = 1,
    truncate: int | None = None,
) -> Pass:
    """Runs the filter through the data, inside a compiled program."""
    check_job(job, facts.plan)
    check_state(job, state)
    if len(job.data._clock.value) > 10_000:
        # A long record that the caller closed over would take XLA minutes to constant-fold.
        job = job._replace(data=lax.optimization_barrier(job.data))
    data, stream = job.data, state._stream
    dtype = common_dtype(job.model, observations(data)[1], state._belief)
    filter, model, belief, last_input = cast(
        (job.filter, job.model, state._belief, state._input), dtype
    )
    blind = filter.blind(model, facts.plan)
    # A resumed run does not use the prior.
    lost_derivative = partly_lost(model, blind._replace(prior=blind.prior and state._count == 0))
    model = guarded(model, blind._replace(prior=False))
    memory = None
    if dtype == jnp.float32:
        memory = jnp.zeros_like(belief.mean) if state._rounding is None else state._rounding
    steps, early = _steps_from(state, data, last_input, dtype)
    schedule = Schedule(model, steps, data._clock, facts.plan, filter.uses_transitions(model))

    # Idle steps are not counted, so that pieces draw the same numbers as the whole.
    active = (~steps.idle).astype(jnp.uint32)
    counts = state._count + jnp.cumsum(active) - active
    cuts = None if truncate is None else np.arange(1, len(active) + 1) % truncate == 0

    m = steps.y.shape[1]

    def expand(extras: tuple) -> tuple:
        keys = Keys() if stream is None else Keys(*stream.at(extras[0], len(Keys._fields)))
        return filter.predraw(model, facts.plan, m, keys), extras[1]

    def step(carry: tuple, interval: Interval, extras: tuple[Keys, Array]) -> tuple:
        (before, memory), (keys, cut), losses = carry, extras, None
        faults = list(model.faults_at(interval.end, before.mean, interval.held))
        belief, report = filter.step(model, before, interval, keys)
        if memory is not None:
            memory, losses = rounding.watch(model, interval, before, belief, memory)
        faults += [*report.faults, _overflow(belief, report.log_likelihood)]
        if truncate is not None:
            belief = select(cut, lax.stop_gradient(belief), belief)
        ess = None if belief.weights is None else lax.stop_gradient(belief).effective_size()
        verdict = Verdict.of(faults)
        outputs = report.innovations, report.log_likelihood, report.link, ess, losses, verdict
        return (belief, memory), outputs

    belief = belief.with_cache(None if schedule.rows.repeats is None else m)
    footprint = belief.footprint() + m
    (belief, memory), outputs, snapshots = sweep(
        step,
        lambda carry: snapshot(carry[0]),
        (belief, memory),
        schedule,
        (counts, cuts),
        expand,
        footprint,
        every,
    )
    innovations, log_likelihoods, links, ess, losses, verdicts = outputs

    stale = failure(~state.ok, "`state` comes from a run that failed, and cannot be continued.")
    verdict = (
        facts.verdict(job).then(Verdict.of([stale, early])).then(first_verdict(verdicts, steps.end))
    )
    last_input = None if steps.inputs is None else steps.inputs[-1]
    count, calendar = state._count + active.sum(dtype=jnp.uint32), data._calendar or state._calendar
    resumed = state._count > 0
    state = State(
        belief.with_cache(None),
        data._clock[-1],
        last_input,
        stream,
        count,
        memory,
        verdict.ok,
        calendar,
    )
    log_likelihood = jnp.where(verdict.ok, log_likelihoods.sum(), -jnp.inf)
    findings = misfits(innovations, steps.observed, ess, filter.layout(model).n)
    findings["zero variance"] = Finding(lost_derivative, jnp.asarray(0))
    if losses is not None:
        findings |= rounding.findings(losses, model, steps)
    if data._clock.value.dtype == jnp.float32:
        findings["rounded times"] = rounding.rounded_times(data._clock, steps.span, resumed)
    doubts = Doubts.of(findings, data._clock).only_if(verdict.ok)
    return Pass(
        state, verdict, log_likelihood, innovations, steps.observed, links, snapshots, doubts
    )


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
@usual_promotion()
def _run(
    job: Job, state: State, facts: Facts, save: Save, truncate: int | None
) -> tuple[Result, Verdict]:
    done = forward_pass(
        job, state, facts, lambda belief: Snapshot.of(belief, save), save.every, truncate
    )
    return done.result(job.data, done.snapshots, save.every), done.verdict


def _steps_from(
    state: State, data: AbstractRecord, last_input: Any, dtype: np.dtype
) -> tuple[Steps, Fault]:
    steps = Steps.of(data, state._clock, last_input, dtype)
    lead = steps.span[0]
    early = Fault(
        lead < -4 * epsilon(data._clock.value) * jnp.minimum(jnp.abs(steps.end[0]), 1e3),
        "`ts` must not start before the time of `state`, but starts {0:.6g} earlier.",
        (-lead,),
    )
    return steps._replace(span=jnp.where(steps.span < 0, 0, steps.span)), early


def _overflow(belief: AbstractBelief, log_likelihood: Array) -> Fault:
    return failure(
        ~(jnp.isfinite(belief.mean + belief.var).all() & jnp.isfinite(log_likelihood)),
        "the estimate overflowed or became NaN. Look for an unstable mode that is not observed, "
        "or a function that returns NaN. With a solver, try a smaller `dt` or `solver=None`. In "
        "single precision, try `jax_enable_x64`.",
    )
