"""The values in [model]: expressions such as "-1/(R*C)", and vectors and matrices of them.

The grammar below is the whitelist. Python's own parser never sees the text, so nothing in a
model file can run, and `lambda` is as good a name as any.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | atom [("**" | "^") signed]
    atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from otfpf_jax._arrays import RealArrayLike
from otfpf_jax._cli import limits
from otfpf_jax._cli.errors import CommandError, quote, suggest
from otfpf_jax._cli.model_file.toml_values import as_number

NAME = re.compile(r"[^\W\d]\w*")

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
_CONSTANTS = {"pi": math.pi}
_FUNCTIONS: dict[str, Callable[..., ArrayLike]] = {
    "abs": jnp.abs,
    "acos": jnp.arccos,
    "asin": jnp.arcsin,
    "atan": jnp.arctan,
    "cos": jnp.cos,
    "exp": jnp.exp,
    "log": jnp.log,
    "sigmoid": jax.nn.sigmoid,
    "sin": jnp.sin,
    "sqrt": jnp.sqrt,
    "tan": jnp.tan,
    "tanh": jnp.tanh,
}
_BINARY_FUNCTIONS: dict[str, Callable[..., ArrayLike]] = {
    "atan2": jnp.arctan2,
    "max": jnp.maximum,
    "min": jnp.minimum,
}
_OPERATORS: dict[str, Callable[..., ArrayLike]] = {
    "+": jnp.add,
    "-": jnp.subtract,
    "*": jnp.multiply,
    "/": jnp.divide,
    "**": jnp.power,
    "^": jnp.power,
}
_OPERATIONS = _FUNCTIONS | _BINARY_FUNCTIONS | _OPERATORS | {"negative": jnp.negative}


class _Apply(NamedTuple):
    """An operation on the top `arity` values of the stack.

    It holds the operation's name and not its function, because expressions are part of the key
    under which a compiled program is stored.
    """

    operation: str
    arity: int


@dataclass(frozen=True)
class Expression:
    """Numbers, parameter names and operations in postfix order."""

    steps: tuple[float | str | _Apply, ...]

    @property
    def names(self) -> set[str]:
        """The names that it uses."""
        return {step for step in self.steps if isinstance(step, str)}

    def evaluate(self, values: Mapping[str, ArrayLike]) -> ArrayLike:
        """Its value, which JAX can differentiate with respect to `values`."""
        stack: list[ArrayLike] = []
        for step in self.steps:
            if isinstance(step, _Apply):
                stack[-step.arity :] = [_OPERATIONS[step.operation](*stack[-step.arity :])]
            else:
                stack.append(values[step] if isinstance(step, str) else step)
        return stack[0]

    def vanishes(self, known: Mapping[str, float]) -> bool:
        """Whether it is sure to be zero at the `known` values, whatever the other names hold."""
        stack: list[float | None] = []
        for step in self.steps:
            if isinstance(step, _Apply):
                stack[-step.arity :] = [_partially_evaluate(step.operation, stack[-step.arity :])]
            else:
                stack.append(known.get(step) if isinstance(step, str) else step)
        return stack[0] == 0


def _partially_evaluate(operation: str, arguments: list[float | None]) -> float | None:
    """An operation's result, where `None` stands for a number that is not known."""
    numbers = [x for x in arguments if x is not None]
    if len(numbers) == len(arguments):
        return float(jnp.asarray(_OPERATIONS[operation](*numbers)))
    if operation == "*":
        return 0.0 if 0 in arguments else None
    # 0/x and 0**x are taken for zero. Where that is wrong, as for 0/0 or 0**-1, the result is not
    # finite and the run reports it.
    return 0.0 if operation in ("/", "**", "^") and arguments[0] == 0 else None


# The value of a key in [model]: one expression, a vector of them, or a matrix as a tuple of rows.
Entries: TypeAlias = Expression | tuple["Entries", ...]


def read_entries(value: object, names: Collection[str], infinite: bool = False) -> Entries:
    """Parse a TOML value, in which the given names may appear, and with `infinite` also `inf`."""
    _check_rectangular(value)
    return _parse_entries(value, names, infinite)


def leaves(entries: Entries) -> Iterator[Expression]:
    """The expressions, row by row."""
    if isinstance(entries, Expression):
        yield entries
    else:
        for entry in entries:
            yield from leaves(entry)


def is_matrix(entries: Entries) -> bool:
    """Whether the entries were written as a list of rows."""
    return isinstance(entries, tuple) and isinstance(entries[0], tuple)


def names_in(entries: Entries) -> set[str]:
    """The names that some entries use."""
    return {name for expression in leaves(entries) for name in expression.names}


def evaluate(entries: Entries, values: Mapping[str, ArrayLike]) -> RealArrayLike:
    """A number, or nested lists of numbers."""
    if isinstance(entries, Expression):
        return entries.evaluate(values)
    return [evaluate(entry, values) for entry in entries]


def _check_rectangular(value: object) -> None:
    if not isinstance(value, list):
        return
    lengths = {len(row) if isinstance(row, list) else None for row in value}
    entries = [entry for row in value if isinstance(row, list) for entry in row]
    if len(lengths) != 1 or 0 in lengths or any(isinstance(entry, list) for entry in entries):
        raise CommandError("expected one entry, a list of entries, or rows of equal length.")


def _parse_entries(value: object, names: Collection[str], infinite: bool) -> Entries:
    if isinstance(value, list):
        return tuple(_parse_entries(item, names, infinite) for item in value)
    if infinite and (value == math.inf or (value == "inf" and value not in names)):
        return Expression((math.inf,))
    if isinstance(value, str):
        return parse_expression(value, names)
    return Expression((as_number(value),))


def parse_expression(text: str, parameters: Collection[str]) -> Expression:
    """Parse `text`, in which the given parameter names may appear."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise CommandError(
            f"the expression is longer than the limit of {limits.EXPRESSION_LENGTH:,} characters."
        )
    parser = _Parser(text, parameters)
    parser.sum(depth=0)
    if parser.tokens:
        raise parser.unexpected("+, -, *, / or **")
    return Expression(tuple(parser.steps))


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, text: str, parameters: Collection[str]) -> None:
        self.text = text
        self.parameters = parameters
        self.tokens: list[str] = _TOKEN.findall(text.replace("−", "-"))
        self.steps: list[float | str | _Apply] = []

    def sum(self, depth: int) -> None:
        self.product(depth)
        while operator := self.take("+", "-"):
            self.product(depth)
            self.steps.append(_Apply(operator, 2))

    def product(self, depth: int) -> None:
        self.signed(depth)
        while operator := self.take("*", "/"):
            self.signed(depth)
            self.steps.append(_Apply(operator, 2))

    def signed(self, depth: int) -> None:
        if depth > limits.EXPRESSION_DEPTH:
            raise CommandError(
                f"the expression is nested deeper than the limit of {limits.EXPRESSION_DEPTH}."
            )
        if sign := self.take("+", "-"):
            self.signed(depth + 1)
            if sign == "-":
                self.steps.append(_Apply("negative", 1))
            return
        self.atom(depth)
        if operator := self.take("**", "^"):
            self.signed(depth + 1)
            self.steps.append(_Apply(operator, 2))

    def atom(self, depth: int) -> None:
        token = self.tokens[0] if self.tokens else ""
        if self.take("("):
            self.bracketed(depth)
        elif _NUMBER.fullmatch(token):
            self.steps.append(float(self.tokens.pop(0)))
        elif NAME.fullmatch(token):
            self.name(self.tokens.pop(0), depth)
        else:
            raise self.unexpected("a number, a name or '('")

    def name(self, name: str, depth: int) -> None:
        if self.take("("):
            if name not in (known := _FUNCTIONS | _BINARY_FUNCTIONS):
                raise CommandError(f"unknown function {quote(name)}. {suggest(name, known)}")
            if name in _BINARY_FUNCTIONS:
                self.sum(depth + 1)
                if not self.take(","):
                    raise self.unexpected(f"',' and the second argument of {name}")
            self.bracketed(depth)
            self.steps.append(_Apply(name, 1 + (name in _BINARY_FUNCTIONS)))
        elif name in self.parameters:
            self.steps.append(name)
        elif name in _CONSTANTS:
            self.steps.append(_CONSTANTS[name])
        else:
            raise CommandError(f"unknown parameter {quote(name)}. {suggest(name, self.parameters)}")

    def bracketed(self, depth: int) -> None:
        self.sum(depth + 1)
        if not self.take(")"):
            raise self.unexpected("')'")

    def take(self, *choices: str) -> str | None:
        return self.tokens.pop(0) if self.tokens and self.tokens[0] in choices else None

    def unexpected(self, expected: str) -> CommandError:
        found = quote(self.tokens[0]) if self.tokens else "the end"
        return CommandError(f"in {quote(self.text)}, expected {expected} but found {found}.")
