"""The exact forecast of a linear model's moments."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._beliefs.moments import Moments
from .._beliefs.predictions import GaussianPrediction, Sum
from .._linalg.conditioning import rounding_floor
from .._linalg.factored import Factored
from .._linalg.kernels import identity, matmul, row_norms
from .._models.base import AbstractModel
from .._models.coefficients import coefficients
from .._models.intervals import Interval


def predict(model: AbstractModel, belief: Moments, interval: Interval) -> GaussianPrediction:
    """The law of the observation and the state at the interval's end."""
    cov, floors = predicted_covariance(model, interval, belief.factored)
    means = predicted_means(model, interval, belief.mean, belief.residue)
    return GaussianPrediction(interval, *means, cov, floors, belief.residue is not None)


def predicted_means(
    model: AbstractModel, interval: Interval, mean: Float[Array, " d"], residue: Array | None
) -> tuple[Sum, Sum]:
    """The expected observation and state.

    With a residue, a component that changes little is kept apart from its change, so that a large
    mean does not swallow a small step.
    """
    assert interval.transition is not None
    transition = interval.transition
    flow, m = transition.flow, len(transition.flow) - len(mean)
    if residue is None:
        large, small = (
            matmul(flow, mean) + transition.shift(interval.held),
            jnp.zeros_like(flow[:, 0]),
        )
    else:
        slow = jnp.abs(transition.excess) < 0.5
        own = jnp.eye(len(flow), len(mean), -m, bool) & slow
        large = jnp.pad(jnp.where(slow, mean, 0), (m, 0))
        small = matmul(jnp.where(own, transition.excess, flow), mean)
        small += transition.shift(interval.held) + matmul(flow, residue)
    if interval.plan.continuous:
        return Sum(large[:m], small[:m]), Sum(large[m:], small[m:])
    expected = model.output(interval.end, large, interval.inputs)
    return Sum(expected, matmul(_sampled(model, interval), small)), Sum(large, small)


def predicted_covariance(
    model: AbstractModel, interval: Interval, prior: Factored
) -> tuple[Factored, Float[Array, " m"]]:
    """The covariance and the floors of a `GaussianPrediction`. They do not depend on the data."""
    assert interval.transition is not None
    flow, noise, d = interval.transition.flow, interval.transition.noise, len(prior.matrix)
    floors = _floors(model, interval, prior.factor)
    if interval.plan.linked:
        # The whitened state is carried along, and comes out conditioned on the next state.
        prior = Factored.of_factor(jnp.vstack([prior.lower(), identity(d, flow)]))
        corner = jnp.pad(identity(d, flow), ((len(flow), 0), (d, 0)))
        flow, noise = jnp.pad(flow, (0, d)) + corner, noise.pad(0, d)
    joint = prior.transform(flow) + noise
    if not interval.plan.continuous:
        joint = joint.prepend(_sampled(model, interval))
    return joint + interval.noise.cov.pad(0, len(prior.matrix)), floors


def _floors(model: AbstractModel, interval: Interval, lower: Array) -> Float[Array, " m"]:
    assert interval.transition is not None
    transition, m = interval.transition, len(interval.y)
    spread = matmul(jnp.abs(transition.flow), row_norms(lower)) + row_norms(transition.noise.factor)
    if not interval.plan.continuous:
        spread = matmul(jnp.abs(_sampled(model, interval)), spread)
    sizes = jnp.hstack([spread[:m, None], interval.noise.cov.factor])
    return lax.stop_gradient(jnp.where(interval.noise.exact, rounding_floor(sizes), 0))


def _sampled(model: AbstractModel, interval: Interval) -> Float[Array, "m d"]:
    """C at the interval's end."""
    return coefficients(model, interval.end, interval.inputs, "C").C
