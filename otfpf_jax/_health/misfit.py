"""Tests of whether a run fits its data, from its standardised innovations z and its weights.

An ensemble's innovations are only roughly standard normal, and a long record makes any flaw
significant. So each test asks for a large effect too. docs/benchmarks.md has the measured rates.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .doubts import Doubt

# An innovation beyond so many standard deviations is an outlier. A filter that has lost the track
# crosses the first limit by little, so after large innovations only the second limit counts.
_OUTLIER, _FRESH_OUTLIER = 10.0, 30.0
# The weights have collapsed if their effective sample size is below this number and this share.
_FEW_PARTICLES, _SMALL_SHARE = 3.0, 0.1
# Chance explains a collapse at a reading between these many standard deviations.
_UNLUCKY, _TOO_UNLUCKY = 1.5, 6.0
# A stretch is up to so many blocks of so many readings, clipped so that no single one decides.
_MOST_BLOCKS, _BLOCK, _CLIP = 8, 16, 5.0
# The CUSUM tests' allowance for each reading, and the total excess over it that raises the alarm.
_ALLOWED_SQUARE, _SQUARES_ALARM = 3.0, 60.0
_ALLOWED_CORRELATION, _CORRELATIONS_ALARM = 0.6, 10.0
# Over a whole channel, a correlation must pass this size by so many standard errors.
_LASTING_CORRELATION, _ERRORS, _LAGS = 0.2, 3.6, (1, 2, 3, 4, 7, 12)
# Innovations with a smaller mean square may be mere rounding, whose pattern means nothing.
_NEGLIGIBLE_SQUARE = 1e-4


class _Alarm(NamedTuple):
    """Whether a CUSUM test raised an alarm, in which series, and the stretch's end blocks."""

    raised: Bool[Array, ""]
    series: Int[Array, ""]
    first: Int[Array, ""]
    last: Int[Array, ""]


def misfits(
    innovations: Float[Array, "T m"],
    observed: Bool[Array, "T m"],
    ess: Float[Array, " T"] | None,
    n: int | None,
) -> dict[str, Doubt]:
    """The doubts about a run, by kind. `ess` is given if its n particles have weights."""
    z, ess = lax.stop_gradient((innovations.astype(jnp.float32), ess))
    # The search is over the flat array, since XLA is slow to reduce over a short last axis.
    row, rows = jnp.argmax(jnp.abs(z).ravel() > _OUTLIER) // z.shape[1], jnp.arange(len(z))
    sizes = jnp.abs(z[row])
    outlier = Doubt(sizes.max() > _OUTLIER, row, (sizes.argmax(), sizes.max()))
    doubts = {}

    # What follows an outlier or a collapse is its consequence, and is not examined.
    end = jnp.where(outlier.present, outlier.row, len(z))
    if ess is not None and n is not None:
        collapsed = _collapsed(ess, n, jnp.abs(z).max(1), observed.sum(1)) & (rows < end)
        collapse = doubts["collapse"] = Doubt.first(collapsed, ess, n)
        outlier = outlier.unless(collapse.present)
        end = jnp.where(collapse.present, collapse.row, end)

    large, correlated = _patterns(z, observed & (rows < end)[:, None])
    lost = large.present & (sizes.max() < _FRESH_OUTLIER)
    return doubts | {"outlier": outlier.unless(lost), "large": large, "correlated": correlated}


def _collapsed(
    ess: Float[Array, " T"], n: int, surprise: Float[Array, " T"], count: Int[Array, " T"]
) -> Bool[Array, " T"]:
    """The rows at which the weights collapsed, given each row's largest |z| and count of readings.

    A long record has rare readings that few particles reach. The filter recovers from those, so
    they do not count.
    """
    # The largest of several innovations is larger by chance alone.
    usual = _UNLUCKY**2 + 2 * jnp.log(jnp.maximum(count, 1).astype(surprise.dtype))
    unlucky = (surprise**2 > usual) & (surprise < _TOO_UNLUCKY)
    return (count > 0) & (ess < min(_FEW_PARTICLES, _SMALL_SHARE * n)) & ~unlucky


def _patterns(z: Float[Array, "T m"], kept: Bool[Array, "T m"]) -> tuple[Doubt, Doubt]:
    """Whether the innovations are too large, or else correlated. Either causes the other."""
    # Each reading's number within its channel, or −1 where there is none.
    seen = jnp.cumsum(kept, 0, jnp.int32)
    places, totals = jnp.where(kept, seen - 1, -1), seen[-1]
    sums = _block_sums(z, places)
    squares, (m, blocks) = sums[0], sums[0].shape
    counts = (totals[:, None] - _BLOCK * jnp.arange(blocks)[None]).clip(0, _BLOCK).astype(z.dtype)
    correlations = _correlation(sums[1], squares, counts)

    excess = (squares - _ALLOWED_SQUARE * counts) / _SQUARES_ALARM
    rising, falling = (
        counts * (r - _ALLOWED_CORRELATION) / _CORRELATIONS_ALARM
        for r in (correlations, -correlations)
    )
    # The channels' sum finds in a few rows what is wrong with them all.
    alarm = _first_alarm(jnp.vstack([excess, rising, falling, excess.sum(0)]))
    pooled = alarm.series == 3 * m
    large = alarm.raised & (pooled | (alarm.series < m))
    channel = jnp.where(pooled, excess[:, alarm.last].argmax(), alarm.series % m)
    size = jnp.sqrt((squares / counts)[channel, alarm.last])

    lasting, overall = _whole_record(sums, totals)
    local: tuple = channel, correlations[channel, alarm.last], 1
    numbers = tuple(jnp.where(alarm.raised, x, y) for x, y in zip(local, overall, strict=True))
    row = jnp.argmax(places[:, numbers[0]] == jnp.where(alarm.raised, _BLOCK * alarm.first, 0))
    correlated = Doubt(alarm.raised | lasting, row, numbers)
    return Doubt(large, row, (channel, size)), correlated.unless(large)


def _block_sums(z: Float[Array, "T m"], places: Int[Array, "T m"]) -> list[Float[Array, "m b"]]:
    """Each block's Σ zₜ zₜ₋ₖ for k = 0 and each of `_LAGS`, with each channel's gaps closed up."""
    length, m = z.shape
    lead, size = max(_LAGS), length + -length % _BLOCK
    width = lead + size
    targets = places + lead + width * jnp.arange(m, dtype=places.dtype)[None]
    targets = jnp.where(places < 0, m * width, targets)
    closed = jnp.zeros(m * width, z.dtype).at[targets].set(z.clip(-_CLIP, _CLIP), mode="drop")
    earlier = [
        closed.reshape(m, width)[:, lead - lag : width - lag].reshape(m, -1, _BLOCK)
        for lag in (0, *_LAGS)
    ]
    return [(earlier[0] * x).sum(2) for x in earlier]


def _first_alarm(evidence: Float[Array, "series blocks"]) -> _Alarm:
    """The CUSUM test: the first block at which Sₖ = max(Sₖ₋₁, 0) + evidenceₖ reaches 1.

    For each block, S starts afresh `_MOST_BLOCKS` earlier. So all blocks are tested at once without
    a running sum over the record, which single precision would spoil.

    Page (1954), "Continuous inspection schemes".
    """
    count, blocks = evidence.shape
    padded = jnp.pad(evidence.T, ((_MOST_BLOCKS - 1, 0), (0, 0)))
    height, length = jnp.zeros_like(evidence.T), jnp.zeros((blocks, count), int)
    for k in range(_MOST_BLOCKS):
        length = jnp.where(height > 0, length + 1, 1)
        height = jnp.maximum(height, 0) + padded[k : k + blocks]
    last, series = jnp.divmod(jnp.argmax(height >= 1), count)
    return _Alarm(height[last, series] >= 1, series, last + 1 - length[last, series], last)


def _whole_record(
    block_sums: list[Float[Array, "m b"]], totals: Int[Array, " m"]
) -> tuple[Bool[Array, ""], tuple]:
    """Whether a weaker correlation lasts, as a cycle's does, and its channel, size and lag."""
    squares, *products = (x.sum(1) for x in block_sums)
    counts = totals.astype(squares.dtype)[:, None]
    correlations = _correlation(jnp.stack(products, 1), squares[:, None], counts)
    margins = (jnp.abs(correlations) - _LASTING_CORRELATION) * jnp.sqrt(counts)
    channel, lag = jnp.divmod(margins.argmax(), len(_LAGS))
    numbers = channel, correlations[channel, lag], jnp.array(_LAGS)[lag]
    return margins[channel, lag] > _ERRORS, numbers


def _correlation(products: Array, squares: Array, counts: Array) -> Array:
    """The autocorrelation about zero and not the mean, so that a lasting offset counts too."""
    return (products / (squares + _NEGLIGIBLE_SQUARE * jnp.maximum(counts, 1))).clip(-1, 1)
