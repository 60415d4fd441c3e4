"""A linear filter's own SDE, as the paper writes it, through a solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, final

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._beliefs.ensemble import Ensemble
from .._beliefs.predictions import EnsemblePrediction
from .._checks import Fault, failure
from .._linalg.draws import Key, required, standard_normal
from .._linalg.kernels import epsilon, null_pivots
from .._models import covariance
from .._models.base import AbstractModel, Time
from .._models.intervals import Interval, Plan, sampled_outputs
from .base import AbstractForecast, Keys
from .feedback import Feedback
from .integration import Problem, equal_cell, integrate, key_at
from .solvers import Stepping


@final
@dataclasses.dataclass(frozen=True)
class ParticleSDE(AbstractForecast):
    """It takes an increment in along the way, and leaves a sample to the update.

    Attributes:
        velocity: From the equations, the ensemble and the sensor's noise to each particle's
            velocity, without the process noise.
        random_process: Each particle gets process noise of its own.
        random_sensor: And its own perturbation of the data.
    """

    stepping: Stepping
    velocity: Callable[[Feedback, Ensemble, Any], Float[Array, "n d"]]
    random_process: bool = False
    random_sensor: bool = False

    uses_transitions = True
    differentiates_zero_noise = False

    @property
    def fixed_dt(self) -> float | None:
        return self.stepping.fixed_dt

    def __call__(
        self, model: Any, belief: Ensemble, interval: Interval, keys: Keys
    ) -> EnsemblePrediction:
        faults = [Feedback.at(model, interval, interval.start).fault]
        if not self.random_process and not interval.plan.noiseless:
            faults.append(_collapse(belief, interval))
        pose = functools.partial(self._problem, model, interval, keys.forecast)
        solution = integrate(self.stepping, pose, model, interval, belief.particles)
        outputs = sampled_outputs(model, solution.result, interval)
        faults += solution.faults()
        return EnsemblePrediction(interval, Ensemble(solution.result), outputs, faults=faults)

    def predraw(self, model: AbstractModel, plan: Plan, key: Key) -> Key:
        return key

    def _problem(
        self, model: Any, interval: Interval, key: Key, piece: Interval, number: Array, start: Array
    ) -> Problem:
        n, d = start.shape
        process = d * (self.random_process and not interval.plan.noiseless)
        sensor = len(interval.y) * (self.random_sensor and interval.plan.continuous)
        cell = equal_cell(self.stepping, piece.span)

        def slopes(index: Any) -> Array:
            """Each Brownian motion's slope over one cell."""
            cell_key = key_at(required(key, "draw the filter's noise"), number, index)
            draws = standard_normal(cell_key, (n, process + sensor), start.dtype)
            return draws * lax.rsqrt(jnp.where(piece.span > 0, cell * piece.span, 1))

        def field(t: Time, x: Array, noise: Any) -> Array:
            feedback = Feedback.at(model, interval, t)
            velocity = self.velocity(feedback, Ensemble(x), noise[:, process:] if sensor else 0)
            if process:
                root = covariance.root(model.diffusion(t, x[0], interval.held))
                velocity += covariance.colour(root, noise[:, :process])
            return velocity

        def redraw(t: Time, x: Array, noise: Array, duration: Array, stop: Array) -> tuple:
            return x, slopes(stop + 1)

        if not process + sensor:
            return Problem(field)
        return Problem(field, cell=lambda *_: cell, at_stop=redraw, first_extra=slopes(0))


def _collapse(belief: Ensemble, interval: Interval) -> Fault:
    root = belief.root()
    return failure(
        null_pivots(root, epsilon(root) ** 0.5).any() & (interval.span > 0),
        "the ensemble's covariance is singular, and the filter's SDE divides by it. "
        "The default `solver=None` does not.",
    )
