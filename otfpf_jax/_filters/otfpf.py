"""The optimal-transport feedback particle filter."""

from typing import Any

from jaxtyping import Array

from .._linalg.frames import Frame
from .._models.base import AbstractModel, dimension
from .._models.intervals import Interval
from .._models.nonlinear import NonlinearModel
from .base import Key, Report
from .beliefs import Ensemble, Moments
from .deterministic import AbstractDeterministicFilter
from .ensemble import Route
from .exact import least_movement
from .feedback import Feedback
from .gains import AbstractGain, ConstantGain, DiffusionMapGain
from .noise import TransportNoise
from .solvers import Stepping
from .steered import CONSTANT_GAIN


class OTFPF(AbstractDeterministicFilter):
    """The optimal-transport feedback particle filter of Taghvaei and Mehta.

    It adds process noise and takes in observations with the least movement of the particles, and
    draws nothing after the start if n > d. On a linear model its moments are then those of the
    Kalman filter from the same start, and a step costs the same whatever n is.

    Args:
        n: The number of particles, at least 2.
        init: "iid" draws from the prior. "matched" corrects the draws to its exact moments.
        solver: A diffrax solver. On a linear model it integrates the paper's SDE in place of the
            exact step. On a nonlinear one it integrates the drift, in place of adaptive Tsit5.
        dt: The solver's largest step, in the model's unit of time.
        stepsize_controller: A `diffrax.PIDController` for the solver.
        inflation: Multiplies the deviations from the mean after each update.
        rotate: Mixes the particles at random after each update, keeping mean and covariance.
        localization: A taper of shape (d, m), such as `gaspari_cohn(distances, half_width)`.
        gain: `ConstantGain()`, `GalerkinGain(basis)` or `DiffusionMapGain()`. With the last, the
            noise follows the estimated score.
    """

    def __init__(
        self,
        n: int,
        *,
        init: str = "iid",
        solver: Any = None,
        dt: float | None = None,
        stepsize_controller: Any = None,
        inflation: Any = 1.0,
        rotate: bool = False,
        localization: Any = None,
        gain: AbstractGain = CONSTANT_GAIN,
    ):
        stepping = Stepping(solver, dt, stepsize_controller)
        super().__init__(n, init, stepping, inflation, rotate, localization, gain)

    def _turn(
        self, model: Any, interval: Interval, before: Moments, after: Moments, settled: Array | None
    ) -> Array:
        return least_movement(model, interval, before, after, settled)

    def _velocity(self, feedback: Feedback, ensemble: Ensemble, sensor_noise: Any) -> Array:
        return feedback.deterministic_velocity(ensemble, feedback.optimal_matrix(ensemble.cov))

    def _route(self, model: AbstractModel) -> Route:
        # The score changes along the way, so its noise cannot be added all at once.
        return Route.FLOW if isinstance(self.gain, DiffusionMapGain) else super()._route(model)

    def _smooths_shape(self, model: AbstractModel) -> bool:
        scored = isinstance(self.gain, DiffusionMapGain)
        return isinstance(model, NonlinearModel) and self.n > dimension(model) and not scored

    def _noise(self) -> TransportNoise:
        return TransportNoise(self.gain if isinstance(self.gain, DiffusionMapGain) else None)

    def _update(
        self, model: AbstractModel, forecast: Ensemble, outputs: Array, interval: Interval, key: Key
    ) -> tuple[Ensemble, Report]:
        posterior, report = super()._update(model, forecast, outputs, interval, key)
        # A local update is the least movement within each neighbourhood already.
        if self.rotate or self.localization is not None or not isinstance(self.gain, ConstantGain):
            return posterior, report
        nearest = Frame.of_points(forecast.particles).moved_to(posterior.mean, posterior.root())
        return Ensemble(nearest.points), report
