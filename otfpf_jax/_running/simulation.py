"""Drawing a path of the state, and data from it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import cast, common_dtype
from .._checks import Verdict, failure, is_vetted
from .._data.records import AbstractRecord, Increments, Samples, dated, input_count, start_of
from .._data.timeline import Steps
from .._filters.base import required
from .._filters.beliefs import Ensemble
from .._filters.culprits import output_culprits
from .._filters.noise import RandomNoise
from .._filters.propagation import has_cheap_transition, outputs_of, propagate
from .._filters.solvers import Stepping
from .._filters.zero_variances import Blind, guarded
from .._linalg.draws import standard_normal
from .._linalg.promotion import usual_promotion
from .._models import covariance
from .._models.base import AbstractModel, as_built, dimension, with_compact_covariances
from .._models.gaussian import draw
from .._models.intervals import Interval, Schedule
from .loop import first_verdict, sweep
from .setup import Facts, check_types, plan_for
from .state import as_key


def simulate(
    model: AbstractModel,
    ts: Any,
    *,
    kind: type[Samples] | type[Increments],
    key: PRNGKeyArray,
    inputs: Any = None,
    solver: Any = None,
    dt: float | None = None,
    stepsize_controller: Any = None,
) -> tuple[Float[Array, "T d"], Any]:
    """Draws the state at each time in `ts`, starting from the prior at `ts[0]`, and data from it.

    A linear model is drawn exactly at any spacing. Returns the states, shape (T, d), and the data.

    Args:
        model: A `LinearModel` or `NonlinearModel`.
        ts: Times in the model's unit, shape (T,).
        kind: The class `Samples` or `Increments`.
        key: The source of all the noise.
        inputs: A row for each time in `ts`, held until the next time.
        solver: A diffrax solver for the drift; by default adaptive Tsit5 where one is needed.
        dt: The solver's largest step.
        stepsize_controller: A `diffrax.PIDController` for the solver.
    """
    check_types(model=model)
    model = as_built(model)
    if kind not in (Samples, Increments):
        raise TypeError(f"`kind` must be the class Samples or Increments, but is {kind!r}.")
    times = dated(ts, None)
    blank = Samples(times, np.zeros((*times.clock.value.shape[:1], 1), np.float32), inputs=inputs)
    plan = plan_for(model, blank)._replace(continuous=kind is Increments)
    facts = Facts(plan, (is_vetted(model), is_vetted(blank)))
    key, stepping = as_key(required(key, "simulate")), Stepping(solver, dt, stepsize_controller)
    drawn, verdict = _simulate(with_compact_covariances(model), blank, key, facts, stepping)
    states, values = verdict.enforce(drawn)
    return states, kind(times, values, inputs=blank.inputs)


@functools.partial(jax.jit, static_argnums=(3, 4))
@usual_promotion()
def _simulate(
    model: AbstractModel, blank: AbstractRecord, key: PRNGKeyArray, facts: Facts, stepping: Stepping
) -> tuple[tuple[Array, Array], Verdict]:
    m, d = model.channels(input_count(blank)), dimension(model)
    verdict, dtype = facts.verdict((model, blank)), common_dtype(model)
    model = guarded(cast(model, dtype), Blind(True, True, True))
    steps = Steps.of(
        blank,
        start_of(blank),
        None if blank.inputs is None else blank.inputs[0].astype(dtype),
        dtype,
    )
    shape = len(steps.span), m
    steps = steps._replace(y=jnp.zeros(shape, dtype), observed=jnp.ones(shape, bool))
    schedule = Schedule(
        model, steps, blank._clock, facts.plan, has_cheap_transition(model, stepping, 1)
    )
    prior_key, noise_key = jax.random.split(key)

    def expand(row: Array) -> tuple[Array, Array]:
        process_key, sensor_key = jax.random.split(jax.random.fold_in(noise_key, row))
        return process_key, standard_normal(sensor_key, (1, m), dtype)

    def step(x: Array, interval: Interval, extras: tuple[Array, Array]) -> tuple:
        faults = list(model.faults_at(interval.end, x[0], interval.held))
        cloud, stalled = propagate(
            model, Ensemble(x), None, interval, stepping, RandomNoise(), extras[0]
        )
        noise = covariance.colour(interval.noise.root(interval.observed), extras[1])
        outputs = outputs_of(model, cloud, interval)
        y = (outputs + noise)[0]
        stalled += output_culprits(model, interval, cloud.particles, outputs, True)
        finite = jnp.isfinite(cloud.particles).all() & jnp.isfinite(y).all()
        overflow = failure(~finite, "the simulated path overflowed or became NaN.")
        return cloud.particles, (y, Verdict.of([*faults, *stalled, overflow]))

    start = draw(model.prior, standard_normal(prior_key, (1, d), dtype))
    _, (values, verdicts), states = sweep(
        step, lambda x: x[0], start, schedule, jnp.arange(shape[0]), expand, d + m
    )
    return (states, values[int(facts.plan.continuous) :]), verdict.then(
        first_verdict(verdicts, steps.end)
    )
