"""A random walk over dated rows, whose variance tells how many rows a forecast has counted.

`fixtures/row_states` holds its state after the first `SEEN` dates of each index in `SAVED`. Release
ba81491 wrote those of version 2. Never write any of them again.
"""

import re
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil.relativedelta import FR
from numpy.testing import assert_allclose

import otfpf_jax as fpf

FOLDER = Path(__file__).parent / "fixtures" / "row_states"
Q, SEEN = 2.0, 4
WALK = fpf.DiscreteLinearModel(F=1, C=1, Q=Q, R=1, prior=fpf.Gaussian(0, 1))
MARKET = pd.offsets.CDay(holidays=["2024-12-25", "2024-12-26"])


def dates(frequency, start="2024-12-19", **options):
    return pd.date_range(start, periods=SEEN + 8, freq=frequency, **options)


SAVED = {
    "holidays": dates(MARKET),
    "hours": dates(pd.offsets.BusinessHour(start="09:00", end="14:00")),
    "months": dates(pd.DateOffset(months=1), "2024-10-31"),
    "third_fridays": dates(pd.DateOffset(2, months=1, day=1, weekday=FR(3)), "2024-12-20"),
    "easter": dates(pd.offsets.Easter()),
    "drifting": dates(pd.offsets.CDay(holidays=["2024-12-26"], offset=timedelta(hours=1))),
}


def samples(index):
    return fpf.Samples.from_frame(pd.Series(0.0, index), time_unit="row")


def state_after(*pieces, state=None):
    for index in pieces:
        state = fpf.run(fpf.Kalman(), WALK, samples(index), state=state).state
    return state


def forecast(state, ts):
    return fpf.forecast(fpf.Kalman(), WALK, state, ts)


def assert_counts(state, ts, steps):
    ahead = forecast(state, ts)
    assert_allclose(ahead.var[:, 0], state.var[0] + Q * np.array(steps), rtol=1e-12)
    return ahead


def assert_goes_on(state, later):
    """Checks the count of some of the dates that follow, and the dates of those counts."""
    steps = np.array([1, 3, 6])
    wanted = later[steps - 1]
    for ts in (wanted, np.asarray(state.t) + steps):
        assert list(assert_counts(state, ts, steps).to_frame().index) == list(wanted)


def assert_next_is(state, later):
    """Checks that these dates follow, from the refusal of one that does not.

    Each calendar has compiled programs of its own, and a refusal needs none.
    """
    stray = later[-1] + pd.Timedelta(seconds=1)
    with pytest.raises(ValueError, match=re.escape(f"holds {stray}. The next is {later[0]}.")):
        forecast(state, [*later, stray])
