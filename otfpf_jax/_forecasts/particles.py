"""The forecast of an ensemble, and the choice of how its particles move."""

import dataclasses
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._beliefs.backward import whitened
from .._beliefs.ensemble import Augmented, Ensemble
from .._beliefs.predictions import EnsemblePrediction
from .._integration.brownian import GivenPath
from .._integration.solvers import Stepping
from .._jax.draws import Key, standard_normal
from .._linalg.kernels import diagonal
from .._models.base import AbstractModel, dimension, draws_its_noise, example_state
from .._models.functions import sensor_noise_reads_state
from .._models.intervals import Interval, dosed, noise_at_points
from .._models.linear import is_linear
from .._models.observation_noise import ObservationNoise
from .._models.outputs import sampled_outputs
from .base import AbstractForecast, Keys
from .flow import Flow
from .held_particles import reweighed
from .motion import AbstractMotion, DiscreteMap, ExactTransition, ModelDraws
from .noise import AbstractKicks, AbstractNoise, unless_noiseless
from .nonfinite import nonfinite_output
from .resampling import Resampling
from .sde import SolverSDE

# Above this size, a small ensemble is not worth a d × d transition or an m × m covariance.
_LARGE = 128


@final
class ParticleForecast(AbstractForecast[Ensemble, EnsemblePrediction]):
    """The Monte Carlo forecast: each of n particles follows the `motion`, and gives its output.

    Attributes:
        resampling: If it is given, it is applied before the particles move.
        by_channel: Whether the update will treat the channels as independent.
    """

    n: int = eqx.field(static=True)
    motion: AbstractMotion
    resampling: Resampling | None = None
    by_channel: bool = eqx.field(static=True, default=False)

    @property
    def uses_transitions(self) -> bool:
        return self.motion.exact

    @property
    def differentiates_zero_noise(self) -> bool:
        # Random draws take their derivative at Q = 0 from the transport map, and that is right only
        # for a Gaussian ensemble.
        return self.motion.exact or not self._draws_noise

    @property
    def fixed_dt(self) -> float | None:
        return self.motion.fixed_dt

    @property
    def _draws_noise(self) -> bool:
        return self.motion.noise is not None and self.motion.noise.random

    def __call__(
        self,
        model: AbstractModel,
        belief: Ensemble,
        interval: Interval,
        keys: Keys,
        origin: Float[Array, "n r"] | None = None,
    ) -> EnsemblePrediction:
        """The particles carry `origin` along. For a smoother its default is their ξₜ₋₁."""
        start, parents = belief, None
        if self.resampling is not None:
            start, parents = self.resampling(model, belief, interval, keys.mixing)
        if origin is None:
            particles = start.particles
            origin = whitened(belief, particles) if interval.smoothing else particles[:, :0]
        moving = self._augmented(start, origin, interval)
        if not self.motion.exact:
            moving = moving._replace(particles=dosed(model, moving.particles, interval))
        moved, faults = self.motion(model, moving, interval, keys.forecast)
        log_weights = start.log_weights
        if log_weights is not None and moved.log_ratios is not None:
            # A smoother that follows the lines of ancestors needs each line's own derivative.
            by_lines = interval.smoothing and draws_its_noise(model)
            log_weights = reweighed(log_weights, moved, (interval.span > 0) & (not by_lines))
        ensemble = Ensemble(moved.particles, log_weights, moved.reference)
        if interval.increments:
            outputs = moved.carried[:, : interval.integrals]
            interval = self._with_unresolved_noise(interval, moved)
            return EnsemblePrediction(interval, ensemble, outputs, moved, faults)
        sampled = sampled_outputs(model, moved.particles, interval, ensemble.weights is not None)
        faults += sampled.faults + nonfinite_output(
            model, interval, moved.particles, sampled.values
        )
        interval = with_mean_noise(
            model, sampled.mark_undefined(interval), moved.particles, ensemble.average
        )
        return EnsemblePrediction(interval, ensemble, sampled.values, moved, faults, parents)

    def predraw(self, model: AbstractModel, integrals: int, key: Key) -> Key:
        if key is None or not (self.motion.exact and self._draws_noise):
            return key
        shape = self.n, dimension(model) + integrals
        return standard_normal(key, shape, example_state(model).dtype)

    def _augmented(self, start: Ensemble, origin: Array, interval: Interval) -> Augmented:
        particles, m = start.particles, interval.integrals
        carried, unresolved = jnp.pad(origin, ((0, 0), (m, 0))), None
        if (q := carried.shape[1]) and self.motion.noise is not None and not self._draws_noise:
            unresolved = jnp.zeros((q,) if m > _LARGE else (q, q), particles.dtype)
        reweighs = self.motion.reweighs and start.log_weights is not None
        log_ratios = jnp.zeros_like(particles[:, 0]) if reweighs else None
        return Augmented(particles, carried, unresolved, start.reference, log_ratios)

    def _with_unresolved_noise(self, interval: Interval, moved: Augmented) -> Interval:
        """Counts as noise the part of an increment's covariance that the particles lack."""
        unresolved, m = moved.unresolved_array, interval.integrals
        if unresolved is None:
            return interval
        if unresolved.ndim == 2 and (
            self.by_channel or interval.noise.favours_ensemble_space(self.n)
        ):
            unresolved = diagonal(unresolved)
        more = jnp.maximum(unresolved[:m], 0) if unresolved.ndim == 1 else unresolved[:m, :m]
        return dataclasses.replace(interval, noise=interval.noise.plus(more))


def with_mean_noise(
    model: AbstractModel,
    interval: Interval,
    points: Float[Array, "n d"],
    average: Callable[[Array], Array],
) -> Interval:
    """The interval, with R's `average` over some points if R depends on the state."""
    if not sensor_noise_reads_state(model, interval.end, interval.own):
        return interval
    covs, no_var = noise_at_points(model, points, interval.end, interval.inputs, interval.observed)
    covs = covs if covs.ndim == 3 else jnp.maximum(covs, 0)
    mean = average(covs.reshape(len(covs), -1)).reshape(covs.shape[1:])
    return dataclasses.replace(
        interval, noise=ObservationNoise.of(mean, len(interval.y)), no_var=no_var
    )


def motion_for(
    model: AbstractModel,
    stepping: Stepping,
    n: int,
    noise: AbstractNoise,
    path: GivenPath | None = None,
) -> AbstractMotion:
    """The exact transition where there is one that is worth its cost, and else a solver."""
    if noise.random and draws_its_noise(model):
        return ModelDraws()
    d, added = dimension(model), unless_noiseless(model, noise)
    if stepping.takes_sde:
        plain_ode = added is None and stepping.takes_ode and path is None
        return Flow(None, stepping) if plain_ode else SolverSDE(noise, stepping, path)
    if path is not None:
        return Flow(added, stepping, path)
    if is_linear(model) and stepping.solver is None and (n > d or d <= _LARGE):
        return ExactTransition(added)
    return step_by_step(model, stepping, noise)


def step_by_step(model: AbstractModel, stepping: Stepping, noise: AbstractKicks) -> AbstractMotion:
    """The motion that follows the model's own dynamics, with the noise added on the way."""
    added = unless_noiseless(model, noise)
    return DiscreteMap(added) if model.discrete else Flow(added, stepping)
