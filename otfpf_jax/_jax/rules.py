"""Giving values a derivative rule that survives every transformation.

`jax.custom_jvp` would do, but JAX 0.10 drops its rule when a `scan` is differentiated in reverse,
and second derivatives then come out wrong without an error. A primitive keeps its rule.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jax.interpreters import mlir, partial_eval
from jaxtyping import Array, Bool, Float

from .primitives import Axes, Tangents, in_front, primitive, with_zeros
from .tracing import TracedProgram, closure_converted, jvp_of_some, pruned

Tree = TypeVar("Tree")
Item = TypeVar("Item")
# From (the values, the sources, the sources' tangents) to the values' tangents.
Rule: TypeAlias = Callable[[Sequence[Array], Sequence[Array], Sequence], Sequence[Array]]
# From (the values, other known arrays, tangents or cotangents) to their image, which is linear.
LinearRule: TypeAlias = Callable[[Sequence[Array], Sequence[Array], Sequence], Sequence[Array]]


def attach(
    rule: Rule, values: Sequence[Array], sources: Sequence[Array], sparse: bool = False
) -> list[Array]:
    """The values, which were computed from the sources, with `rule` as their JVP.

    The values that the rule receives carry the rule too, so a rule that is written in terms of
    them gives derivatives of every order. If `sparse`, a source that is not being differentiated
    has the tangent `None`, and otherwise an array of zeros.
    """
    stopped = jax.lax.stop_gradient(values)
    return _attach.bind(*stopped, *sources, rule=rule, count=len(values), sparse=sparse)


def differentiated_as(function: Callable[[Tree], Tree], values: Tree) -> Tree:
    """The values, with the derivative of `function(values)` in the arrays that it closes over.

    `function(values)` must equal the values, so it is run only when it is differentiated.
    """
    leaves, structure = jax.tree.flatten(values)
    pure, captured = closure_converted(function, values)

    def rule(leaves: Sequence, sources: Sequence, tangents: Tangents) -> list[Array]:
        tree = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(jvp_of_some(lambda x: pure(x, tree), sources, tangents)[1])

    return jax.tree.unflatten(structure, attach(rule, leaves, captured, sparse=True))


def linear_map(
    forward: LinearRule,
    backward: LinearRule,
    values: Sequence[Array],
    known: Sequence[Array],
    tangents: Sequence,
) -> list[Array]:
    """The tangents of `values`, for a rule that JAX could not transpose by itself.

    They are `forward(values, known, tangents)`, and `backward` is the transpose of that map. It
    gets `None` for a cotangent that is known to be zero.
    """
    sizes = _Sizes(len(values), len(known))
    return _linear.bind(*values, *known, *tangents, forward=forward, backward=backward, sizes=sizes)


def undefined_in(x: Array, condition: Bool[Array, ""]) -> Float[Array, ""]:
    """Zero. If `condition` holds, its derivative in `x` is NaN, as is that of a sum with it."""
    return attach(_undefined_jvp, [jnp.zeros((), x.dtype)], [x, condition], sparse=True)[0]


def _undefined_jvp(values: Sequence, sources: Sequence, tangents: Tangents) -> list[Array]:
    def forward(zero: Sequence, known: Sequence, tangents: Sequence) -> list[Array]:
        _, condition = known
        return [jnp.where(condition & (tangents[0] != 0).any(), jnp.nan, jnp.zeros_like(zero[0]))]

    def backward(_: Sequence, known: Sequence, cotangents: Tangents) -> list[Array]:
        x, condition = known
        return [jnp.where(condition, jnp.nan, jnp.zeros_like(x))]

    return linear_map(forward, backward, *jax.lax.stop_gradient((values, sources)), tangents[:1])


def _attached_values(*operands: Item, count: int, **_: object) -> list[Item]:
    return list(operands[:count])


def _attached_jvp(
    primals: Sequence[Array], tangents: Tangents, *, rule: Rule, count: int, sparse: bool
) -> tuple[list, list]:
    values = _attach.bind(*primals, rule=rule, count=count, sparse=sparse)
    sources, tangents = primals[count:], tangents[count:]
    return values, list(
        rule(values, sources, tangents if sparse else with_zeros(tangents, sources))
    )


def _attached_batch(
    operands: Sequence[Array], axes: Axes, *, rule: Rule, count: int, sparse: bool
) -> tuple[list, list]:
    in_axes = 0, list(axes[count:]), list(axes[count:])

    def batched(values: Sequence, sources: Sequence, tangents: Tangents) -> Sequence[Array]:
        return jax.vmap(rule, in_axes)(list(values), list(sources), list(tangents))

    values = in_front(operands, axes, range(count))
    return attach(batched, values, operands[count:], sparse), [0] * count


_attach = primitive(
    "otfpf_attach", _attached_values, _attached_values, _attached_jvp, _attached_batch
)
# It does nothing to the values, so there is nothing to trace when it is compiled.
mlir.register_lowering(_attach, lambda _, *operands, count, **__: operands[:count])

_values_only = jax.make_user_context(False)


def for_values_only(program: TracedProgram) -> TracedProgram:
    """The program without the work that only its rules would read. It has no derivative."""
    with _values_only(True):
        return pruned(program, [True] * len(program.out_avals))


def _prune(used: list[bool], *others: JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """The rule for dead-code elimination. A derivative may read all the values and sources."""
    # JAX 0.12 passes one more argument before the equation than JAX 0.10 does.
    equation = others[-1]
    if not any(used) or not _values_only.value:
        return [any(used)] * len(equation.invars), equation if any(used) else None
    return used + [False] * (len(equation.invars) - len(used)), equation.replace(
        invars=list(itertools.compress(equation.invars, used)),
        outvars=list(itertools.compress(equation.outvars, used)),
        params=equation.params | {"rule": _dropped_rule, "count": sum(used)},
    )


def _dropped_rule(*_: object) -> NoReturn:
    raise NotImplementedError("This program was kept for its values only.")


partial_eval.dce_rules[_attach] = _prune


class _Sizes(NamedTuple):
    """How many of a linear map's operands are values, and known arrays. The rest are tangents."""

    values: int
    known: int

    def split(self, operands: Sequence[Item]) -> tuple[list[Item], list[Item], list[Item]]:
        flat, end = list(operands), self.values + self.known
        return flat[: self.values], flat[self.values : end], flat[end:]


def _linear_values(*operands: Array, forward: LinearRule, sizes: _Sizes, **_: object) -> list:
    return list(forward(*sizes.split(operands)))


def _linear_types(*operands: Item, sizes: _Sizes, **_: object) -> list[Item]:
    return sizes.split(operands)[0]


def _linear_jvp(
    primals: Sequence[Array], tangents: Tangents, *, forward: LinearRule, sizes: _Sizes, **_: object
) -> tuple[list, list]:
    return jvp_of_some(lambda flat: list(forward(*sizes.split(flat))), primals, tangents)


def _linear_batch(
    operands: Sequence[Array],
    axes: Axes,
    *,
    forward: LinearRule,
    backward: LinearRule,
    sizes: _Sizes,
) -> tuple[list, list]:
    values, known, tangents = sizes.split(range(len(operands)))
    in_axes = 0, [axes[k] for k in known], 0
    return linear_map(
        jax.vmap(forward, in_axes),
        jax.vmap(backward, in_axes),
        in_front(operands, axes, values),
        [operands[k] for k in known],
        in_front(operands, axes, tangents),
    ), [0] * len(values)


def _linear_transpose(
    cotangents: Tangents, *operands: Array, backward: LinearRule, sizes: _Sizes, **_: object
) -> Tangents:
    values, known, _tangents = sizes.split(operands)
    return [*[None] * sum(sizes), *backward(values, known, cotangents)]


_linear = primitive(
    "otfpf_linear_map", _linear_values, _linear_types, _linear_jvp, _linear_batch, _linear_transpose
)
