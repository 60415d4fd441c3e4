"""What a fit compiles, what it shows meanwhile, and its Hessian by differences."""

import io
import signal
import sys
import threading

import jax
import numpy as np
import pytest
from cases import KEY, scalar
from compilations import compilations
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import otfpf_jax as fpf
from otfpf_jax._engine.programs import _interruptibly
from otfpf_jax._fitting.searches.base import Iterate
from otfpf_jax._fitting.searches.differences import hessian_by_differences

DRAWS = np.random.default_rng(0).normal(3, 2, 3000)
START = {"mean": 1.0, "variance": fpf.Positive(1.0)}


def samples(values):
    return fpf.Samples(np.arange(len(values)), values)


def independent(p):
    return fpf.LinearModel(A=0, C=0, c=p["mean"], R=p["variance"], prior=fpf.Gaussian(0, 1))


def assert_sample_moments(fitted, y):
    assert_allclose(fitted.estimates, [y.mean(), y.var()], rtol=1e-6)
    errors = [y.std() / len(y) ** 0.5, y.var() * (2 / len(y)) ** 0.5]
    assert_allclose(list(fitted.stderr.values()), errors, rtol=1e-5)


@pytest.mark.slow
def test_another_build_and_a_nearby_length_share_the_compiled_filter():
    def white_noise(variance):
        return fpf.LinearModel(
            A=-50.0, b=150, C=1, Q=100 * variance, R=0, prior=fpf.Gaussian(3, variance)
        )

    # One fit compiles this build, and another the filter for long records. They have never met.
    fpf.fit(white_noise, fpf.Positive(1.0), samples(DRAWS[:100]))
    assert_sample_moments(fpf.fit(independent, START, samples(DRAWS[:400])), DRAWS[:400])
    y = DRAWS[:427]
    with compilations() as names:
        fitted = fpf.fit(white_noise, fpf.Positive(1.0), samples(y))
    assert names == []
    assert_allclose(fitted.params, np.mean((y - 3) ** 2), rtol=1e-6)


def test_a_build_that_reads_a_changed_variable_is_traced_again():
    def build(p):
        return independent({"mean": p["mean"] + offset, "variance": p["variance"]})

    for offset in (0.0, 10.0):
        assert_sample_moments(fpf.fit(build, START, samples(DRAWS[:100])), DRAWS[:100] - offset)


@pytest.mark.slow
def test_thirty_lengths_are_one_program_and_a_doubt_names_its_record():
    ends = np.cumsum(np.arange(60, 120, 2))
    parts = np.split(DRAWS[: ends[-1]].copy(), ends[:-1])
    parts[7][5] = 90
    with compilations() as names, pytest.warns(fpf.FilterWarning, match=r"row 5\).*Record 7"):
        fitted = fpf.fit(independent, START, [samples(part) for part in parts])
    assert len(names) < 10
    assert_sample_moments(fitted, np.concatenate(parts))
    assert_allclose(fitted.bic, 2 * np.log(ends[-1]) - 2 * fitted.log_likelihood)


def test_a_nonlinear_fit_is_least_squares_and_its_errors_need_no_further_trace():
    ts = np.linspace(0, 4, 30)
    y = 1 / (1 + 0.7 * ts) + 0.01 * (DRAWS[:30] - 3)

    traces = []

    def build(rate):
        traces.append(rate)
        return scalar(lambda t, x, u: -rate * x**2, R=4e-4)

    def fit_and_count(stderr):
        traces.clear()
        data, filter = fpf.Samples(ts, y), fpf.OTFPF(3)
        return fpf.fit(build, 0.3, data, filter=filter, key=KEY, stderr=stderr), len(traces)

    # Even a fit that finds its programs compiled calls `build`, to see whether it has changed.
    (_, first), (_, repeated), (fitted, with_errors) = map(fit_and_count, [False, False, True])
    assert first > repeated == with_errors
    rate = least_squares(lambda k: 1 / (1 + k * ts) - y, 0.3, xtol=1e-14).x[0]
    curve = 1 / (1 + rate * ts)
    information = ((ts * curve**2) ** 2 + (curve - y) * 2 * ts**2 * curve**3).sum() / 4e-4
    assert_allclose([fitted.params, fitted.stderr], [rate, information**-0.5], rtol=1e-5)


def test_a_coefficient_with_a_reverse_rule_alone_is_fitted():
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))

    def build(p):
        return independent(p | {"mean": same(p["mean"])})

    data, filter = samples(DRAWS[:100]), fpf.EnKF(2)
    assert_sample_moments(fpf.fit(build, START, data, filter=filter, key=KEY), DRAWS[:100])


def test_differences_find_any_units_and_give_up_at_a_jump_or_a_flat_direction():
    def hessian(matrix, jump=0.0):
        def evaluate(x):
            return Iterate(x, np.float64(0), matrix @ x + jump * (x[0] > 1e-7))

        return hessian_by_differences(evaluate, np.zeros(2), np.zeros(2, bool))

    plain = np.array([[2.0, 0.9], [0.9, 1.0]])
    scaled = plain * np.outer([1e9, 1e-9], [1e9, 1e-9])
    assert_allclose(hessian(scaled), scaled, rtol=1e-10)
    assert hessian(plain, jump=1e-6) is None
    assert hessian(np.ones((2, 2))) is None


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_bar_says_that_it_compiles_and_then_shows_each_step(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    steps = int(fpf.fit(independent, START, samples(DRAWS[:100])).steps)
    shown = sys.stderr.getvalue()
    places = [
        shown.index(text) for text in ["compiling", *(f" {k + 1} steps" for k in range(steps))]
    ]
    assert places == sorted(places)
    assert "log-likelihood -2" in shown


def test_ctrl_c_does_not_wait_for_the_compiler():
    released, finished = threading.Event(), threading.Event()

    def deaf():
        signal.raise_signal(signal.SIGINT)
        released.wait(60)
        finished.set()

    # A job in a shell's background starts with this signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        _interruptibly(deaf)
    signal.signal(signal.SIGINT, before)
    assert not finished.is_set()
    released.set()
