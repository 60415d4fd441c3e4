"""The Gaussian model about a path z, and its posterior.

In that model each transition is linear, and each log g is quadratic. What the observations from
node k onwards say about xₖ is then

    ψₖ(x) = exp(ωₖᵀ (x − zₖ) − ½ (x − zₖ)ᵀ Ωₖ (x − zₖ)),

and the backward information filter finds it from the gradient bₖ and curvature Hₖ of log gₖ:

    Ωₖ = Hₖ + Fᵀ Ω̃ F,    ωₖ = bₖ + Fᵀ (Gᵀ ω − Ω̃ (f − z)),

where F, Ω̃, G, ω, f and z are those of node k + 1; see `Tilt`. The posterior is a Markov chain
forwards in time, whose transitions are the model's own times ψₖ. No covariance is inverted, so the
noise and the prior may be singular.

Durbin and Koopman (2012), "Time Series Analysis by State Space Methods", chapters 10 and 11.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._beliefs.moments import Moments
from ..._forecasts.tangent import Tangent
from ..._jax.draws import standard_normal
from ..._jax.fusing import fused
from ..._linalg.factored import Factored
from ..._linalg.kernels import diagonal, matmul, safe_sqrt
from ..._linalg.tilting import Tilt
from .chain import Expansion, Point

Carry = TypeVar("Carry")
# A filtered mean is held within so many of its standard deviations of the path.
_REACH = 5.0


def over_nodes(
    step: Callable[[Carry, PyTree], tuple[Carry, PyTree]],
    carry: Carry,
    nodes: PyTree,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """`lax.scan`, compiled as the time loop is."""
    return fused(partial(lax.scan, step, reverse=reverse), carry, nodes)


class Lookahead(NamedTuple):
    """The function ψ of one node, or a stack of them: its z, ω and Ω."""

    centre: Point
    slope: Point
    information: Factored

    def log_value(self, x: Point) -> Float[Array, ""]:
        """log ψ(x)."""
        offset = x - self.centre
        return (offset * (self.slope - 0.5 * matmul(self.information.matrix, offset))).sum()

    def times(self, step: Tangent) -> "Guided":
        """The product of ψ and the transition N(f, V)."""
        tilt, miss = Tilt.of(step.noise, self.information), step.mean - self.centre
        kept, pulled = matmul(tilt.keep, miss), matmul(tilt.cov.matrix, self.slope)
        resisted = matmul(tilt.information.matrix, miss)
        exponent = (self.slope * (kept + 0.5 * pulled) - 0.5 * miss * resisted).sum()
        costate = matmul(tilt.keep.T, self.slope) - resisted
        return Guided(self.centre + (kept + pulled), costate, exponent - 0.5 * tilt.log_det, tilt)


class Guided(NamedTuple):
    """A transition times ψ.

    Attributes:
        mean: The product's mean, which is f + V λ.
        costate: That λ. It is also the gradient of `log_mass` in f.
        log_mass: The logarithm of the product's integral.
    """

    mean: Point
    costate: Point
    log_mass: Float[Array, ""]
    tilt: Tilt


class Path(NamedTuple):
    """A state for each node, zₖ = fₖ + Vₖ λₖ, with the model expanded along them."""

    points: Float[Array, "nodes d"]
    costates: Float[Array, "nodes d"]
    steps: Tangent
    expansions: Expansion

    def log_densities(self) -> Float[Array, " nodes"]:
        """Each node's log g − ½ λᵀ V λ. Their sum is log p(z, y), but for the noise's constants."""
        return self.expansions.value - 0.5 * quadratic(self.steps.noise.matrix, self.costates)


def quadratic(matrices: Float[Array, "n d d"], vectors: Float[Array, "n d"]) -> Float[Array, " n"]:
    """vᵀ M v for each pair."""
    return (vectors * jax.vmap(matmul)(matrices, vectors)).sum(1)


class Approximation(NamedTuple):
    """The Gaussian model about a path, with each node's ψ and the `Tilt` of its transition."""

    path: Path
    lookaheads: Lookahead
    tilts: Tilt

    @staticmethod
    def about(path: Path) -> "Approximation":
        """The backward pass above."""

        def step(
            later: tuple[Point, Factored], own: Path
        ) -> tuple[tuple[Point, Factored], tuple[Lookahead, Tilt]]:
            (slope, information), flow = later, own.steps.flow
            information = (own.expansions.curvature + information).compress()
            lookahead = Lookahead(own.points, own.expansions.slope + slope, information)
            guided = lookahead.times(own.steps)
            earlier = matmul(flow.T, guided.costate), guided.tilt.information.transform(flow.T)
            return earlier, (lookahead, guided.tilt)

        zeros = jnp.zeros_like(path.steps.flow[0])
        _, found = over_nodes(step, (zeros[0], Factored(zeros, zeros)), path, reverse=True)
        return Approximation(path, *found)

    def decrements(self) -> Float[Array, " nodes"]:
        """Each node's part in the squared length of Newton's step, in standard deviations."""
        return quadratic(self.tilts.cov.matrix, self.lookaheads.slope - self.path.costates)

    def log_likelihoods(self) -> Float[Array, " nodes"]:
        """Each node's share in Laplace's approximation of log p(y), if z is the mode."""
        return self.path.log_densities() - 0.5 * self.tilts.log_det

    def moments(self) -> Moments:
        """Each node's posterior, if z is the mode: Sₖ = (G F) Sₖ₋₁ (G F)ᵀ + Pₖ."""

        def step(before: Factored, own: tuple[Array, Factored]) -> tuple[Factored, Factored]:
            gain, noise = own
            after = (before.transform(gain) + noise).compress()
            return after, after

        zeros = jnp.zeros_like(self.tilts.keep[0])
        _, covs = over_nodes(step, Factored(zeros, zeros), (self.gains(), self.tilts.cov))
        return Moments(self.path.points, covs)

    def filtered(self) -> Moments:
        """Each node's law in the Gaussian model, given the observations up to it.

        A reading whose curvature was clipped has a slope and nothing to stop it. So each mean is
        held within a few standard deviations of the path.
        """

        def step(before: Moments, own: Path) -> tuple[Moments, Moments]:
            # The carry's mean is measured from the path.
            (mean, flow, noise), (_, slope, curvature) = own.steps, own.expansions
            cov = before.factored.transform(flow) + noise
            predicted = Tangent(mean + matmul(flow, before.mean), flow, cov.compress())
            found = Lookahead(own.points, slope, curvature.compress()).times(predicted)
            cov, offset = found.tilt.cov.compress(), found.mean - own.points
            reach = _REACH * safe_sqrt(diagonal(cov.matrix))
            return Moments(offset, cov), Moments(own.points + offset.clip(-reach, reach), cov)

        zeros = jnp.zeros_like(self.tilts.keep[0])
        return over_nodes(step, Moments(zeros[0], Factored(zeros, zeros)), self.path)[1]

    def paths(self, n: int, key: PRNGKeyArray) -> Float[Array, "nodes n d"]:
        """n draws from that posterior."""
        points = self.path.points

        def step(before: Array, own: tuple[Array, Factored, Array]) -> tuple[Array, Array]:
            gain, noise, key = own
            white = standard_normal(key, before.shape, before.dtype)
            after = matmul(before, gain.T) + matmul(white, noise.cholesky().T)
            return after, after

        rows = self.gains(), self.tilts.cov, jax.random.split(key, len(points))
        start = jnp.zeros((n, points.shape[1]), points.dtype)
        return points[:, None] + lax.scan(step, start, rows)[1]

    def gains(self) -> Float[Array, "nodes d d"]:
        """G F, by which the posterior's mean at a node follows the state before it."""
        return jax.vmap(matmul)(self.tilts.keep, self.path.steps.flow)
