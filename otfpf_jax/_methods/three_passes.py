"""The Kalman filter of a linear model, as three passes over a block of rows.

For an interval with the exact transition x′ = F x + b + w, Cov(w) = Q, and the observation
y = C x′ + c + v, Cov(v) = R, the recursion of Kalman (1960), "A new approach to linear filtering
and prediction problems", falls into halves:

    1. covariances   P⁻ = F P Fᵀ + Q,   S = C P⁻ Cᵀ + R,   K = P⁻ Cᵀ S⁻¹,   P′ = P⁻ − K S Kᵀ
    2. means         m⁻ = F m + b,      e = y − C m⁻ − c,   m′ = m⁻ + K e,   ℓ += log N(e; 0, S)
    3. rotations     U′ = U T,   for a filter whose particles are m + basis U Lᵀ, with P = L Lᵀ

Each pass needs only those before it. The first never reads y, so the series of a batch can share
it, and it can stop once P has settled. The second is a cheap affine recurrence. The third takes its
orthogonal T from `rotations.py`. This file runs each pass one row after another, and `parallel.py`
runs the same rows by associative scans.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._beliefs.base import AbstractBelief
from .._beliefs.moments import Moments, Whitened
from .._checks import NEVER, Fault, Status, first_row
from .._forecasts.linear import (
    predicted_covariance,
    predicted_means,
    predicted_state,
    varying_outputs,
)
from .._jax.draws import required
from .._jax.members import unvmap_all, unvmap_any
from .._jax.rules import differentiated_as
from .._jax.scans import shifted
from .._jax.tracing import without_derivatives
from .._jax.written_out import with_products_written_out
from .._linalg.conditioning import (
    KalmanFactors,
    condition_factor,
    condition_matrix,
    differentiable,
)
from .._linalg.factored import Factored, FromFactor
from .._linalg.frames import random_basis
from .._linalg.kernels import SMALL, diagonal, gram, is_well_conditioned, matmul
from .._linalg.middling import MIDDLING
from .._linalg.polar import renormalise
from .._linalg.serial import Factors, SerialFactors, serial_pays
from .._models.base import AbstractModel, dimension
from .._models.coefficients import OBSERVATION, stored_coefficients, varying_names
from .._models.intervals import Interval
from .._updates.kalman import backward_kernel, contradiction, corrected, posterior_covariance
from .base import (
    AbstractBlock,
    AbstractMethod,
    Advance,
    Capabilities,
    CovarianceInputs,
    Readings,
    TakeSnapshot,
    Task,
    Track,
    UndefinedGradients,
    overflow,
)
from .post_analysis import PostAnalysis
from .rotations import AbstractRotation, CovariancePath

Update = TypeVar("Update", KalmanFactors, SerialFactors)

# A factor that moves less than this has reached the fixed point of the Riccati recursion.
_SETTLED = 1e-13


class Gains(NamedTuple):
    """The result of the covariance pass.

    Attributes:
        updates: Each row's gain and factors, before inflation.
        last: The covariance after the block.
        finite: Whether each row's variances are finite.
        reused: The rows in which the covariance had settled, so that the update is that of the row
            before. It is `None` if all rows are to be worked on at once.
        faults: Each has a flag for every row.
    """

    updates: Factors
    last: Factored
    finite: Bool[Array, " T"]
    reused: Bool[Array, " T"] | None
    faults: Sequence[Fault] = ()


class Mean(NamedTuple):
    """A mean and, in single precision, the error that rounding left in it."""

    value: Float[Array, " d"]
    residue: Float[Array, " d"] | None


class MeanRow(NamedTuple):
    """What the mean pass gives for a row. `offset` is that of the backward kernel."""

    mean: Float[Array, " d"]
    offset: Float[Array, " r"]
    innovations: Float[Array, " m"]
    expected: Float[Array, " m"]
    log_likelihood: Float[Array, ""]
    contradicted: Bool[Array, ""]

    @property
    def term(self) -> Float[Array, ""]:
        """The log-likelihood, or NaN if the mean is not finite."""
        return self.log_likelihood + lax.stop_gradient((0 * self.mean).sum(-1))


class Means(NamedTuple):
    """The result of the mean pass. `overflow` is the first row that is not finite, or `NEVER`."""

    last: Mean
    rows: MeanRow
    log_likelihood: Float[Array, ""]
    overflow: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class CovarianceStep:
    """One row of the covariance pass.

    Its values come from square roots, which are accurate. Its derivatives are then attached from
    the covariances, where they exist even if a square root has none.

    Attributes:
        may_lack_noise: Whether a channel may be free of noise, and so needs a floor for rounding.
    """

    model: AbstractModel
    post_analysis: PostAnalysis
    may_lack_noise: bool

    def values(self, lower: Float[Array, "d d"], interval: Interval) -> tuple[Array, KalmanFactors]:
        """The next Cholesky factor and the update, with no derivatives."""
        joint, floors = predicted_covariance(self.model, interval, Factored(gram(lower), lower))
        needed = floors if self.may_lack_noise else None
        update = lax.stop_gradient(condition_factor(joint.factor, interval.observed, needed))
        return self.after(update, interval).factor, update

    def serial_values(self, lower: Array, interval: Interval) -> tuple[Array, SerialFactors]:
        """The same, by a few channels at a time."""
        cov, channels, floors = predicted_state(self.model, interval, Factored(gram(lower), lower))
        needed = floors if self.may_lack_noise else None
        update = lax.stop_gradient(SerialFactors.of(cov, channels, interval.observed, needed))
        return self.after(update, interval).factor, update

    def derivatives(
        self, cov: Factored, interval: Interval, values: Update
    ) -> tuple[Factored, Update]:
        """The next covariance and the update, whose values are known, made differentiable."""
        if isinstance(values, SerialFactors):
            update = values.differentiable(*predicted_state(self.model, interval, cov)[:2])
        else:
            joint = predicted_covariance(self.model, interval, cov)[0]
            update = differentiable(values, joint.matrix)
        return self.after(update, interval), update

    def after(self, update: Factors, interval: Interval) -> Factored:
        """The covariance that the next row starts from."""
        updated = posterior_covariance(update, dimension(self.model))
        return self.post_analysis.inflated(updated, interval.observed)


def mean_step(
    model: AbstractModel,
    mean: Mean,
    interval: Interval,
    update: Factors,
    log_peak: Float[Array, ""],
) -> tuple[Mean, MeanRow]:
    """One row of the mean pass, which is affine in the mean. `log_peak` is that of the update."""
    observation, state = predicted_means(model, interval, *mean)
    done = corrected(update, observation, state, interval)
    log_likelihood = log_peak - 0.5 * (done.innovations**2).sum()
    expected = observation.large + observation.small
    contradicted = update.contradicts(interval.y, expected, interval.observed)
    row = MeanRow(done.mean, done.offset, done.innovations, expected, log_likelihood, contradicted)
    return Mean(done.mean, None if mean.residue is None else done.residue), row


def is_finite(update: Factors) -> Bool[Array, ""]:
    """Whether the posterior's variances are finite."""
    return jnp.isfinite((update.rest.factor**2).sum(1)).all()


def _covariances(step: CovarianceStep, first: Factored, block: AbstractBlock) -> Gains:
    values = without_derivatives(partial(_covariance_values, step, block), first)

    def derivatives(numbers: tuple[Array, ...]) -> tuple[Array, ...]:
        recomputed = jax.checkpoint(step.derivatives, prevent_cse=False)
        last, updates, _ = block.scan(recomputed, first, values.updates.with_numbers(numbers[:-1]))
        return *updates.numbers(), last.matrix

    known = *values.updates.numbers(), gram(values.last.factor)
    *numbers, last = differentiated_as(derivatives, known)
    return values._replace(
        updates=values.updates.with_numbers(numbers), last=Factored(last, values.last.factor)
    )


def _covariance_values(step: CovarianceStep, block: AbstractBlock, first: Factored) -> Gains:
    """The covariance pass without derivatives."""

    def by_square_roots(cov: Factored, interval: Interval) -> tuple[Factored, PyTree]:
        lower, update = (step.serial_values if serial else step.values)(cov.factor, interval)
        return Factored(cov.matrix, lower), (update, is_finite(update), None)

    def by_covariances(cov: Factored, interval: Interval) -> tuple[Factored, PyTree]:
        joint = predicted_covariance(step.model, interval, FromFactor(cov.matrix, cov.factor))[0]
        update, accurate = condition_matrix(joint.matrix, interval.observed)
        lower = step.after(update, interval).factor
        return Factored(cov.matrix, lower), (update, is_finite(update), accurate)

    def settled(before: Factored, after: Factored) -> Bool[Array, ""]:
        scale = jnp.abs(after.factor) + diagonal(after.factor)[:, None]
        return (jnp.abs(after.factor - before.factor) - _SETTLED * scale).max() <= 0

    def through(row: Callable) -> tuple[Gains, Bool[Array, " T"]]:
        last, (updates, finite, accurate), reused = block.scan_until_settled(row, first, settled)
        return Gains(updates, last, finite, reused), accurate

    d, example = len(first.factor), block.interval(0)
    independent = example.noise.full is None and not example.increments
    serial = independent and serial_pays(block.task.channels, d * (1 + block.task.smoothing))
    if serial or d + block.task.channels <= SMALL or block.task.smoothing:
        return through(by_square_roots)[0]
    # Large matrices are several times faster in covariance form. The block is done again by square
    # roots only if some row was too ill-conditioned for that.
    middling = d + block.task.channels <= MIDDLING
    row = with_products_written_out(by_covariances) if middling else by_covariances
    quick, each_accurate = through(row)
    accurate = each_accurate.all() & is_well_conditioned(first.factor, diagonal(first.matrix))
    # This loop runs once or not at all. Around a `cond`, JAX 0.12.2 would copy the results of all
    # the rows in each row.
    return lax.while_loop(
        lambda now: ~now[0],
        lambda _: (jnp.asarray(True), through(by_square_roots)[0]),
        (unvmap_all(accurate), quick),
    )[1]


class _Totals(NamedTuple):
    """The mean pass so far. The log-likelihood is a Kahan sum, whose compensation is `lost`."""

    mean: Mean
    log_likelihood: Float[Array, ""]
    lost: Float[Array, ""]
    finite_rows: Int[Array, ""]


def _means(model: AbstractModel, first: Moments, updates: Factors, block: AbstractBlock) -> Means:
    # The totals are kept in the loop, so that a batch need not store a number for each row. Reverse
    # mode recomputes a row more cheaply than it would store and fetch the row's values.
    @partial(jax.checkpoint, prevent_cse=False)
    def one_row(
        so_far: _Totals, interval: Interval, update: tuple[Factors, Array]
    ) -> tuple[_Totals, MeanRow]:
        mean, row = mean_step(model, so_far.mean, interval, *update)
        term = row.term + so_far.lost
        total = so_far.log_likelihood + term
        lost = lax.stop_gradient(term - (total - so_far.log_likelihood))
        return _Totals(mean, total, lost, so_far.finite_rows + jnp.isfinite(total)), row

    zero = jnp.zeros((), first.mean.dtype)
    start = _Totals(Mean(first.mean, first.residue), zero, zero, jnp.zeros((), jnp.int32))
    with_peaks = updates, jax.vmap(lambda x: x.log_peak())(updates)
    end, rows, _ = block.scan(
        one_row, start, with_peaks, cut=lambda x: x._replace(mean=lax.stop_gradient(x.mean))
    )
    overflowed = jnp.where(jnp.isfinite(end.log_likelihood), NEVER, end.finite_rows)
    return Means(end.mean, rows, end.log_likelihood, overflowed)


def _rotations(
    first: Float[Array, "d d"], changes: Float[Array, "T d d"], block: AbstractBlock
) -> Float[Array, "T d d"]:
    def one_row(rotation: Array, _: Interval, change: Array) -> tuple[Array, Array]:
        rotation = renormalise(matmul(rotation, change))
        return rotation, rotation

    return block.scan(one_row, first, changes)[1]


class Passes(NamedTuple):
    """A way to run each of the passes through a block."""

    covariances: Callable[[CovarianceStep, Factored, AbstractBlock], Gains]
    means: Callable[[AbstractModel, Moments, Any, AbstractBlock], Means]
    rotations: Callable[[Array, Float[Array, "T d d"], AbstractBlock], Float[Array, "T d d"]]
    parallel: bool


SEQUENTIAL = Passes(_covariances, _means, _rotations, parallel=False)


@final
class ThreePasses(AbstractMethod):
    """The method of the exact filters.

    Attributes:
        may_contradict: Whether a channel may have no noise, so that a reading can be impossible.
        rotation: How whitened particles follow the moments, if there are any particles.
    """

    passes: Passes = eqx.field(static=True)
    may_contradict: bool = eqx.field(static=True)
    rotation: AbstractRotation | None
    post_analysis: PostAnalysis

    def advance(
        self,
        model: AbstractModel,
        belief: AbstractBelief,
        block: AbstractBlock,
        snapshot: TakeSnapshot,
    ) -> Advance[AbstractBelief, Track]:
        return self.with_updates(model, belief, block, snapshot)[0]

    def with_updates(
        self,
        model: AbstractModel,
        belief: AbstractBelief,
        block: AbstractBlock,
        snapshot: TakeSnapshot,
    ) -> tuple[Advance[AbstractBelief, Track], Factors]:
        """`advance`, and each row's gain and factors."""
        first, inflated = belief.moments(), jax.vmap(self.post_analysis.inflated)
        step = CovarianceStep(model, self.post_analysis, self.may_contradict)
        gains = self.passes.covariances(step, first.factored, block.without_data())
        means = self.passes.means(model, first, gains.updates, block)

        updated = jax.vmap(lambda x: posterior_covariance(x, len(first.mean)))(gains.updates)
        covs = inflated(updated, block.observed)
        moments = Moments(means.last.value, gains.last, means.last.residue)
        kept, faults = block.kept(Moments(means.rows.mean, covs)), list(gains.faults)
        last: AbstractBelief = moments
        if self.rotation is None:
            snapshots = jax.vmap(snapshot)(kept)
        else:
            assert isinstance(belief, Whitened)
            before = shifted(first.factored, block.truncated(covs))
            changes, its_faults = self.rotation(
                model, CovariancePath(before, updated, gains.reused), block
            )
            rotations = self.passes.rotations(belief.rotation, changes, block)
            last, snapshots = self._with_particles(
                belief, moments, kept, rotations, block, snapshot
            )
            faults += its_faults

        statuses = [Status.at(first_row(fault.present), fault) for fault in faults]
        if self.may_contradict:
            statuses.append(self._contradiction(model, first, gains, block))
        overflowed = jnp.minimum(first_row(~gains.finite), means.overflow)
        status = functools.reduce(
            Status.earlier, [*statuses, Status.at(overflowed, overflow(model))]
        )

        backward = None
        if block.task.smoothing:
            backward = jax.vmap(backward_kernel)(gains.updates.rest, means.rows.offset)
            backward = inflated(backward, block.observed)
        readings = _readings(model, gains, means.rows, block)
        track = Track(means.rows.mean, jax.vmap(diagonal)(covs.matrix), readings, backward, None)
        return Advance(last, track, snapshots, means.log_likelihood, status), gains.updates

    def capabilities(self, d: int, task: Task) -> Capabilities:
        # A smoother works with whitened states, which a variance of zero does not have.
        in_prior = task.smoothing or not self.start.differentiates_zero_prior
        return Capabilities(
            self.start.layout(d),
            UndefinedGradients(prior=in_prior, R=task.smoothing),
            exact=True,
            parallel=self.passes.parallel,
            whole_record=self.passes.parallel,
            uses_transitions=True,
        )

    def covariance_inputs(self, model: AbstractModel, belief: AbstractBelief) -> CovarianceInputs:
        settings, first = (
            (stored_coefficients(model), self.post_analysis.inflation),
            belief.moments().factored,
        )
        if self.rotation is None:
            return CovarianceInputs(often_equal=first, seldom_equal=settings)
        # Ensembles that start from draws of their own have covariances of their own.
        return CovarianceInputs(often_equal=(), seldom_equal=(settings, first))

    def _contradiction(
        self, model: AbstractModel, first: Moments, gains: Gains, block: AbstractBlock
    ) -> Status:
        """The first impossible reading. The mean pass is redone only if there may be one."""
        model, first, updates = lax.stop_gradient((model, first, gains.updates))
        determined = block.observed & ~updates.active

        def look() -> Int[Array, ""]:
            return first_row(self.passes.means(model, first, updates, block).rows.contradicted)

        row = lax.cond(unvmap_any(determined.any()), look, lambda: jnp.int32(NEVER))
        return Status.at(row, contradiction())

    def _with_particles(
        self,
        first: Whitened,
        last: Moments,
        kept: Moments,
        rotations: Float[Array, "T d d"],
        block: AbstractBlock,
        snapshot: TakeSnapshot,
    ) -> tuple[Whitened, PyTree]:
        """The last belief and the snapshots, from the moments and each row's rotation."""
        # A random rotation forgets the basis before it, so only that of the latest update counts.
        observed = block.observed.any(1)
        latest = lax.cummax(jnp.where(observed, jnp.arange(len(observed)), -1))

        def belief(moments: Moments, rotation: Array, row: Array) -> Whitened:
            basis = first.basis
            if self.post_analysis.rotate:
                key = required(block.keys(row).mixing, "rotate the ensemble")
                basis = jnp.where(row < 0, basis, random_basis(key, len(basis), rotation))
            return Whitened(moments, basis, rotation)

        snapshots = jax.vmap(lambda *x: snapshot(belief(*x)))(
            kept, *block.kept((rotations, latest))
        )
        return belief(last, rotations[-1], latest[-1]), snapshots


def _readings(model: AbstractModel, gains: Gains, rows: MeanRow, block: AbstractBlock) -> Readings:
    """Each row's predicted observation, which is NaN where the model has no finite output."""

    def without_stand_ins(interval: Interval, mean: Array, var: Array) -> tuple[Array, Array]:
        if (outputs := varying_outputs(model, interval)) is not None:
            interval = outputs.mark_undefined(interval)
        return interval.without_stand_ins(mean, var)

    expected = rows.expected, gains.updates.variances
    if varying_names(model) & set(OBSERVATION):
        expected = block.map(without_stand_ins, *expected)
    whitening = jax.vmap(lambda x: x.whitening())(gains.updates)
    return Readings(rows.innovations, *expected, rows.log_likelihood, whitening=whitening)
