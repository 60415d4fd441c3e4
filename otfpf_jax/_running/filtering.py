"""Filtering: `run`, and the forward pass that all the other verbs build on."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._arrays import RealArrayLike, as_count, cast, common_dtype
from .._beliefs.base import AbstractBelief
from .._checks import Status, numerical_fault
from .._data.records import AbstractRecord, observations
from .._data.timeline import Steps, last_chords
from .._engine.blocks import Block, sweep
from .._engine.caches import retire_if_outdated
from .._engine.intervals import Discretiser, as_taken
from .._engine.layouts import sharing, with_times
from .._engine.programs import program
from .._filters.base import AbstractFilter
from .._filters.contract import check_record
from .._forecasts.base import Keys
from .._health.doubts import OF_APPROXIMATION, Doubt, Doubts, Setting
from .._health.inputs import cause_in_record, time_faults, unvalidated_status
from .._health.monitor import Monitor, doubts_about, watch
from .._health.overinflation import Tally
from .._health.zero_variances import with_undefined_gradients, zero_variance_doubt
from .._jax.promotion import usual_promotion
from .._methods.base import Advance, Readings, TakeSnapshot
from .._methods.lookahead import Lookahead
from .._models.base import AbstractModel, example_state
from .jobs import Job, first_state, prepare
from .result import Result, Save, Snapshot, check_save, deliver, trimmed, with_structure_of
from .state import State

EVERYTHING = Save()


def run(
    filter: AbstractFilter,
    model: AbstractModel,
    data: AbstractRecord,
    *,
    key: PRNGKeyArray | None = None,
    particles: RealArrayLike | None = None,
    state: State | None = None,
    save: Save = EVERYTHING,
    throw: bool = True,
    truncate: int | None = None,
    parallel: bool = False,
) -> Result:
    """Estimates the state at each time from the data up to that time.

    If the data speak against the result, it gives a `FilterWarning` and sets `.trusted` to false.

    Args:
        filter: Such as `Kalman()` or `OTFPF(100)`.
        model: Linear or nonlinear, in continuous or discrete time.
        data: `Samples` or `Increments`.
        key: Needed only where something is drawn. A `state` remembers its key.
        particles: Shape (N, d). They are used as they are, in place of a draw from the prior.
            `MixtureFilter` makes each a narrow Gaussian, and keeps their mean and covariance.
        state: An earlier result's `.state`, which takes the place of the prior and of `t0`.
            Filtering in pieces equals filtering at once, and the log-likelihoods add up. Only
            `Laplace` and a spline of the inputs differ a little, since they use later rows.
        save: What to keep at each time. The default, `Save()`, keeps every row, but no particles.
        throw: Whether a numerical failure raises `FilterError`, or only sets `.ok` to false.
        truncate: Cuts derivatives through the state every so many steps. The values stay the
            same. It trades bias for bounded gradients on chaotic models.
        parallel: Runs `Kalman` or `OTFPF` on a linear model by associative scans, in about log₂ T
            rounds. That is more work in all, so it suits an accelerator and a long record.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> result = fpf.run(fpf.Kalman(), model, data)
        >>> print(np.array(result.mean[:, 0]).round(2), np.array(result.var[:, 0]).round(2))
        [0.25 0.7  1.19] [0.5  0.6  0.62]
    """
    if truncate is not None and parallel:
        raise ValueError("`truncate` cuts a loop over the rows, and `parallel=True` has none.")
    job = prepare(filter, model, data, state, parallel=parallel, particles=particles)
    return deliver(*filtered(job, key, particles, state, save, truncate), throw)


def filtered(
    job: Job,
    key: PRNGKeyArray | None,
    particles: RealArrayLike | None,
    state: State | None,
    save: Save,
    truncate: int | None = None,
) -> tuple[Result, Status]:
    """The result of filtering, before anything is raised or warned of."""
    check_save(save, job)
    truncate = None if truncate is None else as_count("truncate", truncate, 1)
    return launch(lambda *x: _run(*x, save, truncate), job, key, particles, state, save.every)


def launch(
    compiled: Callable[[Job, State], tuple[Result, Status]],
    job: Job,
    key: PRNGKeyArray | None,
    particles: RealArrayLike | None,
    state: State | None,
    every: int,
) -> tuple[Result, Status]:
    """Calls a verb's compiled program, which keeps every k-th row, on the padded record."""
    longer = job.with_padding()
    try:
        result, status = compiled(longer, first_state(longer, key, particles, state))
    except ValueError as error:
        refusal = error
    else:
        if longer is not job:
            result = trimmed(result, len(job.data._clock.value), every)
        return with_structure_of(state, result), status
    if longer is not job:
        # A message about shapes must show the user's own, and not the padded ones.
        check_record(job.contract.model, job.data)
    raise refusal


@program(statics=2)
def _run(job: Job, state: State, save: Save, truncate: int | None) -> tuple[Result, Status]:
    done = forward_pass(job, state, partial(Snapshot.of, save=save), save.every, truncate)
    return done.result(job.data, done.snapshots, save.every), done.status


class ForwardPass(NamedTuple):
    """All that one pass through the data gives.

    Attributes:
        sound: Whether it succeeded with no doubt about the method's own approximation. A program
            that reads this in place of the `doubts` does not compile the tests of the others.
    """

    state: State
    status: Status
    log_likelihood: Float[Array, ""]
    readings: Readings
    observed: Bool[Array, "T m"]
    backward: PyTree
    snapshots: PyTree
    doubts: Doubts
    sound: Bool[Array, ""]

    def then(self, later: Status) -> "ForwardPass":
        """The same pass, which has also failed if `later` has a fault."""
        status = self.status.then(later)
        return self._replace(
            state=dataclasses.replace(self.state, ok=status.ok),
            status=status,
            log_likelihood=jnp.where(status.ok, self.log_likelihood, -jnp.inf),
            doubts=self.doubts.only_if(status.ok),
        )

    def result(self, data: AbstractRecord, snapshots: Snapshot, every: int) -> Result:
        """The result with these estimates, which are thinned already."""
        rows = slice(None, None, every)
        innovations, y_mean, y_var, terms, inflation, _ = self.readings
        return Result(
            data._clock[rows],
            *snapshots[:-1],
            innovations[rows],
            self.observed[rows],
            y_mean[rows],
            y_var[rows],
            None if inflation is None else inflation[rows],
            jnp.where(self.state.ok, terms, -jnp.inf),
            self.log_likelihood,
            self.state.ok,
            self.state,
            self.state.ok & self.doubts.none,
            self.doubts,
            snapshots.marginals,
        )


@usual_promotion()
def forward_pass(
    job: Job,
    state: State,
    snapshot: TakeSnapshot,
    every: int = 1,
    truncate: int | None = None,
    *,
    rows: int | None = None,
    lookahead: Lookahead | None = None,
) -> ForwardPass:
    """Runs the filter inside a compiled program, and keeps `snapshot(belief)` at every k-th row.

    Args:
        rows: It stops after so many. Their inputs are still interpolated through all the record.
        lookahead: It is given the snapshots, and its predictions are kept in their place.
    """
    job, state = _ready(job, state)
    data, model, task = job.data, job.contract.model, job.contract.task
    steps = Steps.of(data, state._clock, state._input, example_state(model).dtype, state._chords)
    if rows is not None:
        job = job.beginning(rows)
        data, steps = job.data, jax.tree.map(lambda x: x[:rows], steps)
    chords = last_chords(data, steps, state._chords)
    stale = numerical_fault(
        ~state.ok, "`state` comes from a run that failed, and cannot be continued."
    )
    arguments = unvalidated_status((job.contract.filter, model), job.contract.validated)
    if not job.plan.validated:
        # With known times, XLA would spend many seconds folding a large batch's checks.
        hidden = lax.optimization_barrier(lax.stop_gradient(data))
        arguments = arguments.then(Status.of(list(hidden.faults_before_run())))
    status = arguments.then(Status.of([stale, *time_faults(data, model, state._clock, steps)]))
    steps = as_taken(steps, model, task.increments, job.impulse_due, job.length)

    undefined = job.contract.capabilities.undefined_gradients
    # A resumed run does not use the prior.
    undefined = undefined._replace(prior=undefined.prior and state._count == 0)
    doubt = zero_variance_doubt(model, undefined)

    def through() -> ForwardPass:
        done = _through(job, state, steps, status, doubt, snapshot, every, truncate, lookahead)
        numbers = done.state._belief, done.log_likelihood, done.readings, done.snapshots
        belief, total, readings, snapshots = with_undefined_gradients(numbers, model, undefined)
        end = dataclasses.replace(done.state, _belief=belief)
        return done._replace(
            state=end, log_likelihood=total, readings=readings, snapshots=snapshots
        )

    inputs = job.contract.method.covariance_inputs(model, state._belief)
    if inputs is None or not job.plan.batchable:
        done = through()
    else:
        done = sharing(through, len(steps.span), with_times(inputs, model, data._clock, steps))
    checked, doubts = lax.stop_gradient((done.status, done.doubts))
    if not job.plan.validated:
        checked = cause_in_record(data, arguments.ok & ~checked.ok).then(checked)
    end = dataclasses.replace(done.state, _chords=chords)
    return done._replace(state=end, status=checked, doubts=doubts)


def ready(job: Job, belief: AbstractBelief | None = None) -> Job:
    """The job, checked and in the precision that it has in common with the belief."""
    contract, data = job.contract, job.data
    check_record(contract.model, data)
    retire_if_outdated(job.versions[0], contract.filter, contract.model, data)
    retire_if_outdated(job.versions[1], contract.model, contract.model, data)
    if len(data._clock.value) > 10_000:
        # A long record that the caller closed over would take XLA minutes to constant-fold.
        data = lax.optimization_barrier(data)
    dtype = common_dtype(contract.model, observations(data)[1], belief)
    return dataclasses.replace(job, contract=cast(contract, dtype), data=data)


def _ready(job: Job, state: State) -> tuple[Job, State]:
    """The job and its first state, checked and in one precision."""
    job = ready(job, state._belief)
    dtype = example_state(job.contract.model).dtype
    belief, last_input, chords = cast((state._belief, state._input, state._chords), dtype)
    belief, memory = job.contract.method.start.resumed(belief), None
    if dtype == jnp.float32:
        memory = jnp.zeros_like(belief.mean) if state._rounding is None else state._rounding
    state = dataclasses.replace(
        state, _belief=belief, _input=last_input, _rounding=memory, _chords=chords
    )
    return job, state


def _through(
    job: Job,
    state: State,
    steps: Steps,
    status: Status,
    zero_variance: Doubt,
    snapshot: TakeSnapshot,
    every: int,
    truncate: int | None,
    lookahead: Lookahead | None,
) -> ForwardPass:
    """The method's way through the steps. `status` has what was wrong before the first of them."""
    contract, data, padding = job.contract, job.data, job.padding
    model, task, can = contract.model, contract.task, contract.capabilities

    def advance(carry: tuple[AbstractBelief, Monitor, PyTree], block: Block) -> Advance:
        belief, monitor, queue = carry
        done = contract.method.advance(model, belief, block, snapshot)
        monitor, notes, watched = watch(contract, monitor, block, belief, done.rows)
        status = watched.earlier(done.status) if watched.reports else done.status
        kept = done.snapshots
        if lookahead is not None:
            queue, kept, _, _, ahead = lookahead.advance(contract.method, model, queue, block, kept)
            status = status.earlier(ahead)
        carry = done.carry, monitor, queue
        return Advance(carry, (done.rows, notes), kept, done.log_likelihood, status)

    # Idle steps draw nothing, so that filtering in pieces draws the same numbers as all at once.
    active = (~steps.idle).astype(jnp.uint32)
    record = Block.of_record(
        Discretiser(model, task, job.plan, steps, data._clock, can.uses_transitions, padding),
        (lambda _: Keys()) if state._stream is None else state._stream.keys_at,
        state._count + jnp.cumsum(active) - active,
        truncate,
        padding,
    )
    tally = Tally.first(state._belief.mean, task.channels) if contract.inflates else None
    queue = None if lookahead is None else lookahead.first(state._belief)
    first = state._belief, Monitor(state._rounding, tally), queue
    footprint = state._belief.footprint() + task.channels
    footprint += sum(x.size for x in jax.tree.leaves(queue))
    done = sweep(advance, first, record, footprint, every, can.whole_record)
    (belief, monitor, _), (track, notes) = done.carry, done.rows

    status = status.then(done.status)
    found = doubts_about(
        contract, steps, data._clock, padding, state._count > 0, track, monitor, notes
    )
    found["zero variance"] = zero_variance
    doubts = Doubts.of(found, data._clock, Setting.of(model, contract.filter)).only_if(status.ok)
    end = State(
        belief,
        data._clock[-1],
        None if steps.inputs is None else steps.inputs[-1],
        state._stream,
        state._count + active.sum(dtype=jnp.uint32),
        monitor.memory,
        status.ok,
        data._calendar or state._calendar,
        data.interpolate,
    )
    total = jnp.where(status.ok, done.log_likelihood, -jnp.inf)
    approximate = [found[kind].present for kind in OF_APPROXIMATION if kind in found]
    sound = ~jnp.stack([~status.ok, *approximate]).any()
    rows = track.readings, steps.observed, track.backward, done.snapshots
    return ForwardPass(end, status, total, *rows, doubts, sound)
