"""The parallel Kalman filter: the three passes by associative scans, of depth O(log T).

A scan over `_Element`s gives each row's prior covariance, and then all the updates are made at
once. With the gains known, the means and the covariances' derivatives are affine recurrences, and
the rotations are a running product, so those are scanned too.

Särkkä and García-Fernández (2021), "Temporal parallelization of Bayesian smoothers", in the form of
Yaghoobi, Corenflos, Hassan and Särkkä (2022), "Parallel square-root statistical linear regression
for inference in nonlinear state space models", arXiv:2207.00426.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._beliefs.moments import Moments
from .._checks import first_row, numerical_fault
from .._forecasts.linear import predicted_means
from .._jax.rules import differentiated_as
from .._jax.scans import prefix_scan, shifted
from .._jax.tracing import without_derivatives
from .._linalg.conditioning import KalmanFactors
from .._linalg.factored import Factored
from .._linalg.kernels import identity, invert_lower, matmul, sandwich, triangularise
from .._linalg.polar import renormalise
from .._models.base import AbstractModel, dimension
from .._models.intervals import Interval
from .base import AbstractBlock
from .three_passes import CovarianceStep, Gains, Mean, MeanRow, Means, Passes, is_finite, mean_step


class _Element(NamedTuple):
    """The filtering element of some consecutive rows, without the parts that depend on y.

    For the state x before the rows, the state x′ after them, and their observations y,

        p(x′ | x, y) = N(A x + b, C),    p(y | x) ∝ exp(ηᵀ x − ½ xᵀ J x)

    `flow` is A, `root` is a factor of C, and `information` is a factor of J.
    """

    flow: Float[Array, "d d"]
    root: Float[Array, "d d"]
    information: Float[Array, "d d"]

    def then(self, later: "_Element") -> "_Element":
        """The associative product of these rows (1) and the later ones (2).

        A = A₂ (I + C₁ J₂)⁻¹ A₁
        C = A₂ (I + C₁ J₂)⁻¹ C₁ A₂ᵀ + C₂
        J = A₁ᵀ (I + J₂ C₁)⁻¹ J₂ A₁ + J₁
        """
        d, unit = len(self.flow), identity(len(self.flow), self.flow)
        overlap = matmul(self.root.T, later.information)
        both = triangularise(jnp.block([[overlap, unit], [later.information, 0 * unit]]))
        conditioned = matmul(matmul(later.flow, self.root), invert_lower(both[:d, :d]).T)
        return _Element(
            matmul(later.flow - matmul(conditioned, both[d:, :d].T), self.flow),
            triangularise(jnp.hstack([conditioned, later.root])),
            triangularise(jnp.hstack([matmul(self.flow.T, both[d:, d:]), self.information])),
        )


class _Affine(NamedTuple):
    """The map x ↦ A x + b of a mean, or P ↦ A P Aᵀ + b of a covariance."""

    slope: Float[Array, "d d"]
    offset: Float[Array, " d"] | Float[Array, "d d"]

    def then_for_means(self, later: "_Affine") -> "_Affine":
        offset = matmul(later.slope, self.offset) + later.offset
        return _Affine(matmul(later.slope, self.slope), offset)

    def then_for_covariances(self, later: "_Affine") -> "_Affine":
        offset = sandwich(later.slope, self.offset) + later.offset
        return _Affine(matmul(later.slope, self.slope), offset)


def _covariances(step: CovarianceStep, first: Factored, block: AbstractBlock) -> Gains:
    lowers, updates, certain = without_derivatives(partial(_values, step, block), first.factor)

    def derivatives(given: tuple) -> tuple:
        *numbers, matrices = given
        known = updates.with_numbers(numbers)

        def each_from(matrices: Array) -> tuple[Factored, KalmanFactors]:
            before = shifted(first, Factored(matrices, lowers))
            return block.map(lambda row, *x: step.derivatives(x[0], row, x[1]), before, known)

        # Each row's own change is zero in value. The closed loops hand it on to the later rows.
        own = each_from(matrices)[0].matrix - matrices
        maps = _Affine(block.map(partial(_closed_loop, step), known), own)
        changes = prefix_scan(_Affine.then_for_covariances, maps).offset
        after, differentiable = each_from(matrices + changes)
        return *differentiable.numbers(), after.matrix

    matrices = block.map(lambda row, update: step.after(update, row).matrix, updates)
    *numbers, matrices = differentiated_as(
        derivatives, (*updates.numbers(), lax.stop_gradient(matrices))
    )
    noise_free = numerical_fault(
        certain,
        "`parallel=True` needs each observed channel to be uncertain given the state at the row "
        "before, but this one has no noise from `R` or `Q`. `parallel=False` takes it.",
    )
    last, finite = Factored(matrices[-1], lowers[-1]), jax.vmap(is_finite)(updates)
    return Gains(updates.with_numbers(numbers), last, finite, None, [noise_free])


def _values(
    step: CovarianceStep, block: AbstractBlock, lower: Array
) -> tuple[Array, KalmanFactors, Array]:
    """Each row's next factor and update, and whether it has a channel that cannot be combined."""

    def alone(interval: Interval) -> tuple[_Element, Array]:
        interval = dataclasses.replace(interval, smoothing=False)
        root, update = step.values(0 * lower, interval)
        whitener = jnp.where(update.active[:, None], update.whitener, 0)
        information = triangularise(matmul(whitener, _jacobians(step, interval)[0]).T)
        certain = (interval.observed & ~update.active).any()
        return _Element(_closed_loop(step, interval, update), root, information), certain

    elements, certain = block.map(alone)
    # The first row starts from the prior, so no earlier state bears on it.
    opening = step.values(lower, block.interval(0))[0]
    head = _Element(0 * lower, opening, 0 * lower)
    elements = jax.tree.map(lambda rows, x: rows.at[0].set(x), elements, head)
    before = shifted(lower, prefix_scan(_Element.then, elements).root)
    return *block.map(lambda row, x: step.values(x, row), before), certain.at[0].set(False)


def _jacobians(
    step: CovarianceStep, interval: Interval
) -> tuple[Float[Array, "m d"], Float[Array, "d d"]]:
    """The Jacobians C F and F of the predicted observation and state, in the state before."""
    origin = jnp.zeros(dimension(step.model), interval.span.dtype)
    slopes = jax.jacfwd(lambda x: predicted_means(step.model, interval, x, None))(origin)
    return slopes[0].large, slopes[1].large


def _closed_loop(
    step: CovarianceStep, interval: Interval, update: KalmanFactors
) -> Float[Array, "d d"]:
    """λ (F − K C F), which takes a change in the mean across a row with the inflation λ."""
    output, flow = _jacobians(step, interval)
    closed = flow - matmul(update.gain[: len(flow)], output)
    if step.post_analysis.inflation is None:
        return closed
    return step.post_analysis.factor(interval.observed) * closed


def _means(
    model: AbstractModel, first: Moments, updates: KalmanFactors, block: AbstractBlock
) -> Means:
    def row(interval: Interval, mean: Array, update: KalmanFactors) -> MeanRow:
        return mean_step(model, Mean(mean, None), interval, update, update.log_peak())[1]

    def affine(interval: Interval, update: KalmanFactors) -> _Affine:
        moved, slope = jax.linearize(lambda x: row(interval, x, update).mean, 0 * first.mean)
        return _Affine(jax.vmap(slope, out_axes=1)(identity(len(moved), moved)), moved)

    def defect(interval: Interval, before: Array, after: Array, update: KalmanFactors) -> Array:
        start = Mean(before, 0 * before)
        value, residue = mean_step(model, start, interval, update, update.log_peak())[0]
        assert residue is not None
        return (value - after) + residue

    maps = block.map(affine, updates)
    slopes, offsets = prefix_scan(_Affine.then_for_means, maps)
    means = offsets + jax.vmap(matmul, (0, None))(slopes, first.mean)
    if first.residue is not None:
        # In single precision the slopes' rounding errors, times a large mean, build up. One step of
        # iterative refinement removes them.
        defects = block.map(defect, shifted(first.mean, means), means, updates)
        corrections = lax.stop_gradient(_Affine(maps.slope, defects))
        means += prefix_scan(_Affine.then_for_means, corrections).offset
    rows = block.map(row, shifted(first.mean, means), updates)
    last = Mean(rows.mean[-1], None if first.residue is None else 0 * first.residue)
    return Means(last, rows, rows.log_likelihood.sum(), first_row(~jnp.isfinite(rows.term)))


def _rotations(
    first: Array, steps: Float[Array, "T d d"], block: AbstractBlock
) -> Float[Array, "T d d"]:
    return jax.vmap(lambda step: renormalise(matmul(first, step)))(prefix_scan(matmul, steps))


PARALLEL = Passes(_covariances, _means, _rotations, parallel=True)
