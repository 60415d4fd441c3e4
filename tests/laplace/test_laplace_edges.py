"""`Laplace` beside the library's other features, and the warnings about Gaussian approximations."""

import pickle

import hard_starts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, ORDINARY, TS, Y, linear, nonlinear, record
from numpy.testing import assert_allclose
from posteriors import PROBLEMS
from scipy import integrate, stats

import otfpf_jax as fpf


def assert_same(found, expected, tolerance):
    for name in ("mean", "cov", "log_likelihood", "innovations"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=tolerance, err_msg=name)


def counts(prior=1.0):
    prior = fpf.Gaussian(0, prior)
    return fpf.DiscreteLinearModel(F=1, Q=0.1, C=1, sensor=fpf.sensors.Poisson(), prior=prior)


def test_it_is_kalman_on_a_linear_model_and_needs_no_key_there():
    found, expected = (
        fpf.smooth(x, linear(), record(False)) for x in (fpf.Laplace(8), fpf.Kalman())
    )
    assert_same(found, expected, 0)


@pytest.mark.slow
@pytest.mark.parametrize("increments", [False, True])
def test_it_equals_kalman_on_a_linear_model_that_is_written_as_nonlinear(increments):
    data, Q = record(increments), np.diag([0, 0.3])
    expected = fpf.smooth(fpf.Kalman(), linear(Q=Q), data)
    found = fpf.smooth(fpf.Laplace(), nonlinear(Q=Q), data)
    for name in ("mean", "cov", "log_likelihood"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=2e-4, err_msg=name)


@pytest.mark.slow
def test_weights_are_all_equal_on_a_linear_model_with_inputs_impulses_and_a_resumed_state():
    u, kick = np.arange(6.0) % 2, np.array([[1.0], [0.0]])

    def drift(t, x, u):
        return ORDINARY["A"] @ x + u

    model, exact = nonlinear(drift=drift, impulse=kick), linear(B=np.ones((2, 1)), impulse=kick)
    first, rest = (fpf.Samples(TS[k], Y[k], inputs=u[k]) for k in (slice(2), slice(2, None)))
    state = fpf.run(fpf.Kalman(), exact, first).state
    found = fpf.smooth(fpf.Laplace(4), model, rest, state=state, key=KEY)
    expected = fpf.smooth(fpf.Kalman(), exact, rest, state=state)
    assert_allclose(found.log_likelihood, expected.log_likelihood, atol=2e-4)
    # Antithetic pairs have the mean exactly.
    assert_allclose(found.mean, expected.mean, atol=2e-4)


@pytest.mark.slow
def test_whole_steps_across_a_gap_and_the_same_draws_under_jit():
    problem = PROBLEMS["counts"]
    model, y = problem.model(problem.truth), problem.record(0, 12)

    def log_likelihood(ts, y):
        return fpf.smooth(fpf.Laplace(4096), model, fpf.Samples(ts, y), key=KEY).log_likelihood

    ts, kept = np.arange(12.0), np.array([0, 1, 4, 5, 7, 11])
    assert_allclose(jax.jit(log_likelihood)(ts, y), log_likelihood(ts, y), rtol=1e-9)
    truth = problem.filtered(np.where(np.isin(ts, kept), y, np.nan)).log_likelihoods.sum()
    # At least half of the draws are effective at each of the six readings.
    assert abs(log_likelihood(ts[kept], y[kept]) - truth) < 4 * (6 / 2048) ** 0.5


@pytest.mark.slow
def test_a_noise_that_depends_on_the_state_is_a_volatility():
    y, shared = PROBLEMS["volatility"].record(0, 40), {"Q": 0.06, "prior": fpf.Gaussian(0, 0.6)}
    by_noise = fpf.DiscreteNonlinearModel(
        step=lambda t, x, u: 0.95 * x,
        observe=lambda t, x, u: 0 * x,
        R=lambda t, x, u: jnp.exp(x),
        **shared,
    )
    data, truth = fpf.Samples(np.arange(40), y), PROBLEMS["volatility"].smoothed(y)
    found = fpf.smooth(fpf.Laplace(4096), by_noise, data, key=KEY)
    assert abs(found.log_likelihood - truth.log_likelihoods.sum()) < 4 / 2048**0.5
    assert np.abs((found.mean - truth.mean) / truth.sd).max() < 4 / 2048**0.5


@pytest.mark.slow
def test_single_precision_under_a_very_wide_prior():
    y = hard_starts.outlier_record()
    truth, _, (mean, sd) = hard_starts.outlier_answer(y)
    with jax.enable_x64(False):
        data = fpf.Samples(np.arange(60), y)
        found = fpf.smooth(
            fpf.Laplace(256), hard_starts.outlier_model(), data, key=jax.random.key(0)
        )
    assert found.mean.dtype == np.float32 and found.trusted
    assert abs(float(found.log_likelihood) - truth) < 0.1
    assert np.abs((np.asarray(found.mean[:, 0]) - mean) / sd).max() < 4 / 128**0.5


@pytest.mark.slow
def test_a_heading_across_the_cut_and_a_users_density():
    y, prior = np.array([[3.1, 1.0], [-3.1, np.nan], [3.0, 2.5]]), fpf.Gaussian([3, 0], [0.5, 4])
    waiting = fpf.sensors.Density(lambda y, s, u: s - y * jnp.exp(s))
    sensor = [fpf.sensors.Angle(0.01), waiting]
    model = fpf.DiscreteLinearModel(F=np.eye(2), Q=0, C=np.eye(2), sensor=sensor, prior=prior)
    found = fpf.smooth(fpf.Laplace(8192), model, fpf.Samples(np.arange(3), y), key=KEY)
    heading = stats.multivariate_normal([3] * 3, 0.5 + 0.01 * np.eye(3)).logpdf(
        y[:, 0] % (2 * np.pi)
    )
    rate = integrate.quad(
        lambda s: np.exp(2 * s - 3.5 * np.exp(s)) * stats.norm.pdf(s, 0, 2), -20, 9
    )
    assert abs(found.log_likelihood - heading - np.log(rate[0])) < 4 / 4096**0.5


@pytest.mark.slow
def test_a_state_with_draws_is_saved_and_predicts_ahead(tmp_path):
    data, filter = (
        fpf.Samples(np.arange(4), [1, 0, 2, 1]),
        pickle.loads(pickle.dumps(fpf.Laplace(8))),
    )
    result = fpf.run(filter, counts(), data, key=KEY)
    fpf.save_state(tmp_path / "state.npz", result.state)
    ahead = fpf.forecast(filter, counts(), fpf.load_state(tmp_path / "state.npz"), [5])
    assert_allclose(ahead.y_mean[0], np.exp(result.mean[-1] + (result.var[-1] + 0.2) / 2))
    compared = fpf.compare(filter, counts(), data, horizon=2, key=KEY)
    assert_allclose(compared.y_mean[3], np.exp(result.mean[1] + (result.var[1] + 0.2) / 2))


def test_draws_need_a_key_and_a_whole_number():
    with pytest.raises(ValueError, match="key"):
        fpf.smooth(fpf.Laplace(8), counts(), fpf.Samples([0], [1]))
    with pytest.raises(ValueError, match="draws"):
        fpf.Laplace(-1)


@pytest.mark.slow
def test_a_noise_free_channel_and_an_output_of_nan_are_named():
    def model(**options):
        options = {"observe": lambda t, x, u: x**3, "prior": fpf.Gaussian(1, 0.1)} | options
        return fpf.DiscreteNonlinearModel(step=lambda t, x, u: x, **options)

    data = fpf.Samples([0, 1], [1.0, 2.0])
    with pytest.raises(fpf.FilterError, match="`R` is singular"):
        fpf.smooth(fpf.Laplace(), model(R=0), data)
    with pytest.raises(fpf.FilterError, match=r"row 1.*`observe`"):
        fpf.smooth(fpf.Laplace(), model(observe=lambda t, x, u: x * jnp.sqrt(0.5 - t)), data)


@pytest.mark.slow
def test_it_warns_of_a_search_that_a_kink_stops_and_of_uneven_weights():
    kinked = fpf.sensors.Density(lambda y, s, u: -10 * jnp.abs(y - s))
    model = fpf.DiscreteLinearModel(F=1, Q=1, C=1, sensor=kinked, prior=fpf.Gaussian(0, 1))
    data = fpf.Samples(np.arange(20), np.random.default_rng(0).normal(size=20))
    with pytest.warns(fpf.FilterWarning) as caught:
        assert not fpf.smooth(fpf.Laplace(64), model, data, key=KEY).trusted
    messages = " ".join(str(x.message) for x in caught)
    assert "has not settled" in messages and "too uneven" in messages


@pytest.mark.slow
def test_it_warns_of_rows_too_far_apart_for_normal_noise():
    problem = PROBLEMS["double well, SDE"]
    data = fpf.Samples([0, 4, 8], [1.0, 0.8, 1.1])
    with pytest.warns(fpf.FilterWarning, match="bend too much"):
        fpf.smooth(fpf.Laplace(64), problem.model(problem.truth), data, key=KEY)


@pytest.mark.slow
def test_a_symmetric_model_gives_one_of_its_modes_and_a_warning_of_the_other():
    model = fpf.DiscreteNonlinearModel(
        step=lambda t, x, u: x, observe=lambda t, x, u: x**2, prior=fpf.Gaussian(0, 25)
    )
    with pytest.warns(fpf.FilterWarning, match="second mode.* 50%"):
        found = fpf.smooth(fpf.Laplace(), model, fpf.Samples([0], [25.0]))
    half = integrate.quad(lambda x: stats.norm.pdf(x, 0, 5) * stats.norm.pdf(25, x**2), 4, 6)[0]
    assert_allclose([abs(found.mean[0, 0]), found.log_likelihood], [5, np.log(half)], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [1e2, 1e4])
def test_counts_that_are_all_zero_are_too_skewed_for_it_and_for_its_use_as_a_reference(prior):
    sensor, data = fpf.sensors.Poisson(), fpf.Samples(np.arange(10), np.zeros(10))
    model = fpf.DiscreteLinearModel(F=1, Q=0, C=1, sensor=sensor, prior=fpf.Gaussian(0, prior))
    with pytest.warns(fpf.FilterWarning, match="too skewed"):
        own = fpf.smooth(fpf.Laplace(), model, data).log_likelihood
    x = np.arange(-800, 10, 0.01)
    truth = np.log(0.01 * stats.norm.pdf(x, 0, prior**0.5) @ np.exp(-10 * np.exp(x)))
    found = fpf.diagnostics.likelihood_error(fpf.Laplace(), model, data, key=KEY)
    assert abs(found.value - (own - truth)) < 4 * found.stderr + 0.01


@pytest.mark.parametrize("gap", [1, 3])
def test_one_pass_warns_of_a_first_outlier_but_not_of_a_later_one(gap):
    def doubts(y):
        spread = np.full(180, np.nan)
        spread[::gap][:60] = y
        data = fpf.Samples(np.arange(180), spread)
        return fpf.run(fpf.UKF(), hard_starts.outlier_model(), data).doubts()

    y = hard_starts.outlier_record()
    assert any("(row 0)" in x and "`Laplace()`" in x for x in doubts(y))
    assert not doubts(np.r_[y[1], y[0], y[2:]]) and not doubts(hard_starts.outlier_record(size=0))


def test_one_pass_warns_of_a_zero_count_under_a_wide_prior_alone():
    def doubts(y, prior):
        return fpf.run(fpf.UKF(), counts(prior), fpf.Samples(np.arange(4), y)).doubts()

    assert "`Laplace()`" in doubts([0, 0, 1, 2], 1e7)[0]
    assert not doubts([0, 0, 1, 2], 10.0) and not doubts([3, 0, 1, 2], 1e7)
