"""Exact filters of a few dozen states and channels, whose covariance pass calls no library."""

import re

import dense
import jax
import numpy as np
import pytest
from cases import KEY, central_difference
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import otfpf_jax as fpf

D, M = 13, 10
RNG = np.random.default_rng(0)
F, C = 0.8 * np.linalg.qr(RNG.normal(size=(D, D)))[0], RNG.normal(size=(M, D))
Y = RNG.normal(size=(150, M))
Y[90:100] = np.where(RNG.random((10, M)) < 0.5, np.nan, Y[90:100])
Y[120] = np.nan
DATA = fpf.Samples(np.arange(len(Y)), Y)


def model(x=1.0, R=0.5, variance=2.0, dtype=float):
    prior = fpf.Gaussian(np.ones(D, dtype), variance)
    return fpf.DiscreteLinearModel(
        F=x * F.astype(dtype), C=C.astype(dtype), Q=0.3, R=R, prior=prior
    )


def exact(x=1.0):
    peer = KalmanFilter(M, D, design=C, obs_cov=0.5 * np.eye(M), selection=np.eye(D), tolerance=0)
    peer["transition"], peer["state_cov"] = x * F, 0.3 * np.eye(D)
    peer.bind(Y.copy())
    peer.initialize_known(np.ones(D), 2 * np.eye(D))
    return peer.filter()


def likelihood(x):
    return fpf.run(fpf.Kalman(), model(x), DATA).log_likelihood


def test_rows_that_settle_and_rows_with_gaps_are_exact():
    found, expected = fpf.run(fpf.OTFPF(20, init="matched"), model(), DATA, key=KEY), exact()
    assert_allclose(found.mean, expected.filtered_state.T, atol=1e-11)
    assert_allclose(found.cov, expected.filtered_state_cov.T, atol=1e-11)
    assert_allclose(np.cov(found.state.particles.T, bias=True), found.cov[-1], atol=1e-11)
    assert_allclose(found.log_likelihood, expected.llf, rtol=1e-12)


@pytest.mark.slow
def test_a_program_that_was_compiled_for_its_value_still_has_its_derivative():
    compiled = jax.jit(likelihood)
    assert_allclose(compiled(1.0), exact().llf, rtol=1e-12)
    assert_allclose(jax.grad(compiled)(1.0), central_difference(lambda x: exact(x).llf, 1.0), 1e-7)
    assert_allclose(jax.vmap(compiled)(np.array([0.5, 1.1])), [exact(0.5).llf, exact(1.1).llf])


@pytest.mark.slow
@pytest.mark.parametrize(("R", "variance"), [(0.0, 2.0), (0.5, 1e6)], ids=["R = 0", "wide prior"])
def test_ill_conditioned_rows_are_done_again_by_square_roots(R, variance):
    y = Y[:4]
    moves = [(np.eye(D), 0, np.zeros((D, D)))] + [(F, 0, 0.3 * np.eye(D))] * 3
    sensors = [(C, 0, R * np.eye(M))] * 4
    expected = dense.posterior(np.ones(D), variance * np.eye(D), moves, sensors, y)
    found = fpf.run(fpf.Kalman(), model(R=R, variance=variance), fpf.Samples(np.arange(4), y))
    assert_allclose(found.mean, expected.mean, atol=1e-7)


@pytest.mark.slow
def test_single_precision():
    data = fpf.Samples(np.arange(len(Y), dtype=np.float32), Y.astype(np.float32))
    found = fpf.run(fpf.Kalman(), model(dtype=np.float32), data)
    assert found.mean.dtype == np.float32
    assert_allclose(found.mean, exact().filtered_state.T, atol=1e-4)


@pytest.mark.slow
def test_no_loop_copies_the_results_of_all_its_rows():
    """That would make the time of a block of rows grow as its square."""
    data = fpf.Samples(np.cumsum(1 + np.arange(len(Y)) % 2), Y)
    program = jax.jit(lambda x: fpf.run(fpf.Kalman(), model(x), data).log_likelihood).lower(1.0)
    text, gains = program.compile().as_text(), rf"f64\[{len(Y)},{D},{M}\]"
    names = re.findall(r" while\(.* body=%([\w.]+)", text)
    bodies = [re.search(rf"\n%{re.escape(x)} \(.*?\n}}", text, re.DOTALL)[0] for x in names]
    writing = [x for x in bodies if re.search(rf"= {gains}\S* (fusion|call)\(.*update", x)]
    assert writing
    assert not any(re.search(rf"= {gains}\S* copy\(", x) for x in writing)
