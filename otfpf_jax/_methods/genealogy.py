"""The way back for weighted particles whose transition has no density: along their ancestors.

Each last particle, its parent, that one's parent and so on are a path that the model took. With the
last weights these lines are a sample from p(x₁:T | y₁:T); see Kitagawa (1996), "Monte Carlo filter
and smoother for non-Gaussian nonlinear state space models".

Each resampling ends some lines, so far back in a long record they all meet. But rows that are far
ahead say nothing of a state that has been forgotten by then. So a row's moments may take their
weights from a nearer horizon, as in a fixed-lag smoother. That is done only
if, in every row, the state at the horizon is all but uncorrelated with the row's own.
"""

from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._beliefs.base import AbstractBelief
from .._beliefs.ensemble import Ensemble
from .._beliefs.predictions import EnsemblePrediction
from .._forecasts.base import AbstractForecast
from .._jax.branches import select
from .._models.base import AbstractModel
from .._updates.base import Report
from .base import AbstractBackwardPass, Lineage
from .stepwise import Step

# A horizon is as far ahead as leaves n to this power of effective ancestors.
_ANCESTORS = 0.6
# A state is forgotten if the square of its correlation is below this, besides what chance gives.
_FORGOTTEN, _CHANCE = 0.1, 12.0


def report_with_parents(step: Step, report: Report) -> Report:
    """The report, with each particle's parent in place of a backward kernel."""
    assert isinstance(step.prediction, EnsemblePrediction)
    return report._replace(backward=step.prediction.parents)


class _Horizon(NamedTuple):
    """A later row, as seen from an earlier one.

    Attributes:
        weights: For each particle, the sum of its descendants' weights in the later row.
        later: The same sum, of the weights times the descendants' standardised states.
        last: Whether the later row is the record's last.
    """

    weights: Float[Array, " n"]
    later: Float[Array, "n d"]
    last: Bool[Array, ""]

    @staticmethod
    def at(row: Ensemble, last: bool) -> "_Horizon":
        assert row.weights is not None
        later = row.weights[:, None] * _standardised(row.particles, row.weights)
        return _Horizon(row.weights, later, jnp.asarray(last))

    def of_parents(self, parents: Int[Array, " n"]) -> "_Horizon":
        weights, later = (jnp.zeros_like(x).at[parents].add(x) for x in self[:2])
        return _Horizon(weights, later, self.last)

    @property
    def size(self) -> Float[Array, ""]:
        """The effective number of ancestors."""
        return 1 / (self.weights**2).sum()

    def is_far_enough(self, particles: Float[Array, "n d"]) -> Bool[Array, ""]:
        """Whether rows beyond the horizon would say nothing more of these particles."""
        correlations = (_standardised(particles, self.weights) * self.later).sum(0)
        return self.last | (correlations**2 < _FORGOTTEN + _CHANCE / self.size).all()


@final
class Genealogy(AbstractBackwardPass):
    """It takes the arguments of `Stepwise.way_back`. A row of padding is its own parent."""

    def __init__(
        self,
        forecast: AbstractForecast,
        model: AbstractModel,
        beliefs: AbstractBelief,
        backward: PyTree,
        padding: Array | None,
    ):
        assert isinstance(beliefs, Ensemble) and beliefs.log_weights is not None
        self._rows, self._parents, self._log_weights = beliefs, backward, beliefs.log_weights[-1]
        self._lines = self._follow(jnp.arange(backward.shape[1], dtype=backward.dtype))
        (whole, nearer), forgotten = self._weights(padding)
        self._sizes = 1 / (whole**2).sum(1)
        self._best = jnp.where(forgotten.all(), nearer, whole)

    def smoothed(self) -> Ensemble:
        # A particle with no descendant has no weight, whose logarithm has no derivative.
        logs = jnp.log(jnp.where(self._best > 0, self._best, 1))
        return Ensemble(self._rows.particles, jnp.where(self._best > 0, logs, -jnp.inf))

    def paths(self, n: int, key: PRNGKeyArray) -> Float[Array, "n T d"]:
        weights = jnp.exp(lax.stop_gradient(self._log_weights))
        chosen = jax.random.choice(key, len(weights), (n,), p=weights)
        return self._lines[:, chosen].transpose(1, 0, 2)

    def lineage(self) -> Lineage:
        weights = jnp.exp(self._log_weights)[None].repeat(len(self._lines), 0)
        return Lineage(self._lines, weights, self._sizes)

    def _follow(self, last: Int[Array, " n"]) -> Float[Array, "T n d"]:
        def step(places: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            particles, parents = row
            return parents[places], particles[places]

        return lax.scan(step, last, (self._rows.particles, self._parents), reverse=True)[1]

    def _weights(self, padding: Array | None) -> tuple[tuple[Array, Array], Bool[Array, " T"]]:
        """Each row's weights from the last row and from its horizon, and whether that will do.

        Two horizons are carried back. Once the nearer has too few ancestors, it takes the place of
        the further, and the present row becomes the nearer.
        """
        least = self._parents.shape[1] ** _ANCESTORS

        def step(horizons: tuple, own: tuple[Ensemble, Array, Array]) -> tuple[tuple, tuple]:
            (whole, far, near), (row, parents, real) = horizons, own
            thin = real & (near.size < least)
            far, near = select(thin, (near, _Horizon.at(row, False)), (far, near))
            found = (whole.weights, far.weights), far.is_far_enough(row.particles)
            return tuple(x.of_parents(parents) for x in (whole, far, near)), found

        end = _Horizon.at(jax.tree.map(lambda x: x[-1], self._rows), True)
        real = jnp.ones(len(self._parents), bool) if padding is None else ~padding
        return lax.scan(step, (end,) * 3, (self._rows, self._parents, real), reverse=True)[1]


def _standardised(particles: Float[Array, "n d"], weights: Float[Array, " n"]) -> Array:
    particles, weights = lax.stop_gradient((particles, weights[:, None]))
    deviations = particles - (weights * particles).sum(0)
    variances = (weights * deviations**2).sum(0)
    # The deviations of a constant are rounding errors, which must not be scaled up.
    varies = variances > jnp.finfo(weights.dtype).eps ** 1.5 * (weights * particles**2).sum(0)
    return jnp.where(varies, deviations * lax.rsqrt(jnp.where(varies, variances, 1)), 0)
