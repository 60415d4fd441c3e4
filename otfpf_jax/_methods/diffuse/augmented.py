"""The exact diffuse start of a linear model with normal noise, by de Jong's augmentation.

Write the first state as m + L ξ + A δ, with a flat prior on the q numbers δ. Given δ, the Kalman
filter's covariances do not depend on it, and its means and innovations are affine in it:

    mₜ(δ) = mₜ + Aₜ δ,    eₜ(δ) = eₜ + Vₜ δ.

So the ordinary filter runs with δ = 0, and the columns Aₜ follow its mean. Each eₜ(δ) is standard
normal, which makes a least-squares problem for δ. Its solution so far gives each row's moments, and
its recursive residuals are the innovations. The log-likelihood is the limit of ℓ + (r / 2) log κ
under the prior δ ~ N(0, κ I), where the data settle r directions.

A reading that is free of noise could fix δ exactly, and would then have no density given δ. So δ's
components also get a finite variance within L, which changes nothing beside an infinite one.

De Jong (1991), "The diffuse Kalman filter". The likelihood is that of Durbin and Koopman (2012),
"Time Series Analysis by State Space Methods", section 7.2.2.
"""

import dataclasses
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..._beliefs.backward import BackwardKernel
from ..._beliefs.base import AbstractBelief
from ..._beliefs.diffuse import Diffuse, weakest_slopes
from ..._beliefs.moments import Moments
from ..._checks import NEVER, Status
from ..._forecasts.linear import observation_matrix
from ..._jax.draws import standard_normal
from ..._jax.scans import shifted
from ..._jax.tracing import without_derivatives
from ..._linalg.factored import Factored
from ..._linalg.kernels import matmul, row_norms
from ..._linalg.least_squares import Equation, LeastSquares, Residual, Solution
from ..._linalg.serial import Factors
from ..._models.base import AbstractModel
from ..._models.intervals import Interval
from ..base import (
    AbstractBackwardPass,
    AbstractBlock,
    AbstractMethod,
    Advance,
    Capabilities,
    CovarianceInputs,
    Readings,
    Settling,
    TakeSnapshot,
    Task,
    Track,
    overflow,
)
from ..smoother import sampled_paths, smoothed_laws, through_padding
from ..three_passes import Mean, ThreePasses, mean_step
from .regression import regression


class _Slopes(NamedTuple):
    """The derivatives of a `MeanRow`'s fields, in the mean before the row or else in δ."""

    mean: Float[Array, "d k"]
    offset: Float[Array, "r k"]
    innovations: Float[Array, "m k"]
    expected: Float[Array, "m k"]


@final
class Augmented(AbstractMethod):
    """The Kalman `filter` with δ = 0, and beside it the least squares for δ."""

    filter: ThreePasses

    def capabilities(self, d: int, task: Task) -> Capabilities:
        return self.filter.capabilities(d, task)

    def covariance_inputs(self, model: AbstractModel, belief: AbstractBelief) -> CovarianceInputs:
        assert isinstance(belief, Diffuse)
        inputs, (root, _, squares) = (
            self.filter.covariance_inputs(model, belief.gaussian),
            belief.evidence,
        )
        own = belief.columns, belief.units, root, squares
        return inputs._replace(often_equal=(inputs.often_equal, own))

    @property
    def has_backward_pass(self) -> bool:
        return True

    def backward_pass(
        self, model: AbstractModel, beliefs: AbstractBelief, backward: PyTree, padding: Array | None
    ) -> AbstractBackwardPass:
        assert isinstance(beliefs, Diffuse)
        kernels, offsets = backward
        offsets = offsets if padding is None else jnp.where(padding[:, None, None], 0, offsets)
        return _Posterior(beliefs, through_padding(kernels, padding), offsets)

    def advance(
        self,
        model: AbstractModel,
        belief: AbstractBelief,
        block: AbstractBlock,
        snapshot: TakeSnapshot,
    ) -> Advance[AbstractBelief, Track]:
        assert isinstance(belief, Diffuse)
        blind = block.without_data()
        units = without_derivatives(lambda x: _units(model, x, blind), belief.columns)
        first = _with_units(belief, units)
        given, updates = self.filter.with_updates(model, first.gaussian, block, lambda x: x)
        columns, slopes, terms = _column_pass(model, first.columns, updates, blind)
        before = shifted((first.columns, first.gaussian.var), (slopes.mean, given.rows.var))
        floors = jax.vmap(weakest_slopes, (0, 0, None))(*before, first.units)
        in_each = jnp.broadcast_to(floors[:, None], terms.shape)
        equations = Equation(slopes.innovations, given.rows.readings.innovations, terms, in_each)
        peaks = jax.vmap(lambda x: x.log_peak())(updates)
        found = regression(first.evidence, equations, block)

        readings = given.rows.readings._replace(log_likelihoods=peaks + found.shares)
        readings = jax.vmap(_reading)(
            readings, found.before, slopes.expected, floors, found.residuals
        )
        assert isinstance(given.carry, Moments)
        last = Diffuse(given.carry, columns, found.last, first.units)
        kept = jax.vmap(lambda m, A, known: snapshot(Diffuse(m, A, known, first.units)))(
            given.snapshots, *block.kept((slopes.mean, found.each))
        )
        ends = lax.stop_gradient(last).image().unsettled, found.last.is_weak()
        left, weak = (jnp.broadcast_to(x, (len(peaks), len(x))) for x in ends)
        track = given.rows._replace(
            readings=readings,
            backward=(given.rows.backward, slopes.offset) if block.task.smoothing else None,
            settling=Settling(found.residuals.settles, left, weak),
        )
        total = peaks.sum() + found.total
        lost = jnp.where(jnp.isfinite(total) | ~given.status.ok, jnp.int32(NEVER), len(peaks) - 1)
        status = given.status.earlier(Status.at(lost, overflow(model)))
        return Advance(last, track, kept, total, status)


def _units(
    model: AbstractModel, columns: Float[Array, "d q"], block: AbstractBlock
) -> Float[Array, " q"]:
    """Roughly how far one reading leaves each entry of δ uncertain.

    Only rounding depends on it. Too large a size loses digits in the derivatives, whereas one that
    is too small does little harm.
    """

    def sizes(interval: Interval) -> tuple[Array, ...]:
        assert interval.transition is not None
        flow, noise = interval.transition.flow, row_norms(interval.transition.noise.factor)
        if m := interval.integrals:
            direct, through, added = flow[:m], flow[:m], noise[:m]
        else:
            direct = observation_matrix(model, interval)
            through, added = matmul(direct, flow), matmul(jnp.abs(direct), noise)
        seen, scatter = interval.observed, jnp.sqrt(interval.noise.variances) + added
        direct, through = (jnp.abs(matmul(x, columns)) * seen[:, None] for x in (direct, through))
        feeds = (matmul(flow[m:], columns) != 0) & (columns == 0)
        return direct, through, feeds.any(0), jnp.where(seen, scatter, 0), noise.max()

    direct, through, feeds, scatter, noise = (x.max(0) for x in block.map(sizes))
    scatter = jnp.where(scatter > 0, scatter, jnp.where(noise > 0, noise, 1))
    # A component that feeds others may be seen far better through them than directly.
    loadings = jnp.where(direct.any(0) & ~feeds, direct, jnp.maximum(direct, through).clip(1))
    return matmul(loadings.T, scatter) / (loadings**2).sum(0)


def _with_units(belief: Diffuse, units: Float[Array, " q"]) -> Diffuse:
    """The belief with a finite variance of this size added in each entry of δ that has none."""
    new, given = belief.units == 0, belief.gaussian
    added = Factored.of_factor(belief.columns * jnp.where(new, units, 0))
    gaussian = Moments(given.mean, (given.factored + added).compress(), given.residue)
    return Diffuse(gaussian, belief.columns, belief.evidence, jnp.where(new, units, belief.units))


def _column_pass(
    model: AbstractModel, first: Float[Array, "d q"], updates: Factors, block: AbstractBlock
) -> tuple[Float[Array, "d q"], _Slopes, Float[Array, "T m q"]]:
    """The last columns, and each row's slopes in δ and `Equation.terms`. It reads no data."""

    def in_the_mean(interval: Interval, update: Factors) -> _Slopes:
        def row(mean: Array) -> _Slopes:
            return _Slopes(*mean_step(model, Mean(mean, None), interval, update, mean[0])[1][:4])

        # The mean's step is affine, so its Jacobian is the same everywhere.
        return jax.jacfwd(row)(jnp.zeros_like(first[:, 0]))

    def one_row(columns: Array, _: Interval, transition: Array) -> tuple[Array, Array]:
        return (matmul(transition, columns),) * 2

    slopes = block.map(in_the_mean, updates)
    last, after, _ = block.scan(one_row, first, slopes.mean)
    before, each = shifted(first, block.truncated(after)), jax.vmap(matmul)
    terms = each(jnp.abs(slopes.innovations), jnp.abs(before))
    return last, _Slopes(after, *(each(x, before) for x in slopes[1:])), lax.stop_gradient(terms)


def _reading(
    given: Readings,
    before: Solution,
    columns: Float[Array, "m q"],
    floors: Float[Array, " q"],
    residual: Residual,
) -> Readings:
    """One row's readings `given` that δ = 0, with δ's law `before` that row allowed for."""
    image = before.through(columns, jnp.sqrt(lax.stop_gradient(given.y_var))[:, None] * floors)
    var = given.y_var + jnp.where(image.unsettled, jnp.inf, (image.spread**2).sum(1))
    assert given.whitening is not None
    whitening = jnp.where(residual.settles, 1, given.whitening * residual.shrinkage)
    mean = given.y_mean + image.mean
    return given._replace(innovations=residual.value, y_mean=mean, y_var=var, whitening=whitening)


@final
@dataclasses.dataclass(frozen=True)
class _Posterior(AbstractBackwardPass):
    """The smoother given δ, whose means are affine in δ, and δ's law given all the data.

    Attributes:
        offsets: The derivatives in δ of the kernels' offsets.
    """

    beliefs: Diffuse
    kernels: BackwardKernel
    offsets: Float[Array, "T d q"]

    def smoothed(self) -> Diffuse:
        def of_row(filtered: Diffuse, mean: Array, cov: Factored, columns: Array) -> Diffuse:
            root = filtered.gaussian.root()
            given = Moments(filtered.gaussian.mean + matmul(root, mean), cov.transform(root))
            return Diffuse(given, columns, self._evidence(), filtered.units)

        laws = smoothed_laws(self.kernels, parallel=False)
        return jax.vmap(of_row)(self.beliefs, *laws, self._columns())

    def paths(self, n: int, key: PRNGKeyArray) -> Float[Array, "n T d"]:
        given, (first, second) = self.beliefs.gaussian, jax.random.split(key)
        paths = sampled_paths(self.kernels, given.mean, jax.vmap(Moments.root)(given), n, first)
        images = jax.vmap(self._evidence().solved().through)(self._columns())
        white = standard_normal(second, (n, images.spread.shape[-1]), paths.dtype)
        return (
            paths
            + images.mean
            + jax.vmap(matmul, (0, None))(images.spread, white.T).transpose(2, 0, 1)
        )

    def _evidence(self) -> LeastSquares:
        return jax.tree.map(lambda x: x[-1], self.beliefs.evidence)

    def _columns(self) -> Float[Array, "T d q"]:
        """The derivatives of the smoothed means in δ."""

        def means(offset: Float[Array, "T d"]) -> Float[Array, "T d"]:
            return smoothed_laws(self.kernels._replace(offset=offset), parallel=False)[0]

        roots = jax.vmap(Moments.root)(self.beliefs.gaussian)
        return self.beliefs.columns + jax.vmap(matmul)(roots, jax.vmap(means, 2, 2)(self.offsets))
