"""A model and its data, cut into the intervals that a filter steps through."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import unless_differentiated
from .._data.clock import Clock
from .._data.inputs import Input
from .._data.timeline import Steps, even_spacing
from .._linalg.batched import at_each
from .._linalg.factored import Factored
from .._linalg.pieces import piecewise
from .._sensors.channels import having, unwrapped
from . import covariance
from .base import AbstractModel, Time, dimension
from .coefficients import varying
from .impulses import dose
from .linear import inputs_reach_covariances, is_linear
from .plan import Plan
from .sensor import SensorNoise
from .transition import Transition, discretise, is_steady, varies_within_rows

# Gauss–Legendre quadrature on [0, 1], exact to degree five.
NODES = (0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5)
WEIGHTS = (5 / 18, 8 / 18, 5 / 18)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interval:
    """One of `Steps`, with the model's part in it.

    `y` is zero where it is not observed, and `noise` is its noise.
    `transition` is there if the filter asked for it. `process` is the Q of a discrete nonlinear
    model, if that is constant.
    """

    start: Time
    end: Time
    span: Time
    y: Float[Array, " m"]
    observed: Bool[Array, " m"]
    held: Input
    inputs: Float[Array, " p"] | None
    due: Bool[Array, ""] | None
    noise: SensorNoise
    transition: Transition | None
    plan: Plan = dataclasses.field(metadata={"static": True})
    process: Factored | None = None

    @property
    def integrals(self) -> int:
        """How many integrals of the output are observed: one for each channel, or none."""
        return len(self.y) * self.plan.continuous

    @property
    def own(self) -> Input:
        """The inputs that the observation uses."""
        return self.held if self.plan.continuous else self.inputs


def dosed(
    model: AbstractModel, particles: Float[Array, "n d"], interval: Interval
) -> Float[Array, "n d"]:
    """The particles after any impulse at the interval's start. A transition holds that already."""
    if interval.due is None:
        return particles
    return particles + jax.vmap(dose(model, interval.start, interval.held, interval.due))(particles)


def sampled_outputs(
    model: AbstractModel, particles: Float[Array, "n d"], interval: Interval
) -> Float[Array, "n m"]:
    """What each particle expects of a sample at the interval's end."""
    outputs = at_each(lambda x: model.output(interval.end, x, interval.inputs), particles)
    return outputs if is_linear(model) else unwrapped(model.sensor, outputs)


def time_signal(model: AbstractModel, interval: Interval, states: Array, t: Time) -> Array:
    """All that acts between two rows, at time t, at one fixed state like those given."""
    x = jnp.atleast_2d(states)[0, : dimension(model)]
    # At a component of exactly zero, a term in proportion to it would not show.
    x = lax.stop_gradient(jnp.where(x == 0, 1e-3, x))
    parts = [model.dynamics(t, x, interval.held), model.diffusion(t, x, interval.held)]
    if interval.plan.continuous:
        parts += [model.output(t, x, interval.held), model.sensor_noise(t, x, interval.held)]
    return jnp.hstack([part.ravel() for part in parts])


class Row(NamedTuple):
    """A step, and its place in a table of transitions.

    `repeats` says that the matrices and the missing channels are those of the row before.
    """

    step: Steps
    slot: Int[Array, " T"] | None
    repeats: Bool[Array, " T"] | None


class Schedule:
    """Makes intervals, a block of `rows` at a time, and does only once what they share.

    On an even grid three transitions serve all rows: none for padding, the first, and the rest.
    """

    def __init__(
        self,
        model: Any,
        steps: Steps,
        clock: Clock,
        plan: Plan,
        transitions: bool,
        padding: Bool[Array, " T"] | None = None,
    ):
        self._model, self.plan, self._transitions = model, plan, transitions
        self._channels = steps.y.shape[1]
        self._noise = None if callable(model.R) else self._noise_of(model.R)
        self._process = None
        if model.discrete and not is_linear(model) and not callable(model.Q):
            self._process = covariance.factored(model.Q, dimension(model))
        self._shared: Transition | None = None
        self.rows = Row(steps, None, None)
        if transitions and plan.even is not False and is_steady(model, plan.continuous):
            self._share(steps, clock, padding)

    @property
    def row_size(self) -> int:
        """Roughly how many numbers a block's table holds for each row."""
        if not self._transitions or (self._shared is not None and self.plan.even):
            return 0
        # Coefficients that vary are probed at many times in each row.
        copies = 24 if varies_within_rows(self._model, self.plan) else 3
        return copies * (dimension(self._model) + self._channels * self.plan.continuous) ** 2

    def table(self, block: Row) -> tuple[Transition | None, Row]:
        """The transitions of a block of rows, and the rows with their slots in it."""
        shared, count = self._shared, len(block.step.span)
        if not self._transitions or (shared is not None and self.plan.even):
            return shared, block

        def separately(model: AbstractModel, step: Steps) -> Transition:
            return discretise(model, self.plan, step.start, step.span, step.held)

        if shared is None or block.slot is None or count < 3:
            return separately(self._model, block.step), block._replace(slot=jnp.arange(count))
        padded = jax.tree.map(
            lambda x: jnp.pad(x, [(0, count - 3)] + [(0, 0)] * (x.ndim - 1)), shared
        )
        # Without the checkpoint, the branch not taken would fill its residuals with zeros.
        table = lax.cond(
            self._even, lambda *_: padded, jax.checkpoint(separately), self._model, block.step
        )
        return table, block._replace(slot=jnp.where(self._even, block.slot, jnp.arange(count)))

    def interval(self, table: Transition | None, row: Row) -> Interval:
        """One row's interval."""
        transition = jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, row.slot, 0, False, allow_negative_indices=False),
            table,
        )
        step = row.step._replace(y=jnp.where(row.step.observed, row.step.y, 0))
        if transition is not None and step.due is not None:
            transition = transition.after(dose(self._model, step.start, step.held, step.due))
        return Interval(*step, self._sensor(step, transition), transition, self.plan, self._process)

    def without_data(self, step: Steps) -> Steps:
        """The steps, with zeros for all the data that the covariances do not depend on."""
        names = ["y"] if inputs_reach_covariances(self._model) else ["y", "held", "inputs"]
        data = {name: getattr(step, name) for name in names}
        return step._replace(**jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), data))

    def _share(self, steps: Steps, clock: Clock, padding: Array | None) -> None:
        even, spacing = even_spacing(clock, padding)
        spacing = spacing.astype(steps.span.dtype)
        self._even = self.plan.even or unvmap_all(unless_differentiated(even, clock.value))
        spans = jnp.stack([0 * spacing, steps.span[0], spacing])
        self._shared = discretise(self._model, self.plan, 0 * spans, spans)
        slot = jnp.minimum(jnp.arange(len(steps.span)) + 1, 2)
        slot = slot if padding is None else jnp.where(padding, 0, slot)
        span = jnp.where(self._even & (slot == 2), spacing, steps.span)
        same = (span[1:] == span[:-1]) & (steps.observed[1:] == steps.observed[:-1]).all(1)
        same = jnp.pad(same, (1, 0))
        differ = varying(self._model) & set("CR") or callable(self._model.impulse)
        self.rows = Row(steps._replace(span=span), slot, None if differ else same)

    def _sensor(self, step: Steps, transition: Transition | None) -> SensorNoise:
        model: AbstractModel = self._model
        if self._noise is not None:
            return self._noise.scale(step.span) if self.plan.continuous else self._noise
        # Where R depends on the state, the forecast puts its mean in the place of this.
        state = model.prior.mean
        if not self.plan.continuous:
            cov = model.sensor_noise(step.end, state, step.inputs)
        elif transition is not None and transition.sensor is not None:
            cov = transition.sensor
        else:
            cov = _integral(
                lambda t: model.sensor_noise(t, state, step.held),
                model.jumps,
                step.start,
                step.span,
            )
        return self._noise_of(cov)

    def _noise_of(self, cov: Array) -> SensorNoise:
        """A channel with a law of its own has no noise here, so that its output shows."""
        if self._model.sensor is not None:
            cov = jnp.where(having(self._model.sensor, self._channels), 0, cov)
        return SensorNoise.of(cov, self._channels)


def _integral(function: Callable, jumps: Array | None, start: Time, span: Time) -> Array:
    """By Gauss–Legendre quadrature, on each piece where the function is smooth."""
    nodes, weights = (x.astype(span.dtype) for x in np.polynomial.legendre.leggauss(8))

    def one_more(total: Array, start: Time, span: Time, _: Array) -> Array:
        values = jax.vmap(function)(start + 0.5 * span * (1 + nodes))
        return total + 0.5 * span * (jnp.moveaxis(values, 0, -1) * weights).sum(-1)

    return piecewise(one_more, jnp.zeros_like(function(start)), function, jumps, start, span)
