"""Time counted in rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import otfpf_jax as fpf

WALK = fpf.DiscreteLinearModel(F=1, C=1, Q=2.0, prior=fpf.Gaussian(0, 1))
VALUES = np.sin(np.arange(12.0))
INDEXES = {
    "months": pd.date_range("2019-01", periods=15, freq="MS"),
    "month ends": pd.date_range("2019-01", periods=15, freq="ME"),
    "mid-month": pd.date_range("2019-01", periods=15, freq="MS") + pd.Timedelta(days=14),
    "quarters": pd.period_range("2019Q3", periods=15, freq="Q").to_timestamp(),
    "trading days": pd.bdate_range("2019-12-16", periods=16).drop(pd.Timestamp("2019-12-25")),
    "clock change": pd.date_range("2019-10-20", periods=15, tz="Europe/Berlin"),
    "numbers": pd.Index(1990 + np.arange(15) / 4),
}


def run(index, values, state=None):
    series = pd.Series(values, pd.Index(list(index)))
    return fpf.run(fpf.Kalman(), WALK, fpf.Samples.from_frame(series, time_unit="row"), state=state)


PLAIN = fpf.Samples(np.arange(12), VALUES)


@pytest.mark.parametrize("name", INDEXES)
def test_results_and_forecasts_keep_their_dates(name):
    index = INDEXES[name]
    result, last = run(index[:12], VALUES), fpf.run(fpf.Kalman(), WALK, PLAIN).var[-1, 0]
    assert list(result.to_frame().index) == list(index[:12])
    for ts in [[12, 13, 14]] + [index[12:]] * (name != "numbers"):
        ahead = fpf.forecast(fpf.Kalman(), WALK, result.state, ts)
        assert list(ahead.to_frame().index) == list(index[12:])
        assert_allclose(ahead.var[:, 0], last + np.array([2.0, 4, 6]))


def test_rows_count_on_from_a_saved_state(tmp_path):
    index = INDEXES["trading days"]
    fpf.save_state(tmp_path / "state", run(index[:11], VALUES[:11]).state)
    later = run(index[11:12], VALUES[11:], fpf.load_state(tmp_path / "state"))
    assert_allclose(later.mean, fpf.run(fpf.Kalman(), WALK, PLAIN).mean[11:])
    assert later.ts.tolist() == [11] and list(later.to_frame().index) == [index[11]]


def test_a_far_date_is_counted_and_a_stray_one_refused():
    state = run(INDEXES["months"][:12], VALUES).state
    assert_allclose(fpf.forecast(fpf.Kalman(), WALK, state, "2020-12").var[0], state.var + 24)
    with pytest.raises(ValueError, match="The next is 2020-01-01"):
        fpf.forecast(fpf.Kalman(), WALK, state, "2020-12-15")
    with pytest.raises(ValueError, match="counted twice"):
        run(INDEXES["months"][11:13], VALUES[:2], state)
    with pytest.raises(ValueError, match="oldest first"):
        run(INDEXES["months"][:12][::-1], VALUES)


SPACED = {
    **{name: INDEXES[name] for name in ("months", "month ends", "mid-month", "quarters")},
    "periods": pd.period_range("2019-01", periods=15, freq="M"),
    "last working days": pd.date_range("2019-01", periods=15, freq="BME"),
    "weeks": pd.date_range("2019-03-04", periods=15, freq="W", tz="Europe/Berlin"),
    "four weeks": pd.date_range("2019-01", periods=15, freq="4W"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SPACED)
def test_a_skipped_period_gets_a_warning_with_its_row(name):
    whole = pd.Series(1.0, SPACED[name])
    fpf.Samples.from_frame(whole, time_unit="row")
    with pytest.warns(UserWarning, match="skip from .* at row 5") as caught:
        fpf.Samples.from_frame(whole.drop(whole.index[5]), time_unit="row")
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_a_closed_market_gets_no_warning():
    days = pd.Series(1.0, INDEXES["trading days"])
    assert len(fpf.Samples.from_frame(days, time_unit="row").ts) == len(days)
