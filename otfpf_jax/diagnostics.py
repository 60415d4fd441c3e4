"""Checks of a filter's consistency: whether its errors are as large as it says they are.

All but `likelihood_error` work under `jit` and `vmap`. Below, eₖ is row k of `Result.innovations`:
the innovation, times the inverse of a square root of its covariance. For the NIS, the NEES and
their tests see Bar-Shalom, Li and Kirubarajan (2001), "Estimation with Applications to Tracking and
Navigation".
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import chi2
from jaxtyping import Array, Float

from ._arrays import RealArrayLike, as_columns, as_count
from ._beliefs.mixture import Mixture
from ._fitting.likelihood_error import LikelihoodError, likelihood_error
from ._health.doubts import FilterWarning
from ._jax.promotion import usual_promotion
from ._linalg.factored import Factored
from ._linalg.kernels import left_inverse, matmul
from ._running.result import Result

__all__ = [
    "ChiSquared",
    "LikelihoodError",
    "autocorrelation",
    "innovation_test",
    "likelihood_error",
    "nees",
    "nis",
    "whiteness_test",
]


class ChiSquared(NamedTuple):
    """The outcome of a χ² test. A small `p_value` speaks against the model.

    Attributes:
        statistic: The test statistic.
        dof: Its degrees of freedom.
        p_value: The chance of a statistic this extreme under the right model.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]))
        >>> statistic, dof, p_value = fpf.diagnostics.innovation_test(result)
        >>> print(dof, p_value > 0.05)
        3 True
    """

    statistic: Array
    dof: Array
    p_value: Array


def nis(result: Result) -> Float[Array, " T"]:
    """The normalised innovation squared, shape (T,).

    It is |eₖ|² = νₖᵀ Sₖ⁻¹ νₖ, for the innovation νₖ with the covariance Sₖ. Under the right model
    it is χ², with a degree of freedom for each channel observed in the row.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]))
        >>> print(np.array(fpf.diagnostics.nis(result)).round(3))
        [0.125 0.225 0.246]
    """
    return (result.innovations**2).sum(-1)


@usual_promotion()
def nees(result: Result, states: RealArrayLike) -> Float[Array, " T"]:
    """The normalised estimation error squared, shape (T,), from true `states` of shape (T, d).

    It is (xₖ − mₖ)ᵀ Pₖ⁻¹ (xₖ − mₖ), for the result's mean mₖ and covariance Pₖ. Under the right
    model it is χ² with d degrees of freedom, but correlated from row to row. If Pₖ is singular, the
    components that the others determine are left out, and so are those of infinite variance.

    The error of an ensemble with no more than d particles does not lie in the range of its Pₖ. So
    the statistic is far too large however good the filter is, and there is a `FilterWarning`.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]))
        >>> print(np.array(fpf.diagnostics.nees(result, [0.0, 1.0, 2.0])).round(3))
        [0.125 0.15  1.06 ]
    """
    states = as_columns("states", states)
    if states.shape != result.mean.shape:
        raise ValueError(
            f"`states` must have shape {result.mean.shape}, but has shape {states.shape}."
        )
    if result.cov is None:
        raise ValueError("`result` must hold covariances, but was made with `Save(cov=False)`.")
    # A mixture's points have covariances of their own.
    particles = None if isinstance(result.state._belief, Mixture) else result.state.particles
    if particles is not None and particles.shape[-2] <= particles.shape[-1]:
        warnings.warn(
            f"The covariance of {particles.shape[-2]} particles in {particles.shape[-1]} "
            "dimensions is singular, so the NEES is too large even for a good filter. Use "
            "`((result.mean - states) ** 2 / result.var).mean()`, which should be about 1.",
            FilterWarning,
            stacklevel=3,
        )
    return jnp.vectorize(_mahalanobis, signature="(d),(d,d)->()")(states - result.mean, result.cov)


@usual_promotion()
def innovation_test(result: Result) -> ChiSquared:
    """A two-sided test of whether the innovations have the size that the filter predicted.

    The statistic is Σₖ |eₖ|². Under the right model it is χ², with a degree of freedom for each
    observed value.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]))
        >>> print(f"{fpf.diagnostics.innovation_test(result).statistic:.3f}")
        0.596
    """
    statistic, dof = nis(result).sum(-1), result._judged.sum((-2, -1))
    return ChiSquared(
        statistic, dof, 2 * jnp.minimum(chi2.cdf(statistic, dof), chi2.sf(statistic, dof))
    )


@usual_promotion()
def autocorrelation(result: Result, lags: int = 10) -> Float[Array, "lags m"]:
    """Each channel's autocorrelation of innovations at lags 1 to `lags`, shape (lags, m).

        rⱼ = Σₖ (eₖ − ē) (eₖ₊ⱼ − ē) / Σₖ (eₖ − ē)²

    The index k counts the channel's own observations, so gaps are closed up.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]))
        >>> print(np.array(fpf.diagnostics.autocorrelation(result, lags=2)[:, 0]).round(2))
        [-0.09 -0.41]
    """
    if as_count("lags", lags, 1) >= result.observed.shape[-2]:
        raise ValueError(
            f"`lags` must be less than the {result.observed.shape[-2]} rows, but is {lags}."
        )
    judged = result._judged
    mean = result.innovations.sum(-2, keepdims=True) / judged.sum(-2, keepdims=True)
    order = jnp.argsort(~judged, axis=-2, stable=True)
    centred = jnp.take_along_axis(jnp.where(judged, result.innovations - mean, 0), order, -2)
    products = [
        (centred[..., lag:, :] * centred[..., :-lag, :]).sum(-2) for lag in range(1, lags + 1)
    ]
    return jnp.stack(products, -2) / (centred**2).sum(-2, keepdims=True)


@usual_promotion()
def whiteness_test(result: Result, lags: int = 10) -> ChiSquared:
    """The Ljung–Box test that innovations are uncorrelated in time. Each field has shape (m,).

    For a channel with n observations and the `autocorrelation` rⱼ, the statistic
    n (n + 2) Σⱼ rⱼ² / (n − j) is approximately χ² with `lags` degrees of freedom. It is NaN if
    n ≤ `lags`. From Ljung and Box (1978), "On a measure of lack of fit in time series models",
    doi:10.1093/biomet/65.2.297.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]))
        >>> print(fpf.diagnostics.whiteness_test(result, lags=1).p_value > 0.05)
        [ True]
    """
    correlations, n = autocorrelation(result, lags), result._judged.sum(-2)
    pairs = n[..., None, :] - jnp.arange(1, lags + 1)[:, None]
    statistic = jnp.where(n > lags, (n + 2.0) * n * (correlations**2 / pairs).sum(-2), jnp.nan)
    return ChiSquared(statistic, jnp.full(n.shape, lags), chi2.sf(statistic, lags))


@jax.jit
@usual_promotion()
def _mahalanobis(error: Float[Array, " d"], cov: Float[Array, "d d"]) -> Float[Array, ""]:
    finite = jnp.isfinite(jnp.diagonal(cov))
    error, cov = jnp.where(finite, error, 0), jnp.where(finite[:, None] & finite, cov, 0)
    return (matmul(left_inverse(Factored.of_matrix(cov).ranked().lower()), error) ** 2).sum()
