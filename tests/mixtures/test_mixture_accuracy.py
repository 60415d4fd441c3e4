"""`MixtureFilter` and the gradient of `BootstrapFilter`, against filters on a grid."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from posteriors import PROBLEMS, in_standard_errors

import otfpf_jax as fpf

slow = pytest.mark.slow
# n, and the errors allowed in the log-likelihood, in its gradient and in the means.
TARGETS = {
    "volatility": (64, 0.005, 0.02, 0.005),
    "Student's t": (64, 0.005, 0.02, 0.005),
    "counts": (64, 0.005, 0.02, 0.005),
    "double well": (64, 0.005, 0.02, 0.005),
    "growth": (128, 0.05, 0.1, 0.05),
    "absolute value": (128, 0.05, 0.1, 0.05),
    "double well, SDE": (64, 0.1, 0.1, 0.02),
    "Duffing": (256, 0.1, 0.2, 0.03),
    "parabola": (256, 0.1, 0.2, 0.03),
}


def distance(mean, answer):
    """The root-mean-square error of the means, in posterior standard deviations."""
    return np.sqrt(np.mean(((mean - answer.mean) / answer.sd) ** 2))


@pytest.mark.parametrize(
    "name", [x if x == "growth" else pytest.param(x, marks=slow) for x in TARGETS]
)
def test_the_likelihood_its_gradient_and_the_means(name):
    problem, (n, of_value, of_gradient, of_means) = PROBLEMS[name], TARGETS[name]
    y = problem.record(100)

    def run(p):
        result = fpf.run(fpf.MixtureFilter(n), problem.model(p), problem.data(y))
        return result.log_likelihood, (result.log_likelihood, result.mean, result.trusted)

    gradient, (value, mean, trusted) = jax.jit(jax.jacfwd(run, has_aux=True))(
        np.array(problem.truth)
    )
    answer, scores = problem.filtered(y), problem.scores(y)
    assert abs(value - answer.log_likelihoods.sum()) < of_value
    assert in_standard_errors(gradient - scores.sum(0), scores) < of_gradient
    assert distance(mean, answer) < of_means and trusted


@pytest.mark.parametrize(
    ("name", "rows"),
    [("absolute value", 20), pytest.param("double well, SDE", 12, marks=slow)],
)
@pytest.mark.slow
def test_the_smoother_and_the_paths_keep_both_modes_across_a_gap(name, rows):
    problem, filter, count = PROBLEMS[name], fpf.MixtureFilter(64), 4000
    y, kept = problem.record(101, rows), np.r_[:4, 7:rows]
    y[4:7] = np.nan
    whole, model = problem.smoothed(y), problem.model(problem.truth)
    answer, data = jax.tree.map(lambda x: x[kept], whole), problem.data(y)
    # The rows of the gap are left out, so that one interval has several stretches.
    data = fpf.Samples(np.asarray(data.ts)[kept], y[kept])
    result = fpf.smooth(filter, model, data)
    assert abs(result.log_likelihood - whole.log_likelihoods.sum()) < 0.02
    assert distance(result.mean, answer) < 0.02
    assert_allclose(result.var**0.5, answer.sd, rtol=0.02)

    x, cell = problem.points[0], np.diff(problem.axes[0])[0]
    missing = abs(result.density(x) * cell - answer.masses).sum(1)
    assert missing.max() < 0.05
    levels = np.array([0.05, 0.3, 0.7, 0.95])
    for masses, quantiles in zip(answer.masses, result.quantiles(levels)[..., 0], strict=True):
        assert_allclose(np.interp(quantiles, x + cell / 2, masses.cumsum()), levels, atol=0.01)

    paths = np.asarray(fpf.sample_paths(filter, model, data, count, key=jax.random.key(0)))[..., 0]
    for low, high in (0, np.inf), (-0.5, 0.5):
        chance = answer.masses @ (
            np.clip((x - low) / cell + 0.5, 0, 1) * np.clip((high - x) / cell + 0.5, 0, 1)
        )
        found = ((low < paths) & (paths < high)).mean(0)
        assert (abs(found - chance) < 4 * np.sqrt(chance * (1 - chance) / count) + 0.01).all()
    # Rows that were drawn apart from each other would have no such correlation.
    residuals = paths - paths.mean(0)
    assert np.mean(residuals[:, 1:] * residuals[:, :-1]) > 0.3 * np.mean(residuals**2)


@slow
def test_the_error_falls_with_n_in_continuous_time():
    problem = PROBLEMS["double well, SDE"]
    y, model = problem.record(102, 30), problem.model(problem.truth)
    answer = problem.filtered(y)
    errors = [
        distance(fpf.run(fpf.MixtureFilter(n), model, problem.data(y)).mean, answer)
        for n in (24, 192)
    ]
    assert errors[1] < min(errors[0] / 4, 0.002)


@slow
def test_a_fit_of_the_growth_model_ends_at_the_grids_optimum():
    problem = PROBLEMS["growth"]
    y, start = problem.record(103, 300), [fpf.Positive(x) for x in (15.0, 5.0, 2.0)]
    fitted = fpf.fit(problem.model, start, problem.data(y), filter=fpf.MixtureFilter(64))
    estimates = np.asarray(fitted.estimates)
    at = [estimates, *(estimates + np.diag(1e-3 * estimates))]
    gradients = np.array(
        [dataclasses.replace(problem, truth=tuple(p)).scores(y).sum(0) for p in at]
    )
    cov = np.linalg.inv((gradients[0] - gradients[1:]) / (1e-3 * estimates[:, None]))
    assert fitted.converged and 0.5 * gradients[0] @ cov @ gradients[0] < 0.1
    assert_allclose(np.diag(fitted.cov) ** 0.5, np.diag(cov) ** 0.5, rtol=0.05)


@pytest.mark.parametrize(
    "name", ["growth", *(pytest.param(x, marks=slow) for x in ("Duffing", "volatility"))]
)
@pytest.mark.slow
def test_the_bootstrap_filters_gradient_is_right_on_average(name):
    """Duffing's Q is singular, and the volatility forgets its past slowly."""
    problem, keys = PROBLEMS[name], jax.random.split(jax.random.key(0), 16)
    y = problem.record(104, 40)

    def log_likelihood(p, key):
        filter = fpf.BootstrapFilter(4000)
        return fpf.run(filter, problem.model(p), problem.data(y), key=key).log_likelihood

    gradient, scores = jax.jit(jax.grad(log_likelihood)), problem.scores(y)
    errors = np.array([gradient(np.array(problem.truth), key) for key in keys]) - scores.sum(0)
    assert (abs(errors.mean(0)) < 4 * errors.std(0, ddof=1) / len(keys) ** 0.5).all()
    assert np.median([in_standard_errors(x, scores) for x in errors]) < 1


@pytest.mark.slow
def test_the_bootstrap_filters_second_derivative_under_a_full_and_singular_q():
    """The model is linear, so the likelihood is that of one multivariate normal."""
    y, keys = np.array([0.3, -0.8, 1.9, 0.4]), jax.random.split(jax.random.key(0), 24)
    F = np.array([[0.5, 0.4], [0, 0.9]])

    def noise(a):
        direction = jax.numpy.array([a, 1.0])
        return direction[:, None] * direction[None]

    def exact(a):
        covs = [np.eye(2)]
        for _ in y[1:]:
            covs.append(F @ covs[-1] @ F.T + noise(a))
        power, rows = np.linalg.matrix_power, range(len(y))
        joint = [[(power(F, abs(i - j)) @ covs[min(i, j)])[0, 0] for j in rows] for i in rows]
        cov = jax.numpy.array(joint) + np.eye(len(y))
        return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, cov)

    def estimate(a, key):
        model = fpf.DiscreteNonlinearModel(
            step=lambda t, x, u: F @ x,
            observe=lambda t, x, u: x[0],
            Q=noise(a),
            prior=fpf.Gaussian([0, 0], 1),
        )
        data = fpf.Samples(np.arange(len(y)), y)
        return fpf.run(fpf.BootstrapFilter(4000), model, data, key=key).log_likelihood

    both = jax.jit(lambda key: jax.jvp(lambda a: jax.jacfwd(estimate)(a, key), (0.7,), (1.0,)))
    errors = np.array([both(key) for key in keys]) - jax.jvp(jax.grad(exact), (0.7,), (1.0,))
    stderr = errors.std(0, ddof=1) / len(keys) ** 0.5
    assert (abs(errors.mean(0)) < 4 * stderr).all() and (stderr < 0.1).all()
