"""Telling when single precision is not enough for a run.

The aim is a mean right to 0.05 standard deviations, and a variance to 0.5%.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._data.clock import Clock
from .._data.timeline import Steps
from .._linalg.kernels import diagonal, epsilon
from .._linalg.tracing import reads
from .._models.base import AbstractModel
from .._models.intervals import Interval
from .doubts import Finding

_MEAN_ERROR, _VARIANCE_ERROR, _SPACING_ERROR = 0.05, 0.005, 0.05


class Losses(NamedTuple):
    """Whether rounding has spoilt a mean or a variance, for one step or for each."""

    mean: Bool[Array, "*T"]
    variance: Bool[Array, "*T"]


def watch(
    model: AbstractModel, interval: Interval, before: Any, after: Any, memory: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Losses]:
    """Judges one step between two beliefs.

    `memory` counts, for each component, the steps whose rounding errors the filter still holds.
    """
    model, interval, before, after = lax.stop_gradient((model, interval, before, after))
    eps, observed, var = epsilon(memory), interval.observed.any(), after.var
    noise = model.diffusion(interval.end, after.mean, interval.held)
    noise = interval.span * (diagonal(noise) if noise.ndim == 2 else noise)
    # Errors fade as the variance is renewed: by noise, by decay, or by data that move the mean.
    renewed = noise + jnp.abs(var - before.var) + observed * (after.mean - before.mean) ** 2
    kept = jnp.where(renewed < var, 1 - renewed / var, 0)
    memory = jnp.where(observed | (interval.span > 0), kept * memory + 1, memory)

    # A mean without a residue gathers an error at each step. An update cancels what it shrinks.
    size = jnp.abs(after.mean) * (1 if after.compensates else jnp.sqrt(memory))
    size = jnp.maximum(size, observed * 4 * jnp.sqrt(before.var))
    uncertain = (var > 0) & ((noise > 0) | (before.var > (8 * eps * before.mean) ** 2))
    uncertain &= ~(interval.noise.exact.any() & (var < 1e-6 * (before.var + noise)))
    coarse = uncertain & (0.5 * eps * size > _MEAN_ERROR * jnp.sqrt(var))
    blurred = 0.25 * eps * jnp.abs(interval.y) > _MEAN_ERROR * jnp.sqrt(interval.noise.variances)
    lost = coarse.any() | (blurred & ~interval.noise.exact).any()
    return memory, Losses(lost, (eps * memory > _VARIANCE_ERROR).any())


def findings(losses: Losses, model: AbstractModel, steps: Steps) -> dict[str, Finding]:
    """The doubts about a run in single precision."""

    def at(t: Array) -> list[Array]:
        point = t, model.prior.mean, None if steps.held is None else steps.held[0]
        functions = model.velocity, model.diffusion, model.output
        return [model.sensor_noise(t), *(function(*point) for function in functions)]

    found = {"rounded mean": Finding.first(losses.mean)}
    found["rounded variance"] = Finding.first(losses.variance)
    if reads(at, steps.end[0]):
        spacing = steps.span.mean()
        coarse = (spacing > 0) & (epsilon(spacing) * jnp.abs(steps.end) > _SPACING_ERROR * spacing)
        found["rounded t"] = Finding.first(coarse)
    return found


def rounded_times(clock: Clock, spans: Float[Array, " T"], resumed: Bool[Array, ""]) -> Finding:
    """Whether times that came in single precision may have lost their spacing."""
    times, spans = lax.stop_gradient((clock.value, spans))
    counted = resumed | (jnp.arange(len(spans)) > 0)
    spacing = jnp.where(counted, spans, 0).sum() / counted.sum()
    resolution = epsilon(times) * jnp.abs(times)
    # If all are tied there is no spacing to compare with, and only large times are suspect.
    coarse = counted & (resolution > jnp.where(spacing > 0, _SPACING_ERROR * spacing, 1e-3))
    whole = (times == jnp.round(times)).all() & (resolution.max() < 1)
    even = (~counted | (spans == spans[-1])).all() & (spans[-1] > 0)
    return Finding.first(coarse, resolution).unless(whole | even | clock.residue.any())
