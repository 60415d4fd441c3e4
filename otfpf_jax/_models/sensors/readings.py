"""Sensors with additive noise: normal, Student's t and wrapped normal."""

import math
from typing import ClassVar, final

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Array, PRNGKeyArray

from .base import (
    AbstractLaw,
    AbstractSensor,
    Evidence,
    Forecast,
    Outputs,
    Parameter,
    ParameterLike,
    Sample,
    Scalar,
    as_parameter,
)
from .quadrature import Peak
from .smooth import AbstractSmoothLaw

_TURN = 2 * math.pi


@final
class Normal(AbstractSensor):
    """y ~ N(s, variance). It gives exactly what `R=variance` gives.

    Args:
        variance: In the units of y, squared. Like each sensor's parameters, it is a number, an
            array with one for each channel, or a `FromInputs`.

    Examples:
        >>> sensor = fpf.sensors.Normal(variance=1.0)
        >>> model = fpf.LinearModel(A=0, C=1, sensor=sensor, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.UKF(), model, fpf.Samples([0], [2.0]))
        >>> print(f"{result.mean[0, 0]:.2f}")
        1.00
    """

    variance: Parameter

    parameters: ClassVar = ("variance",)

    def __init__(self, variance: ParameterLike):
        self.variance = as_parameter("variance", variance)


@final
class StudentT(AbstractSmoothLaw):
    """y = s + scale × Student's t with ν degrees of freedom, for readings with outliers.

        p(y | s) = c (1 + ((y − s) / scale)² / ν)^(−(ν + 1) / 2),
        c = Γ((ν + 1) / 2) / (Γ(ν / 2) √(νπ) scale)

    Args:
        dof: ν. At 2 or fewer the variance is infinite.
        scale: In the units of y.

    Examples:
        >>> sensor = fpf.sensors.StudentT(dof=3.0, scale=1.0)
        >>> model = fpf.LinearModel(A=0, C=1, sensor=sensor, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.UKF(), model, fpf.Samples([0], [20.0]))
        >>> print(f"{result.mean[0, 0]:.2f}")  # With normal noise it would be 10.
        0.20
    """

    dof: Parameter
    scale: Parameter

    parameters: ClassVar = ("dof", "scale")
    # The poles of the density slow the rule's convergence.
    nodes: ClassVar = 64

    def __init__(self, dof: ParameterLike, scale: ParameterLike):
        self.dof, self.scale = as_parameter("dof", dof), as_parameter("scale", scale)

    def log_density(self, y: Scalar, s: Outputs) -> Outputs:
        half = self.dof / 2
        # For large ν the two log-gammas cancel, so their difference comes from its series.
        exact = gammaln(half + 0.5) - gammaln(half) - 0.5 * jnp.log(half)
        ratio = jnp.where(half < 100, exact, -1 / (8 * half) + 1 / (192 * half**3))
        peak = ratio - 0.5 * math.log(_TURN) - jnp.log(self.scale)
        return peak - (half + 0.5) * jnp.log1p(((y - s) / self.scale) ** 2 / self.dof)

    def draw(self, key: PRNGKeyArray, s: Scalar) -> Scalar:
        return s + self.scale * jax.random.t(key, self.dof, dtype=s.dtype)

    def given(self, s: Outputs, key: PRNGKeyArray) -> tuple[Array, Array]:
        finite = self.dof > 2
        spread = self.scale**2 * self.dof / jnp.where(finite, self.dof - 2, 1)
        return s, jnp.where(finite, spread, jnp.inf) + 0 * s

    def predicted(self, output: Forecast, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        return output.mean, output.var + self.given(output.mean, key)[1]

    def peak(self, y: Scalar, output: Forecast) -> Peak:
        return Peak(y, self.scale)

    def cdf_decay(self, y: Scalar, s: Outputs) -> Outputs:
        return jnp.ones_like(s)

    def widest_forecast(self) -> Scalar:
        """The density has poles at √ν scales from y, and ∂²log p/∂s² ≤ (ν + 1) / (8 ν scale²).

        So this variance keeps the poles a standard deviation away, and rules out a second mode.
        """
        return jnp.minimum(self.dof, 4) * self.scale**2

    def evidence(self, sample: Sample, output: Forecast, power: float | Scalar) -> Evidence:
        # The nodes are measured from y, so that they keep their digits however large y is.
        centred = output._replace(mean=output.mean - sample.y)
        at_zero = sample._replace(y=jnp.zeros_like(sample.y))
        evidence, tails = self.integrals(at_zero, centred, power)
        return evidence._replace(innovation=tails.score())


@final
class Angle(AbstractLaw):
    """y = s + normal noise, modulo 2π. Both are in radians, and may lie outside (−π, π].

    The density is the wrapped normal, p(y | s) = Σₖ N(y + 2πk; s, variance) over all integers k.

    Args:
        variance: In radians squared.

    Examples:
        >>> sensor = fpf.sensors.Angle(variance=0.1)
        >>> model = fpf.LinearModel(A=0, C=1, sensor=sensor, prior=fpf.Gaussian(3, 0.1))
        >>> result = fpf.run(fpf.UKF(), model, fpf.Samples([0], [-3.0]))
        >>> print(f"{result.mean[0, 0]:.2f}")  # Halfway from 3 to 2π − 3.
        3.14
    """

    variance: Parameter

    parameters: ClassVar = ("variance",)

    def __init__(self, variance: ParameterLike):
        self.variance = as_parameter("variance", variance)

    def log_density(self, y: Scalar, s: Outputs) -> Outputs:
        return _log_wrapped_normal(wrapped(y - s), self.variance)

    def draw(self, key: PRNGKeyArray, s: Scalar) -> Scalar:
        return wrapped(s + jnp.sqrt(self.variance) * jax.random.normal(key, dtype=s.dtype))

    def given(self, s: Outputs, key: PRNGKeyArray) -> tuple[Array, Array]:
        return s, self.variance + 0 * s

    def predicted(self, output: Forecast, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        return wrapped(output.mean), output.var + self.variance

    def evidence(self, sample: Sample, output: Forecast, power: float | Scalar) -> Evidence:
        """The moments of the posterior, a mixture with one normal for each turn k of y + 2πk.

        Compare Traa and Smaragdis (2013), "A wrapped Kalman filter for azimuthal speaker tracking".
        """
        noise, residual = self.variance / jnp.maximum(power, 1e-6), wrapped(sample.y - output.mean)
        total = output.var + noise
        # A forecast that covers many turns could never tell them apart. Capping its variance here
        # gives the weight to the near ones.
        mean, spread = _unwrapped_moments(residual, jnp.minimum(output.var, 1) + noise)
        # Under a wide forecast all turns are alike, and the mean of two would be an angle that the
        # sample rules out. So the nearest alone is taken, unless the noise makes the turns overlap.
        nearest = (2 * (output.var - 1)).clip(0, 1) * (2 - noise).clip(0, 1)
        mean, scatter = mean + nearest * (residual - mean), (1 - nearest) * spread / total**2

        orders, coefficients = _fourier_terms(total)
        series = (coefficients * jnp.sin(orders * residual) / orders).sum()
        below = 0.5 + residual / _TURN + series / math.pi
        score = jnp.where(total < 1, residual / jnp.sqrt(total), ndtri(below.clip(1e-6, 1 - 1e-6)))
        kept = noise / total + output.var * scatter
        log_likelihood = _log_wrapped_normal(residual, total)
        return Evidence(log_likelihood, mean / total, scatter - 1 / total, kept, score)


def wrapped(angle: Array) -> Array:
    """The same angle between −π and π."""
    return angle - _TURN * jnp.round(angle / _TURN)


def _unwrappings(residual: Array) -> Array:
    """residual + 2πk for k = −2, …, 2, along a new last axis."""
    return residual[..., None] + _TURN * jnp.arange(-2, 3, dtype=residual.dtype)


def _fourier_terms(variance: Scalar) -> tuple[Array, Array]:
    """The orders n = 1, …, 8 and the coefficients exp(−n² v / 2) of a wrapped normal, for v ≥ 1."""
    orders = jnp.arange(1, 9, dtype=variance.dtype)
    return orders, jnp.exp(-0.5 * orders**2 * jnp.maximum(variance, 1))


def _unwrapped_moments(residual: Scalar, variance: Scalar) -> tuple[Scalar, Scalar]:
    """The mean and variance of an error from N(0, variance), given its value modulo 2π."""
    errors = _unwrappings(residual)
    shares = jax.nn.softmax(-0.5 * errors**2 / variance)
    near = (shares * errors).sum()
    # A wide error covers too many turns to list, so its moments come from the derivatives of the
    # density's Fourier series.
    orders, coefficients = _fourier_terms(variance)
    cosines = 2 * coefficients * jnp.cos(orders * residual)
    sines = 2 * coefficients * jnp.sin(orders * residual)
    density = 1 + cosines.sum()
    wide = variance * (orders * sines).sum() / density
    square = variance - variance**2 * (orders**2 * cosines).sum() / density
    spread = jnp.where(variance < 2, (shares * (errors - near) ** 2).sum(), square - wide**2)
    return jnp.where(variance < 2, near, wide), spread


def _log_wrapped_normal(residual: Array, variance: Scalar) -> Array:
    """The log density, as a sum over turns for a variance below 1, else as a Fourier series."""
    narrow = jax.nn.logsumexp(-0.5 * _unwrappings(residual) ** 2 / variance, -1)
    orders, coefficients = _fourier_terms(variance)
    series = (coefficients * jnp.cos(orders * residual[..., None])).sum(-1)
    wide = jnp.log1p(2 * series) - math.log(_TURN)
    return jnp.where(variance < 1, narrow - 0.5 * jnp.log(_TURN * variance), wide)
