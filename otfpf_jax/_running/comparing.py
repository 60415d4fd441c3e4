"""`compare`, which scores a model by its free run or by its predictions some rows ahead."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._arrays import as_count, edited
from .._beliefs.ensemble import Ensemble
from .._checks import Fault, FilterError, Status
from .._data.records import AbstractRecord, start_of
from .._data.timeline import Steps
from .._engine.blocks import Block, sweep
from .._engine.intervals import Discretiser, as_taken
from .._engine.programs import program
from .._filters.base import AbstractFilter
from .._filters.contract import check_record
from .._forecasts.base import Keys
from .._health.doubts import Doubts, Setting
from .._health.inputs import time_faults, unvalidated_status
from .._health.memory import check_fits
from .._health.monitor import Monitor, watch
from .._health.rounding import Losses, rounding_doubts
from .._methods.base import Advance
from .._methods.lookahead import Lookahead, free_run
from .._models.base import AbstractModel, example_state
from .._models.sensors.channels import channels_with
from .._models.sensors.readings import Angle
from .._updates.expectation import densities, with_undefined_draws
from .comparison import BY_ROW, Comparison, scores
from .filtering import forward_pass, ready
from .jobs import Job, first_state, prepare
from .result import deliver, first_rows
from .state import State


def compare(
    filter: AbstractFilter,
    model: AbstractModel,
    data: AbstractRecord,
    *,
    horizon: int | None = None,
    warmup: int = 0,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Comparison:
    """Predicts a record from a model, and scores the predictions against it.

    With no `horizon` this is a free run. The first `warmup` rows are filtered, and keep the
    filter's `y_mean`. From the last filtered mean, or else the prior's, one point then follows the
    model with the inputs alone and no noise. Its prediction is the mean reading given that point,
    such as the rate of a count. A free run that overflows is a `FilterError`.

    With `horizon=k`, row t gets the filter's E[yₜ | y₁:ₜ₋ₖ], so `horizon=1` gives the `y_mean` of
    `run`. The first k rows are predicted from the prior. That costs k forecasts for each row.

    Args:
        filter: It filters the warm-up, or makes the predictions. A free run uses its solver.
        model: Linear or nonlinear, in continuous or discrete time.
        data: `Samples` or `Increments`.
        horizon: A number of rows, at least 1.
        warmup: How many rows at the start are not scored. It must leave at least one.
        key: Needed only where the filter draws something.
        throw: Whether a numerical failure raises `FilterError`, or sets `.ok` to false and `.rmse`
            to infinity, as a search wants.

    Examples:
        >>> model = fpf.DiscreteLinearModel(F=0.5, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2, 3], [4.0, 2.0, 1.0, 0.25])
        >>> free = fpf.compare(fpf.Kalman(), model, data, warmup=1)
        >>> print(np.array(free.y_mean[:, 0]).round(2), f"{free.rmse[0]:.2f} {free.r2[0]:.2f}")
        [0.   1.   0.5  0.25] 0.65 0.19
        >>> print(np.array(fpf.compare(fpf.Kalman(), model, data, horizon=2).y_mean[:, 0]).round(2))
        [0.   0.   0.5  0.38]
    """
    horizon = None if horizon is None else as_count("horizon", horizon, 1)
    warmup, job = as_count("warmup", warmup, 0), prepare(filter, model, data, None)
    _check(job, horizon, warmup)
    longer = job.with_padding()
    # A free run from the prior filters nothing, so it draws no particles and needs no key.
    state = first_state(longer, key, None, None) if horizon or warmup else None
    found, status = _compare(longer, state, horizon, warmup)
    if longer is not job:
        padded, rows = {name: getattr(found, name) for name in BY_ROW}, len(job.data._clock.value)
        found = edited(found, **jax.tree.map(lambda x: first_rows(x, rows), padded))
    return deliver(found, status, throw)


def _check(job: Job, horizon: int | None, warmup: int) -> None:
    """Refuses a comparison that would have nothing to score, or that cannot fit in memory."""
    contract, model = job.contract, job.contract.model
    check_record(model, job.data)
    if warmup >= (rows := len(job.data._clock.value)):
        raise ValueError(
            f"`warmup` must be less than the record's {rows} row(s), so that some are left to "
            f"score, but is {warmup}."
        )
    if densities(model.sensor, contract.task.channels, drawn=False).all():
        raise ValueError("`compare` needs a `Density` with `sample=`, to find the mean reading.")
    if horizon is not None and not contract.capabilities.exact:
        size = min(horizon, rows) * contract.footprint * example_state(model).itemsize
        check_fits("`horizon`", size, "Use a shorter one, or fewer particles.")


class _Predicted(NamedTuple):
    """Each row's prediction, and what was wrong or doubtful on the way to them."""

    y_mean: Float[Array, "T m"]
    status: Status
    doubts: Doubts


@program(statics=2)
def _compare(
    job: Job, state: State | None, horizon: int | None, warmup: int
) -> tuple[Comparison, Status]:
    job = ready(job)
    data, model, m = job.data, job.contract.model, job.contract.task.channels
    dtype = example_state(model).dtype
    first_input = None if data.inputs is None else data.inputs[0].astype(dtype)
    steps = Steps.of(data, start_of(data), first_input, dtype)
    scored = steps.observed & (jnp.arange(len(steps.span)) >= warmup)[:, None]
    if horizon is None:
        y_mean, status, doubts = _freely(job, state, steps, warmup)
    else:
        assert state is not None
        y_mean, status, doubts = _ahead(job, state, min(horizon, len(scored)))

    # Under a very wide prior, a filter's first expected counts are rightly infinite.
    unusable = jnp.isnan(y_mean) if horizon else ~jnp.isfinite(y_mean)
    unusable &= scored & ~densities(model.sensor, m, drawn=False)
    status = lax.stop_gradient(status.then(Status.of([_no_prediction(unusable, steps)])))
    # The scores are there to measure a misfit, so it is no reason to doubt them.
    doubts = doubts.without("large").without("correlated").only_if(status.ok)
    angles = tuple(channels_with(model.sensor, m, Angle).tolist())
    errors, rmse, r2 = scores(steps.y, y_mean, scored, angles)
    rmse, r2 = jnp.where(status.ok, rmse, jnp.inf), jnp.where(status.ok, r2, -jnp.inf)
    rows = data._clock, steps.y, y_mean, scored, errors
    health = status.ok, status.ok & doubts.none, doubts
    return Comparison(*rows, rmse, r2, *health, horizon, warmup, angles, data._calendar), status


def _ahead(job: Job, state: State, horizon: int) -> _Predicted:
    """The filter's predictions from so many rows before."""
    if horizon == 1:
        done = forward_pass(job, state, lambda _: None)
        y_mean = done.readings.y_mean
    else:
        lookahead = Lookahead(horizon, job.contract.capabilities.exact)
        done = forward_pass(job, state, lookahead.queued, lookahead=lookahead)
        y_mean = done.snapshots
    y_mean = with_undefined_draws(y_mean, job.contract.model.sensor, done.log_likelihood)
    return _Predicted(y_mean, done.status, done.doubts)


def _freely(job: Job, state: State | None, steps: Steps, warmup: int) -> _Predicted:
    """The filter's predictions in the warm-up, and then those of the free run."""
    contract, data, model = job.contract, job.data, job.contract.model
    validated = *contract.validated, job.plan.validated
    status = unvalidated_status((contract.filter, model, data), validated)
    status = status.then(Status.of(time_faults(data, model, start_of(data), steps)))
    doubts = _doubts_about_times(job, steps)
    if state is None:
        y_mean, later = _path_from(example_state(model), job, steps, 0)
        return _Predicted(y_mean, status.then(later), doubts)
    warm = forward_pass(job, state, lambda _: None, rows=warmup)
    y_mean, later = _path_from(warm.state._belief.mean, job, steps, warmup)
    y_mean = jnp.concatenate([warm.readings.y_mean, y_mean[warmup:]])
    return _Predicted(y_mean, status.then(warm.status).then(later), doubts.then(warm.doubts))


def _path_from(
    x: Float[Array, " d"], job: Job, steps: Steps, first: int
) -> tuple[Float[Array, "T m"], Status]:
    """The expected readings of the point x, which sets out in the step to the row `first`.

    The earlier rows are passed as padding, and not cut off, so that an error names the user's row.
    """
    contract, plan = job.contract, job.plan
    model, task, can = contract.model, contract.task, contract.capabilities
    method = free_run(model, contract.filter._stepping, can)
    if method.forecast.fixed_dt != can.fixed_dt:
        plan = plan._replace(most_steps=None)
    waiting = jnp.arange(len(steps.span)) < first
    steps = as_taken(steps, model, task.increments, resumed=False, length=job.length)
    steps = steps._replace(
        span=jnp.where(waiting, 0, steps.span),
        observed=jnp.zeros_like(steps.observed),
        due=None if steps.due is None else steps.due & ~waiting,
    )

    def advance(point: Ensemble, block: Block) -> Advance:
        done = method.advance(model, point, block, lambda _: None)
        watched = watch(contract, Monitor(None, None), block, point, done.rows)[2]
        status = watched.earlier(done.status)
        return Advance(done.carry, done.rows.readings.y_mean, None, done.log_likelihood, status)

    exact = method.forecast.uses_transitions
    record = Block.of_record(
        Discretiser(model, task, plan, steps, job.data._clock, exact, job.padding),
        lambda _: Keys(),
        jnp.zeros(len(waiting), jnp.uint32),
        padding=waiting if job.padding is None else waiting | job.padding,
    )
    done = sweep(advance, Ensemble(x[None]), record, len(x) + task.channels)
    return done.rows, done.status.prefixed("The free run failed. ")


def _doubts_about_times(job: Job, steps: Steps) -> Doubts:
    """Whether single precision has spoilt the times, which matters with a filter or without."""
    model, clock, never = job.contract.model, job.data._clock, jnp.zeros(len(steps.span), bool)
    losses = Losses(never, never) if steps.span.dtype == jnp.float32 else None
    found = rounding_doubts(losses, model, steps, clock, jnp.asarray(False), job.padding)
    return Doubts.of(found, clock, Setting.of(model, job.contract.filter))


def _no_prediction(unusable: Bool[Array, "T m"], steps: Steps) -> Fault:
    """The fault of the first scored entry whose prediction is not a number."""
    row, channel = jnp.divmod(unusable.argmax(), unusable.shape[1])
    return Fault(
        unusable.any(),
        "At t = {0:.12g} (row {1:.0f}), the prediction for channel {2:.0f} is NaN or infinite. The "
        "model is unstable, or its state has gone where its output is not defined.",
        (steps.end[row], row, channel),
        FilterError,
    )
