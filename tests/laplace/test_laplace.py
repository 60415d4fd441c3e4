"""`Laplace` against grids, dense algebra and importance sampling that share no code with it."""

import hard_starts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sensor_grid
from cases import KEY
from numpy.testing import assert_allclose
from posteriors import PROBLEMS
from scipy import linalg, stats

import otfpf_jax as fpf

KEYS = jax.random.split(KEY, 16)


def over_keys(verb, filter, model, data):
    return jax.vmap(lambda key: verb(filter, model, data, key=key))(KEYS)


def assert_unbiased(log_likelihoods, truth):
    """The likelihood itself is unbiased, and not its logarithm."""
    ratios = np.exp(np.asarray(log_likelihoods) - truth)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 500])
def test_an_outlier_in_the_first_row_is_taken_back(level):
    y = hard_starts.outlier_record(level)
    truth, _, (mean, sd) = hard_starts.outlier_answer(y)
    result = fpf.smooth(fpf.Laplace(), hard_starts.outlier_model(), fpf.Samples(np.arange(60), y))
    assert result.trusted and abs(result.log_likelihood - truth) < 0.3
    assert np.abs((result.mean[:, 0] - mean) / sd).max() < 0.15
    assert_allclose(result.var[:, 0] ** 0.5, sd, rtol=0.1)


@pytest.mark.slow
def test_weights_correct_the_likelihood_after_an_outlier():
    y = hard_starts.outlier_record()
    truth, data = hard_starts.outlier_answer(y)[0], fpf.Samples(np.arange(60), y)
    found = over_keys(fpf.smooth, fpf.Laplace(256), hard_starts.outlier_model(), data)
    assert found.trusted.all() and np.abs(found.log_likelihood - truth).max() < 0.1
    assert_unbiased(found.log_likelihood, truth)


@pytest.mark.slow
def test_a_run_uses_no_later_row_and_recovers_from_the_outlier():
    y, model = hard_starts.outlier_record(), hard_starts.outlier_model()
    mean, sd = hard_starts.outlier_answer(y)[1]
    other = np.where(np.arange(60) > 10, y + 7, y)
    first, second = (
        fpf.run(fpf.Laplace(), model, fpf.Samples(np.arange(60), x)) for x in (y, other)
    )
    assert_allclose(first.mean[:11], second.mean[:11], rtol=1e-9)
    assert_allclose(first.var[:11], second.var[:11], rtol=1e-9)
    assert np.abs((first.mean[:, 0] - mean) / sd)[3:].max() < 0.3
    ahead = fpf.forecast(fpf.Laplace(), model, first.state, [69])
    assert_allclose(ahead.var[0], first.var[-1] + 10 * 0.09)
    assert ahead.log_likelihood == 0


@pytest.mark.slow
def test_a_binary_regression_under_a_wide_prior():
    model, data, (truth, mean, sd) = hard_starts.binary_regression()
    found = over_keys(fpf.smooth, fpf.Laplace(256), model, data)
    assert found.trusted.all() and np.abs(found.log_likelihood - truth).max() < 0.3
    # The mode is 0.3 standard deviations from the mean, and the reference is good to 0.01.
    assert np.abs((found.mean[:, 0].mean(0) - mean) / sd).max() < 0.05
    assert_allclose(found.var[:, 0].mean(0) ** 0.5, sd, rtol=4 / (2 * 16 * 128) ** 0.5)


@pytest.mark.slow
def test_the_pounds_volatility():
    y, (phi, sigma, level) = sensor_grid.pound(), (0.975, 0.16, -0.9)
    prior, sensor = fpf.Gaussian(0, sigma**2 / (1 - phi**2)), fpf.sensors.Volatility()
    model = fpf.DiscreteLinearModel(F=phi, Q=sigma**2, C=1, c=level, sensor=sensor, prior=prior)
    truth = sensor_grid.log_likelihood(
        lambda y, s: stats.norm.logpdf(y, 0, np.exp(s / 2)), y, phi, sigma, level
    )
    found = over_keys(fpf.smooth, fpf.Laplace(256), model, fpf.Samples(np.arange(len(y)), y))
    assert np.abs(found.log_likelihood - truth).max() < 0.1
    assert_unbiased(found.log_likelihood, truth)


def test_it_is_laplaces_formula_with_singular_noise_and_prior_gaps_inputs_and_two_laws():
    rng, rows = np.random.default_rng(3), 12
    F, B, C = np.array([[1, 1], [0, 0.8]]), np.array([[0.0], [0.1]]), np.array([[1, 0], [0.5, 2]])
    u, y = rng.normal(size=rows), np.c_[rng.poisson(2, rows), rng.normal(size=rows)]
    y[[2, 7], 0], y[1::2, 1] = np.nan, np.nan
    sensor, prior = [fpf.sensors.Poisson(), fpf.sensors.Normal(0.5)], fpf.Gaussian([0, 0.1], [9, 0])
    model = fpf.DiscreteLinearModel(F=F, B=B, C=C, Q=[0, 0.04], sensor=sensor, prior=prior)
    result = fpf.smooth(fpf.Laplace(), model, fpf.Samples(np.arange(rows), y, inputs=u))

    # Each state is offset + loading @ e, for standard normal e.
    offsets, loadings = [np.array([0, 0.1])], [np.outer([3, 0], np.eye(rows)[0])]
    for k in range(1, rows):
        offsets.append(F @ offsets[-1] + B[:, 0] * u[k - 1])
        loadings.append(F @ loadings[-1] + np.outer([0, 0.2], np.eye(rows)[k]))
    offsets, loadings, seen, e = np.array(offsets), np.array(loadings), ~np.isnan(y), np.zeros(rows)
    design = (C @ loadings)[seen]
    for _ in range(60):
        s = (offsets + loadings @ e) @ C.T
        slopes = np.c_[y[:, 0] - np.exp(s[:, 0]), 2 * (y[:, 1] - s[:, 1])][seen]
        hessian = np.eye(rows) + design.T * np.c_[np.exp(s[:, 0]), np.full(rows, 2)][seen] @ design
        e += linalg.solve(hessian, design.T @ slopes - e)
    logs = (
        stats.poisson.logpmf(y[:, 0], np.exp(s[:, 0])),
        stats.norm.logpdf(*np.c_[y, s].T[1::2], 0.5**0.5),
    )
    total = np.nansum(logs) - 0.5 * (e @ e + np.linalg.slogdet(hessian)[1])
    assert_allclose(result.log_likelihood, total, rtol=1e-8)
    assert_allclose(result.log_likelihoods.sum(), total, rtol=1e-8)
    assert_allclose(result.mean, offsets + loadings @ e, atol=1e-7)
    assert_allclose(result.cov, loadings @ linalg.inv(hessian) @ loadings.swapaxes(1, 2), atol=1e-8)


def skewed():
    """Few counts, whose posterior has its mean well below its mode, and its answer on a grid."""
    y, x = np.array([0.0, 0, 1, 0, np.nan, 0, 3, 0]), np.linspace(-14, 6, 801)
    sensor, prior = fpf.sensors.Poisson(), fpf.Gaussian(0, 4)
    model = fpf.DiscreteLinearModel(F=0.8, Q=1.5, C=1, sensor=sensor, prior=prior)
    moves = stats.norm.pdf(x[:, None], 0.8 * x, 1.5**0.5)
    fits = np.nan_to_num(stats.poisson.pmf(y[:, None], np.exp(x)), nan=1)
    ahead, behind = [stats.norm.pdf(x, 0, 2) * fits[0]], [np.ones_like(x)]
    for k in range(1, len(y)):
        ahead.append(moves @ ahead[-1] * fits[k])
        behind.insert(0, moves.T @ (behind[0] * fits[-k]))
    masses = np.array(ahead) * behind
    masses /= masses.sum(1, keepdims=True)
    mean = masses @ x
    return model, fpf.Samples(np.arange(8), y), mean, masses @ x**2 - mean**2


@pytest.mark.slow
def test_weights_move_the_moments_and_the_paths_from_the_mode_to_the_mean():
    model, data, mean, var = skewed()
    assert (fpf.smooth(fpf.Laplace(), model, data).mean[:, 0] - mean).min() > 0.15
    found = over_keys(fpf.smooth, fpf.Laplace(4096), model, data)
    for got, right in ((found.mean[..., 0], mean), (found.var[..., 0], var)):
        assert (np.abs(got.mean(0) - right) < 4.5 * stats.sem(got)).all()
    paths = np.asarray(fpf.sample_paths(fpf.Laplace(256), model, data, 4000, key=KEY))[..., 0]
    assert (np.abs(paths.mean(0) - mean) < 4 * stats.sem(paths)).all()
    assert len(np.unique(paths[:, 0])) == 4000


@pytest.mark.slow
def test_paths_without_draws_have_the_smoothers_moments_and_the_models_correlation():
    model, data, *_ = skewed()
    result = fpf.smooth(fpf.Laplace(), model, data)
    paths = np.asarray(fpf.sample_paths(fpf.Laplace(), model, data, 20_000, key=KEY))[..., 0]
    mode, seen = np.asarray(result.mean[:, 0]), ~np.isnan(data.y[:, 0])
    white = (np.eye(8) - 0.8 * np.eye(8, k=-1)) / np.sqrt([4] + [1.5] * 7)[:, None]
    cov = linalg.inv(white.T @ white + np.diag(np.exp(mode) * seen))
    assert (np.abs(paths.mean(0) - mode) < 4 * stats.sem(paths)).all()
    errors = np.sqrt((cov**2 + np.outer(cov.diagonal(), cov.diagonal())) / len(paths))
    assert (np.abs(np.cov(paths.T) - cov) < 4.5 * errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["counts", "double well, SDE"])
def test_weights_correct_nonlinear_dynamics(name):
    problem = PROBLEMS[name]
    y = problem.record(1, 30)
    found = over_keys(fpf.smooth, fpf.Laplace(1024), problem.model(problem.truth), problem.data(y))
    assert_unbiased(found.log_likelihood, problem.filtered(y).log_likelihoods.sum())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "draws"), [("Student's t", 0), ("counts", 0), ("counts", 32)])
def test_two_derivatives_are_those_of_the_likelihood(name, draws):
    """Student's t has curvatures that the search clips, and the counts' map has a bend."""
    problem, filter = PROBLEMS[name], fpf.Laplace(draws, resample=False, seed=0)
    data = problem.data(problem.record(2, 25))

    def log_likelihood(x):
        model = problem.model(jnp.array(problem.truth) * (1 + x))
        return fpf.smooth(filter, model, data).log_likelihood

    def three(x):
        value_and_slope = jax.value_and_grad(log_likelihood)
        return (value_and_slope(x), None) if draws else jax.jvp(value_and_slope, (x,), (1.0,))

    (values, slopes), tangents = jax.jit(jax.vmap(three))(np.array([-1e-4, 0, 1e-4]))
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-4, rtol=1e-4)
    if tangents is not None:
        assert_allclose(tangents[1][1], (slopes[2] - slopes[0]) / 2e-4, rtol=1e-4)
