"""What a forecast hands to an update."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._checks import Fault
from .._jax.branches import select
from .._linalg.factored import Factored
from .._models.intervals import Interval
from .ensemble import Augmented, Ensemble
from .moments import Moments


class CompensatedSum(NamedTuple):
    """A vector held as `large + small`, so that rounding does not lose the small part."""

    large: Float[Array, " k"]
    small: Float[Array, " k"]

    @staticmethod
    def of(whole: Float[Array, " k"]) -> "CompensatedSum":
        """The vector, with a small part of zero."""
        return CompensatedSum(whole, jnp.zeros_like(whole))

    def plus(self, shift: Float[Array, " k"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """`large + small + shift` and its rounding error, as in Kahan's compensated summation."""
        small = self.small + shift
        whole = self.large + small
        return whole, lax.stop_gradient(small - (whole - self.large))


class GaussianPrediction(NamedTuple):
    """The normal law p(yₜ, xₜ | y₁:ₜ₋₁). If a smoother follows, it covers the whitened ξₜ₋₁ too.

    Attributes:
        observation: The mean of yₜ.
        state: The mean of xₜ.
        cov: The joint covariance of yₜ, xₜ and any ξₜ₋₁, in that order.
        floors: For each noise-free channel, the standard deviation that rounding alone could give.
        compensated: Whether the posterior is to keep the rounding error of its mean.
    """

    interval: Interval
    observation: CompensatedSum
    state: CompensatedSum
    cov: Factored
    floors: Float[Array, " m"]
    compensated: bool
    faults: Sequence[Fault] = ()

    def unless_unobserved(self, posterior: Moments, interval: Interval) -> Moments:
        """The posterior, which is the forecast already if nothing was observed."""
        return posterior


class EnsemblePrediction(NamedTuple):
    """The forecast ensemble, and the observation that each particle predicts.

    Attributes:
        interval: Its `noise` is the covariance of the observation given a particle.
        outputs: The noise-free observation hᵢ of each particle.
        moved: The particles together with the components that they carried.
        parents: If the particles may have been resampled, each one's place in the row before.
    """

    interval: Interval
    ensemble: Ensemble
    outputs: Float[Array, "n m"]
    moved: Augmented | None = None
    faults: Sequence[Fault] = ()
    parents: Int[Array, " n"] | None = None

    def unless_unobserved(self, posterior: Ensemble, interval: Interval) -> Ensemble:
        """The posterior, or exactly the forecast if nothing was observed."""
        return select(interval.observed.any(), posterior, self.ensemble)
