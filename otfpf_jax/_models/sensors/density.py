"""A sensor that the user's functions describe."""

from collections.abc import Callable
from functools import partial
from typing import Self, final

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._arrays import as_function, edited
from ..._linalg.kernels import safe_sqrt
from .base import AbstractLaw, Channel, Evidence, Forecast, Outputs, Sample, Scalar
from .quadrature import Peak, Product, Tails, tilt

_DRAWS = 1024


@final
class Density(AbstractLaw):
    """Your own law for one channel. The functions take numbers y and s, and the row's inputs u.

    Args:
        log_prob: `log_prob(y, s, u)` is log p(y | s). NaN counts as a density of zero.
        sample: `sample(key, s, u)` draws one y, for `simulate`. A result's `y_mean`, `y_var` and
            `innovations` come from 1,024 such draws for each row, and are NaN without it.

    Examples:
        >>> sensor = fpf.sensors.Density(lambda y, s, u: -jnp.abs(y - s) - jnp.log(2.0))
        >>> model = fpf.LinearModel(A=0, C=1, sensor=sensor, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.UKF(), model, fpf.Samples([0], [2.0]))
        >>> print(f"{result.mean[0, 0]:.2f}")
        0.84
    """

    log_prob: Callable
    sample: Callable | None
    _inputs: Float[Array, " p"] | None

    def __init__(self, log_prob: Callable, sample: Callable | None = None):
        self.log_prob, self._inputs = as_function("log_prob", log_prob), None
        self.sample = None if sample is None else as_function("sample", sample)

    def at(self, u: Float[Array, " p"] | None, channel: Channel, dtype: DTypeLike) -> Self:
        return edited(self, _inputs=u)

    def log_density(self, y: Scalar, s: Outputs) -> Outputs:
        def one(s: Scalar) -> Scalar:
            return _number("log_prob", self.log_prob(y, s, self._inputs), s)

        logs = jax.vmap(one)(s.ravel()).reshape(s.shape)
        return jnp.where(jnp.isnan(logs), -jnp.inf, logs)

    def draw(self, key: PRNGKeyArray, s: Scalar) -> Scalar:
        if self.sample is None:
            raise ValueError("`simulate` needs a `Density` with `sample=`, to draw from.")
        return _number("sample", self.sample(key, s, self._inputs), s)

    def given(self, s: Outputs, key: PRNGKeyArray) -> tuple[Array, Array]:
        """One draw of y at each output, with zero variance. Averaged, they estimate the moments."""
        if self.sample is None:
            return jnp.full_like(s, jnp.nan), jnp.full_like(s, jnp.nan)
        law, s = lax.stop_gradient((self, s))
        return jax.vmap(law.draw)(jax.random.split(key, len(s)), s), 0 * s

    def predicted(self, output: Forecast, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        draws = self._draws(output, key)
        return draws.mean(), draws.var()

    def evidence(self, sample: Sample, output: Forecast, power: float | Scalar) -> Evidence:
        """Always by the long rule. No few nodes could show that a user's density has no spike."""
        y, key = sample.y, sample.key
        # Where y is on the scale of s, a narrow peak or a kink is likeliest at y itself.
        distance = jnp.abs(y - output.mean) + safe_sqrt(output.var)
        peak = Peak(y, jnp.where(distance > 0, distance, 1) / 256)
        tilted = tilt(Product.of(partial(self.log_density, y), output, peak, power))
        draws, tie_break = self._draws(output, key), jax.random.uniform(key, dtype=y.dtype)
        # The sample's rank among the draws is uniform, once ties are broken at random.
        rank = (draws < y).sum(dtype=y.dtype) + tie_break * (1 + (draws == y).sum(dtype=y.dtype))
        score = Tails(rank / (_DRAWS + 1), 1 - rank / (_DRAWS + 1)).score()
        innovation = score if self.sample else jnp.full_like(y, jnp.nan)
        return tilted.evidence._replace(innovation=innovation)

    def _draws(self, output: Forecast, key: PRNGKeyArray) -> Float[Array, " draws"]:
        """Draws of y from the predictive distribution, at evenly spaced quantiles of the output."""
        strata = ndtri((jnp.arange(_DRAWS, dtype=output.mean.dtype) + 0.5) / _DRAWS)
        return self.given(output.mean + safe_sqrt(output.var) * strata, key)[0]


def _number(name: str, value: ArrayLike, like: Scalar) -> Scalar:
    value = jnp.asarray(value, like.dtype)
    if value.size != 1:
        raise ValueError(f"`{name}` must return one number, but returns shape {value.shape}.")
    return value.reshape(())
