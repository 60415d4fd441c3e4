"""`--filter laplace`, and the check of `otfpf fit`, on a record that starts with an outlier."""

import json
from io import StringIO
from pathlib import Path

import hard_starts
import pandas as pd
import pytest

MODEL = """
data = { time = "t", observe = ["y"] }
parameters = { q = { start = 0.09, positive = true } }

[model]
states = ["x"]
step = ["x"]
observe = ["x"]
Q = "q"
sensor = { law = "student-t", dof = 5, scale = 1 }
prior = { mean = 0, cov = 1e6 }
"""
Y = hard_starts.outlier_record()


@pytest.fixture(autouse=True)
def files(otfpf):
    Path("model.toml").write_text(MODEL)
    pd.DataFrame({"t": range(60), "y": Y}).to_csv("data.csv", index=False)


@pytest.mark.slow
def test_weighted_draws_smooth_the_record(otfpf):
    options = "--filter", "laplace", "-n", 1024, "--smooth", "--quantiles", "0.5"
    status, output, errors = otfpf("filter", "model.toml", "data.csv", *options)
    mean, sd = hard_starts.outlier_answer(Y)[2]
    assert status == 0 and "warning" not in errors
    assert (abs(pd.read_csv(StringIO(output))["x_q0.5"] - mean) < 4 * sd / 512**0.5).all()


@pytest.mark.slow
def test_the_json_says_what_was_used_and_what_error_is_left(otfpf):
    plain, checked = (
        json.loads(otfpf("fit", "model.toml", "data.csv", "--json", *flags)[1])
        for flags in (["--no-check"], [])
    )
    assert (plain["filter"], plain["likelihood_error"], plain["checked_by"]) == ("UKF", None, None)
    assert checked["filter"] != "UKF" and checked["checked_by"] and not checked["warnings"]
    truth = hard_starts.outlier_answer(Y, checked["params"]["q"])[0]
    assert abs(checked["log_likelihood"] - checked["likelihood_error"] - truth) < 0.1
