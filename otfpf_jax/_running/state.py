"""Where a run stands: all that is needed to continue it."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from .._beliefs.base import AbstractBelief
from .._data.calendars.rows import AnyCalendar
from .._data.clock import Clock
from .._data.inputs import Interpolation
from .._data.splines import Chords
from .._forecasts.base import Keys
from .._jax.promotion import usual_promotion
from .._jax.threefry import THREEFRY, fold_in, split
from .._modules import LightModule

Value = TypeVar("Value")


class Stream(LightModule):
    """The source of a run's keys. Step k's come from the base key and k alone."""

    data: UInt32[Array, " words"]
    impl: str = eqx.field(static=True)

    @staticmethod
    def of(key: PRNGKeyArray) -> "Stream":
        """From a typed key."""
        return Stream(jax.random.key_data(key), str(jax.random.key_impl(key)))

    def keys_at(self, count: UInt32[Array, ""]) -> Keys:
        """This step's keys."""
        base = as_key(jax.random.wrap_key_data(self.data, impl=self.impl))
        return Keys(*split(fold_in(base, count), len(Keys._fields)))


class State(LightModule):
    """A filter's belief at the end of a run. Pass it as `state=` to go on from there.

    Attributes:
        ok: Whether the run that led here succeeded.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> state = fpf.run(fpf.Kalman(), model, data).state
        >>> later = fpf.run(fpf.Kalman(), model, fpf.Samples([3], [2.0]), state=state)
        >>> print(later.state.t, np.array(later.state.mean).round(2))
        3.0 [1.69]
    """

    _belief: AbstractBelief
    _clock: Clock
    _input: Float[Array, " p"] | None
    _stream: Stream | None
    _count: UInt32[Array, ""]
    _rounding: Float[Array, " d"] | None
    ok: Bool[Array, ""]
    _calendar: AnyCalendar | None = eqx.field(static=True)
    _interpolate: Interpolation = eqx.field(static=True, default=False)
    # The last chords of the inputs' spline. The next piece's spline goes on from them.
    _chords: Chords | None = None

    def __setstate__(self, fields: dict[str, object]) -> None:
        # The pickle of an earlier release lacks this field, and would be a pytree of another shape.
        vars(self).update({"_chords": None} | fields)

    @property
    def t(self) -> Float[Array, ""]:
        """The time, in the model's unit."""
        return self._clock.read()

    @property
    def mean(self) -> Float[Array, " d"]:
        """Shape (d,)."""
        return self._read(lambda belief: belief.mean)

    @property
    def var(self) -> Float[Array, " d"]:
        """Shape (d,)."""
        return self._read(lambda belief: belief.var)

    @property
    def cov(self) -> Float[Array, "d d"]:
        """Shape (d, d). An ensemble's covariance divides by N."""
        return self._read(lambda belief: belief.cov)

    @property
    def particles(self) -> Float[Array, "n d"] | None:
        """Shape (N, d), or `None` for `Kalman`."""
        return self._read(lambda belief: belief.particles)

    @property
    def weights(self) -> Float[Array, " n"] | None:
        """Shape (N,), summing to one, or `None` if the particles are equally likely."""
        return self._read(lambda belief: belief.weights)

    @usual_promotion()
    def _read(self, attribute: Callable[[AbstractBelief], Value]) -> Value:
        # A state that came out of `vmap` has batch axes in front of every array.
        for _ in range(jnp.ndim(self.ok)):
            attribute = jax.vmap(attribute)
        return attribute(self._belief)


def as_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """One Threefry key, from a key of any kind."""
    key = typed_key(key)
    if draws_alike_in_batches(key):
        return key
    words = jax.random.key_data(key)
    first = jax.random.wrap_key_data(jnp.zeros(2, jnp.uint32), impl=THREEFRY)
    return functools.reduce(jax.random.fold_in, words, first)


def draws_alike_in_batches(key: PRNGKeyArray) -> bool:
    """Whether the key gives the same draws under `vmap` as it does alone.

    JAX's `rbg` kinds do not, since they draw a whole batch from its first member's key.
    """
    return str(jax.random.key_impl(key)) == THREEFRY


def typed_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """One typed key, from `jax.random.key` or from the older `jax.random.PRNGKey`."""
    dtype = getattr(key, "dtype", None)
    if dtype == jnp.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        found = (
            f"has shape {key.shape} and type {dtype}" if hasattr(key, "shape") else f"is {key!r}"
        )
        raise TypeError(f"`key` must be one key, such as `jax.random.key(0)`, but {found}.")
    return key
