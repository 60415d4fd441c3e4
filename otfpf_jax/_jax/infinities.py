"""Finding the infinite entries of an array that has no value yet.

Under `jit`, an array that is put together from constants and parameters is traced as a whole. Yet
an infinite variance changes which program must be compiled, and so has to be known beforehand. Each
tracer remembers the operation that made it. So those operations are done again here, on the
constants, with a one in place of every number that is not known.

Only this file reads the insides of tracers. If JAX changes them, no infinity is found, and the run
reports the variance as not finite.
"""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .tracing import evaluate_equation, is_program, operations

# The operations with which an array is put together, and those that work out its indices.
_ASSEMBLING = {
    *("broadcast_in_dim", "concatenate", "stack", "pad", "reshape", "squeeze", "transpose", "rev"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add", "tile"),
    *("split", "unstack", "select_n", "convert_element_type", "copy", "device_put", "stage"),
    *("jit", "add", "sub", "mul", "iota", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"),
}


def known_infinite(x: Array | np.ndarray) -> Bool[np.ndarray, "..."]:
    """Which entries can be seen to be +∞. A traced array may have others."""
    if not isinstance(x, jax.core.Tracer):
        return np.asarray(x) == np.inf
    # Derivatives and batches wrap another array, which has the values.
    if hasattr(x, "primal"):
        return known_infinite(x.primal)
    if hasattr(x, "batch_dim"):
        members: Any = x
        found = known_infinite(members.val)
        return found if members.batch_dim is None else found.all(members.batch_dim)
    if (constant := _constant_of(x)) is not None:
        return known_infinite(constant)
    with contextlib.suppress(RecursionError):
        if _follows_from_infinity(x, set()):
            with jax.core.eval_context(), jax.debug_nans(False), jax.debug_infs(False):
                return np.asarray(_outline(x, {})[0]) == np.inf
    return np.zeros(x.shape, bool)


def _constant_of(x: Any) -> Any:
    """The value of a tracer that only stands for a constant, or for a tracer from outside."""
    return x.get_const() if hasattr(x, "get_const") else None


def _maker_of(x: Any) -> Any:
    """The equation that gave a tracer, if it is of a kind that assembles arrays."""
    if (equation := getattr(x, "parent", None)) is None:
        return None
    inner = (operations(p) for p in equation.params.values() if is_program(p))
    names = functools.reduce(set.union, inner, {equation.primitive.name})
    return equation if names <= _ASSEMBLING else None


def _follows_from_infinity(x: Any, seen: set[int]) -> bool:
    """Whether an infinite constant went into the array. It runs nothing, and so is quick."""
    if id(x) in seen or not jnp.issubdtype(x.dtype, jnp.floating):
        return False
    seen.add(id(x))
    if (constant := _constant_of(x)) is not None:
        return bool(known_infinite(constant).any())
    equation = _maker_of(x)
    return bool(equation) and any(_follows_from_infinity(y, seen) for y in equation.in_tracers)


def _outline(x: Any, done: dict[int, tuple[Any, bool]]) -> tuple[Any, bool]:
    """The array with ones for what is not known, and whether all of it is known."""
    if id(x) not in done:
        done[id(x)] = _outline_anew(x, done)
    return done[id(x)]


def _outline_anew(x: Any, done: dict[int, tuple[Any, bool]]) -> tuple[Any, bool]:
    ones, floating = np.ones(x.shape, x.dtype), jnp.issubdtype(x.dtype, jnp.floating)
    if (constant := _constant_of(x)) is not None:
        if not isinstance(constant, jax.core.Tracer):
            return np.asarray(constant, x.dtype), True
        return np.where(known_infinite(constant), np.inf, ones).astype(x.dtype), False
    if (equation := _maker_of(x)) is None:
        return ones, False
    operands = [_outline(y, done) for y in equation.in_tracers]
    unknown = [value for value, known in operands if not known]
    # A one is no stand-in for an index or a condition.
    if unknown and not (floating and all(y.dtype.kind == "f" for y in unknown)):
        return ones, False
    results = evaluate_equation(equation, [value for value, _ in operands])
    return results[equation.outvars.index(x.val)], not unknown
