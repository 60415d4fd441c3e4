"""The continuous-time equations of the linear filters.

Equation numbers are those of Taghvaei and Mehta (2016), "An optimal transport formulation of the
linear feedback particle filter", who take Q = R = I. With m and S the ensemble's mean and
covariance, K = S Cᵀ R⁻¹, and inputs and offsets left out:

    Kalman–Bucy     dm = A m dt + K (dZ − C m dt)                           (3a)
                    dS/dt = Ric(S) = A S + S Aᵀ + Q − K R Kᵀ                (3b)
    FPF             dXⁱ = A Xⁱ dt + dBⁱ + K (dZ − C (Xⁱ + m) / 2 dt)        (4)
    EnKF            dXⁱ = A Xⁱ dt + dBⁱ + K (dZ − C Xⁱ dt − dWⁱ)
    deterministic   dXⁱ = A m dt + K (dZ − C m dt) + G (Xⁱ − m) dt          (15)

The last is exact for any G with G S + S Gᵀ = Ric(S) (7). Those G are, for skew-symmetric Ω,

    G = A + ½ Q S⁻¹ − ½ K C + Ω S⁻¹,                                        (17)

and optimal transport picks the symmetric one (16). A velocity here is dXⁱ/dt without the noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import RealArrayLike, as_float, cast, common_dtype
from .._beliefs.ensemble import Ensemble
from .._checks import Fault
from .._jax.promotion import usual_promotion
from .._linalg.kernels import gram, left_inverse, matmul, sandwich, symmetrise
from .._linalg.lyapunov import graded_lyapunov
from .._models import covariance
from .._models.base import AbstractModel, gaussian_form
from .._models.coefficients import coefficients
from .._models.intervals import Interval
from .._models.observation_noise import ObservationNoise
from .._models.transition import Time

# Ω: zero, a matrix, or a function of (S, A, Q, Cᵀ R⁻¹ C) such as `optimal_skew`.
SkewFunction = Callable[[Array, Array, Array, Array], RealArrayLike]
Skew = Float[Array, "d d"] | SkewFunction | None


class Feedback(NamedTuple):
    """A linear model at one instant, with its observation whitened so that R = I.

    Attributes:
        forcing: The part of the drift that comes from the inputs and the offset.
        C: It has rows of zeros for channels that are not observed, and is zero between samples.
        rate: dZ/dt along the straight path through the interval, less the output's offsets. It has
            zeros where C has.
        fault: That of a singular R.
    """

    A: Float[Array, "d d"]
    forcing: Float[Array, " d"]
    Q: Float[Array, "d d"]
    C: Float[Array, "m d"]
    rate: Float[Array, " m"]
    fault: Fault

    @staticmethod
    def at(model: AbstractModel, interval: Interval, t: Time) -> "Feedback":
        """The equations' coefficients at time t."""
        now = coefficients(model, t, interval.held)
        origin = jnp.zeros_like(now.A[0])
        observed = interval.observed & interval.increments
        whitener, _, singular = ObservationNoise.of(now.R, len(observed)).whitener(observed)
        rate = interval.y / jnp.where(interval.span > 0, interval.span, 1)
        rate -= model.output(t, origin, interval.held)
        white = covariance.colour(whitener, jnp.vstack([now.C.T, rate]))
        forcing = gaussian_form(model).dynamics(t, origin, interval.held)
        return Feedback(
            now.A, forcing, covariance.dense(now.Q, len(origin)), white[:-1].T, white[-1], singular
        )

    @property
    def information(self) -> Float[Array, "d d"]:
        """Cᵀ R⁻¹ C."""
        return gram(self.C.T)

    def _velocity(self, points: Float[Array, "n d"], compared: Array, cov: Array) -> Array:
        """A x + K (dZ/dt − C x′) for each point x and the x′ compared with the data."""
        errors = self.rate - matmul(compared, self.C.T)
        return matmul(points, self.A.T) + self.forcing + matmul(errors, matmul(self.C, cov))

    def mean_velocity(self, mean: Float[Array, " d"], cov: Array) -> Float[Array, " d"]:
        """dm/dt, by (3a)."""
        return self._velocity(mean[None], mean[None], cov)[0]

    def riccati(self, cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """Ric(S), by (3b)."""
        return symmetrise(2 * matmul(self.A, cov) + self.Q - sandwich(cov, self.information))

    def optimal_matrix(self, cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """The symmetric G, which solves the Lyapunov equation G S + S G = Ric(S) (16)."""
        return graded_lyapunov(cov, self.riccati(cov))

    def skew(self, given: Skew, cov: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """The Ω that the user's option gives at this covariance."""
        skew = jnp.zeros_like(cov) if given is None else given
        if callable(skew):
            skew = jnp.asarray(skew(cov, self.A, self.Q, self.information), cov.dtype)
        check_skew_shape(skew, len(cov))
        return 0.5 * (skew - skew.T)

    def skewed_matrix(
        self, root: Float[Array, "d d"], skew: Float[Array, "d d"]
    ) -> Float[Array, "d d"]:
        """The G of (17) for this Ω, at the covariance whose Cholesky factor is `root`."""
        precision = gram(left_inverse(root).T)
        damping = 0.5 * matmul(gram(root), self.information)
        return self.A - damping + matmul(0.5 * self.Q + skew, precision)

    def fpf_velocity(self, ensemble: Ensemble) -> Float[Array, "n d"]:
        """Each particle compares the data with the midpoint of itself and the mean (4)."""
        halfway = 0.5 * (ensemble.particles + ensemble.mean)
        return self._velocity(ensemble.particles, halfway, ensemble.cov)

    def enkf_velocity(self, ensemble: Ensemble) -> Float[Array, "n d"]:
        """Each particle compares the data with itself."""
        return self._velocity(ensemble.particles, ensemble.particles, ensemble.cov)

    def optimal_velocity(self, ensemble: Ensemble) -> Float[Array, "n d"]:
        """The optimal-transport filter: (15) with the symmetric G."""
        return self.deterministic_velocity(ensemble, self.optimal_matrix(ensemble.cov))

    def deterministic_velocity(self, ensemble: Ensemble, matrix: Array) -> Float[Array, "n d"]:
        """The mean's velocity, plus G times each particle's deviation (15)."""
        spreading = matmul(ensemble.particles - ensemble.mean, matrix.T)
        return self.mean_velocity(ensemble.mean, ensemble.cov) + spreading


@usual_promotion()
def optimal_skew(
    cov: RealArrayLike, A: RealArrayLike, Q: RealArrayLike, information: RealArrayLike
) -> Float[Array, "d d"]:
    """The Ω that makes `DeterministicFPF` the optimal-transport filter.

    It is the one for which G = A + ½ Q S⁻¹ − ½ S Cᵀ R⁻¹ C + Ω S⁻¹ is symmetric. This is
    equation (18) of Taghvaei and Mehta (2016), for any Q and R.

    Args:
        cov: The covariance S, positive definite, shape (d, d).
        A: Shape (d, d), per unit time.
        Q: The process noise's covariance per unit time, shape (d, d).
        information: Cᵀ R⁻¹ C, shape (d, d); zero when nothing is observed.

    Examples:
        >>> A = np.array([[0.0, 1.0], [0.0, 0.0]])
        >>> skew = fpf.optimal_skew(np.eye(2), A, np.zeros((2, 2)), np.zeros((2, 2)))
        >>> print(A + skew)  # G, which is symmetric.
        [[0.  0.5]
         [0.5 0. ]]
    """
    given = {"cov": cov, "A": A, "Q": Q, "information": information}
    arrays = [as_float(name, x, lambda shape: shape or (1, 1)) for name, x in given.items()]
    square = (len(arrays[0]),) * 2
    for name, array in zip(given, arrays, strict=True):
        if array.shape != square:
            raise ValueError(f"`{name}` must have shape {square}, but has shape {array.shape}.")
    cov, A, Q, information = cast(arrays, common_dtype(arrays))
    # G = Gᵀ, multiplied by S on both sides so that it needs no inverse, is Ω S + S Ω = H − Hᵀ.
    H = sandwich(cov, 0.5 * matmul(cov, information) - A) - 0.5 * matmul(cov, Q)
    skew = graded_lyapunov(cov, H - H.T)
    return 0.5 * (skew - skew.T)


def check_skew_shape(skew: Array, d: int) -> None:
    """Refuses an Ω that does not fit d components."""
    if skew.shape != (d, d):
        raise ValueError(f"`skew` must have shape ({d}, {d}), but has shape {skew.shape}.")
