"""Telling when single precision is not enough for a run.

The aim is a mean that is right to 0.05 standard deviations, and a variance that is right to 0.5%.
Each step adds a rounding error, and a filter forgets old errors as fast as it renews its variance.
So each component has a *memory* M, the number of steps whose errors it still holds:

    Mₜ = (1 − rₜ) Mₜ₋₁ + 1,    where rₜ is the share of the variance that step t renewed.

The mean m is then out by about ε |m| √M, and the variance by a share of about ε M.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._data.clock import Clock
from .._data.timeline import Steps
from .._engine.blocks import Block
from .._jax.sampling import ANY_KEY
from .._jax.scans import prefix_scan
from .._jax.tracing import reads
from .._linalg.kernels import diagonal, epsilon
from .._models.base import AbstractModel, example_state
from .._models.intervals import Interval
from .doubts import Doubt

_MEAN_ERROR, _VARIANCE_ERROR, _SPACING_ERROR = 0.05, 0.005, 0.05


class Losses(NamedTuple):
    """Whether rounding has spoilt a mean or a variance, at each step."""

    mean: Bool[Array, " T"]
    variance: Bool[Array, " T"]


class Estimate(NamedTuple):
    """Means and variances, for one step or for each."""

    mean: Float[Array, "*T d"]
    var: Float[Array, "*T d"]


def watch_rounding(
    model: AbstractModel,
    block: Block,
    before: Estimate,
    after: Estimate,
    memory: Float[Array, " d"],
    compensated: bool,
) -> tuple[Float[Array, " d"], Losses]:
    """The memory after a block, and the rows of the block that rounding has spoilt.

    A `compensated` mean keeps its own rounding errors, so those do not build up.
    """
    model, steps, before, after = lax.stop_gradient((model, block.rows.steps, before, after))
    eps, observed, var = epsilon(memory), steps.observed.any(1, keepdims=True), after.var

    def noises(interval: Interval, mean: Array) -> tuple[Array, Array, Array]:
        form = model.transition.gaussian
        cov = 0 * mean if form is None else form.diffusion(interval.end, mean, interval.held)
        process = interval.span * (diagonal(cov) if cov.ndim == 2 else cov) * jnp.ones_like(mean)
        return process, interval.noise.variances, interval.noise.exact

    noise, sensor, exact = lax.stop_gradient(block.map(noises, after.mean))
    # Errors fade as the variance is renewed: by noise, by decay, or by data that move the mean.
    renewed = noise + jnp.abs(var - before.var) + observed * (after.mean - before.mean) ** 2
    idle, kept = steps.idle[:, None], jnp.where(renewed < var, 1 - renewed / var, 0)
    share, added = prefix_scan(
        lambda a, b: (a[0] * b[0], a[1] * b[0] + b[1]),
        (jnp.where(idle, 1, kept), jnp.where(idle, 0, jnp.ones_like(kept))),
    )
    memories = share * memory + added

    # An update that shrinks a wide variance cancels digits, and errs in proportion to that width.
    size = jnp.abs(after.mean) * (1 if compensated else jnp.sqrt(memories))
    size = jnp.maximum(size, observed * 4 * jnp.sqrt(before.var))
    # A component that is known exactly has no standard deviation to measure an error against.
    uncertain = (var > 0) & ((noise > 0) | (before.var > (8 * eps * before.mean) ** 2))
    uncertain &= ~(exact.any(1, keepdims=True) & (var < 1e-6 * (before.var + noise)))
    coarse = uncertain & (0.5 * eps * size > _MEAN_ERROR * jnp.sqrt(var))
    blurred = ~exact & (0.25 * eps * jnp.abs(steps.y) > _MEAN_ERROR * jnp.sqrt(sensor))
    lost = coarse.any(1) | blurred.any(1)
    return memories[-1], Losses(lost, (eps * memories > _VARIANCE_ERROR).any(1))


def rounding_doubts(
    losses: Losses | None,
    model: AbstractModel,
    steps: Steps,
    clock: Clock,
    resumed: Array,
    padding: Bool[Array, " T"] | None,
) -> dict[str, Doubt]:
    """The doubts that single precision gives rise to. `losses` is `None` in double precision."""
    found, real = {}, jnp.ones(len(steps.span), bool) if padding is None else ~padding
    if clock.value.dtype == jnp.float32:
        found["rounded times"] = _rounded_times(clock, steps.span, resumed, real)
    if losses is None:
        return found

    def at(t: Array) -> list[Array]:
        point = t, example_state(model), jax.tree.map(lambda x: x[0], steps.inputs)
        values = [model.output(*point), model.sensor_noise(*point)]
        form, draw = model.transition
        if form is not None:
            return [*values, form.dynamics(*point), form.diffusion(*point)]
        return values if draw is None else [*values, draw(*point, ANY_KEY, True).x]

    found["rounded mean"] = Doubt.first(losses.mean & real)
    found["rounded variance"] = Doubt.first(losses.variance & real)
    if reads(at, steps.end[0]):
        spacing = steps.span.mean(where=real)
        coarse = (spacing > 0) & (epsilon(spacing) * jnp.abs(steps.end) > _SPACING_ERROR * spacing)
        found["rounded t"] = Doubt.first(coarse)
    return found


def _rounded_times(
    clock: Clock, spans: Float[Array, " T"], resumed: Bool[Array, ""], real: Bool[Array, " T"]
) -> Doubt:
    """Whether times that came in single precision may have lost their spacing."""
    times, spans = lax.stop_gradient((clock.value, spans))
    counted, last = real & (resumed | (jnp.arange(len(spans)) > 0)), spans[real.sum() - 1]
    spacing = jnp.where(counted, spans, 0).sum() / counted.sum()
    resolution = epsilon(times) * jnp.abs(times)
    # If all are tied there is no spacing to compare with, and only large times are in doubt.
    coarse = counted & (resolution > jnp.where(spacing > 0, _SPACING_ERROR * spacing, 1e-3))
    whole = (times == jnp.round(times)).all() & (resolution.max() < 1)
    even = (~counted | (spans == last)).all() & (last > 0)
    return Doubt.first(coarse, resolution).unless(whole | even | clock.residue.any())
