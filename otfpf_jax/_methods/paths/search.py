"""The search for the most probable path, by Gauss and Newton's method.

Each round expands the model about the last path, and solves that Gaussian model backwards. It then
goes forwards through the model's own dynamics, and takes at each node the mean of the transition
times ψ. So every path is one that the model could take, even where the noise is singular, and the
feedback in ψ keeps an unstable model near the last path. A step that does not gain is shortened,
by moving ω only a part of the way from the last costate λ.

This is the iterated Kalman smoother of Bell (1994), "The iterated Kalman smoother as a
Gauss–Newton method", in the form that control calls iterative LQR.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._forecasts.tangent import Tangent
from ..._jax.branches import select
from ..._jax.lockstep import lockstep_loop
from ..._jax.tracing import for_each
from ..._linalg.factored import Factored
from ..._linalg.kernels import epsilon
from ..._linalg.tilting import Tilt
from .chain import Chain, Node, Point
from .gaussian import Approximation, Lookahead, Path, over_nodes, quadratic

_MOST_ROUNDS = 200
# Once the best search has ended, the others go on until this round, in case one overtakes it. On a
# short record, where rounds cost little, they go on for longer.
_PATIENCE, _LONGER_PATIENCE, _SHORT = 12, 60, 300
# A path has settled when Newton's step is shorter than the root of this, in standard deviations.
_SETTLED = 1e-2
# A step must gain this share of what the Gaussian model promises.
_SUFFICIENT = 0.25
_SHORTEST = 1e-12
# Two modes count as different if the data put them so many standard deviations apart.
_APART = 4.0


class Guess(NamedTuple):
    """Where a search starts. The nodes that are not `given` follow the dynamics without noise."""

    points: Float[Array, "*starts nodes d"]
    given: Bool[Array, "*starts nodes"]


class Modes(NamedTuple):
    """What the searches found.

    Attributes:
        best: The Gaussian model about the most probable path.
        rivals: If another search ended at another mode, its mass as a multiple of the best one's,
            at the nodes where the two are apart. Else zero.
    """

    best: Approximation
    rivals: Float[Array, " nodes"]


class _Search(NamedTuple):
    """One search.

    Attributes:
        height: The sum of the path's `log_densities`. It is −inf until the first step is taken,
            since a guess need not be a path that the model could take.
        decrement: The squared length of Newton's step.
        length: The share of that step to try next.
    """

    found: Approximation
    height: Float[Array, ""]
    decrement: Float[Array, ""]
    length: Float[Array, ""]
    ended: Bool[Array, ""]


class _Race(NamedTuple):
    rounds: Int[Array, ""]
    searches: _Search


def most_probable(chain: Chain, nodes: Node, guesses: Guess) -> Modes:
    """The best path that a search finds from any of the guesses."""

    patience = _LONGER_PATIENCE if len(nodes.row) < _SHORT else _PATIENCE

    def one_round(now: _Race) -> _Race:
        each = jax.vmap(lambda *own: _round(chain, nodes, now.rounds == 0, *own))
        return _Race(now.rounds + 1, each(guesses, now.searches))

    def unfinished(now: _Race) -> Bool[Array, ""]:
        ended = now.searches.ended
        decided = ended[now.searches.height.argmax()] & (now.rounds >= patience)
        return ~(ended.all() | decided) & (now.rounds < _MOST_ROUNDS)

    first = jax.vmap(lambda guess: _blank(chain, nodes, guess.points))(guesses)
    searches = lockstep_loop(unfinished, one_round, _Race(jnp.int32(0), first)).searches
    best = jax.tree.map(lambda x: x[searches.height.argmax()], searches.found)

    def rival(other: Approximation) -> Float[Array, " nodes"]:
        distances = quadratic(
            best.lookaheads.information.matrix, other.path.points - best.path.points
        )
        odds = jnp.exp(other.log_likelihoods().sum() - best.log_likelihoods().sum())
        return jnp.where(has_settled(other) & (distances > _APART**2), odds, 0)

    return Modes(best, jax.vmap(rival)(searches.found).max(0))


def has_settled(found: Approximation) -> Bool[Array, ""]:
    """Whether the path is a stationary point, for any practical purpose."""
    return found.decrements().sum() < _SETTLED + _rounding(found.path)


def _rounding(path: Path) -> Float[Array, ""]:
    """The change in a path's height that rounding alone could make."""
    return 16 * epsilon(path.points) * jnp.abs(path.log_densities()).sum()


def _blank(chain: Chain, nodes: Node, points: Float[Array, "nodes d"]) -> _Search:
    """A search that has seen no observation yet, so that every ψ is 1."""
    node = jax.tree.map(lambda x: x[0], nodes)
    curvature = jax.eval_shape(lambda: chain.expansion(node, points[0]))
    matrices = jnp.zeros((*points.shape, points.shape[1]), points.dtype)
    nothing, zeros = Factored(matrices, matrices), jnp.zeros_like(points)
    expansions = jax.tree.map(lambda x: jnp.zeros((len(points), *x.shape), x.dtype), curvature)
    path = Path(zeros, zeros, Tangent(zeros, matrices, nothing), expansions)
    tilts = Tilt(nothing, nothing, matrices, zeros[:, 0])
    found = Approximation(path, Lookahead(zeros, zeros, nothing), tilts)
    one = jnp.ones((), points.dtype)
    return _Search(found, -jnp.inf * one, jnp.inf * one, one, jnp.asarray(False))


def _round(
    chain: Chain, nodes: Node, opening: Bool[Array, ""], guess: Guess, now: _Search
) -> _Search:
    """Tries one step. The `opening` round only expands the model about the guess."""
    old, length = now.found.path, now.length
    slopes = old.costates + length * (now.found.lookaheads.slope - old.costates)
    lookaheads = now.found.lookaheads._replace(slope=slopes)
    path = _followed(chain, nodes, lookaheads, guess._replace(given=guess.given & opening))
    found = Approximation.about(path)
    height, decrement = path.log_densities().sum(), found.decrements().sum()

    # The step treats V as fixed, so what a change in V has gained does not count.
    widened = quadratic(path.steps.noise.matrix - old.steps.noise.matrix, old.costates).sum()
    promised = (length - 0.5 * length**2) * now.decrement
    gains = height - 0.5 * widened - now.height > _SUFFICIENT * promised + _rounding(old)
    # Close to the mode a gain is lost in rounding, but the steps still grow shorter.
    closes_in = (now.decrement < 1) & (decrement < (1 - length / 8) * now.decrement)
    finite = jnp.isfinite(height + decrement)
    taken = finite & (gains | closes_in | (now.height == -jnp.inf))

    arrived = decrement < 1e-3 * epsilon(height) * len(path.points)
    height = jnp.where(opening, -jnp.inf, height)
    longer = jnp.minimum(2 * length, 1)
    moved = _Search(found, height, decrement, longer, jnp.where(opening, ~finite, arrived))
    # A step that loses far more than it promised is cut harder, as under a very wide prior.
    wild = ~finite | (now.decrement * length > 1e3)
    # Near the mode, steps that fail at a few lengths have met rounding or a solver's own error.
    stalled = (now.decrement < 1e-6 + _rounding(old)) & (length < 0.3)
    stalled |= (now.decrement < 1e3 * epsilon(height)) | (length < _SHORTEST)
    stayed = now._replace(length=length / jnp.where(wild, 4, 2), ended=stalled)
    return select(now.ended, now, select(taken | opening, moved, stayed))


def _followed(chain: Chain, nodes: Node, lookaheads: Lookahead, guess: Guess) -> Path:
    """The path that takes the mean of each transition times ψ."""

    def step(before: Point, own: tuple[Node, Lookahead, Guess]) -> tuple[Point, tuple]:
        node, lookahead, (point, given) = own
        transition = chain.transition(node, before)
        guided = lookahead.times(transition)
        after = jnp.where(given, point, guided.mean)
        return after, (after, guided.costate, transition)

    _, (points, costates, steps) = over_nodes(step, chain.origin(nodes), (nodes, lookaheads, guess))
    return Path(points, costates, steps, for_each(chain.expansion, nodes, points))
