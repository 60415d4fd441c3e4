"""The contract of a forecast."""

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar

from .._beliefs.base import Belief
from .._jax.draws import Key
from .._models.base import AbstractModel
from .._models.intervals import Interval
from .._modules import LightModule

Prediction = TypeVar("Prediction")


class Keys(NamedTuple):
    """One step's independent keys. All are `None` in a run without a key.

    A part's `predraw` may replace its key by the normal draws that it would have given.
    """

    forecast: Key = None
    update: Key = None
    mixing: Key = None


class AbstractForecast(LightModule, Generic[Belief, Prediction]):
    """Computes or approximates p(xₜ, yₜ | y₁:ₜ₋₁), from the belief p(xₜ₋₁ | y₁:ₜ₋₁)."""

    # Whether it is right only for a belief that has no variance.
    needs_known_start: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(
        self, model: AbstractModel, belief: Belief, interval: Interval, keys: Keys
    ) -> Prediction:
        """The prediction. An interval with no span must change nothing."""

    @property
    @abc.abstractmethod
    def uses_transitions(self) -> bool:
        """Whether it needs `interval.transition`."""

    @property
    @abc.abstractmethod
    def differentiates_zero_noise(self) -> bool:
        """Whether its derivative in Q is right at Q = 0."""

    @property
    @abc.abstractmethod
    def fixed_dt(self) -> float | None:
        """The solver's longest step, if its steps follow from that and the times alone."""

    def predraw(self, model: AbstractModel, integrals: int, key: Key) -> Key:
        """The key, or in its place the normal draws that the step would make from it.

        This is called for many rows together, which is much faster than drawing in each step.
        """
        return key
