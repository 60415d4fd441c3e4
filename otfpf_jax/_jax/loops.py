"""A while loop that every JAX transformation can pass through, however many iterations it takes.

JAX's own loop has no reverse mode. Equinox's have either no forward mode, or a bound on the
iterations that every call pays for. Here JAX's loop gives the values and forward mode. Reverse mode
walks back through the iterations, and recomputes the carry of each from a stack of checkpoints.
These are placed by bisection, so n iterations take O(log n) memory and O(n log n) time.

The replay is compiled apart from the first pass, and may round differently. An adaptive solver can
turn that into another number of steps. So the first pass's count is only an estimate, and the
loop's own test says where the replay ends.

Griewank (1992), "Achieving logarithmic growth of temporal and spatial complexity in reverse
automatic differentiation".
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .branches import select
from .lockstep import lockstep_loop
from .members import unvmap_any, unvmap_max
from .primitives import Tangents, with_zeros
from .rules import attach, linear_map
from .tracing import closure_converted, float_places, jvp_of_some, nonzero_places, replaced

Carry = TypeVar("Carry")

# Reverse mode keeps every iteration of a stretch this short, and halves a longer stretch.
_KEPT_WHOLE = 16
# There is room for one such stretch, and for the halvings that lead to it from 2¹⁸ iterations.
_STACK_SIZE = _KEPT_WHOLE + 16

# Inside `with forward_mode_only(True)`, the loop is JAX's own. Its values and tangents then come
# from one pass, where ours takes a pass for each. JAX keeps such traces apart from others.
forward_mode_only = jax.make_user_context(False)


def while_loop(
    unfinished: Callable[[Carry], Bool[Array, ""]], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """Runs `body` while `unfinished`, which must be for at most 2¹⁸ iterations."""
    leaves, structure = jax.tree.flatten(start)
    carry = [jnp.asarray(x, jnp.result_type(x)) for x in leaves]

    def flat_body(carry: list) -> list:
        after = jax.tree.leaves(body(jax.tree.unflatten(structure, carry)))
        return [jnp.asarray(x, before.dtype) for x, before in zip(after, carry, strict=True)]

    def flat_test(carry: list) -> Bool[Array, ""]:
        return unfinished(jax.tree.unflatten(structure, carry))

    if forward_mode_only.value:
        return jax.tree.unflatten(structure, lax.while_loop(flat_test, flat_body, carry))
    test, tested = closure_converted(flat_test, carry)
    step, captured = closure_converted(flat_body, carry)
    loop = _Loop(test, step, len(tested), len(captured), float_places(carry))
    operands = [*tested, *captured, *carry]
    count, end = loop.run(lax.stop_gradient(operands))
    floats = attach(loop.jvp, loop.floats_of(end), [count, *operands], sparse=True)
    return jax.tree.unflatten(structure, replaced(end, loop.floats, floats))


class _Counted(NamedTuple):
    """The carry after so many iterations."""

    iterations: Int[Array, ""]
    carry: list[Array]


class _Dual(NamedTuple):
    """The carry, and the tangents of its floating-point leaves."""

    carry: list[Array]
    tangents: list[Array]


class _Stack(NamedTuple):
    """The checkpoints. Place k holds the carry after `counts[k]` iterations."""

    carries: list[Array]
    counts: Int[Array, " places"]
    top: Int[Array, ""]


class _Replay(NamedTuple):
    """The loop, run again from the top of the stack."""

    iterations: Int[Array, ""]
    carry: list[Array]
    stack: _Stack


class _Unwinding(NamedTuple):
    """The reverse pass, with the cotangents of the carry and of the captured arrays so far."""

    remaining: Int[Array, ""]
    begun: Bool[Array, ""]
    stack: _Stack
    of_carry: list[Array]
    of_captured: list[Array]


@dataclasses.dataclass(frozen=True, eq=False)
class _Loop:
    """A loop over flat lists of arrays.

    Its operands are the `tested` arrays that `test` closes over, the `captured` ones that `step`
    closes over, and then the first carry. `floats` are the carry's leaves that have tangents.
    """

    test: Callable
    step: Callable
    tested: int
    captured: int
    floats: list[int]

    def floats_of(self, carry: Sequence[Array]) -> list[Array]:
        return [carry[k] for k in self.floats]

    def split(self, operands: Sequence) -> tuple[list, list, list]:
        flat, end = list(operands), self.tested + self.captured
        return flat[: self.tested], flat[self.tested : end], flat[end:]

    def run(self, operands: Sequence[Array]) -> _Counted:
        tested, captured, carry = self.split(operands)
        return lockstep_loop(
            lambda now: self.test(tested, now.carry),
            lambda now: _Counted(now.iterations + 1, self.step(captured, now.carry)),
            _Counted(jnp.zeros((), jnp.int32), carry),
        )

    def jvp(self, values: Sequence, sources: Sequence, tangents: Tangents) -> list[Array]:
        """The rule for `attach`. Its sources are the number of iterations, and the operands."""
        places = nonzero_places(tangents[1:])

        def forward(_: Sequence, known: Sequence, tangents: Sequence) -> list[Array]:
            return self._push_forward(known[1:], places, tangents)

        def backward(values: Sequence, known: Sequence, cotangents: Tangents) -> list[Array]:
            return self._pull_back(known[0], known[1:], places, with_zeros(cotangents, values))

        return linear_map(forward, backward, values, sources, [tangents[1 + k] for k in places])

    def _push_forward(self, operands: Sequence, places: list[int], tangents: Sequence) -> list:
        """The tangents of the last carry, from those of the operands at these places."""
        _, of_captured, of_carry = self.split(replaced([None] * len(operands), places, tangents))
        tested, captured, carry = self.split(operands)
        first = _Dual(carry, with_zeros(self.floats_of(of_carry), self.floats_of(carry)))

        def body(now: _Dual) -> _Dual:
            after, tangents = jvp_of_some(
                lambda flat: self.step(flat[: self.captured], flat[self.captured :]),
                [*captured, *now.carry],
                [*of_captured, *replaced([None] * len(carry), self.floats, now.tangents)],
            )
            return _Dual(after, self.floats_of(tangents))

        return while_loop(lambda now: self.test(tested, now.carry), body, first).tangents

    def _pull_back(
        self, count: Array, operands: Sequence, places: list[int], cotangents: list[Array]
    ) -> list[Array]:
        """The cotangents of the operands at these places, from those of the last carry."""
        tested, captured, carry = self.split(operands)
        wanted = [k - self.tested for k in places if 0 <= k - self.tested < self.captured]

        def unwind(now: _Unwinding) -> _Unwinding:
            before, stack = self._replay(tested, captured, now.stack, now.remaining)

            def iteration(parameters: list, floats: list) -> tuple[list[Array], Bool[Array, ""]]:
                inputs = replaced(captured, wanted, parameters)
                after = self.step(inputs, replaced(before, self.floats, floats))
                return self.floats_of(after), self.test(tested, after)

            primals = [captured[k] for k in wanted], self.floats_of(before)
            _, vjp, goes_on = jax.vjp(iteration, *primals, has_aux=True)
            more, of_carry = vjp(now.of_carry)
            # A replay that needs fewer iterations waits, as do the quicker members of a batch.
            running = self.test(tested, before)
            # One that needs more starts again, and aims a good deal further.
            short = unvmap_any(~now.begun & running & goes_on)
            active = running & ~short
            return _Unwinding(
                jnp.where(short, now.remaining + now.remaining // 4 + 2, now.remaining - 1),
                ~short,
                stack._replace(top=jnp.where(short, 0, stack.top - 1)),
                jax.tree.map(lambda new, old: jnp.where(active, new, old), of_carry, now.of_carry),
                jax.tree.map(lambda x, old: old + jnp.where(active, x, 0), more, now.of_captured),
            )

        copies = [jnp.broadcast_to(x, (_STACK_SIZE, *jnp.shape(x))) for x in carry]
        stack = _Stack(copies, jnp.zeros(_STACK_SIZE, jnp.int32), jnp.zeros((), jnp.int32))
        zeros = [jnp.zeros_like(captured[k]) for k in wanted]
        first = _Unwinding(unvmap_max(count), jnp.asarray(False), stack, cotangents, zeros)
        end = while_loop(lambda now: now.remaining > 0, unwind, first)
        found = {self.tested + k: x for k, x in zip(wanted, end.of_captured, strict=True)}
        offset = self.tested + self.captured
        found |= {offset + k: x for k, x in zip(self.floats, end.of_carry, strict=True)}
        return [found[k] if k in found else jnp.zeros_like(operands[k]) for k in places]

    def _replay(
        self, tested: list, captured: list, stack: _Stack, count: Array
    ) -> tuple[list, _Stack]:
        """The carry after `count - 1` iterations or at its end, and the stack with it on top."""

        def advance(now: _Replay) -> _Replay:
            running, (copies, counts, top) = self.test(tested, now.carry), now.stack
            carry = select(running, self.step(captured, now.carry), now.carry)
            stretch = count - counts[top]
            kept = now.iterations + 1 == counts[top] + jnp.where(
                stretch > _KEPT_WHOLE, stretch // 2, 1
            )
            # Every carry is written above the top, and the top moves up only if it is to be kept.
            copies, counts = jax.tree.map(
                lambda column, x: column.at[top + 1].set(x, mode="promise_in_bounds"),
                (copies, counts),
                (carry, now.iterations + 1),
            )
            return _Replay(now.iterations + 1, carry, _Stack(copies, counts, top + kept))

        latest = [lax.dynamic_index_in_dim(x, stack.top, 0, False) for x in stack.carries]
        first = _Replay(stack.counts[stack.top], latest, stack)
        end = while_loop(lambda now: now.iterations < count - 1, advance, first)
        return end.carry, end.stack
