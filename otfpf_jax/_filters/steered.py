"""What the filters that steer their particles by a gain share."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import select
from .._checks import Fault
from .._linalg.draws import standard_normal
from .._models import covariance
from .._models.base import AbstractModel, Time, dimension
from .._models.intervals import Interval, Plan
from .._models.linear import LinearModel
from .._models.sensor import SensorNoise
from .analysis import EnsembleSpace, analyse, independence, log_likelihoods
from .base import Key, Keys, Report, normal, required
from .beliefs import AbstractBelief, Ensemble
from .ensemble import AbstractEnsembleFilter, Route
from .exact import exact_step
from .feedback import Feedback
from .gain_flow import steer
from .gains import AbstractGain, ConstantGain
from .integration import Problem, equal_cell, integrate, key_at
from .localization import Localization
from .propagation import sampled_outputs
from .solvers import Stepping

CONSTANT_GAIN = ConstantGain()


class AbstractSteeredFilter(AbstractEnsembleFilter):
    """A filter whose particles obey an SDE with feedback from the observation."""

    gain: AbstractGain
    localization: Localization | None

    _random_process: ClassVar[bool]
    _random_sensor: ClassVar[bool] = False

    def __init__(
        self,
        n: int,
        init: str,
        stepping: Stepping,
        inflation: Any,
        rotate: bool,
        localization: Any = None,
        gain: AbstractGain = CONSTANT_GAIN,
    ):
        super().__init__(n, init, stepping, inflation, rotate)
        if not isinstance(gain, AbstractGain):
            raise TypeError(
                "`gain` must be `ConstantGain()`, `GalerkinGain(basis)` or `DiffusionMapGain()`, "
                f"but is {gain!r}."
            )
        if localization is not None and not isinstance(gain, ConstantGain):
            raise ValueError(
                "`localization` works with `ConstantGain()`, but the gain is a "
                f"{type(gain).__name__}."
            )
        self.gain = gain
        self.localization = None if localization is None else Localization(localization)

    @abc.abstractmethod
    def _velocity(
        self, feedback: Feedback, ensemble: Ensemble, sensor_noise: Any
    ) -> Float[Array, "n d"]:
        """The linear filter's SDE, without its process noise."""

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from self.gain.faults()
        if self.localization is not None:
            yield from self.localization.faults()

    def check(self, model: AbstractModel, plan: Plan, channels: int) -> None:
        super().check(model, plan, channels)
        if not isinstance(self.gain, ConstantGain):
            self._require_full_rank(model, f"`{type(self.gain).__name__}`", "`ConstantGain()`")
        if self.localization is None:
            return
        if self.localization.shape != (dimension(model), channels):
            raise ValueError(
                f"`localization` must have shape {dimension(model), channels}, a weight for each "
                f"state component and channel, but has shape {self.localization.shape}."
            )
        if plan.linked:
            raise ValueError(
                "`smooth` cannot use `localization`: a taper does not say how one time bears on "
                "another. Smooth with a larger ensemble and no taper, or use `run`."
            )

    def _has_linear_form(self, model: AbstractModel) -> bool:
        """Whether the paper's equations apply as they stand."""
        plain = self.localization is None and isinstance(self.gain, ConstantGain)
        return plain and isinstance(model, LinearModel) and self.n > dimension(model)

    def _route(self, model: AbstractModel) -> Route:
        if self._has_linear_form(model) and self._stepping.solver is not None:
            return Route.SDE
        return super()._route(model)

    def _gaussian_update(self) -> bool:
        return isinstance(self.gain, ConstantGain)

    def _by_channel(self, interval: Interval) -> bool:
        return self.localization is not None or super()._by_channel(interval)

    def _advance(
        self, model: Any, belief: Any, interval: Interval, keys: Keys
    ) -> tuple[AbstractBelief, Report]:
        if self._route(model) is not Route.SDE:
            return super()._advance(model, belief, interval, keys)
        # The solver moves the particles. The likelihood and the link come from the exact law.
        _, report = exact_step(model, belief.moments(), interval)
        faults = [
            Feedback.at(model, interval, interval.start).fault,
            *self._sde_faults(belief, interval),
        ]
        particles, stalled = self._solve_sde(model, belief.particles, interval, keys.forecast)
        belief = Ensemble(particles)
        if interval.plan.continuous:
            belief = select(interval.observed.any(), self._mixed(belief, keys), belief)
        else:
            outputs = sampled_outputs(model, particles, interval)
            belief, _ = self._assimilate(model, belief, outputs, interval, keys)
        return belief, report._replace(faults=[*faults, *stalled, *report.faults])

    def _sde_faults(self, belief: Ensemble, interval: Interval) -> list[Fault]:
        return []

    def _solve_sde(
        self, model: LinearModel, particles: Array, interval: Interval, key: Key
    ) -> tuple[Array, list[Fault]]:
        d = particles.shape[1]
        process = d * (self._random_process and not interval.plan.noiseless)
        sensor = len(interval.y) * (self._random_sensor and interval.plan.continuous)

        def pose(piece: Interval, number: Array, _: Array) -> Problem:
            cell = equal_cell(self._stepping, piece.span)

            def rates(index: Any) -> Array:
                """Each Brownian motion's slope over one cell."""
                cell_key = key_at(required(key, "draw the filter's noise"), number, index)
                draws = standard_normal(cell_key, (self.n, process + sensor), particles.dtype)
                return draws * jax.lax.rsqrt(jnp.where(piece.span > 0, cell * piece.span, 1))

            if not process + sensor:
                return Problem(field)
            return Problem(
                field,
                cell=lambda *_: cell,
                jolt=lambda t, x, _, __, k: (x, rates(k + 1)),
                first_extra=rates(0),
            )

        def field(t: Time, x: Array, noise: Any) -> Array:
            feedback = Feedback.at(model, interval, t)
            velocity = self._velocity(feedback, Ensemble(x), noise[:, process:] if sensor else 0)
            if process:
                root = covariance.root(model.diffusion(t, x[0], interval.held))
                velocity += covariance.colour(root, noise[:, :process])
            return velocity

        solution = integrate(self._stepping, pose, model, interval, particles)
        return solution.result, solution.faults()

    def _update(
        self, model: AbstractModel, forecast: Ensemble, outputs: Array, interval: Interval, key: Key
    ) -> tuple[Ensemble, Report]:
        draws = None
        if self._random_sensor:
            draws = normal(key, outputs.shape, outputs.dtype, "perturb the observations")
        if self.localization is not None:
            correlated = independence(interval)
            noise = SensorNoise.of(interval.noise.variances, len(interval.y))
            local = EnsembleSpace(forecast, outputs, dataclasses.replace(interval, noise=noise))
            report = local.report._replace(faults=[correlated, *local.report.faults])
            return Ensemble(local.update_locally(self.localization, draws)), report
        analysis = analyse(forecast, outputs, interval)
        if isinstance(self.gain, ConstantGain):
            nearest = self._random_process and not self.rotate
            return Ensemble(analysis.update(draws, nearest)), analysis.report
        logs, singular = log_likelihoods(outputs, interval)
        particles, unsettled = steer(self.gain, model, forecast.particles, outputs, interval)
        evidence = forecast.reweighted(logs)[1]
        return Ensemble(particles), Report(
            analysis.report.innovations, evidence, [singular, unsettled]
        )
