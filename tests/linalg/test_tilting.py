"""A Gaussian times a quadratic exponential, against dense inverses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from otfpf_jax._jax.promotion import usual_promotion
from otfpf_jax._linalg.factored import Factored
from otfpf_jax._linalg.tilting import Tilt


def dense(V, information):
    total = jnp.eye(3) + V @ information
    keep = jnp.linalg.inv(total)
    return keep @ V, information @ keep, keep, jnp.linalg.slogdet(total)[1]


def ours(V, information):
    found = Tilt.of(Factored.of_matrix(V), Factored.of_matrix(information))
    return found.cov.matrix, found.information.matrix, found.keep, found.log_det


@pytest.mark.parametrize("rank", [3, 1])
def test_values_and_two_derivatives_hold_where_both_matrices_are_singular(rank):
    first, second, third, fourth = np.random.default_rng(0).normal(size=(4, 3, 3))
    V, information = (x[:, :rank] @ x[:, :rank].T for x in (first, second))

    @usual_promotion()
    def derivatives(function):
        def along(x):
            return function(V + x * third @ third.T, information + x * fourth @ fourth.T)

        return along(0.0), jax.jacrev(along)(0.0), jax.jacfwd(jax.jacrev(along))(0.0)

    found, expected = (jax.jit(derivatives, static_argnums=0)(x) for x in (ours, dense))
    for got, right in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(got, right, rtol=1e-8, atol=1e-10)
