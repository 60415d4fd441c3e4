"""pandas in and out, the CO₂ record against statsmodels, and the checks of calibration."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from cases import KEY, linear
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.statespace.structural import UnobservedComponents

import otfpf_jax as fpf
from otfpf_jax import diagnostics

LEVEL = fpf.LinearModel(A=0, C=1, prior=fpf.Gaussian(0, 1))
YEAR = 365.25 / 7


def co2_model(p):
    """In weeks: a level, a constant slope, and two harmonics of the year."""
    turn = np.array([[0, 1], [-1, 0]]) * 2 * np.pi / YEAR
    A = scipy.linalg.block_diag([[0, 1], [0, 0]], turn, 2 * turn)
    prior = fpf.Gaussian([316, 0, 0, 0, 0, 0], 100)
    return fpf.LinearModel(
        A=A, C=[1, 0] * 3, Q=[p["level"], 0, *[p["season"]] * 4], R=p["noise"], prior=prior
    )


def co2_peer():
    season = [{"period": YEAR, "harmonics": 2}]
    peer = UnobservedComponents(fpf.datasets.co2().to_numpy(), "lldtrend", freq_seasonal=season)
    peer.ssm.initialize_known(np.array([316.0, 0, 0, 0, 0, 0]), 100 * np.eye(6))
    peer.loglikelihood_burn, peer.ssm.tolerance = 0, 0
    return peer


def test_the_co2_record_matches_statsmodels():
    params, series = {"noise": 0.08, "level": 0.02, "season": 1e-4}, fpf.datasets.co2()
    expected = co2_peer().smooth(list(params.values()))
    result = fpf.smooth(
        fpf.Kalman(), co2_model(params), fpf.Samples.from_frame(series, time_unit="week")
    )
    assert_allclose(result.log_likelihood, expected.llf, rtol=1e-9)
    assert_allclose(result.mean, expected.smoothed_state.T, atol=1e-6)
    frame = result.to_frame()
    assert frame.index.equals(series.index)
    assert_allclose(frame["x0_std"] ** 2, expected.smoothed_state_cov[0, 0], rtol=1e-4)


@pytest.mark.slow
def test_the_co2_fit_reaches_statsmodels_likelihood():
    start = {name: fpf.Positive(1.0) for name in ("noise", "level", "season")}
    fitted = fpf.fit(
        co2_model, start, fpf.Samples.from_frame(fpf.datasets.co2(), time_unit="week"), stderr=False
    )
    assert fitted.converged
    assert fitted.log_likelihood >= co2_peer().fit(disp=False, maxiter=200).llf - 1e-6


@pytest.mark.parametrize("zone", ["Europe/Paris", "+05:30"])
def test_zoned_dates_count_real_hours_and_come_back(zone):
    index = pd.DatetimeIndex(
        ["2021-03-28 00:00", "2021-03-28 01:00", "2021-03-28 03:30"], tz="UTC"
    ).tz_convert(zone)
    data = fpf.Samples.from_frame(pd.Series([1, None, 3], index, dtype="Int64"), time_unit="h")
    assert_array_equal(np.diff(data.ts), [1, 2.5])
    assert_array_equal(data.y[:, 0], [1, np.nan, 3])
    result = fpf.run(fpf.Kalman(), LEVEL, data)
    assert list(map(str, result.to_frame(["level"]).index)) == list(map(str, index))
    later = fpf.forecast(fpf.Kalman(), LEVEL, result.state, index + pd.Timedelta("1D"))
    assert_allclose(later.var[-1] - result.var[-1], 24)
    with pytest.raises(ValueError, match="count time alike"):
        fpf.run(
            fpf.Kalman(),
            LEVEL,
            fpf.Samples.from_frame(pd.Series(1.0, index), time_unit="s"),
            state=result.state,
        )


def test_dates_need_a_unit_and_columns_must_hold_numbers():
    frame = pd.DataFrame({"y": [1.0, 2.0], "note": ["a", "b"]}, pd.date_range("2020", periods=2))
    with pytest.raises(ValueError, match="`time_unit` must say"):
        fpf.Samples.from_frame(frame, observe="y")
    with pytest.raises(TypeError, match="'note' must hold numbers"):
        fpf.Samples.from_frame(frame, time_unit="day")


def test_masked_entries_are_not_observed():
    assert_array_equal(
        fpf.Samples([0, 1], np.ma.array([1, -999], mask=[0, 1])).y[:, 0], [1, np.nan]
    )


@pytest.mark.slow
def test_the_checks_pass_the_true_model_and_fail_a_wrong_one():
    states, data = fpf.simulate(linear(), 0.5 * np.arange(2000), kind=fpf.Samples, key=KEY)
    data = fpf.Samples(
        data.ts, np.where(np.random.default_rng(0).random((2000, 2)) < 0.1, np.nan, data.y)
    )
    right, wrong = (
        fpf.run(fpf.Kalman(), model, data) for model in (linear(), linear(Q=0.01 * np.eye(2)))
    )
    for test in (diagnostics.innovation_test, diagnostics.whiteness_test):
        assert np.min(test(right).p_value) > 1e-4
        assert np.max(test(wrong).p_value) < 1e-10

    seen = np.asarray(right.innovations)[np.asarray(right.observed[:, 1]), 1]
    expected = acorr_ljungbox(seen, lags=[10]).iloc[0]
    found = diagnostics.whiteness_test(right)
    assert_allclose([found.statistic[1], found.p_value[1]], expected, rtol=1e-8)
    errors = np.asarray(states - right.mean)
    squares = np.einsum("ti,tij,tj->t", errors, np.linalg.inv(right.cov), errors)
    assert_allclose(diagnostics.nees(right, states), squares, rtol=1e-9)
    assert scipy.stats.kstest(squares[::20], "chi2", (2,)).pvalue > 1e-4
