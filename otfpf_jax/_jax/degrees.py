"""The degree of a function as a polynomial in its argument, read from its trace.

A polynomial of low degree can hide no pulse and no fast wave between a solver's nodes, so nothing
needs to search it for one.
"""

import math
from collections.abc import Callable, Sequence

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, PyTree

from .tracing import jaxpr_of

# These are linear in all their operands together.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "stop_gradient"),
    *("slice", "squeeze", "reshape", "transpose", "broadcast_in_dim", "rev", "pad"),
    *("concatenate", "stack", "split", "unstack"),
}
_PRODUCTS = {"mul", "dot_general", "otfpf_small_product"}
# These are linear in their first operand, if the others are constant.
_LINEAR_IN_FIRST = {"div", "gather", "dynamic_slice"}


def degree(function: Callable[[Array], PyTree], example: Array) -> float:
    """An upper bound on the degree. It is infinite unless the function is plainly a polynomial."""
    jaxpr = jaxpr_of(jax.make_jaxpr(function)(example))
    return max(_of_outputs(jaxpr, [1]), default=0)


def _of_outputs(jaxpr: Jaxpr, of_inputs: Sequence[float]) -> list[float]:
    known: dict[Var, float] = dict(zip(jaxpr.invars, of_inputs, strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[float]:
        return [0 if isinstance(x, Literal) else known.get(x, 0) for x in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.effects and any(operands):
            # What is written to a reference may be read anywhere later.
            return [math.inf] * len(jaxpr.outvars)
        if equation.primitive.name == "jit":
            results = _of_outputs(jaxpr_of(equation.params["jaxpr"]), operands)
            known.update(zip(equation.outvars, results, strict=True))
        elif any(operands):
            known.update(dict.fromkeys(equation.outvars, _of_result(equation, operands)))
    return read(jaxpr.outvars)


def _of_result(equation: JaxprEqn, operands: list[float]) -> float:
    name, params, (first, *others) = equation.primitive.name, equation.params, operands
    if name in _LINEAR or (name == "select_n" and not first):
        return max(operands)
    if name in _PRODUCTS:
        return sum(operands)
    if name in _LINEAR_IN_FIRST and not any(others):
        return first
    if name == "convert_element_type" and params["new_dtype"].kind == "f":
        return first
    power = {"square": 2, "integer_pow": params.get("y")}.get(name)
    return first * power if power is not None and power > 0 else math.inf
