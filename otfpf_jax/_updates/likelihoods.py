"""How likely the observation is, given each particle."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._beliefs.predictions import EnsemblePrediction
from .._checks import Fault
from .._models import covariance
from .._models.base import AbstractModel
from .._models.intervals import Interval
from .._models.nonlinear import sensor_noise_reads_state
from .._models.sensor import SensorNoise


def log_likelihoods(
    model: AbstractModel, prediction: EnsemblePrediction
) -> tuple[Float[Array, " n"], Fault]:
    """Each particle's log density of the observation, and the fault of there being none."""
    interval, outputs = prediction.interval, prediction.outputs
    logs, singular = _gaussian(outputs, interval.noise, interval)
    if not sensor_noise_reads_state(model, interval.end, interval.own):
        return logs, singular

    def with_own_noise(x: Array, output: Array) -> Array:
        noise = SensorNoise.of(model.sensor_noise(interval.end, x, interval.own), len(output))
        log, noise_free = _gaussian(output[None], noise, interval)
        # A particle that expects no noise has missed the observation.
        return jnp.where(noise_free.present, -jnp.inf, log[0])

    return jax.vmap(with_own_noise)(prediction.ensemble.particles, outputs), singular


def _gaussian(
    outputs: Float[Array, "n m"], noise: SensorNoise, interval: Interval
) -> tuple[Float[Array, " n"], Fault]:
    whitener, log_precision, singular = noise.whitener(interval.observed)
    errors = covariance.colour(whitener, interval.y - outputs)
    count = interval.observed.sum(dtype=errors.dtype)
    return log_precision - 0.5 * (math.log(2 * math.pi) * count + (errors**2).sum(1)), singular
