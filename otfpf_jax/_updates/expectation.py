"""The update that takes in nothing, and reports the reading that one state would give."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._beliefs.ensemble import Ensemble
from .._beliefs.predictions import EnsemblePrediction
from .._jax.draws import Key
from .._jax.rules import undefined_in
from .._models.base import AbstractModel
from .._models.sensors.base import Forecast
from .._models.sensors.channels import Sensor, groups
from .._models.sensors.density import Density
from .base import AbstractUpdate, Expected, Report
from .moment_matching import channel_keys


@final
class ExpectedReading(AbstractUpdate[EnsemblePrediction, Ensemble]):
    """E[y | x] and Var(y | x) for a lone particle x, which stays where the forecast left it."""

    gaussian = False
    takes_sensors = True

    def __call__(
        self, model: AbstractModel, prediction: EnsemblePrediction, key: Key
    ) -> tuple[Ensemble, Report]:
        interval, (outputs,) = prediction.interval, prediction.outputs
        expected, zeros = Expected(outputs, interval.noise.variances), jnp.zeros_like(outputs)
        for group in groups(model.sensor, len(outputs), interval.inputs, outputs.dtype):
            found = group.map(
                lambda law, output, key: law.predicted(output, key),
                Forecast(outputs, zeros),
                channel_keys(interval),
            )
            expected = expected.with_channels(group.channels, *found)
        mean = with_undefined_draws(expected.mean, model.sensor, outputs)
        return prediction.ensemble, Report(zeros, zeros[0], expected._replace(mean=mean))


def densities(sensor: Sensor, m: int, drawn: bool) -> Bool[np.ndarray, " m"]:
    """The channels with a `Density` whose mean comes from draws, or else with one that has none."""
    laws = sensor if isinstance(sensor, tuple) else [sensor]
    return np.resize([isinstance(x, Density) and (x.sample is not None) == drawn for x in laws], m)


def with_undefined_draws(
    means: Float[Array, "*T m"], sensor: Sensor, source: Array
) -> Float[Array, "*T m"]:
    """Expected readings, with the derivative NaN in their `source` if they come from draws.

    A user's sampler is not differentiated, so that derivative would otherwise be a wrong zero.
    """
    if not (drawn := densities(sensor, means.shape[-1], drawn=True)).any():
        return means
    return means + jnp.where(drawn, undefined_in(source, jnp.asarray(True)), 0)
