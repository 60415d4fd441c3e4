"""Each of our primitives under each of JAX's transformations, against plain JAX."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equinox.internal import unvmap_all, unvmap_any, unvmap_max
from jax.experimental import checkify
from numpy.testing import assert_allclose

from otfpf_jax._jax.batched import at_each
from otfpf_jax._jax.lockstep import lockstep_loop
from otfpf_jax._jax.products import small_product
from otfpf_jax._jax.rules import attach, linear_map
from otfpf_jax._jax.sealed import Seal, evaluate
from otfpf_jax._jax.tracing import operations
from otfpf_jax._linalg import words
from otfpf_jax._linalg.settling import Equation, settle

X = np.array([[0.3, -0.2], [0.1, 0.4]])
BATCH = np.array([X, 0.5 * X.T, -X])


@dataclasses.dataclass(frozen=True)
class InTurn(Seal):
    """Takes the members of a batch one after another."""

    def trace(self, function, operands):
        return jax.make_jaxpr(function)(operands)

    def types(self, program, operands):
        return program.out_avals

    def context(self):
        return contextlib.nullcontext()

    def batch(self, program, operands, axes):
        members = jax.vmap(lambda *x: list(x), tuple(axes))(*operands)
        return jax.lax.map(lambda x: evaluate(program, x), members)


def attached(x):
    return attach(lambda values, _, tangents: [values[0] * tangents[0]], [jnp.exp(x)], [x])[0]


def with_own_transpose(x):
    def scale(values, _, tangents):
        return [values[0] * tangents[0]]

    return attach(lambda v, s, t: linear_map(scale, scale, v, s, t), [jnp.exp(x)], [x])[0]


def in_two_words(x):
    x = words.widen(x)
    return words.add(words.multiply(x, x), x)[0]


def settled(x):
    return settle(x, x[:, :1], Equation(discrete=True, covariance=False))


# For each primitive, a function that uses it, and the same function in plain JAX.
PAIRS = {
    "attach": (attached, jnp.exp),
    "linear_map": (with_own_transpose, jnp.exp),
    "small_product": (lambda x: small_product(x, x.T), lambda x: x @ x.T),
    "sealed": (lambda x: InTurn()(lambda x: [jnp.sin(x[0]) * X], [x])[0], lambda x: jnp.sin(x) * X),
    "words": (in_two_words, lambda x: x @ x + x),
    "settle": (settled, lambda x: jnp.linalg.solve(jnp.eye(2) - x, x[:, :1])),
}
TRANSFORMATIONS = {
    "eager": lambda f: f(jnp.asarray(X)),
    "jit": lambda f: jax.jit(f)(X),
    "vmap": lambda f: jax.jit(jax.vmap(f, 2))(BATCH.T),
    "vmap of something else": lambda f: jax.jit(jax.vmap(lambda c: c * f(jnp.asarray(X))))(X[0]),
    "jvp": lambda f: jax.jit(lambda x: jax.jvp(f, (x,), (X.T,)))(X),
    "transpose": lambda f: jax.jit(jax.grad(lambda x: (f(x) ** 2).sum()))(X),
    "checkify": lambda f: jax.jit(checkify.checkify(jax.vmap(f)))(BATCH)[1],
}


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
@pytest.mark.parametrize("name", PAIRS)
def test_a_primitive_agrees_with_plain_jax(name, transformation):
    found, expected = map(TRANSFORMATIONS[transformation], PAIRS[name])
    assert_allclose(found, expected, rtol=1e-12, atol=1e-15)


def test_an_attached_rule_survives_the_reverse_mode_of_a_scan():
    def twice(x):
        return jax.lax.scan(lambda x, _: (attached(x), None), x, length=2)[0]

    expected = jax.grad(jax.grad(lambda x: jnp.exp(jnp.exp(x))))
    assert_allclose(jax.jit(jax.grad(jax.grad(twice)))(0.3), jax.jit(expected)(0.3))


def doubled_past(limit, x):
    return lockstep_loop(lambda x: x < limit, lambda x: 2 * x, x)


def test_the_lockstep_loop_passes_nested_batches_and_checkify():
    limits, starts = np.array([3.0, 20.0]), np.array([1.0, 5.0])
    assert doubled_past(3.0, 1.0) == 4
    both = jax.vmap(jax.vmap(doubled_past, (None, 0)), (0, None))
    assert_allclose(jax.jit(checkify.checkify(both))(limits, starts)[1], [[4, 5], [32, 20]])


def test_the_lockstep_loop_refuses_derivatives():
    with pytest.raises(NotImplementedError, match="values only"):
        jax.jvp(lambda x: doubled_past(3.0, x), (1.0,), (1.0,))


def test_equinox_reduces_over_a_batch():
    def reduced(n):
        return unvmap_any(n > 1), unvmap_all(n > 1), unvmap_max(n)

    assert jax.jit(jax.vmap(reduced, out_axes=None))(np.arange(3)) == (True, False, 2)


def test_a_sealed_function_chooses_how_it_and_its_gradient_are_batched():
    batch = jax.vmap(PAIRS["sealed"][0])
    for function in (batch, jax.grad(lambda x: batch(x).sum())):
        assert "scan" in operations(jax.make_jaxpr(function)(BATCH))


def test_a_sealed_function_drops_unused_outputs_and_keeps_its_constants():
    first = jax.jit(lambda x: InTurn()(lambda x: [x[0] * X, jnp.tanh(x[0])], [x])[0])
    assert "tanh" not in first.lower(X).as_text()
    assert_allclose(first(X), X * X)


def test_a_sealed_function_may_call_back_and_hold_other_programs():
    seen = []

    def function(x):
        jax.debug.callback(seen.append, x[0])
        return [jax.checkpoint(jax.nn.relu)(x[0])]

    assert jax.jit(lambda x: InTurn()(function, [x])[0])(2.0) == 2
    jax.effects_barrier()
    assert seen == [2]


def test_a_small_product_in_a_users_function_is_written_out():
    def at_points(points):
        return at_each(lambda x: jnp.sin(X @ x), points)

    assert "dot_general" not in operations(jax.make_jaxpr(at_points)(BATCH[:, 0]))
    assert_allclose(jax.jit(at_points)(BATCH[:, 0]), np.sin(BATCH[:, 0] @ X.T))


@pytest.mark.parametrize("shape", [(2, 40, 0), (0, 40, 2), (2, 2000, 0), (3, 0, 2), (4, 125, 4)])
def test_a_product_with_long_or_empty_axes(shape):
    (n, k, p), rng = shape, np.random.default_rng(0)
    a, b = rng.normal(size=(n, k)), rng.normal(size=(k, p))
    assert_allclose(jax.jit(small_product)(a, b), a @ b, atol=1e-12, strict=True)
