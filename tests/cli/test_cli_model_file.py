"""Model files and the arithmetic in them."""

import math
import tomllib

import jax
import pytest

from otfpf_jax._cli import limits
from otfpf_jax._cli.errors import CommandError
from otfpf_jax._cli.model_file.document import format_fitted, read_model_file
from otfpf_jax._cli.model_file.expressions import parse_expression

VALUES = {"R": 2.0, "C": 4.0, "lambda": 3.0, "τ": 0.5}
MODEL = """
[data]
time = "year"
observe = ["volume"]

[parameters]
rate = { start = 100, positive = true }

[model]
A = 0
C = 1
Q = "rate"
prior = { mean = 1000, cov = 1e7 }
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        path = tmp_path / "model.toml"
        path.write_text(text, encoding=encoding)
        return read_model_file(path, [])

    return read


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-1/(R*C)", -0.125),
        ("C - R - 1", 1),
        ("C / R / 2", 1),
        ("-R**2", -4),
        ("1 + R^2 * 3", 13),
        ("R ** lambda ** 2", 512),
        ("R**-1 + +τ", 1),
        ("2*pi * sqrt(C) * exp(0)", 4 * math.pi),
        ("max(R, min(C, 3)) + atan2(0, -1)", 3 + math.pi),
        ("1.5e1 − .5", 14.5),
        ("(" * limits.EXPRESSION_DEPTH + "R" + ")" * limits.EXPRESSION_DEPTH, 2),
    ],
)
def test_arithmetic_follows_the_usual_precedence(text, value):
    assert float(parse_expression(text, VALUES).evaluate(VALUES)) == pytest.approx(value)


def test_an_expression_can_be_differentiated():
    gradient = jax.grad(parse_expression("-1/(R*C)", VALUES).evaluate)(VALUES)
    assert gradient == {"R": 1 / 16, "C": 1 / 32, "lambda": 0, "τ": 0}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lamda", "Did you mean 'lambda'"),
        ("r", "Did you mean 'R'"),
        ("sqr(R)", "Did you mean 'sqrt'"),
        ("__import__('os')", "unknown function"),
        ("R.real", "found '.'"),
        ("R[0]", r"found '\['"),
        ("R if C else 1", "found 'if'"),
        ("2R", "found 'R'"),
        ("1,5", "found ','"),
        ("(R", "found the end"),
        ("", "found the end"),
        ("(" * 33 + "R" + ")" * 33, "deeper than the limit of 32"),
        ("-" * 999 + "R", "deeper than the limit"),
        ("R+" * 500 + "R", "longer than the limit of 1,000"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_but_arithmetic_on_known_names_is_refused(text, message):
    with pytest.raises(CommandError, match=message):
        parse_expression(text, VALUES)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[parameters]", "[parameter]", "Did you mean 'parameters'"),
        ("observe", "observed", r"\[data\]: unknown key 'observed'. Did you mean 'observe'"),
        ("positive", "postive", "rate: unknown key 'postive'. Did you mean 'positive'"),
        ("Q =", "q =", "Did you mean 'Q'"),
        ("cov", "covar", "prior: unknown key 'covar'. Did you mean 'cov'"),
        ('"rate"', '"rte"', "Q: unknown parameter 'rte'. Did you mean 'rate'"),
        ("[data]", '[data]\ntime_unit = "days"', "Did you mean 'day'"),
        ("[data]", '[data]\ninputs = ["u"]', "needs B or D"),
        ("C = 1", "C = 1\nB = 1", "names no inputs"),
        ('["volume"]', '["year"]', "'year' is named twice"),
        ("C = 1", "", "'C' is missing"),
        ("A = 0", "A = [[0, 1], [0]]", "A: .*rows of equal length"),
        ("A = 0", "A = 0\nF = 1", "exactly one of"),
        ("A = 0", 'drift = "0"', "C has no place beside drift"),
        ("A = 0", 'A = 0\nsensor = "poison"', "sensor: .*Did you mean 'poisson'"),
        ("A = 0", 'A = 0\nsensor = "binomial"', "sensor: binomial: 'trials' is missing"),
        ("A = 0\nC = 1", 'states = "x"\ndrift = "-X"\nobserve = "x"', "drift: .*Did you mean 'x'"),
        ("A = 0\nC = 1", 'states = "rate"\ndrift = 0\nobserve = 0', "'rate' has two meanings"),
        ("{ mean = 1000, cov = 1e7 }", '"stationery"', "prior: .*Did you mean 'stationary'"),
        ("[data]", '[data]\ntime_zone = "Europe/Berln"', "time_zone: .*'Europe/Berlin'"),
        ("A = 0", "A = true", "A: expected a finite number"),
        ("A = 0", "A = nan", "A: expected a finite number"),
        ("A = 0", "A = -rate", "not a valid TOML.*line 10"),
        ("A = 0", "A = " + "[" * 5000, "nested too deeply"),
        ("start = 100", "start = 0", "above zero"),
        ("positive = true", "low = 0", "both low and high"),
        ("positive = true", "low = 0, high = 1", "between low and high"),
        ("[data]", "version = 2\nnovelty = 1\n[data]", "format version 2.*Upgrade"),
        ("[data]", "#" * limits.MODEL_BYTES, "larger than the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_reported_with_its_place(read, old, new, message):
    with pytest.raises(CommandError, match=f"model.toml: .*{message}"):
        read(MODEL.replace(old, new))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_file_may_come_from_notepad(read, encoding):
    assert read(MODEL, encoding).parameters["rate"].start == 100


def test_a_fitted_file_keeps_everything_and_every_digit(read):
    text = MODEL.replace("volume", r"a \"b\" \\ é").replace("rate =", '"τ" =').replace("rate", "τ")
    written = format_fitted(
        read(text), {"estimate": {"τ": 0.1 + 0.2}, "stderr": {"τ": math.inf}}, {}
    )
    expected = tomllib.loads(text) | {"version": 1}
    expected["parameters"]["τ"] |= {"estimate": 0.1 + 0.2, "stderr": math.inf}
    assert tomllib.loads(written) == expected
    assert read(written).parameters["τ"].estimate == 0.1 + 0.2
