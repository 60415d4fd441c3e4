"""`interpolate = "spline"` in a model file."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

TS, U = np.array([0, 1, 3, 4, 5, 7.0]), np.array([1, -1, 2, 0, 3, 1.0])
LEVELS = CubicSpline(TS, U).antiderivative()(TS)


def write(ts=TS, u=U, y=None, interpolate='"spline"', data="", gain=1, parameters=""):
    """A tank, whose level is the integral of the input."""
    Path("m.toml").write_text(
        f'[data]\ntime = "t"\nobserve = "y"\ninputs = "u"\ninterpolate = {interpolate}\n{data}\n'
        f"[parameters]\n{parameters}\n"
        f"[model]\nA = 0\nB = {gain}\nC = 1\nQ = 0\nprior = {{ mean = 0, cov = 0 }}"
    )
    pd.DataFrame({"t": ts, "u": u, "y": 0 * u if y is None else y}).to_csv("d.csv", index=False)


def levels(otfpf, *flags):
    status, output, errors = otfpf("filter", "m.toml", "d.csv", *flags)
    assert status == 0, errors
    return pd.read_csv(io.StringIO(output))["x0"]


@pytest.mark.parametrize("kind", ["samples", pytest.param("cumulative", marks=pytest.mark.slow)])
def test_a_forecast_holds_the_inputs_and_leaves_the_spline_alone(otfpf, kind):
    write(data=f'kind = "{kind}"')
    found = levels(otfpf, "--forecast", 2, "--save-state", "state")
    assert_allclose(found, [*LEVELS, LEVELS[-1] + 1, LEVELS[-1] + 2], atol=1e-7)
    ts, u = np.append(TS, [8, 10]), np.append(U, [0, 2])
    repeated = kind != "samples"
    write(ts[6 - repeated :], u[6 - repeated :], data=f'kind = "{kind}"')
    gains = [CubicSpline(ts, u).integrate(7, t) for t in ts[6 - repeated :]]
    assert_allclose(levels(otfpf, "--state", "state"), LEVELS[-1] + gains, atol=1e-7)


@pytest.mark.parametrize(
    "flags", [["--warmup", 3], pytest.param(["--horizon", 2], marks=pytest.mark.slow)]
)
def test_compare_follows_it(otfpf, flags):
    write(y=LEVELS + 0.5)
    status, output, errors = otfpf("compare", "m.toml", "d.csv", "--json", "-o", "o.csv", *flags)
    assert status == 0, errors
    assert_allclose(pd.read_csv("o.csv")["y_predicted"], LEVELS, atol=1e-7)
    assert_allclose(json.loads(output)["rmse"]["y"], 0.5)


@pytest.mark.slow
def test_a_fitted_file_keeps_it(otfpf):
    write(y=2 * LEVELS, gain='"g"', parameters="g = { start = 1 }")
    status, output, errors = otfpf("fit", "m.toml", "d.csv", "--json", "-o", "fitted.toml")
    assert status == 0, errors
    assert_allclose(json.loads(output)["params"]["g"], 2, rtol=1e-6)
    assert 'interpolate = "spline"' in Path("fitted.toml").read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"ts": [0, 1, 3, 3, 5, 7]},
            "line 5, column 't': '3' repeats the time of line 4, but a spl",
        ),
        ({"interpolate": '"cubic"'}, "or \"spline\", but found 'cubic'"),
        ({"interpolate": '"true"'}, "true or false without quotes"),
    ],
)
@pytest.mark.parametrize("command", ["filter", "fit", "compare"])
def test_mistakes_are_named(otfpf, command, changes, message):
    write(gain='"g"', parameters="g = { start = 1 }", **changes)
    status, _, errors = otfpf(command, "m.toml", "d.csv")
    assert status != 0 and message in errors
