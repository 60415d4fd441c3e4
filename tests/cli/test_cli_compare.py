"""`otfpf compare`, on a model whose predictions are plain arithmetic."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

# With R = 0 the filtered state is the reading, so k rows later the prediction is that over 2ᵏ.
MODEL = """
[data]
time = "day"
time_unit = "day"
observe = ["level"]
series = "site"

[parameters]
f = { start = 0.9, estimate = 0.5, stderr = 0.1 }

[model]
F = "f"
C = 1
Q = 100
R = 0
prior = { mean = 0, cov = 100 }
"""
LEVELS = np.array([[8.0, 5.0, 2.0, 3.0], [16.0, 6.0, np.nan, 1.0]])


@pytest.fixture(autouse=True)
def files(otfpf):
    Path("model.toml").write_text(MODEL)
    days = np.tile(pd.date_range("2020-03-01", periods=4), 2)
    columns = {"site": np.repeat(["north", "=south"], 4), "day": days, "level": LEVELS.ravel()}
    pd.DataFrame(columns).to_csv("data.csv", index=False)


def test_a_free_run_is_scored_for_each_series_and_for_all(otfpf):
    options = "--warmup", 1, "--json", "-o", "out.csv", "--plot", "figure.svg"
    status, output, _ = otfpf("compare", "model.toml", "data.csv", *options)
    report, predicted = json.loads(output), LEVELS[:, :1] * [0, 0.5, 0.25, 0.125]
    squares = (LEVELS - predicted)[:, 1:] ** 2
    assert status == 0 and report["rows"] == {"level": 5} and report["horizon"] is None
    assert_allclose(report["rmse"]["level"], np.sqrt(np.nanmean(squares)))
    assert_allclose(report["r2"]["level"], 1 - np.nanmean(squares) / np.nanvar(LEVELS[:, 1:]))
    each = [x["rmse"]["level"] for x in report["series"].values()]
    assert_allclose(each, np.sqrt(np.nanmean(squares, 1)))
    written = pd.read_csv("out.csv")
    assert list(written.iloc[4, :3]) == ["'=south", "2020-03-01", 16]
    assert_allclose(written["level_predicted"], predicted.ravel())
    assert "north: RMSE 1.29" in Path("figure.svg").read_text(encoding="utf-8")


def test_the_table_of_predictions_some_rows_ahead(otfpf):
    status, output, _ = otfpf("compare", "model.toml", "data.csv", "--horizon", 2, "--warmup", 2)
    heading, _, north, south, both = (line.split() for line in output.splitlines())
    assert status == 0 and heading[:2] == ["Predictions", "2"]
    assert south == ["=south", "level", "1", "0.5", "nan"]
    assert_allclose([float(north[3]), float(both[3])], np.sqrt([1.75**2 / 2, 3.3125 / 3]), 1e-5)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (["--horizon", 0], 2, "--horizon: expected a whole number from 1"),
        (["--warmup", -1], 2, "--warmup: expected a whole number from 0"),
        (["--warmup", 4], 1, "series 'north': --warmup must be less than the record's 4 row(s)"),
        (["-o", "data.csv"], 1, "is also an input"),
    ],
)
def test_bad_options_are_named(otfpf, options, status, message):
    found, output, errors = otfpf("compare", "model.toml", "data.csv", *options)
    assert (found, output) == (status, "") and message in errors
