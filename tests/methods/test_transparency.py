"""`checkify`, named axes and symbolic batches pass through the exact filters' own batching."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose
from scipy import stats

import otfpf_jax as fpf

TS, Y = np.arange(3.0), np.array([0.4, -1.0, 0.7])


def exact(C=1.0, Q=1.0, y=Y):
    """A random walk's log-likelihood, from its dense covariance."""
    cov = C**2 * (1 + Q * np.minimum.outer(TS, TS)) + np.eye(3)
    return stats.multivariate_normal.logpdf(y, cov=cov)


def score(y=Y, **parts):
    model = fpf.LinearModel(**({"A": 0, "C": 1} | parts), prior=fpf.Gaussian(0, 1))
    return fpf.run(fpf.Kalman(), model, fpf.Samples(TS, y), throw=False).log_likelihood


@pytest.mark.parametrize("name", ["C", pytest.param("Q", marks=pytest.mark.slow)])
def test_checkify_sees_a_check_in_a_coefficient(name):
    def checked(value):
        def coefficient(t):
            checkify.check(value > 0.1, "it is too small")
            return value

        return score(**{name: coefficient})

    compiled = jax.jit(checkify.checkify(checked))
    error, found = compiled(0.3)
    assert error.get() is None and "too small" in compiled(0.05)[0].get()
    assert_allclose(found, exact(**{name: 0.3}))


def test_a_coefficient_may_use_a_named_axis():
    def member(y):
        return score(
            y, C=lambda t: jax.lax.pmean(y[0], "i") + jax.lax.axis_index("i").astype(float)
        )

    found = jax.vmap(member, axis_name="i")(np.array([Y, 4 * Y]))
    assert_allclose(found, [exact(C=1, y=Y), exact(C=2, y=4 * Y)])


@pytest.mark.parametrize("own_models", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_export_takes_a_symbolic_batch(own_models):
    def member(y):
        return score(y, Q=jnp.abs(y[0]) if own_models else 1)

    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("b"), 3), float)
    found = jax.export.export(jax.jit(jax.vmap(member)))(shape).call(np.array([Y, 2 * Y]))
    assert_allclose(found, [exact(Q=y[0] if own_models else 1, y=y) for y in (Y, 2 * Y)])
