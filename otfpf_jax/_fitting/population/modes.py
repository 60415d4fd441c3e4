"""Each member's most probable effects, by Newton's method.

With ℓ the log-likelihood of a member's record, the logarithm of the integrand is

    g(u) = ℓ(c + B u) − ½ |u|².

Only ℓ and its gradient G are ever compiled. Higher derivatives are differences of G over a small
share of a standard deviation. So any filter that has a gradient will do, and a fit compiles once.

All the members go in step, along the axis n. As in a search, `Array` stands for NumPy's arrays too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._checks import backend
from ..._linalg.kernels import epsilon

Effects = Float[Array, "n r"]
Matrices = Float[Array, "n r r"]
# From several coordinates for each member, to ℓ and G at them.
Scores = Callable[
    [Float[Array, "points n z"]], tuple[Float[Array, "points n"], Float[Array, "points n z"]]
]

_MOST_ROUNDS = 60
# The first step may be so many of the population's standard deviations long.
_FIRST_RADIUS = 2.0
# A curvature counts as at least this. That of the effects' own law is 1.
_LEAST_CURVATURE = 0.01
# A point is near its mode if the square of Newton's step, in standard deviations, is below this.
_NEAR = 1e-3


class Integrand(NamedTuple):
    """The functions g of all the members, and how to work on them.

    Attributes:
        rough: Whether G has errors that vary with z, as from a solver or from single precision.
        loop: `AbstractEvaluator.while_loop`.
    """

    scores: Scores
    centre: Float[Array, " z"]
    loadings: Float[Array, "z r"]
    rough: bool
    loop: Callable

    @property
    def step(self) -> float:
        """The length of a difference, in standard deviations."""
        return 0.1 if self.rough else 3e-3

    def coordinates(self, u: Float[Array, "*points n r"]) -> Float[Array, "*points n z"]:
        """c + B u."""
        return self.centre + u @ self.loadings.T

    def at(self, u: Float[Array, "points n r"]) -> tuple[Float[Array, "points n"], Array]:
        """g and G. They are −inf and zero where the filter fails."""
        xp, (values, scores) = backend(u), self.scores(self.coordinates(u))
        valid = xp.isfinite(values) & xp.isfinite(scores).all(-1)
        heights = xp.where(valid, values - 0.5 * (u**2).sum(-1), -np.inf)
        return heights, xp.where(valid[..., None], scores, 0)

    def about(self, u: Effects, axes: Matrices) -> Float[Array, "2r n r"]:
        """The points one step along each column of `axes`, and then those one step back."""
        xp, moves = backend(u), self.step * axes.transpose(2, 0, 1)
        return u + xp.concatenate([moves, -moves])


class Curvatures(NamedTuple):
    """The matrices H = −∇²g, by their eigenvalues and eigenvectors."""

    values: Float[Array, "n r"]
    vectors: Matrices

    @staticmethod
    def of(matrices: Matrices) -> "Curvatures":
        return Curvatures(*backend(matrices).linalg.eigh(0.5 * (matrices + matrices.mT)))

    @property
    def sizes(self) -> Float[Array, "n r"]:
        """The eigenvalues, made safely positive."""
        return abs(self.values).clip(_LEAST_CURVATURE)

    def power(self, exponent: float) -> Matrices:
        """That power of H."""
        return (self.vectors * self.sizes[:, None] ** exponent) @ self.vectors.mT


class Expansion(NamedTuple):
    """g about one point u for each member.

    Attributes:
        slope: ∇g.
        jacobian: ∂G/∂u.
    """

    u: Effects
    height: Float[Array, " n"]
    slope: Effects
    score: Float[Array, "n z"]
    jacobian: Float[Array, "n z r"]
    curvatures: Curvatures

    @staticmethod
    def of(integrand: Integrand, u: Effects, guess: Curvatures) -> "Expansion":
        """The `guess` of H sets the lengths of the differences."""
        xp, r = backend(u), u.shape[1]
        points = xp.concatenate([u[None], integrand.about(u, guess.power(-0.5))])
        heights, scores = integrand.at(points)
        valid = xp.isfinite(heights).all(0)
        changes = (scores[1 : r + 1] - scores[r + 1 :]).transpose(1, 2, 0) / (2 * integrand.step)
        jacobian = xp.where(valid[:, None, None], changes @ guess.power(0.5), 0)
        bend = xp.eye(r, dtype=u.dtype) - integrand.loadings.T @ jacobian
        curvatures = Curvatures.of(xp.where(xp.isfinite(bend), bend, 1))
        height, slope = xp.where(valid, heights[0], -np.inf), scores[0] @ integrand.loadings - u
        return Expansion(u, height, slope, scores[0], jacobian, curvatures)

    def newton_step(self) -> Effects:
        return times(self.curvatures.power(-1), self.slope)

    def decrement(self) -> Float[Array, " n"]:
        """The square of the length of Newton's step, in standard deviations."""
        return (self.slope * self.newton_step()).sum(1)

    def is_mode(self) -> Bool[Array, " n"]:
        """Whether the point is a maximum, for any practical purpose."""
        return (self.decrement() < _NEAR) & (self.curvatures.values[:, 0] > 0)


class Guess(NamedTuple):
    """Where a search starts, and what it expects H to be."""

    u: Effects
    curvatures: Curvatures

    @staticmethod
    def at_centre(n: int, like: Float[Array, "z r"]) -> "Guess":
        """What is known before any record is read."""
        xp, r = backend(like), like.shape[1]
        ones, unit = xp.ones((n, r), like.dtype), xp.eye(r, dtype=like.dtype)
        return Guess(0 * ones, Curvatures(ones, unit * ones[:, None]))

    @staticmethod
    def after(modes: Expansion, old: Integrand, new: Integrand, places: list[int]) -> "Guess":
        """The modes in another population, if each ℓ were the quadratic that it is near `modes`."""
        change = np.linalg.solve(old.loadings[places], new.loadings[places])
        known = modes.curvatures
        of_data = (known.vectors * (known.values - 1).clip(0)[:, None]) @ known.vectors.mT
        pull = modes.u + times(of_data, modes.u) + (new.centre - old.centre) @ modes.jacobian
        bend = np.eye(len(places), dtype=change.dtype) + change.T @ of_data @ change
        curvatures = Curvatures.of(backend(bend).where(np.isfinite(bend), bend, 1))
        return Guess(times(curvatures.power(-1), pull @ change), curvatures)


class _Search(NamedTuple):
    """The best point of each member, how far the next may be from it, and the next to try."""

    rounds: Int[Array, ""]
    best: Expansion
    radius: Float[Array, " n"]
    trial: Effects
    ended: Bool[Array, " n"]

    @property
    def unfinished(self) -> Bool[Array, ""]:
        return ~self.ended.all() & (self.rounds < _MOST_ROUNDS)


def most_probable(integrand: Integrand, guess: Guess) -> Expansion:
    """The modes. A member whose filter fails both at its guess and at u = 0 has the height −inf."""
    xp, (n, r) = backend(guess.u), guess.u.shape
    enough = 1e-7 if integrand.rough else 1e-15

    def one_round(now: _Search) -> _Search:
        old, new = now.best, Expansion.of(integrand, now.trial, now.best.curvatures)
        before, length = old.decrement(), xp.linalg.norm(now.trial - old.u, axis=1)
        # Near a mode a gain is lost in rounding, but the steps still grow shorter.
        near = xp.isfinite(old.height) & (before < _NEAR + epsilon(before) * abs(old.height) * 16)
        gains = xp.where(near, new.decrement() < before, new.height > old.height)
        taken = gains & xp.isfinite(new.height) & ~now.ended
        best = of_each(taken, new, old)

        lost, opening = ~xp.isfinite(best.height), ~xp.isfinite(old.height)
        radius = xp.where(taken, xp.maximum(now.radius, 4 * length), length / 4)
        radius = xp.where(opening, now.radius, radius)
        step = best.newton_step()
        step = step * (radius / xp.maximum(xp.linalg.norm(step, axis=1), radius))[:, None]
        stalled = (near & ~taken) | ((step * best.slope).sum(1) < enough)
        ended = now.ended | xp.where(lost, (now.trial == 0).all(1), stalled)
        trial = xp.where(lost[:, None], 0, best.u + xp.where(ended[:, None], 0, step))
        return _Search(now.rounds + 1, best, radius, trial, ended)

    jacobian = xp.zeros((n, len(integrand.centre), r), guess.u.dtype)
    zeros = jacobian[:, 0, 0]
    blank = Expansion(
        guess.u, zeros - np.inf, jacobian[:, 0], jacobian[..., 0], jacobian, guess.curvatures
    )
    first = _Search(xp.zeros((), xp.int32), blank, zeros + _FIRST_RADIUS, guess.u, zeros > 0)
    return integrand.loop(one_round, first).best


def of_each(chosen: Bool[Array, " n"], first: Expansion, second: Expansion) -> Expansion:
    """The first for the chosen members, and the second for the others."""
    xp = backend(chosen)
    return jax.tree.map(lambda a, b: xp.where(chosen, a.T, b.T).T, first, second)


def times(matrices: Float[Array, "n i j"], vectors: Float[Array, "n j"]) -> Float[Array, "n i"]:
    """Each member's product."""
    return (matrices * vectors[:, None]).sum(2)
