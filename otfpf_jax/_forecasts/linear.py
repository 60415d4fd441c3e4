"""The exact forecast of a linear model's moments."""

from typing import final

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._beliefs.moments import Moments
from .._beliefs.predictions import CompensatedSum, GaussianPrediction
from .._jax.singular import ignoring_singularities
from .._linalg.factored import Factored
from .._linalg.kernels import identity, matmul, row_norms
from .._linalg.serial import Channels
from .._models.base import AbstractModel
from .._models.coefficients import coefficients, varying_names
from .._models.intervals import Interval
from .._models.outputs import Outputs, sampled_outputs
from .base import AbstractForecast, Keys


@final
class LinearForecast(AbstractForecast[Moments, GaussianPrediction]):
    """The Kalman filter's prediction step.

    For the interval's exact transition x′ = F x + b + w with Cov(w) = Q, and a sample
    y = C x′ + c + v with Cov(v) = R,

        m⁻ = F m + b,    P⁻ = F P Fᵀ + Q,    ŷ = C m⁻ + c,    Cov(y) = C P⁻ Cᵀ + R

    For increments, the transition has further rows that give the output's integral in place of C
    x′ + c.

    Kalman (1960), "A new approach to linear filtering and prediction problems".
    """

    uses_transitions = True
    differentiates_zero_noise = True
    fixed_dt = None

    def __call__(
        self, model: AbstractModel, belief: Moments, interval: Interval, keys: Keys
    ) -> GaussianPrediction:
        return predict(model, belief, interval)


def predict(model: AbstractModel, belief: Moments, interval: Interval) -> GaussianPrediction:
    """The joint law of the observation and the state at the interval's end."""
    cov, floors = predicted_covariance(model, interval, belief.factored)
    means = predicted_means(model, interval, belief.mean, belief.residue)
    compensated, faults = belief.residue is not None, []
    if (outputs := varying_outputs(model, interval)) is not None:
        interval, faults = outputs.mark_undefined(interval), outputs.faults
    return GaussianPrediction(interval, *means, cov, floors, compensated, faults)


def varying_outputs(model: AbstractModel, interval: Interval) -> Outputs | None:
    """The output at the state zero, if it varies from row to row and so may not be finite."""
    if interval.increments or not varying_names(model) & set("CDc"):
        return None
    return sampled_outputs(model, jnp.zeros_like(model.prior.mean)[None], interval)


def predicted_means(
    model: AbstractModel, interval: Interval, mean: Float[Array, " d"], residue: Array | None
) -> tuple[CompensatedSum, CompensatedSum]:
    """ŷ and m⁻.

    With a residue, a component that changes little is held as its old value plus its change, so
    that rounding does not lose a small step beside a large mean.
    """
    assert interval.transition is not None
    transition = interval.transition
    flow, m = transition.flow, len(transition.flow) - len(mean)
    if residue is None:
        large = matmul(flow, mean) + transition.shift(interval.held)
        small = jnp.zeros_like(flow[:, 0])
    else:
        slow = jnp.abs(transition.excess) < 0.5
        own = jnp.eye(len(flow), len(mean), -m, bool) & slow
        large = jnp.pad(jnp.where(slow, mean, 0), (m, 0))
        small = matmul(jnp.where(own, transition.excess, flow), mean)
        small += transition.shift(interval.held) + matmul(flow, residue)
    if interval.increments:
        return CompensatedSum(large[:m], small[:m]), CompensatedSum(large[m:], small[m:])
    C, offset = observation_matrix(model, interval), varying_outputs(model, interval)
    if offset is None:
        expected = model.output(interval.end, large, interval.inputs)
    else:
        expected = matmul(C, large) + offset.values[0]
    return CompensatedSum(expected, matmul(C, small)), CompensatedSum(large, small)


def predicted_covariance(
    model: AbstractModel, interval: Interval, prior: Factored
) -> tuple[Factored, Float[Array, " m"]]:
    """The covariance and the floors of a `GaussianPrediction`. They do not depend on the data."""
    assert interval.transition is not None
    flow, noise = interval.transition.flow, interval.transition.noise
    C = None if interval.increments else observation_matrix(model, interval)
    floors = floors_of(interval, prior.factor, flow, noise, C)
    return joint_covariance(interval, prior, flow, noise, C), floors


def predicted_state(
    model: AbstractModel, interval: Interval, prior: Factored
) -> tuple[Factored, Channels, Float[Array, " m"]]:
    """The same for samples with independent noise, with the channels left out of the covariance."""
    assert interval.transition is not None
    flow, noise = interval.transition.flow, interval.transition.noise
    C = observation_matrix(model, interval)
    floors = floors_of(interval, prior.factor, flow, noise, C)
    return _moved(interval, prior, flow, noise), Channels(C, interval.noise.variances), floors


def joint_covariance(
    interval: Interval, prior: Factored, flow: Array, noise: Factored, C: Array | None
) -> Factored:
    """`GaussianPrediction.cov`. C is `None` for increments, whose output is a part of `flow`."""
    joint = _moved(interval, prior, flow, noise)
    joint = joint if C is None else joint.prepend(C)
    return joint + interval.noise.cov.pad(0, len(joint.matrix) - len(interval.y))


def _moved(interval: Interval, prior: Factored, flow: Array, noise: Factored) -> Factored:
    d = len(prior.matrix)
    if interval.smoothing:
        # The whitened state is carried along, and comes out conditioned on the next state.
        prior = Factored.of_factor(jnp.vstack([prior.lower(), identity(d, flow)]))
        corner = jnp.pad(identity(d, flow), ((len(flow), 0), (d, 0)))
        flow, noise = jnp.pad(flow, (0, d)) + corner, noise.pad(0, d)
    return prior.transform(flow) + noise


def floors_of(
    interval: Interval, lower: Array, flow: Array, noise: Factored, C: Array | None
) -> Float[Array, " m"]:
    """`GaussianPrediction.floors`, from the factor `lower` of the covariance before the step."""
    m, spread = len(interval.y), matmul(jnp.abs(flow), row_norms(lower)) + row_norms(noise.factor)
    spread, full = spread if C is None else matmul(jnp.abs(C), spread), interval.noise.full
    # An independent channel that is free of noise has only zeros in the factor.
    factor = jnp.zeros_like(spread, shape=(m, 0)) if full is None else full.factor
    return interval.noise.floors(factor, spread[:m])


def observation_matrix(model: AbstractModel, interval: Interval) -> Float[Array, "m d"]:
    """C at the interval's end. Where a missing channel's entries are not finite, they are zero."""
    t, u, zero = interval.end, interval.inputs, jnp.zeros_like(model.prior.mean)

    def flat(_: Array) -> Array:
        return coefficients(model, t, u, "C").C.reshape(1, -1)

    if "C" in varying_names(model):
        unread = ~interval.observed
        entries = ignoring_singularities(flat, zero[None], unread.repeat(len(zero)))
        C = entries.reshape(-1, len(zero))
        C = jnp.where(unread[:, None] & ~jnp.isfinite(C), 0, C)
    else:
        C = coefficients(model, t, u, "C").C
    if model.sensor is None or "c" not in varying_names(model):
        return C
    # Beside an infinite offset, such as the logarithm of no exposure, the state has no effect.
    return jnp.where(jnp.isinf(coefficients(model, t, u, "c").c)[:, None], 0, C)
