"""What the filters share whose moments obey the Kalman equations exactly."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

from jaxtyping import Array, Float

from .._arrays import select
from .._checks import Fault, failure
from .._linalg.factored import Factored
from .._linalg.frames import Frame, whiten_draws
from .._linalg.kernels import epsilon, identity, matmul, null_pivots
from .._models.base import AbstractModel, dimension
from .._models.intervals import Interval
from .base import Key, Keys, Report
from .beliefs import AbstractBelief, Ensemble, Layout, Moments
from .ensemble import Route
from .exact import exact_step
from .steered import AbstractSteeredFilter


class AbstractDeterministicFilter(AbstractSteeredFilter):
    """A filter that spreads its particles by a linear map where others add noise."""

    _random_process: ClassVar[bool] = False

    if TYPE_CHECKING:
        # The constructor is inherited, but mypy would make one from the fields.
        def __init__(self, *options: Any): ...

    @abc.abstractmethod
    def _turn(
        self, model: Any, interval: Interval, before: Moments, after: Moments, settled: Array | None
    ) -> Array:
        """The orthogonal matrix that one exact step applies to the whitened particles."""

    def layout(self, model: AbstractModel) -> Layout:
        if self._route(model) is Route.MOMENTS:
            return Layout("whitened particles", self.n, dimension(model))
        return super().layout(model)

    def init(
        self, model: AbstractModel, key: Key, particles: Float[Array, "n d"] | None
    ) -> AbstractBelief:
        if self._route(model) is not Route.MOMENTS:
            return super().init(model, key, particles)
        if particles is None:
            frame, moments = whiten_draws(self._draws(model, key)), Moments.of(model.prior)
            if not self._matched:
                root = moments.root()
                cov = Factored.of_factor(matmul(root, frame.factor))
                moments = Moments(moments.mean + matmul(root, frame.mean), cov)
        else:
            frame = Frame.of_points(particles)
            moments = Moments(frame.mean, Factored.of_factor(frame.factor))
        return dataclasses.replace(
            moments, basis=frame.basis, rotation=identity(len(frame.mean), frame.mean)
        )

    def _route(self, model: AbstractModel) -> Route:
        if self._has_linear_form(model) and self._stepping.solver is None:
            return Route.MOMENTS
        return super()._route(model)

    def _advance(
        self, model: Any, belief: Any, interval: Interval, keys: Keys
    ) -> tuple[AbstractBelief, Report]:
        if self._route(model) is not Route.MOMENTS:
            return super()._advance(model, belief, interval, keys)
        belief, report = exact_step(model, belief, interval, self._turn)
        if self.rotate:
            belief = select(interval.observed.any(), self._mixed(belief, keys), belief)
        return belief, report

    def _sde_faults(self, belief: Ensemble, interval: Interval) -> list[Fault]:
        root = belief.root()
        collapsed = null_pivots(root, epsilon(root) ** 0.5).any() & (interval.span > 0)
        message = (
            "the ensemble's covariance is singular, and the filter's SDE divides by it. "
            "The default `solver=None` does not."
        )
        return [] if interval.plan.noiseless else [failure(collapsed, message)]
