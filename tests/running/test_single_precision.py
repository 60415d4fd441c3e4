"""In single precision a result is right, or there is a warning that names the remedy."""

import jax
import numpy as np
import pytest
from cases import KEY, linear, unobserved
from numpy.testing import assert_allclose

import otfpf_jax as fpf

pytestmark = pytest.mark.filterwarnings("error::otfpf_jax.FilterWarning")
KALMAN, TS = fpf.Kalman(), 0.05 * np.arange(2000)
NOISE = 2 * np.random.default_rng(3).normal(size=2000)


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def level(**options):
    return fpf.LinearModel(**{"A": 0, "C": 1, "prior": fpf.Gaussian(0, 1)} | options)


def walk(start):
    prior = fpf.Gaussian([start, 0], [100, 4])
    model = fpf.LinearModel(A=[[0, 1], [0, 0]], C=[1, 0], Q=[0, 1e-3], R=4.0, prior=prior)
    return model, start + 1.4 * TS + NOISE


def textbook_walk(y):
    """The last mean and standard deviations, in double precision and from the origin."""
    F, mean, cov = np.array([[1, 0.05], [0, 1]]), np.zeros(2), np.diag([100.0, 4])
    Q = 1e-3 * np.array([[0.05**3 / 3, 0.05**2 / 2], [0.05**2 / 2, 0.05]])
    for k, value in enumerate(y):
        if k:
            mean, cov = F @ mean, F @ cov @ F.T + Q
        gain = cov[0] / (cov[0, 0] + 4)
        mean, cov = mean + gain * (value - mean[0]), cov - np.outer(gain, cov[0])
    return mean, np.sqrt(np.diag(cov))


def test_the_speed_in_map_coordinates_is_right_also_in_pieces_through_a_file(tmp_path):
    model, y = walk(5.4e6)
    mean, deviation = textbook_walk(y.astype(np.float32) - 5.4e6)
    state = None
    for rows in np.split(np.arange(2000), 100):
        # The position itself cannot be held to better than half a metre.
        with pytest.warns(fpf.FilterWarning, match="cannot hold the estimate.*jax_enable_x64"):
            result = fpf.run(KALMAN, model, fpf.Samples(TS[rows], y[rows]), state=state)
        fpf.save_state(tmp_path / "state", result.state)
        state = fpf.load_state(tmp_path / "state")
    assert abs(state.mean[1] - mean[1]) < 0.05 * deviation[1]


def test_a_walk_that_single_precision_can_hold_is_right_and_quiet():
    model, y = walk(5e4)
    mean, deviation = textbook_walk(y - 5e4)
    found = np.asarray(fpf.run(KALMAN, model, fpf.Samples(TS, y)).state.mean, float)
    assert np.all(np.abs(found - [5e4, 0] - mean) < 0.05 * deviation)


def test_the_parallel_scan_holds_a_large_mean():
    y = (2e4 + 1.5 * NOISE).astype(np.float32)
    model = level(Q=1e-4, R=9.0, prior=fpf.Gaussian(2e4, 9.0))
    result = fpf.run(KALMAN, model, fpf.Samples(np.arange(2000), y), parallel=True)
    mean, var = 2e4, 9.0 - 1e-4
    for value, found in zip(y.tolist(), result.mean[:, 0].tolist(), strict=True):
        gain = (var + 1e-4) / (var + 1e-4 + 9)
        mean, var = mean + gain * (value - mean), 9 * gain
        assert abs(found - mean) < 0.05 * var**0.5


def test_an_ensemble_in_map_coordinates_warns():
    model, y = walk(5.4e6)
    with pytest.warns(fpf.FilterWarning) as caught:
        fpf.run(fpf.EnKF(20), model, fpf.Samples(TS, y), key=KEY)
    assert "jax_enable_x64" in str(caught[0].message)


def test_growth_too_slow_to_hold_warns_and_faster_growth_is_right():
    data = unobserved(0.01 * np.arange(500_001))
    with pytest.warns(fpf.FilterWarning, match="cannot hold the variance.*jax_enable_x64"):
        fpf.run(KALMAN, level(Q=1e-5), data)
    assert_allclose(fpf.run(KALMAN, level(A=-0.01, Q=0.04), data).var[-1], 2, rtol=5e-3)


def test_a_prior_too_wide_to_update_warns():
    with pytest.warns(fpf.FilterWarning, match="prior is too wide"):
        fpf.run(KALMAN, level(prior=fpf.Gaussian(0, 1e14)), fpf.Samples([0], [0.3]))


def test_a_function_of_a_large_time_warns():
    with pytest.warns(fpf.FilterWarning, match="get a `t`.*`origin`"):
        fpf.run(KALMAN, level(c=lambda t: 0 * t), unobserved(1.7e9 + np.arange(6.0)))


def test_times_that_jit_has_rounded_are_flagged_and_others_are_not():
    traced = jax.jit(lambda ts: fpf.run(KALMAN, level(), fpf.Samples(ts, np.zeros(6))))
    for spacing in (1, 100, 300):
        result = traced(1.7e9 + spacing * np.arange(6.0))
        assert not result.trusted
        assert "their spacing may be lost" in result.doubts()[0]
    for ts in ([0, 0, 1.1, 1.1, 2, 7], [5] * 6, 4e6 + np.arange(6) ** 2):
        assert traced(np.array(ts, float)).trusted


@pytest.mark.parametrize("filter", [KALMAN, fpf.EnKF(50)], ids=["Kalman", "EnKF"])
def test_ordinary_and_noise_free_models_are_quiet(filter):
    for model in (linear(), linear(R=np.diag([0, 0.4])), linear(cov=np.zeros((2, 2)))):
        data = fpf.simulate(model, TS, kind=fpf.Samples, key=KEY)[1]
        assert fpf.run(filter, model, data, key=jax.random.key(1)).trusted
