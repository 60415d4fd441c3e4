"""From a user's arguments to a checked job, and to the state that it starts from."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._arrays import RealArrayLike, as_columns, as_flag, cast, common_dtype, edited
from .._beliefs.base import Layout
from .._beliefs.diffuse import Diffuse, is_unsettled
from .._beliefs.moments import Moments
from .._beliefs.starts import AbstractStart
from .._checks import is_known_zero, is_traced, is_validated, not_finite, raise_first
from .._data.clock import in_working_precision
from .._data.records import (
    AbstractRecord,
    Increments,
    check_shapes,
    counted_on,
    observations,
    start_of,
)
from .._data.splines import Chords
from .._data.timeline import known_evenness
from .._engine.caches import Version, contract_for, remembered, version_of
from .._engine.padding import FEWEST_ROWS, padded, shared_length
from .._engine.plan import Plan
from .._engine.programs import program
from .._filters.base import AbstractFilter
from .._filters.contract import Contract, check_record
from .._health.memory import check_fits
from .._jax.eager import is_eager
from .._methods.base import Purpose, Task
from .._models.base import AbstractModel, as_built, dimension, example_state
from .state import State, Stream, as_key

_EXAMPLES = {
    "filter": (AbstractFilter, "a filter such as `Kalman()` or `OTFPF(100)`"),
    "model": (
        AbstractModel,
        "a LinearModel or a NonlinearModel, or a discrete one, or a SimulatorModel",
    ),
    "data": (AbstractRecord, "Samples or Increments"),
    "state": (State, "the `.state` of an earlier result"),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job:
    """A contract, and a record to run it on.

    Attributes:
        length: The number of the user's own rows, if the record is padded.
        impulse_due: Whether the run goes on from a row whose impulse is still to come.
        versions: Those of the filter's functions and of the model's. They only keep apart the
            compiled programs that would otherwise be taken for one.
    """

    contract: Contract
    data: AbstractRecord
    length: Int[Array, ""] | np.int32 | None
    plan: Plan = dataclasses.field(metadata={"static": True})
    impulse_due: bool = dataclasses.field(default=False, metadata={"static": True})
    versions: tuple[Version | None, Version | None] = dataclasses.field(
        default=(None, None), metadata={"static": True}
    )

    @property
    def layout(self) -> Layout:
        """The form of the filter's belief."""
        return self.contract.capabilities.layout

    @property
    def padding(self) -> Bool[Array, " T"] | None:
        """Which rows were added."""
        rows = len(self.data._clock.value)
        return None if self.length is None else jnp.arange(rows) >= self.length

    def bytes_per_column(self, every: int = 1) -> int:
        """The memory that one number at every k-th time takes."""
        itemsize = max(
            example_state(self.contract.model).itemsize, observations(self.data)[1].itemsize
        )
        return itemsize * math.ceil(self.data._clock.value.shape[-1] / every)

    def beginning(self, rows: int) -> "Job":
        """The job for the record's first so many rows, none of which may be padding."""
        data, (name, values) = self.data, observations(self.data)
        clock, inputs = jax.tree.map(lambda x: x[:rows], (data._clock, data.inputs))
        values = values[: rows - isinstance(data, Increments)]
        data = edited(data, _clock=clock, inputs=inputs, **{name: values})
        plan = self.plan._replace(even=known_evenness(clock) is not False and self.plan.even)
        return dataclasses.replace(self, data=data, length=None, plan=plan)

    def with_padding(self) -> "Job":
        """The job at a length that other records share, where that saves compiling at no cost.

        Only on a CPU can the result be cut back without a copy, and without a program of its own.
        """
        times = self.data._clock.value
        if times.ndim != 1 or len(times) < FEWEST_ROWS or self.contract.capabilities.whole_record:
            return self
        if not is_eager() or jax.default_backend() != "cpu":
            return self
        if any(getattr(x, "committed", False) for x in jax.tree.leaves(self.data)):
            return self
        check_shapes(self.data)
        contract, structure = self.contract, hash(jax.tree.structure(self))
        purpose = structure, contract.task, contract.capabilities, self.plan, self.versions
        length = shared_length(len(times), contract.footprint, hash(purpose))
        return dataclasses.replace(
            self, data=padded(self.data, length), length=np.int32(len(times))
        )


def contract_of(
    filter: AbstractFilter,
    model: AbstractModel,
    data: AbstractRecord,
    smoothing: bool = False,
    parallel: bool = False,
    purpose: Purpose = Purpose.ESTIMATES,
    diffuse: bool | None = None,
) -> Contract:
    """The contract for data of this kind. Every verb that runs a filter gets it here.

    `diffuse` is that of `Task`, and by default follows from the prior.
    """
    check_types(filter=filter, model=model, data=data)
    increments, channels = isinstance(data, Increments), observations(data)[1].shape[-1]
    parallel = as_flag("parallel", parallel)
    if diffuse is None:
        diffuse = bool(remembered(model, "diffuse", lambda: as_built(model).prior._diffuse))
    task = Task(increments, channels, smoothing, parallel, purpose=purpose, diffuse=diffuse)
    return contract_for(filter, model, task)


def prepare(
    filter: AbstractFilter,
    model: AbstractModel,
    data: AbstractRecord,
    state: State | None,
    smoothing: bool = False,
    parallel: bool = False,
    particles: RealArrayLike | None = None,
) -> Job:
    """The job for these arguments of a verb."""
    diffuse = None if particles is None else False
    if isinstance(state, State):
        diffuse = is_unsettled(state._belief)
    contract = contract_of(filter, model, data, smoothing, parallel, diffuse=diffuse)
    if contract.capabilities.holds_points:
        size = 8 * contract.footprint * example_state(contract.model).itemsize
        check_fits("`n`", size, "Its cost grows as n², where that of `BootstrapFilter` is linear.")
    if contract.capabilities.needs_known_start and not _starts_known(state, particles):
        contract = contract_for(filter, model, contract.task._replace(uncertain_start=True))
    versions = (
        version_of(filter, filter, contract.model, data),
        version_of(model, contract.model, contract.model, data),
    )
    validated, data, since = is_validated(data), in_working_precision(data), None
    if isinstance(state, State):
        since = in_working_precision(state)._clock
        data = counted_on(data, since, state._calendar)
    plan = Plan.of(contract, data, since, validated)
    impulse_due = since is not None and contract.model.impulse is not None
    return Job(contract, data, None, plan, impulse_due, versions)


def _starts_known(state: State | None, particles: RealArrayLike | None) -> bool:
    """Whether the run starts from the prior, or else from moments that have no variance."""
    if not isinstance(state, State):
        return particles is None
    return isinstance(state._belief, Moments) and is_known_zero(state._belief.factored.matrix)


def check_types(**arguments: object) -> None:
    """Refuses an argument of the wrong kind, as when two are swapped."""
    for name, value in arguments.items():
        kind, example = _EXAMPLES[name]
        if not isinstance(value, kind):
            found = (
                f"the class {value.__name__}"
                if isinstance(value, type)
                else f"a {type(value).__name__}"
            )
            raise TypeError(f"`{name}` must be {example}, but is {found}.")


def first_state(
    job: Job, key: PRNGKeyArray | None, particles: RealArrayLike | None, state: State | None
) -> State:
    """The state that the run sets out from: the given one, or else one at the prior's time."""
    key = None if key is None else as_key(key)
    random = job.layout.n is not None or job.contract.capabilities.draws
    key, stream = _split(key) if key is not None and random else (None, None)
    if state is None:
        if particles is not None:
            particles = as_columns("particles", particles)
            if not is_traced(particles):
                raise_first([not_finite("particles", jax.device_get(particles))])
        start, model = job.contract.method.start, job.contract.model
        return _start(start, model, job.data, key, stream, particles)
    check_types(state=state)
    if particles is not None:
        raise ValueError("`particles` start a run and `state` continues one, but both were given.")
    before, now = state._calendar, job.data._calendar
    if before is not None and now is not None and not before.agrees_with(now):
        raise ValueError(
            "`state` and `data` must count time alike, but differ in `time_unit`, in `origin` or "
            "in having a time zone."
        )
    _check_state(job, state)
    state = in_working_precision(state)
    if isinstance(state._belief, Diffuse) and not job.contract.task.diffuse:
        # Its start has been settled, so any filter of moments can go on, and at less cost.
        state = dataclasses.replace(state, _belief=state._belief.moments())
    if job.data.interpolate == "spline" and state._chords is None and state._input is not None:
        # The inputs were no spline before, so this one begins at the state's own row.
        chords = Chords.absent(len(state._input), common_dtype(state._input))
        state = dataclasses.replace(state, _chords=chords)
    return state if stream is None else dataclasses.replace(state, _stream=stream)


def _check_state(job: Job, state: State) -> None:
    """Refuses a state that this filter, model and data cannot continue."""
    if np.ndim(state.ok):
        raise ValueError(
            f"`state` must be one state, but is a batch of shape {state.ok.shape}. Use `jax.vmap`."
        )
    found, expected = state._belief.layout(), job.layout
    if found != expected:
        raise ValueError(
            f"`state` must hold {expected} for this filter and model, but holds {found}. To change "
            "filter, start a new run with `particles=state.particles` at `t0=state.t`."
        )
    held = None if state._input is None else state._input.shape
    given = None if job.data.inputs is None else job.data.inputs.shape[-1:]
    if held != given:
        raise ValueError(
            f"Each row of `inputs` must be like the last run's, {held}, but is {given}."
        )


@program()
def _split(key: PRNGKeyArray) -> tuple[PRNGKeyArray, Stream]:
    first, rest = jax.random.split(key)
    return first, Stream.of(rest)


@program()
def _start(
    start: AbstractStart,
    model: AbstractModel,
    data: AbstractRecord,
    key: PRNGKeyArray | None,
    stream: Stream | None,
    particles: Float[Array, "n d"] | None,
) -> State:
    check_record(model, data)
    _, n, d = start.layout(dimension(model))
    if particles is not None and (
        particles.shape != (n or len(particles), d) or len(particles) < 2
    ):
        raise ValueError(
            f"`particles` must have shape ({n or 'N'}, {d}), but has shape {particles.shape}."
        )
    dtype = common_dtype(model, observations(data)[1], particles)
    if particles is None:
        belief = start.from_prior(cast(model.prior, dtype), key)
    else:
        belief = start.from_particles(cast(particles, dtype))
    last_input = None if data.inputs is None else data.inputs[0].astype(dtype)
    return State(
        belief,
        start_of(data),
        last_input,
        stream,
        jnp.zeros((), jnp.uint32),
        jnp.zeros(d, dtype) if dtype == jnp.float32 else None,
        jnp.asarray(True),
        data._calendar,
    )
