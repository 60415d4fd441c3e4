"""The observation noise of one step, in the forms that the updates need."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import Fault, numerical_fault
from .._linalg.conditioning import rounding_floor
from .._linalg.factored import Factored
from .._linalg.kernels import SMALL, diagonal, left_inverse, null_pivots, safe_sqrt
from . import covariance


class ObservationNoise(eqx.Module):
    """The covariance R of the noise in m channels.

    Attributes:
        variances: The diagonal of R.
        full: R with a factor, or `None` if the channels are known to be independent.
        exact: The channels whose noise is zero, or is determined by that of the channels before.
    """

    variances: Float[Array, " m"]
    full: Factored | None
    exact: Bool[Array, " m"]

    @staticmethod
    def of(cov: Array, m: int) -> "ObservationNoise":
        """From a matrix, a diagonal or a scalar."""
        if cov.ndim < 2 or m == 1:
            variances = jnp.broadcast_to(cov.ravel(), (m,))
            return ObservationNoise(variances, None, variances == 0)
        full = covariance.triangular(cov, m)
        return ObservationNoise(diagonal(cov), full, null_pivots(full.factor))

    @property
    def cov(self) -> Factored:
        """The matrix, with a factor."""
        return self.full or covariance.factored(self.variances, len(self.variances))

    def favours_ensemble_space(self, n: int) -> bool:
        """Whether R is diagonal, and so large that an update is cheaper in ensemble space."""
        return self.full is None and len(self.variances) > max(n, SMALL)

    def floors(self, factor: Float[Array, "m+d k"], size: Float[Array, " m"]) -> Float[Array, " m"]:
        """For each exact channel, the spread that rounding alone could explain, and else zero.

        The channels are the first rows of `factor`, and their values are of about this `size`.
        """
        sizes = lax.stop_gradient(jnp.hstack([factor[: len(size)], size[:, None]]))
        return jnp.where(self.exact, rounding_floor(sizes), 0)

    def scale(self, weight: Float[Array, ""]) -> "ObservationNoise":
        """The noise of covariance `weight` × R."""
        return ObservationNoise(
            weight * self.variances, self.full and self.full.scale(weight), self.exact
        )

    def plus(self, cov: Array) -> "ObservationNoise":
        """With an independent noise added, given by its matrix or diagonal."""
        m = len(self.variances)
        if self.full is None and cov.ndim == 1:
            return ObservationNoise.of(self.variances + cov, m)
        return ObservationNoise.of(self.cov.matrix + covariance.dense(cov, m), m)

    def root(self, observed: Bool[Array, " m"]) -> Array:
        """The Cholesky factor of the observed channels' noise, as a matrix or a diagonal."""
        if self.full is None:
            return jnp.where(observed, safe_sqrt(self.variances), 0)
        return self.full.transform(jnp.diag(observed).astype(self.variances.dtype)).ranked().lower()

    def whitener(self, observed: Bool[Array, " m"]) -> tuple[Array, Float[Array, ""], Fault]:
        """The inverse of `root`, its log determinant, and the fault of a singular R."""
        root = self.root(observed)
        pivots = root if root.ndim == 1 else diagonal(root)
        reciprocals = 1 / jnp.where(pivots > 0, pivots, 1)
        singular = numerical_fault(
            (observed & (pivots == 0)).any(),
            "`R` is singular, and this filter must divide by it. `Kalman()` and `UKF()` take "
            "noise-free channels, and so does `OTFPF(n)` with its default solver and gain and "
            "n > d.",
        )
        inverse = jnp.where(pivots > 0, reciprocals, 0) if root.ndim == 1 else left_inverse(root)
        return inverse, jnp.log(reciprocals).sum(), singular
