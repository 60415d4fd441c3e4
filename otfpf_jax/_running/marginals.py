"""The law of each state component alone, from which come its quantiles and its density."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from .._linalg.kernels import safe_sqrt

# Enough to bring a bracket to the last digit in double precision.
_HALVINGS = 60


class Marginals(NamedTuple):
    """For each state component, the law Σᵢ wᵢ N(mᵢ, vᵢ) of one number."""

    weights: Float[Array, "*T n"]
    means: Float[Array, "*T n d"]
    variances: Float[Array, "*T n d"]


@jax.jit
def mixture_quantiles(laws: Marginals, levels: Float[Array, " k"]) -> Float[Array, "*T k d"]:
    """By bisection. A Newton step of length zero then supplies the derivative."""
    unknown = jnp.isinf(laws.variances)
    laws = laws._replace(variances=jnp.where(unknown, 0, laws.variances))
    weights, means, variances = laws.weights[..., None, :, None], *_for_each_level(laws)
    deviations, levels = safe_sqrt(variances), levels[:, None]

    def below(x: Array) -> Array:
        z = (x[..., None, :] - means) / jnp.where(deviations > 0, deviations, 1)
        return (weights * jnp.where(deviations > 0, ndtr(z), (z >= 0).astype(z.dtype))).sum(-2)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = 0.5 * (ends[0] + ends[1])
        short = lax.stop_gradient(below(middle)) < levels
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    # The mixture's quantile lies between those of its components.
    own = means + deviations * ndtri(levels[..., None])
    x = lax.fori_loop(0, _HALVINGS, halve, lax.stop_gradient((own.min(-2), own.max(-2))))[1]
    miss, slope = below(x) - levels, lax.stop_gradient(_density(laws, x))
    change = (miss - lax.stop_gradient(miss)) / jnp.where(slope > 0, slope, 1)
    # A component that is known exactly has no density, and moves as its value does.
    found = jnp.where((deviations > 0).any(-2), x - change, (weights * own).sum(-2))
    unbounded = unknown.any(-2, keepdims=True) & (levels != 0.5)
    return jnp.where(unbounded, jnp.copysign(jnp.inf, levels - 0.5), found)


@jax.jit
def particle_quantiles(laws: Marginals, levels: Float[Array, " k"]) -> Float[Array, "*T k d"]:
    """The first particle at which the weights add up to each level."""
    order = jnp.argsort(laws.means, -2)
    totals = jnp.take_along_axis(laws.weights[..., None], order, -2).cumsum(-2)
    places = (totals[..., None, :-1, :] < levels[:, None, None]).sum(-2)
    return jnp.take_along_axis(laws.means, jnp.take_along_axis(order, places, -2), -2)


@jax.jit
def densities(laws: Marginals, values: Float[Array, " k"]) -> Float[Array, "*T k d"]:
    """Each component's density at the same values."""
    return _density(laws, values[:, None])


def _density(laws: Marginals, x: Float[Array, "*T k d"]) -> Float[Array, "*T k d"]:
    means, variances = _for_each_level(laws)
    safe = jnp.where(variances > 0, variances, 1)
    terms = jnp.exp(-0.5 * (x[..., None, :] - means) ** 2 / safe) / jnp.sqrt(2 * math.pi * safe)
    return (laws.weights[..., None, :, None] * jnp.where(variances > 0, terms, 0)).sum(-2)


def _for_each_level(laws: Marginals) -> tuple[Array, Array]:
    return laws.means[..., None, :, :], laws.variances[..., None, :, :]
