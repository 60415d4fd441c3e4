"""Giving values a derivative rule that survives every transformation.

`jax.custom_jvp` would do, but JAX 0.10 drops its rule when a `scan` is differentiated in reverse,
and second derivatives then come out wrong in silence. A primitive keeps its rule.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from equinox.internal import create_vprim
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float

from .promotion import usual_promotion
from .tracing import jvp_of_some, opened

Tree = TypeVar("Tree")
# From (the values, the sources, the sources' tangents) to the values' tangents.
Rule = Callable[[Sequence[Array], Sequence[Array], Sequence[Any]], Sequence[Array]]
# From (the values, what else is known, some tangents or cotangents) to the other side's.
Half = Callable[[Sequence[Array], Sequence[Array], Sequence[Array]], Sequence[Array]]


def attach(
    rule: Rule, values: Sequence[Array], sources: Sequence[Array], sparse: bool = False
) -> list[Array]:
    """The values, which were computed from the sources, differentiated by `rule`.

    The rule is given values that carry it too, so a rule written in them holds to every order.
    If `sparse`, a source that is not being differentiated has the tangent `None`, not zeros.
    """
    stopped = jax.lax.stop_gradient(values)
    return _attach.bind(*stopped, *sources, rule=rule, count=len(values), sparse=sparse)


def differentiated_as(function: Callable[[Tree], Tree], values: Tree) -> Tree:
    """The values, with the derivative of `function(values)` in the arrays that it closes over.

    It must give the values back, so it need not be run unless it is differentiated.
    """
    leaves, structure = jax.tree.flatten(values)
    pure, captured = opened(function, values)

    def rule(leaves: Sequence, sources: Sequence, changes: Sequence) -> list[Array]:
        tree = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(jvp_of_some(lambda x: pure(x, tree), sources, changes)[1])

    return jax.tree.unflatten(structure, attach(rule, leaves, captured, sparse=True))


def linear_map(
    forward: Half, backward: Half, values: Sequence[Array], known: Sequence, tangents: Sequence
) -> list[Array]:
    """The tangents of `values`, for a rule that JAX could not transpose by itself.

    `forward` gives them from `tangents`, and `backward` is its transpose.
    """
    sizes = len(values), len(known)
    return _linear.bind(*values, *known, *tangents, forward=forward, backward=backward, sizes=sizes)


def undefined_in(x: Array, condition: Bool[Array, ""]) -> Float[Array, ""]:
    """Zero. If `condition` holds, its derivative in `x` is NaN, as is that of a sum with it."""
    return attach(_undefined_change, [jnp.zeros((), x.dtype)], [x, condition], sparse=True)[0]


def _undefined_change(values: Sequence, sources: Sequence, changes: Sequence) -> list[Array]:
    def forward(zero: Sequence, known: Sequence, tangents: Sequence) -> list[Array]:
        return [jnp.where(known[1] & (tangents[0] != 0).any(), jnp.nan, jnp.zeros_like(zero[0]))]

    def backward(_: Sequence, known: Sequence, cotangents: Sequence) -> list[Array]:
        return [jnp.where(known[1], jnp.nan, jnp.zeros_like(known[0]))]

    return linear_map(forward, backward, *jax.lax.stop_gradient((values, sources)), changes[:1])


def _given(tangents: Sequence) -> list:
    return [None if type(tangent) is ad.Zero else tangent for tangent in tangents]


def _filled(tangents: Sequence, like: Sequence) -> list[Array]:
    pairs = zip(_given(tangents), like, strict=True)
    return [jnp.zeros_like(x) if tangent is None else tangent for tangent, x in pairs]


def _attached_values(*operands: Any, rule: Rule, count: int, sparse: bool) -> list:
    return list(operands[:count])


@usual_promotion()
def _attached_jvp(
    primals: Sequence, tangents: Sequence, *, rule: Rule, count: int, sparse: bool
) -> tuple[list, list]:
    values = _attach.bind(*primals, rule=rule, count=count, sparse=sparse)
    sources, changes = primals[count:], tangents[count:]
    changes = _given(changes) if sparse else _filled(changes, sources)
    return values, list(rule(values, sources, changes))


_attach = create_vprim("otfpf_attach", _attached_values, _attached_values, _attached_jvp, None)


def _groups(operands: Sequence, sizes: tuple[int, int]) -> tuple[list, list, list]:
    flat, end = list(operands), sum(sizes)
    return flat[: sizes[0]], flat[sizes[0] : end], flat[end:]


@usual_promotion()
def _linear_values(*operands: Any, forward: Half, backward: Half, sizes: tuple) -> list:
    return list(forward(*_groups(operands, sizes)))


def _linear_jvp(primals: Sequence, tangents: Sequence, **options: Any) -> tuple[list, list]:
    return jvp_of_some(lambda flat: _linear_values(*flat, **options), primals, _given(tangents))


@usual_promotion()
def _linear_transpose(
    cotangents: Sequence, *operands: Any, forward: Half, backward: Half, sizes: tuple
) -> list:
    values, known, _ = _groups(operands, sizes)
    return [None] * sum(sizes) + list(backward(values, known, _filled(cotangents, values)))


def _linear_batch(
    operands: Sequence, axes: Sequence, *, forward: Half, backward: Half, sizes: tuple
) -> tuple[list, list]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    values, known, tangents = _groups(operands, sizes)
    value_axes, known_axes, tangent_axes = _groups(axes, sizes)

    def in_front(arrays: list, axes: list) -> list[Array]:
        return [
            jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(arrays, axes, strict=True)
        ]

    halves = (jax.vmap(half, (0, known_axes, 0)) for half in (forward, backward))
    batched = in_front(values, value_axes), known, in_front(tangents, tangent_axes)
    return linear_map(next(halves), next(halves), *batched), [0] * len(values)


_linear = jax.extend.core.Primitive("otfpf_linear_map")
_linear.multiple_results = True
_linear.def_impl(_linear_values)
_linear.def_abstract_eval(lambda *operands, sizes, **_: operands[: sizes[0]])
ad.primitive_jvps[_linear] = _linear_jvp
ad.primitive_transposes[_linear] = _linear_transpose
batching.primitive_batchers[_linear] = _linear_batch
mlir.register_lowering(_linear, mlir.lower_fun(_linear_values, multiple_results=True))
