"""The diffuse start of a linear model whose readings are not normal, for Laplace's method.

The exact diffuse filter first goes through the record as if the readings were normal. That shows
which directions they settle in each row, and roughly how well. The start is then made a Gaussian
that is far wider than that in each of those directions, whatever their units.

The whole path divides that Gaussian's density out again, so its mode and the weights of its draws
are those of a flat prior. Only the curvature at the mode keeps a trace of it, which is a share of
about 1e-9 in double precision and 1e-4 in single.
"""

from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._beliefs.base import AbstractBelief
from ..._beliefs.diffuse import Diffuse
from ..._beliefs.moments import Moments
from ..._jax.tracing import without_derivatives
from ..._linalg.factored import Factored
from ..._linalg.kernels import diagonal, epsilon, identity, left_inverse, matmul
from ..._models.base import AbstractModel
from ..._models.sensors.channels import channels_with
from ..._models.sensors.counts import AbstractCount
from ..._models.sensors.readings import StudentT
from ..base import (
    AbstractBackwardPass,
    AbstractBlock,
    AbstractMethod,
    Advance,
    Capabilities,
    Settling,
    TakeSnapshot,
    Task,
    Track,
)
from ..paths.method import WholePath
from .augmented import Augmented


class _Survey(NamedTuple):
    """What the filter for normal readings has found.

    Attributes:
        spread: G, for the wide prior δ = G b with a standard normal b.
        log_volume: The logarithm of the volume that G gives to a unit cube of b.
        free: For each row, the directions in which the state's variance is infinite.
        unpredictable: The readings whose forecast has an infinite variance.
    """

    spread: Float[Array, "q q"]
    log_volume: Float[Array, ""]
    free: Float[Array, "T d q"]
    unpredictable: Bool[Array, "T m"]
    settling: Settling


@final
class Widened(AbstractMethod):
    """Laplace's method over the whole `path`, from a start that the `normal` filter has sized."""

    path: WholePath
    normal: Augmented

    def capabilities(self, d: int, task: Task) -> Capabilities:
        return self.path.capabilities(d, task)

    def one_pass(self) -> AbstractMethod:
        return self.path.one_pass()

    @property
    def has_backward_pass(self) -> bool:
        return True

    def backward_pass(
        self, model: AbstractModel, beliefs: AbstractBelief, backward: PyTree, padding: Array | None
    ) -> AbstractBackwardPass:
        return self.path.backward_pass(model, beliefs, backward, padding)

    def advance(
        self,
        model: AbstractModel,
        belief: AbstractBelief,
        block: AbstractBlock,
        snapshot: TakeSnapshot,
    ) -> Advance[AbstractBelief, Track]:
        assert isinstance(belief, Diffuse)
        first = Diffuse.along(belief.moments(), belief.image().free)
        survey = without_derivatives(lambda x: self._survey(model, x, block), first)
        finite, wide = first.gaussian, matmul(first.columns, survey.spread)
        cov = (finite.factored + Factored.of_factor(wide)).compress()
        whitener = left_inverse(cov.factor)
        flat = matmul(matmul(whitener, jax.lax.stop_gradient(wide)).T, whitener)
        start = Moments(finite.mean, cov, finite.residue)
        done = self.path.advance(model, start, block, lambda x: x, flat)

        readings = done.rows.readings
        readings = readings._replace(
            innovations=jnp.where(survey.settling.readings, 0, readings.innovations),
            y_var=jnp.where(survey.unpredictable, jnp.inf, readings.y_var),
            log_likelihoods=readings.log_likelihoods.at[0].add(survey.log_volume),
        )
        kept = done.snapshots
        if kept is not None:
            kept = jax.vmap(lambda *x: snapshot(Diffuse.along(*x)))(kept, block.kept(survey.free))
        assert isinstance(done.carry, Moments)
        return Advance(
            Diffuse.along(done.carry, survey.free[-1]),
            done.rows._replace(readings=readings, settling=survey.settling),
            kept,
            done.log_likelihood + survey.log_volume,
            done.status,
        )

    def _survey(self, model: AbstractModel, first: Diffuse, block: AbstractBlock) -> _Survey:
        block = block.with_noise(_rough_variances(model, block))
        done = self.normal.advance(model, first, block, lambda x: x)
        evidence, readings, beliefs = done.carry.evidence, done.rows.readings, done.snapshots
        solution, pivots = evidence.solved(), diagonal(evidence.root)

        def free_directions(belief: Diffuse) -> Float[Array, "d q"]:
            known = evidence if block.task.smoothing else belief.evidence
            return Diffuse(belief.gaussian, belief.columns, known, belief.units).image().free

        factor = epsilon(pivots) ** -0.3
        spread = factor * solution.through(identity(len(pivots), pivots)).spread
        logs = jnp.where((pivots > 0) & first.columns.any(0), jnp.log(factor / pivots), 0)
        assert done.rows.settling is not None
        notes = jnp.isinf(readings.y_var), done.rows.settling
        return _Survey(
            spread, logs.sum() - solution.log_volume, jax.vmap(free_directions)(beliefs), *notes
        )


def _rough_variances(model: AbstractModel, block: AbstractBlock) -> Float[Array, " m"]:
    """For each channel that is not normal, a variance that its readings' is not far above."""
    m, y = block.task.channels, block.map(lambda interval: interval.y)
    squares = (y**2).sum(0) / block.observed.sum(0).clip(1)
    # A count's output is a logarithm or the like, and Student's has the units of the readings. Of
    # any other law's, either may be true.
    located = channels_with(model.sensor, m, StudentT) & (squares > 0)
    found = jnp.where(located, squares, squares.clip(1))
    found = jnp.where(channels_with(model.sensor, m, AbstractCount), 1, found)
    return jnp.where(channels_with(model.sensor, m), found, 0)
