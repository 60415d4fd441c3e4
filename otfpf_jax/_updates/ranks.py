"""Innovations from where a reading ranks in the particles' own forecast of it.

    z = Φ⁻¹(Σᵢ wᵢ P(Y < y | xᵢ))

The weights include the row's earlier channels. Under the right model z is standard normal however
skewed the forecast is, so a rare jump that the model allows is no outlier. See Rosenblatt (1952),
"Remarks on a multivariate transformation".
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from .._beliefs.predictions import EnsemblePrediction
from .._jax.sampling import keys_for, sampled
from .._linalg.kernels import diagonal
from .._models import covariance
from .._models.base import AbstractModel
from .._models.functions import sensor_noise_reads_state
from .._models.intervals import noise_at_points
from .._models.observation_noise import ObservationNoise
from .._models.sensors.base import AbstractLaw
from .._models.sensors.channels import channels_with, groups
from .._models.sensors.quadrature import Tails
from .._models.sensors.readings import Angle
from .expectation import densities
from .moment_matching import channel_keys

Columns = Float[Array, "n m"]

# A sensor's law has no distribution function, so about so many particles each draw a reading.
_DRAWING = 256


def ranked_innovations(
    model: AbstractModel, prediction: EnsemblePrediction, of_moments: Float[Array, " m"]
) -> Float[Array, " m"]:
    """Those `of_moments` serve where a reading is beyond every particle's, or has no rank."""
    interval, log_weights = prediction.interval, prediction.ensemble.log_weights
    assert log_weights is not None
    m, stride = len(interval.y), 1 if model.sensor is None else max(len(log_weights) // _DRAWING, 1)
    particles, outputs = prediction.ensemble.particles[::stride], prediction.outputs[::stride]
    errors, logs = _standardised(model, prediction, particles, outputs)
    tail = ndtr(-jnp.abs(errors))
    below, above = jnp.where(errors < 0, tail, 1 - tail), jnp.where(errors < 0, 1 - tail, tail)

    unranked = channels_with(model.sensor, m, Angle) | densities(model.sensor, m, drawn=False)
    for group in groups(model.sensor, m, interval.inputs, outputs.dtype):
        if not unranked[group.channels].any():
            own = lax.stop_gradient(group.map(_rank, interval.y, outputs.T, channel_keys(interval)))
            share, log = (x.T for x in own)
            below, above = (
                below.at[:, group.channels].set(share),
                above.at[:, group.channels].set(1 - share),
            )
            logs = logs.at[:, group.channels].set(log)

    logs = jnp.where(interval.observed & ~unranked, logs, 0)
    earlier = jnp.pad(logs[:, :-1].cumsum(1), ((0, 0), (1, 0)))
    weights = jax.nn.softmax(log_weights[::stride, None] + earlier, 0)
    tails = Tails((weights * below).sum(0), (weights * above).sum(0))
    resolved = (jnp.minimum(*tails) > jnp.finfo(outputs.dtype).tiny ** 0.5) & ~unranked
    return jnp.where(interval.observed & resolved, tails.score(), of_moments)


def _standardised(
    model: AbstractModel, prediction: EnsemblePrediction, particles: Array, outputs: Columns
) -> tuple[Columns, Columns]:
    """Each particle's whitened errors in the normal channels, and their log densities."""
    interval = prediction.interval
    normal = interval.observed & ~channels_with(model.sensor, len(interval.y))

    def under(noise: ObservationNoise, outputs: Columns) -> tuple[Columns, Columns]:
        whitener = noise.whitener(normal)[0]
        errors = covariance.colour(whitener, interval.y - outputs)
        precisions = diagonal(whitener) if whitener.ndim == 2 else whitener
        return errors, jnp.log(jnp.where(normal, precisions, 1)) - errors**2 / 2

    def under_own(cov: Array, output: Array) -> list[Array]:
        return [x[0] for x in under(ObservationNoise.of(cov, len(output)), output[None])]

    if not sensor_noise_reads_state(model, interval.end, interval.own):
        return under(interval.noise, outputs)
    covs = noise_at_points(model, particles, interval.end, interval.inputs, interval.observed)[0]
    errors, logs = jax.vmap(under_own)(covs, outputs)
    return errors, logs


def _rank(
    law: AbstractLaw, y: Array, s: Float[Array, " n"], key: PRNGKeyArray
) -> tuple[Array, Array]:
    """Whether each particle's draw is below y, with ties broken at random, and its log density."""
    first, second = jax.random.split(key)

    def draw(key: Array, s: Array) -> Array:
        return sampled(partial(law.draw, s=s), key, pathwise=False)

    draws = jax.vmap(draw)(keys_for(first, len(s)), s)
    share = jnp.where(draws == y, jax.random.uniform(second, dtype=s.dtype), draws < y)
    return share, law.log_density(y, s)
