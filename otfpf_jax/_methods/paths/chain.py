"""A record as a Markov chain of nodes, each with a Gaussian transition and a likelihood.

    p(x, y) = ∏ₖ N(xₖ; fₖ(xₖ₋₁), Vₖ(xₖ₋₁)) gₖ(xₖ)

The first node is the belief that the run starts from. Each row then has one node, or several if
its interval is cut into pieces, of which the last has the row's observation. The transition is
exact for a linear model, for one step of a discrete model, and for an ODE. Otherwise f and V are
those of the extended Kalman filter from the point xₖ₋₁.

For increments, a node's state has the integrals of the output before the model's own state.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._beliefs.ensemble import Ensemble
from ..._beliefs.moments import Moments
from ..._beliefs.predictions import EnsemblePrediction
from ..._checks import Fault
from ..._forecasts.base import Keys
from ..._forecasts.particles import ParticleForecast, with_mean_noise
from ..._forecasts.sigma_points import sigma_points, sigma_weights
from ..._forecasts.tangent import Tangent, TangentForecast
from ..._jax.branches import select
from ..._jax.tracing import linearised
from ..._linalg.factored import Factored
from ..._linalg.kernels import diagonal, identity, matmul, safe_sqrt, sandwich
from ..._models import covariance
from ..._models.base import AbstractModel, gaussian_form
from ..._models.functions import sensor_noise_reads_state
from ..._models.intervals import Interval
from ..._models.outputs import linearised_output, sampled_outputs
from ..._models.sensors.channels import channels_with
from ..._updates.weights import log_likelihoods

Output = TypeVar("Output")
Point = Float[Array, " d"]
# An interval is cut into this many pieces, or else into one.
PIECES = 4


class Node(NamedTuple):
    """One node, or a stack of them.

    Attributes:
        first: Whether it is the belief that the run starts from.
        idle: Whether it only repeats the node before.
        row: The row that it belongs to.
        pieces_left: How many of that row's nodes follow it.
    """

    interval: Interval
    first: Bool[Array, ""]
    idle: Bool[Array, ""]
    row: Int[Array, ""]
    pieces_left: Int[Array, ""]

    def unless(self, dropped: Bool[Array, ""]) -> "Node":
        """The node, or if `dropped` one that neither moves nor observes anything."""
        own = self.interval
        interval = dataclasses.replace(
            own,
            end=jnp.where(dropped, own.start, own.end),
            span=jnp.where(dropped, 0, own.span),
            y=jnp.where(dropped, 0, own.y),
            observed=own.observed & ~dropped,
            due=None if own.due is None else own.due & ~dropped,
        )
        return self._replace(interval=interval, idle=self.idle | dropped)


def nodes_of(intervals: Interval, pieces: int, discrete: bool) -> Node:
    """The nodes of a record, from the stack of its intervals."""
    rows = np.r_[0, np.arange(len(intervals.span)).repeat(pieces)].astype(np.int32)
    left = ((-np.arange(len(rows))) % pieces).astype(np.int32)
    first = jnp.arange(len(rows)) == 0
    stacked = jax.tree.map(lambda x: jnp.asarray(x)[rows], intervals)

    def cut(node: Node) -> Node:
        if pieces == 1:
            return node.unless(node.first)
        whole, last = node.interval, node.pieces_left == 0
        number = (pieces - 1 - node.pieces_left).astype(whole.span.dtype)
        ends = whole.span * jnp.stack([number, number + 1]) / pieces
        begin, end = jnp.floor(ends) if discrete else ends
        piece = dataclasses.replace(
            whole,
            start=whole.start + begin,
            end=jnp.where(last, whole.end, whole.start + end),
            span=end - begin,
            observed=whole.observed & last,
            due=None if whole.due is None else whole.due & (number == 0),
        )
        return node._replace(interval=piece).unless(node.first)

    return jax.vmap(cut)(Node(stacked, first, first, jnp.asarray(rows), jnp.asarray(left)))


class Expansion(NamedTuple):
    """log g at a point, its gradient, and a positive semi-definite stand-in for −∇² log g."""

    value: Float[Array, ""]
    slope: Point
    curvature: Factored


class Chain(NamedTuple):
    """The model along the nodes.

    Attributes:
        start: The belief that the run starts from.
        tangent: It linearises the dynamics. It is `None` if they are linear, and solved exactly.
        flow: It moves many points at less cost, and is given if nonlinear dynamics have no noise.
        flat: If `start` stands for a flat prior in some directions, this whitens those. The first
            node's g is then the reciprocal of the density in them.
    """

    model: AbstractModel
    start: Moments
    tangent: TangentForecast | None
    flow: ParticleForecast | None
    flat: Float[Array, "q d"] | None = None

    def origin(self, node: Node) -> Point:
        """The mean of the first node."""
        return jnp.pad(self.start.mean, (node.interval.y.shape[-1] * node.interval.increments, 0))

    def transition(self, node: Node, before: Point) -> Tangent:
        """f, its Jacobian F, and V, at the state of the node before."""
        interval, m = node.interval, node.interval.integrals
        x, unit = before[m:], identity(len(before), before)
        if self.tangent is None:
            exact = interval.transition
            assert exact is not None
            mean, flow, noise = matmul(exact.flow, x), exact.flow, exact.noise
            mean += exact.shift(interval.held)
        else:
            point = Moments(x, Factored(*[jnp.zeros_like(unit[m:, m:])] * 2))
            mean, flow, noise = self.tangent.tangent(self.model, point, interval)[0]
        if noise.factor.shape != unit.shape:
            noise = noise.compress()
        return self._or_special(node, before, Tangent(mean, jnp.pad(flow, ((0, 0), (m, 0))), noise))

    def for_draws(
        self, node: Node, points: Float[Array, "n d"], use: Callable[[Tangent, Array], Output]
    ) -> Output:
        """`use(transition, bend)` from each point.

        The transition's mean includes `_bend`, and `bend` is the size of that in standard
        deviations of the noise.
        """
        if self.flow is not None:
            moved = self.flow(self.model, Ensemble(points), node.interval, Keys()).ensemble
            zeros = jnp.zeros_like(self.start.cov)

            def without_noise(before: Point, after: Point) -> Output:
                step = Tangent(after, zeros, Factored(zeros, zeros))
                return use(self._or_special(node, before, step), zeros[0, 0])

            return jax.vmap(without_noise)(points, moved.particles)

        def one(before: Point) -> Output:
            step = self.transition(node, before)
            bend, spread = self._bend(node, step), safe_sqrt(diagonal(step.noise.matrix))
            size = (jnp.abs(bend) / jnp.where(spread > 0, spread, jnp.inf)).max()
            return use(step._replace(mean=step.mean + bend), size)

        return jax.vmap(one)(points)

    def _or_special(self, node: Node, before: Point, moved: Tangent) -> Tangent:
        """The transition, or that of the first node or of an idle one."""
        m, unit = node.interval.integrals, identity(len(before), before)
        still = Tangent(before, unit, Factored(0 * unit, 0 * unit))
        prior = Factored(*(jnp.pad(x, (m, 0)) for x in jax.tree.leaves(self.start.factored)))
        first = Tangent(self.origin(node), 0 * unit, prior)
        return select(node.first, first, select(node.idle, still, moved))

    def _bend(self, node: Node, step: Tangent) -> Point:
        """What the curvature of the dynamics adds to the transition's mean, to leading order.

        The noise's variance grows from zero to V over the span h, so the addition is
        ½ h (E f(X) − f(x)) for X ~ N(x, V). A discrete model's last step adds its noise after f.
        """
        interval, m = node.interval, node.interval.integrals
        if self.tangent is None:
            return jnp.zeros_like(step.mean)
        form, points = gaussian_form(self.model), sigma_points(step.mean, step.noise.cholesky())
        rates = jax.vmap(form.dynamics, (None, 0, None))(interval.end, points[:, m:], interval.held)
        excess = (sigma_weights(rates) * (rates - rates[0])).sum(0)
        duration = interval.span - self.model.discrete
        usable = (duration > 0) & jnp.isfinite(excess)
        return jnp.pad(0.5 * duration * jnp.where(usable, excess, 0), (m, 0))

    def log_likelihoods(self, node: Node, points: Float[Array, "n d"]) -> Float[Array, " n"]:
        """log g at each point."""
        interval = node.interval
        if interval.increments:
            outputs = points[:, : interval.integrals]
        else:
            outputs = sampled_outputs(self.model, points, interval, weighted=True).values
        return self._of_outputs(interval, points, outputs)[0] + self._flattening(node, points)

    def _flattening(self, node: Node, points: Float[Array, "n d"]) -> Float[Array, " n"] | float:
        if self.flat is None:
            return 0.0
        white = matmul(points - self.start.mean[None], self.flat.T)
        return jnp.where(node.first, 0.5 * (white**2).sum(1), 0)

    def expansion(self, node: Node, x: Point) -> Expansion:
        """The curvature is Gauss and Newton's, Cᵀ D C, for the output's Jacobian C.

        For normal channels D is R⁻¹. For any other it is −∂² log g / ∂s², or zero if that is
        negative. An R that depends on the state adds its Fisher information.
        """
        model, interval, m = self.model, node.interval, len(node.interval.y)
        if interval.increments:
            outputs, C = x[:m], jnp.eye(m, len(x), dtype=x.dtype)
        else:
            found, C = linearised_output(model, x, interval)
            outputs = found.values[0]

        def log_density(outputs: Array, x: Array) -> Array:
            own = self._of_outputs(interval, x[None], outputs[None])[0]
            return (own + self._flattening(node, x[None]))[0]

        # The channels that have laws are independent, so one tangent gives all their curvatures.
        laws = channels_with(model.sensor, m)
        (value, (of_outputs, of_state)), (_, (second, _)) = jax.jvp(
            lambda outputs: jax.value_and_grad(log_density, (0, 1))(outputs, x),
            (outputs,),
            (jnp.asarray(laws, x.dtype),),
        )
        weights = jnp.where(laws & interval.observed & (second < 0), -second, 0)
        curvature = covariance.factored(weights, m).transform(C.T) if laws.any() else None
        if not laws.all():
            normal = self._normal_information(interval, x, C, interval.observed & ~laws)
            curvature = normal if curvature is None else curvature + normal
        assert curvature is not None
        return Expansion(value, matmul(C.T, of_outputs) + of_state, curvature)

    def fault(self, node: Node, x: Point) -> Fault:
        """The fault of a channel that is free of noise, and so has no density."""
        return self._of_outputs(node.interval, x[None], node.interval.y[None])[1]

    def _of_outputs(
        self, interval: Interval, points: Float[Array, "n d"], outputs: Float[Array, "n m"]
    ) -> tuple[Float[Array, " n"], Fault]:
        states = Ensemble(points[:, interval.integrals :])
        return log_likelihoods(self.model, EnsemblePrediction(interval, states, outputs))

    def _normal_information(
        self, interval: Interval, x: Point, C: Float[Array, "m d"], used: Bool[Array, " m"]
    ) -> Factored:
        def noise_at(x: Point) -> Interval:
            return with_mean_noise(self.model, interval, x[None, interval.integrals :], _only)

        whitener = noise_at(x).noise.whitener(used)[0]
        factor = covariance.colour(whitener, C.T)
        if sensor_noise_reads_state(self.model, interval.end, interval.own):
            full = whitener if whitener.ndim == 2 else jnp.diag(whitener)
            slopes = linearised(lambda x: sandwich(full, noise_at(x).noise.cov.matrix), x)[1]
            factor = jnp.hstack([factor, 0.5**0.5 * slopes.reshape(-1, len(x)).T])
        return Factored.of_factor(factor)


def _only(values: Array) -> Array:
    return values[0]
