"""The claims of Taghvaei and Mehta's paper."""

import itertools

import diffrax
import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from cases import KEY, ORDINARY, TS, linear, moments, record, values
from numpy.testing import assert_allclose
from reference import assert_close, posterior

import otfpf_jax as fpf

A, C, Q, R = (ORDINARY[name] for name in "ACQR")
INFORMATION = C.T @ np.linalg.solve(R, C)
PARTICLES = np.random.default_rng(0).exponential(size=(7, 2)) @ [[1, 0.4], [0, 0.8]]
SKEW = np.array([[0, 0.7], [-0.7, 0]])
ALL = fpf.Save(particles=True)


def riccati(S):
    return A @ S + S @ A.T + Q - S @ INFORMATION @ S


def smooth_path(steps, end=1.0):
    ts = np.linspace(0, end, steps + 1)
    return fpf.Increments.from_path(ts, np.transpose([np.sin(2 * ts), ts**2]))


def fitted_map(before, after):
    """The matrix that takes one ensemble's deviations to the other's."""
    return np.linalg.lstsq(before - before.mean(0), after - after.mean(0))[0].T


def measured_generator(filter, span=1e-7):
    """(F − I) / Δt over one short step."""
    after = fpf.run(filter, linear(), smooth_path(1, span), particles=PARTICLES).state.particles
    return (fitted_map(PARTICLES, np.asarray(after)) - np.eye(2)) / span


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(
    "filter", [fpf.OTFPF(7), fpf.DeterministicFPF(7, SKEW)], ids=["OT", "skew"]
)
def test_empirical_moments_are_kalmans_from_any_particles(filter, continuous):
    data, (mean, cov) = record(continuous), moments(PARTICLES)
    exact = posterior(
        TS, values(data), **ORDINARY | {"mean": mean, "cov": cov}, continuous=continuous
    )
    result = fpf.run(filter, linear(), data, particles=PARTICLES, save=ALL)
    assert_close(result, exact.mean, exact.cov, 1e-9)
    for particles, mean, cov in zip(result.particles, exact.mean, exact.cov, strict=True):
        assert_allclose(np.vstack(moments(particles)), np.vstack([mean, cov]), atol=1e-11)


@pytest.mark.parametrize("continuous", [False, True])
def test_particles_follow_the_optimal_map_at_every_step(continuous):
    result = fpf.run(fpf.OTFPF(7), linear(), record(continuous), particles=PARTICLES, save=ALL)
    path = [PARTICLES, *np.asarray(result.particles)]
    for before, after in itertools.pairwise(path):
        (m0, S0), (m1, S1) = moments(before), moments(after)
        root = scipy.linalg.sqrtm(S1)
        F = root @ np.linalg.inv(scipy.linalg.sqrtm(root @ S0 @ root)) @ root
        assert_allclose(after, m1 + (before - m0) @ F.T, atol=1e-11)


@pytest.mark.slow
def test_the_sde_uses_the_symmetric_g_which_is_the_papers_skew_form():
    S = moments(PARTICLES)[1]
    G = measured_generator(fpf.OTFPF(7, solver=diffrax.Euler()), span=0.01)
    assert_allclose(G, G.T, atol=1e-11)
    assert_allclose(G @ S + S @ G, riccati(S), atol=1e-11)
    skew, inverse = fpf.optimal_skew(S, A, Q, INFORMATION), np.linalg.inv(S)
    assert_allclose(G, A + Q @ inverse / 2 - S @ INFORMATION / 2 + skew @ inverse, atol=1e-11)
    family = fpf.DeterministicFPF(7, fpf.optimal_skew, solver=diffrax.Euler())
    assert_allclose(measured_generator(family, span=0.01), G, atol=1e-11)


def test_the_optimal_skew_solves_the_papers_equation():
    S, inverse = ORDINARY["cov"], np.linalg.inv(ORDINARY["cov"])
    skew = np.asarray(fpf.optimal_skew(S, A, np.eye(2), C.T @ C))
    assert_allclose(
        skew @ inverse + inverse @ skew, A.T - A + (S @ C.T @ C - C.T @ C @ S) / 2, atol=1e-12
    )


def test_in_one_dimension_g_is_the_scalar_formula():
    a, c, x = -0.7, 1.3, PARTICLES[:, :1]
    model = fpf.LinearModel(A=a, C=c, prior=fpf.Gaussian(0, 1))
    result = fpf.run(
        fpf.OTFPF(7, solver=diffrax.Euler()), model, fpf.Increments([0, 0.01], [0.3]), particles=x
    )
    G = (fitted_map(x, np.asarray(result.state.particles)) - 1) / 0.01
    assert_allclose(G, a + 1 / (2 * x.var()) - x.var() * c**2 / 2, rtol=1e-10)


def test_the_map_is_the_identity_plus_g_dt_to_second_order():
    S = moments(PARTICLES)[1]
    G = scipy.linalg.solve_sylvester(S, S, riccati(S))
    errors = [
        span * np.abs(measured_generator(fpf.OTFPF(7), span) - G).max() for span in (1e-3, 1e-4)
    ]
    assert np.log10(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


def test_each_skew_gives_its_own_g_and_none_moves_the_particles_less():
    S = moments(PARTICLES)[1]
    best, least = fpf.optimal_skew(S, A, Q, INFORMATION), measured_generator(fpf.OTFPF(7))
    for skew in (0 * SKEW, SKEW, -SKEW, best + 0.05 * SKEW, best - 0.05 * SKEW):
        G = measured_generator(fpf.DeterministicFPF(7, skew))
        assert_allclose(G, A - S @ INFORMATION / 2 + (Q / 2 + skew) @ np.linalg.inv(S), atol=1e-4)
        assert np.trace(G @ S @ G.T) > np.trace(least @ S @ least.T)


def test_the_covariance_converges_to_the_riccati_solution_at_second_order():
    limit = scipy.integrate.solve_ivp(
        lambda t, S: riccati(S.reshape(2, 2)).ravel(),
        (0, 1),
        ORDINARY["cov"].ravel(),
        rtol=1e-12,
        atol=1e-14,
    ).y[:, -1]
    errors = [
        np.abs(fpf.run(fpf.Kalman(), linear(), smooth_path(n)).cov[-1].ravel() - limit).max()
        for n in (200, 400)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "order"), [(diffrax.Euler(), 1), (diffrax.Heun(), 2)])
def test_solvers_converge_to_the_default_at_their_order(solver, order):
    def error(steps):
        ends = [
            fpf.run(filter, linear(), smooth_path(steps), particles=PARTICLES).state.particles
            for filter in (fpf.OTFPF(7), fpf.OTFPF(7, solver=solver))
        ]
        return np.abs(ends[0] - ends[1]).max()

    assert np.log2(error(200) / error(400)) == pytest.approx(order, abs=0.1)


def test_a_controlled_solver_agrees_with_the_exact_step_on_samples():
    control = diffrax.PIDController(rtol=1e-10, atol=1e-12)
    filter = fpf.Kalman(solver=diffrax.Tsit5(), stepsize_controller=control)
    exact = posterior(TS, values(record(False)), **ORDINARY)
    assert_close(fpf.run(filter, linear(), record(False)), exact.mean, exact.cov, 1e-8)


def test_the_default_step_is_stable_where_euler_is_not():
    parts = {"A": [[-1]], "C": [[1]], "Q": [[1]], "R": [[1]], "mean": [0], "cov": [[1e4]]}
    data = fpf.Increments(0.01 * np.arange(6), np.zeros(5))
    exact = posterior(data.ts, data.dz, **parts, continuous=True)
    assert_close(
        fpf.run(fpf.OTFPF(7, init="matched"), linear(**parts), data, key=KEY), exact.mean, exact.cov
    )
    with pytest.raises(fpf.FilterError, match=r"t = 0\.01 .*smaller `dt`"):
        fpf.run(fpf.Kalman(solver=diffrax.Euler()), linear(**parts), data)


def test_simulation_variances_on_the_brownian_example():
    n, runs, ts = 20, 4000, np.linspace(0, 2, 5)
    data = fpf.Increments(ts, np.zeros(4))
    study = fpf.variance_study(
        [fpf.FPF, fpf.OTFPF], fpf.problems.brownian(), data, sizes=[n], repetitions=runs, key=KEY
    )
    for k, drawn in enumerate([1 + ts, 1 + 0 * ts]):
        exact = np.array([drawn / n, 2 * (n - 1) * drawn**2 / n**2])
        # The estimated variance is a scaled χ², whose excess kurtosis is 12 / (N − 1).
        error = exact * np.sqrt(np.array([[2], [2 + 12 / (n - 1)]]) / runs)
        assert np.all(np.abs(study.variance[k, 0, :, :, 0] - exact) < 4 * error)
        assert_allclose(study.stderr[k, 0, :, :, 0], error, rtol=0.2)


def test_the_nile_log_likelihood():
    model = fpf.LinearModel(A=0, C=1, Q=1469.1, R=15099, prior=fpf.Gaussian(1000, 1e7))
    data = fpf.Samples.from_frame(fpf.datasets.nile())
    for filter in (fpf.Kalman(), fpf.OTFPF(7, init="matched")):
        assert fpf.run(filter, model, data, key=jax.random.key(1)).log_likelihood == pytest.approx(
            -641.524436, abs=1e-6
        )


def test_an_implicit_solver_takes_fixed_steps():
    """For dS/dt = −2 S, each step of implicit Euler divides by 1 + 2 Δt."""
    model = fpf.LinearModel(A=-1, C=1, Q=0, prior=fpf.Gaussian(0, 1))
    result = fpf.run(
        fpf.Kalman(solver=diffrax.ImplicitEuler(), dt=0.5), model, fpf.Samples([1], [np.nan], t0=0)
    )
    assert_allclose(result.var, 1 / 4, rtol=1e-7)
