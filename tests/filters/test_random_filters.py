"""Random filters converge to the exact posterior, and simulation has the right law."""

import diffrax
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from cases import KEY, ORDINARY, TS, linear, nonlinear, record, values
from reference import posterior

import otfpf_jax as fpf

N = 4000


def assert_within_monte_carlo_error(result, mean, cov, n=N):
    """Within five standard errors of n independent draws, each step's error adding to the last."""
    spread = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    error = 5 * np.sqrt(len(mean) / n)
    assert np.max(np.abs(result.mean - mean) / spread) < error
    assert (
        np.max(np.abs(result.cov - cov) / spread[:, None] / spread[:, :, None]) < np.sqrt(2) * error
    )


@pytest.mark.parametrize(
    ("filter", "model", "continuous"),
    [
        (fpf.FPF(10 * N), linear, True),
        (fpf.EnKF(10 * N), linear, False),
        (fpf.BootstrapFilter(10 * N), linear, True),
        (fpf.EnKF(N), nonlinear, True),
        (fpf.FPF(N), nonlinear, False),
    ],
    ids=lambda x: getattr(x, "__name__", type(x).__name__),
)
def test_the_smoother_converges_to_the_exact_one(filter, model, continuous):
    data = record(continuous)
    exact = posterior(TS, values(data), **ORDINARY, continuous=continuous)
    result = fpf.smooth(filter, model(), data, key=KEY, save=fpf.Save(particles=True))
    assert_within_monte_carlo_error(result, exact.smoothed_mean, exact.smoothed_cov, filter.n)
    assert abs(result.log_likelihood - exact.log_likelihood) < 5 * np.sqrt(
        result.observed.sum() / filter.n
    )
    weights = None if result.weights is None else result.weights[2]
    cov = np.cov(result.particles[2].T, aweights=weights, bias=True)
    np.testing.assert_allclose(cov, result.cov[2], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "filter",
    [fpf.FPF(N, solver=diffrax.Heun()), fpf.EnKF(N, solver=diffrax.EulerHeun(), dt=0.01)],
    ids=["FPF", "EnKF"],
)
def test_the_stochastic_equations_converge_to_the_exact_posterior(filter):
    data = record(True, np.linspace(0, 1, 51), np.ones((51, 2)))
    exact, result = (
        fpf.run(fpf.Kalman(), linear(), data),
        fpf.run(filter, linear(), data, key=KEY, save=fpf.Save(every=25)),
    )
    assert_within_monte_carlo_error(result, exact.mean[::25], exact.cov[::25])


def test_the_bootstrap_filter_reports_its_effective_size():
    n, model = 20_000, fpf.LinearModel(A=0, C=1, prior=fpf.Gaussian(0, 1))
    result = fpf.run(fpf.BootstrapFilter(n), model, fpf.Samples([0], [0.0]), key=KEY)
    # E[w]² / E[w²] for w = exp(−x²/2); the weights are bounded by one, so its error is below 1/√n.
    assert abs(result.ess[0] / n - np.sqrt(3) / 2) < 4 / np.sqrt(n)
    assert result.state.weights.sum() == pytest.approx(1)


def test_simulated_increments_have_the_exact_joint_law():
    runs, ts = 20_000, np.array([0, 1.5])
    states, data = fpf.replicate(
        lambda key: fpf.simulate(linear(), ts, kind=fpf.Increments, key=key), runs, key=KEY
    )
    A = np.pad(np.vstack([ORDINARY["A"], ORDINARY["C"]]), ((0, 0), (0, 2)))
    block = scipy.linalg.expm(
        1.5 * np.block([[-A, scipy.linalg.block_diag(ORDINARY["Q"], ORDINARY["R"])], [0 * A, A.T]])
    )
    flow = block[4:, 4:].T
    cov = flow[:, :2] @ ORDINARY["cov"] @ flow[:, :2].T + flow @ block[:4, 4:]
    draws = np.hstack([states[:, 1], data.dz[:, 0]])
    assert np.all(
        np.abs(draws.mean(0) - flow[:, :2] @ ORDINARY["mean"]) < 4 * np.sqrt(np.diag(cov) / runs)
    )
    assert np.all(
        np.abs(np.cov(draws.T) - cov)
        < 4 * np.sqrt((cov**2 + np.outer(np.diag(cov), np.diag(cov))) / runs)
    )


def test_rotation_keeps_the_moments_and_inflation_scales_them():
    data = fpf.Samples([0.0], [[0.3, 0.1]])
    plain, mixed = (
        fpf.run(fpf.OTFPF(9, **options), linear(), data, key=jax.random.PRNGKey(0)).state
        for options in ({}, {"rotate": True, "inflation": 1.5})
    )
    np.testing.assert_allclose(np.cov(mixed.particles.T, bias=True), 1.5**2 * plain.cov, atol=1e-12)
    np.testing.assert_allclose(mixed.particles.mean(0), plain.mean, atol=1e-12)
    assert (
        np.abs(
            mixed.particles - mixed.mean[None] - 1.5 * (plain.particles - plain.mean[None])
        ).max()
        > 0.1
    )


@pytest.mark.parametrize("double", [False, True])
def test_the_draws_are_normal_and_independent(double):
    with jax.enable_x64(double):
        model = linear(mean=[0, 0], cov=1)
        draws = np.asarray(
            fpf.run(
                fpf.FPF(100_001), model, fpf.Samples([0], [[np.nan] * 2]), key=KEY
            ).state.particles
        )
    flat = draws.ravel()
    assert scipy.stats.kstest(flat, "norm").pvalue > 1e-4
    for pair in (draws.T, flat.reshape(2, -1)):
        for power in (1, 2):
            assert abs(np.corrcoef(pair**power)[0, 1]) < 4 / np.sqrt(len(draws))
