"""The square-root Kalman update: conditioning a joint Gaussian on its leading components."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.branches import unless_needed
from .._jax.rules import attach
from .factored import Factored
from .kernels import (
    SMALL,
    diagonal,
    eliminate,
    epsilon,
    gram,
    gram_schmidt,
    half_lower,
    identity,
    invert_lower,
    is_well_conditioned,
    matmul,
    null_pivots,
    row_norms,
    sandwich,
    symmetrise,
    triangularise_by_lapack,
)
from .middling import factor_and_whitener


class KalmanFactors(NamedTuple):
    """The gain, the innovation's factor and the posterior's factor.

    Let F be any factor of the joint covariance of (y, x). For y = C x + v that can be the array on
    the left. An orthogonal Θ brings it to lower-triangular form:

        F Θ = [ R^½  C P^½ ] Θ = [ S^½  0 ]
              [ 0      P^½ ]     [ G    L ]

    Then S = cov(y) is the innovation's covariance, and

        whitener   W = (S^½)⁻¹
        gain       K = G W = cov(x, y) S⁻¹
        cov        L Lᵀ = P − K S Kᵀ = cov(x | y), where L is `lower`.

    A channel of y is `active` if it is observed and the channels before it do not determine it.
    For a determined channel, the whitener's row gives its distance from the determined value.
    `variances` is the diagonal of S, whether y is observed or not.

    Morf and Kailath (1975), "Square-root algorithms for least-squares estimation".
    """

    whitener: Float[Array, "m m"]
    gain: Float[Array, "d m"]
    cov: Float[Array, "d d"]
    lower: Float[Array, "d d"]
    active: Bool[Array, " m"]
    variances: Float[Array, " m"]

    @property
    def rest(self) -> Factored:
        """The covariance of x given y."""
        return Factored(self.cov, self.lower)

    def numbers(self) -> tuple[Array, ...]:
        """The parts that have derivatives."""
        return self.whitener, self.gain, self.cov, self.variances

    def with_numbers(self, numbers: Sequence[Array]) -> "KalmanFactors":
        """The update with those parts replaced."""
        whitener, gain, cov, variances = numbers
        return self._replace(whitener=whitener, gain=gain, cov=cov, variances=variances)

    def correction(self, residual: Float[Array, " m"]) -> tuple[Array, Float[Array, " m"]]:
        """The shift K (y − ŷ) in the mean of x, and the standardised innovations."""
        return matmul(self.gain, residual), self.standardise(residual)

    def standardise(self, residual: Float[Array, " m"]) -> Float[Array, " m"]:
        """The standardised innovations W (y − ŷ), with zeros for the inactive channels."""
        return jnp.where(self.active, matmul(self.whitener, residual), 0)

    def log_density(self, innovations: Float[Array, " m"]) -> Float[Array, ""]:
        """log N(y; ŷ, S) over the active channels, from the standardised innovations."""
        return self.log_peak() - 0.5 * (innovations**2).sum()

    def log_peak(self) -> Float[Array, ""]:
        """That log-density at y = ŷ, which is Σᵢ (log Wᵢᵢ − ½ log 2π)."""
        terms = jnp.log(self.whitening()) - 0.5 * math.log(2 * math.pi)
        return jnp.where(self.active, terms, 0).sum()

    def whitening(self) -> Float[Array, " m"]:
        """Wᵢᵢ, which is 1 / σ for a channel given those before it. It is 1 if that is inactive."""
        return jnp.where(self.active, diagonal(self.whitener), 1)

    def contradicts(self, y: Array, expected: Array, observed: Array) -> Bool[Array, ""]:
        """Whether an observed channel misses the value that it was certain to have."""
        whitener, y, expected = lax.stop_gradient((self.whitener, y, expected))
        miss = jnp.abs(matmul(whitener, y - expected))
        size = matmul(jnp.abs(whitener), jnp.abs(y) + jnp.abs(expected))
        return (observed & ~self.active & (miss > epsilon(y) ** 0.5 * size)).any()


def condition_factor(
    factor: Float[Array, "m+d k"], observed: Bool[Array, " m"], floors: Float[Array, " m"] | None
) -> KalmanFactors:
    """The update from a factor of the joint covariance. `differentiable` adds its derivative.

    `floors` is zero for a noisy channel. For a noise-free one it is the standard deviation that
    rounding alone could explain, and which therefore counts as zero. If every channel is
    known to be noisy, `None` spares that work.
    """
    m, d = len(observed), len(factor) - len(observed)
    rows = jnp.where(jnp.pad(observed, (0, d), constant_values=True)[:, None], factor, 0)
    if floors is None:
        floors, state_floors = jnp.zeros(m, rows.dtype), jnp.zeros(d, rows.dtype)
        errors, doubtful = rows[:, :0], jnp.zeros(m + d, rows.dtype)
    else:
        # Only a noise-free channel can fix a state exactly. Otherwise a tiny variance is real.
        rounding = jnp.where((observed & (floors > 0)).any(), rounding_floor(rows), 0)
        state_floors = rounding[m:]
        errors = jnp.eye(m + d, m, dtype=rows.dtype) * rounding[:m] / 4
        # Those errors may grow as rows are eliminated, so LAPACK is not trusted near a floor.
        least = jnp.hstack([floors * observed, state_floors])
        doubtful = least + jnp.where(least > 0, epsilon(rows) ** 0.5 * row_norms(rows), 0)

    def by_gram_schmidt() -> tuple[Array, Array]:
        tracked = errors.shape[1]
        columns, rest = eliminate(jnp.hstack([rows, errors]), floors, tracked)
        return columns, gram_schmidt(rest, state_floors, tracked) if d else rest[:, :0]

    if m + d <= SMALL:
        columns, lower = by_gram_schmidt()
    else:
        # QR cannot skip a missing channel, so that gets a noise of its own, and is dropped after.
        stand_ins = jnp.eye(m + d, m, dtype=factor.dtype) * ~observed
        whole = triangularise_by_lapack(jnp.hstack([rows, stand_ins]))
        columns, lower = jnp.where(observed, whole[:, :m], 0), whole[m:, m:]
        singular = (diagonal(whole) <= doubtful).any()
        singular |= null_pivots(lower).any() if d else False
        columns, lower = unless_needed(singular, by_gram_schmidt, lambda: (columns, lower))
    active = diagonal(columns[:m]) != 0
    whitener = invert_lower(jnp.where(active, columns[:m], identity(m, factor)))
    variances = (factor[:m] ** 2).sum(1)
    return KalmanFactors(
        whitener, matmul(columns[m:], whitener), gram(lower), lower, active, variances
    )


def condition_matrix(
    joint: Float[Array, "m+d m+d"], observed: Bool[Array, " m"]
) -> tuple[KalmanFactors, Bool[Array, ""]]:
    """The update by a Cholesky factor of the joint covariance, and whether it is accurate."""
    m = len(observed)
    kept = jnp.pad(observed, (0, len(joint) - m), constant_values=True)
    variances = diagonal(joint)[:m]
    joint = jnp.where(kept[:, None] & kept, joint, identity(len(joint), joint))
    whole, whitener = factor_and_whitener(joint, m)
    lower = whole[m:, m:]
    update = KalmanFactors(
        whitener,
        matmul(whole[m:, :m], whitener),
        matmul(lower, lower.T),
        lower,
        observed,
        variances,
    )
    return update, is_well_conditioned(whole, diagonal(joint))


def rounding_floor(rows: Float[Array, "n k"]) -> Float[Array, " n"]:
    """What rounding can leave of each row when it should have cancelled."""
    return 32 * epsilon(rows) * row_norms(rows)


def differentiable(values: KalmanFactors, joint: Float[Array, "m+d m+d"]) -> KalmanFactors:
    """Gives a `KalmanFactors` its derivative with respect to the joint covariance it came from."""
    sources = joint, values.active.astype(joint.dtype)
    return values.with_numbers(attach(_update_jvp, values.numbers(), sources))


def _update_jvp(values: Sequence, sources: Sequence, tangents: Sequence) -> list[Array]:
    """With T = [[W, 0], [−K, I]] and D = T dΣ Tᵀ, where Σ is the joint covariance,

        dW = −half_lower(D_yy) W,    dK = D_xy W,    d cov(x | y) = D_xx.

    Nothing but S is inverted, so this holds at R = 0 and at a singular Q.
    """
    (whitener, gain, *_), (_, active), d_joint = values, sources, tangents[0]
    whitener = jnp.where(active[:, None] > 0, whitener, 0)
    d, m = gain.shape
    decouple = jnp.hstack([jnp.vstack([whitener, -gain]), jnp.eye(m + d, d, -m, gain.dtype)])
    change = sandwich(decouple, symmetrise(d_joint))
    d_whitener = -matmul(half_lower(change[:m, :m]), whitener)
    return [d_whitener, matmul(change[m:, :m], whitener), change[m:, m:], diagonal(d_joint)[:m]]
