"""A key's value in [model]: one expression, a list of them, or rows of them."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, TypeAlias

import equinox as eqx
from jaxtyping import Array, ArrayLike

from otfpf_jax._cli.errors import CommandError
from otfpf_jax._cli.expressions import Expression, parse_expression
from otfpf_jax._cli.toml_values import as_number

Entries: TypeAlias = Expression | tuple["Entries", ...]


def read_entries(value: object, names: Collection[str]) -> Entries:
    """Parse a TOML value, in which the given names may appear."""
    _check_rectangular(value)
    return _parsed(value, names)


def names_in(entries: Entries) -> set[str]:
    """The names that some entries use."""
    return {name for expression in leaves(entries) for name in expression.names}


def evaluate(entries: Entries, values: Mapping[str, ArrayLike]) -> Any:
    """A number, or nested lists of numbers."""
    if isinstance(entries, Expression):
        return entries.evaluate(values)
    return [evaluate(entry, values) for entry in entries]


class Formula(eqx.Module):
    """Entries as a function for the library, with the parameters' `values` filled in.

    `takes` says which of t, x and u it is called with.
    """

    values: dict[str, Any]
    entries: Entries = eqx.field(static=True)
    takes: str = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, *arguments: Array | None) -> Any:
        t, x, u = map(dict(zip(self.takes, arguments, strict=True)).get, "txu")
        known: dict[str, Any] = {"t": t}
        for names, vector in ((self.inputs, u), (self.states, x)):
            known |= {} if vector is None else {name: vector[k] for k, name in enumerate(names)}
        return evaluate(self.entries, known | self.values)


def _check_rectangular(value: object) -> None:
    if not isinstance(value, list):
        return
    lengths = {len(row) if isinstance(row, list) else None for row in value}
    entries = [entry for row in value if isinstance(row, list) for entry in row]
    if len(lengths) != 1 or 0 in lengths or any(isinstance(entry, list) for entry in entries):
        raise CommandError("expected one entry, a list of entries, or rows of equal length.")


def _parsed(value: object, names: Collection[str]) -> Entries:
    if isinstance(value, list):
        return tuple(_parsed(item, names) for item in value)
    if isinstance(value, str):
        return parse_expression(value, names)
    return Expression((as_number(value),))


def leaves(entries: Entries) -> Iterator[Expression]:
    """The expressions, row by row."""
    if isinstance(entries, Expression):
        yield entries
    else:
        for entry in entries:
            yield from leaves(entry)
