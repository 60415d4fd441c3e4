"""Laplace's method over the whole path, as a filter's method."""

import dataclasses
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._beliefs.base import AbstractBelief
from ..._beliefs.moments import Moments
from ..._checks import NEVER, Status, first_row, numerical_fault
from ..._forecasts.base import Keys
from ..._forecasts.particles import ParticleForecast
from ..._forecasts.tangent import TangentForecast
from ..._integration.whole_steps import is_single_step
from ..._jax.branches import select
from ..._jax.draws import required
from ..._jax.rules import undefined_in
from ..._jax.scans import shifted
from ..._jax.tracing import for_each, without_derivatives
from ..._linalg.factored import Factored
from ..._linalg.kernels import safe_sqrt
from ..._models.base import AbstractModel, gaussian_form
from ..._models.intervals import Interval
from ..._models.linear import is_linear
from ..._models.sensors.channels import is_log_concave
from ..base import (
    AbstractBackwardPass,
    AbstractBlock,
    AbstractMethod,
    Advance,
    Capabilities,
    PathHealth,
    Purpose,
    Readings,
    TakeSnapshot,
    Task,
    Track,
    UndefinedGradients,
)
from ..stepwise import Stepwise
from .chain import PIECES, Chain, Node, nodes_of
from .gaussian import Approximation
from .implicit import with_derivatives
from .search import Guess, Modes, has_settled, most_probable
from .skew import Skew
from .weighting import Draws, weighted_draws

# The filter looks back over its path after so many rows. Their sum bounds the cost of that.
_REVIEWS = 2 ** np.arange(1, 9)
# It takes the path's moments if its own mean is out by so many standard deviations, or its standard
# deviation by this factor. A smaller difference may be no more than that between mode and mean.
_MEAN_OUT, _SPREAD_OUT = 0.5, 1.25
# One search starts from what the filter believed so many rows later, past an early mistake.
_HINDSIGHT = 8
# Two searches start so many standard deviations to either side of the filter. A model with a
# symmetry would else hold them all on the ridge between its modes.
_NUDGE = 0.1
# A check cuts no interval of a record that has more rows than this.
LONG_RECORD = 1000
# Paths are drawn in groups whose draws hold at most so many numbers.
_MOST_NUMBERS = 2**23
_NO_PATH = (
    "no path was found along which the model, its slopes and the readings' density are all finite. "
    "Move the prior's mean to where they are, or use `BootstrapFilter(n)`, which needs no slopes."
)


def has_one_mode(model: AbstractModel) -> bool:
    """Whether the posterior of the path is known to be log-concave."""
    return is_linear(model) and is_log_concave(model.sensor)


class _Solution(NamedTuple):
    """The chain of a record, and the Gaussian model about its most probable path."""

    chain: Chain
    nodes: Node
    found: Approximation
    skew: Skew


@final
class WholePath(AbstractMethod):
    """The likelihood and the smoother come from the whole path, and the filter from one pass.

    Attributes:
        filter: The one pass. It also gives the guesses at the path.
        tangent: As in `Chain`.
        flow: The same.
        draws: The number of weighted draws, or zero.
        resamples: Whether they are resampled when their weights grow uneven.
        seed: It stands in for a missing key.
    """

    filter: Stepwise
    tangent: TangentForecast | None
    flow: ParticleForecast | None
    draws: int = eqx.field(static=True)
    resamples: bool = eqx.field(static=True)
    seed: int | None = eqx.field(static=True)

    def capabilities(self, d: int, task: Task) -> Capabilities:
        can = self.filter.capabilities(d, task)
        if self.draws:
            can = can._replace(undefined_gradients=UndefinedGradients(prior=True, Q=True, R=True))
        return can._replace(whole_record=True, takes_sensors=True, draws=self.draws)

    def one_pass(self) -> AbstractMethod:
        return self.filter

    @property
    def has_backward_pass(self) -> bool:
        return True

    def backward_pass(
        self, model: AbstractModel, beliefs: AbstractBelief, backward: PyTree, padding: Array | None
    ) -> AbstractBackwardPass:
        return _Posterior(self, beliefs, backward)

    def advance(
        self,
        model: AbstractModel,
        belief: AbstractBelief,
        block: AbstractBlock,
        snapshot: TakeSnapshot,
        flat: Float[Array, "q d"] | None = None,
    ) -> Advance[AbstractBelief, Track]:
        """`flat` is that of `Chain`."""
        assert isinstance(belief, Moments)
        task, rows = block.task, len(block.observed)
        chain, intervals = (
            Chain(model, belief, self.tangent, self.flow, flat),
            block.map(lambda x: x),
        )
        nodes = nodes_of(intervals, self._pieces(model, intervals, task), model.discrete)
        if task.purpose == Purpose.CHECK and has_one_mode(model):
            done = _without_a_pass(belief, intervals)
        else:
            done = self.filter.advance(model, belief, block, snapshot)
        found, rivals = _searched(chain, nodes, done.rows, rows)
        found = found if task.purpose == Purpose.CHECK else with_derivatives(chain, nodes, found)
        solution = _Solution(chain, nodes, found, Skew.of(chain, nodes, found))
        draws = self.drawn(solution, self._key(block)) if self.draws else None
        shares = found.log_likelihoods() if draws is None else draws.log_likelihoods
        shares = jnp.zeros(rows, shares.dtype).at[nodes.row].add(shares)

        readings, status = done.rows.readings, _if_it_explains(done.status, shares)
        if task.smoothing:
            laws = _of_rows(found.moments() if draws is None else draws.moments(), rows, belief)
            last, snapshots = jax.tree.map(lambda x: x[-1], laws), jax.vmap(snapshot)(laws)
            done = done._replace(carry=last, snapshots=block.kept(snapshots))
            readings = self._readings(chain, found, intervals)
        elif task.purpose == Purpose.FIT:
            readings = without_derivatives(lambda x: self._readings(chain, x, intervals), found)
        elif task.purpose == Purpose.ESTIMATES:
            # The first rows alone may leave a flat prior with no mode.
            done = self._reviewed(chain._replace(flat=None), intervals, block, snapshot, done)
            readings, status = done.rows.readings, done.status
        track = done.rows._replace(
            readings=readings._replace(log_likelihoods=shares, whitening=None),
            backward=solution if task.smoothing else None,
            narrowing=None,
            path=_health(solution, rivals, draws, rows),
        )
        status = _status(solution, shares, status)
        return done._replace(rows=track, log_likelihood=shares.sum(), status=status)

    def _readings(self, chain: Chain, found: Approximation, intervals: Interval) -> Readings:
        """Each row's prediction, by one step of the filter from the Gaussian model's belief.

        The one pass's own would hold its early mistakes, and blame the model for them.
        """

        def one(belief: Moments, interval: Interval) -> Readings:
            interval = dataclasses.replace(interval, smoothing=False)
            report = self.filter.step(chain.model, belief, interval, Keys())[1]
            return Readings(report.innovations, *report.expected, report.log_likelihood)

        beliefs = _of_rows(found.filtered(), len(intervals.span), chain.start)
        return for_each(one, shifted(chain.start, beliefs), intervals)

    def drawn(self, solution: _Solution, key: PRNGKeyArray) -> Draws:
        """One set of weighted draws."""
        chain, nodes, _, skew = solution
        return weighted_draws(chain, nodes, skew.lookaheads, self.draws, self.resamples, key)

    def _key(self, block: AbstractBlock) -> PRNGKeyArray:
        key = block.keys(jnp.int32(0)).forecast
        if key is None and self.seed is not None:
            return jax.random.key(self.seed)
        return required(key, "weigh draws of the path")

    def _pieces(self, model: AbstractModel, intervals: Interval, task: Task) -> int:
        """Weights correct only what the chain says, so its transitions must be nearly exact."""
        exact = is_linear(model) or gaussian_form(model).noiseless or is_single_step(intervals)
        # A check must be quick. If one piece is too coarse, that is noticed and it is not believed.
        hurried = task.purpose == Purpose.CHECK and len(intervals.span) > LONG_RECORD
        return 1 if exact or hurried or intervals.increments or not self.draws else PIECES

    def _reviewed(
        self,
        chain: Chain,
        intervals: Interval,
        block: AbstractBlock,
        snapshot: TakeSnapshot,
        plain: Advance[AbstractBelief, Track],
    ) -> Advance[AbstractBelief, Track]:
        """The one pass again, which now takes back its mistakes at each of `_REVIEWS`."""
        counts = _REVIEWS[len(intervals.span) >= _REVIEWS].astype(np.int32)
        if not len(counts):
            return plain
        window, track = jax.tree.map(lambda x: x[: counts[-1]], (intervals, plain.rows))
        nodes = nodes_of(window, 1, chain.model.discrete)

        def review(count: Int[Array, ""]) -> tuple[Moments, Bool[Array, ""]]:
            so_far = jax.vmap(Node.unless)(nodes, nodes.row >= count)
            found = with_derivatives(chain, so_far, _searched(chain, so_far, track, count).best)
            last = jax.tree.map(lambda x: x[-1], found.moments())
            return _of_state(last, chain.start), has_settled(found)

        reviews = jax.vmap(review)(jnp.asarray(counts))

        def revise(own: AbstractBelief, row: Int[Array, ""]) -> AbstractBelief:
            due = counts == row + 1
            law, settled = jax.tree.map(lambda x: x[due.argmax()], reviews)
            near = (own.mean - law.mean) ** 2 <= _MEAN_OUT**2 * law.var
            near &= (own.var <= _SPREAD_OUT**2 * law.var) & (law.var <= _SPREAD_OUT**2 * own.var)
            return select(due.any() & settled & ~(near | (law.var == 0)).all(), law, own)

        return self.filter.advance(chain.model, chain.start, block, snapshot, revise)


@final
@dataclasses.dataclass(frozen=True)
class _Posterior(AbstractBackwardPass):
    """The way back has been gone already, so the beliefs are the smoothed ones."""

    method: WholePath
    beliefs: AbstractBelief
    solution: _Solution

    def smoothed(self) -> AbstractBelief:
        return self.beliefs

    def paths(self, n: int, key: PRNGKeyArray) -> Float[Array, "n T d"]:
        rows, d = self.beliefs.mean.shape
        if not self.method.draws:
            paths = self.solution.found.paths(n, key)
            return _at_rows(paths, rows)[:, :, -d:].transpose(1, 0, 2)

        def one(key: PRNGKeyArray) -> Float[Array, "T d"]:
            # Draws that were resampled share their ancestors, so each path has a set of its own.
            drawing, choosing = jax.random.split(key)
            return _at_rows(self.method.drawn(self.solution, drawing).path(choosing), rows)[:, -d:]

        most = max(_MOST_NUMBERS // (self.solution.found.path.points.size * self.method.draws), 1)
        groups = -(-n // most)
        keys = jax.random.split(key, (groups, -(-n // groups)))
        paths = without_derivatives(lambda keys: lax.map(jax.vmap(one), keys), keys)
        # A path is chosen at random, and that choice has no derivative.
        return paths.reshape(-1, rows, d)[:n] + undefined_in(self.beliefs.mean, jnp.asarray(True))


def _searched(chain: Chain, nodes: Node, track: Track, rows: Int[Array, ""] | int) -> Modes:
    """The search for the mode, from guesses that the one pass's first so many rows give."""
    means, spreads = track.mean, safe_sqrt(track.var)

    def guess(ahead: int, nudge: float) -> Guess:
        # Each component gets a nudge of another size, so that no two cancel.
        sizes = nudge * jnp.linspace(1, 0.5, means.shape[1], dtype=means.dtype)
        points = (means + sizes[None] * spreads)[jnp.minimum(nodes.row + ahead, rows - 1)]
        points = jnp.pad(points, ((0, 0), (len(chain.origin(nodes)) - means.shape[1], 0)))
        return Guess(points, (nodes.pieces_left == 0) & jnp.isfinite(points).all(1))

    guesses = [guess(0, 0)]
    unguided = guesses[0]._replace(given=jnp.zeros_like(nodes.first))
    if not has_one_mode(chain.model):
        guesses = [guess(0, _NUDGE), guess(_HINDSIGHT, -_NUDGE), unguided]
    elif chain.flat is not None:
        # From so wide a start, an early count of zero throws the one pass far out.
        guesses.append(unguided)
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *guesses)
    return without_derivatives(lambda x: most_probable(chain, nodes, x), stacked)


def _at_rows(of_nodes: PyTree, rows: int) -> PyTree:
    """The entries of each row's last node."""
    pieces = (len(jax.tree.leaves(of_nodes)[0]) - 1) // rows
    return jax.tree.map(lambda x: x[pieces::pieces], of_nodes)


def _of_state(law: Moments, like: Moments) -> Moments:
    """A node's moments without any integrals, in the form of the filter's belief."""
    d, (matrix, factor) = len(like.mean), jax.tree.leaves(law.factored)
    residue = None if like.residue is None else jnp.zeros_like(like.residue)
    return Moments(law.mean[-d:], Factored(matrix[-d:, -d:], factor[-d:]).compress(), residue)


def _of_rows(laws: Moments, rows: int, like: Moments) -> Moments:
    """The same for each row's last node."""
    return jax.vmap(lambda law: _of_state(law, like))(_at_rows(laws, rows))


def _without_a_pass(belief: Moments, intervals: Interval) -> Advance[AbstractBelief, Track]:
    """What stands for a one pass that is not needed. Its means give no guess."""
    zeros, unknown = (
        jnp.zeros_like(intervals.y),
        jnp.nan * belief.mean[None].repeat(len(intervals.y), 0),
    )
    track = Track(unknown, unknown, Readings(zeros, zeros, zeros, zeros[:, 0]), None, None)
    status = dataclasses.replace(Status.of([]), row=jnp.int32(NEVER))
    return Advance(belief, track, None, zeros[0, 0], status)


def _if_it_explains(status: Status, shares: Float[Array, " T"]) -> Status:
    """The one pass's fault, if the path has failed too. Else its failure has done no harm."""
    harmless = jnp.isfinite(shares).all()
    assert status.row is not None
    index, row = jnp.where(harmless, -1, status.index), jnp.where(harmless, NEVER, status.row)
    return dataclasses.replace(status, index=index, row=row)


def _status(solution: _Solution, shares: Float[Array, " T"], of_pass: Status) -> Status:
    chain, nodes, found, _ = solution
    points = _at_rows((nodes, found.path.points), len(shares))
    singular = for_each(lambda *x: Status.of([chain.fault(*x)]), *points).first_of_rows()
    # A fault of the one pass names its cause, so it comes first whichever row is the earlier.
    lost = first_row(~jnp.isfinite(shares) & of_pass.ok & singular.ok)
    return singular.earlier(of_pass).earlier(Status.at(lost, numerical_fault(True, _NO_PATH)))


def _health(solution: _Solution, rivals: Array, draws: Draws | None, rows: int) -> PathHealth:
    nodes, found = solution.nodes, solution.found
    by_row = jnp.zeros(rows, rivals.dtype).at[nodes.row]
    steps = jnp.where(has_settled(found), 0, by_row.add(found.decrements()))
    health = PathHealth(steps, by_row.max(rivals), by_row.max(solution.skew.shifts), None, None)
    if draws is not None:
        sizes = jnp.full(rows, draws.points.shape[1], rivals.dtype).at[nodes.row].min(draws.sizes())
        health = health._replace(sizes=sizes, bends=by_row.max(draws.bend))
    return lax.stop_gradient(health)
