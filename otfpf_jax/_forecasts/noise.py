"""The contract of a way to give an ensemble its process noise."""

import abc
from typing import ClassVar, TypeVar

from jaxtyping import Array, Float

from .._beliefs.ensemble import Augmented
from .._jax.draws import Key, normal
from .._models.base import AbstractModel, gaussian_form
from .._models.intervals import Interval
from .._models.transition import LinearTransition, Time
from .._modules import LightModule


class AbstractKicks(LightModule):
    """Adds process noise in kicks, between which the points follow the drift or the map alone."""

    # Whether each particle gets a draw of its own. If not, it stays perfectly correlated in time.
    random: ClassVar[bool]
    # Whether its kicks need `log_ratios`, and add to them.
    reweighs: ClassVar[bool] = False

    @abc.abstractmethod
    def kick(
        self,
        moving: Augmented,
        model: AbstractModel,
        interval: Interval,
        t: Time,
        duration: Array,
        key: Key,
        origins: Float[Array, "n d"],
    ) -> Augmented:
        """Adds noise of covariance Q × `duration` at the time t. Q is read at the `origins`."""

    @abc.abstractmethod
    def rate(self, particles: Float[Array, "n d"], cov: Array) -> Array | float:
        """Twice the number of cells into which a span must be cut to add the covariance `cov`."""


class AbstractNoise(AbstractKicks):
    """A way to add process noise that can also add that of a whole interval at once."""

    @abc.abstractmethod
    def over_transition(
        self, moving: Augmented, transition: LinearTransition, key: Key
    ) -> Augmented:
        """Adds an exact transition's noise."""


Kicks = TypeVar("Kicks", bound=AbstractKicks)


def unless_noiseless(model: AbstractModel, noise: Kicks) -> Kicks | None:
    """The way to add noise, or `None` if the model is known to have none."""
    return None if gaussian_form(model).noiseless else noise


def white_noise(key: Key, n: int, like: Float[Array, " k"]) -> Float[Array, "n k"]:
    """Standard normal draws of shape (n, k), in the precision of `like`."""
    return normal(key, (n, len(like)), like.dtype, "draw the process noise")
