"""The degree of a function as a polynomial, which rests on the names of JAX's primitives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from otfpf_jax._jax.degrees import degree
from otfpf_jax._linalg.kernels import matmul

V, M = np.array([0.5, 2.0]), np.array([[1.0, 2.0], [3.0, 4.0]])


def through_a_reference(t):
    reference = jax.new_ref(jnp.zeros(()))
    reference[...] = jnp.sin(t)
    return reference[...]


POLYNOMIALS = {
    "nothing": (lambda t: (), 0),
    "constant": (lambda t: jnp.sin(V), 0),
    "unused wave": (lambda t: (jnp.sin(t), 2 * t)[1], 1),
    "itself": (lambda t: t, 1),
    "line": (lambda t: (1 - t) * jnp.exp(V) / 3, 1),
    "Horner": (lambda t: 1 + t * (2 + t * (3 + t * V)), 3),
    "powers": (lambda t: jnp.square(t**3), 6),
    "greatest leaf": (lambda t: {"a": t, "b": (t * t, 1.0)}, 2),
    "rearranged": (lambda t: jnp.hstack([t, t * t * V]).reshape(3, 1).T[0, ::-1].sum(), 2),
    "stacked": (lambda t: jnp.array([t, 1.0, -t]), 1),
    "gathered": (lambda t: (t * V)[np.array([1, 0, 1])], 1),
    "products": (lambda t: matmul(t * M, (t * M) @ (t * V)), 3),
    "nested": (lambda t: jax.jit(lambda a, b: (a * a * jnp.sin(b), jnp.sin(a)))(t, V)[0], 2),
    "fixed choice": (lambda t: jnp.where(V > 1, t, t * t), 2),
    "single precision": (lambda t: t.astype(jnp.float32), 1),
}
OTHERS = {
    "wave": jnp.sin,
    "nested wave": lambda t: jax.jit(jnp.sin)(2 * t),
    "wave with no amplitude": lambda t: 0 * jnp.sin(t),
    "pulse": lambda t: jnp.where((t > 1) & (t < 2), 1.0, 0.0),
    "kink": jnp.abs,
    "clip": lambda t: jnp.clip(t, 0, 1),
    "custom rule": jax.nn.relu,
    "quotient": lambda t: t / (1 + t * t),
    "negative power": lambda t: t**-2,
    "root": lambda t: t**0.5,
    "sawtooth": lambda t: t % 1,
    "staircase": lambda t: t.astype(int).astype(t.dtype),
    "table": lambda t: jnp.asarray(V)[t.astype(int)],
    "interpolation": lambda t: jnp.interp(t, V, V),
    "branch": lambda t: lax.cond(t > 0, lambda: 1.0, lambda: 0.0),
    "loop": lambda t: lax.fori_loop(0, 9, lambda _, x: x * t, t),
    "callback": lambda t: jax.pure_callback(np.sin, t, t),
    "reference": through_a_reference,
}


@pytest.mark.parametrize("name", POLYNOMIALS)
def test_a_polynomial_has_its_degree(name):
    function, expected = POLYNOMIALS[name]
    assert degree(function, jnp.zeros(())) == expected


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_function_has_no_bound(name):
    assert degree(OTHERS[name], jnp.zeros(())) == math.inf


def test_a_traced_coefficient_is_a_constant():
    found = []
    jax.eval_shape(lambda a: found.append(degree(lambda t: jnp.sin(a) * t * t, a)), 1.0)
    assert found == [2]
