"""`--filter mixture` and `--quantiles`, on a state that is seen through its square."""

from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

MODEL = """
data = { time = "t", observe = ["y"] }

[model]
states = ["x"]
step = ["x"]
observe = ["x ** 2"]
Q = 0
R = 0.25
prior = { mean = 0.5, cov = 4 }
"""


@pytest.fixture(autouse=True)
def files(otfpf):
    Path("model.toml").write_text(MODEL)
    Path("first.csv").write_text("t,y\n0,4.2\n1,3.7\n")
    Path("later.csv").write_text("t,y\n2,4.4\n3,4.0\n")


@pytest.mark.slow
def test_quantiles_show_both_modes_after_a_saved_state(otfpf):
    options = "--filter", "mixture", "-n", 64, "--quantiles", "0.1,0.9"
    assert otfpf("filter", "model.toml", "first.csv", *options, "--save-state", "s.npz")[0] == 0
    status, output, _ = otfpf("filter", "model.toml", "later.csv", *options, "--state", "s.npz")
    x, y = np.linspace(-4, 4, 80001), np.array([[4.2], [3.7], [4.4], [4.0]])
    totals = (stats.norm.pdf(x, 0.5, 2) * stats.norm.pdf(y, x**2, 0.5).prod(0)).cumsum()
    last = pd.read_csv(StringIO(output)).iloc[-1]
    expected = np.interp([0.1, 0.9], totals / totals[-1], x)
    assert status == 0
    assert_allclose([last["x_q0.1"], last["x_q0.9"]], expected, atol=0.005)


def test_percentages_are_refused(otfpf):
    status, _, errors = otfpf("filter", "model.toml", "first.csv", "--quantiles", "5,95")
    assert status == 2 and "between 0 and 1" in errors
