"""What `compare` returns, and how predictions are scored."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._data.calendars.rows import AnyCalendar
from .._data.clock import Clock
from .._engine.programs import program
from .._health.doubts import Doubts
from .._linalg.kernels import safe_sqrt
from .._models.sensors.readings import wrapped
from .._modules import LightModule
from .result import doubts_of, time_index

if TYPE_CHECKING:
    import pandas as pd

# For each channel, whether it is an angle.
Angles = tuple[bool, ...]


class Comparison(LightModule):
    """A model's predictions beside the data, and their scores. Row k belongs to `ts[k]`.

    In an `Angle` channel each difference is taken the short way round, and ȳ is the circular mean.

    Attributes:
        y: The observations, shape (T, m), with NaN in the gaps. As in a `Result`, increments have a
            row for each time, and row 0 is not observed.
        y_mean: The predictions, shape (T, m), also in the gaps.
        scored: Shape (T, m). Which entries are observed, and come after the warm-up.
        errors: y − y_mean where `scored`, and zero elsewhere, shape (T, m).
        rmse: The root mean square of each channel's scored errors, in the units of y, shape (m,).
            It is NaN for a channel with nothing to score, and infinite if the run failed.
        r2: 1 − Σ errors² / Σ (y − ȳ)² over the scored entries, shape (m,). It is 1 for a perfect
            prediction, and negative for one that is worse than their mean ȳ. It is NaN for a
            channel whose scored values are all equal or absent, and −inf if the run failed.
        ok: Whether the run succeeded. If it did not, the predictions mean nothing.
        trusted: Whether it succeeded and gave no cause for a `FilterWarning`.
        horizon: As it was given.
        warmup: As it was given.

    Examples:
        >>> model = fpf.DiscreteLinearModel(F=0.5, C=1, prior=fpf.Gaussian(8, 1))
        >>> compared = fpf.compare(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [8.0, np.nan, 3.0]))
        >>> print(compared.errors[:, 0], list(compared.to_frame("level").columns))
        [0. 0. 1.] ['level', 'level_predicted']
    """

    _clock: Clock
    y: Float[Array, "T m"]
    y_mean: Float[Array, "T m"]
    scored: Bool[Array, "T m"]
    errors: Float[Array, "T m"]
    rmse: Float[Array, " m"]
    r2: Float[Array, " m"]
    ok: Bool[Array, ""]
    trusted: Bool[Array, ""]
    _doubts: Doubts
    horizon: int | None = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    _angles: Angles = eqx.field(static=True)
    _calendar: AnyCalendar | None = eqx.field(static=True)

    @property
    def ts(self) -> Float[Array, " T"]:
        """The times, in the model's unit, shape (T,)."""
        return self._clock.read()

    def doubts(self) -> list[str]:
        """Why the comparison is not `trusted`, as in `Result.doubts`."""
        return doubts_of(self)

    def to_frame(self, names: Sequence[Hashable] | None = None) -> "pd.DataFrame":
        """A pandas frame with the columns `<name>` and `<name>_predicted` for each channel.

        Its index is the times, as dates if the data came with dates.

        Args:
            names: One for each channel; by default y0, y1, …
        """
        import pandas as pd

        if self.y.ndim != 2:
            raise ValueError(
                f"`to_frame` takes one comparison, but this is a batch of shape {self.ok.shape}. "
                "Pick a member with `jax.tree.map(lambda x: x[k], comparison)`."
            )
        rows, m = self.y.shape
        names = [f"y{k}" for k in range(m)] if names is None else names
        names = [names] if isinstance(names, str) else list(names)
        labels = [label for name in names for label in (name, f"{name}_predicted")]
        if len(names) != m or len(set(labels)) != 2 * m:
            raise ValueError(f"`names` must hold {m} different name(s), but is {names}.")
        values = np.stack([self.y, self.y_mean], 2).reshape(rows, 2 * m)
        return pd.DataFrame(values, time_index(self), labels)


# The fields of a comparison that have an entry for each row.
BY_ROW = ("_clock", "y", "y_mean", "scored", "errors")


class Scores(NamedTuple):
    """The fields of these names in a `Comparison`."""

    errors: Float[Array, "T m"]
    rmse: Float[Array, " m"]
    r2: Float[Array, " m"]


@program(statics=1)
def scores(
    y: Float[Array, "T m"], y_mean: Float[Array, "T m"], scored: Bool[Array, "T m"], angles: Angles
) -> Scores:
    """How far the predictions are from the observations, in the entries that are `scored`."""
    circular, some = np.array(angles), scored.any(0)
    count = jnp.maximum(scored.sum(0), 1).astype(y.dtype)

    def difference(a: Array, b: Array) -> Array:
        plain = jnp.where(scored, a - b, 0)
        return jnp.where(circular, wrapped(plain), plain) if any(angles) else plain

    def root_mean_square(x: Array) -> Array:
        # Squares would overflow or vanish in single precision long before the values do.
        largest = lax.stop_gradient(jnp.abs(x).max(0))
        unit = jnp.where((largest > 0) & (largest < jnp.inf), largest, 1)
        return unit * safe_sqrt(((x / unit) ** 2).sum(0) / count)

    # Measured from one of its own values, a constant channel has a spread of exactly zero.
    offsets = difference(y, lax.stop_gradient(jnp.where(scored, y, -jnp.inf).max(0)))
    centre = offsets.sum(0) / count
    if any(angles):
        cosines = jnp.where(some, (jnp.cos(offsets) * scored).sum(0), 1)
        centre = jnp.where(circular, jnp.arctan2(jnp.sin(offsets).sum(0), cosines), centre)
    errors, spread = difference(y, y_mean), root_mean_square(difference(offsets, centre))
    rmse = root_mean_square(errors)
    ratio = rmse / jnp.where(spread > 0, spread, 1)
    # In 1 − ratio², XLA would square a constant spread apart from the RMSE, and both may overflow.
    r2 = (1 - ratio) * (1 + ratio)
    return Scores(errors, jnp.where(some, rmse, jnp.nan), jnp.where(spread > 0, r2, jnp.nan))


def pooled_scores(comparisons: Sequence[Comparison]) -> Scores:
    """The scores over the rows of several records together. The values must be known."""
    columns = zip(*((x.y, x.y_mean, x.scored) for x in comparisons), strict=True)
    return scores(*map(np.concatenate, columns), comparisons[0]._angles)
