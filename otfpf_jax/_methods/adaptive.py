"""Inflation that is estimated from the innovations, and applied to what the update has shrunk.

Each update gives one Newton step of its log-likelihood in the logarithm of the forecast's variance,
held back as if the ensemble itself had measured that variance. The whole step is applied at once,
and each observed channel remembers a small part of it. So a lost track is met within a few rows,
and a lasting error of the model within some hundreds. The next forecast is what gets wider, so the
likelihood stays that of true predictions.

An update changes the law of the observed outputs, and leaves that of the state given those outputs
as it was. Nothing would ever take back an inflation of that remainder. So only the outputs'
deviations are widened, and the state follows them by regression. docs/mathematics.md has the
equations.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._beliefs.ensemble import Ensemble
from .._linalg.kernels import epsilon, gram, matmul, safe_sqrt, scatter
from .._linalg.polar import floored_inverse_root
from .._linalg.tracing import has_forward_mode, without_derivatives
from .._models.base import AbstractModel
from .._models.intervals import Interval
from .._models.outputs import sampled_outputs
from .._updates.base import Report
from .._updates.localization import Localization

Scalar = Float[Array, ""]
Channels = Float[Array, " m"]

# These were chosen on Lorenz-63 and Lorenz-96, with and without an error in the model.
_WEIGHT_PER_PARTICLE, _MOST_WEIGHT, _REMEMBERED = 0.15, 10.0, 0.03
# A direction's deviations grow by at most so many times the share of its variance that was removed.
_MOST_GROWTH = 10.0
# A hidden component starts to follow the outputs, and follows them in full, when its F statistic
# is so many standard deviations above that of chance.
_DOUBTFUL, _SIGNIFICANT = 2.0, 5.0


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
    levels = jnp.where(interval.observed, jnp.maximum(levels + _REMEMBERED * step, 0), levels)
    factors = jnp.where(interval.observed, jnp.exp(0.5 * jnp.maximum(levels + step, 0)), 1)
    return Estimate(factors, levels, shares)


def widened(
    model: AbstractModel,
    posterior: Ensemble,
    interval: Interval,
    wanted: Estimate,
    localization: Localization | None,
) -> Ensemble:
    """The ensemble with its observed outputs inflated. Its mean stays where it is."""
    particles, growth = posterior.particles, wanted.factors - 1
    outputs = sampled_outputs(model, particles, interval).values
    signal = _unit_columns(outputs) * safe_sqrt(wanted.shares)
    deviations = particles - posterior.mean
    read = without_derivatives(lambda x: _read_components(model, x, interval), particles)
    if localization is None:
        return posterior.moved_to(particles + _spread(deviations, read, signal, growth))

    def component(values: Array, read: Array, near: Array, taper: Array) -> Array:
        own_growth = jnp.where(taper > 0, growth[near], 0)
        return _spread(values[:, None], read[None], taper * signal[:, near], own_growth)[:, 0]

    added = jax.vmap(component, (1, 0, 0, 0), 1)(
        deviations, read, localization.channels, localization.roots()
    )
    return posterior.moved_to(particles + added)


def _spread(
    deviations: Float[Array, "n d"],
    read: Bool[Array, " d"],
    signal: Float[Array, "n m"],
    growth: Channels,
) -> Float[Array, "n d"]:
    """What is added to the deviations: P diag(growth) Pᵀ X, for the components that earn it.

    P is `signal` with its singular values raised to one, but for those too weak to bear the growth.
    """
    floor = epsilon(signal) ** 0.75 * (1 + (signal**2).sum())
    threshold = jnp.maximum(growth.max() / _MOST_GROWTH, floor)
    if signal.shape[1] <= len(signal):
        directions = matmul(signal, floored_inverse_root(gram(signal.T), threshold))
    else:
        directions = matmul(floored_inverse_root(gram(signal), threshold), signal)
    along = matmul(directions.T, deviations)
    credit = _significance(along, deviations, (directions**2).sum())
    return jnp.where(read, 1, credit) * matmul(directions * growth, along)


def _significance(
    along: Float[Array, "m d"], deviations: Float[Array, "n d"], count: Scalar
) -> Float[Array, " d"]:
    """From 0 to 1, how surely each component is correlated with `count` directions of the outputs.

    Random noise gives every component a chance correlation anew at each row. Inflating that would
    make a component grow without bound, though the data say nothing of it.
    """
    total, explained = (deviations**2).sum(0), (along**2).sum(0)
    count, spare = jnp.maximum(count, 1), jnp.maximum(len(deviations) - 1 - count, 1)
    rest = jnp.maximum(total - explained, epsilon(total) * total)
    statistic = (explained / count) / (jnp.where(total > 0, rest, 1) / spare)
    score = (statistic - 1) / jnp.sqrt(2 / count + 2 / spare)
    return ((score - _DOUBTFUL) / (_SIGNIFICANT - _DOUBTFUL)).clip(0, 1)


def _read_components(
    model: AbstractModel, particles: Float[Array, "n d"], interval: Interval
) -> Bool[Array, " d"]:
    """The components on which an observed output depends, at any of the particles."""

    def mixture(x: Array) -> Scalar:
        output = model.output(interval.end, x, interval.own)
        return jnp.where(interval.observed, scatter(output) * output, 0).sum()

    if not has_forward_mode(mixture, particles[0]):
        return jnp.ones(particles.shape[1], bool)
    return (jax.vmap(jax.grad(mixture))(particles) != 0).any(0)


def _unit_columns(outputs: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Each output's deviations at unit length, or zeros where they are only rounding errors."""
    outputs = jnp.where(jnp.isfinite(outputs).all(0), outputs, 0)
    deviations = outputs - outputs.mean(0)
    squares = (deviations**2).sum(0)
    real = squares > (16 * epsilon(outputs)) ** 2 * (outputs**2).sum(0)
    return jnp.where(real, deviations * jax.lax.rsqrt(jnp.where(real, squares, 1)), 0)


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
