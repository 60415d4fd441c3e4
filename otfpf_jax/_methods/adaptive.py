"""Inflation that is estimated from the innovations.

Each update gives one Newton step of its log-likelihood in the logarithm of the forecast's variance,
held back as if the ensemble itself had measured that variance. The whole step is applied at once,
and a small part of it is remembered. So a lost track is met within a few rows, and a lasting error
of the model within some hundreds. The next forecast is what gets wider, so the likelihood stays
that of true predictions.
"""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._models.intervals import Interval
from .._updates.base import Report

Scalar = Float[Array, ""]

# These were chosen on Lorenz-63 and Lorenz-96, with and without an error in the model.
_WEIGHT_PER_PARTICLE, _MOST_WEIGHT, _REMEMBERED = 0.15, 10.0, 0.03


@final
class Adaptive(eqx.Module):
    """The option `inflation="adaptive"`."""


def adapted(level: Scalar, n: int, interval: Interval, report: Report) -> tuple[Scalar, Scalar]:
    """The factor for this row's deviations, and the next `level`, a logarithm of its square."""
    shares, squares = _signal(interval, report)
    slope, information = 0.5 * (shares * (squares - 1)).sum(), 0.5 * (shares**2).sum()
    weight = min(_WEIGHT_PER_PARTICLE * n, _MOST_WEIGHT)
    # With the slope in the divisor, no outlier can take a step beyond one.
    step = slope / (weight + information + jnp.maximum(slope, 0))
    level = jnp.maximum(level + _REMEMBERED * step, 0)
    return jnp.where(interval.observed.any(), jnp.exp(0.5 * jnp.maximum(level + step, 0)), 1), level


def _signal(interval: Interval, report: Report) -> tuple[Array, Array]:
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
