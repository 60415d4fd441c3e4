"""`Samples` and `Increments` as one sequence of steps, and what is known of their spacing."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import backend, is_traced
from .._jax.branches import select
from .._jax.scans import shifted
from .._linalg.kernels import epsilon
from .clock import Clock
from .inputs import Polynomial
from .records import AbstractRecord, Increments, observations, start_of
from .splines import Chords, cubic_pieces

# A step whose times are rounded by more than this share of its span is moved to within so many
# spans of zero.
_COARSEST_TIME, _SPANS_FROM_ZERO = 1e-3, 1024


class Steps(NamedTuple):
    """A record as T steps, each of which leads up to a row's time and ends with its observation.

    A step with no span and no observation changes nothing, unless an impulse is `due`.

    Attributes:
        span: end − start, computed before the times were rounded.
        y: The observation. It is NaN where it is not `observed`.
        held: The inputs that act along the way: those of the row before, or a curve from them.
        inputs: The inputs of the row at the end.
        due: Whether the impulse of the row before acts at the start. It is `None` for a model
            without impulses.
    """

    start: Float[Array, " T"]
    end: Float[Array, " T"]
    span: Float[Array, " T"]
    y: Float[Array, "T m"]
    observed: Bool[Array, "T m"]
    held: Float[Array, "T p"] | Polynomial | None
    inputs: Float[Array, "T p"] | None
    due: Bool[Array, " T"] | None = None

    @staticmethod
    def of(
        data: AbstractRecord,
        since: Clock,
        last_input: Array | None,
        dtype: np.dtype,
        earlier: Chords | None = None,
    ) -> "Steps":
        """The steps through the data, from the time `since`, when the inputs were `last_input`.

        A spline that goes on from a state is given the `earlier` chords, which end at `since`.
        Without those, `since` is the prior's time, and the spline begins at the first row.
        """
        before = shifted(since.labelled(None), data._clock.labelled(None))
        span = (data._clock - before).astype(dtype)
        y = observations(data)[1].astype(dtype)
        if isinstance(data, Increments):
            # No increment ends at the first time, and one over no time says nothing.
            y = jnp.pad(y, ((1, 0), (0, 0)), constant_values=jnp.nan)
            y = jnp.where(span[:, None] > 0, y, jnp.nan)
        observed = ~jnp.isnan(y)
        inputs = None if data.inputs is None else data.inputs.astype(dtype)
        start, end = before.value.astype(dtype), data._clock.value.astype(dtype)
        if inputs is None or last_input is None:
            return Steps(start, end, span, y, observed, None, inputs)
        held = shifted(last_input, inputs)
        if not data.interpolate:
            return Steps(start, end, span, y, observed, held, inputs)
        chords = Chords.of(span, inputs - held)
        higher = _spline(data, chords, earlier) if data.interpolate == "spline" else [chords.slopes]
        return Steps(start, end, span, y, observed, Polynomial((held, *higher), start), inputs)

    @property
    def idle(self) -> Bool[Array, " T"]:
        """Which steps change nothing."""
        return (self.span == 0) & ~self.observed.any(-1)

    def nearer_to_zero(self) -> "Steps":
        """The steps of interpolated inputs, each moved towards t = 0 if t is too coarse within it.

        A solver reads the inputs at t − start, and single precision holds a Unix time only to
        128 s. The steps keep different times, since a sensor's random scores follow from those.
        """
        assert isinstance(self.held, Polynomial)
        rounding = epsilon(self.span) * jnp.abs(self.start)
        coarse = (self.span > 0) & (rounding > _COARSEST_TIME * self.span)
        period = lax.stop_gradient(jnp.where(coarse, _SPANS_FROM_ZERO * self.span, 1))
        start = jnp.where(coarse, jnp.fmod(self.start, period), self.start)
        end = jnp.where(coarse, start + self.span, self.end)
        return self._replace(start=start, end=end, held=self.held._replace(since=start))


def last_chords(data: AbstractRecord, steps: Steps, earlier: Chords | None) -> Chords | None:
    """What the state after these steps remembers of their spline, or `None` if they have none."""
    if data.interpolate != "spline":
        return None
    assert isinstance(steps.held, Polynomial) and steps.inputs is not None
    chords = Chords.of(steps.span, steps.inputs - steps.held.coefficients[0])
    joined, _ = _continued(data, chords, earlier)
    return joined.last(len(joined.spans) - len(chords.spans))


def rounding_of_start(data: AbstractRecord) -> Float[Array, ""]:
    """How far the first time may be from a state's, and still be the same time but for rounding."""
    first = data._clock.value[0]
    return 4 * epsilon(first) * jnp.minimum(jnp.abs(first), 1e3)


def _continued(
    data: AbstractRecord, chords: Chords, earlier: Chords | None
) -> tuple[Chords, Bool[Array, ""]]:
    """All the chords of the data's spline, and whether the first step's is not among them.

    That step is left out if it comes from the prior, or if it only repeats a state's time. Any
    change of the inputs in that repeat is then a jump, which does not bend the spline.
    """
    if earlier is None:
        earlier, skipped = (
            Chords.absent(chords.slopes.shape[1], chords.spans.dtype),
            jnp.array(True),
        )
    else:
        # Rows may truly be closer than the times' rounding, but then so are their neighbours.
        neighbour = jnp.concatenate([earlier.spans[-1:], chords.spans[1:2]]).max()
        rounding = rounding_of_start(data).astype(neighbour.dtype)
        skipped = chords.spans[0] <= jnp.minimum(rounding, 1e-3 * neighbour)
    return chords.after(earlier, skipped), skipped


def _spline(
    data: AbstractRecord, chords: Chords, earlier: Chords | None
) -> list[Float[Array, "T p"]]:
    """Each step's coefficients of τ, τ² and τ³. A step that is left out keeps its straight line."""
    joined, skipped = _continued(data, chords, earlier)
    rows, zeros = len(chords.spans), jnp.zeros_like(chords.slopes)
    straight = skipped & (jnp.arange(rows) == 0)[:, None]
    cubic = [x[-rows:] for x in cubic_pieces(joined)]
    return select(straight, [chords.slopes, zeros, zeros], cubic)


def even_spacing(
    clock: Clock, padding: Bool[Array, " T"] | None = None
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether two or more times are evenly spaced but for rounding, and their mean spacing."""
    xp = backend(clock.value)
    gaps, length = clock[1:] - clock[:-1], clock[-1] - clock[0]
    count = len(gaps) if padding is None else xp.maximum((~padding[1:]).sum(dtype=gaps.dtype), 1)
    mean, eps = length / count, xp.finfo(gaps.dtype).eps
    gaps = gaps if padding is None else xp.where(padding[1:], mean, gaps)
    # Far from zero, a difference of a few last digits may be real jitter, and is kept.
    rounding = 4 * eps * xp.minimum(xp.abs(clock.value).max(), 64 * length)
    return xp.abs(gaps - mean).max() <= xp.minimum(rounding, eps**0.5 * mean), mean


def known_evenness(clock: Clock) -> bool | None:
    """Whether the times are evenly spaced, or `None` if they are traced.

    Even steps share one discretisation. That does not pay for three times or fewer, so those count
    as uneven, and so does a batch of clocks.
    """
    if clock.value.ndim != 1 or len(clock.value) <= 3:
        return False
    if is_traced(clock):
        return None
    with np.errstate(all="ignore"):
        return bool(even_spacing(jax.tree.map(np.asarray, clock))[0])


def step_bound(since: Clock, clock: Clock, dt: float | None) -> int | None:
    """A bound on the number of cells of length `dt` in any step from the time `since` on.

    It is `None` if the times are not known, or if the bound is over four times the mean number.
    """
    if dt is None or clock.value.ndim != 1 or is_traced((since, clock)) or since.value.ndim:
        return None
    since, clock = jax.tree.map(np.asarray, (since, clock))
    spans = np.append(clock[0] - since, clock[1:] - clock[:-1])
    if not np.isfinite(spans).all():
        return None
    # A span may exceed a multiple of dt by rounding. The solver's own tolerance for that is wider
    # than this one, so it never takes more cells.
    cells = np.maximum(np.ceil(spans / dt * (1 - 1e-9)), 1)
    # Each bound compiles its own program, so large ones are rounded up to a power of two. Every
    # step pays for the bound, so it is not used where a few steps are far longer than the rest.
    most = int(cells.max()) if cells.max() <= 16 else 2 ** math.ceil(math.log2(cells.max()))
    return most if most <= 4 * cells.mean() else None


def has_unit_steps(data: AbstractRecord) -> bool:
    """Whether every step from the prior on is known to be at most one unit of time long."""
    if is_traced((data._clock, getattr(data, "_start", None))):
        return False
    known = jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), data)
    return step_bound(start_of(known), known._clock, 1.0) == 1
