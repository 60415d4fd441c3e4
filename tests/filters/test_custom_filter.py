"""A user's own update: Sakov and Oke's deterministic EnKF, against a NumPy version."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from cases import KEY, ORDINARY, TS, Y, central_difference, linear, nonlinear, record
from numpy.testing import assert_allclose
from reference import assert_close, posterior
from scipy.stats import multivariate_normal

import otfpf_jax as fpf

START = np.random.default_rng(0).normal(size=(8, 2))
DATA = record(False)


def denkf(forecast, key):
    x, h = forecast.particles, forecast.outputs
    dx, dh = x - x.mean(0), h - h.mean(0)
    gain = jnp.linalg.solve(dh.T @ dh / len(x) + forecast.R, dh.T @ dx / len(x))
    return x + (forecast.y - h.mean(0) - 0.5 * dh) @ gain


FILTER = fpf.CustomFilter(8, denkf)


def in_numpy(y, A=ORDINARY["A"]):
    """Each row's particles and the log-likelihood, with Q = 0. Missing channels are dropped."""
    x, path, total = START, [], 0.0
    for span, row in zip(np.diff(TS, prepend=0), y, strict=True):
        x, seen = x @ scipy.linalg.expm(span * A).T, ~np.isnan(row)
        if seen.any():
            C, S, mean = ORDINARY["C"][seen], np.cov(x.T, bias=True), x.mean(0)
            predicted = C @ S @ C.T + ORDINARY["R"][np.ix_(seen, seen)]
            total += multivariate_normal(C @ mean, predicted).logpdf(row[seen])
            K = S @ C.T @ np.linalg.inv(predicted)
            x = mean + K @ (row[seen] - C @ mean) + (x - mean) @ (np.eye(2) - K @ C / 2).T
        path.append(x)
    return np.array(path), total


def test_it_equals_numpy_with_gaps_under_jit_and_vmap():
    def one(y):
        save = fpf.Save(particles=True)
        return fpf.run(FILTER, linear(Q=0), fpf.Samples(TS, y), particles=START, save=save)

    records = np.array([Y, Y[::-1]])
    result = jax.jit(jax.vmap(one))(records)
    for k, y in enumerate(records):
        path, total = in_numpy(y)
        assert_allclose(result.particles[k], path, atol=1e-12)
        assert_allclose(result.log_likelihood[k], total, rtol=1e-12)


def test_its_gradient_is_that_of_numpy_and_reaches_the_updates_own_parameters():
    class Scaled(eqx.Module):
        spread: float

        def __call__(self, forecast, key):
            x = denkf(forecast, key)
            return x.mean(0) + self.spread * (x - x.mean(0))

    def value(shift, spread):
        filter, model = fpf.CustomFilter(8, Scaled(spread)), linear(Q=0, A=ORDINARY["A"] + shift)
        return fpf.run(filter, model, DATA, particles=START).log_likelihood

    both = jax.jit(jax.value_and_grad(value, (0, 1)))
    exact = central_difference(lambda x: in_numpy(Y, ORDINARY["A"] + x)[1], 0.0)
    by_spread = central_difference(lambda x: both(0.0, x)[0], 1.0)
    assert_allclose(both(0.0, 1.0)[1], [exact, by_spread], rtol=1e-6)


def test_it_smooths_to_the_exact_means_when_its_update_is_exact():
    def square_root(forecast, key):
        x, h = forecast.particles, forecast.outputs
        dx, dh = x - x.mean(0), h - h.mean(0)
        values, vectors = jnp.linalg.eigh(jnp.eye(8) + dh @ jnp.linalg.solve(8 * forecast.R, dh.T))
        return denkf(forecast, key).mean(0) + (vectors / jnp.sqrt(values)) @ vectors.T @ dx

    model = linear(Q=0, mean=START.mean(0), cov=np.cov(START.T, bias=True))
    found = fpf.smooth(fpf.CustomFilter(8, square_root), model, DATA, particles=START)
    exact = posterior(
        TS,
        Y,
        **ORDINARY
        | {"Q": 0 * ORDINARY["Q"], "mean": START.mean(0), "cov": np.cov(START.T, bias=True)},
    )
    assert_close(found, exact.smoothed_mean, exact.smoothed_cov, 1e-9)


@pytest.mark.slow
def test_a_random_update_gets_a_new_key_at_each_row_and_resumes(tmp_path):
    def resample(forecast, key):
        return forecast.particles[jax.random.categorical(key, forecast.log_likelihoods, shape=(8,))]

    def one(rows, **start):
        data = record(False, TS[rows], Y[rows])
        return fpf.run(fpf.CustomFilter(8, resample), nonlinear(), data, **start).state

    fpf.save_state(tmp_path / "state", one(slice(3), key=KEY))
    later = one(slice(3, 6), state=fpf.load_state(tmp_path / "state"))
    assert_allclose(later.particles, one(slice(6), key=KEY).particles, atol=1e-12)


def test_the_log_likelihoods_are_those_of_the_observed_channels():
    filter = fpf.CustomFilter(
        8, lambda forecast, key: forecast.log_likelihoods[:, None] * np.ones(2)
    )
    result = fpf.run(filter, linear(Q=0), fpf.Samples([0], [[np.nan, 0.3]]), particles=START)
    exact = multivariate_normal(0.3, ORDINARY["R"][1, 1]).logpdf(START @ ORDINARY["C"][1])
    assert_allclose(result.state.particles[:, 0], exact, rtol=1e-12)


@pytest.mark.slow
def test_fit_finds_the_mean_of_independent_samples():
    y = np.random.default_rng(1).normal(3, 1, 20)

    def build(c):
        return fpf.LinearModel(A=0, C=0, c=c, prior=fpf.Gaussian(0, 1))

    fitted = fpf.fit(
        build, 0.0, fpf.Samples(np.arange(20), y), filter=FILTER, key=KEY, stderr=False
    )
    assert_allclose(fitted.params, y.mean(), rtol=1e-6)


@pytest.mark.parametrize(
    ("update", "error", "message"),
    [
        (lambda f, key: f.particles.mean(0), ValueError, r"shape \(8, 2\).*shape \(2,\)"),
        (lambda f, key: None, TypeError, "`update` must return the new particles.*NoneType"),
        (lambda f, key: jnp.sqrt(f.particles), fpf.FilterError, "row 0.*`update` returned NaN"),
    ],
)
def test_a_bad_update_is_named(update, error, message):
    with pytest.raises(error, match=message):
        fpf.run(fpf.CustomFilter(8, update), linear(Q=0), DATA, particles=START)
