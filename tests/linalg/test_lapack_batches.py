"""Before JAX 0.12.2, two batched calls of LAPACK at once can hang, so no program may have one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import otfpf_jax as fpf
from otfpf_jax._jax.in_turn import in_turn
from otfpf_jax._jax.versions import USES_SCIPYS_LAPACK


def batches_of_lapack(function, *arguments):
    """For each call of LAPACK in the program, whether its first operand is a batch of matrices."""
    text = jax.jit(function).lower(*arguments).as_text()
    shapes = re.findall(r"custom_call @lapack_.* : \(tensor<((?:\d+x)*)", text)
    return [np.prod([int(n) for n in shape.split("x")[:-3]]) > 1 for shape in shapes]


@pytest.mark.skipif(not USES_SCIPYS_LAPACK, reason="this JAX does not hang")
def test_the_gradient_of_a_filter_at_uneven_times_has_none():
    rng = np.random.default_rng(0)
    data = fpf.Samples(np.cumsum(rng.uniform(0.5, 1.5, 20)), rng.normal(size=(20, 20)))

    def likelihood(A):
        model = fpf.LinearModel(A=A, C=np.eye(20), prior=fpf.Gaussian(np.zeros(20), 1.0))
        return fpf.run(fpf.OTFPF(30), model, data, key=jax.random.key(0)).log_likelihood

    batches = batches_of_lapack(jax.grad(likelihood), -np.eye(20))
    assert batches and not any(batches)


def test_nested_batches_and_their_derivatives_go_in_turn():
    rng = np.random.default_rng(0)
    matrices, right = rng.normal(size=(2, 3, 4, 4)) + 5 * np.eye(4), rng.normal(size=4)

    def gradients(solve):
        return jax.vmap(jax.vmap(jax.grad(lambda A: solve(A, right).sum())))

    ours = gradients(lambda A, b: in_turn(jnp.linalg.solve, A, b))
    assert all(batches_of_lapack(gradients(jnp.linalg.solve), matrices))
    batches = batches_of_lapack(ours, matrices)
    assert batches and not any(batches)
    # The gradient of 1ᵀ A⁻¹ b is −(A⁻ᵀ 1) (A⁻¹ b)ᵀ.
    inverse = np.linalg.inv(matrices)
    expected = -inverse.sum(-2)[..., None] * (inverse @ right)[..., None, :]
    np.testing.assert_allclose(ours(matrices), expected, rtol=1e-10)
