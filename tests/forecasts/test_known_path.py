"""A model with no process noise and a known start, which the Gaussian filters solve as an ODE."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import scalar
from numpy.testing import assert_allclose
from scipy.stats import norm

import otfpf_jax as fpf

TS = np.array([0, 0.5, 0.7, 2, 3.5, 4])
Y = np.array([0.2, np.nan, 0.1, 0.5, 0.9, 0.7])


def logistic(rate=1.0, variance=0, Q=0):
    prior = fpf.Gaussian(0.1, variance)
    return scalar(lambda t, x, u: rate * x * (1 - x), R=0.04, Q=Q, prior=prior)


def curve(rate, ts=TS):
    return 1 / (1 + 9 * jnp.exp(-rate * ts))


@pytest.mark.parametrize("filter", [fpf.EKF(), fpf.UKF()], ids=["EKF", "UKF"])
def test_the_likelihood_is_that_of_the_simulation_error_in_pieces_too(filter):
    model = logistic()
    first = fpf.run(filter, model, fpf.Samples(TS[:3], Y[:3]))
    second = fpf.run(filter, model, fpf.Samples(TS[3:], Y[3:]), state=first.state)
    assert_allclose(np.vstack([first.mean, second.mean])[:, 0], curve(1.0), rtol=1e-6)
    assert not second.var.any()
    assert_allclose(second.y_var, 0.04)
    expected = np.nansum(norm.logpdf(Y, curve(1.0), 0.2))
    assert_allclose(first.log_likelihood + second.log_likelihood, expected, rtol=1e-6)


def test_its_gradient_under_vmap():
    def found(rate):
        return fpf.run(fpf.UKF(), logistic(rate), fpf.Samples(TS, Y)).log_likelihood

    def expected(rate):
        seen = ~np.isnan(Y)
        return -((Y[seen] - curve(rate, TS[seen])) ** 2).sum() / 0.08

    rates = np.array([0.7, 1.4])
    assert_allclose(*(jax.jit(jax.vmap(jax.grad(f)))(rates) for f in (found, expected)), rtol=1e-4)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["host", "jit"])
def test_a_state_that_has_a_variance_keeps_it(wrap):
    """The model alone would be known, but the state comes from a run with a wider prior."""
    blank = fpf.Samples([0], [np.nan])
    state = fpf.run(fpf.EKF(), logistic(variance=1e-4), blank).state
    later = wrap(lambda x: fpf.run(fpf.EKF(), logistic(), fpf.Samples([2], [np.nan]), state=x).var)
    x = curve(1.0, 2.0)
    assert_allclose(later(state)[0, 0], 1e-4 * (x * (1 - x) / 0.09) ** 2, rtol=1e-4)
