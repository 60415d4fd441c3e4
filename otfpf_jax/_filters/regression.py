"""An ensemble's link to the state before it, found by regression on its forecast."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg.conditioning import differentiable, rounding_floor, split
from .._linalg.factored import Factored
from .._linalg.frames import pseudo_inverse
from .._linalg.kernels import matmul
from .._models import covariance
from .._models.intervals import Interval
from .base import Link
from .beliefs import AbstractBelief, Ensemble
from .noise import Cloud


def whitened(belief: AbstractBelief, points: Float[Array, "n d"]) -> Float[Array, "n r"]:
    """Each point's ξ in the belief's `mean + root @ ξ`."""
    return matmul(points - belief.mean, pseudo_inverse(belief.root()).T)


def regress(forecast: Ensemble, cloud: Cloud, posterior: Ensemble, interval: Interval) -> Link:
    """Regresses the whitened origin, the last of the cloud's riders, on the forecast."""
    inverse = pseudo_inverse(forecast.root())
    (r, d), n = inverse.shape, len(forecast.particles)
    # An increment says more about the way than the end point does, if there is room to show it.
    m = len(interval.y) if interval.plan.continuous and n > d else 0
    riders = cloud.riders[:, -m - r :]
    columns = [
        matmul(forecast.anomalies(forecast.particles), inverse.T),
        forecast.anomalies(riders),
    ]
    joint = Factored.of_factor(jnp.hstack(columns).T)
    if cloud.hidden is not None:
        hidden = cloud.hidden[(slice(-m - r, None),) * cloud.hidden.ndim]
        joint += covariance.factored(hidden, m + r).pad(r, 0)
    if m:
        joint += interval.noise.cov.pad(r, r)

    known = jnp.hstack([jnp.ones(r, bool), interval.observed[:m]])
    floors = rounding_floor(lax.stop_gradient(joint.factor[: r + m]))
    update = differentiable(split(joint.factor, known, floors), joint.matrix)
    means = forecast.average(riders)
    surprise = jnp.hstack(
        [matmul(inverse, posterior.mean - forecast.mean), interval.y[:m] - means[:m]]
    )
    return Link(
        means[m:] + matmul(update.gain, surprise),
        matmul(update.gain[:, :r], matmul(inverse, posterior.root())),
        Factored(update.cov, update.lower),
    )
