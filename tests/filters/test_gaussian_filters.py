"""`EKF` and `UKF`, beside plain NumPy versions and the exact linear answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import ORDINARY, TS, Y, central_difference, linear, nonlinear, record, values
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal

import otfpf_jax as fpf

BOTH = pytest.mark.parametrize("filter", [fpf.EKF(), fpf.UKF()], ids=["EKF", "UKF"])
MEAN, COV, Q, R = (ORDINARY[name] for name in ("mean", "cov", "Q", "R"))


def swing(x, xp=np):
    return xp.array([x[1], -2 * xp.sin(x[0]) - 0.3 * x[1]])


def sight(x, xp=np):
    return xp.array([xp.sin(x[0]), x[0] * x[1]])


def jacobian(f, x):
    return np.array([f(x + 1e-20j * unit).imag / 1e-20 for unit in np.eye(2)]).T


def by_tangent(f, mean, cov):
    slope = jacobian(f, mean)
    return f(mean), slope @ cov @ slope.T, cov @ slope.T


def by_sigma_points(f, mean, cov):
    steps = np.linalg.cholesky(3 * cov).T
    offsets, weights = np.vstack([[0, 0], steps, -steps]), np.array([2, 1, 1, 1, 1]) / 6
    images = np.array([f(mean + offset) for offset in offsets])
    deviations = images - weights @ images
    return weights @ images, weights * deviations.T @ deviations, weights * offsets.T @ deviations


def textbook(through, forecast, ts):
    mean, cov, found, total = MEAN, COV, [], 0
    for span, y in zip(np.diff(ts, prepend=ts[0]), Y, strict=True):
        (mean, cov), seen = forecast(mean, cov, span), ~np.isnan(y)
        expected, spread, cross = through(sight, mean, cov)
        if seen.any():
            spread = (spread + R)[np.ix_(seen, seen)]
            gain = cross[:, seen] @ np.linalg.inv(spread)
            total += multivariate_normal.logpdf(y[seen], expected[seen], spread)
            mean, cov = mean + gain @ (y - expected)[seen], cov - gain @ spread @ gain.T
        found.append((mean, cov))
    return *map(np.array, zip(*found, strict=True)), total


def stepping(scale=1.0):
    return fpf.DiscreteNonlinearModel(
        step=lambda t, x, u: x + 0.2 * scale * swing(x, jnp),
        observe=lambda t, x, u: sight(x, jnp),
        Q=scale * Q,
        R=R,
        prior=linear().prior,
    )


@BOTH
def test_discrete_steps_are_the_textbooks(filter):
    through, ts = by_tangent if isinstance(filter, fpf.EKF) else by_sigma_points, np.r_[0:3, 5:8]

    def forecast(mean, cov, span):
        for _ in range(span):
            mean, cov, _ = through(lambda x: x + 0.2 * swing(x), mean, cov)
            cov = cov + Q
        return mean, cov

    mean, cov, total = textbook(through, forecast, ts)
    result = fpf.run(filter, stepping(), fpf.Samples(ts, Y))
    reference.assert_close(result, mean, cov, 1e-9)
    assert_allclose(result.log_likelihood, total)


@BOTH
def test_continuous_time_follows_the_equations_of_the_moments(filter):
    """Sigma points that flow for a while, before they are laid anew, differ in the first order."""
    through, tolerance = (
        (by_tangent, 1e-4) if isinstance(filter, fpf.EKF) else (by_sigma_points, 0.02)
    )

    def rates(t, flat):
        velocity, _, cross = through(swing, flat[:2], flat[2:].reshape(2, 2))
        return np.append(velocity, cross + cross.T + Q)

    def forecast(mean, cov, span):
        end = solve_ivp(rates, (0, span), np.append(mean, cov), rtol=1e-10, atol=1e-12).y[:, -1]
        return end[:2], end[2:].reshape(2, 2)

    model = nonlinear(drift=lambda t, x, u: swing(x, jnp), observe=lambda t, x, u: sight(x, jnp))
    result = fpf.run(filter, model, fpf.Samples(TS, Y))
    reference.assert_close(result, *textbook(through, forecast, TS)[:2], tolerance)


@BOTH
@pytest.mark.parametrize("continuous", [False, True])
def test_they_smooth_a_linear_model_exactly_with_singular_noise(filter, continuous):
    changes = {"Q": np.diag([0, 0.3]), "R": np.diag([0.1 * continuous, 0.4]), "cov": 0 * COV}
    y = np.vstack([[np.nan, -0.6], Y[1:]])
    data, parts = record(continuous, y=y), ORDINARY | changes
    exact = reference.posterior(TS, values(data), continuous=continuous, **parts)
    model = nonlinear(Q=parts["Q"], R=parts["R"], prior=fpf.Gaussian(MEAN, parts["cov"]))
    result = fpf.smooth(filter, model, data)
    assert_allclose(result.mean, exact.smoothed_mean, atol=1e-5)
    assert_allclose(result.cov, exact.smoothed_cov, atol=1e-5)
    assert_allclose(result.log_likelihood, exact.log_likelihood, rtol=1e-5)


@pytest.mark.slow
@BOTH
def test_they_resume_and_differentiate(filter):
    def total(x):
        first = fpf.run(filter, stepping(x), fpf.Samples(np.arange(3), Y[:3]))
        later = fpf.run(filter, stepping(x), fpf.Samples(np.arange(3, 6), Y[3:]), state=first.state)
        return first.log_likelihood + later.log_likelihood

    both = jax.jit(jax.value_and_grad(total))
    through = by_tangent if isinstance(filter, fpf.EKF) else by_sigma_points

    def forecast(mean, cov, span):
        moved, spread, _ = through(lambda x: x + 0.2 * span * swing(x), mean, cov)
        return moved, spread + span * Q

    assert_allclose(both(1.0)[0], textbook(through, forecast, np.arange(6))[2])
    assert_allclose(both(1.0)[1], central_difference(lambda x: both(x)[0], 1.0), rtol=1e-6)
