"""Going through the whole steps that a discrete model takes between two rows."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._jax.branches import select
from .._jax.loops import while_loop
from .._models.intervals import Interval
from .._models.transition import Time

Carry = TypeVar("Carry")

# Reverse mode can replay no more rounds of a loop than this.
MOST_STEPS = 2**18


class _State(NamedTuple):
    taken: Int[Array, ""]
    carry: PyTree


def each_step(
    step: Callable[[Carry, Time, Int[Array, ""]], Carry],
    carry: Carry,
    interval: Interval,
    join: Callable[[Carry, Carry], Carry] = lambda so_far, latest: latest,
) -> Carry:
    """Applies `step(carry, its time, its number)` once for each unit of time in the interval.

    `join(so_far, latest)` may merge each step's result with those before it. The first `carry` must
    then be the identity of `join`, since a single step is not joined to it.
    """
    if is_single_step(interval):
        taken = lax.stop_gradient(jnp.round(interval.span)) > 0
        return select(taken, step(carry, interval.start, jnp.zeros((), jnp.int32)), carry)
    return repeat_steps(
        lambda x, *now: join(x, step(x, *now)), carry, interval.start, interval.span
    )


def repeat_steps(
    step: Callable[[Carry, Time, Int[Array, ""]], Carry], carry: Carry, start: Time, span: Time
) -> Carry:
    """The loop of `each_step`. Its result is NaN if the span exceeds `MOST_STEPS`."""
    count = lax.stop_gradient(jnp.round(span))
    first = _State(taken=jnp.zeros((), jnp.int32), carry=carry)

    def one_more(now: _State) -> _State:
        return _State(taken=now.taken + 1, carry=step(now.carry, start + now.taken, now.taken))

    allowed = count <= MOST_STEPS
    carry = while_loop(lambda now: (now.taken < count) & allowed, one_more, first).carry
    one_or_nan = jnp.where(allowed, 1, jnp.nan).astype(span.dtype)
    return jax.tree.map(lambda x: x * one_or_nan if eqx.is_inexact_array(x) else x, carry)


def is_single_step(interval: Interval) -> bool:
    """Whether the interval is known to need no loop over its steps. That changes no result."""
    return interval.most_steps == 1
