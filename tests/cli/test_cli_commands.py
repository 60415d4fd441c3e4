"""The commands from end to end."""

import io
import json
import re
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import posterior

NILE = files("otfpf_jax.datasets") / "nile.csv"
FITTED = Path(__file__).parents[1] / "fixtures" / "fitted_v1.toml"
START = """
[data]
time = "year"
observe = ["volume"]

[parameters]
q = { start = 100, positive = true }
r = { start = 100, positive = true }

[model]
A = 0
C = 1
Q = "q"
R = "r"
prior = { mean = 1000, cov = 1e7 }
"""
CIRCUIT = """
[data]
time = "when"
time_unit = "min"
kind = "{kind}"
observe = ["v"]
inputs = ["u"]

[parameters]
R = 4
C = 0.5

[model]
A = "-1/(R*C)"
B = "1/(R*C)"
C = 1
states = ["=v$"]
prior = {{ mean = 0, cov = 1 }}
"""


def test_fit_prints_json_and_writes_a_model_that_filters(otfpf):
    Path("model.toml").write_text(START)
    status, output, _ = otfpf("fit", "model.toml", NILE, "--json", "-o", "fitted.toml")
    report = json.loads(output)
    assert status == 0
    assert report["converged"] is True
    assert report["params"] == pytest.approx({"q": 1469.04, "r": 15098.69}, rel=1e-4)
    assert report["stderr"] == pytest.approx({"q": 1280.3, "r": 3145.6}, rel=1e-3)
    assert report["log_likelihood"] == pytest.approx(-641.5244, abs=1e-4)
    mine, stored = (
        pd.read_csv(io.StringIO(otfpf("filter", m, NILE)[1])) for m in ("fitted.toml", FITTED)
    )
    assert_allclose(mine, stored, rtol=1e-4)


def test_smoothing_with_a_forecast_and_a_plot(otfpf):
    flows = pd.read_csv(NILE).head(8)
    flows.to_csv("flows.csv", index=False)
    options = "--smooth", "--forecast", 2, "--plot", "figure.png", "-o", "out.csv"
    assert otfpf("filter", FITTED, "flows.csv", *options)[0] == 0
    parts = {
        "A": [[0]],
        "C": [[1]],
        "Q": [[1469.1]],
        "R": [[15099]],
        "mean": [1000],
        "cov": [[1e7]],
    }
    exact = posterior(np.arange(10), np.r_[flows["volume"], np.nan, np.nan][:, None], **parts)
    table = pd.read_csv("out.csv", index_col="year")
    assert list(table.index) == list(range(1871, 1881))
    assert_allclose(
        table, np.hstack([exact.smoothed_mean, exact.smoothed_cov[:, 0] ** 0.5]), rtol=1e-10
    )
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("kind", "cells"), [("increments", ["", 1, 3]), ("cumulative", [5, 6, 9])])
def test_increments_with_inputs_dates_and_arithmetic(otfpf, kind, cells):
    Path("model.toml").write_text(CIRCUIT.format(kind=kind))
    Path("log.csv").write_text(
        "when,v,u\n2020-01-31 10:00,{},1\n2020-01-31 10:01,{},2\n2020-01-31 10:03,{},0\n".format(
            *cells
        )
    )
    table = pd.read_csv(io.StringIO(otfpf("filter", "model.toml", "log.csv")[1]))
    parts = {
        "A": [[-0.5]],
        "B": [[0.5]],
        "C": [[1]],
        "Q": [[1]],
        "R": [[1]],
        "mean": [0],
        "cov": [[1]],
    }
    exact = posterior(
        [0, 1, 3], [[1], [3]], **parts, inputs=np.array([[1], [2], [0]]), continuous=True
    )
    assert_allclose(table["'=v$"], exact.mean[:, 0], atol=1e-12)
    assert table["when"][2] == "2020-01-31 10:03:00"


def test_the_seed_fixes_a_particle_filters_answer(otfpf):
    first, again, other = (
        otfpf("filter", FITTED, NILE, "--filter", "EnKF", "-n", 9, "--seed", s)[1]
        for s in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (("", ""), ["-o", "model.toml"], "is also an input"),
        (("", ""), ["-n", 5], "no particles"),
        (('"q"', '"-q"'), [], "`Q` must be positive semi-definite"),
        (('"volume"', '"volum"'), [], "volume"),
        (("A = 0\nC = 1", "A = 9\nC = 0"), ["-o", "out.csv"], "overflowed"),
    ],
)
def test_an_error_is_short_and_leaves_no_file(otfpf, change, arguments, message):
    Path("model.toml").write_text(START.replace(*change))
    status, output, errors = otfpf("filter", "model.toml", NILE, *arguments)
    assert (status, output, len(errors.splitlines())) == (1, "", 1)
    assert message in errors
    assert [path.name for path in Path().iterdir()] == ["model.toml"]


def in_new_process(command, folder):
    return subprocess.run(
        [sys.executable, "-m", "otfpf_jax", command],
        cwd=folder,
        capture_output=True,
        text=True,
        check=True,
    ).stdout


@pytest.mark.slow
def test_the_demo_shows_transport_nearest_to_kalman(tmp_path):
    output = in_new_process("demo", tmp_path)
    assert "-641.5244" in output
    errors = {
        name: [float(x) for x in re.findall(rf"  {name} +\S+ +(\S+)", output)]
        for name in ("OTFPF", "FPF", "EnKF")
    }
    assert len(errors["OTFPF"]) == 2
    assert np.all(np.array(errors["OTFPF"]) < np.minimum(errors["FPF"], errors["EnKF"]))
    assert (tmp_path / "otfpf-demo.png").exists()


@pytest.mark.slow
def test_the_papers_figures_agree_with_the_exact_values(tmp_path):
    measured, error, exact = np.array(
        re.findall(r"(\S+) ± (\S+) +(\S+)", in_new_process("paper", tmp_path)), float
    ).T
    assert_allclose(exact, [2 / 80, 1 / 80, 8 * 79 / 80**2, 2 * 79 / 80**2], atol=1e-5)
    assert np.all(np.abs(measured - exact) < 4 * error)
    assert len(list((tmp_path / "otfpf-paper").glob("*.png"))) == 4
