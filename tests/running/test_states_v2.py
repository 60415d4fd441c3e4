"""Each part that version 2 of the state file added, in `fixtures/states_v2`. Never rewrite those.

`continued.npz` holds what the release that wrote them went on to.
"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from cases import KEY, TS, Y, linear, nonlinear
from numpy.testing import assert_allclose

import otfpf_jax as fpf

FOLDER = Path(__file__).parents[1] / "fixtures" / "states_v2"


def plain(rows):
    return fpf.Samples(TS[rows], Y[rows])


def ramps(rows):
    return fpf.Samples(TS[rows], Y[rows], inputs=TS[rows] ** 2 + 1, interpolate=True)


def months(rows):
    frame = pd.DataFrame(Y, pd.period_range("2020-01", periods=6, freq="M"))
    return fpf.Samples.from_frame(frame[rows], time_unit="row")


CASES = {
    "single": lambda: (fpf.Kalman(), linear(), plain),
    "shape": lambda: (fpf.OTFPF(7), nonlinear(), plain),
    "adaptive": lambda: (fpf.EnKF(7, inflation="adaptive"), linear(mean=[4, 4]), plain),
    "ramps": lambda: (fpf.Kalman(), linear(B=[[1], [0]], impulse=[[0], [1]]), ramps),
    "months": lambda: (fpf.Kalman(), linear(), months),
}


def first_state(name):
    filter, model, record = CASES[name]()
    return fpf.run(filter, model, record(slice(3)), key=KEY).state


def go_on(name):
    filter, model, record = CASES[name]()
    state = fpf.load_state(FOLDER / f"{name}.npz")
    return fpf.run(filter, model, record(slice(3, 6)), state=state).to_frame()


@pytest.mark.parametrize("name", CASES)
def test_it_resumes(name):
    with jax.enable_x64(name != "single"), np.load(FOLDER / "continued.npz") as expected:
        assert_allclose(go_on(name), expected[name], atol=1e-5 if name == "single" else 1e-9)


def test_its_rows_keep_their_dates():
    state = fpf.load_state(FOLDER / "months.npz")
    ahead = fpf.forecast(fpf.Kalman(), linear(), state, [3])
    assert ahead.to_frame().index[0] == pd.Timestamp("2020-04-01")
