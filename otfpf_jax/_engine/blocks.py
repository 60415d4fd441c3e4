"""The time loop, which goes through a record a block of rows at a time.

Blocks bound the memory of a gradient: reverse mode keeps one block's intermediate values, and
recomputes those of the other blocks. A row with no span and no observation changes nothing, so such
rows fill up the blocks.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from .._checks import first_row
from .._data.timeline import Steps
from .._forecasts.base import Keys
from .._jax.branches import select
from .._jax.fusing import fused
from .._jax.members import unvmap_all
from .._jax.tracing import for_each
from .._methods.base import AbstractBlock, Advance, Carry, Output, Task
from .._models.intervals import Interval
from .._models.linear import inputs_reach_covariances
from .._models.transition import LinearTransition
from .intervals import Discretiser

# A block holds up to so many rows, and up to so many numbers. To keep the blocks of a long record
# as few as their rows, it may hold more numbers, up to the last limit.
_BLOCK_ROWS, _BLOCK_NUMBERS, _MOST_NUMBERS = 4096, 2**19, 2**23
# In fewer rows than this, few covariances settle.
_FEW_ROWS = 32


class _Rows(NamedTuple):
    """A record's steps, with what the engine notes about each.

    Attributes:
        slot: The place of its transition in a table.
        repeats: Whether its matrices and gaps are those of the row before.
        number: How many earlier rows have drawn random numbers, which decides its keys.
        cut: Whether derivatives are truncated after it.
        padding: Whether it was added to the user's record, and so must leave no trace.
    """

    steps: Steps
    slot: Int[Array, " T"] | None
    repeats: Bool[Array, " T"] | None
    number: UInt32[Array, " T"]
    cut: Bool[Array, " T"] | None
    padding: Bool[Array, " T"] | None


@final
@dataclasses.dataclass(frozen=True)
class Block(AbstractBlock):
    """A whole record, or one of the blocks that `sweep` cuts it into.

    Attributes:
        keys_at: From a row's `number` to its keys.
        table: The transitions that the rows' slots point into.
        stride: The last of every so many rows is kept.
        noise: Variances that are added to those of the readings.
    """

    discretiser: Discretiser
    rows: _Rows
    keys_at: Callable[[UInt32[Array, ""]], Keys]
    table: LinearTransition | None = None
    stride: int = 1
    noise: Float[Array, " m"] | None = None

    @staticmethod
    def of_record(
        discretiser: Discretiser,
        keys_at: Callable[[UInt32[Array, ""]], Keys],
        numbers: UInt32[Array, " T"],
        truncate: int | None = None,
        padding: Bool[Array, " T"] | None = None,
    ) -> "Block":
        """All the rows of a record. Derivatives are cut after every `truncate` of them."""
        cuts = None if truncate is None else jnp.arange(1, len(numbers) + 1) % truncate == 0
        shared = discretiser.steps, discretiser.slots, discretiser.repeats
        return Block(discretiser, _Rows(*shared, numbers, cuts, padding), keys_at)

    @property
    def task(self) -> Task:
        return self.discretiser.task

    @property
    def observed(self) -> Bool[Array, "T m"]:
        return self.rows.steps.observed

    def interval(self, row: Int[Array, ""] | int) -> Interval:
        return self._interval_of(_read(self.rows, row))

    def keys(self, row: Int[Array, ""]) -> Keys:
        return self.keys_at(self.rows.number[row])

    def map(self, function: Callable[..., Output], *extras: PyTree) -> Output:
        return for_each(
            lambda row, *own: function(self._interval_of(row), *own), self.rows, *extras
        )

    def scan(
        self,
        step: Callable[[Carry, Interval, PyTree], tuple[Carry, Output]],
        carry: Carry,
        extras: PyTree,
        snapshot: Callable[[Carry], PyTree] | None = None,
        cut: Callable[[Carry], Carry] = lax.stop_gradient,
    ) -> tuple[Carry, Output, PyTree]:
        def one_row(before: Carry, own: tuple[_Rows, PyTree]) -> tuple[Carry, Output]:
            row, extra = own
            carry, output = step(before, self._interval_of(row), extra)
            carry = carry if row.padding is None else select(row.padding, before, carry)
            return carry if row.cut is None else select(row.cut, cut(carry), carry), output

        def until_kept(carry: Carry, own: tuple[_Rows, PyTree]) -> tuple[Carry, PyTree]:
            carry, outputs = lax.scan(one_row, carry, own) if nested else one_row(carry, own)
            return carry, (outputs, snapshot and snapshot(carry))

        nested, rows = snapshot is not None and self.stride > 1, (self.rows, extras)
        groups = fold(rows, len(self.observed) // self.stride) if nested else rows
        carry, (outputs, snapshots) = fused(partial(lax.scan, until_kept), carry, groups)
        return carry, unfold(outputs) if nested else outputs, snapshots

    def scan_until_settled(
        self,
        step: Callable[[Carry, Interval], tuple[Carry, Output]],
        carry: Carry,
        settled: Callable[[Carry, Carry], Bool[Array, ""]],
    ) -> tuple[Carry, Output, Bool[Array, " T"]]:
        def every_row() -> tuple[Carry, Output, Bool[Array, " T"]]:
            last, outputs, _ = self.scan(lambda x, interval, _: step(x, interval), carry, None)
            return last, outputs, jnp.zeros(len(self.observed), bool)

        if self.rows.repeats is None or len(self.observed) < _FEW_ROWS:
            return every_row()
        # A GPU would have to ask the host at each row whether to go on.
        skipping = partial(self._skipping_settled_rows, step, carry, settled)
        return lax.platform_dependent(cpu=skipping, default=every_row)

    def without_data(self) -> "Block":
        reach = inputs_reach_covariances(self.discretiser.model)
        data = {
            x: getattr(self.rows.steps, x) for x in (["y"] if reach else ["y", "held", "inputs"])
        }
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), data)
        rows = self.rows._replace(steps=self.rows.steps._replace(**zeros))
        return dataclasses.replace(self, rows=rows)

    def with_noise(self, variances: Float[Array, " m"]) -> "Block":
        return dataclasses.replace(self, noise=variances)

    def kept(self, rows: Output) -> Output:
        return jax.tree.map(lambda x: x[self.stride - 1 :: self.stride], rows)

    def truncated(self, rows: Output) -> Output:
        if self.rows.cut is None:
            return rows
        return jax.vmap(select)(self.rows.cut, lax.stop_gradient(rows), rows)

    def _interval_of(self, row: _Rows) -> Interval:
        interval = self.discretiser.interval(row.steps, _read(self.table, row.slot))
        if self.noise is None:
            return interval
        return dataclasses.replace(interval, noise=interval.noise.plus(self.noise))

    def _skipping_settled_rows(
        self,
        step: Callable[[Carry, Interval], tuple[Carry, Output]],
        first: Carry,
        settled: Callable[[Carry, Carry], Bool[Array, ""]],
    ) -> tuple[Carry, Output, Bool[Array, " T"]]:
        """Steps until the carry has settled, and then goes on at the next row that differs.

        The members of a batch go through the rows together, so all of them must have settled.
        """
        length, repeats = len(self.observed), jnp.append(jnp.asarray(self.rows.repeats), False)

        def compute(now: _Skipping) -> _Skipping:
            carry, output = step(now.carry, self.interval(now.row))
            converged = settled(now.carry, carry)
            following, sources = lax.while_loop(
                lambda later: unvmap_all(converged & _read(repeats, later[0])),
                lambda later: (later[0] + 1, _write(later[1], later[0], now.row)),
                (now.row + 1, now.sources),
            )
            return _Skipping(following, carry, _write(now.outputs, now.row, output), sources)

        shapes = jax.eval_shape(lambda: step(first, self.interval(0))[1])
        blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
        rows = jnp.arange(length, dtype=jnp.int32)
        start = _Skipping(jnp.int32(0), first, blank, rows)
        end = fused(partial(lax.while_loop, lambda now: now.row < length, compute), start)
        return end.carry, jax.vmap(_read, (None, 0))(end.outputs, end.sources), end.sources < rows


class _Skipping(NamedTuple):
    """A scan that has come to `row`. Each row's output is that computed in the row of `sources`."""

    row: Int[Array, ""]
    carry: PyTree
    outputs: PyTree
    sources: Int[Array, " T"]


class _Sizes(NamedTuple):
    """The padded rows, as blocks × groups × stride. A snapshot is taken after each group."""

    blocks: int
    groups: int
    stride: int

    @staticmethod
    def of(length: int, every: int, footprint: int) -> "_Sizes":
        """For `length` rows that each handle `footprint` numbers, of which every k-th is kept."""
        limit = min(_BLOCK_ROWS, _BLOCK_NUMBERS // footprint)
        limit = max(limit, min(math.isqrt(length), _MOST_NUMBERS // footprint), 1)
        every = min(every, length)
        stride = max(k for k in range(1, min(every, limit) + 1) if every % k == 0)
        stride = every if 16 * stride < limit else stride
        groups = math.ceil((length - 1) / stride) + 1
        count = math.ceil(groups / max(limit // stride, 1))
        return _Sizes(count, math.ceil(groups / count), stride)


def sweep(
    advance: Callable[[Carry, Block], Advance[Carry, Output]],
    start: Carry,
    record: Block,
    footprint: int,
    every: int = 1,
    whole: bool = False,
) -> Advance[Carry, Output]:
    """Takes a carry through a record, whose rows each handle about `footprint` numbers.

    The snapshots are those after rows 0, k, 2k, …, and the status's message says when it failed.
    A `whole` record is not cut, and goes to `advance` as one block.
    """
    length, discretiser = len(record.observed), record.discretiser
    footprint += discretiser.row_size
    sizes = _Sizes(1, length, 1) if whole else _Sizes.of(length, every, footprint)
    # Row 0 is kept, so it must be the last of its group.
    lead = sizes.stride - 1

    def one_block(carry: Carry, rows: _Rows) -> tuple[Carry, Advance]:
        table, slots = discretiser.table(rows.steps, rows.slot)
        block = Block(discretiser, rows._replace(slot=slots), record.keys_at, table, sizes.stride)
        done: Advance = advance(carry, block)
        return done.carry, done._replace(carry=None)

    rows = _filled(record.rows, lead, math.prod(sizes) - length - lead)
    if sizes.blocks == 1:
        carry, done = one_block(start, rows)
    else:
        recomputed = jax.checkpoint(one_block, prevent_cse=False)
        carry, each = lax.scan(recomputed, start, fold(rows, sizes.blocks))
        done = _joined(each, sizes.groups * sizes.stride)

    assert done.status.row is not None
    row = jnp.clip(done.status.row - lead, 0, length - 1)
    status = done.status.prefixed("At t = %s (row %s), ", record.rows.steps.end[row], row)
    apart = min(every, length) // sizes.stride
    outputs = done.rows if whole else jax.tree.map(lambda x: x[lead : lead + length], done.rows)
    snapshots = jax.tree.map(
        lambda x: x[: (length - 1) // every * apart + 1 : apart], done.snapshots
    )
    return Advance(carry, outputs, snapshots, done.log_likelihood, status)


def fold(tree: Output, count: int) -> Output:
    """Splits the rows into so many groups, along a new first axis."""
    return jax.tree.map(lambda x: x.reshape(count, len(x) // count, *x.shape[1:]), tree)


def unfold(tree: Output) -> Output:
    """The inverse of `fold`."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tree)


def _joined(blocks: Advance, length: int) -> Advance:
    """A stack of the outcomes of blocks of this length, as the outcome of one long block."""
    failed = jnp.minimum(first_row(~blocks.status.ok), len(blocks.log_likelihood) - 1)
    status = _read(blocks.status, failed)
    status = dataclasses.replace(status, row=failed * length + status.row)
    return Advance(
        None, *unfold((blocks.rows, blocks.snapshots)), blocks.log_likelihood.sum(), status
    )


def _filled(rows: _Rows, before: int, after: int) -> _Rows:
    """Adds idle rows at both ends. They get real times and inputs, which the model may read."""
    if not before + after:
        return rows

    def pad(tree: PyTree, mode: str) -> PyTree:
        return jax.tree.map(
            lambda x: jnp.pad(x, [(before, after)] + [(0, 0)] * (x.ndim - 1), mode), tree
        )

    steps, slot, repeats = pad((rows.steps, rows.slot, rows.repeats), "constant")
    real = {x: pad(getattr(rows.steps, x), "edge") for x in ("start", "end", "held", "inputs")}
    notes = pad((rows.number, rows.cut, rows.padding), "edge")
    return _Rows(steps._replace(**real), slot, repeats, *notes)


def _read(table: PyTree, row: Array | int | None) -> PyTree:
    read = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda x: read(x, row), table)


def _write(table: PyTree, row: Array, entry: PyTree) -> PyTree:
    write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    return jax.tree.map(lambda x, new: write(x, new, row), table, entry)
