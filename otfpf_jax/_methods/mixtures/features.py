"""Where a sensor's likelihood changes far more sharply than the posterior's spread suggests.

A count of zero under a wide forecast leaves a wide posterior with one sharp edge, and a later count
is likely to fall just there. The moments do not show that edge, but the sensor's law knows it.
"""

import jax.numpy as jnp

from ..._beliefs.predictions import GaussianPrediction
from ..._linalg.kernels import diagonal, safe_sqrt
from ..._mixtures.proposal import Feature
from ..._models.base import AbstractModel
from ..._models.sensors.base import Forecast
from ..._models.sensors.channels import channels_with, groups
from ..._models.sensors.counts import AbstractCount
from ..._models.sensors.smooth import AbstractSmoothLaw

# A feature more standard deviations than this from the posterior's mean has no mass near it.
_FURTHEST = 4.0


def sharpest_feature(model: AbstractModel, posterior: GaussianPrediction) -> Feature | None:
    """That of all the channels, given the posterior's joint law of the outputs and state."""
    interval, cov, m = posterior.interval, posterior.cov.matrix, len(posterior.interval.y)
    if not (smooth := channels_with(model.sensor, m, AbstractSmoothLaw)).any():
        return None
    outputs = Forecast(posterior.observation.large, diagonal(cov)[:m])
    places, widths = outputs.mean, jnp.full_like(outputs.mean, jnp.inf)
    for group in groups(model.sensor, m, interval.inputs, cov.dtype):
        if smooth[group.channels[0]]:
            place, width = group.map(lambda law, y, s: law.peak(y, s), interval.y, outputs)
            places = places.at[group.channels].set(place)
            widths = widths.at[group.channels].set(width)
    spreads = safe_sqrt(outputs.var)
    distances = (places - outputs.mean) / spreads
    # A missing count stands as a zero, which keeps the edge of an earlier one through a gap.
    asked = interval.observed | channels_with(model.sensor, m, AbstractCount)
    near = asked & (jnp.abs(distances) < _FURTHEST) & (widths > 0)
    k = (sharpness := jnp.where(near, spreads / widths, 0)).argmax()
    direction, distance = (
        jnp.where(near[k], x, 0) for x in (cov[m:, k] / spreads[k], distances[k])
    )
    return Feature(direction, distance, sharpness[k])
