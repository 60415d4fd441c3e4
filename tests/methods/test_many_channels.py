"""Many independent channels, which the exact filters take a few at a time."""

import dense
import jax
import numpy as np
import pytest
from cases import KEY, central_difference
from numpy.testing import assert_allclose

import otfpf_jax as fpf

RNG = np.random.default_rng(0)
M, ROWS = 17, 6
F, C = np.array([[0.9, 0.2], [-0.1, 0.8]]), RNG.normal(size=(M, 2))
R = np.where(np.arange(M) == 5, 0, RNG.uniform(0.5, 2, M))
Y = np.where(RNG.random((ROWS, M)) < 0.3, np.nan, RNG.normal(size=(ROWS, M)))
Y[2] = np.nan
DATA = fpf.Samples(np.arange(ROWS), Y)


def model(x=1.0, R=R, C=C, variance=2.0):
    prior = fpf.Gaussian([1, -1], x * variance)
    return fpf.DiscreteLinearModel(F=x * F, C=x * C, c=0.3 * np.ones(M), Q=x, R=x * R, prior=prior)


def exact(x=1.0):
    moves = [(np.eye(2), 0, np.zeros((2, 2)))] + [(x * F, 0, x * np.eye(2))] * (ROWS - 1)
    return dense.posterior(
        [1, -1], 2 * x * np.eye(2), moves, [(x * C, 0.3, np.diag(x * R))] * ROWS, Y
    )


@pytest.mark.parametrize(
    "filter",
    [fpf.Kalman(), pytest.param(fpf.OTFPF(5, init="matched"), marks=pytest.mark.slow)],
    ids=["Kalman", "OTFPF"],
)
def test_the_results_are_those_of_one_large_gaussian(filter):
    found, expected = fpf.run(filter, model(), DATA, key=KEY), exact()
    for name in ("mean", "cov", "y_mean", "y_var", "log_likelihoods"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-10, err_msg=name)
    seen = ~np.isnan(Y[0])
    root = np.linalg.cholesky((2 * C @ C.T + np.diag(R))[np.ix_(seen, seen)])
    innovations = np.linalg.solve(root, (Y[0] - expected.y_mean[0])[seen])
    assert_allclose(found.innovations[0][seen], innovations, atol=1e-10)


def test_the_gradient():
    found = jax.jit(jax.grad(lambda x: fpf.run(fpf.Kalman(), model(x), DATA).log_likelihood))(1.0)
    assert_allclose(found, central_difference(lambda x: exact(x).log_likelihoods.sum(), 1.0), 1e-7)


@pytest.mark.slow
def test_the_smoother():
    found = fpf.smooth(fpf.Kalman(), model(), DATA)
    assert_allclose(found.mean.ravel(), exact().path_mean.ravel(), atol=1e-10)


def test_a_very_wide_prior_gives_weighted_least_squares():
    y, weights = RNG.normal(size=(ROWS, M)), 1 / (R + 1)
    found = fpf.run(fpf.Kalman(), model(R=R + 1, variance=1e14), fpf.Samples(np.arange(ROWS), y))
    cov = np.linalg.inv(C.T * weights @ C)
    assert_allclose(found.cov[0], cov, rtol=1e-7)
    assert_allclose(found.mean[0], cov @ (C.T * weights) @ (y[0] - 0.3), rtol=1e-7)


def test_a_noise_free_channel_may_repeat_one_in_another_group_but_not_contradict_it():
    twins, y = C.copy(), np.ones((ROWS, M))
    twins[12] = C[5]
    both = model(R=np.where(np.arange(M) == 12, 0, R), C=twins)

    def total(y):
        return fpf.run(fpf.Kalman(), both, fpf.Samples(np.arange(ROWS), y)).log_likelihood

    assert_allclose(total(y), total(np.where(np.arange(M) == 12, np.nan, y)), rtol=1e-10)
    y[3, 12] = 1.1
    with pytest.raises(fpf.FilterError, match=r"row 3.*contradicts"):
        total(y)
