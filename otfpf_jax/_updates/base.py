"""The contract of an update."""

import abc
from collections.abc import Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._beliefs.backward import BackwardKernel
from .._beliefs.base import Belief
from .._beliefs.ensemble import Ensemble
from .._beliefs.predictions import EnsemblePrediction
from .._checks import Fault
from .._jax.draws import Key
from .._models.base import AbstractModel
from .._models.intervals import Interval
from .._modules import LightModule

Prediction = TypeVar("Prediction")


class Expected(NamedTuple):
    """The mean and variances of p(yₜ | y₁:ₜ₋₁), which include the observation noise."""

    mean: Float[Array, " m"]
    var: Float[Array, " m"]

    def with_channels(self, channels: Int[np.ndarray, " k"], mean: Array, var: Array) -> "Expected":
        """The same, with other values in some channels."""
        return Expected(self.mean.at[channels].set(mean), self.var.at[channels].set(var))


class Narrowing(NamedTuple):
    """What moment matching did to each channel's output. Both are zero in a normal channel.

    Attributes:
        share: The fraction 1 − v⁺ / v of the output's variance that the sample removed.
        left: The variance v⁺ that it left.
    """

    share: Float[Array, "*T m"]
    left: Float[Array, "*T m"]


class Report(NamedTuple):
    """What a step gives besides the posterior.

    Attributes:
        innovations: The prediction errors, standardised so that they are N(0, I) under the model.
        log_likelihood: log p(yₜ | y₁:ₜ₋₁).
        backward: The backward kernel, if a smoother follows and the update can supply it. A
            mixture finds its kernels again on the way back, and leaves only the interval. Particles
            that are followed back to their ancestors leave their parents' places.
        narrowing: It is given if some channels are not normal.
        whitening: If the prediction is normal, 1 / σ for each channel given those before it.
        unresolved: For a mixture, whether its points failed to hold the law in this row.
    """

    innovations: Float[Array, " m"]
    log_likelihood: Float[Array, ""]
    expected: Expected
    faults: Sequence[Fault] = ()
    backward: BackwardKernel | Interval | Int[Array, " n"] | None = None
    narrowing: Narrowing | None = None
    whitening: Float[Array, " m"] | None = None
    unresolved: Bool[Array, ""] | None = None


class AbstractUpdate(LightModule, Generic[Prediction, Belief]):
    """Computes or approximates p(xₜ | y₁:ₜ) ∝ p(yₜ | xₜ) p(xₜ | y₁:ₜ₋₁), from a prediction."""

    # Whether it depends on the forecast through its first two moments alone.
    gaussian: ClassVar[bool]
    # Whether it takes channels whose noise is not normal.
    takes_sensors: ClassVar[bool] = False

    @property
    def holds_points(self) -> bool:
        """Whether its derivative holds some points fixed, which its value lets move."""
        return False

    @property
    def needs_known_start(self) -> bool:
        """Whether it is right only if the first belief has no variance."""
        return False

    @abc.abstractmethod
    def __call__(
        self, model: AbstractModel, prediction: Prediction, key: Key
    ) -> tuple[Belief, Report]:
        """The posterior and the report."""

    def predraw(self, model: AbstractModel, shape: tuple[int, int], key: Key) -> Key:
        """Like `AbstractForecast.predraw`, for outputs of the shape (N, m)."""
        return key


@final
class NoUpdate(AbstractUpdate[EnsemblePrediction, Ensemble]):
    """The identity, for a forecast whose SDE has assimilated the observation already."""

    gaussian = True

    def __call__(
        self, model: AbstractModel, prediction: EnsemblePrediction, key: Key
    ) -> tuple[Ensemble, Report]:
        zeros = jnp.zeros_like(prediction.interval.y)
        return prediction.ensemble, Report(zeros, zeros[0], Expected(zeros, zeros))
