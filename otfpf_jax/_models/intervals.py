"""One row as the parts of a filter see it: a span of time that ends with an observation."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._data.inputs import Input
from .._jax.singular import ignoring_singularities
from .._linalg.factored import Factored
from .._linalg.kernels import epsilon
from . import covariance
from .base import AbstractModel
from .impulses import dose
from .observation_noise import ObservationNoise
from .transition import LinearTransition, Time


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interval:
    """The time from one row to the next, and the observation at its end.

    Attributes:
        span: end − start, computed before the times were rounded.
        y: The observation. It is zero in the channels that are not `observed`.
        held: The inputs that act along the way.
        inputs: The inputs of the row at the end.
        due: Whether the impulse of the row before acts at the start. It is `None` for a model
            without impulses.
        noise: The covariance of the noise in y.
        transition: A linear model's exact transition, if the method asked for it.
        step_noise: A discrete nonlinear model's Q with its factor, if Q is constant.
        no_mean: The missing channels in which the model has no finite output, so that a finite
            number stands in for it.
        no_var: The same for the variance of the noise.
        increments: Whether y is an increment over the interval, and not a sample at its end.
        smoothing: Whether a smoother follows, so that the step must give its backward kernel.
        most_steps: A bound on the number of steps, if one is known. It only shortens the loops in
            `_integration`, and no part of a filter reads it.
    """

    start: Time
    end: Time
    span: Time
    y: Float[Array, " m"]
    observed: Bool[Array, " m"]
    held: Input
    inputs: Float[Array, " p"] | None
    due: Bool[Array, ""] | None
    noise: ObservationNoise
    transition: LinearTransition | None = None
    step_noise: Factored | None = None
    no_mean: Bool[Array, " m"] | bool = False
    no_var: Bool[Array, " m"] | bool = False
    increments: bool = dataclasses.field(default=False, metadata={"static": True})
    smoothing: bool = dataclasses.field(default=False, metadata={"static": True})
    most_steps: int | None = dataclasses.field(default=None, metadata={"static": True})

    def without_stand_ins(self, mean: Array, var: Array) -> tuple[Array, Array]:
        """The predicted observation's mean and variance, with NaN where a stand-in was used."""
        no_var = self.no_mean | self.no_var
        return jnp.where(self.no_mean, jnp.nan, mean), jnp.where(no_var, jnp.nan, var)

    @property
    def integrals(self) -> int:
        """How many integrals of the output are observed: one for each channel, or none."""
        return len(self.y) * self.increments

    @property
    def used(self) -> Bool[Array, " m"]:
        """The channels whose output and noise must be valid. Increments integrate them all."""
        return self.observed | self.increments

    @property
    def own(self) -> Input:
        """The inputs that the observation uses."""
        return self.held if self.increments else self.inputs


def dosed(
    model: AbstractModel, particles: Float[Array, "n d"], interval: Interval
) -> Float[Array, "n d"]:
    """The particles after any impulse at the start. A `LinearTransition` includes it already."""
    if interval.due is None:
        return particles
    after = particles + jax.vmap(dose(model, interval.start, interval.held, interval.due))(
        particles
    )
    if not callable(model.impulse) or len(particles) == 1:
        return after
    # A reset to one value leaves rounding errors, which a smoother would take for a real spread.
    before, fixed = lax.stop_gradient((particles, after))
    floors = 4 * epsilon(after) * jnp.maximum(jnp.abs(before), jnp.abs(fixed)).max(0)
    reset = interval.due & (jnp.abs(fixed - fixed[0]) <= floors).all(0)
    return jnp.where(reset, fixed[0] + (after - fixed), after)


def noise_at_points(
    model: AbstractModel,
    points: Float[Array, "n d"],
    t: Time,
    u: Float[Array, " p"] | None,
    observed: Bool[Array, " m"],
) -> tuple[Float[Array, "n m *m"], Bool[Array, " m"]]:
    """R at each point, and the channels that are not observed and have no valid variance.

    Such channels arise where R = σ² / count and the count is zero. They get independent noise of
    unit variance.
    """
    m = len(observed)
    is_matrix = jax.eval_shape(lambda: model.sensor_noise(t, points[0], u)).ndim == 2
    shape = (m, m) if is_matrix else (m,)

    def flat(points: Array) -> Array:
        covs = jax.vmap(model.sensor_noise, (None, 0, None))(t, points, u).reshape(len(points), -1)
        return covs if is_matrix else jnp.broadcast_to(covs, (len(points), m))

    ignored = ~(observed[:, None] & observed).ravel() if is_matrix else ~observed
    covs = ignoring_singularities(flat, points, ignored).reshape(-1, *shape)
    variances = jnp.diagonal(covs, axis1=1, axis2=2) if is_matrix else covs
    unusable = ~observed & ~(jnp.isfinite(variances).all(0) & (variances.mean(0) >= 0))
    return jax.vmap(covariance.with_unit_variances, (0, None))(covs, unusable), unusable
