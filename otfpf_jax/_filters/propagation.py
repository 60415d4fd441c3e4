"""Carrying particles through an interval, by an exact transition or by a solver."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays import unless_differentiated
from .._checks import Fault
from .._linalg.kernels import diagonal, matmul, safe_sqrt, scatter
from .._models.base import AbstractModel, Time, dimension
from .._models.intervals import NODES, WEIGHTS, Interval
from .._models.linear import LinearModel
from .base import Key
from .beliefs import Ensemble
from .integration import Problem, equal_cell, integrate
from .noise import Cloud, RandomNoise, TransportNoise, depends_on_state
from .solvers import Stepping

Noise = RandomNoise | TransportNoise

# Above this size, a small ensemble is not worth a d × d transition or a q × q covariance.
_LARGE = 128
# A cell's length times the fastest rate. The quadrature of linear noise is then good to 1e-8.
_CELL = 0.25


def has_cheap_transition(model: AbstractModel, stepping: Stepping, n: int) -> bool:
    """Whether n particles should move by the exact transition."""
    d = dimension(model)
    return isinstance(model, LinearModel) and stepping.solver is None and (n > d or d <= _LARGE)


def propagate(
    model: AbstractModel,
    ensemble: Ensemble,
    origin: Float[Array, "n r"] | None,
    interval: Interval,
    stepping: Stepping,
    noise: Noise,
    key: Key,
) -> tuple[Cloud, list[Fault]]:
    """The particles at the end of the interval, with `origin` as the last of their riders."""
    particles, m = ensemble.particles, len(interval.y) * interval.plan.continuous
    riders = jnp.pad(particles[:, :0] if origin is None else origin, ((0, 0), (m, 0)))
    q, hidden = riders.shape[1], None
    if q and isinstance(noise, TransportNoise) and not interval.plan.noiseless:
        hidden = jnp.zeros((q,) if m > _LARGE else (q, q), particles.dtype)
    cloud = Cloud(particles, riders, hidden, ensemble.reference)
    if interval.transition is None:
        return _Flow(model, interval, stepping, noise, key, m).carry(cloud)
    moved = matmul(particles, interval.transition.flow.T) + interval.transition.shift(interval.held)
    cloud = cloud._replace(particles=moved[:, m:], riders=jnp.hstack([moved[:, :m], riders[:, m:]]))
    if not interval.plan.noiseless:
        cloud = noise.over_transition(cloud, interval.transition, key)
    return cloud, []


def outputs_of(model: AbstractModel, cloud: Cloud, interval: Interval) -> Float[Array, "n m"]:
    """What each particle expects to be observed."""
    if interval.plan.continuous:
        return cloud.riders[:, : len(interval.y)]
    return sampled_outputs(model, cloud.particles, interval)


def sampled_outputs(
    model: AbstractModel, particles: Float[Array, "n d"], interval: Interval
) -> Float[Array, "n m"]:
    """What each particle expects of a sample at the interval's end."""
    return jax.vmap(lambda x: model.output(interval.end, x, interval.inputs))(particles)


@dataclasses.dataclass(frozen=True)
class _Flow:
    """The drift by a solver, and the noise as kicks at the Gauss nodes of short cells."""

    model: AbstractModel
    interval: Interval
    stepping: Stepping
    noise: Noise
    key: Key
    integrals: int

    def carry(self, cloud: Cloud) -> tuple[Cloud, list[Fault]]:
        stepping, m = self.stepping, self.integrals
        controlled = stepping.estimates_error and (stepping.solver is None or stepping.dt is None)
        problem = Problem(
            self._field, per_particle=True, scale=_error_scale if controlled else None
        )
        if not stepping.implicit:
            # A first step beyond the stable range could overflow, and that would spoil gradients.
            rate = self._drift_rate(self.interval.start, cloud.particles)
            reach = lax.stop_gradient(rate * self.interval.span)
            problem = dataclasses.replace(problem, first_step=1 / jnp.maximum(reach, 1))
        if not self.interval.plan.noiseless:
            problem = dataclasses.replace(
                problem, stops=(*NODES, 1.0), cell=self._cell, jolt=self._jolt
            )
        y = (cloud.particles, cloud.riders[:, :m]) if m else (cloud.particles,)
        y, extra, stalled = integrate(
            stepping, problem, self.interval, y, (cloud.riders[:, m:], *cloud[2:])
        )
        return _as_cloud(y, extra), [stalled]

    def _field(self, t: Time, y: tuple, extra: Any) -> tuple:
        point = t, y[0], self.interval.held
        velocity = self.model.velocity(*point)
        return (velocity, self.model.output(*point)) if self.integrals else (velocity,)

    def _jolt(self, t: Time, y: tuple, extra: tuple, duration: Array, stop: Array) -> tuple:
        share = jnp.asarray(np.array([*WEIGHTS, 0]), duration.dtype)[stop % (len(WEIGHTS) + 1)]
        key = None if self.key is None else jax.random.fold_in(self.key, stop)

        def kick(cloud: Cloud) -> Cloud:
            return self.noise.kick(cloud, self.model, t, self.interval.held, share * duration, key)

        cloud = lax.cond(share > 0, kick, lambda cloud: cloud, _as_cloud(y, extra))
        m = self.integrals
        return (cloud.particles, cloud.riders[:, :m])[: len(y)], (cloud.riders[:, m:], *cloud[2:])

    def _cell(self, t: Time, y: tuple, extra: Any) -> Array:
        if self.stepping.dt is not None:
            return equal_cell(self.stepping, self.interval.span)
        frozen = dataclasses.replace(self, model=lax.stop_gradient(self.model))
        t, particles, span = lax.stop_gradient((t, y[0], self.interval.span))
        covs = jax.vmap(lambda x: frozen.model.diffusion(t, x, self.interval.held))
        cov = covs(particles if depends_on_state(self.model) else particles[:1]).mean(0)
        deviation = safe_sqrt(diagonal(cov) if cov.ndim == 2 else cov)

        # The rate is measured again where the noise will take the particles.
        cells = jnp.maximum(span * frozen._drift_rate(t, particles) / _CELL, 1)
        reached = particles + jnp.sqrt(span / cells) * deviation * scatter(particles)
        rate = frozen._drift_rate(t, reached) + frozen._noise_rate(t, reached)
        cells = jnp.clip(span * rate / _CELL, cells, 64 * cells)
        cells = jnp.maximum(cells, jnp.minimum(self.noise.rate(particles, span * cov) / 2, 32))
        if callable(self.model.Q):
            cells = jnp.maximum(cells, frozen._cells_for_time(particles.mean(0)))
        else:
            cells = jnp.where(unless_differentiated((cov == 0).all(), self.model.Q), 1, cells)
        if self.stepping.implicit:
            cells = jnp.minimum(cells, 16)
        # Powers of two stay put under a small change of the model, and so do the random draws.
        return jnp.exp2(-jnp.ceil(jnp.log2(cells) - 1e-3))

    def _drift_rate(self, t: Time, particles: Array) -> Array:
        """The Jacobian's spectral radius, by power iteration. Even powers suit an oscillation."""
        model, t, particles, u = lax.stop_gradient((self.model, t, particles, self.interval.held))
        _, jacobian = jax.linearize(jax.vmap(lambda x: model.velocity(t, x, u)), particles)

        def twice(direction: Array) -> tuple[Array, Array]:
            image = jacobian(jacobian(direction))
            size = jnp.abs(image).max()
            return image / size, size

        return jnp.nan_to_num(jnp.sqrt(twice(twice(scatter(particles))[0])[1]), posinf=0)

    def _noise_rate(self, t: Time, particles: Array) -> Array | float:
        """How fast the noise changes its own size, in units that make ten kicks of it a cell."""
        if not depends_on_state(self.model):
            return 0.0

        def deviation(x: Array) -> Array:
            cov = self.model.diffusion(t, x, lax.stop_gradient(self.interval.held))
            return safe_sqrt(diagonal(cov) if cov.ndim == 2 else cov) * jnp.ones_like(x)

        sizes = jax.vmap(deviation)(particles)
        changes = jax.jvp(jax.vmap(deviation), (particles,), (sizes * scatter(sizes),))[1]
        # A kick is first-order accurate in this rate, so it gets shorter cells than the drift.
        return 10 * jnp.nan_to_num((changes**2).sum(0) / (sizes**2).sum(0), posinf=0).max()

    def _cells_for_time(self, x: Array) -> Array:
        """More cells where Q changes much within the interval."""
        start, span, u = lax.stop_gradient(
            (self.interval.start, self.interval.span, self.interval.held)
        )
        fractions = (np.arange(1, 14) * (5**0.5 - 1) / 2 % 1).astype(span.dtype)
        values = jax.vmap(lambda t: self.model.diffusion(t, x, u))(
            start + span * np.sort(fractions)
        )
        variation = jnp.abs(jnp.diff(values, axis=0)).sum(0) / jnp.abs(values).max(0)
        return 8 * jnp.nan_to_num(variation).max()


def _as_cloud(y: tuple, extra: tuple) -> Cloud:
    return Cloud(y[0], jnp.hstack([*y[1:], extra[0]]), *extra[1:])


def _error_scale(before: tuple, after: tuple) -> tuple:
    """Errors count against the ensemble's spread, which has no units to choose."""

    def size(x: Array) -> Array:
        return x.std(0) + 0.01 * jnp.abs(x).mean(0)

    return jax.tree.map(lambda a, b: jnp.maximum(size(a), size(b)), before, after)
