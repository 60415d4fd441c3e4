"""A while loop that every JAX transformation can pass through."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
from jax import lax
from jaxtyping import Array, Bool

Carry = TypeVar("Carry")


def while_loop(
    unfinished: Callable[[Carry], Bool[Array, ""]],
    body: Callable[[Carry], Carry],
    start: Carry,
    max_steps: int,
) -> Carry:
    """Runs `body` while `unfinished`. Under differentiation it stops after `max_steps` rounds.

    JAX's own loop is the fastest but has no reverse mode; a bounded, checkpointed one has every
    mode to every order. The first gives values, and the second is used only under differentiation.
    """
    functions = [eqx.filter_closure_convert(f, start) for f in (unfinished, body)]
    return _loop(*functions, start, max_steps=max_steps)


@eqx.filter_custom_jvp
def _loop(unfinished: Callable, body: Callable, start: Any, *, max_steps: int) -> Any:
    return lax.while_loop(lambda x: unfinished(x), lambda x: body(x), start)


@_loop.def_jvp
def _loop_jvp(primals: tuple, tangents: tuple, *, max_steps: int) -> tuple[Any, Any]:
    levels = 2 if max_steps <= 1024 else 3
    base = math.ceil(max_steps ** (1 / levels) - 1e-9)

    def bounded(unfinished: Callable, body: Callable, start: Any) -> Any:
        return eqxi.while_loop(
            unfinished, body, start, max_steps=base**levels, kind="bounded", base=base
        )

    return eqx.filter_jvp(bounded, primals, tangents)
