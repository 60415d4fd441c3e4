"""The Gaussian distribution."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._arrays import RealArrayLike, as_count, as_float, cast, common_dtype
from .._checks import Fault, Status, backend, is_validated, not_finite, validate
from .._jax.infinities import known_infinite
from .._jax.promotion import usual_promotion
from .._linalg.conditioning import condition_factor, differentiable
from .._linalg.kernels import epsilon, matmul, row_norms
from . import covariance


class Gaussian(eqx.Module):
    """The Gaussian distribution N(μ, S) on d components.

        log p(x) = −½ (x − μ)ᵀ S⁻¹ (x − μ) − ½ log det(2π S)

    Args:
        mean: Shape (d,), or a number if d = 1.
        cov: A matrix (d, d), its diagonal (d,), or a multiple of the identity. It may be singular.
            A variance of `inf` says that nothing is known of a component: as a linear model's
            prior, it gives an exact diffuse start.

    Examples:
        >>> prior = fpf.Gaussian([0, 1], [1, 4])
        >>> print(prior.cov)
        [[1. 0.]
         [0. 4.]]
        >>> print(f"{prior.log_prob([0, 1]):.3f}")
        -2.531
    """

    mean: Float[Array, " d"]
    _cov: Array
    # The components whose variance is infinite. They decide which program is compiled.
    _diffuse: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(self, mean: RealArrayLike, cov: RealArrayLike):
        self.mean = as_float("mean", mean, lambda shape: shape or (1,))
        self._cov = as_float("cov", cov)
        self.check_shapes()
        infinite = known_infinite(self._cov)
        infinite = infinite.diagonal() if infinite.ndim == 2 else infinite
        self._diffuse = tuple(np.flatnonzero(np.broadcast_to(infinite, self.mean.shape)).tolist())

    def __setstate__(self, fields: dict[str, object]) -> None:
        # The pickle of an earlier release lacks this field.
        vars(self).update({"_diffuse": ()} | fields)

    def __check_init__(self) -> None:
        validate(self)

    @property
    @usual_promotion()
    def cov(self) -> Float[Array, "d d"]:
        """The covariance matrix, shape (d, d)."""
        # A transformation may have added batch axes, or put placeholders in place of the arrays.
        if not hasattr(self._cov, "ndim") or self._cov.ndim > self.mean.ndim:
            return self._cov
        diagonal = self._cov if self._cov.ndim == self.mean.ndim else self._cov[..., None]
        return jnp.where(jnp.eye(self.mean.shape[-1], dtype=bool), diagonal[..., None], 0)

    @usual_promotion()
    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """Draws n independent points, shape (n, d)."""
        shape = (as_count("n", n, 0), len(self.mean))
        require_finite(self, "Nothing can be drawn from")
        return _checked(self, draw(self, jax.random.normal(key, shape, common_dtype(self))))

    def log_prob(self, x: RealArrayLike) -> Float[Array, "..."]:
        """The log density at points of shape (..., d); plain numbers do if d = 1.

        Under a singular covariance it is −inf off the support. On the support it is the density
        of the components that earlier ones do not determine.
        """
        require_finite(self, "There is no density for")
        d = len(self.mean)
        points = as_float("x", x, lambda s: (*s, 1) if d == 1 and s[-1:] != (1,) else s)
        if points.shape[-1:] != (d,):
            raise ValueError(f"`x` must have shape (..., {d}), but has shape {points.shape}.")
        return _checked(self, _log_prob(self, points))

    def check_shapes(self) -> None:
        """Raises if the mean and covariance do not fit each other."""
        if self.mean.ndim != 1 or not self.mean.size:
            raise ValueError(f"`mean` must have shape (d,), but has shape {self.mean.shape}.")
        covariance.check_shape("cov", self._cov.shape, len(self.mean))

    def faults(self) -> Iterator[Fault]:
        """What can be wrong with the values."""
        yield not_finite("mean", self.mean)
        xp, cov, infinite = backend(self._cov), self._cov, self._infinite()
        variances = xp.diagonal(cov) if cov.ndim == 2 else cov
        yield Fault(((variances == np.inf) != infinite).any(), _UNFORESEEN)
        if self._diffuse and cov.ndim == 2:
            beside = (infinite[:, None] | infinite[None]) & ~np.eye(len(cov), dtype=bool)
            yield Fault((beside & (cov != 0)).any(), _CORRELATED)
        yield from covariance.faults("cov", compact_cov(self))

    def _infinite(self) -> Bool[np.ndarray, " d"]:
        flags = np.zeros(len(self.mean), bool)
        flags[list(self._diffuse)] = True
        return flags


_UNFORESEEN = (
    "`cov` may hold `inf` only as a constant that was there when the Gaussian was made. One that "
    "is computed, passed into `jit` or put in by `tree_at` comes too late to choose the method."
)
_CORRELATED = (
    "`cov` must have zeros in the row and the column of an infinite variance. Since `inf * 0` is "
    "NaN, give the diagonal alone, or use `np.diag` or `block_diag`."
)


def compact_cov(gaussian: Gaussian) -> Array:
    """The covariance in the form it was given in, with a one for each infinite variance."""
    if not gaussian._diffuse:
        return gaussian._cov
    return covariance.with_unit_variances(gaussian._cov, gaussian._infinite())


def require_finite(gaussian: Gaussian, opening: str) -> None:
    """Refuses a Gaussian that has an infinite variance. The message begins with `opening`."""
    if gaussian._diffuse:
        raise ValueError(
            f"{opening} a Gaussian with an infinite variance, as component {gaussian._diffuse[0]} "
            "has. Give that a finite one, or zero to start from its mean."
        )


def draw(gaussian: Gaussian, white: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """Turns standard normal rows into draws from `gaussian`."""
    return gaussian.mean + covariance.colour(covariance.root(gaussian._cov), white)


def _checked(gaussian: Gaussian, result: Array) -> Array:
    """Returns `result`, after checking the values of a Gaussian that was traced or edited."""
    return result if is_validated(gaussian) else Status.of(list(gaussian.faults())).enforce(result)


@jax.jit
@usual_promotion()
def _log_prob(gaussian: Gaussian, x: Float[Array, "... d"]) -> Float[Array, "..."]:
    gaussian, x = cast((gaussian, x), common_dtype(gaussian, x))
    d = len(gaussian.mean)
    cov = covariance.triangular(gaussian._cov, d)
    stds = row_norms(cov.factor)
    # Conditioning on every component in turn gives the density, also for a singular covariance.
    factors = condition_factor(cov.factor, jnp.diagonal(cov.factor) > 0, 0 * stds)
    update = differentiable(factors, cov.matrix)

    def at(point: Array) -> Array:
        innovations = update.standardise(point - gaussian.mean)
        residual = jnp.abs(point - gaussian.mean - matmul(cov.factor, innovations))
        tolerance = epsilon(point) ** 0.5 * (stds + jnp.abs(point))
        off_support = (~update.active & (residual > tolerance)).any()
        return jnp.where(off_support, -jnp.inf, update.log_density(innovations))

    return jax.vmap(at)(x.reshape(-1, d)).reshape(x.shape[:-1])
