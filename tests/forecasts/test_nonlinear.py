"""Nonlinear models, against the linear answer, closed forms and SciPy."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import KEY, ORDINARY, TS, nonlinear, record, scalar, values
from numpy.testing import assert_allclose
from reference import assert_close, posterior
from scipy.integrate import solve_ivp
from scipy.stats import norm, wasserstein_distance

import otfpf_jax as fpf
from otfpf_jax import problems

GRID, WIDTH = np.linspace(-12, 12, 4801), 0.2**0.5


def bimodal(rng, n):
    return rng.choice([-1, 1], n) + WIDTH * rng.normal(size=n)


def bimodal_density(x):
    return (norm.pdf(x, -1, WIDTH) + norm.pdf(x, 1, WIDTH)) / 2


@pytest.mark.parametrize("continuous", [False, True])
def test_a_linear_model_with_inputs_gives_the_linear_answer(continuous):
    B, inputs = np.array([[1.0], [-0.5]]), np.cos(TS)[:, None]
    model = nonlinear(
        drift=lambda t, x, u: ORDINARY["A"] @ x + B @ u,
        observe=lambda t, x, u: ORDINARY["C"] @ x + B @ u,
    )
    data = record(continuous, inputs=inputs)
    exact = posterior(TS, values(data), **ORDINARY, B=B, D=B, inputs=inputs, continuous=continuous)
    result = fpf.smooth(fpf.OTFPF(3, init="matched"), model, data, key=KEY)
    assert_close(result, exact.smoothed_mean, exact.smoothed_cov)
    assert_allclose(result.log_likelihood, exact.log_likelihood, atol=1e-6)


def test_transport_needs_no_key_and_the_default_forecast_is_accurate():
    def lorenz(t, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    particles = np.random.default_rng(0).normal([1, 1, 20], 1, (4, 3))
    data = fpf.Samples([2.0], np.full((1, 3), np.nan), t0=0)
    found = fpf.run(fpf.OTFPF(4), problems.lorenz63(), data, particles=particles).state.particles
    exact = np.array(
        [solve_ivp(lorenz, (0, 2), x, rtol=1e-12, atol=1e-12).y[:, -1] for x in particles]
    )
    assert np.max(np.abs(found - exact) / exact.std(0)) < 1e-3


def test_a_stiff_drift_with_explicit_time_takes_an_implicit_solver():
    model = scalar(lambda t, x, u: -1e7 * (x - jnp.cos(t)) - jnp.sin(t))
    data = fpf.Samples([2.0], [np.nan], t0=0)
    result = fpf.run(fpf.OTFPF(2, solver=diffrax.Kvaerno5()), model, data, key=KEY)
    assert_allclose(result.mean, np.cos(2), rtol=1e-5)
    with pytest.raises(fpf.FilterError, match=r"did not reach.*Kvaerno5"):
        fpf.run(fpf.OTFPF(2), model, data, key=KEY)


@pytest.mark.parametrize("filter", [fpf.FPF(20_000), fpf.OTFPF(20_000)], ids=["FPF", "OTFPF"])
def test_state_dependent_noise_is_itos(filter):
    """Geometric Brownian motion. Read as Stratonovich, its mean would be 13% larger."""
    model = scalar(lambda t, x, u: -0.5 * x, Q=lambda t, x, u: 0.25 * x**2)
    state = fpf.run(filter, model, fpf.Samples([1.0], [np.nan], t0=0), key=KEY).state
    moment = [np.exp(-0.5 * k + 0.125 * k * (k - 1)) for k in range(5)]
    for k in (1, 2):
        error = np.sqrt((moment[2 * k] - moment[k] ** 2) / filter.n)
        assert abs(np.mean(state.particles**k) - moment[k]) < 4 * error


def test_the_diffusion_map_meets_the_gain_benchmark_in_any_units():
    rng, gain, errors = np.random.default_rng(0), jax.jit(fpf.DiffusionMapGain()), []
    for _ in range(20):
        x = bimodal(rng, 200)
        exact = WIDTH**2 + (norm.cdf(x, -1, WIDTH) - norm.cdf(x, 1, WIDTH)) / (
            2 * bimodal_density(x)
        )
        errors.append(np.mean((gain(x, x)[:, 0, 0] - exact) ** 2))
    assert np.mean(errors) < 0.35
    assert_allclose(gain(1e6 * x, x), 1e6 * gain(x, x), rtol=1e-7)
    x[0] = 30
    assert np.abs(jax.jit(lambda x: fpf.DiffusionMapGain(0.1)(x, x))(x)).max() < 10


def test_wide_kernels_and_linear_bases_give_the_constant_gain():
    x = np.random.default_rng(1).normal(size=(50, 2))
    h = np.sin(x) + x[:, ::-1]
    expected = np.broadcast_to(np.cov(x.T, h.T, bias=True)[:2, 2:], (50, 2, 2))
    for gain in (
        fpf.ConstantGain(),
        fpf.DiffusionMapGain(1e7),
        fpf.GalerkinGain([lambda x: x, lambda x: 1.0]),
    ):
        assert_allclose(jax.jit(lambda gain: gain(x, h))(gain), expected, atol=1e-6)


def test_the_feedback_is_exact_bayes_when_the_gain_is_rich():
    """One large increment from a skewed prior. Without the Stratonovich term it is far off."""
    n, dz = 20_000, 1.5
    x = np.random.default_rng(2).gamma(9, 1 / 3, n) - 3
    filter = fpf.FPF(n, gain=fpf.GalerkinGain(lambda x: x[0] ** jnp.arange(1, 5)))
    model = scalar(lambda t, x, u: 0 * x, observe=lambda t, x, u: 2 * jnp.tanh(x / 2))
    result = fpf.run(filter, model, fpf.Increments([0, 1], [dz]), particles=x)
    weights = norm.pdf(dz, 2 * np.tanh(x / 2))
    mean = np.average(x, weights=weights)
    variance = np.average((x - mean) ** 2, weights=weights)
    assert abs(result.mean[-1, 0] - mean) < 4 * np.sqrt(variance / n)
    assert abs(result.var[-1, 0] - variance) < 4 * variance * np.sqrt(3 / n)


@pytest.mark.slow
def test_from_a_bimodal_prior_the_diffusion_map_beats_the_constant_gain():
    rng, distances = np.random.default_rng(3), []
    model = fpf.LinearModel(A=0, C=1, Q=0, prior=fpf.Gaussian(0, 1.2))
    for _ in range(4):
        dz, particles = 0.04 * bimodal(rng, 1) + 0.2 * rng.normal(size=25), bimodal(rng, 200)
        data, exact = (
            fpf.Increments(np.linspace(0, 1, 26), dz),
            bimodal_density(GRID) * norm.pdf(dz.sum(), GRID),
        )
        filters = fpf.OTFPF(200), fpf.OTFPF(200, gain=fpf.DiffusionMapGain())
        ends = [
            fpf.run(filter, model, data, particles=particles).state.particles for filter in filters
        ]
        distances.append([wasserstein_distance(end[:, 0], GRID, None, exact) for end in ends])
    constant, diffusion_map = np.mean(distances, 0)
    assert diffusion_map < 0.6 * constant


@pytest.mark.slow
def test_on_benes_the_error_falls_with_n():
    data = fpf.Increments(np.linspace(0, 2, 21), np.full(20, 0.05))
    drift_free = posterior(
        data.ts, data.dz, A=[[0]], C=[[1]], Q=[[1]], R=[[10]], mean=[0], cov=[[0]], continuous=True
    )
    exact = np.cosh(GRID) * norm.pdf(GRID, drift_free.mean[-1, 0], drift_free.cov[-1, 0, 0] ** 0.5)

    def error(n):
        result = fpf.run(
            fpf.OTFPF(n, gain=fpf.DiffusionMapGain()), problems.benes(R=10), data, key=KEY
        )
        return wasserstein_distance(result.state.particles[:, 0], GRID, None, exact)

    assert error(160) < error(20) / 1.5


def test_the_transform_has_the_weighted_moments_and_keeps_two_modes():
    x = bimodal(np.random.default_rng(4), 200)
    model, weights = fpf.LinearModel(A=0, C=1, prior=fpf.Gaussian(0, 1)), norm.pdf(0.4, x)
    filter = fpf.ETPF(200, blend=1, jitter=0, rotate=False)
    state = fpf.run(filter, model, fpf.Samples([0], [0.4]), key=KEY, particles=x).state
    assert_allclose(
        [state.mean[0], state.var[0]],
        [np.average(x, weights=weights), np.cov(x, aweights=weights, bias=True)],
    )
    gaussian = norm.pdf(GRID, state.mean[0], state.var[0] ** 0.5)
    assert (
        wasserstein_distance(state.particles[:, 0], x, None, weights)
        < wasserstein_distance(GRID, x, gaussian, weights) / 2
    )


TAPER = fpf.gaspari_cohn(problems.ring_distances(40), 7.28)


@pytest.mark.parametrize(
    ("model", "spacing", "filter"),
    [
        (problems.lorenz96(), 0.05, fpf.OTFPF(24, inflation=1.015, rotate=True)),
        (problems.lorenz96(), 0.05, fpf.OTFPF(7, inflation=1.04, rotate=True, localization=TAPER)),
        (problems.lorenz63(), 0.25, fpf.ETPF(100)),
        (problems.lorenz63(), 0.25, fpf.BootstrapFilter(400)),
    ],
    ids=["square root", "localised", "ETPF", "bootstrap"],
)
def test_chaos_is_tracked_to_well_under_the_sensor_noise(model, spacing, filter):
    data_key, key = jax.random.split(KEY)
    states, data = fpf.simulate(model, spacing * np.arange(300), kind=fpf.Samples, key=data_key)
    errors = np.sqrt(np.mean((fpf.run(filter, model, data, key=key).mean - states) ** 2, 1))
    assert errors[100:].mean() < np.sqrt(model.R) / 3


@pytest.mark.slow
def test_fit_recovers_the_forcing_of_a_small_lorenz96():
    def build(forcing):
        return problems.lorenz96(8, forcing=forcing, R=0.01)

    data = fpf.simulate(build(8.0), 0.05 * np.arange(40), kind=fpf.Samples, key=KEY)[1]
    filter = fpf.OTFPF(12, inflation=1.3, solver=diffrax.Bosh3(), dt=0.025)
    assert fpf.fit(build, 5.0, data, filter=filter, key=KEY, stderr=False).params == pytest.approx(
        8, rel=0.02
    )


class NetworkDrift(eqx.Module):
    net: eqx.nn.MLP

    def __call__(self, t, x, u):
        return self.net(x)


@pytest.mark.filterwarnings("ignore::otfpf_jax.FitWarning")
@pytest.mark.slow
def test_adam_trains_a_network_that_improves_on_held_out_data():
    def build(drift):
        return scalar(drift, R=0.01, prior=fpf.Gaussian(2, 0.5))

    ts, rng = 0.2 * np.arange(10), np.random.default_rng(5)
    train, held_out = (
        fpf.Samples(ts, x0 * np.exp(-ts) + 0.1 * rng.normal(size=10)) for x0 in (2.5, 1.8)
    )
    filter, start = (
        fpf.OTFPF(4, solver=diffrax.Euler()),
        NetworkDrift(eqx.nn.MLP(1, 1, 8, 1, key=KEY)),
    )
    fitted = fpf.fit(
        build,
        start,
        train,
        filter=filter,
        key=KEY,
        optimizer=optax.adam(0.05),
        max_steps=100,
        truncate=5,
    )
    before, after = (
        fpf.run(filter, model, held_out, key=KEY).log_likelihood
        for model in (build(start), fitted.model)
    )
    assert after > before + 10


def test_the_transform_does_not_collapse_under_a_diffuse_prior():
    model = fpf.LinearModel(A=0, C=1, prior=fpf.Gaussian(0, 1e12))
    state = fpf.run(fpf.ETPF(200, jitter=0), model, fpf.Samples([0], [3.0]), key=KEY).state
    assert_allclose([state.mean[0], state.var[0]], [3, 1], rtol=1e-3)
