"""The likelihood of each particle, and the update that multiplies it into the weights."""

import dataclasses
import math
from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._beliefs.ensemble import Ensemble
from .._beliefs.predictions import EnsemblePrediction
from .._checks import Fault, numerical_fault
from .._jax.draws import Key
from .._linalg.factored import Factored
from .._models import covariance
from .._models.base import AbstractModel, draws_its_noise
from .._models.functions import sensor_noise_reads_state
from .._models.intervals import Interval, noise_at_points
from .._models.observation_noise import ObservationNoise
from .._models.sensors.base import AbstractLaw
from .._models.sensors.channels import RULED_OUT, channels_with, groups
from .._models.sensors.counts import CERTAIN, AbstractCount
from .._models.sensors.readings import Angle, wrapped
from .base import AbstractUpdate, Report
from .ensemble_kalman import analyse
from .moment_matching import channel_keys, condition
from .ranks import ranked_innovations

Outputs = Float[Array, "n m"]

_NO_WEIGHT = RULED_OUT + (
    "none of them could have given the reading. Use more particles, or parameters under which it "
    "is likelier, or a sensor that allows for false readings."
)


@final
class ImportanceWeighting(AbstractUpdate[EnsemblePrediction, Ensemble]):
    """Importance weighting, which leaves the particles where they are.

        wᵢ⁺ ∝ wᵢ p(y | xᵢ),    likelihood Σᵢ wᵢ p(y | xᵢ)

    Gordon, Salmond and Smith (1993), "Novel approach to nonlinear/non-Gaussian Bayesian state
    estimation".
    """

    gaussian = False
    takes_sensors = True

    def __call__(
        self, model: AbstractModel, prediction: EnsemblePrediction, key: Key
    ) -> tuple[Ensemble, Report]:
        logs, report = weigh(model, prediction, exact_zeros=True)
        if draws_its_noise(model):
            ranked = ranked_innovations(model, prediction, report.innovations)
            report = report._replace(innovations=ranked)
        return prediction.ensemble.reweighted(logs)[0], report


def weigh(
    model: AbstractModel, prediction: EnsemblePrediction, exact_zeros: bool = False
) -> tuple[Float[Array, " n"], Report]:
    """The `log_likelihoods`, and the report with the likelihood Σᵢ wᵢ p(y | xᵢ)."""
    interval, forecast, outputs = prediction.interval, prediction.ensemble, prediction.outputs
    logs, singular = log_likelihoods(model, prediction, exact_zeros)
    if model.sensor is None:
        report = analyse(forecast, outputs, interval).report
    else:
        report = _sensor_report(model, prediction)
    mixture = forecast.reweighted(logs)[1]
    # A model with normal noise rules out nothing, unless its R is zero at some states.
    may_rule_out = model.sensor is not None or callable(model.R)
    faults = [singular, *[numerical_fault(mixture == -jnp.inf, _NO_WEIGHT)] * may_rule_out]
    return logs, report._replace(log_likelihood=mixture, faults=faults, whitening=None)


def _sensor_report(model: AbstractModel, prediction: EnsemblePrediction) -> Report:
    """The report for a model with a sensor.

    The innovations treat the outputs as normal. The predicted observation is the mixture over the
    particles, which needs no such assumption.
    """
    interval, forecast = prediction.interval, prediction.ensemble
    outputs = unwrapped(model, forecast.average, prediction.outputs)
    ordinary = _without_certain_counts(model, outputs)
    joint = Factored.of_factor(forecast.anomalies(ordinary).T) + interval.noise.cov
    report = condition(model, joint.compress(), forecast.average(ordinary), interval).report

    def moments(law: AbstractLaw, s: Array, key: Array) -> tuple[Array, Array]:
        means, variances = (x[:, None] for x in law.given(s, key))
        mean = forecast.average(means)
        var = forecast.average(variances + (means - mean) ** 2)[0]
        return wrapped(mean[0]) if isinstance(law, Angle) else mean[0], var

    expected = report.expected
    for group in groups(model.sensor, len(interval.y), interval.inputs, outputs.dtype):
        found = group.map(moments, outputs.T, channel_keys(interval))
        expected = expected.with_channels(group.channels, *found)
    return report._replace(expected=expected)


def unwrapped(model: AbstractModel, average: Callable[[Array], Array], outputs: Outputs) -> Outputs:
    """Puts each angle within π of its circular mean, since particles may be whole cycles apart."""
    if not (angles := channels_with(model.sensor, outputs.shape[1], Angle)).any():
        return outputs
    sine, cosine = (average(wave(outputs)) for wave in (jnp.sin, jnp.cos))
    centre = lax.stop_gradient(jnp.arctan2(sine, cosine))
    return jnp.where(angles, centre + wrapped(outputs - centre), outputs)


def _without_certain_counts(model: AbstractModel, outputs: Outputs) -> Outputs:
    """Replaces each output of ±`CERTAIN` by the nearest ordinary one, if there is one.

    That value stands for an infinite output, and would swamp the ensemble's variance.
    """
    if not (counts := channels_with(model.sensor, outputs.shape[1], AbstractCount)).any():
        return outputs
    certain = counts & (jnp.abs(outputs) == CERTAIN)
    lowest = jnp.where(certain, CERTAIN, outputs).min(0)
    highest = jnp.where(certain, -CERTAIN, outputs).max(0)
    return jnp.where(certain & ~certain.all(0), jnp.where(outputs < 0, lowest, highest), outputs)


def log_likelihoods(
    model: AbstractModel, prediction: EnsemblePrediction, exact_zeros: bool = False
) -> tuple[Float[Array, " n"], Fault]:
    """log p(y | xᵢ) for each particle, and the fault of a singular R, which has no density.

    A particle whose output allows only another count gets a very low logarithm. With `exact_zeros`
    it gets −inf, so that no later row can revive it.
    """
    interval, outputs = prediction.interval, prediction.outputs
    if model.sensor is not None:
        return _sensor_log_likelihoods(model, outputs, interval, exact_zeros)
    logs, singular = _normal_log_likelihoods(outputs, interval.noise, interval)
    if not sensor_noise_reads_state(model, interval.end, interval.own):
        return logs, singular

    def with_own_noise(cov: Array, output: Array) -> Array:
        log, noise_free = _normal_log_likelihoods(
            output[None], ObservationNoise.of(cov, len(output)), interval
        )
        # Under a particle whose own R is singular, the observation has probability zero.
        return jnp.where(noise_free.present, -jnp.inf, log[0])

    points = prediction.ensemble.particles
    covs = noise_at_points(model, points, interval.end, interval.inputs, interval.observed)[0]
    return jax.vmap(with_own_noise)(covs, outputs), singular


def _sensor_log_likelihoods(
    model: AbstractModel, outputs: Float[Array, "n m"], interval: Interval, exact_zeros: bool
) -> tuple[Float[Array, " n"], Fault]:
    normal = interval.observed & ~channels_with(model.sensor, len(interval.y))
    logs, singular = _normal_log_likelihoods(
        outputs, interval.noise, dataclasses.replace(interval, observed=normal)
    )

    def one(law: AbstractLaw, y: Array, observed: Array, s: Array) -> Array:
        # The law may have no derivative at the zero that stands for a missing sample.
        own = lax.cond(observed, lambda: law.log_density(y, s), lambda: 0 * s)
        if exact_zeros and isinstance(law, AbstractCount):
            return jnp.where((jnp.abs(s) == CERTAIN) & (own < -CERTAIN / 2), -jnp.inf, own)
        return own

    for group in groups(model.sensor, len(interval.y), interval.inputs, outputs.dtype):
        logs += group.map(one, interval.y, interval.observed, outputs.T).sum(0)
    return logs, singular


def _normal_log_likelihoods(
    outputs: Float[Array, "n m"], noise: ObservationNoise, interval: Interval
) -> tuple[Float[Array, " n"], Fault]:
    whitener, log_precision, singular = noise.whitener(interval.observed)
    errors = covariance.colour(whitener, interval.y - outputs)
    count = interval.observed.sum(dtype=errors.dtype)
    return log_precision - 0.5 * (math.log(2 * math.pi) * count + (errors**2).sum(1)), singular
