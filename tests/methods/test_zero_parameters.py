"""Gradients where a parameter is zero: they are right, or they are NaN, or there is a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, scalar, unobserved
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import multivariate_normal

import otfpf_jax as fpf

UNIT, KALMAN, MATCHED = fpf.Gaussian(0.0, 1.0), fpf.Kalman(), fpf.OTFPF(4, init="matched")
SECOND, TS, Y = unobserved([0, 1]), np.arange(6.0), np.array([0.5, 2, -1, -2.5, 1, 3])
WAVE = quad(lambda t: np.exp(-2 * (1 - t)) * np.cos(25 * t), 0, 1)[0]


def forced(b, A=-2.0):
    return fpf.LinearModel(A=A, C=1, b=b, prior=UNIT)


def with_a_clock(a):
    def drift(t, x, u):
        return jnp.array([a * jnp.cos(25 * x[1]) - 2 * x[0], 1.0])

    return scalar(drift, prior=fpf.Gaussian([0, 0], [1, 0]))


AMPLITUDES = {
    "wave": (lambda a: forced(lambda t: a * jnp.cos(25 * t)), WAVE),
    "wave on a constant": (lambda a: forced(lambda t: 3 + a * jnp.cos(25 * t)), WAVE),
    "ramp into a fast mode": (lambda a: forced(lambda t: a * t, -25.0), 24 / 625),
    "pulse": (lambda a: forced(lambda t: a * jnp.where(abs(t - 0.3) < 0.01, 1.0, 0), 0.0), 0.02),
    "nonlinear wave": (lambda a: scalar(lambda t, x, u: a * jnp.cos(25 * t) - 2 * x), WAVE),
    "wave in the state": (with_a_clock, WAVE),
    "mode at rest": (lambda a: scalar(lambda t, x, u: a - 50 * x, prior=fpf.Gaussian(0, 0)), 0.02),
}


@pytest.mark.parametrize("name", AMPLITUDES)
@pytest.mark.slow
def test_an_amplitude_of_zero_has_its_derivative(name):
    build, exact = AMPLITUDES[name]

    def mean(amplitude):
        model = build(amplitude)
        filter = KALMAN if isinstance(model, fpf.LinearModel) else MATCHED
        return fpf.run(filter, model, SECOND, key=KEY).mean[1, 0]

    differentiate = jax.grad if name == "wave" else jax.jacfwd
    assert_allclose(jax.jit(differentiate(mean))(0.0), exact, rtol=1e-3)


def decay(p):
    return fpf.LinearModel(A=-0.5, C=1, b=p[3], Q=p[0], R=p[1], prior=fpf.Gaussian(0.0, p[2]))


def dense(p):
    """The log-likelihood and the first smoothed variance, from the joint law of all the rows."""
    spread = p[2] * np.exp(-TS) + p[0] * (1 - np.exp(-TS))
    cov = np.exp(-0.5 * abs(TS - TS[:, None])) * spread[np.minimum.outer(range(6), range(6))]
    mean, observed = 2 * p[3] * (1 - np.exp(-0.5 * TS)), cov + p[1] * np.eye(6)
    first = cov[0, 0] - cov[0] @ np.linalg.solve(observed, cov[0])
    return np.array([multivariate_normal(mean, observed).logpdf(Y), first])


def exact_slopes(p):
    return np.transpose([(dense(p + h) - dense(p - h)) / 2e-6 for h in 1e-6 * np.eye(4)])


def slopes(filter):
    def value(p, key):
        return fpf.run(filter, decay(p), fpf.Samples(TS, Y), key=key).log_likelihood

    return jax.jit(jax.grad(value))


# Q, R and the prior's variance are zero in turn. b is zero throughout.
POINTS = np.c_[1 - np.eye(3), np.zeros(3)]


@pytest.mark.parametrize("filter", [KALMAN, MATCHED], ids=["Kalman", "OTFPF"])
def test_exact_filters_have_every_derivative(filter):
    gradient = slopes(filter)
    for point in POINTS:
        assert_allclose(gradient(point, KEY), exact_slopes(point)[0], rtol=1e-6)


@pytest.mark.parametrize("filter", [fpf.EnKF(2000), fpf.FPF(2000)], ids=["EnKF", "FPF"])
def test_random_filters_are_right_in_q_and_nan_where_the_particles_coincide(filter):
    gradient = slopes(filter)
    for point, undefined in zip(POINTS, [[], [1], [2]], strict=True):
        found = np.array([gradient(point, key) for key in jax.random.split(KEY, 20)])
        assert np.flatnonzero(np.isnan(found[0])).tolist() == undefined
        miss = np.abs(found.mean(0) - exact_slopes(point)[0])
        # The estimate's own bias is of the order 1 / N.
        allowed = 4 * found.std(0) / np.sqrt(20) + 10 / filter.n * np.abs(found.mean(0))
        assert np.all(np.delete(miss < allowed, undefined))


def test_weights_have_no_derivative_at_zero_noise():
    found = slopes(fpf.BootstrapFilter(10))(POINTS[0], KEY)
    assert np.isnan(found).tolist() == [True, False, False, False]


def test_the_smoother_is_right_in_q_and_nan_in_a_prior_without_spread():
    def variance(p):
        return fpf.smooth(KALMAN, decay(p), fpf.Samples(TS, Y)).var[0, 0]

    gradient = jax.jit(jax.jacfwd(variance))
    assert_allclose(gradient(POINTS[0]), exact_slopes(POINTS[0])[1], atol=1e-7)
    assert np.isnan(gradient(POINTS[2])).tolist() == [False, False, True, False]


def test_one_variance_of_zero_among_others_gives_a_warning():
    def value(variances):
        prior = fpf.Gaussian([0, 0], variances)
        model = fpf.LinearModel(A=-np.eye(2), C=[1, 1], prior=prior)
        return fpf.run(fpf.EnKF(9), model, fpf.Samples(TS, Y), key=KEY).log_likelihood

    with pytest.warns(fpf.FilterWarning, match="leave the zero variances"):
        jax.grad(value)(np.array([0.0, 1.0]))
