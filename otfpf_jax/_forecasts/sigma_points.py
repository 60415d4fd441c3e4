"""The forecast of the unscented Kalman filter."""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._beliefs.ensemble import Augmented
from .._beliefs.moments import Moments
from .._beliefs.predictions import CompensatedSum, GaussianPrediction
from .._integration.solvers import Stepping
from .._jax.branches import select
from .._jax.draws import Key
from .._linalg.factored import Factored
from .._linalg.kernels import gram, identity, side_by_side
from .._models import covariance
from .._models.base import AbstractModel, gaussian_form
from .._models.intervals import Interval, dosed
from .._models.outputs import sampled_outputs
from .._models.transition import Time
from .base import AbstractForecast, Keys
from .motion import AbstractMotion, DiscreteMap
from .noise import AbstractKicks
from .nonfinite import nonfinite_output
from .particles import step_by_step, with_mean_noise

Values = Float[Array, "2*d+1 k"]


@final
class SigmaForecast(AbstractForecast[Moments, GaussianPrediction]):
    """The unscented transform, in which 2 d + 1 sigma points move as particles do.

    With c = max(d, 3), and the columns Lⱼ of the covariance's Cholesky factor, the points are

        m, with the weight 1 − d / c,    and    m ± √c Lⱼ, each with the weight 1 / (2 c)

    The prediction is their weighted mean and covariance. No weight is negative, so the weighted
    deviations are a factor of that covariance. The points are regenerated whenever Q is added.

    Julier and Uhlmann (1997), "A new extension of the Kalman filter to nonlinear systems", with
    κ = max(3 − d, 0).
    """

    motion: AbstractMotion

    uses_transitions = False
    differentiates_zero_noise = False

    @staticmethod
    def of(model: AbstractModel, stepping: Stepping) -> "SigmaForecast":
        """The forecast for this model."""
        if model.discrete:
            # Even without noise, a gap must equal its steps taken a row at a time.
            return SigmaForecast(DiscreteMap(_AddAndRegenerate()))
        return SigmaForecast(step_by_step(model, stepping, _AddAndRegenerate()))

    @property
    def fixed_dt(self) -> float | None:
        return self.motion.fixed_dt

    def __call__(
        self, model: AbstractModel, belief: Moments, interval: Interval, keys: Keys
    ) -> GaussianPrediction:
        moved, faults = self.motion(model, _first_points(model, belief, interval), interval, None)
        m, d = len(interval.y), len(belief.mean)
        outputs, origins = jnp.split(moved.carried, [interval.integrals], 1)
        if not interval.increments:
            sampled = sampled_outputs(model, moved.particles, interval)
            outputs, faults = sampled.values, [*faults, *sampled.faults]
            faults += nonfinite_output(model, interval, moved.particles, outputs)
            interval = with_mean_noise(
                model, sampled.mark_undefined(interval), moved.particles, _mean
            )
        mean, joint = _moments(side_by_side(outputs, moved.particles, origins))
        if isinstance(moved.unresolved, Factored):
            unit = identity(len(mean), mean)
            joint += moved.unresolved.transform(
                side_by_side(unit[:, : interval.integrals], unit[:, m + d :])
            )
        joint += interval.noise.cov.pad(0, len(mean) - m)
        return GaussianPrediction(
            interval,
            CompensatedSum.of(mean[:m]),
            CompensatedSum.of(mean[m : m + d]),
            joint,
            interval.noise.floors(joint.factor, mean[:m]),
            belief.residue is not None,
            faults,
        )


@final
class _AddAndRegenerate(AbstractKicks):
    """Adds Q to the covariance of the sigma points, and regenerates them from the sum."""

    random = False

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
        d, q, noise = origins.shape[1], moving.carried.shape[1], interval.step_noise
        if noise is None:
            form = gaussian_form(model)
            covs = jax.vmap(form.diffusion, (None, 0, None))(t, origins, interval.held)
            cov = _mean(covs.reshape(len(covs), -1)) if form.may_read_state else covs[0]
            noise = covariance.factored(duration * cov.reshape(covs.shape[1:]), d)
        mean, joint = _moments(_joined(moving))
        joint += noise.pad(0, q)
        if isinstance(moving.unresolved, Factored):
            joint += moving.unresolved.pad(d, 0)
        lower, unresolved = joint.cholesky(), None
        if q:
            # The 2 d + 1 points can show only the part of `carried` that the state explains.
            rest = joint.matrix[d:, d:] - gram(lower[d:, :d])
            unresolved = Factored(rest, lax.stop_gradient(lower[d:, d:])).refreshed()
        points = sigma_points(mean, lower[:, :d])
        after = Augmented(points[:, :d], points[:, d:], unresolved)
        # A Q of zero must act alike whether or not that was known before compiling.
        return after if model.discrete else select(noise.factor.any(), after, moving)

    def rate(self, particles: Array, cov: Array) -> float:
        return 0.0


def _first_points(model: AbstractModel, belief: Moments, interval: Interval) -> Augmented:
    """The sigma points at the interval's start, with room for integrals and any whitened start."""
    root, m = belief.root(), interval.integrals
    origin = sigma_points(0 * root[0], identity(len(root), root))[
        :, : len(root) * interval.smoothing
    ]
    carried = jnp.pad(origin, ((0, 0), (m, 0)))
    zeros = jnp.zeros((carried.shape[1],) * 2, root.dtype)
    points = dosed(model, sigma_points(belief.mean, root), interval)
    return Augmented(points, carried, Factored(zeros, zeros) if zeros.size else None)


def _joined(moving: Augmented) -> Values:
    return side_by_side(moving.particles, moving.carried)


def sigma_points(mean: Float[Array, " k"], root: Float[Array, "k d"]) -> Values:
    """The mean, and then the points on either side of it along each column of the root."""
    steps = max(root.shape[1], 3) ** 0.5 * root.T
    return mean + jnp.vstack([jnp.zeros_like(mean), steps, -steps])


def sigma_weights(values: Values) -> np.ndarray:
    """For d ≤ 3, these weights also match the fourth moment of a normal along each axis."""
    d = len(values) // 2
    return np.array([[1 - d / max(d, 3)]] + [[0.5 / max(d, 3)]] * (2 * d), values.dtype)


def _mean(values: Values) -> Float[Array, " k"]:
    # Measured from one of them, equal points have deviations of exactly zero.
    return values[0] + (sigma_weights(values) * (values - values[0])).sum(0)


def _moments(values: Values) -> tuple[Float[Array, " k"], Factored]:
    mean = _mean(values)
    return mean, Factored.of_factor((np.sqrt(sigma_weights(values)) * (values - mean)).T)
