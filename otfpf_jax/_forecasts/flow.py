"""Moving particles along the drift by a solver, with the noise added in kicks."""

import dataclasses
import functools
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._beliefs.ensemble import Augmented
from .._checks import Fault
from .._linalg.draws import Key
from .._models.base import AbstractModel, Time, dimension
from .._models.intervals import NODES, WEIGHTS, Interval
from .culprits import solver_culprits
from .integration import Problem, equal_cell, integrate, key_at
from .motion import AbstractMotion
from .noise import AbstractNoise
from .solvers import Stepping
from .time_scales import TimeScales


@final
@dataclasses.dataclass(frozen=True)
class Flow(AbstractMotion):
    """The drift by a solver, and the noise as kicks at the Gauss nodes of short cells."""

    noise: AbstractNoise
    stepping: Stepping

    exact = False

    @property
    def fixed_dt(self) -> float | None:
        return self.stepping.fixed_dt

    def __call__(
        self, model: AbstractModel, moving: Augmented, interval: Interval, key: Key
    ) -> tuple[Augmented, list[Fault]]:
        def pose(piece: Interval, number: Array, y: Array) -> Problem:
            return _Piece(self, model, piece, number, key).problem(y[:, : dimension(model)])

        solution = integrate(self.stepping, pose, model, interval, *_apart(moving, interval))
        faults = [*solver_culprits(model, interval, solution), *solution.faults()]
        return _together(solution.result, solution.extra, interval), faults


@dataclasses.dataclass(frozen=True)
class _Piece:
    """A part of an interval on which the model is smooth in time."""

    flow: Flow
    model: AbstractModel
    interval: Interval
    number: Int[Array, ""]
    key: Key

    def problem(self, particles: Array) -> Problem:
        stepping = self.flow.stepping
        controlled = stepping.estimates_error and (stepping.solver is None or stepping.dt is None)
        scales = TimeScales.of(self.model, self.interval)
        # Between kicks a stiff mode decays to nothing, and need not be followed all the way down.
        floor: Any = 0.0
        if stepping.implicit:
            spread = scales.least_spread(particles) * jnp.ones_like(particles[0])
            floor = jnp.pad(spread, (0, self.interval.integrals))
        problem = Problem(
            self._field,
            per_particle=True,
            scale=functools.partial(_error_scale, floor) if controlled else None,
            longest_step=scales.step_for_derivatives(particles, stepping.implicit),
        )
        if not stepping.implicit:
            # A first step beyond the stable range could overflow, and that would spoil gradients.
            reach = scales.span * scales.drift_rate(scales.start, particles)
            problem = dataclasses.replace(problem, first_step=1 / jnp.maximum(reach, 1))
        if self.interval.plan.noiseless:
            return problem

        def cell(t: Time, y: Array, extra: Any) -> Array:
            if stepping.dt is not None:
                return equal_cell(stepping, self.interval.span)
            return scales.cell(
                t, y[:, : particles.shape[1]], self.flow.noise.rate, stepping.implicit
            )

        return dataclasses.replace(
            problem, stops=(*NODES, 1.0), cell=cell, at_stop=self._kick, quiet_end=True
        )

    def _field(self, t: Time, y: Array, extra: Any) -> Array:
        point = t, y[: dimension(self.model)], self.interval.held
        velocity = self.model.velocity(*point)
        return (
            jnp.hstack([velocity, self.model.output(*point)])
            if self.interval.integrals
            else velocity
        )

    def _kick(self, t: Time, y: Array, extra: Augmented, duration: Array, stop: Array) -> tuple:
        share = jnp.asarray(np.array([*WEIGHTS, 0]), duration.dtype)[stop % (len(WEIGHTS) + 1)]
        key = None if self.key is None else key_at(self.key, self.number, stop)

        moving, held = _together(y, extra, self.interval), self.interval.held
        return _apart(
            self.flow.noise.kick(moving, self.model, t, held, share * duration, key), self.interval
        )


def _apart(moving: Augmented, interval: Interval) -> tuple[Float[Array, "n d+m"], Augmented]:
    """What the solver moves, which is the particles and any integrals, and the rest."""
    m = interval.integrals
    rest = moving._replace(particles=moving.particles[:, :0], carried=moving.carried[:, m:])
    return jnp.hstack([moving.particles, moving.carried[:, :m]]), rest


def _together(y: Float[Array, "n d+m"], rest: Augmented, interval: Interval) -> Augmented:
    d = y.shape[1] - interval.integrals
    return rest._replace(particles=y[:, :d], carried=jnp.hstack([y[:, d:], rest.carried]))


def _error_scale(floor: Any, before: Array, after: Array) -> Array:
    """Errors count against the ensemble's spread, which has no units to choose."""
    sizes = [y.std(0) + 0.01 * jnp.abs(y).mean(0) for y in (before, after)]
    return jnp.maximum(jnp.maximum(*sizes), floor)
