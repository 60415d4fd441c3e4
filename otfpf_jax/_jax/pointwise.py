"""A costly function of a few numbers, as one operation that a time loop can afford.

Written as ordinary operations, such a function has two costs beyond its arithmetic. Reverse mode
stores every intermediate array, and zeros for those of a branch that was not taken. Forward mode
repeats the work for each tangent. Here the partial derivatives are computed together with the
values, so that a tangent or cotangent costs a few products.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn
from jax.interpreters import partial_eval
from jaxtyping import Array, Float

from .primitives import Axes, Tangents, in_front, primitive
from .tracing import nonzero_places, replaced

# From (whether each result is used, the operands) to the results. All of them are numbers.
Function: TypeAlias = Callable[[Sequence[bool], Sequence[Array]], Sequence[Array]]


def pointwise(function: Function, operands: Sequence[Array], count: int) -> list[Array]:
    """The `count` results of the function, which have the type of the first operand.

    The function is traced only when it is compiled, and by then it is known which results are used.
    It may return anything for the others. It must close over nothing that is traced, and its `repr`
    must tell it from other functions, since that is all that a fingerprint sees of it.
    """
    return _pointwise.bind(*operands, function=function, count=count)


def _evaluate(*operands: Array, function: Function, count: int) -> list[Array]:
    def results(*numbers: Array) -> list[Array]:
        return list(function([True] * count, numbers))

    return functools.reduce(lambda f, _: jax.vmap(f), operands[0].shape, results)(*operands)


def _types(*operands: ShapedArray, function: Function, count: int) -> list[ShapedArray]:
    return [operands[0].update(weak_type=False)] * count


@dataclasses.dataclass(frozen=True)
class _WithPartials:
    """A function's `count` results, and then their derivatives in each operand at `places`."""

    function: Function
    count: int
    places: tuple[int, ...]

    def __call__(self, used: Sequence[bool], operands: Sequence[Array]) -> list[Array]:
        needed = [any(used[k :: self.count]) for k in range(self.count)]

        def results(chosen: Sequence[Array]) -> list[Array]:
            return list(self.function(needed, replaced(operands, self.places, chosen)))

        def along(unit: Float[Array, " places"]) -> tuple[list[Array], list[Array]]:
            return jax.jvp(results, ([operands[k] for k in self.places],), (list(unit),))

        units = jnp.eye(len(self.places), dtype=operands[0].dtype)
        values, partials = jax.vmap(along, out_axes=(None, 0))(units)
        return [*values, *(x[j] for j in range(len(units)) for x in partials)]


@dataclasses.dataclass(frozen=True)
class _Pruned:
    """Those of a function's results that are `kept`."""

    function: Function
    kept: tuple[bool, ...]

    def __call__(self, used: Sequence[bool], operands: Sequence[Array]) -> list[Array]:
        places = [k for k, kept in enumerate(self.kept) if kept]
        results = self.function(replaced(self.kept, places, used), operands)
        return [results[k] for k in places]


def _jvp(
    primals: Sequence[Array], tangents: Tangents, *, function: Function, count: int
) -> tuple[list, list]:
    places = tuple(nonzero_places(tangents))
    found = pointwise(_WithPartials(function, count, places), primals, count * (1 + len(places)))

    def tangent(k: int) -> Array:
        pairs = zip(found[count + k :: count], (x for x in tangents if x is not None), strict=True)
        return functools.reduce(jnp.add, (partial * x for partial, x in pairs))

    return found[:count], [tangent(k) for k in range(count)]


def _batch(
    operands: Sequence[Array], axes: Axes, *, function: Function, count: int
) -> tuple[list, list]:
    return pointwise(function, in_front(operands, axes, range(len(operands))), count), [0] * count


def _prune(kept: list[bool], *others: JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """The rule for dead-code elimination, which is how the function learns what is used."""
    # JAX 0.12 passes one more argument before the equation than JAX 0.10 does.
    equation = others[-1]
    if all(kept) or not any(kept):
        return [any(kept)] * len(equation.invars), equation if any(kept) else None
    outvars = list(itertools.compress(equation.outvars, kept))
    params = {"function": _Pruned(equation.params["function"], tuple(kept)), "count": len(outvars)}
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


_pointwise = primitive("otfpf_pointwise", _evaluate, _types, _jvp, _batch)
partial_eval.dce_rules[_pointwise] = _prune
