"""How `vmap` lays out a batch of exact filters.

Left to itself, `vmap` would repeat the covariance pass for every series, since each might have gaps
of its own, and would keep every model stepping until the slowest had settled. So a run is one
primitive, whose batching rule chooses:

| the members differ in | layout |
|---|---|
| their data alone | one covariance pass for all |
| perhaps their gaps or times | the same if they turn out to be equal, and else as below |
| their models | on a CPU one member after another, and elsewhere all at once |
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._arrays import unless_differentiated
from .._linalg.primitives import in_front
from .._linalg.sealed import Seal, evaluate
from .._linalg.tracing import replaced

Tree = TypeVar("Tree")


def sharing(run: Callable[[], Tree], often_equal: PyTree, seldom_equal: PyTree) -> Tree:
    """`run()`. Of the arrays that it closes over, its covariances depend on the given ones."""
    program, result = jax.make_jaxpr(run, return_shape=True)()

    def places(arrays: PyTree) -> frozenset[int]:
        wanted = set(map(id, jax.tree.leaves(arrays)))
        return frozenset(k for k, x in enumerate(program.consts) if id(x) in wanted)

    seal = _Layout(places(often_equal), places(seldom_equal))
    outputs = seal(partial(jax.core.eval_jaxpr, program.jaxpr), program.consts)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


@final
@dataclasses.dataclass(frozen=True)
class _Layout(Seal):
    """The places of the operands that the covariances depend on."""

    often_equal: frozenset[int]
    seldom_equal: frozenset[int]

    def trace(self, function: Callable[[list], list], operands: list) -> Any:
        return jax.make_jaxpr(function)(operands)

    def types(self, program: Any, operands: Sequence) -> list:
        return program.out_avals

    def context(self) -> contextlib.AbstractContextManager:
        return contextlib.nullcontext()

    def batch(self, program: Any, operands: Sequence, axes: Sequence) -> list[Array]:
        places = [k for k, axis in enumerate(axes) if axis is not None]
        batched = dict(zip(places, in_front(operands, axes, places), strict=True))
        hopeful = {k: x for k, x in batched.items() if k in self.often_equal}
        size = len(batched[places[0]])

        def member(run: Callable, own: dict[int, Array]) -> list:
            return run(program, replaced(operands, list(own), list(own.values())))

        def together(shared: dict[int, Array]) -> list:
            own = {k: x for k, x in batched.items() if k not in shared}
            return jax.vmap(lambda own: member(evaluate, own | shared), axis_size=size)(own)

        def apart() -> list:
            in_turn = partial(lax.map, partial(member, self.again), batched)
            return lax.platform_dependent(cpu=in_turn, default=lambda: together({}))

        if self.seldom_equal & batched.keys():
            return apart()
        if not hopeful or not size:
            return together({})
        equal = jnp.stack([_all_equal(x) for x in hopeful.values()]).all()
        firsts = {k: x[0] for k, x in hopeful.items()}
        return lax.cond(unvmap_all(equal), lambda: together(firsts), apart)


def _all_equal(members: Array) -> Bool[Array, ""]:
    equal = (members == members[:1]).all()
    # Equal numbers may still have derivatives of their own.
    return unless_differentiated(equal, members) if eqx.is_inexact_array(members) else equal
