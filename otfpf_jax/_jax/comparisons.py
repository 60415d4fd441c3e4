"""The comparisons and roundings that a function makes, which are where it can jump."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array, Float, PyTree

from .tracing import TracedProgram, evaluate_equation, jaxpr_of, type_of

_ORDERINGS = {"lt", "le", "gt", "ge"}
_ROUNDINGS = {"sign", "floor", "ceil", "round"}


class Switches(NamedTuple):
    """For each comparison or rounding, its result, and the smooth number that decides it."""

    outcomes: Float[Array, " n"]
    levels: Float[Array, " n"]


def has_switches(function: Callable[[PyTree], PyTree], example: PyTree) -> bool:
    """Whether `function` compares or rounds anything that depends on its argument."""
    program = jax.make_jaxpr(function)(example)
    return _has_switches(program, [True] * len(program.in_avals))


def switches(function: Callable[[PyTree], PyTree], x: PyTree) -> Switches:
    """The switches of `function(x)` that depend on x. Those in a loop or a branch are missed."""
    leaves, found = jax.tree.leaves(x), list[tuple[Array, Array]]()
    _run(jax.make_jaxpr(function)(x), leaves, [True] * len(leaves), found)
    columns = zip(*found, strict=True)
    return Switches(*(jnp.hstack([a.astype(leaves[0].dtype).ravel() for a in c]) for c in columns))


def _walk(program: TracedProgram, varying: Sequence[bool]) -> Iterator[tuple[JaxprEqn, list[bool]]]:
    """Each equation, and which of its operands depend on the varying inputs."""
    jaxpr = jaxpr_of(program)
    dependent = {x for x, flag in zip(jaxpr.invars, varying, strict=True) if flag}
    for equation in jaxpr.eqns:
        flags = [not isinstance(x, Literal) and x in dependent for x in equation.invars]
        dependent.update(equation.outvars if any(flags) else ())
        yield equation, flags


def _is_switch(equation: JaxprEqn) -> bool:
    kind = equation.primitive.name in _ORDERINGS | _ROUNDINGS
    return kind and jnp.issubdtype(type_of(equation.invars[0]).dtype, jnp.floating)


def _has_switches(program: TracedProgram, varying: Sequence[bool]) -> bool:
    return any(
        _has_switches(x.params["jaxpr"], flags) if x.primitive.name == "jit" else _is_switch(x)
        for x, flags in _walk(program, varying)
        if any(flags)
    )


def _run(program: TracedProgram, inputs: list, varying: list[bool], found: list) -> list:
    """Runs a program, and adds the outcome and level of each switch to `found`."""
    jaxpr = jaxpr_of(program)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(variables: Sequence[Var | Literal]) -> list:
        return [x.val if isinstance(x, Literal) else known[x] for x in variables]

    for equation, flags in _walk(program, varying):
        operands = read(equation.invars)
        if equation.primitive.name == "jit" and any(flags):
            results = _run(equation.params["jaxpr"], operands, flags, found)
        else:
            results = evaluate_equation(equation, operands)
        if any(flags) and _is_switch(equation):
            level = jnp.subtract(*operands) if len(operands) == 2 else operands[0]
            found.append((results[0], level))
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
