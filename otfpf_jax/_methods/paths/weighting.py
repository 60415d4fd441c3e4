"""Importance sampling about the most probable path, a node at a time.

Each draw moves by the model's own transition times the Gaussian model's ψ, and is weighted by

    ∫ N(x; f(xₖ₋₁), V(xₖ₋₁)) ψₖ(x) dx  before it moves,    and by  gₖ(xₖ) / ψₖ(xₖ)  after.

The product of the mean weights is an unbiased estimate of p(y), whatever ψ is. On a linear Gaussian
model all the weights are equal. The noise comes in antithetic pairs.

This is the ψ-APF of Guarniero, Johansen and Lee (2017), "The iterated auxiliary particle filter",
with the ψ of Vihola, Helske and Franks (2020), "Importance sampling type estimators based on
approximate marginal Markov chain Monte Carlo".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._beliefs.ensemble import Ensemble
from ..._beliefs.moments import Moments
from ..._forecasts.resampling import inherited, systematic
from ..._forecasts.tangent import Tangent
from ..._jax.branches import select, unless_needed
from ..._jax.draws import standard_normal
from ..._linalg.kernels import matmul
from .chain import PIECES, Chain, Node, Point
from .gaussian import Lookahead

LogWeights = Float[Array, " n"]


class Draws(NamedTuple):
    """What the draws did at each node.

    Attributes:
        parents: The index of each draw's state at the node before.
        arriving: The normalised log weights of those earlier states, before any resampling.
        resampled: Whether they were resampled.
        leaving: The normalised log weights of the `points`.
        log_likelihoods: The node's share in the estimate of log p(y).
        bend: The mean of that which `Chain.for_draws` gives.
    """

    points: Float[Array, "nodes n d"]
    parents: Int[Array, "nodes n"]
    arriving: Float[Array, "nodes n"]
    resampled: Bool[Array, " nodes"]
    leaving: Float[Array, "nodes n"]
    log_likelihoods: Float[Array, " nodes"]
    bend: Float[Array, " nodes"]

    def sizes(self) -> Float[Array, " nodes"]:
        """The effective sample size wherever the draws were resampled, and at the end. Else n."""
        n = self.points.shape[1]
        sizes = jnp.where(self.resampled, jax.vmap(_size)(jnp.exp(self.arriving)), n)
        return sizes.at[-1].min(_size(jnp.exp(self.leaving[-1])))

    def moments(self) -> Moments:
        """Each node's posterior moments.

        A state's weight is the sum of its descendants'. After many resamplings few states have any,
        but ψ has allowed for the distant rows already. So the weights come from as far ahead as
        leaves about n^0.8 effective draws. That lag grows without bound as n does.
        """
        n = self.points.shape[1]

        def step(now: tuple[Array, Array], own: Draws) -> tuple[tuple[Array, Array], Array]:
            far, near = (jnp.zeros_like(x).at[own.parents].add(x) for x in now)
            thin = own.resampled & (_size(near) < n**0.8)
            return select(thin, (near, jnp.exp(own.arriving)), (far, near)), now[0]

        last = jnp.exp(self.leaving[-1])
        _, weights = lax.scan(step, (last, last), self, reverse=True)
        logs = jnp.log(jnp.maximum(weights, jnp.finfo(weights.dtype).tiny ** 0.5))
        return jax.vmap(lambda *x: Ensemble(*x).moments())(self.points, logs)

    def path(self, key: PRNGKeyArray) -> Float[Array, "nodes d"]:
        """The line of ancestors of one last draw, chosen by its weight."""

        def step(index: Array, own: tuple[Array, Array]) -> tuple[Array, Point]:
            points, parents = own
            return parents[index], points[index]

        chosen = jax.random.categorical(key, self.leaving[-1]).astype(self.parents.dtype)
        return lax.scan(step, chosen, (self.points, self.parents), reverse=True)[1]


def weighted_draws(
    chain: Chain, nodes: Node, lookaheads: Lookahead, n: int, resamples: bool, key: PRNGKeyArray
) -> Draws:
    """n draws. If it `resamples`, that is whenever fewer than half of them are effective."""
    everyone = jnp.arange(n, dtype=jnp.int32)

    def step(now: tuple[Array, LogWeights], own: tuple[Node, Lookahead]) -> tuple[tuple, Draws]:
        (before, log_weights), (node, lookahead) = now, own

        def guided(transition: Tangent, bend: Array) -> tuple[Point, Array, Array, Array]:
            found = lookahead.times(transition)
            return found.mean, found.tilt.cov.cholesky(), found.log_mass, bend

        means, roots, masses, bends = chain.for_draws(node, before, guided)
        arriving, first_share = _reweighted(log_weights, masses)
        # The numbers depend on the row and the piece, and so not on how many pieces are idle.
        number = jnp.where(node.first, 0, 1 + PIECES * node.row + node.pieces_left)
        noise_key, offset_key = jax.random.split(jax.random.fold_in(key, number))

        parents, log_weights, due = everyone, arriving, jnp.asarray(False)
        if resamples:
            due = (node.interval.span > 0) | node.interval.observed.any()
            due &= _size(jnp.exp(arriving)) < n / 2
            chosen = unless_needed(due, lambda: systematic(arriving, offset_key), lambda: everyone)
            parents = jnp.where(due, chosen, everyone)
            log_weights = jnp.where(due, inherited(arriving, parents), arriving)
        half = standard_normal(noise_key, ((n + 1) // 2, before.shape[1]), before.dtype)
        white = jnp.stack([half, -half], 1).reshape(-1, before.shape[1])[:n]
        points = means[parents] + jax.vmap(matmul)(roots[parents], white)
        # A draw that has left the model's domain has no weight, and must not spoil the sums.
        valid = jnp.isfinite(points).all(1)
        points = jnp.where(valid[:, None], points, lookahead.centre[None])
        ratios = chain.log_likelihoods(node, points) - jax.vmap(lookahead.log_value)(points)
        leaving, second_share = _reweighted(log_weights, jnp.where(valid, ratios, -jnp.inf))
        bend = jnp.where(arriving > -jnp.inf, jnp.exp(arriving) * bends, 0).sum()
        share = first_share + second_share
        return (points, leaving), Draws(points, parents, arriving, due, leaving, share, bend)

    origin = chain.origin(nodes)
    first = jnp.tile(origin, (n, 1)), jnp.full(n, -jnp.log(n), origin.dtype)
    return lax.scan(jax.checkpoint(step, prevent_cse=False), first, (nodes, lookaheads))[1]


def _reweighted(log_weights: LogWeights, log_factors: LogWeights) -> tuple[LogWeights, Array]:
    """The new normalised log weights, and the logarithm of the mean factor."""
    logs = log_weights + jnp.where(jnp.isnan(log_factors), -jnp.inf, log_factors)
    total = jax.nn.logsumexp(logs)
    return logs - total, total


def _size(weights: Float[Array, " n"]) -> Float[Array, ""]:
    return 1 / (weights**2).sum()
