"""Loops that are compiled into one kernel, against the same loops as JAX runs them."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from otfpf_jax._jax import fusing
from otfpf_jax._jax.versions import FUSES_SCATTERS, TAKES_FUSED_CALLS

ATTRIBUTE = "xla_cpu_small_call"
X, ROWS = np.array([0.5, -1.0, 2.0]), np.random.default_rng(0).normal(size=(5, 3))

needs_fusing = pytest.mark.skipif(not TAKES_FUSED_CALLS, reason="loops are not fused on this JAX")


def plain(loop, *arguments):
    return loop(*arguments)


def total(call, x, change=jnp.sin):
    """Its loop closes over x, carries an integer, and has an argument and a result to spare."""

    def step(carry, row):
        state, count = carry
        state = change(state) * x[0] + row[0]
        return (state, count + 1), (state.sum(), jnp.cos(state))

    (last, _), (sums, _) = call(partial(lax.scan, step), (x, 0), (ROWS, 2 * x[0] * ROWS))
    return last @ last + sums.sum()


def kernels(function, *arguments, platform="cpu"):
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,))
    return lowered.as_text().count(ATTRIBUTE)


TRANSFORMATIONS = {
    "jit": lambda f: f,
    "vmap": lambda f: lambda x: jax.vmap(f)(jnp.stack([x, -x])),
    "jvp": lambda f: lambda x: jax.jvp(f, (x,), (ROWS[0],))[1],
    "grad": jax.grad,
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f)),
    "hessian": jax.hessian,
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_fused_loop_equals_the_plain_one(name):
    found, expected = (TRANSFORMATIONS[name](partial(total, x)) for x in (fusing.fused, plain))
    assert_allclose(jax.jit(found)(X), jax.jit(expected)(X), rtol=1e-12)
    # Reverse mode has a loop in each direction.
    loops = 1 if name in ("jit", "vmap", "jvp") else 2
    assert kernels(found, X) == loops * TAKES_FUSED_CALLS


@needs_fusing
def test_the_reverse_loop_is_fused_if_the_parameter_is_only_closed_over():
    def last(rate):
        return fusing.fused(partial(lax.scan, lambda x, _: (rate * x, None)), 1.0, ROWS)[0]

    assert kernels(jax.grad(last), 2.0) == 2
    assert jax.jit(jax.grad(last))(2.0) == 5 * 2**4


def test_a_fused_while_loop_runs_without_jit():
    loop = partial(lax.while_loop, lambda x: x < 100, lambda x: 3 * x)
    assert fusing.fused(loop, 2.0) == 162


@needs_fusing
@pytest.mark.parametrize(
    "change",
    [
        jnp.sort,
        lambda x: x + jnp.sin(x[0] * jnp.arange(4096.0)).sum(),
        lambda x: (jnp.outer(jnp.resize(x, 8), x) @ jnp.outer(x, x))[0],
        lambda x: jnp.linalg.cholesky(jnp.diag(x**2))[0],
        lambda x: jax.pure_callback(np.sin, x, x),
    ],
    ids=["sort", "large array", "long product", "library", "callback"],
)
def test_a_loop_that_the_emitter_cannot_take_is_left_alone(change):
    assert not kernels(partial(total, fusing.fused, change=change), X)


@needs_fusing
def test_a_gather_is_fused_and_its_transpose_where_a_scatter_can_be():
    found, expected = (
        partial(total, call, change=lambda x: x[(x > 0).astype(int)])
        for call in (fusing.fused, plain)
    )
    assert (kernels(found, X), kernels(jax.grad(found), X)) == (1, 1 + FUSES_SCATTERS)
    assert_allclose(jax.jit(jax.grad(found))(X), jax.grad(expected)(X), rtol=1e-12)


@needs_fusing
def test_a_long_record_of_small_rows_is_fused():
    loop = partial(lax.scan, lambda x, row: (x / 2 + row, x))
    rows = np.random.default_rng(0).normal(size=(20_000, 3))
    assert kernels(partial(fusing.fused, loop), X, rows) == 1
    assert_allclose(jax.jit(partial(fusing.fused, loop))(X, rows)[1], loop(X, rows)[1], atol=1e-14)


@needs_fusing
def test_xla_runs_a_loop_that_reads_and_writes_long_arrays_as_one_kernel():
    """XLA may decline the attribute in silence. Its profiler then shows an event for each row."""

    def step(x, row):
        x = jnp.tanh(x + row[0]) * (x * row[1]).sum() / (1 + x @ x)
        return x, (x * row[2], jnp.outer(x, row[1]), jnp.cos(x) + row[0], x.sum())

    rows = [np.ones((12_000, 3))] * 3
    loop = jax.jit(partial(fusing.fused, partial(lax.scan, step)))
    jax.block_until_ready(loop(X, rows))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(loop(X, rows))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    assert 0 < sum(1 for x in profile.planes for line in x.lines for _ in line.events) < 6_000


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_other_devices_get_the_plain_loop(platform):
    assert not kernels(partial(total, fusing.fused), X, platform=platform)


_WITH_DEFAULT_FLAGS = """
import jax, numpy as np, test_fusing as t
jax.config.update("jax_enable_x64", True)
found, expected = (
    jax.jit(jax.value_and_grad(t.partial(t.total, call))).lower(t.X).compile()
    for call in (t.fusing.fused, t.plain)
)
assert t.ATTRIBUTE in found.as_text()
np.testing.assert_allclose(np.hstack(found(t.X)), np.hstack(expected(t.X)), rtol=1e-12)
"""


@needs_fusing
def test_the_optimising_compiler_keeps_the_kernel():
    """The other tests compile without optimisation, and an emitter that fails ends the process."""
    environment = os.environ | {"XLA_FLAGS": "", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", _WITH_DEFAULT_FLAGS], check=True, env=environment)
