"""Sensors of counts: Poisson, negative binomial and binomial.

The log-probabilities use the saddle-point form of Loader (2000), "Fast and accurate computation of
binomial probabilities", because the terms of the usual formulas cancel for large counts.
"""

import math
from collections.abc import Iterator
from typing import ClassVar, final

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.special import gammaln, ndtr
from jaxtyping import Array, Bool, PRNGKeyArray

from .base import (
    Evidence,
    Forecast,
    Outputs,
    Parameter,
    ParameterLike,
    Sample,
    Scalar,
    as_parameter,
    bounded_exp,
    is_count,
)
from .quadrature import Peak, Tails
from .smooth import AbstractSmoothLaw

# A finite stand-in for an infinite output. exp(−CERTAIN) rounds to exactly zero.
CERTAIN = 1000.0


class AbstractCount(AbstractSmoothLaw):
    """A distribution on 0, 1, 2, …"""

    def evidence(self, sample: Sample, output: Forecast, power: float | Scalar) -> Evidence:
        """The update, with the innovation Φ⁻¹(P(Y ≤ y) − U P(Y = y)) for a uniform U.

        That is exactly normal although Y is discrete: Dunn and Smyth (1996), "Randomized quantile
        residuals".
        """
        evidence, (lower, upper) = self.integrals(sample, output, power)
        part = jax.random.uniform(sample.key, dtype=lower.dtype) * jnp.exp(evidence.log_likelihood)
        return evidence._replace(innovation=Tails(lower - part, upper + part).score())

    def only_count(self, s: Outputs) -> Outputs:
        """The one count that an infinite output allows, or NaN where it allows several or none."""
        most = self.trials if isinstance(self, Binomial) else jnp.nan
        return jnp.where(s == -jnp.inf, 0, jnp.where(s == jnp.inf, most, jnp.nan)).astype(s.dtype)

    def impossible(self, y: Scalar) -> Iterator[tuple[Bool[Array, ""], str]]:
        """Yields whether the sample breaks a rule of this law, with the rule in words."""
        yield ~is_count(y), "a count: a whole number that is not negative"
        if isinstance(self, Binomial):
            yield y > self.trials, "no more successes than `trials`"


@final
class Poisson(AbstractCount):
    """Counts with the mean eˢ, so that the output is the logarithm of a rate.

    The probability is p(y | s) = exp(y s − eˢ) / y!.

    Examples:
        >>> sensor = fpf.sensors.Poisson()
        >>> model = fpf.LinearModel(A=0, C=1, sensor=sensor, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.UKF(), model, fpf.Samples([0], [5]))
        >>> print(f"{result.mean[0, 0]:.2f}")
        1.22
    """

    def log_density(self, y: Scalar, s: Outputs) -> Outputs:
        return _log_poisson(y, s)

    def draw(self, key: PRNGKeyArray, s: Scalar) -> Scalar:
        return _draw_poisson(key, jnp.exp(s))

    def given(self, s: Outputs, key: PRNGKeyArray) -> tuple[Array, Array]:
        return bounded_exp(s), bounded_exp(s)

    def predicted(self, output: Forecast, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        return _log_normal_count_moments(output, 0 * output.var)

    def peak(self, y: Scalar, output: Forecast) -> Peak:
        return Peak(jnp.log(y + 0.5), lax.rsqrt(y + 0.5))

    def cdf_decay(self, y: Scalar, s: Outputs) -> Outputs:
        return jnp.exp(s)


@final
class NegativeBinomial(AbstractCount):
    """Overdispersed counts, with the mean μ = eˢ and the variance μ + μ² / r.

        p(y | s) = Γ(y + r) / (Γ(r) y!) · (r / (r + μ))ʳ (μ / (r + μ))ʸ

    Args:
        dispersion: r, which is positive. As it grows, the distribution tends to Poisson's.

    Examples:
        >>> sensor = fpf.sensors.NegativeBinomial(dispersion=2.0)
        >>> model = fpf.LinearModel(A=0, C=1, sensor=sensor, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.UKF(), model, fpf.Samples([0], [5]))
        >>> print(f"{result.mean[0, 0]:.2f}")
        1.00
    """

    dispersion: Parameter

    parameters: ClassVar = ("dispersion",)

    def __init__(self, dispersion: ParameterLike):
        self.dispersion = as_parameter("dispersion", dispersion)

    def log_density(self, y: Scalar, s: Outputs) -> Outputs:
        size = self.dispersion
        return _log_binomial(y, size, s - jnp.log(size)) - jnp.log1p(y / size)

    def draw(self, key: PRNGKeyArray, s: Scalar) -> Scalar:
        mixing, counting = jax.random.split(key)
        factor = jax.random.gamma(mixing, self.dispersion, dtype=s.dtype) / self.dispersion
        return _draw_poisson(counting, factor * jnp.exp(s))

    def given(self, s: Outputs, key: PRNGKeyArray) -> tuple[Array, Array]:
        return bounded_exp(s), bounded_exp(s) + bounded_exp(2 * s - jnp.log(self.dispersion))

    def predicted(self, output: Forecast, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        return _log_normal_count_moments(output, 1 / self.dispersion)

    def peak(self, y: Scalar, output: Forecast) -> Peak:
        return Peak(jnp.log(y + 0.5), jnp.sqrt(1 / (y + 0.5) + 1 / jnp.maximum(self.dispersion, 1)))

    def cdf_decay(self, y: Scalar, s: Outputs) -> Outputs:
        return (y + self.dispersion) * sigmoid(s - jnp.log(self.dispersion))


@final
class Binomial(AbstractCount):
    """The number of successes in n trials, each with the log-odds s.

        p(y | s) = C(n, y) pʸ (1 − p)ⁿ⁻ʸ,    p = 1 / (1 + e⁻ˢ)

    Args:
        trials: n, a whole number. Use `FromInputs` where it differs from row to row.

    Examples:
        >>> sensor = fpf.sensors.Binomial(trials=10)
        >>> model = fpf.LinearModel(A=0, C=1, sensor=sensor, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.UKF(), model, fpf.Samples([0], [8]))
        >>> print(f"{result.mean[0, 0]:.2f}")
        0.94
    """

    trials: Parameter

    parameters: ClassVar = ("trials",)

    def __init__(self, trials: ParameterLike):
        self.trials = as_parameter("trials", trials)

    def log_density(self, y: Scalar, s: Outputs) -> Outputs:
        return _log_binomial(y, self.trials - y, s)

    def draw(self, key: PRNGKeyArray, s: Scalar) -> Scalar:
        trials, p = lax.stop_gradient((self.trials, sigmoid(s)))
        return jax.random.binomial(key, trials, p, dtype=s.dtype)

    def given(self, s: Outputs, key: PRNGKeyArray) -> tuple[Array, Array]:
        return self.trials * sigmoid(s), self.trials * sigmoid(s) * sigmoid(-s)

    def predicted(self, output: Forecast, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        """The moments of y, from the mean and variance of p = sigmoid(s) by the trapezoid rule.

        The grid covers the Gaussian if v < 1. For a wider one, the integrals are taken by parts,
        and the grid covers the sigmoid's derivative.
        """
        grid, narrow = jnp.linspace(-1, 1, 101, dtype=output.mean.dtype), output.var < 1
        sigma = jnp.sqrt(output.var + jnp.finfo(grid.dtype).tiny ** 0.5)
        weights, s = jax.nn.softmax(-0.5 * (9 * grid) ** 2), 30 * grid
        ps = sigmoid(output.mean + 9 * grid * sigma)
        by_parts = 0.6 * sigmoid(s) * sigmoid(-s) * ndtr((output.mean - s) / jnp.maximum(sigma, 1))
        p = jnp.where(narrow, (weights * ps).sum(), by_parts.sum())
        wide = 2 * (by_parts * sigmoid(s)).sum() - p**2
        p_var = jnp.where(narrow, (weights * (ps - p) ** 2).sum(), wide)
        n = self.trials
        return n * p, n * p * (1 - p) + n * (n - 1) * p_var

    def peak(self, y: Scalar, output: Forecast) -> Peak:
        successes, failures = y + 0.5, self.trials - y + 0.5
        return Peak(jnp.log(successes / failures), jnp.sqrt(1 / successes + 1 / failures))

    def cdf_decay(self, y: Scalar, s: Outputs) -> Outputs:
        return (self.trials - y) * sigmoid(s)


def _log_normal_count_moments(output: Forecast, excess: Scalar) -> tuple[Scalar, Scalar]:
    """The mean and variance of y, if E[y | s] = λ = eˢ and Var(y | s) = λ + excess λ²."""
    log_mean = output.mean + 0.5 * output.var
    # The rate's mean square is kept as a logarithm, so that a wide forecast gives ∞ and not NaN.
    square, share = 2 * log_mean + output.var, excess - jnp.expm1(-output.var)
    more = bounded_exp(square + jnp.log(jnp.where(share > 0, share, 1)))
    return bounded_exp(log_mean), bounded_exp(log_mean) + jnp.where(share > 0, more, 0)


def _log_poisson(count: Scalar, log_rate: Outputs) -> Outputs:
    """log p = −_stirling_gap(y) − y (eᵍ − 1 − g), for the count y and g = log(rate / y)."""
    some = count > 0
    size = jnp.where(some, count, 1)
    gap = log_rate - jnp.log(size)
    at_peak = -_stirling_gap(count)
    return at_peak - jnp.where(some, size * _exp_beyond_line(gap), jnp.exp(log_rate))


def _exp_beyond_line(g: Outputs) -> Outputs:
    """eᵍ − 1 − g, by its series near zero.

    The compiler may compute g once for each of its uses, and round the copies differently. The
    subtraction would leave that difference, which a large count then multiplies.
    """
    near = jnp.abs(g) < 0.05
    small, series = jnp.where(near, g, 0), jnp.zeros_like(g)
    for k in range(9, 1, -1):
        series = small * series + 1 / math.factorial(k)
    return jnp.where(near, small**2 * series, jnp.expm1(g) - g)


def _log_binomial(successes: Scalar, failures: Scalar, log_odds: Outputs) -> Outputs:
    """The log-probability of two Poisson counts given their sum. Neither need be whole."""
    trials = successes + failures
    log_trials = jnp.log(jnp.where(trials > 0, trials, 1))
    both = _log_poisson(successes, log_trials + log_sigmoid(log_odds))
    both += _log_poisson(failures, log_trials + log_sigmoid(-log_odds))
    return jnp.where(trials > 0, both + _stirling_gap(trials), 0)


def _stirling_gap(k: Scalar) -> Scalar:
    """log k! − (k log k − k), by Stirling's series from k = 30."""
    small, large = jnp.where((k > 0) & (k < 30), k, 1), jnp.maximum(k, 30)
    series = 1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * large**2)) / large**2) / large**2
    exact = gammaln(small + 1) - small * jnp.log(small) + small
    gap = jnp.where(k < 30, exact, 0.5 * jnp.log(2 * math.pi * large) + series / large)
    return jnp.where(k > 0, gap, 0)


def _draw_poisson(key: PRNGKeyArray, rate: Scalar) -> Scalar:
    """A Poisson draw. From a rate of 1,000 it is a normal one with a Cornish–Fisher skew term.

    JAX's own sampler works in single precision, which is too coarse for large rates.
    """
    rate, z = lax.stop_gradient(rate), jax.random.normal(key, dtype=rate.dtype)
    few = jax.random.poisson(key, jnp.minimum(jnp.nan_to_num(rate), 1e3)).astype(rate.dtype)
    return jnp.where(rate < 1e3, few, jnp.round(rate + jnp.sqrt(rate) * z + (z**2 - 1) / 6))
