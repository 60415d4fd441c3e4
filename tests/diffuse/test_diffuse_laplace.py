"""A diffuse start under readings that are not normal."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
import structural
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import otfpf_jax as fpf


def counts(rows=40):
    """A Poisson regression that begins with zeros, with a large regressor and a late one."""
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(rows), 1e6 * rng.normal(size=rows), np.arange(rows) >= 25]
    y = rng.poisson(np.exp(X @ [0.5, 4e-7, 1])).astype(float)
    y[:2] = 0
    peer = sm.GLM(y, X, sm.families.Poisson()).fit(tol=1e-12)
    return structural.regression(X, y, 1.0), peer


@pytest.mark.slow
@pytest.mark.parametrize("single", [False, True])
def test_a_poisson_regression_is_that_of_statsmodels(single):
    case, peer = counts()
    case, tolerance = (case.single(), 1e-3) if single else (case, 1e-6)
    result = fpf.smooth(fpf.Laplace(), case.model(sensor=fpf.sensors.Poisson()), case.data())
    assert result.trusted
    expected = peer.llf + 0.5 * np.linalg.slogdet(peer.cov_params())[1]
    assert_allclose(result.log_likelihood, expected, atol=tolerance, rtol=0)
    assert_allclose(result.log_likelihoods.sum(), expected, atol=tolerance, rtol=0)
    assert_allclose(result.mean[0], peer.params, rtol=tolerance)
    assert_allclose(result.var[0], peer.bse**2, rtol=tolerance)


@pytest.mark.slow
def test_the_filter_is_infinite_until_settled_and_goes_on_in_pieces(tmp_path):
    case, peer = counts()
    model, laplace = case.model(sensor=fpf.sensors.Poisson()), fpf.Laplace()
    whole = fpf.run(laplace, model, case.data())
    assert_array_equal(np.isinf(whole.var).sum(0), [1, 1, 25])
    assert not any(np.isnan(x).any() for x in (whole.mean, whole.cov, whole.y_mean, whole.y_var))
    assert (abs(whole.mean[-1] - peer.params) < 0.3 * peer.bse).all()
    with pytest.warns(fpf.FilterWarning, match=r"component\(s\) 2, so"):
        first = fpf.smooth(laplace, model, case.data(slice(20)))
    fpf.save_state(tmp_path / "state", first.state)
    later = fpf.smooth(
        laplace, model, case.data(slice(20, None)), state=fpf.load_state(tmp_path / "state")
    )
    # The first piece's posterior is replaced by a Gaussian, which has a small error of its own.
    assert_allclose(first.log_likelihood + later.log_likelihood, whole.log_likelihood, atol=0.1)
    assert (abs(later.mean[-1] - peer.params) < 0.1 * peer.bse).all()


@pytest.mark.slow
def test_draws_give_the_integral_under_a_flat_prior():
    y = np.array([3.0, 0, 4, 2, 6])
    model = fpf.LinearModel(
        A=0, C=1, Q=0, sensor=fpf.sensors.Poisson(), prior=fpf.Gaussian(50, np.inf)
    )
    exact = special.gammaln(y.sum()) - y.sum() * np.log(len(y)) - special.gammaln(y + 1).sum()

    def estimate(key):
        return fpf.run(
            fpf.Laplace(256), model, fpf.Samples(np.arange(5), y), key=key
        ).log_likelihood

    found = (
        np.exp(jax.vmap(estimate)(jax.random.split(jax.random.key(0), 64)) - exact)
        * (2 * np.pi) ** 0.5
    )
    assert abs(found.mean() - 1) < 4 * found.std() / 8 < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_the_readings_do_not_matter(unit):
    y = np.array([100.3, 99.5, 100.1, 100.8, 99.9])
    sensor = fpf.sensors.StudentT(dof=4.0, scale=unit)
    model = fpf.LinearModel(A=0, C=1, Q=0, sensor=sensor, prior=fpf.Gaussian(0, np.inf))
    result = fpf.smooth(fpf.Laplace(), model, fpf.Samples(np.arange(5), unit * y))
    mode = optimize.brentq(lambda x: ((y - x) / (4 + (y - x) ** 2)).sum(), 99, 101)
    curvature = (5 * (4 - (y - mode) ** 2) / (4 + (y - mode) ** 2) ** 2).sum()
    expected = stats.t.logpdf(y - mode, 4).sum() - 0.5 * np.log(curvature) - 4 * np.log(unit)
    assert_allclose(result.log_likelihood, expected, atol=1e-6, rtol=0)
    assert_allclose(result.var[0], unit**2 / curvature, rtol=1e-6)


@pytest.mark.slow
def test_the_default_fit_of_a_level_under_counts():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(2 + rng.normal(0, 0.2, 40).cumsum()))
    differences = np.diff(np.eye(40), axis=0)

    def dense_laplace(Q):
        x, prior = np.log(y + 0.5), differences.T @ differences / Q
        for _ in range(30):
            x = x + np.linalg.solve(prior + np.diag(np.exp(x)), y - np.exp(x) - prior @ x)
        height = stats.poisson.logpmf(y, np.exp(x)).sum() - 0.5 * x @ prior @ x - 19.5 * np.log(Q)
        return height - 0.5 * np.linalg.slogdet(prior + np.diag(np.exp(x)))[1]

    def build(Q):
        return fpf.LinearModel(
            A=0, C=1, Q=Q, sensor=fpf.sensors.Poisson(), prior=fpf.Gaussian(0, np.inf)
        )

    fitted = fpf.fit(build, fpf.Positive(1.0), fpf.Samples(np.arange(40), y))
    best = optimize.minimize_scalar(lambda x: -dense_laplace(np.exp(x)), (-4, -2))
    assert fitted.trusted and isinstance(fitted.filter, fpf.Laplace)
    assert_allclose([fitted.params, fitted.log_likelihood], [np.exp(best.x), -best.fun], rtol=1e-5)
    assert abs(fitted.likelihood_error) < 0.2


def test_other_filters_point_to_laplace():
    case = counts()[0]
    with pytest.raises(ValueError, match=r"With this `sensor` only `Laplace\(\)` can"):
        fpf.run(fpf.UKF(), case.model(sensor=fpf.sensors.Poisson()), case.data())
    model = fpf.NonlinearModel(
        drift=lambda t, x, u: -x, observe=lambda t, x, u: x, prior=fpf.Gaussian(0, np.inf)
    )
    with pytest.raises(ValueError, match="needs a LinearModel"):
        fpf.run(fpf.Laplace(), model, fpf.Samples([0], [1.0]))
