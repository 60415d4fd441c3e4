"""`MixtureFilter` where it meets gaps, singular laws, wide priors, states and transformations."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, ORDINARY, TS, Y, linear, nonlinear, record
from numpy.testing import assert_allclose
from posteriors import PROBLEMS, Problem
from scipy import stats

import otfpf_jax as fpf

slow = pytest.mark.slow
FILTER = fpf.MixtureFilter(64)


def discrete(step=lambda t, x, u: x, observe=lambda t, x, u: x[0], **options):
    return fpf.DiscreteNonlinearModel(step=step, observe=observe, **options)


def rows(y, **options):
    return fpf.Samples(np.arange(len(y)), np.asarray(y, float), **options)


def assert_near(found, exact, tolerance):
    spread = np.sqrt(exact.var)
    assert (abs(found.mean - exact.mean) <= tolerance * spread + 1e-12).all()
    assert_allclose(np.sqrt(found.var), spread, rtol=tolerance, atol=1e-12)
    assert_allclose(found.log_likelihood, exact.log_likelihood, atol=tolerance)
    assert_allclose(found.y_mean, exact.y_mean, atol=tolerance * np.sqrt(exact.y_var).max())
    assert_allclose(found.innovations, exact.innovations, atol=3 * tolerance)
    assert found.trusted


@pytest.mark.slow
def test_a_linear_model_with_normal_noise_gives_kalmans_answer():
    model = linear(R=np.array([0, 0.3]), impulse=np.array([[1.0], [0.5]]))
    data = record(False, inputs=TS, interpolate=True)
    assert_near(fpf.smooth(FILTER, model, data), fpf.smooth(fpf.Kalman(), model, data), 1e-9)


@slow
def test_gaps_by_channel_inputs_and_impulses_in_continuous_time():
    doses, data = np.array([[1.0], [0.5]]), record(False, inputs=TS, interpolate=True, t0=-0.5)
    model = nonlinear(drift=lambda t, x, u: ORDINARY["A"] @ x + u[0], impulse=doses)
    exact = fpf.smooth(fpf.Kalman(), linear(B=np.ones((2, 1)), impulse=doses), data)
    # The doses make some readings surprising. The limit is the one for two dimensions.
    assert_near(fpf.smooth(fpf.MixtureFilter(256), model, data), exact, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("F", "Q", "cov"),
    [
        ([[0.9, 1], [0, 0.8]], [0.1, 0], [1, 0]),
        pytest.param([[1, 1], [0, 1]], [0, 0.01], [0, 0], marks=slow),
        pytest.param([[0.7, 0.2], [0.3, 0.8]], [[1, -1], [-1, 1]], [[2, -2], [-2, 2]], marks=slow),
        pytest.param([[1, 1], [0, 0.9]], [0.5, 0.1], [1e10, 1], marks=slow),
    ],
    ids=["a known component", "a known start", "a conserved sum", "a wide prior"],
)
def test_singular_and_wide_laws_with_a_gradient_that_moves_their_subspace(F, Q, cov):
    F, data = np.array(F, float), rows(np.random.default_rng(0).normal(3, 1, 12))

    def run(level, filter):
        shared = {"Q": np.array(Q, float), "prior": fpf.Gaussian(jnp.array([2, level]), cov)}
        model = fpf.DiscreteLinearModel(F=F, C=[[1, 0]], **shared)
        if filter is not None:
            model = discrete(lambda t, x, u: F @ x, **shared)
        return fpf.run(filter or fpf.Kalman(), model, data)

    def both(filter):
        def value(level):
            return (result := run(level, filter)).log_likelihood, result

        return jax.jit(jax.jacfwd(value, has_aux=True))(0.3)

    (slope, found), (exact_slope, exact) = both(fpf.MixtureFilter(128)), both(None)
    assert_near(found, exact, 0.02)
    assert_allclose(slope, exact_slope, rtol=0.02, atol=0.02)


@pytest.mark.parametrize("variance", [4.0, 1e8])
def test_two_narrow_modes_are_found_under_any_prior(variance):
    model = discrete(observe=lambda t, x, u: x**2, Q=0, R=0.01, prior=fpf.Gaussian(1, variance))
    y, x = np.array([4.1, 3.9, 4.05]), np.linspace(-3, 3, 60001)
    joint = stats.norm.pdf(x, 1, variance**0.5) * stats.norm.pdf(y[:, None], x**2, 0.1).prod(0)
    result = fpf.run(FILTER, model, rows(y))
    assert_allclose(result.log_likelihood, np.log(joint.sum() * 1e-4), atol=0.02)
    assert_allclose(result.mean[-1, 0], joint @ x / joint.sum(), atol=0.02)
    assert result.trusted


@slow
def test_an_outlier_in_the_first_row_is_taken_back():
    law = lambda p, s: stats.t(5, s), lambda p: {"sensor": fpf.sensors.StudentT(5, 1)}
    walk = lambda p, t, x, xp: [x[0]], lambda p: [0.09], lambda x, xp: x[0]
    problem = Problem((), *walk, law, ([0.0], [1e4]), (600,), 12001)
    y = np.random.default_rng(0).normal(size=30) + 20 * (np.arange(30) == 0)
    result = fpf.smooth(fpf.MixtureFilter(128), problem.model(()), rows(y))
    answer = problem.smoothed(y)
    assert_allclose(result.log_likelihood, answer.log_likelihoods.sum(), atol=0.1)
    assert_allclose(result.mean, answer.mean, atol=0.05)


SENSORS = {
    "a list with gaps": (
        [fpf.sensors.Binomial(5), fpf.sensors.Normal(0.5), fpf.sensors.NegativeBinomial(2.0)],
        [3, np.nan, 4],
        lambda x: (
            stats.binom.pmf(3, 5, stats.logistic.cdf(x))
            * stats.nbinom.pmf(4, 2, 2 / (2 + np.exp(x)))
        ),
    ),
    "an angle": (
        [fpf.sensors.Angle(0.1)],
        [3.0],
        lambda x: sum(stats.norm.pdf(3 + 2 * np.pi * k, x, 0.1**0.5) for k in range(-4, 5)),
    ),
    "a density": (
        [fpf.sensors.Density(lambda y, s, u: jax.scipy.stats.cauchy.logpdf(y, s, 0.3))],
        [4.0],
        lambda x: stats.cauchy.pdf(4, x, 0.3),
    ),
}


@slow
@pytest.mark.parametrize("name", SENSORS)
def test_each_kind_of_sensor_against_its_integral(name):
    (laws, y, likelihood), x = SENSORS[name], np.linspace(-16, 16, 32001)
    model = fpf.LinearModel(A=0, C=np.ones((len(y), 1)), sensor=laws, prior=fpf.Gaussian(0, 4))
    result, joint = fpf.run(FILTER, model, rows([y])), stats.norm.pdf(x, 0, 2) * likelihood(x)
    assert_allclose(result.log_likelihood, np.log(joint.sum() * 1e-3), atol=0.005)
    assert_allclose(result.mean[0, 0], joint @ x / joint.sum(), atol=0.01)


@pytest.mark.slow
def test_noise_that_reads_the_state_and_a_logarithm_that_fails_only_far_out():
    model = discrete(
        step=lambda t, x, u: 2 * jnp.sqrt(x),
        observe=lambda t, x, u: jnp.log(x),
        R=lambda t, x, u: 0.02 * x,
        Q=0.25,
        prior=fpf.Gaussian(4, 0.8),
    )
    x = np.linspace(0.005, 10, 2000)
    before = stats.norm.pdf(x[:, None], 2 * x**0.5, 0.5) @ stats.norm.pdf(x, 4, 0.8**0.5) * 0.005
    joint = before * stats.norm.pdf(1.1, np.log(x), (0.02 * x) ** 0.5)
    result = fpf.run(FILTER, model, rows([np.nan, 1.1]))
    assert_allclose(result.log_likelihood, np.log(joint.sum() * 0.005), atol=0.002)
    assert_allclose(result.y_mean[1, 0], before @ np.log(x) * 0.005, atol=0.001)
    wide = discrete(observe=lambda t, x, u: jnp.log(x), prior=fpf.Gaussian(1, 1))
    with pytest.raises(fpf.FilterError, match="`observe` returned NaN"):
        fpf.run(FILTER, wide, rows([0.0]))


@pytest.mark.slow
def test_pieces_files_pickles_and_forecasts_equal_the_whole(tmp_path):
    problem = PROBLEMS["double well"]
    model, y = problem.model(problem.truth), np.r_[problem.record(0, 8), [np.nan] * 4]
    whole = fpf.run(FILTER, model, rows(y), key=KEY, save=fpf.Save(particles=True))
    assert_allclose((whole.weights[..., None] * whole.particles).sum(1), whole.mean, atol=1e-12)
    first = fpf.run(FILTER, model, rows(y[:4]), key=KEY)
    fpf.save_state(tmp_path / "state.npz", pickle.loads(pickle.dumps(first)).state)
    state = fpf.load_state(tmp_path / "state.npz")
    second = fpf.run(FILTER, model, fpf.Samples(np.arange(4, 8), y[4:8]), state=state)
    assert_allclose(first.log_likelihood + second.log_likelihood, whole.log_likelihood, rtol=1e-9)
    ahead = fpf.forecast(FILTER, model, second.state, [11])
    assert_allclose(ahead.quantiles([0.1, 0.9])[0], whole.quantiles([0.1, 0.9])[-1], atol=1e-6)
    shifted = fpf.run(FILTER, model, rows(y[:4]), key=jax.random.key(1))
    assert 0 < abs(shifted.log_likelihood - first.log_likelihood) < 1e-3
    with pytest.raises(ValueError, match="but holds 64 mixture components"):
        fpf.run(fpf.UKF(), model, fpf.Samples([4], [0.0]), state=state)


@slow
def test_single_precision_under_vmap():
    problem = PROBLEMS["growth"]
    records = np.stack([problem.record(seed, 30) for seed in (0, 1)])
    with jax.enable_x64(False):
        model = problem.model(problem.truth)
        found = jax.vmap(lambda y: fpf.smooth(fpf.MixtureFilter(128), model, problem.data(y)))(
            records
        )
        medians = found.quantiles(0.5)
    assert found.mean.dtype == np.float32 and found.trusted.all() and medians.shape == (2, 30, 1)
    for k, answer in enumerate(map(problem.smoothed, records)):
        assert abs(found.log_likelihood[k].item() - answer.log_likelihoods.sum()) < 0.05
        assert np.mean(((np.asarray(found.mean[k]) - answer.mean) / answer.sd) ** 2) < 0.05**2


@pytest.mark.parametrize("n", [4, pytest.param(100, marks=slow), pytest.param(500, marks=slow)])
def test_in_five_dimensions_it_stays_near_the_unscented_filter(n):
    F = 0.8 * np.eye(5) + 0.15 * np.eye(5, k=1)
    model = discrete(
        lambda t, x, u: F @ x + 0.05 * jnp.sin(x),
        lambda t, x, u: x[::2],
        Q=0.1,
        prior=fpf.Gaussian(np.zeros(5), 1),
    )
    data = rows(np.random.default_rng(0).normal(size=(20, 3)))
    found, gaussian = (fpf.run(x, model, data) for x in (fpf.MixtureFilter(n), fpf.UKF()))
    assert_near(found, gaussian, 1e-9 if n == 4 else 0.05)


@pytest.mark.parametrize(
    ("n", "d", "parts"),
    [
        (16, 6, {"observe": lambda t, x, u: x[0] ** 2}),
        (16, 6, {"step": lambda t, x, u: jnp.sin(3 * x)}),
        pytest.param(64, 4, {"observe": lambda t, x, u: x[0] ** 2, "R": 0.01}, marks=slow),
        pytest.param(16, 1, {"observe": lambda t, x, u: jnp.sin(9 * x), "R": 1e-3}, marks=slow),
    ],
)
def test_it_warns_where_its_points_cannot_hold_the_posterior(n, d, parts):
    model = discrete(Q=0.01, prior=fpf.Gaussian(np.zeros(d), 1), **parts)
    with pytest.warns(fpf.FilterWarning, match=f"{n} points could not hold the posterior"):
        assert not fpf.run(fpf.MixtureFilter(n), model, rows([0.8, 0.8])).trusted


def test_what_it_cannot_take_names_a_filter_that_can():
    with pytest.raises(ValueError, match=r"Increments\. `BootstrapFilter"):
        fpf.run(FILTER, linear(), record(True))
    with pytest.raises(ValueError, match=r"GB of memory.*BootstrapFilter"):
        fpf.run(fpf.MixtureFilter(10**6), discrete(prior=fpf.Gaussian(0, 1)), rows([1.0]))
    with pytest.raises(fpf.FilterError, match=r"`R` is singular.*UKF"):
        fpf.run(FILTER, discrete(R=0, prior=fpf.Gaussian(0, 1)), rows([1.0]))


@slow
def test_the_memory_of_a_gradient_does_not_hold_the_pairs_of_every_row():
    problem, n, length = PROBLEMS["double well"], 512, 400

    def log_likelihood(p):
        data = problem.data(np.zeros(length))
        return fpf.run(fpf.MixtureFilter(n), problem.model(p), data).log_likelihood

    program = jax.jit(jax.grad(log_likelihood)).lower(np.array(problem.truth)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * n * n * length / 10


@pytest.mark.slow
def test_quantiles_and_densities_of_the_other_filters():
    levels, save = np.array([0.1, 0.5, 0.975]), fpf.Save(particles=True)
    exact = fpf.run(fpf.Kalman(), linear(), record(False))
    law = stats.norm(exact.mean[:, None], np.sqrt(exact.var[:, None]))
    assert_allclose(exact.quantiles(levels), law.ppf(levels[None, :, None]))
    assert_allclose(exact.density(levels, 1), law.pdf(levels[None, :, None])[..., 1])
    weighted = fpf.run(fpf.BootstrapFilter(50), linear(), record(False), key=KEY, save=save)
    x, w = np.asarray(weighted.particles[-1]), np.asarray(weighted.weights[-1])
    expected = np.quantile(x, levels, 0, weights=w, method="inverted_cdf")
    assert_allclose(weighted.quantiles(levels)[-1], expected)
    with pytest.raises(ValueError, match=r"Save\(particles=True\)"):
        fpf.run(fpf.EnKF(6), linear(), record(False), key=KEY).quantiles(0.5)
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        exact.quantiles([5, 95])


def test_a_quantile_has_its_derivative_and_a_path_has_none():
    def model(variance):
        return fpf.LinearModel(A=0, C=1, prior=fpf.Gaussian(0, variance))

    def upper(variance):
        return fpf.run(FILTER, model(variance), rows([np.nan])).quantiles(0.9)[0, 0]

    def drawn(variance):
        return fpf.sample_paths(FILTER, model(variance), rows(Y[:1, 0]), 1, key=KEY).sum()

    assert_allclose(jax.jit(jax.grad(upper))(4.0), stats.norm.ppf(0.9) / 4)
    assert np.isnan(jax.jit(jax.grad(drawn))(4.0))


@pytest.mark.slow
@pytest.mark.parametrize("variance", [1e4, 1e6])
def test_a_first_count_of_zero_under_a_wide_prior_keeps_its_edge(variance):
    y, x = np.array([0, 2, 3, 1]), np.linspace(-30, 5, 35001)
    prior = fpf.Gaussian(0, variance)
    model = fpf.DiscreteLinearModel(F=1, C=1, Q=0, sensor=fpf.sensors.Poisson(), prior=prior)
    joint = stats.norm.pdf(x, 0, variance**0.5) * stats.poisson.pmf(y[:, None], np.exp(x)).prod(0)
    result = fpf.run(fpf.MixtureFilter(128), model, rows(np.r_[y[0], np.nan, np.nan, y[1:]]))
    assert_allclose(result.log_likelihood, np.log(joint.sum() * 1e-3), atol=0.05)
    assert_allclose(result.mean[-1, 0], joint @ x / joint.sum(), atol=0.02)


def test_a_state_file_of_version_3_opens_and_goes_on():
    """It holds N(1, 4) after the readings 4.1 and 3.9 of x², with R = 0.01."""
    state = fpf.load_state(Path(__file__).parents[1] / "fixtures/states_v3/mixture.npz")
    model = discrete(observe=lambda t, x, u: x**2, Q=0, R=0.01, prior=fpf.Gaussian(1, 4))
    y, x = np.array([[4.1], [3.9], [4.05]]), np.linspace(-3, 3, 60001)
    joint = stats.norm.pdf(x, 1, 2) * stats.norm.pdf(y, x**2, 0.1).prod(0)
    result = fpf.run(FILTER, model, fpf.Samples([2], y[2]), state=state)
    assert_allclose(result.mean[0, 0], joint @ x / joint.sum(), atol=0.02)
