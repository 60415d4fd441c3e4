"""Running a user's sampler quickly, once for each of many particles.

The samplers of counts and of gamma laws are loops, which end at their first accepted draw. Under
`vmap`, every particle goes round until the unluckiest has finished. And on a CPU, JAX's generator
is itself a loop, which takes most of each round. So here a CPU takes one particle at a time inside
a single kernel, and every device uses a generator that is written out.

That generator is Threefry-2x32 with 13 rounds, where JAX's has 20. It passes all of TestU01's
BigCrush; see Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3".
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn
from jax.extend.random import define_prng_impl
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from .draws import is_key
from .fusing import fused
from .interpreting import Interpreter, Threaded
from .primitives import Axes, Tangents, in_front, primitive
from .threefry import THREEFRY, Words, counters, threefry
from .tracing import (
    TracedProgram,
    closure_converted,
    evaluate_equation,
    evaluate_with,
    jaxpr_of,
    operations,
    type_of,
)

# It serves where only the shapes or the operations of a trace are wanted.
ANY_KEY: Words = np.zeros(2, np.uint32)

_ROUNDS = 13
# The counter's second word keeps apart the three uses of one key.
_SPLIT, _BITS, _FOLD = np.arange(3, dtype=np.uint32)
# JAX holds some whole samplers as single operations.
_WHOLE_SAMPLERS = ("random_gamma", "random_poisson")
_KEYED = ("random_split", "random_bits", "random_fold_in", *_WHOLE_SAMPLERS)
_LOOPS = {"while", *_WHOLE_SAMPLERS}
# A loop with one of these cannot be one kernel, and would then be slower than `vmap`.
_UNFUSABLE = ("scatter", "sort", "cum", "cholesky", "triangular_solve")


@functools.partial(jax.jit, static_argnums=1)
def split(key: Words, shape: tuple[int, ...]) -> UInt32[Array, "*shape 2"]:
    """Independent keys."""
    return jnp.stack(threefry(key, counters(shape), _SPLIT, _ROUNDS), -1)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _bits(key: Words, width: int, shape: tuple[int, ...]) -> Array:
    words = threefry(key, counters(shape), _BITS, _ROUNDS)
    high, low = (x.astype(f"uint{width}") for x in words)
    return high << np.uint64(32) | low if width == 64 else high


_WRITTEN_OUT = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl=THREEFRY)),
    split=lambda key, shape: split(key, tuple(shape)),
    random_bits=lambda key, width, shape: _bits(key, width, tuple(shape)),
    fold_in=lambda key, data: jnp.stack(threefry(key, data, _FOLD, _ROUNDS)),
    name="otfpf_threefry2x32_13",
    tag="fry13",
)


def keys_for(key: PRNGKeyArray, n: int) -> UInt32[Array, "n 2"]:
    """A key of our generator for each of n particles, from one of JAX's."""
    return split(jax.random.bits(key, (2,), np.uint32), (n,))


def sampled(sampler: Callable[[PRNGKeyArray], PyTree], key: Words, pathwise: bool) -> PyTree:
    """`sampler(key)`, which has no derivative unless it is `pathwise`."""

    def with_our_generator(key: Array) -> PyTree:
        # Some of JAX's samplers refuse any other generator, so ours is put in after the tracing.
        program, like = jax.make_jaxpr(
            lambda key: sampler(jax.random.wrap_key_data(key, impl=THREEFRY)), return_shape=True
        )(key)
        results = Interpreter(dict.fromkeys(_KEYED, _rekeyed))(program, None, [key])[1]
        return jax.tree.unflatten(jax.tree.structure(like), results)

    if pathwise:
        return with_our_generator(jnp.asarray(key))
    pure, captured = closure_converted(with_our_generator, key)
    arguments = lax.stop_gradient(captured), key
    program, like = jax.make_jaxpr(pure, return_shape=True)(*arguments)
    operands, names = jax.tree.leaves(arguments), operations(program)
    if names & _LOOPS and not any(name.startswith(_UNFUSABLE) for name in names):
        results = _one_by_one.bind(*operands, program=program, batch=())
    else:
        # XLA would otherwise compute the draw again for each of its uses.
        results = lax.optimization_barrier(evaluate_with(program, program.consts, *operands))
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _rekeyed(state: None, equation: JaxprEqn, operands: Sequence[Array]) -> Threaded:
    """An operation whose first operand is a key, by our generator."""
    key, kind = operands[0], jax.random.key_impl(operands[0])
    if str(kind) == THREEFRY:
        key = jax.random.wrap_key_data(jax.random.key_data(key), impl=_WRITTEN_OUT)
    return state, [
        jax.random.wrap_key_data(jax.random.key_data(x), impl=kind) if is_key(x) else x
        for x in evaluate_equation(equation, [key, *operands[1:]])
    ]


def _evaluate(*operands: Array, program: TracedProgram, batch: tuple[int, ...]) -> list[Array]:
    def one(member: Sequence[Array]) -> list[Array]:
        return evaluate_with(program, program.consts, *member)

    if not batch:
        return one(operands)
    members = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
    in_turn = functools.partial(fused, functools.partial(lax.map, one))
    results = lax.platform_dependent(members, cpu=in_turn, default=jax.vmap(one))
    return [x.reshape(*batch, *x.shape[1:]) for x in results]


def _types(
    *operands: ShapedArray, program: TracedProgram, batch: tuple[int, ...]
) -> list[ShapedArray]:
    # The last operand is the key, whose type says how the batch is spread over devices.
    def with_batch(one: ShapedArray) -> ShapedArray:
        key = operands[-1]
        spec = jax.P(*key.sharding.spec[: len(batch)], *[None] * one.ndim)
        sharding = key.sharding.update(spec=spec)
        return key.update(shape=(*batch, *one.shape), dtype=one.dtype, sharding=sharding)

    return [with_batch(type_of(x)) for x in jaxpr_of(program).outvars]


def _jvp(primals: Sequence[Array], tangents: Tangents, **_: object) -> NoReturn:
    raise NotImplementedError("A sampler's operands carry no derivative.")


def _batch(
    operands: Sequence[Array], axes: Axes, *, program: TracedProgram, batch: tuple[int, ...]
) -> tuple[list, list]:
    operands = in_front(operands, axes, range(len(operands)))
    results = _one_by_one.bind(*operands, program=program, batch=(len(operands[0]), *batch))
    return results, [0] * len(results)


# It runs a program for each member of a batch, whose axes all its operands have in front.
_one_by_one = primitive("otfpf_one_by_one", _evaluate, _types, _jvp, _batch)
