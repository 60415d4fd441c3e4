"""Fisher scoring, against least squares and closed forms, and the choice of how to compile."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, minimize

import otfpf_jax as fpf
from otfpf_jax._fitting.compiling import Upgrading
from otfpf_jax._fitting.evaluators import open_evaluator
from otfpf_jax._fitting.likelihood import ParametricModel
from otfpf_jax._fitting.searches.default import DefaultSearch
from otfpf_jax._fitting.space import Space

RNG = np.random.default_rng(0)
ROWS = np.arange(40)
START = {"rate": fpf.Bounded(0.5, 0, 1), "size": 1.0, "r": fpf.Positive(1)}


def decay(p, dose=1):
    """yₜ = dose × size × rateᵗ, and noise."""
    return fpf.DiscreteNonlinearModel(
        step=lambda t, x, u: p["rate"] * x,
        observe=lambda t, x, u: x,
        Q=0,
        R=p["r"],
        prior=fpf.Gaussian(dose * p["size"], 0),
    )


def noisy(dose=1, rows=ROWS):
    y = dose * 30 * 0.9**rows + 0.5 * RNG.normal(size=len(rows))
    return np.where(rows % 7 == 3, np.nan, y)


Y, OTHER, SHORT = noisy(), noisy(), noisy(2, ROWS[:25])


def by_least_squares(*records):
    """rate, r and size, and the standard error of r, for pairs of a dose and readings."""

    def errors(p):
        every = np.hstack([y - dose * p[1] * p[0] ** np.arange(len(y)) for dose, y in records])
        return every[~np.isnan(every)]

    found = least_squares(errors, [0.9, 30], xtol=1e-14, ftol=1e-14)
    r = np.mean(found.fun**2)
    return {"rate": found.x[0], "size": found.x[1], "r": r}, r * (2 / len(found.fun)) ** 0.5


def assert_agrees(params, stderr, *records, rtol=1e-6):
    expected, of_r = by_least_squares(*records)
    for name, value in expected.items():
        assert_allclose(params[name], value, rtol=rtol, err_msg=name)
    assert_allclose(stderr["r"], of_r, rtol=100 * rtol)


def test_a_simulation_error_is_minimised_in_few_steps():
    fitted = fpf.fit(decay, START, fpf.Samples(ROWS, Y))
    assert_agrees(fitted.params, fitted.stderr, (1, Y))
    assert fitted.converged and fitted.steps <= 16 and (np.diff(fitted.history) >= 0).all()
    assert "exact" in fitted.summary()
    assert pickle.loads(pickle.dumps(fitted.params)) == fitted.params


@pytest.mark.slow
def test_records_of_different_lengths_with_covariates():
    records = [fpf.Samples(ROWS[: len(y)], y) for y in (Y, SHORT)]
    fitted = fpf.fit(decay, START, records, covariates=[1.0, 2.0])
    assert_agrees(fitted.params, fitted.stderr, (1, Y), (2, SHORT))


@pytest.mark.slow
def test_under_jit_and_vmap():
    def one(y):
        fitted = fpf.fit(decay, START, fpf.Samples(ROWS, y))
        return fitted.params, fitted.stderr, fitted.converged & (fitted.steps <= 16)

    params, stderr, quick = jax.jit(jax.vmap(one))(np.stack([Y, OTHER]))
    assert quick.all()
    for k, y in enumerate([Y, OTHER]):
        assert_agrees(*jax.tree.map(lambda x, k=k: x[k], (params, stderr)), (1, y))


@pytest.mark.slow
def test_in_single_precision():
    with jax.enable_x64(False):
        fitted = fpf.fit(decay, START, fpf.Samples(ROWS, Y))
    assert fitted.converged and fitted.estimates.dtype == np.float32
    assert_agrees(fitted.params, fitted.stderr, (1, Y), rtol=1e-3)


@pytest.mark.slow
def test_a_penalty_and_a_bound_that_holds_the_optimum():
    def penalty(p):
        return (p["size"] - 25) ** 2

    def loss(p):
        errors = (Y - p[0] * 0.85**ROWS)[~np.isnan(Y)]
        return 0.5 * (errors**2 / np.exp(p[1]) + p[1]).sum() + (p[0] - 25) ** 2

    start = START | {"rate": fpf.Bounded(0.5, 0, 0.85)}
    with pytest.warns(fpf.FitWarning, match="flat in rate"):
        fitted = fpf.fit(decay, start, fpf.Samples(ROWS, Y), penalty=penalty)
    size, log_r = minimize(loss, [25, 0], method="Nelder-Mead", tol=1e-10).x
    found = [fitted.params[name] for name in ("rate", "size", "r")]
    assert_allclose(found, [0.85, size, np.exp(log_r)], rtol=1e-5)


def test_counts_agree_with_a_poisson_regression():
    def build(p):
        return fpf.DiscreteNonlinearModel(
            step=lambda t, x, u: x + p[1],
            observe=lambda t, x, u: x,
            Q=0,
            sensor=fpf.sensors.Poisson(),
            prior=fpf.Gaussian(p[0], 0),
        )

    y = np.random.default_rng(1).poisson(np.exp(5 - 0.1 * ROWS))
    fitted = fpf.fit(build, np.zeros(2), fpf.Samples(ROWS, y))
    peer = sm.GLM(y, sm.add_constant(ROWS), sm.families.Poisson()).fit(tol=1e-12)
    assert_allclose(fitted.params, peer.params, rtol=1e-6)
    assert_allclose(fitted.stderr, peer.bse, rtol=1e-4)


def test_the_information_of_an_autoregression_is_the_closed_form():
    """Row t is N(a yₜ₋₁, q), so I = diag(Σ yₜ₋₁² / q, n / 2q²), and the penalty adds its bend."""

    def build(p):
        parts = {"step": lambda t, x, u: p[0] * x, "observe": lambda t, x, u: x}
        return fpf.DiscreteNonlinearModel(**parts, Q=p[1], R=0, prior=fpf.Gaussian(0, 1))

    y, start = np.random.default_rng(2).normal(size=20), np.array([0.6, 1.5])
    parametric = ParametricModel(build, Space.of(start, False), lambda p: 3 * p[0] * p[1])
    arguments = fpf.EKF(), [fpf.Samples(ROWS[:20], y)], [()], None, DefaultSearch(1)
    with open_evaluator(parametric, *arguments) as evaluator:
        found = evaluator.evaluate(start).information
    assert_allclose(found, [[(y[:-1] ** 2).sum() / 1.5, 3], [3, 19 / 2 / 1.5**2]], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["host", "jit"])
def test_a_build_with_only_a_reverse_rule_is_still_fitted(wrap):
    @jax.custom_vjp
    def doubled(x):
        return 2 * x

    doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))

    def size(y):
        def build(p):
            return decay({"rate": 0.9, "size": doubled(p), "r": 1})

        return fpf.fit(build, 1.0, fpf.Samples(ROWS, y), stderr=False).params

    curve = np.where(np.isnan(Y), 0, 0.9**ROWS)
    assert_allclose(2 * wrap(size)(Y), np.nansum(curve * Y) / (curve**2).sum(), rtol=1e-6)


def test_many_parameters_in_unlike_units_converge():
    """Forty means, each with a noise of its own size, are as many separate averages."""
    sizes = np.geomspace(1e-2, 1e2, 40)
    y = 1 + sizes * np.random.default_rng(3).normal(size=(30, 40))

    def build(means):
        prior = fpf.Gaussian(0, 1)
        return fpf.DiscreteLinearModel(F=0, C=np.zeros((40, 1)), c=means, R=sizes**2, prior=prior)

    fitted = fpf.fit(build, jnp.zeros(40), fpf.Samples(ROWS[:30], y), stderr=False, max_steps=150)
    assert_allclose(fitted.params / sizes, y.mean(0) / sizes, atol=1e-3)


@pytest.mark.parametrize(
    ("seconds", "calls", "quick_calls"),
    [(0.01, 100, 100), (0.5, 50, 1), (0.0625, 400, 97)],
    ids=["short", "slow rows", "longer than expected"],
)
def test_quick_code_is_replaced_once_that_would_pay(seconds, calls, quick_calls):
    """Compiling takes 3 s, so code is optimised once over 6 s of work are thought to be left."""
    now, used = [0.0], []

    def compile_it(quickly):
        def program(x):
            now[0] += seconds
            used.append(quickly)
            return x + 1

        now[0] += 3
        return program

    program = Upgrading(compile_it, 50, lambda: now[0])
    assert [program(k) for k in range(calls)] == list(range(1, calls + 1))
    assert used == [True] * quick_calls + [False] * (calls - quick_calls)
