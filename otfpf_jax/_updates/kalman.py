"""Kalman's update of moments, in square-root form."""

from typing import NamedTuple, final

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._beliefs.backward import BackwardKernel
from .._beliefs.moments import Moments
from .._beliefs.predictions import CompensatedSum, GaussianPrediction
from .._checks import Fault, Flag, numerical_fault
from .._jax.draws import Key
from .._linalg.conditioning import condition_factor, differentiable
from .._linalg.factored import Factored
from .._linalg.kernels import gram
from .._linalg.serial import Factors
from .._models.base import AbstractModel
from .._models.intervals import Interval
from .base import AbstractUpdate, Expected, Report


class Correction(NamedTuple):
    """The part of the Kalman update that depends on the observed values.

    Attributes:
        mean: The posterior mean.
        residue: Its rounding error.
        offset: E[ξₜ₋₁ | y₁:ₜ], the offset of the backward kernel.
    """

    mean: Float[Array, " d"]
    residue: Float[Array, " d"]
    offset: Float[Array, " r"]
    innovations: Float[Array, " m"]


@final
class KalmanUpdate(AbstractUpdate[GaussianPrediction, Moments]):
    """The exact posterior of a Gaussian prediction, by the square-root Kalman update.

    Let the prediction have the means ŷ and m, and the covariances S = Cov(y), Cov(x, y) and P. Then

        K = Cov(x, y) S⁻¹,    m⁺ = m + K (y − ŷ),    P⁺ = P − K S Kᵀ,    likelihood N(y; ŷ, S)

    The subtraction could make P⁺ indefinite, so it is never carried out. Instead a factor of the
    joint covariance of (y, x) is made lower-triangular by an orthogonal transformation, which gives

        ⎡   √S     0  ⎤
        ⎣ K √S    √P⁺ ⎦

    Morf and Kailath (1975), "Square-root algorithms for least-squares estimation".
    """

    gaussian = True

    def __call__(
        self, model: AbstractModel, prediction: GaussianPrediction, key: Key
    ) -> tuple[Moments, Report]:
        interval, d = prediction.interval, len(prediction.state.large)
        values = condition_factor(prediction.cov.factor, interval.observed, prediction.floors)
        update = differentiable(values, prediction.cov.matrix)
        done = corrected(update, prediction.observation, prediction.state, interval)
        expected = prediction.observation.large + prediction.observation.small
        report = Report(
            done.innovations,
            update.log_density(done.innovations),
            Expected(expected, update.variances),
            [contradiction(values.contradicts(interval.y, expected, interval.observed))],
            backward_kernel(update.rest, done.offset) if interval.smoothing else None,
            whitening=update.whitening(),
        )
        residue = done.residue if prediction.compensated else None
        return Moments(done.mean, posterior_covariance(update, d), residue), report


def corrected(
    update: Factors, observation: CompensatedSum, state: CompensatedSum, interval: Interval
) -> Correction:
    """m⁺ = m + K (y − ŷ), and the innovations √S⁻¹ (y − ŷ)."""
    residual = jnp.where(interval.observed, (interval.y - observation.large) - observation.small, 0)
    (shift, innovations), d = update.correction(residual), len(state.large)
    return Correction(*state.plus(shift[:d]), shift[d:], innovations)


def posterior_covariance(update: Factors, d: int) -> Factored:
    """P⁺, without the components that follow the state's d."""
    return Factored(update.rest.matrix[:d, :d], update.rest.factor[:d, :d])


def backward_kernel(joint: Factored, offset: Float[Array, " d"]) -> BackwardKernel:
    """p(ξₜ₋₁ | ξₜ, y₁:ₜ), from the joint posterior covariance of xₜ and ξₜ₋₁.

    The factor of `joint` must be triangular. Its blocks are then [[Lₜ, 0], [G, √D]].
    """
    d = len(offset)
    gain = joint.lower()[d:, :d]
    # Taken from the matrix, the residual keeps its derivative at Q = 0.
    residual = Factored(joint.matrix[d:, d:] - gram(gain), joint.factor[d:, d:])
    return BackwardKernel(offset, gain, residual.refreshed())


def contradiction(present: Flag = True) -> Fault:
    """The fault of data that have probability zero."""
    return numerical_fault(
        present,
        "a noise-free channel contradicts a value that was known exactly. "
        "Give `R` or `Q` a positive variance there.",
    )
