"""Multiplicative inflation that is estimated from the innovations.

Let a be the ensemble's share of a channel's predicted variance, and z the channel's standardised
prediction error. Each update gives a damped Newton step δ of its log-likelihood, in the logarithm
of the ensemble's variance:

    g = ½ Σ a (z² − 1),    δ = g / (min(0.15 N, 10) + ½ Σ a² + max(g, 0))
    θ ← θ + 0.03 δ,        λ = exp(max(θ + δ, 0) / 2)

Here g is the slope and ½ Σ a² the Fisher information. The term in N acts as a prior, as if the
ensemble itself had measured that variance. Each observed channel has its own level θ ≥ 0 and factor
λ, which `widening.py` applies. The whole step acts at once and θ remembers a little of it, so a
lost track is met within a few rows, and a lasting model error within some hundreds. The inflation
follows the update, so the likelihood stays that of true predictions.

The rule is this library's own. The idea of estimating inflation from the innovations' likelihood is
in Anderson (2007), "An adaptive covariance inflation error correction algorithm for ensemble
filters".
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
# λ is at most 1 + 10 a, so that a channel that says next to nothing is hardly inflated.
_MOST_GROWTH = 10.0
# A higher level could not act, and would only take long to come down again.
_HIGHEST_LEVEL = 2 * math.log(1 + _MOST_GROWTH)


@final
class Adaptive(eqx.Module):
    """The option `inflation="adaptive"`."""


class Estimate(NamedTuple):
    """The inflation that one row calls for, by channel.

    Attributes:
        factors: λ, which is one where the channel is not observed.
        levels: θ, for the next row.
        shares: a, which is also the fraction of the output's variance that the update removed.
    """

    factors: Channels
    levels: Channels
    shares: Channels


def estimate(levels: Channels, n: int, interval: Interval, report: Report) -> Estimate:
    """One step of the rule, from the levels so far, for an ensemble of n particles."""
    shares, squares = _shares_and_squared_errors(interval, report)
    slope, information = 0.5 * (shares * (squares - 1)).sum(), 0.5 * (shares**2).sum()
    weight = min(_WEIGHT_PER_PARTICLE * n, _MOST_WEIGHT)
    # With the slope in the divisor, no outlier can take a step beyond one.
    step = slope / (weight + information + jnp.maximum(slope, 0))
    # A channel that is seldom read must not inherit what the others have learnt in between.
    levels = jnp.where(
        interval.observed, (levels + _REMEMBERED * step).clip(0, _HIGHEST_LEVEL), levels
    )
    factors = jnp.where(interval.observed, jnp.exp(0.5 * jnp.maximum(levels + step, 0)), 1)
    return Estimate(jnp.minimum(factors, 1 + _MOST_GROWTH * shares.clip(0)), levels, shares)


def _shares_and_squared_errors(interval: Interval, report: Report) -> tuple[Channels, Channels]:
    """a and z² for each channel."""
    (mean, var), noise = report.expected, interval.noise.variances
    usable = interval.observed & (var > 0) & jnp.isfinite(var)
    mean, var = jnp.where(usable, mean, 0), jnp.where(usable, var, 1)
    shares, squares = jnp.where(usable, 1 - noise / var, 0), (interval.y - mean) ** 2 / var
    if report.narrowing is None:
        return shares, squares
    # A non-normal channel has R = 0 here. Its a comes from moment matching, and z from its sensor.
    non_normal, known = noise == 0, ~jnp.isnan(report.innovations)
    scores = jnp.where(known, report.innovations, 1)
    shares = jnp.where(non_normal, report.narrowing.share * known, shares)
    return shares, jnp.where(non_normal, scores**2, squares)
