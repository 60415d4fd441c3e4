"""A function whose batches a CPU takes one member after another, in its derivatives too."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar, final

import jax
from jax import lax
from jaxtyping import Array

from .primitives import Axes, in_front
from .sealed import Seal, evaluate
from .tracing import TracedProgram, replaced

Tree = TypeVar("Tree")


def in_turn(function: Callable[..., Tree], *operands: Array) -> Tree:
    """`function(*operands)`. The function must close over nothing that is traced."""
    program, result = jax.make_jaxpr(lambda flat: function(*flat), return_shape=True)(operands)
    return jax.tree.unflatten(jax.tree.structure(result), _InTurn().again(program, operands))


@final
@dataclasses.dataclass(frozen=True)
class _InTurn(Seal):
    def batch(self, program: TracedProgram, operands: Sequence, axes: Axes) -> list[Array]:
        places = [k for k, axis in enumerate(axes) if axis is not None]

        def all_members(operands: list) -> list[Array]:
            def member(own: list) -> list[Array]:
                return evaluate(program, replaced(operands, places, own))

            members = in_front(operands, axes, places)
            return lax.platform_dependent(
                members, cpu=partial(lax.map, member), default=jax.vmap(member)
            )

        # The loop is sealed too, or an outer `vmap` would batch its body after all.
        return self(all_members, operands)
