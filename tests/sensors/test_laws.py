"""One update under each law, beside SciPy's distributions and its adaptive quadrature."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, TS, Y, central_difference, linear
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.special import expit

import otfpf_jax as fpf
from otfpf_jax import sensors


def wrapped_normal(y, s, std=0.3):
    return np.log(stats.norm.pdf(y + 2 * np.pi * np.arange(-9, 10), s[..., None], std).sum(-1))


# Each law, SciPy's log density, and cases of (the forecast's mean, its variance, the sample).
LAWS = {
    "Poisson": (
        sensors.Poisson(),
        lambda y, s: stats.poisson.logpmf(y, np.exp(s)),
        [(1, 0.3, 4), (0, 1e4, 1e6), (0, 100, 0), (8, 0.05, 0), (-3, 25, 1), (2, 1e-3, 300)],
    ),
    "NegativeBinomial": (
        sensors.NegativeBinomial(2.5),
        lambda y, s: stats.nbinom.logpmf(y, 2.5, expit(np.log(2.5) - s)),
        [(1, 0.3, 4), (0, 30, 1e6), (0, 100, 0), (8, 0.05, 0)],
    ),
    "Binomial": (
        sensors.Binomial(1000),
        lambda y, s: stats.binom.logpmf(y, 1000, expit(s)),
        [(0.3, 0.1, 500), (0, 50, 0), (0, 9, 1000), (-4, 0.01, 400)],
    ),
    "Volatility": (
        sensors.Volatility(),
        lambda y, s: stats.norm.logpdf(y, 0, np.exp(s / 2)),
        [(-1, 0.3, 0.5), (0, 0.5, 0), (0, 400, 0), (0, 0.2, -100), (0, 30, 1e-8)],
    ),
    "StudentT": (
        sensors.StudentT(3, 0.5),
        lambda y, s: stats.t.logpdf(y, 3, s, 0.5),
        [(0, 1, 0.7), (0, 1, 100), (0, 1, 5.5), (0, 1e6, 2500), (0, 1e-6, 1)],
    ),
    "Angle": (sensors.Angle(0.09), wrapped_normal, [(3, 0.1, -3), (0, 0.8, 3.1), (20, 0.01, 1)]),
    "noisy Angle": (
        sensors.Angle(1.69),
        partial(wrapped_normal, std=1.3),
        [(0, 0.2, 2), (0, 0.9, 3)],
    ),
    "useless Angle": (sensors.Angle(49), partial(wrapped_normal, std=7), [(0, 0.3, 2.5)]),
    "Density": (
        sensors.Density(lambda y, s, u: -jnp.abs(y - s) * 10 + jnp.log(5.0)),
        lambda y, s: stats.laplace.logpdf(y, s, 0.1),
        [(0, 1, 0.7), (0, 1, 30), (0, 1e-4, 0.005)],
    ),
}


def by_scipy(log_density, mean, var, y):
    """The posterior's mean and variance, and the log-likelihood."""

    def height(s):
        with np.errstate(all="ignore"):
            found = log_density(y, np.asarray(s, float)) + stats.norm.logpdf(s, mean, var**0.5)
        return np.nan_to_num(found, nan=-np.inf)

    grid = mean + var**0.5 * np.linspace(-100, 100, 200_001)
    grid = np.union1d(grid, [y, np.log(abs(y) + 1e-99)])
    heights = height(grid)
    mode, top = grid[heights.argmax()], heights.max()
    inside = np.flatnonzero(heights > top - 45)
    low, high = grid[inside[0] - 1], grid[min(inside[-1] + 1, len(grid) - 1)]
    edges = np.union1d(np.linspace(low, high, 4), np.clip([mode, y - 9, y, y + 9], low, high))
    mass, first, second = (
        sum(
            quad(
                lambda s, k=k: (s - mode) ** k * np.exp(height(s) - top),
                a,
                b,
                epsabs=0,
                epsrel=1e-7,
            )[0]
            for a, b in itertools.pairwise(edges)
        )
        for k in range(3)
    )
    return mode + first / mass, second / mass - (first / mass) ** 2, top + np.log(mass)


def one_update(law, mean, var, y):
    model = fpf.DiscreteLinearModel(F=1, C=1, sensor=law, prior=fpf.Gaussian(mean, var))
    return fpf.run(fpf.UKF(), model, fpf.Samples([0], y[None]))


@pytest.mark.parametrize("name", LAWS)
def test_an_update_and_its_derivative_are_right_in_hard_cases(name):
    law, log_density, cases = LAWS[name]

    def found(mean, var, y):
        result = one_update(law, mean, var, y)
        return result.log_likelihood, (result.mean[0, 0], result.var[0, 0])

    mean, var, y = np.array(cases, float).T
    (total, (after, narrowed)), slope = jax.jit(jax.vmap(jax.value_and_grad(found, has_aux=True)))(
        mean, var, y
    )
    exact = np.array([by_scipy(log_density, *case) for case in cases]).T
    assert (np.abs(after - exact[0]) < 1e-5 * exact[1] ** 0.5).all()
    assert_allclose(narrowed, exact[1], rtol=1e-5)
    assert_allclose(total, exact[2], atol=1e-5)
    # Tweedie's formula gives the slope from the posterior's mean.
    assert_allclose(slope * var**0.5, (exact[0] - mean) / var**0.5, atol=1e-5, rtol=1e-5)


def test_a_known_output_has_the_laws_own_likelihood_and_a_slope_in_its_variance():
    def total(var):
        return one_update(sensors.Poisson(), 1.0, var, jnp.asarray(5.0)).log_likelihood

    value, slope = jax.jit(jax.value_and_grad(total))(0.0)
    assert_allclose(value, stats.poisson.logpmf(5, np.e), atol=1e-10)
    assert_allclose(slope, ((5 - np.e) ** 2 - np.e) / 2, rtol=1e-3)


@pytest.mark.slow
def test_simulated_samples_meet_their_predictions_and_give_normal_innovations():
    """With F = 0 each row is a new draw, so the filter is exact."""
    laws = [
        sensors.Poisson(),
        sensors.Normal(fpf.FromInputs(lambda u: u[0])),
        sensors.NegativeBinomial(2.5),
        sensors.Binomial(fpf.FromInputs(lambda u: u[0])),
        sensors.Volatility(),
        sensors.StudentT(6, 0.5),
        sensors.StudentT(9, 2.0),
        sensors.Angle(0.09),
        sensors.Density(
            lambda y, s, u: -jnp.abs(y - s) - jnp.log(2.0),
            lambda key, s, u: s + jax.random.laplace(key),
        ),
    ]
    n, Q = 3000, np.array([0.3, 1, 0.3, 2, 0.3, 1, 1, 0.2, 1])
    model = fpf.DiscreteLinearModel(
        F=np.zeros((9, 9)), C=np.eye(9), Q=Q, sensor=laws, prior=fpf.Gaussian(np.zeros(9), Q)
    )
    trials = 1 + np.arange(n) % 5
    data = fpf.simulate(model, np.arange(n), kind=fpf.Samples, key=KEY, inputs=trials)[1]
    result = fpf.run(fpf.EKF(), model, data)
    errors = np.asarray((data.y - result.y_mean) / result.y_var**0.5)
    assert (np.abs(errors.mean(0)) < 4 / n**0.5).all()
    assert (np.abs((errors**2).mean(0) - 1) < 4 * (errors**2).std(0) / n**0.5).all()
    assert min(stats.kstest(z, "norm").pvalue for z in np.asarray(result.innovations).T) > 1e-4
    assert result.trusted


def test_normal_sensors_give_exactly_what_r_gives():
    plain, data = linear(R=np.array([0.2, 0.4])), fpf.Samples(TS, Y)
    for sensor in (sensors.Normal([0.2, 0.4]), [sensors.Normal(0.2), sensors.Normal(0.4)]):
        ours, theirs = (fpf.run(fpf.Kalman(), x, data) for x in (linear(R=1, sensor=sensor), plain))
        assert (ours.mean == theirs.mean).all() and ours.log_likelihood == theirs.log_likelihood


MIXED = linear(R=1, sensor=[sensors.Poisson(), sensors.Normal(0.4)])
COUNTS = fpf.Samples(TS, np.c_[[2, 0, np.nan, 1, np.nan, 0], Y[:, 1]])


@pytest.mark.slow
def test_transport_agrees_with_moments_and_weights_are_near():
    """The first row has a normal forecast, so there quadrature is exact."""
    moments = fpf.smooth(fpf.UKF(), MIXED, COUNTS)
    particles = fpf.smooth(fpf.OTFPF(6, init="matched"), MIXED, COUNTS, key=KEY)
    for name in ("mean", "cov", "y_mean", "y_var", "innovations", "log_likelihoods"):
        assert_allclose(getattr(particles, name), getattr(moments, name), atol=1e-8, err_msg=name)
    first = fpf.run(fpf.UKF(), MIXED, COUNTS)
    for filter in (fpf.BootstrapFilter(20_000), fpf.ETPF(400, jitter=0, blend=0.3)):
        found, worth = fpf.run(filter, MIXED, COUNTS, key=KEY), filter.n / 5
        assert (np.abs(found.mean[0] - first.mean[0]) < 4 * (first.var[0] / worth) ** 0.5).all()
        assert abs(found.log_likelihoods[0] - first.log_likelihoods[0]) < 4 / worth**0.5


@pytest.mark.slow
def test_gradients_reach_the_laws_parameters_through_transport():
    def total(x):
        laws = [sensors.NegativeBinomial(2 * x), sensors.StudentT(4 * x, x / 2)]
        model = linear(R=1, sensor=laws, Q=0.3 * x)
        return fpf.run(fpf.OTFPF(6), model, COUNTS, key=KEY).log_likelihood

    both = jax.jit(jax.value_and_grad(total))
    assert_allclose(both(1.0)[1], central_difference(lambda x: both(x)[0], 1.0, 1e-4), rtol=1e-5)


@pytest.mark.parametrize("bad", [-1, 0.5, 8])
def test_an_impossible_count_is_named_by_row_and_channel(bad):
    y = np.ones((6, 2))
    y[3, 1] = bad
    with pytest.raises(ValueError, match=rf"row 3\), in channel 1, `Binomial` needs .* is {bad}"):
        fpf.run(fpf.UKF(), linear(R=1, sensor=sensors.Binomial(7)), fpf.Samples(TS, y))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fpf.run(fpf.Kalman(), MIXED, COUNTS), r"`UKF\(\)`, `EKF\(\)`"),
        (lambda: fpf.run(fpf.EnKF(6), MIXED, COUNTS, key=KEY), "needs normal noise"),
        (lambda: fpf.run(fpf.UKF(), MIXED, fpf.Increments(TS, Y[1:])), "data are Increments"),
        (lambda: linear(sensor=sensors.Poisson()), "takes the place of `R`"),
        (lambda: linear(R=1, sensor=[sensors.Poisson()]), "each of the 2 channel"),
        (lambda: linear(R=1, sensor=sensors.Poisson), "must be a law"),
        (lambda: sensors.StudentT(0, 1), "`dof` of `StudentT` must be positive"),
        (lambda: sensors.Binomial(2.5), "must be a whole number"),
    ],
)
def test_what_cannot_take_a_sensor_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "Volatility",
        *(pytest.param(x, marks=pytest.mark.slow) for x in list(LAWS)[:3]),
        pytest.param("StudentT", marks=pytest.mark.slow),
    ],
)
def test_the_short_rule_and_the_long_one_meet_without_a_gap(name):
    """Forecasts run from narrow to wide, and samples from ordinary to far out."""
    law, log_density, _ = LAWS[name]
    rng = np.random.default_rng(0)
    mean, var = rng.normal(1, 1, 60), np.geomspace(1e-3, 4, 60)
    outputs = mean + rng.choice([1, 3], 60) * (var + 0.1) ** 0.5 * rng.normal(size=60)
    y = np.asarray(jax.vmap(law.draw)(jax.random.split(KEY, 60), outputs), float)
    found = jax.jit(jax.vmap(partial(one_update, law)))(mean, var, y)
    exact = np.array([by_scipy(log_density, *case) for case in zip(mean, var, y, strict=True)]).T
    assert_allclose(found.log_likelihood, exact[2], atol=1e-6)
    assert_allclose(found.mean.ravel() / exact[1] ** 0.5, exact[0] / exact[1] ** 0.5, atol=1e-6)
    assert_allclose(found.var.ravel(), exact[1], rtol=1e-6)
