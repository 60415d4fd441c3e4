"""Carrying particles through an interval, by an exact transition or by a solver."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._checks import Fault
from .._linalg.kernels import matmul
from .._models.base import AbstractModel, Time, dimension
from .._models.intervals import NODES, WEIGHTS, Interval
from .._models.linear import LinearModel
from .base import Key
from .beliefs import Ensemble
from .culprits import solver_culprits
from .integration import Problem, equal_cell, integrate, key_at
from .noise import Cloud, RandomNoise, TransportNoise
from .solvers import Stepping
from .time_scales import TimeScales

Noise = RandomNoise | TransportNoise

# Above this size, a small ensemble is not worth a d × d transition or a q × q covariance.
_LARGE = 128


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
        return _carry(model, interval, stepping, noise, key, cloud, m)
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


def _carry(
    model: AbstractModel,
    interval: Interval,
    stepping: Stepping,
    noise: Noise,
    key: Key,
    cloud: Cloud,
    m: int,
) -> tuple[Cloud, list[Fault]]:
    def pose(piece: Interval, number: Array, y: tuple) -> Problem:
        return _Flow(model, piece, number, stepping, noise, key, m).problem(y[0])

    y = (cloud.particles, cloud.riders[:, :m]) if m else (cloud.particles,)
    solution = integrate(stepping, pose, model, interval, y, (cloud.riders[:, m:], *cloud[2:]))
    culprits = solver_culprits(model, interval, solution)
    return _as_cloud(solution.result, solution.extra), [*culprits, *solution.faults()]


@dataclasses.dataclass(frozen=True)
class _Flow:
    """The drift by a solver, and the noise as kicks at the Gauss nodes of short cells."""

    model: AbstractModel
    interval: Interval
    piece: Array
    stepping: Stepping
    noise: Noise
    key: Key
    integrals: int

    def problem(self, particles: Array) -> Problem:
        stepping = self.stepping
        controlled = stepping.estimates_error and (stepping.solver is None or stepping.dt is None)
        scales = TimeScales.of(self.model, self.interval)
        problem = Problem(
            self._field,
            per_particle=True,
            scale=_error_scale if controlled else None,
            longest_step=scales.step_for_derivatives(particles, stepping.implicit),
        )
        if not stepping.implicit:
            # A first step beyond the stable range could overflow, and that would spoil gradients.
            reach = scales.span * scales.drift_rate(scales.start, particles)
            problem = dataclasses.replace(problem, first_step=1 / jnp.maximum(reach, 1))
        if self.interval.plan.noiseless:
            return problem

        def cell(t: Time, y: tuple, extra: Any) -> Array:
            if stepping.dt is not None:
                return equal_cell(stepping, self.interval.span)
            return scales.cell(t, y[0], self.noise.rate, stepping.implicit)

        return dataclasses.replace(problem, stops=(*NODES, 1.0), cell=cell, jolt=self._jolt)

    def _field(self, t: Time, y: tuple, extra: Any) -> tuple:
        point = t, y[0], self.interval.held
        velocity = self.model.velocity(*point)
        return (velocity, self.model.output(*point)) if self.integrals else (velocity,)

    def _jolt(self, t: Time, y: tuple, extra: tuple, duration: Array, stop: Array) -> tuple:
        share = jnp.asarray(np.array([*WEIGHTS, 0]), duration.dtype)[stop % (len(WEIGHTS) + 1)]
        key = None if self.key is None else key_at(self.key, self.piece, stop)

        def kick(cloud: Cloud) -> Cloud:
            return self.noise.kick(cloud, self.model, t, self.interval.held, share * duration, key)

        cloud = lax.cond(share > 0, kick, lambda cloud: cloud, _as_cloud(y, extra))
        m = self.integrals
        return (cloud.particles, cloud.riders[:, :m])[: len(y)], (cloud.riders[:, m:], *cloud[2:])


def _as_cloud(y: tuple, extra: tuple) -> Cloud:
    return Cloud(y[0], jnp.hstack([*y[1:], extra[0]]), *extra[1:])


def _error_scale(before: tuple, after: tuple) -> tuple:
    """Errors count against the ensemble's spread, which has no units to choose."""

    def size(x: Array) -> Array:
        return x.std(0) + 0.01 * jnp.abs(x).mean(0)

    return jax.tree.map(lambda a, b: jnp.maximum(size(a), size(b)), before, after)
