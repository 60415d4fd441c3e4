"""The forecast of a state that is known exactly, and has no noise to disturb it."""

from typing import final

from .._beliefs.ensemble import Ensemble
from .._beliefs.moments import Moments
from .._beliefs.predictions import CompensatedSum, GaussianPrediction
from .._checks import is_known_zero
from .._integration.solvers import Stepping
from .._models.base import AbstractModel, gaussian_form
from .._models.gaussian import compact_cov
from .._models.intervals import Interval
from .base import AbstractForecast, Keys
from .flow import Flow
from .motion import DiscreteMap
from .particles import ParticleForecast


def has_known_path(model: AbstractModel) -> bool:
    """Whether Q and the prior's covariance are zero. That is never known of traced values."""
    return gaussian_form(model).noiseless and is_known_zero(compact_cov(model.prior))


@final
class KnownPath(AbstractForecast[Moments, GaussianPrediction]):
    """One point follows the dynamics, so a whole run is one solve of the model's equations.

    Every Gaussian filter reduces to this, and its likelihood is that of the simulation error.
    """

    point: ParticleForecast

    uses_transitions = False
    differentiates_zero_noise = True
    needs_known_start = True

    @staticmethod
    def of(model: AbstractModel, stepping: Stepping) -> "KnownPath":
        """The forecast for this model."""
        motion = DiscreteMap(None) if model.discrete else Flow(None, stepping)
        return KnownPath(ParticleForecast(1, motion))

    @property
    def fixed_dt(self) -> float | None:
        return self.point.fixed_dt

    def __call__(
        self, model: AbstractModel, belief: Moments, interval: Interval, keys: Keys
    ) -> GaussianPrediction:
        moved = self.point(model, Ensemble(belief.mean[None]), interval, keys)
        (state,), (outputs,), noise = moved.ensemble.particles, moved.outputs, moved.interval.noise
        joint = noise.cov.pad(0, len(state))
        return GaussianPrediction(
            moved.interval,
            CompensatedSum.of(outputs),
            CompensatedSum.of(state),
            joint,
            noise.floors(joint.factor, outputs),
            belief.residue is not None,
            moved.faults,
        )
