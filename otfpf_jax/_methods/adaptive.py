"""Inflation that is estimated from the innovations.

Each update gives one Newton step of its log-likelihood in the logarithm of the forecast's variance,
held back as if the ensemble itself had measured that variance. The whole step is applied at once,
and each observed channel remembers a small part of it. So a lost track is met within a few rows,
and a lasting error of the model within some hundreds. The next forecast is what gets wider, so the
likelihood stays that of true predictions.
"""

import math
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._models.intervals import Interval
from .._updates.base import Report

Scalar = Float[Array, ""]
Channels = Float[Array, " m"]

# These were chosen on Lorenz-63 and Lorenz-96, with and without an error in the model.
_WEIGHT_PER_PARTICLE, _MOST_WEIGHT, _REMEMBERED = 0.15, 10.0, 0.03
# An output's deviations grow by at most so many times the share of its variance that was removed.
_MOST_GROWTH = 10.0
# A higher level could not act, and would only take long to come down again.
_HIGHEST = 2 * math.log(1 + _MOST_GROWTH)


@final
class Adaptive(eqx.Module):
    """The option `inflation="adaptive"`."""


class Estimate(NamedTuple):
    """The inflation that one row calls for.

    Attributes:
        factors: For each channel's deviations. They are one where it is not observed.
        levels: What each channel remembers: the logarithm of the square of a factor.
        shares: The part of each output's variance that the update removed.
    """

    factors: Channels
    levels: Channels
    shares: Channels


def estimate(levels: Channels, n: int, interval: Interval, report: Report) -> Estimate:
    """From the levels so far, for an ensemble of n particles."""
    shares, squares = _signal(interval, report)
    slope, information = 0.5 * (shares * (squares - 1)).sum(), 0.5 * (shares**2).sum()
    weight = min(_WEIGHT_PER_PARTICLE * n, _MOST_WEIGHT)
    # With the slope in the divisor, no outlier can take a step beyond one.
    step = slope / (weight + information + jnp.maximum(slope, 0))
    # A channel that is seldom read must not inherit what the others have learnt in between.
    levels = jnp.where(interval.observed, (levels + _REMEMBERED * step).clip(0, _HIGHEST), levels)
    factors = jnp.where(interval.observed, jnp.exp(0.5 * jnp.maximum(levels + step, 0)), 1)
    return Estimate(jnp.minimum(factors, 1 + _MOST_GROWTH * shares.clip(0)), levels, shares)


def _signal(interval: Interval, report: Report) -> tuple[Channels, Channels]:
    """For each channel, the ensemble's share of its variance, and its squared standard miss."""
    (mean, var), noise = report.expected, interval.noise.variances
    usable = interval.observed & (var > 0) & jnp.isfinite(var)
    mean, var = jnp.where(usable, mean, 0), jnp.where(usable, var, 1)
    shares, squares = jnp.where(usable, 1 - noise / var, 0), (interval.y - mean) ** 2 / var
    if report.narrowed is None:
        return shares, squares
    # A law's channel has no noise of its own here, and its innovation is what is standard.
    lawful, known = noise == 0, ~jnp.isnan(report.innovations)
    scores = jnp.where(known, report.innovations, 1)
    return jnp.where(lawful, report.narrowed * known, shares), jnp.where(lawful, scores**2, squares)
