"""Moving each particle along the model's SDE, by one of diffrax's SDE solvers.

The model is the Itô equation dX = f dt + G dW, with G Gᵀ = Q. A solver that converges to the
Stratonovich solution gets the same process as dX = (f − ½ Σⱼ (∇Gⱼ) Gⱼ) dt + G ∘ dW.
"""

import dataclasses
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._beliefs.ensemble import Augmented
from .._checks import Fault
from .._integration.brownian import GivenPath, Increment, draw_increment
from .._integration.diffusion import Diffusion
from .._integration.loop import integrate, key_of_piece
from .._integration.problem import Fraction, Noise, Problem, Step, only_restart, with_restarts
from .._integration.solvers import Stepping
from .._integration.time_scales import CellRule, TimeScales
from .._jax.draws import Key, required
from .._linalg.kernels import side_by_side
from .._models import covariance
from .._models.base import AbstractModel, dimension
from .._models.intervals import Interval
from .._models.transition import Time
from .flow import drift_and_output, spread_scale
from .motion import AbstractMotion
from .nonfinite import nonfinite_in_solver
from .random_noise import with_zero_noise_derivative

# Without `dt`, four steps make a cell, so that each is a sixteenth of the shortest time constant.
_QUARTERS = (0.25, 0.5, 0.75, 1.0)
# An SDE solver's error in the noise far exceeds its error in the drift, so the default tolerance is
# this many times looser than for an ODE.
_SLACK = 1e3


@final
class SolverSDE(AbstractMotion):
    """Each particle draws its own Brownian motion, unless a `path` drives a lone particle."""

    stepping: Stepping = eqx.field(static=True)
    path: GivenPath | None = None

    exact = False

    @property
    def fixed_dt(self) -> float | None:
        return self.stepping.fixed_dt

    def __call__(
        self, model: AbstractModel, moving: Augmented, interval: Interval, key: Key
    ) -> tuple[Augmented, list[Fault]]:
        diffusion = Diffusion.of(model, interval.start, interval.held)
        stepping = self.stepping.for_noise(diffusion.additive)
        m, d = interval.integrals, dimension(model)

        def problem_on(piece: Interval, number: Int[Array, ""], y: Array) -> Problem:
            own_key = key_of_piece(key, number)
            return _Piece(stepping, self.path, diffusion, piece, own_key).problem(y[:, :d])

        start = side_by_side(moving.particles, moving.carried[:, :m])
        # Only a simulation along a given path has a reference. It is `ReversibleHeun`'s copy.
        copy = None if moving.reference is None else start.at[:, :d].set(moving.reference)
        # The user's path and `dt` fix the steps, so no search for pulses may move them.
        find_pulses = self.path is None or stepping.dt is None
        solution = integrate(stepping, problem_on, model, interval, start, copy, find_pulses)

        faults = [*nonfinite_in_solver(model, interval, solution, slopes=False), *solution.faults()]
        if stepping.needs_commutative_noise and not diffusion.additive and d > 1:
            ends = jnp.vstack([start[:, :d], solution.y[:, :d]])
            faults.insert(
                0, stepping.noncommutative_fault(diffusion.commutes(interval.start, ends))
            )
        y = solution.result
        carried = side_by_side(y[:, d:], moving.carried[:, m:])
        reference = None if copy is None else solution.args[:, :d]
        return Augmented(y[:, :d], carried, None, reference), faults


@dataclasses.dataclass(frozen=True)
class _Piece:
    """Builds the problem of one piece. A row of y is a particle and any output integrals."""

    stepping: Stepping
    path: GivenPath | None
    diffusion: Diffusion
    interval: Interval
    key: Key

    def problem(self, particles: Float[Array, "n d"]) -> Problem:
        stepping, model, d = self.stepping, self.diffusion.model, particles.shape[1]
        noise = Noise(self._root, self._product, self._increment, self._after_step)
        problem = Problem(
            self._vector_field, per_particle=True, noise=noise, users_field=self._drift
        )
        if stepping.dt is not None:
            if self.path is None:
                return with_restarts(problem, stepping, self.interval.span)
            return dataclasses.replace(problem, copy_in_args=stepping.has_copy)

        scales = TimeScales.of(model, self.interval)
        spread = scales.least_spread(particles) * jnp.ones_like(particles[0])
        floor = jnp.pad(spread, (0, self.interval.integrals))

        def scale(before: Array, after: Array) -> Array:
            return _SLACK * spread_scale(floor, before, after)

        def cell(t: Time, y: Array) -> Fraction:
            return jnp.minimum(scales.cell(t, y[:, :d], CellRule(fixed_steps=True)), longest)

        longest = scales.cell_for_forcing(particles[0])
        return dataclasses.replace(
            problem,
            stops=_QUARTERS,
            cell=cell,
            at_stop=only_restart,
            error_scale=scale if stepping.estimates_error else None,
        )

    def _drift(self, t: Time, y: Array, args: Array | None) -> Array:
        return drift_and_output(self.diffusion.model, self.interval, t, y)

    def _vector_field(self, t: Time, y: Array, args: Array | None) -> Array:
        velocity, d = self._drift(t, y, args), dimension(self.diffusion.model)
        if self.diffusion.additive or not self.stepping.stratonovich:
            return velocity
        return velocity - jnp.pad(self.diffusion.ito_correction(t, y[:d]), (0, len(y) - d))

    def _root(self, step: Step, t: Time, y: Array) -> Array:
        return self.diffusion.root(t, y[: dimension(self.diffusion.model)])

    def _product(self, root: Array, white: Float[Array, " d"]) -> Array:
        return jnp.pad(covariance.colour(root, white[None])[0], (0, self.interval.integrals))

    def _increment(self, step: Step) -> Increment:
        if self.path is not None:
            return self.path(step.start, step.end)
        key = jax.random.fold_in(required(self.key, "draw the process noise"), step.number)
        shape = len(step.y), dimension(self.diffusion.model)
        return draw_increment(key, shape, step.length, self.stepping.needs_areas)

    def _after_step(self, step: Step, y: Array) -> Array:
        model, d = self.diffusion.model, dimension(self.diffusion.model)
        when = step.start, self.interval.held, step.length
        particles = with_zero_noise_derivative(y[:, :d], model, *when, step.y[:, :d])
        return side_by_side(particles, y[:, d:])
