"""Drawing a path of the state, and data from it."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from .._arrays import RealArrayLike, cast, common_dtype
from .._beliefs.ensemble import Ensemble
from .._beliefs.starts import ParticleStart
from .._checks import Status, is_validated, numerical_fault
from .._data.inputs import Interpolation
from .._data.records import AbstractRecord, Dated, Increments, Samples, dated, input_count, start_of
from .._data.timeline import Steps, has_unit_steps, known_evenness
from .._engine.blocks import Block, sweep
from .._engine.caches import Version, retire_if_outdated, version_of
from .._engine.intervals import Discretiser, as_taken
from .._engine.layouts import sharing
from .._engine.plan import Plan
from .._engine.programs import program
from .._filters.contract import check_for_increments
from .._forecasts.base import Keys
from .._forecasts.particles import ParticleForecast, motion_for
from .._forecasts.random_noise import RandomNoise
from .._health.inputs import row_faults_at, time_faults, unvalidated_status
from .._health.zero_variances import with_undefined_gradients
from .._integration.brownian import GivenPath
from .._integration.solvers import Stepping
from .._jax.draws import required, standard_normal
from .._jax.eager import is_eager
from .._jax.threefry import fold_in, split
from .._methods.base import Advance, CovarianceInputs, Task, UndefinedGradients
from .._models import covariance
from .._models.base import AbstractModel, as_built, dimension, with_compact_covariances
from .._models.gaussian import Gaussian, require_finite
from .._models.intervals import Interval
from .._models.sensors.channels import draw_samples
from .jobs import check_types
from .state import as_key

if TYPE_CHECKING:
    import diffrax

Record = TypeVar("Record", Samples, Increments)


def simulate(
    model: AbstractModel,
    ts: RealArrayLike,
    *,
    kind: type[Record],
    key: PRNGKeyArray,
    inputs: RealArrayLike | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    dt: float | None = None,
    stepsize_controller: "diffrax.AbstractStepSizeController | None" = None,
    path: "diffrax.AbstractBrownianPath | None" = None,
    interpolate: Interpolation = False,
) -> tuple[Float[Array, "T d"], Record]:
    """Draws the state at each time in `ts`, starting from the prior at `ts[0]`, and data from it.

    A linear model is drawn exactly at any spacing. Returns the states, shape (T, d), and the data.

    Args:
        model: Linear or nonlinear, in continuous or discrete time.
        ts: Times in the model's unit, shape (T,).
        kind: The class `Samples` or `Increments`.
        key: The source of all the noise.
        inputs: A row for each time in `ts`, held until the next time.
        solver: A diffrax solver. One for SDEs, such as `ShARK()`, gets the drift and the noise. One
            for ODEs gets the drift, with the noise added between its steps, as by default.
        dt: The solver's largest step.
        stepsize_controller: A `diffrax.PIDController` for the solver.
        path: A diffrax Brownian path W of shape (d,) that covers `ts`, in place of new draws of
            the process noise. That is then L dW, where L is the Cholesky factor of Q. The key
            still gives the first state and the sensor's noise.
        interpolate: `True` joins the rows of `inputs` by straight lines, and `"spline"` by a cubic
            spline, as in `Samples`.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> key = jax.random.key(0)
        >>> states, data = fpf.simulate(model, np.arange(50), kind=fpf.Samples, key=key)
        >>> states.shape, data.y.shape
        ((50, 1), (50, 1))
    """
    check_types(model=model)
    given, model = model, with_compact_covariances(as_built(model))
    if isinstance(model.prior, Gaussian):
        require_finite(model.prior, "`simulate` cannot draw its first state from")
    if kind not in (Samples, Increments):
        raise TypeError(f"`kind` must be the class Samples or Increments, but is {kind!r}.")
    times: Dated = dated(ts)
    zeros = np.zeros((*times.clock.value.shape[:1], 1), np.float32)
    blank = Samples(times, zeros, inputs=inputs, interpolate=interpolate)
    unit_steps = model.discrete and has_unit_steps(blank)
    plan = Plan(known_evenness(blank._clock), unit_steps, None, is_validated(blank), not is_eager())
    stepping = Stepping(solver, dt, stepsize_controller, random=True)
    stepping.check_model(model.discrete)
    if model.discrete and path is not None:
        raise ValueError("A discrete model has no Brownian motion for `path` to replace.")
    brownian = None if path is None else GivenPath.of(path, dimension(model), stepping)
    key, version = as_key(required(key, "simulate")), version_of(given, model, model, blank)
    forecast = ParticleForecast(1, motion_for(model, stepping, 1, RandomNoise(), brownian))
    options = _Options(kind is Increments, plan, is_validated(given), version, stepping.has_copy)
    found, status = _simulate(model, forecast, brownian, blank, key, options)
    states, values = status.enforce(found)
    return states, kind(times, values, inputs=blank.inputs, interpolate=interpolate)


class _Options(NamedTuple):
    """What is known of a simulation before it is compiled.

    Attributes:
        validated: Whether the model's values have been checked already.
        version: That of the model's functions.
        has_copy: Whether the solver carries a second copy of the state.
    """

    increments: bool
    plan: Plan
    validated: bool
    version: Version | None
    has_copy: bool


@program(statics=1)
def _simulate(
    model: AbstractModel,
    forecast: ParticleForecast,
    path: GivenPath | None,
    blank: AbstractRecord,
    key: PRNGKeyArray,
    options: _Options,
) -> tuple[tuple[Float[Array, "T d"], Float[Array, "T m"]], Status]:
    """The states and the data, from a forecast of one particle through a record of no data."""
    retire_if_outdated(options.version, model, model, blank)
    m, d, dtype = model.channels(input_count(blank)), dimension(model), common_dtype(model)
    task, plan = Task(options.increments, m), options.plan
    status = unvalidated_status((model, blank), (options.validated, plan.validated))
    if task.increments:
        check_for_increments(model, input_count(blank))
    model = cast(model, dtype)
    first_input = None if blank.inputs is None else blank.inputs[0].astype(dtype)
    steps = Steps.of(blank, start_of(blank), first_input, dtype)
    faults = time_faults(blank, model, start_of(blank), steps)
    status = status.then(
        Status.of(faults if path is None else [*faults, path.too_short(steps.end)])
    )
    # Every channel is wanted, but has no sample yet that the model could rule out.
    shape = len(steps.span), m
    steps = as_taken(steps, model, task.increments, resumed=False)
    steps = steps._replace(y=jnp.full(shape, jnp.nan, dtype), observed=jnp.ones(shape, bool))
    prior_key, noise_key = jax.random.split(key)

    def keys_at(row: UInt32[Array, ""]) -> Keys:
        process_key, sensor_key = split(fold_in(noise_key, row))
        normal = standard_normal(sensor_key, (1, m), dtype)
        law_key = None if model.sensor is None else jax.random.fold_in(sensor_key, 1)
        return Keys(forecast.predraw(model, task.integrals, process_key), normal, law_key)

    def advance(particle: Ensemble, block: Block) -> Advance[Ensemble, Array]:
        keys = jax.vmap(block.keys)(jnp.arange(len(block.observed)))
        step = partial(_step, model, forecast)
        last, outputs, states = block.scan(step, particle, keys, lambda x: x.particles[0])
        values, statuses = outputs
        return Advance(last, values, states, jnp.zeros((), dtype), statuses.first_of_rows())

    def through() -> tuple[tuple[Array, Array], Status]:
        first = ParticleStart(1, matched=False).from_prior(model.prior, prior_key).particles
        particle = Ensemble(
            first, reference=first if path is not None and options.has_copy else None
        )
        exact = forecast.uses_transitions
        discretiser = Discretiser(
            model, task, plan, steps, blank._clock, exact, None, true_times=path is not None
        )
        record = Block.of_record(discretiser, keys_at, jnp.arange(shape[0], dtype=jnp.uint32))
        done = sweep(advance, particle, record, d + m)
        return (done.snapshots, done.rows[int(task.increments) :]), done.status

    if forecast.uses_transitions and plan.batchable:
        found, later = sharing(through, shape[0], CovarianceInputs((), ()))
    else:
        found, later = through()
    found = with_undefined_gradients(found, model, UndefinedGradients(prior=True, Q=True, R=True))
    return found, status.then(lax.stop_gradient(later))


def _step(
    model: AbstractModel,
    forecast: ParticleForecast,
    particle: Ensemble,
    interval: Interval,
    keys: PyTree,
) -> tuple[Ensemble, tuple[Float[Array, " m"], Status]]:
    """Moves the particle through an interval, and draws the observation at its end."""
    faults = row_faults_at(model, interval, particle.particles[0], jnp.zeros_like(interval.y))
    ahead = forecast(model, particle, interval, keys)
    root = ahead.interval.noise.root(interval.observed)
    y = (ahead.outputs + covariance.colour(root, keys.update))[0]
    if model.sensor is not None:
        y = draw_samples(model.sensor, y, ahead.outputs[0], interval.inputs, keys.mixing)
    finite = jnp.isfinite(ahead.ensemble.particles).all() & jnp.isfinite(y).all()
    overflow = numerical_fault(~finite, "the simulated path overflowed or became NaN.")
    return ahead.ensemble, (y, Status.of([*faults, *ahead.faults, overflow]))
