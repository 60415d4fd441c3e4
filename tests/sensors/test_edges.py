"""Angles under a wide prior, rates of exactly zero, and anything at all in a missing channel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, central_difference
from numpy.testing import assert_allclose
from scipy import stats

import otfpf_jax as fpf
from otfpf_jax import sensors


def slow(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def turning(t, x, u):
    return x + 0.05


def heading(t, x, u):
    return x[0]


def wrapped_heading(t, x, u):
    return jnp.arctan2(jnp.sin(x[0]), jnp.cos(x[0]))


COMPASS = 1 + 0.05 * np.arange(20) + 0.05 * np.random.default_rng(0).normal(size=20)
WIDTHS = np.r_[np.geomspace(0.1, 10, 21), 1.5, 1.7, 1.8, 1.9]


def by_kalman(var):
    """The last mean and variance for readings that never need wrapping."""
    mean = 0.9
    for k, value in enumerate(COMPASS):
        mean, var = mean + 0.05 * (k > 0), var + 1e-4 * (k > 0)
        gain = var / (var + 0.0025)
        mean, var = mean + gain * (value - mean), (1 - gain) * var
    return mean, var


def compass(filter, d, observe, width, centre=0.9):
    prior = fpf.Gaussian(np.full(d, centre), width**2)
    model = fpf.DiscreteNonlinearModel(
        step=turning, observe=observe, Q=1e-4, sensor=sensors.Angle(0.0025), prior=prior
    )
    return fpf.run(filter, model, fpf.Samples(np.arange(20), wrap(COMPASS)), key=KEY)


ANGLE_FILTERS = {
    "UKF": fpf.UKF(),
    "EKF": fpf.EKF(),
    "OTFPF": fpf.OTFPF(8, init="matched"),
    "iterated": fpf.OTFPF(8, init="matched", iterations=3),
}


@pytest.mark.parametrize(
    ("name", "d", "observe"),
    [
        ("UKF", 1, heading),
        *(slow("UKF", d, heading, id=f"UKF-{d}") for d in (2, 3, 4)),
        slow("UKF", 4, wrapped_heading, id="UKF-wrapped"),
        *(slow(name, 2, wrapped_heading, id=name) for name in ("EKF", "OTFPF", "iterated")),
    ],
)
def test_a_compass_is_heard_under_a_prior_of_any_width(name, d, observe):
    for width in WIDTHS:
        result, (mean, var) = compass(ANGLE_FILTERS[name], d, observe, width), by_kalman(width**2)
        assert abs(wrap(result.mean[-1, 0] - mean)) < 0.01 * var**0.5, width
        assert_allclose(result.var[-1, 0], var, rtol=0.01)


@pytest.mark.parametrize("offset", [2.5, 3.0, np.pi, -3.1])
def test_under_a_prior_that_covers_the_circle_its_mean_does_not_matter(offset):
    near, far = (compass(fpf.UKF(), 1, heading, 10.0, COMPASS[0] + x) for x in (0, offset))
    assert_allclose(wrap(far.mean - near.mean), 0, atol=1e-4)
    assert_allclose(far.var, near.var)
    assert_allclose(far.log_likelihood, near.log_likelihood, atol=1e-2)
    assert_allclose(far.log_likelihoods[0], -np.log(2 * np.pi))


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 4])
@pytest.mark.parametrize(
    "filter", [fpf.BootstrapFilter(4000), fpf.ETPF(100)], ids=["weights", "ETPF"]
)
def test_filters_with_weights_predict_a_compass_from_any_turn(filter, d):
    for width in WIDTHS:
        result, (mean, var) = compass(filter, d, heading, width), by_kalman(width**2)
        # The last reading moves the exact mean by a known share of its miss.
        gain = var / 0.0025
        predicted = (mean - gain * COMPASS[-1]) / (1 - gain)
        # Four standard errors of the mean of the 25 effective particles that are left at the least.
        assert abs(wrap(result.y_mean[-1, 0] - predicted)) < 4 * (var / 25) ** 0.5, width


def test_a_bearing_keeps_its_side_where_the_points_pass_close_by_the_sensor():
    def model(side):
        return fpf.DiscreteNonlinearModel(
            step=turning,
            observe=bearing,
            sensor=sensors.Angle(0.01),
            prior=fpf.Gaussian(side * np.array([1.0, 1e-3]), [4 / 3, 1e-8]),
        )

    def bearing(t, x, u):
        return jnp.arctan2(x[1], x[0])

    # The sigma points are at 1 and 1 ± 2, so one of weight 1/6 sees the opposite bearing.
    for side, centre in ((1, 0), (-1, np.pi)):
        result = fpf.run(fpf.UKF(), model(side), fpf.Samples([0], [np.nan]))
        assert abs(wrap(result.y_mean[0, 0] - centre - np.pi / 6)) < 1e-3


EXPOSURE, COUNTS = np.array([10.0, 0, 20, 0]), np.array([3.0, 0, 5, np.nan])


def exposed(rate, law=None, linear=True, var=0.0):
    """Counts with a known rate, which is inside the logarithm so that its slope is 0 / 0."""
    shared = {"Q": 0, "sensor": law or sensors.Poisson(), "prior": fpf.Gaussian(0, var)}
    if linear:
        offset = fpf.FromInputs(lambda u: jnp.log(rate * u[0]))
        return fpf.DiscreteLinearModel(F=1, C=1, c=offset, **shared)
    return fpf.DiscreteNonlinearModel(
        step=lambda t, x, u: x, observe=lambda t, x, u: jnp.log(rate * u * jnp.exp(x)), **shared
    )


def counted(y=COUNTS, exposure=EXPOSURE):
    return fpf.Samples(np.arange(len(y)), y, inputs=exposure)


@pytest.mark.parametrize(
    ("filter", "linear"),
    [
        (fpf.UKF(), True),
        slow(fpf.UKF(), False, id="UKF"),
        slow(fpf.EKF(), False, id="EKF"),
        slow(fpf.OTFPF(4), False, id="OTFPF"),
        slow(fpf.BootstrapFilter(4), True, id="weights"),
    ],
)
def test_a_count_of_zero_at_a_rate_of_zero_is_certain(filter, linear):
    def run(rate):
        result = fpf.run(filter, exposed(rate, linear=linear), counted(), key=KEY)
        return result.log_likelihood, result

    slope, result = jax.jit(jax.grad(run, has_aux=True))(0.3)
    terms = stats.poisson.logpmf(np.nan_to_num(COUNTS), 0.3 * EXPOSURE)
    assert_allclose(result.log_likelihoods, terms, atol=1e-9)
    assert_allclose(result.y_mean[:, 0], 0.3 * EXPOSURE, atol=1e-9)
    assert_allclose(slope, 8 / 0.3 - 30)
    assert result.trusted


def test_a_positive_count_at_a_rate_of_zero_names_its_row():
    with pytest.raises(fpf.FilterError, match=r"row 1\), in channel 0.*count of 0.*sample is 2"):
        fpf.run(fpf.UKF(), exposed(0.3), counted(np.array([3.0, 2, 5, np.nan])))


@pytest.mark.slow
@pytest.mark.parametrize("law", [sensors.NegativeBinomial(3), sensors.Binomial(9)], ids=repr)
@pytest.mark.parametrize("x64", [True, False])
def test_such_a_row_changes_nothing_even_under_a_very_wide_prior(law, x64):
    with jax.enable_x64(x64):
        model = exposed(0.3, jax.tree.map(lambda x: jnp.asarray(float(x)), law), var=1e7)
        rows = ([1, 0, 2], [0, 2])
        first, without = (fpf.run(fpf.UKF(), model, counted(COUNTS[k], EXPOSURE[k])) for k in rows)
    assert_allclose(first.var[0], 1e7, rtol=1e-6)
    for name in ("mean", "var"):
        assert_allclose(getattr(first, name)[1:], getattr(without, name), rtol=1e-5, atol=1e-12)
    assert_allclose(first.log_likelihood, without.log_likelihood, rtol=1e-6)


@pytest.mark.slow
def test_weights_rule_out_the_particles_whose_rate_is_zero():
    model = fpf.DiscreteNonlinearModel(
        step=turning,
        observe=lambda t, x, u: jnp.log(jnp.maximum(x, 0)),
        sensor=sensors.Poisson(),
        prior=fpf.Gaussian(0, 1),
    )
    rates = np.linspace(-2, 3, 11).clip(0)
    for count in (0, 2):
        data, particles = fpf.Samples([0], [count]), np.linspace(-2, 3, 11)
        result = fpf.run(fpf.BootstrapFilter(11), model, data, particles=particles, key=KEY)
        assert_allclose(result.log_likelihood, np.log(stats.poisson.pmf(count, rates).mean()))
        assert_allclose(result.y_mean[0], rates.mean())
        assert np.isfinite(result.innovations).all()


@pytest.mark.slow
def test_cases_that_are_reset_at_each_row_start_from_a_rate_of_zero():
    model = fpf.NonlinearModel(
        drift=lambda t, x, u: jnp.array([5.0]),
        observe=lambda t, x, u: jnp.log(x[0]),
        impulse=lambda t, x, u: -x,
        Q=0,
        sensor=sensors.Poisson(),
        prior=fpf.Gaussian(0, 0),
    )
    for first in (np.nan, 0):
        result = fpf.run(fpf.UKF(), model, fpf.Samples(np.arange(4), [first, 4, 7, 5]))
        assert_allclose(result.log_likelihood, stats.poisson.logpmf([4, 7, 5], 5).sum())
    assert fpf.simulate(model, np.arange(4), kind=fpf.Samples, key=KEY)[1].y[0] == 0


SIZES = np.array([2.0, 0, 1, 0, 3])
MEANS = np.array([[0.3, 0.5], [-0.2, np.nan], [np.nan, 1.0], [np.nan, np.nan], [0.8, -0.4]])


def survey(p, linear):
    """The second channel's output and noise divide by the size of its sample, which may be 0."""
    shared = {"Q": 0.5, "prior": fpf.Gaussian(0.2, 1)}
    R = fpf.FromInputs(lambda u: jnp.hstack([p, p / u[0]]))
    if linear:
        C = fpf.FromInputs(lambda u: jnp.hstack([p, p / u[0]]))
        return fpf.DiscreteLinearModel(F=0.8, C=C, R=R, **shared)

    def observe(t, x, u):
        return jnp.hstack([p * x, p * x / u[0]])

    return fpf.DiscreteNonlinearModel(step=lambda t, x, u: 0.8 * x, observe=observe, R=R, **shared)


def dense_likelihood(p):
    lags = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    variances = 0.64 ** np.arange(5) + 0.5 * (1 - 0.64 ** np.arange(5)) / 0.36
    cov = 0.8**lags * variances[np.minimum.outer(np.arange(5), np.arange(5))]
    rows, channels = np.nonzero(~np.isnan(MEANS))
    gains = p / np.where(channels, SIZES[rows], 1)
    cov = np.outer(gains, gains) * cov[np.ix_(rows, rows)] + np.diag(gains)
    return stats.multivariate_normal.logpdf(MEANS[rows, channels], gains * 0.2 * 0.8**rows, cov)


@pytest.mark.parametrize(
    ("filter", "linear"),
    [
        (fpf.Kalman(), True),
        slow(fpf.EKF(), False, id="EKF"),
        slow(fpf.UKF(), False, id="UKF"),
        slow(fpf.OTFPF(4, init="matched", iterations=2), False, id="iterated"),
    ],
)
def test_a_missing_channel_may_have_no_output_and_no_noise(filter, linear):
    data = fpf.Samples(np.arange(5), MEANS, inputs=SIZES)

    def run(p):
        result = fpf.run(filter, survey(p, linear), data, key=KEY)
        return result.log_likelihood, result

    slope, result = jax.jit(jax.grad(run, has_aux=True))(0.7)
    assert_allclose(result.log_likelihood, dense_likelihood(0.7))
    assert_allclose(slope, central_difference(dense_likelihood, 0.7), rtol=1e-6)
    for predicted in (result.y_mean, result.y_var):
        assert np.isnan(predicted).tolist() == [[False, size == 0] for size in SIZES]


@pytest.mark.slow
@pytest.mark.parametrize(
    "filter",
    [
        fpf.EnKF(5, inflation="adaptive"),
        fpf.ETPF(5),
        fpf.BootstrapFilter(5),
        fpf.FPF(5, gain=fpf.GalerkinGain(lambda x: x)),
        fpf.OTFPF(5, localization=np.ones((1, 2))),
    ],
    ids=lambda filter: type(filter).__name__,
)
def test_random_filters_give_the_same_whatever_a_missing_channel_holds(filter):
    def mean(sizes):
        data = fpf.Samples(np.arange(5), MEANS, inputs=sizes)
        return fpf.run(filter, model, data, key=KEY).mean

    model = survey(0.7, linear=False)
    assert_allclose(mean(SIZES), mean(np.where(SIZES == 0, 7, SIZES)), atol=1e-10)


def test_the_same_in_a_channel_that_is_observed_is_an_error():
    data = fpf.Samples(np.arange(5), np.nan_to_num(MEANS), inputs=SIZES)
    with pytest.raises(ValueError, match=r"row 1\), `C` must be finite"):
        fpf.run(fpf.Kalman(), survey(0.7, linear=True), data)
