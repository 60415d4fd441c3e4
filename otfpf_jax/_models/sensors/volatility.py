"""A sensor whose output is the logarithm of its variance."""

import math
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .base import Evidence, Forecast, Outputs, Sample, Scalar, bounded_exp
from .quadrature import Peak, normal_quantile
from .smooth import AbstractSmoothLaw


@final
class Volatility(AbstractSmoothLaw):
    """y ~ N(0, eˢ), as for a financial return under stochastic volatility.

    For the model, see Kim, Shephard and Chib (1998), "Stochastic volatility: likelihood inference
    and comparison with ARCH models".

    Examples:
        >>> sensor = fpf.sensors.Volatility()
        >>> model = fpf.LinearModel(A=0, C=1, sensor=sensor, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.UKF(), model, fpf.Samples([0], [3.0]))
        >>> print(f"{result.mean[0, 0]:.2f}")
        1.17
    """

    def log_density(self, y: Scalar, s: Outputs) -> Outputs:
        squared = jnp.where(y == 0, 0, jnp.exp(_log_square(y, s) - s))
        return -0.5 * (math.log(2 * math.pi) + s + squared)

    def draw(self, key: PRNGKeyArray, s: Scalar) -> Scalar:
        return jnp.exp(0.5 * s) * jax.random.normal(key, dtype=s.dtype)

    def given(self, s: Outputs, key: PRNGKeyArray) -> tuple[Array, Array]:
        return 0 * s, bounded_exp(s)

    def predicted(self, output: Forecast, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        return self.given(output.mean + 0.5 * output.var, key)

    def peak(self, y: Scalar, output: Forecast) -> Peak:
        return Peak(_log_square(y, output.mean), jnp.full_like(y, math.sqrt(2)))

    def cdf_decay(self, y: Scalar, s: Outputs) -> Outputs:
        """That of |y|, so that the tails are those of |y| too."""
        return jnp.abs(y)

    def evidence(self, sample: Sample, output: Forecast, power: float | Scalar) -> Evidence:
        evidence, tails = self.integrals(sample, output, power)
        return evidence._replace(innovation=-jnp.sign(sample.y) * normal_quantile(tails.upper / 2))


def _log_square(y: Scalar, at_zero: Array) -> Array:
    """log y², or `at_zero` where y = 0."""
    return jnp.where(y == 0, at_zero, 2 * jnp.log(jnp.abs(jnp.where(y == 0, 1, y))))
