"""`random = true` and `cov = inf` in a model file."""

import json
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

MODEL = """
[data]
observe = ["y"]
series = "who"

[parameters]
level = { start = 0, random = true }
r = { start = 1, positive = true }

[model]
F = 1
C = 1
Q = 0
R = "r"
prior = { mean = "level", cov = 0 }
"""
NAMES = ["Ann B.", "007", 'the "third"', "Zoë"]
Y = np.array([[0.0, 1], [2, 3], [4, 5], [7, 6]])


@pytest.fixture(autouse=True)
def files(otfpf):
    Path("model.toml").write_text(MODEL)
    pd.DataFrame({"who": np.repeat(NAMES, 2), "y": Y.ravel()}).to_csv("data.csv", index=False)


def test_each_series_is_filtered_with_its_own_values(otfpf):
    status, output, _ = otfpf("fit", "model.toml", "data.csv", "--json", "-o", "fitted.toml")
    found, between = json.loads(output), Y.mean(1).var() - 0.25
    own = 3.5 + (Y.mean(1) - 3.5) * between / (between + 0.25)
    assert status == 0 and found["random_sd_stderr"]["level"] > 0
    assert_allclose(found["random_sd"]["level"], between**0.5, rtol=1e-5)
    assert_allclose([found["individual"][name]["level"] for name in NAMES], own, rtol=1e-5)
    assert "sd(level)" in otfpf("fit", "fitted.toml", "data.csv")[1]

    with Path("data.csv").open("a") as file:
        file.write("new,9\n")
    status, output, errors = otfpf("filter", "fitted.toml", "data.csv")
    assert status == 0 and "no values of level for series 'new'" in errors
    assert_allclose(pd.read_csv(StringIO(output))["x0"], [*own.repeat(2), 3.5], rtol=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('series = "who"', "", "needs series under [data]"),
        ("random = true", 'random = "yes"', "random must be true or false"),
        ("random = true", "sd = 1", "needs random = true"),
        ("Q = 0", "Q = inf", "expected a finite number"),
        ("cov = 0", "cov = -inf", "expected a finite number"),
        ("[model]", "[individual]\na = { levl = 1 }\n[model]", "unknown key 'levl'"),
    ],
)
def test_mistakes_are_named(otfpf, old, new, message):
    Path("model.toml").write_text(MODEL.replace(old, new))
    status, _, errors = otfpf("fit", "model.toml", "data.csv")
    assert status == 1 and message in errors


def test_one_series_is_no_population(otfpf):
    Path("data.csv").write_text("who,y\na,1\na,2\n")
    assert (
        "needs several series, but data.csv holds only 'a'"
        in otfpf("fit", "model.toml", "data.csv")[2]
    )


@pytest.mark.slow
@pytest.mark.parametrize("cov", ["inf", '[["inf"]]'])
def test_a_diffuse_prior_is_fitted_written_back_and_resumed(otfpf, cov):
    text = MODEL.replace("level = { start = 0, random = true }", "")
    Path("model.toml").write_text(text.replace('"level", cov = 0', f"0, cov = {cov}"))
    found = json.loads(otfpf("fit", "model.toml", "data.csv", "--json", "-o", "fitted.toml")[1])
    assert_allclose(found["params"]["r"], Y.var(1, ddof=1).mean(), rtol=1e-6)

    text = Path("fitted.toml").read_text().replace("[data]", '[data]\ntime = "t"')
    Path("fitted.toml").write_text(text)
    Path("first.csv").write_text("who,t,y\na,0,NA\na,1,NA\nb,0,1\n")
    Path("later.csv").write_text("who,t,y\na,2,5\nb,1,2\n")
    options = "--save-state", "state.zip", "--plot", "first.png", "--quantiles", "0.1"
    status, output, errors = otfpf("filter", "fitted.toml", "first.csv", *options)
    assert status == 0 and "not settled" in errors
    assert_allclose(pd.read_csv(StringIO(output))["x0_std"], [np.inf, np.inf, 0.5**0.5], rtol=1e-6)
    later = pd.read_csv(
        StringIO(otfpf("filter", "fitted.toml", "later.csv", "--state", "state.zip")[1])
    )
    assert_allclose(later[["x0", "x0_std"]], [[5, 0.5**0.5], [1.5, 0.5]], rtol=1e-6)
