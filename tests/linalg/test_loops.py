"""The differentiable loop and the scan in logarithmic time, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from otfpf_jax._jax import loops
from otfpf_jax._jax.loops import while_loop
from otfpf_jax._jax.scans import prefix_scan

BASE, ROUNDS = 1.00001, np.array([0, 1, 17, 5000])


def power(base, n):
    """base²ⁿ, by a loop of n rounds inside a scan of two steps."""

    def step(x, _):
        return while_loop(lambda s: s[0] < n, lambda s: (s[0] + 1, s[1] * base), (0, x))[1], None

    return jax.lax.scan(step, 1.0, length=2)[0]


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_members_of_a_batch_take_their_own_rounds(mode):
    exact = 2 * ROUNDS * BASE ** (2 * ROUNDS - 1)
    assert_allclose(jax.jit(jax.vmap(mode(power), (None, 0)))(BASE, ROUNDS), exact, rtol=1e-10)
    total = mode(lambda base: jax.vmap(power, (None, 0))(base, ROUNDS).sum())
    assert_allclose(jax.jit(total)(BASE), exact.sum(), rtol=1e-10)


@pytest.mark.parametrize("miscount", [-30, -1, 3])
def test_reverse_mode_does_not_rely_on_the_first_pass_for_its_count(miscount, monkeypatch):
    """Rounding can make a replay take more or fewer rounds. Here the count is simply falsified."""
    largest, rounds = loops.unvmap_max, np.array([0, 17, 40])
    monkeypatch.setattr(loops, "unvmap_max", lambda count: largest(count) + miscount)
    found = jax.jit(jax.vmap(jax.grad(lambda *x: power(*x)), (None, 0)))(BASE, rounds)
    assert_allclose(found, 2 * rounds * BASE ** (2 * rounds - 1), rtol=1e-10)


@pytest.mark.parametrize(
    ("outer", "inner"), [(jax.jacfwd, jax.grad), (jax.grad, jax.jacfwd), (jax.grad, jax.grad)]
)
def test_second_derivatives_hold_in_every_order_of_modes(outer, inner):
    assert_allclose(jax.jit(outer(inner(power)))(BASE, 40), 80 * 79 * BASE**78, rtol=1e-10)


@pytest.mark.parametrize("length", [1, 2, 13])
def test_the_prefix_scan_keeps_the_order_of_its_factors(length):
    matrices = np.random.default_rng(0).normal(size=(length, 2, 2))
    exact = [np.linalg.multi_dot([np.eye(2), *matrices[: k + 1]]) for k in range(length)]
    assert_allclose(prefix_scan(jnp.matmul, jnp.asarray(matrices)), exact, rtol=1e-10)
