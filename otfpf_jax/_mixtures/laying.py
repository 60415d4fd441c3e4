"""Laying a mixture's points anew, for a target π that is known by its density.

1. A guide g, which is a mixture close to π, is widened to q (`proposal.py`).
2. A lattice is carried to q (`transport.py`), and its points xⱼ get the weights π(xⱼ) / q(xⱼ).
3. The guide serves as a control variate. Its moments are known, so the points are moved by the
   affine map that makes them right under the weights g / q, and the integral is divided by g's.
4. The points share their weights among their neighbours, and become Gaussians (`merging.py`).

The weights are right for any q, so q is not differentiated. The result's derivative is then a
quadrature of the true derivative, more than the slope of the quadrature. Its error is least if the
points stay put relative to π. So they follow the mean and covariance of a guide that is nearly
Gaussian, and stand still if it has several modes, each of which moves in its own way.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._beliefs.mixture import Mixture
from .._beliefs.moments import Moments
from .._jax.tracing import without_derivatives
from .._linalg.kernels import cholesky, epsilon, identity, invert_lower, matmul
from .lattice import first_shift, lattice, next_shift
from .merging import merged
from .proposal import (
    Feature,
    adapted,
    effective_size,
    enough_points,
    joined,
    ladder,
    ladder_down,
    power,
    widened,
)
from .transport import Nodes, transported
from .whitening import Components, Points, Whitening

# With fewer points along each axis than this, they could add nothing to a single Gaussian.
_LEAST_RESOLUTION = 2.2
# At this many, half of the covariance goes into every kernel, however far from Gaussian π is.
_HALF_RESOLUTION = 4.0
# Neighbours share their weights over this many lattice spacings, in one dimension and in more.
_SHARING_WIDTHS = 0.7, 0.52
# The share of q that goes to the ladder, for a likelihood with light tails and with heavy ones.
_LADDER_SHARE, _HEAVY_LADDER_SHARE = 0.15, 0.4
# At this squared Hellinger distance from π, the guide counts half as a control variate.
_CONTROL_DISTANCE = 0.03
# So it does at this many points along each axis. With more it has little left to correct, and
# mostly adds errors of its own.
_CONTROL_RESOLUTION = 20.0
# At this distance of the guide from a Gaussian, the points follow half of its movement.
_FOLLOWING_DISTANCE = 0.05
# Shrinking replaces half of the sharing at this distance of π from a Gaussian in two dimensions,
# and never more than this share of it.
_GAUSSIAN_DISTANCE, _MOST_REPLACED = 0.01, 0.75
# Kernels overlap if their variance, relative to that of their means, is this over n^(2/d).
_OVERLAP = 9.0
# The points cannot hold π if the kernels blur away so much of its distance from a Gaussian.
_MOST_BLURRED = 0.03


def has_points(n: int, d: int) -> bool:
    """Whether n points can show a shape in d dimensions. If not, the mixture stays one Gaussian."""
    return n >= 8 and n ** (1 / d) >= _LEAST_RESOLUTION


def spacing_share(n: int, rank: Array | int) -> Array:
    """The share h² of a Gaussian's covariance at which kernels on n points in it just overlap."""
    return jnp.maximum(1 / (1 + n ** (2 / rank) / _OVERLAP), _least_share(n, rank))


class Laid(NamedTuple):
    """The target as a mixture, the logarithm of its integral, and whether the points missed it."""

    mixture: Mixture
    log_integral: Float[Array, ""]
    unresolved: Bool[Array, ""]


def relaid(mixture: Mixture) -> Laid:
    """The same law, in components that are as narrow as n points allow."""
    (frame, q), unit = _around(mixture), identity(len(mixture.shift), mixture.shift)
    rungs = ladder(0 * unit[0], unit, _LADDER_SHARE)
    nodes = transported(joined(q, rungs), _lattice_of(mixture), frame.free)
    logs = frame.components(mixture).log_density(nodes.points)
    return _from_points(mixture, frame, nodes, logs, logs)


def conditioned(
    forecast: Mixture,
    log_likelihood: Callable[[Points], Float[Array, " n"]],
    guide: Mixture,
    heavy_tails: bool,
    feature: Feature | None,
) -> Laid:
    """The target forecast × likelihood. It must lie on the same subspace as the guide."""
    frame, q = _around(guide)
    before, after = frame.components(forecast), frame.components(guide)

    def log_target(points: Points) -> Float[Array, " n"]:
        return before.log_density(points) + log_likelihood(frame.to_states(points))

    def lay() -> tuple[Nodes, Bool[Array, " n"]]:
        share = _HEAVY_LADDER_SHARE if heavy_tails else _LADDER_SHARE
        rungs = ladder(*frame.standard(forecast.moments()), share)
        rungs = rungs if feature is None else joined(rungs, ladder_down(feature, frame))
        return adapted(q, rungs, _lattice_of(guide), frame, log_target)

    nodes, possible = without_derivatives(lay)
    # A point that is ruled out may have no derivative, so a possible one is read in its place.
    read = jnp.where(possible[:, None], nodes.points, nodes.points[possible.argmax()])
    logs = jnp.where(possible, log_target(read), -jnp.inf)
    return _from_points(guide, frame, nodes, logs, after.log_density(nodes.points))


def split(gaussian: Mixture) -> Mixture:
    """A Gaussian, held as equal components, cut into narrow ones with the same moments."""
    (n, d), dtype = gaussian.particles.shape, gaussian.shift.dtype
    beta, share = power(d).astype(dtype), spacing_share(n, d).astype(dtype)
    # At half the usual power, normal quantiles reach about as far as logistic ones.
    beta = beta / 2 if d == 1 else beta
    z = jax.scipy.special.ndtri(lattice(n, first_shift(d, dtype, None))) / beta**0.5
    logs = jax.nn.log_softmax(-0.5 * (1 - beta) * (z**2).sum(1))
    z = _standardised(z, jnp.exp(logs), jnp.ones(d, bool))
    one = jax.tree.map(lambda x: x[0], gaussian.components)
    narrow = Mixture.of_gaussian(Moments(one.mean, one.factored.scale(share)), n, gaussian.shift)
    means = one.mean + (1 - share) ** 0.5 * matmul(z, one.root().T)
    return dataclasses.replace(narrow, particles=means, log_weights=logs)


def _around(guide: Mixture) -> tuple[Whitening, Components]:
    """The guide's white coordinates, and the first q in them."""
    moments = guide.moments()
    fixed = lax.stop_gradient(Whitening.of(moments))
    q, distance = widened(fixed.components(lax.stop_gradient(guide)), fixed.rank)
    return Whitening.of(moments, 1 / (1 + (distance / _FOLLOWING_DISTANCE) ** 2)), q


def _lattice_of(mixture: Mixture) -> Float[Array, "n d"]:
    return lattice(len(mixture.particles), lax.stop_gradient(mixture.shift))


def _from_points(
    guide: Mixture,
    frame: Whitening,
    nodes: Nodes,
    log_target: Float[Array, " n"],
    log_guide: Float[Array, " n"],
) -> Laid:
    """Steps 3 and 4, from the two log densities at the points."""
    n, rank, dtype = len(log_target), frame.rank, log_target.dtype
    volumes = nodes.log_volumes - 0.5 * math.log(2 * math.pi) * frame.free.sum(dtype=dtype)
    logs, control_logs = log_target + volumes, log_guide + volumes
    weights, controls = jax.nn.softmax(logs), jax.nn.softmax(control_logs)

    trust = _closeness(weights, controls, _CONTROL_DISTANCE)
    trust /= 1 + (n ** (1 / rank) / _CONTROL_RESOLUTION) ** 4
    mean, root = frame.standard(guide.moments())
    matched = mean + matmul(_standardised(nodes.points, controls, frame.free), root.T)
    points = nodes.points + trust * (matched - nodes.points)
    log_integral = jax.nn.logsumexp(logs) - trust * jax.nn.logsumexp(control_logs)

    # Sharing among neighbours keeps modes apart, but where the points are sparse it also distorts
    # a Gaussian. Shrinking towards the mean does neither, so it takes over as π nears a Gaussian.
    normal = jax.nn.softmax(volumes - 0.5 * (nodes.points**2).sum(1))
    gaussian = jnp.where(
        rank > 1, _closeness(weights, normal, _GAUSSIAN_DISTANCE * (rank - 1).clip(1) ** 2), 0
    )
    width = (
        jnp.where(rank > 1, *_SHARING_WIDTHS[::-1])
        * (1 - _MOST_REPLACED * gaussian) ** 0.5
        * n ** (-1 / rank)
    )
    share = jnp.maximum(gaussian * spacing_share(n, rank), _least_share(n, rank))

    white, masses = merged(nodes, width, weights, points)
    kernels = jax.vmap(lambda x: x.transform(frame.root).compress())(white.factored)
    components = Moments(frame.to_states(white.mean), kernels)
    mixture = Mixture.of(components, jnp.log(masses), next_shift(n, guide.shift)).shrunk(share)
    few = effective_size(logs) < 0.5 * enough_points(n, rank)
    return Laid(mixture, log_integral, few | (share * _distance(weights, normal) > _MOST_BLURRED))


def _least_share(n: int, rank: Array | int) -> Array:
    """h², which rises to 1 as the points along each axis become too few to show any shape."""
    return jnp.asarray(1 / (1 + (n ** (1 / rank) / _HALF_RESOLUTION) ** 6))


def _distance(weights: Float[Array, " n"], others: Float[Array, " n"]) -> Float[Array, ""]:
    """The squared Hellinger distance between two laws on the same points."""
    return 1 - jnp.sqrt(lax.stop_gradient(weights * others)).sum()


def _closeness(weights: Array, others: Array, halfway: Array | float) -> Float[Array, ""]:
    """1 for equal laws, ½ at that distance, and then towards 0."""
    return 1 / (1 + (_distance(weights, others) / halfway) ** 2)


def _standardised(points: Points, weights: Float[Array, " n"], free: Bool[Array, " d"]) -> Points:
    """The points, moved so that under these weights they have the mean 0 and the covariance I."""
    centred = points - (weights[:, None] * points).sum(0)
    cov = matmul((weights[:, None] * centred).T, centred)
    floor = jnp.where(free, 16 * epsilon(cov), 1).astype(cov.dtype) * identity(len(cov), cov)
    return matmul(centred, invert_lower(cholesky(cov + floor)).T)
