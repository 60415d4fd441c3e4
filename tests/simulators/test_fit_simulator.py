"""Fitting models that draw their own noise, against the maxima of exact forward recursions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import KEY
from chains import Autoregression, Regimes, exact, maximum, samples
from numpy.testing import assert_allclose
from numpyro import distributions as laws
from scipy import optimize, stats

import otfpf_jax as fpf

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::otfpf_jax.FitWarning")


@pytest.mark.parametrize(
    ("case", "rows", "double"),
    [
        pytest.param(Autoregression, 100, True, marks=slow),
        pytest.param(Regimes, 200, False, marks=slow),
        (Regimes, 60, True),
    ],
)
def test_a_default_fit_finds_the_maximum_and_its_errors(case, rows, double):
    y = case.record(rows)
    with jax.enable_x64(double):
        start = {k: jax.tree.map(np.asarray, x) for k, x in case.start.items()}
        fitted = fpf.fit(case.model, start, samples(y), key=KEY)
    (best, errors), true = maximum(case, y), exact(case, y)(np.asarray(fitted.estimates, float))
    assert fitted.converged and fitted.trusted and true > best - 0.3
    assert_allclose(np.diag(fitted.cov) ** 0.5, errors, rtol=0.25)
    stderr = float(fitted.log_likelihood_stderr)
    assert abs(float(fitted.log_likelihood) - true) < 4 * stderr < 1
    assert f"± {stderr:.2f}, AIC" in fitted.summary() and np.isfinite(fitted.likelihood_error)


TRIALS = stats.binom.rvs(40, 0.5, size=30, random_state=0) + np.random.default_rng(0).normal(
    0, 3, 30
)


def trials(p):
    """Each row is an independent binomial count, of which only the number of trials is unknown."""

    def count(draw):
        return draw(laws.Binomial(p["n"], 0.5))

    return fpf.SimulatorModel(
        step=lambda t, x, u, draw: count(draw), observe=lambda t, x, u: x, R=9, prior=count
    )


def of_trials(n):
    counts = np.arange(100)
    readings = stats.norm.pdf(TRIALS[:, None], counts, 3)
    return np.log(readings @ stats.binom.pmf(counts, round(float(n)), 0.5)).sum()


@slow
def test_a_number_of_trials_is_fitted_and_what_has_no_effect_is_named():
    with pytest.warns(fpf.FitWarning, match="say nothing of, unused"):
        start = {"n": fpf.Positive(20), "unused": 1.0}
        fitted = fpf.fit(trials, start, samples(TRIALS), key=KEY)
    assert of_trials(fitted.params["n"]) > max(map(of_trials, range(20, 60))) - 0.3
    assert np.isinf(fitted.stderr["unused"]) and np.isfinite(fitted.stderr["n"])


@slow
def test_a_rate_and_the_share_of_it_that_is_seen_are_confounded():
    def thinned(p):
        def count(draw):
            return draw(laws.Binomial(draw(laws.Poisson(p["rate"])), p["seen"]))

        parts = {"observe": lambda t, x, u: x, "prior": count, "R": 9}
        return fpf.SimulatorModel(step=lambda t, x, u, draw: count(draw), **parts)

    start = {"rate": fpf.Positive(30), "seen": fpf.Bounded(0.5, 0, 1)}
    with pytest.warns(fpf.FitWarning, match="cannot tell apart, or say nothing of, rate, seen"):
        fpf.fit(thinned, start, samples(TRIALS), key=KEY)


@slow
def test_an_optimiser_refuses_a_parameter_that_has_no_gradient():
    with pytest.raises(ValueError, match="no gradient in `n`"):
        fpf.fit(trials, {"n": 20.0}, samples(TRIALS), key=KEY, optimizer=optax.adam(0.1))


@slow
def test_an_optimiser_follows_the_gradient_and_is_judged():
    y = Regimes.record(100)

    def fit(rate):
        options = {"key": KEY, "optimizer": optax.adam(rate), "max_steps": 150}
        return fpf.fit(Regimes.model, Regimes.start, samples(y), **options)

    assert exact(Regimes, y)(np.asarray(fit(0.05).estimates)) > maximum(Regimes, y)[0] - 0.3
    with pytest.warns(fpf.FitWarning, match="not converged"):
        assert not fit(0.001).converged


@slow
def test_records_a_penalty_and_a_profile():
    records = [Regimes.record(rows, seed) for seed, rows in enumerate([30, 50])]
    start = {"mu": 1.0, "p": fpf.Fixed(0.1), "q": fpf.Fixed(0.2)}

    def true(mu):
        return sum(exact(Regimes, y)([mu, 0.1, 0.2]) for y in records)

    def penalty(p):
        return 10 * (p["mu"] - 2) ** 2

    data = list(map(samples, records))
    fitted = fpf.fit(Regimes.model, start, data, key=KEY, penalty=penalty, stderr=False)
    best = optimize.minimize_scalar(lambda mu: penalty({"mu": mu}) - true(mu), (1, 3))
    assert penalty(fitted.params) - true(float(fitted.params["mu"])) < best.fun + 0.3
    assert fitted.stderr is None
    # Its standard error is at most that of 32 runs that scatter by 0.6.
    profile = fpf.profile_likelihood(Regimes.model, start, data, "mu", [2.0], key=KEY)
    assert abs(profile[0] - true(2.0)) < 4 * 0.6 / 32**0.5


@slow
def test_readings_with_no_noise_are_fitted_from_a_start_that_rules_out_many_runs():
    y = Autoregression.chain(Autoregression.truth, []).draw_states(np.random.default_rng(0), 15)
    sensor = fpf.sensors.Density(lambda y, s, u: jnp.where(y == s, 0, -jnp.inf))

    def true(b):
        chain = Autoregression.chain({"a": 0.6, "b": float(b)}, y)
        return np.log(chain.first[y[0]]) + np.log(chain.step[y[:-1], y[1:]]).sum()

    def build(b):
        return Autoregression.model({"a": 0.6, "b": b}, R=1, sensor=sensor)

    fitted = fpf.fit(build, fpf.Positive(0.7), samples(y), key=KEY)
    assert fitted.converged and true(fitted.params) > max(map(true, np.arange(1, 5, 0.05))) - 0.3


@slow
def test_too_few_particles_are_warned_of():
    data, options = samples(Autoregression.record(100)), {"key": KEY, "max_steps": 3}
    with (
        pytest.warns(fpf.FitWarning, match="not converged"),
        pytest.warns(fpf.FilterWarning, match=r"scatters by .* `filter=BootstrapFilter\(\d+\)`"),
    ):
        fpf.fit(
            Autoregression.model,
            Autoregression.start,
            data,
            filter=fpf.BootstrapFilter(8),
            **options,
        )


def test_what_such_a_fit_cannot_do_is_refused():
    data = samples(Regimes.record(5))
    with pytest.raises(ValueError, match="`key` is needed to fit a SimulatorModel"):
        fpf.fit(Regimes.model, Regimes.start, data)
    with pytest.raises(TypeError, match="cannot run under `jit`"):
        jax.vmap(lambda key: fpf.fit(Regimes.model, Regimes.start, data, key=key))(KEY[None])
    with pytest.raises(ValueError, match=r"`prior\(draw\)`"):
        fpf.fit(Regimes.model, Regimes.start | {"mu": fpf.Random(1.0)}, [data] * 2, key=KEY)
