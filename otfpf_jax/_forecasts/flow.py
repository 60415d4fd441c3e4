"""Moving particles along dX = f dt + dB, Cov(dB) = Q dt, by operator splitting.

A solver follows the drift f alone. In a cell of length h it stops at the three Gauss–Legendre nodes
cₖ h, and at each the particles get a kick: the noise of the duration wₖ h, all at one instant,
where wₖ is the node's weight. For a linear drift A x the kicks add the covariance

    h Σₖ wₖ exp(A (1 − cₖ) h) Q exp(A (1 − cₖ) h)ᵀ,

which is Gauss's quadrature of the exact integral. One node would give the splitting of Strang
(1968), "On the construction and comparison of difference schemes". Three give the scheme SABA₃ of
Laskar and Robutel (2001), "High order symplectic integrators for perturbed Hamiltonian systems".
"""

import dataclasses
import functools
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._beliefs.ensemble import Augmented
from .._checks import Fault
from .._integration.brownian import GAUSS_NODES, GAUSS_WEIGHTS, GivenPath
from .._integration.loop import integrate, key_of_piece
from .._integration.problem import Fraction, Problem, Stop, fraction_for_dt
from .._integration.solvers import Stepping
from .._integration.time_scales import CellRule, TimeScales
from .._jax.draws import Key
from .._jax.threefry import fold_in
from .._linalg.kernels import side_by_side
from .._models.base import AbstractModel, dimension, gaussian_form
from .._models.intervals import Interval
from .._models.transition import Time
from .motion import AbstractMotion
from .nonfinite import nonfinite_in_solver

# With random noise a cell may be this long, since the sampling error far exceeds the splitting's.
_TIME_CONSTANTS_WITH_DRAWS = 1.0


@final
class Flow(AbstractMotion):
    """The splitting above. With a `path`, which drives a lone particle, the kicks follow it."""

    stepping: Stepping = eqx.field(static=True)
    path: GivenPath | None = None

    exact = False

    @property
    def fixed_dt(self) -> float | None:
        return self.stepping.fixed_dt

    def __call__(
        self, model: AbstractModel, moving: Augmented, interval: Interval, key: Key
    ) -> tuple[Augmented, list[Fault]]:
        def problem_on(piece: Interval, number: Int[Array, ""], y: Array) -> Problem:
            particles = y[:, : dimension(model)]
            return _Piece(self, model, piece, key_of_piece(key, number)).problem(particles)

        solution = integrate(self.stepping, problem_on, model, interval, *_split(moving, interval))
        faults = nonfinite_in_solver(model, interval, solution, self.stepping.implicit)
        faults += solution.faults()
        return _join(solution.result, solution.args, interval), faults


@dataclasses.dataclass(frozen=True)
class _Piece:
    """Builds the problem of one piece. Its y and args are the two results of `_split`."""

    flow: Flow
    model: AbstractModel
    interval: Interval
    key: Key

    def problem(self, particles: Array) -> Problem:
        stepping, noise = self.flow.stepping, self.flow.noise
        scales = TimeScales.of(self.model, self.interval)
        # Between kicks a stiff mode decays to nothing, and need not be followed all the way down.
        # Nor need a particle's path be far more exact than the draws that scatter it.
        floor: Array | float = 0.0
        if stepping.implicit or (noise is not None and noise.random):
            spread = scales.least_spread(particles) * jnp.ones_like(particles[0])
            floor = jnp.pad(spread, (0, self.interval.integrals))
        scale = functools.partial(spread_scale, floor) if stepping.adapts_by_default else None
        field = self._vector_field
        problem = Problem(field, per_particle=True, error_scale=scale, users_field=field)
        problem = with_step_limits(problem, stepping, scales, particles)
        if noise is None:
            return problem

        rule = CellRule(kick_rate=noise.rate, implicit=stepping.implicit)
        if noise.random and stepping.solver is None and scales.form.constant_cov is not None:
            rule = rule._replace(time_constants=_TIME_CONSTANTS_WITH_DRAWS)

        def cell(t: Time, y: Array) -> Fraction:
            if stepping.dt is not None:
                return fraction_for_dt(stepping, self.interval.span)
            return scales.cell(t, y[:, : particles.shape[1]], rule)

        return dataclasses.replace(
            problem, stops=(*GAUSS_NODES, 1.0), cell=cell, at_stop=self._kick, skip_cell_end=True
        )

    def _vector_field(self, t: Time, y: Array, args: Augmented) -> Array:
        return drift_and_output(self.model, self.interval, t, y)

    def _kick(self, stop: Stop, y: Array, rest: Augmented) -> tuple[Array, Augmented]:
        node, dtype = stop.number % (len(GAUSS_WEIGHTS) + 1), stop.cell_length.dtype
        duration = stop.cell_length * jnp.asarray(np.array([*GAUSS_WEIGHTS, 0]), dtype)[node]
        key = None if self.key is None else fold_in(self.key, stop.number)
        if self.flow.path is not None:
            # A kick takes its normal draws in place of a key.
            draws = self.flow.path.at_nodes(stop.cell_start, stop.cell_end, stop.cell_length)
            key = draws[jnp.minimum(node, len(GAUSS_WEIGHTS) - 1)]

        moving, noise = _join(y, rest, self.interval), self.flow.noise
        assert noise is not None
        kicked = noise.kick(
            moving, self.model, self.interval, stop.time, duration, key, moving.particles
        )
        return _split(kicked, self.interval)


def with_step_limits(
    problem: Problem, stepping: Stepping, scales: TimeScales, particles: Float[Array, "n d"]
) -> Problem:
    """The problem, with the limits on its steps that derivatives need."""
    longest = scales.step_for_derivatives(particles, stepping.implicit)
    if stepping.implicit:
        return dataclasses.replace(problem, longest_step=longest)
    # A first step beyond the stable range could overflow, and that would spoil gradients.
    time_constants = scales.span * scales.drift_rate(scales.start, particles)
    return dataclasses.replace(
        problem, longest_step=longest, first_step=1 / jnp.maximum(time_constants, 1)
    )


def drift_and_output(model: AbstractModel, interval: Interval, t: Time, y: Array) -> Array:
    """dy/dt for one particle. For increments, y holds the output's integrals after the state."""
    point = t, y[: dimension(model)], interval.held
    velocity = gaussian_form(model).dynamics(*point)
    return jnp.hstack([velocity, model.output(*point)]) if interval.integrals else velocity


def _split(moving: Augmented, interval: Interval) -> tuple[Float[Array, "n d+m"], Augmented]:
    """What the solver moves, which is the particles and any integrals, and the rest."""
    m = interval.integrals
    rest = moving._replace(particles=moving.particles[:, :0], carried=moving.carried[:, m:])
    return side_by_side(moving.particles, moving.carried[:, :m]), rest


def _join(y: Float[Array, "n d+m"], rest: Augmented, interval: Interval) -> Augmented:
    d = y.shape[1] - interval.integrals
    return rest._replace(particles=y[:, :d], carried=side_by_side(y[:, d:], rest.carried))


def spread_scale(floor: Array | float, before: Array, after: Array) -> Array:
    """The size that a step's errors are measured against, so that units do not matter.

    It is each component's spread over the ensemble, plus 1% of its size, and at least `floor`.
    """
    sizes = [y.std(0) + 0.01 * jnp.abs(y).mean(0) for y in (before, after)]
    return jnp.maximum(jnp.maximum(*sizes), floor)
