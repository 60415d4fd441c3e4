"""Grouping the records of a fit into batches, so that few programs serve them all.

Many records of one shape run together under `vmap`. The others are grouped by length, padded to
the longest of their group, and run one after another in a compiled loop.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._checks import is_traced, is_validated
from .._data.clock import in_working_precision
from .._data.records import AbstractRecord, check_shapes, observations
from .._data.timeline import has_unit_steps, known_evenness
from .._engine.padding import padded
from .._engine.plan import Plan
from .._jax.draws import is_key
from .._running.jobs import check_types
from .covariates import Extras

# Records of one shape with more rows than this in all go under `vmap`, which compiles longer.
_MANY_ROWS = 2**14
# Padding may double the rows of a group, or add so many if that is more.
_FEW_ROWS = 2**8


class Member(NamedTuple):
    """A record, or several along a leading axis. `length` counts its rows before padding."""

    data: AbstractRecord
    length: Int[Array, ""] | np.int32 | None
    key: PRNGKeyArray | None
    extras: Extras


class Batch(eqx.Module):
    """Records that go through one program.

    Their plan is made on the host, where their times are known. If it is `batchable` they run
    together under `vmap`, and else one after another.
    """

    members: Member
    places: tuple[int, ...] = eqx.field(static=True)  # Their indices in the user's list.
    plan: Plan = eqx.field(static=True)

    @property
    def series(self) -> int:
        """The number of its records, with each series of a stacked one counted."""
        return count_series([self.members.data])

    def map(self, function: Callable[[Member], PyTree]) -> PyTree:
        """Applies `function` to each record."""
        if self.members.data._clock.value.ndim == 1:
            return function(self.members)
        if self.plan.batchable:
            return jax.vmap(function)(self.members)
        return lax.map(jax.checkpoint(function, prevent_cse=False), self.members)


class _Entry(NamedTuple):
    """A record, with its index in the user's list and whether its times are evenly spaced."""

    data: AbstractRecord
    key: PRNGKeyArray | None
    extras: Extras
    place: int
    even: bool | None

    @property
    def rows(self) -> int:
        return self.data._clock.value.size


def as_records(data: AbstractRecord | Sequence[AbstractRecord]) -> list[AbstractRecord]:
    """The checked records, from one record, stacked or not, or a list of them."""
    records: list = list(data) if isinstance(data, list | tuple) and data else [data]
    for record in records:
        check_types(data=record)
        if record._clock.value.ndim == 1:
            check_shapes(record)
    return list(map(in_working_precision, records))


def count_series(records: list[AbstractRecord]) -> int:
    """The number of records, with each series of a stacked one counted."""
    return sum(math.prod(record._clock.value.shape[:-1]) for record in records)


def count_observed(records: list[AbstractRecord], xp: ModuleType) -> Int[Array, ""]:
    """The number of observed values, as an array of NumPy or of JAX."""
    counts = [(~xp.isnan(xp.asarray(observations(record)[1]))).sum() for record in records]
    return xp.stack(counts).sum()


def make_batches(
    records: list[AbstractRecord],
    extras: list[Extras],
    key: PRNGKeyArray | None,
    padded_length: Callable[[int], int] | None,
) -> list[Batch]:
    """The batches. `padded_length` takes the length of a batch's longest record."""
    batches: list[Batch] = []
    ragged: dict[tuple, list[_Entry]] = defaultdict(list)
    for group in _of_equal_shapes(records, extras, key):
        stacked = group[0].data._clock.value.ndim > 1
        if stacked or (len(group) > 1 and len(group) * group[0].rows > _MANY_ROWS):
            batches.append(_batch(group, None, together=True))
        else:
            ragged[_signature(group[0].data, slice(1, None)), _signature(group[0].extras)] += group
    for entries in ragged.values():
        for group in _of_near_lengths(entries):
            longest = group[0].rows
            length = longest if len(group) > 1 else None
            if padded_length is not None:
                length = padded_length(longest)
            batches.append(_batch(sorted(group, key=lambda x: x.place), length, together=False))
    return batches


def _of_equal_shapes(
    records: list[AbstractRecord], extras: list[Extras], key: PRNGKeyArray | None
) -> Iterator[list[_Entry]]:
    """Groups the records, and deals out their keys, whichever way they are then run."""
    groups = defaultdict(list)
    for place, record in enumerate(records):
        groups[
            (_signature(record), _signature(extras[place])), known_evenness(record._clock)
        ].append(place)
    for index, ((_, even), places) in enumerate(groups.items()):
        own = jax.random.fold_in(key, index) if key is not None and index else key
        keys: Sequence[PRNGKeyArray | None] | PRNGKeyArray = [own] * len(places)
        if own is not None and len(places) > 1:
            keys = jax.random.split(own, len(places))
        elif own is not None and (series := records[places[0]]._clock.value.shape[:-1]):
            keys = [jax.random.split(own, series[0])]
        yield [_Entry(records[k], x, extras[k], k, even) for k, x in zip(places, keys, strict=True)]


def _signature(tree: PyTree, axes: slice = slice(None)) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((x.shape[axes], x.dtype) for x in leaves)


def _of_near_lengths(entries: list[_Entry]) -> list[list[_Entry]]:
    """Groups that need little padding, each with its longest record first."""
    groups: list[list[_Entry]] = []
    rows = 0
    for entry in sorted(entries, key=lambda entry: -entry.rows):
        rows += entry.rows
        if groups and (len(groups[-1]) + 1) * groups[-1][0].rows <= rows + max(rows, _FEW_ROWS):
            groups[-1].append(entry)
        else:
            groups, rows = [*groups, [entry]], entry.rows
    return groups


def _batch(group: list[_Entry], length: int | None, together: bool) -> Batch:
    members = [
        Member(x.data, None, x.key, x.extras)
        if length is None
        else Member(padded(x.data, length), np.int32(x.rows), x.key, x.extras)
        for x in group
    ]
    evenness = {x.even for x in group}
    plan = Plan(
        even=evenness.pop() if len(evenness) == 1 else False,
        unit_steps=all(has_unit_steps(x.data) for x in group),
        most_steps=None,
        validated=all(is_validated(x.data) for x in group),
        batchable=together,
    )
    stacked = members[0] if len(group) == 1 else jax.tree.map(_stacked, *members)
    return Batch(stacked, tuple(x.place for x in group), plan)


def _stacked(*arrays: Array) -> Array | np.ndarray:
    # NumPy needs no compiling, but cannot hold tracers or keys.
    if is_traced(arrays) or is_key(arrays[0]):
        return jnp.stack(arrays)
    return np.stack(arrays)
