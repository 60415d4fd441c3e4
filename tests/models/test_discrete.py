"""Models in discrete time, a stationary start, and what is read off a result."""

import dense
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from cases import KEY, ORDINARY, Y, central_difference, moments
from numpy.testing import assert_allclose

import otfpf_jax as fpf

# F is singular and has a negative root. Q and R are singular.
F, B = np.array([[-0.9, 0.6], [0.3, -0.2]]) * 0.8, np.array([[1.0], [-0.5]])
Q, R, C = np.array([[0.4, 0.2], [0.2, 0.1]]), np.diag([0.0, 0.3]), ORDINARY["C"]
TS, U = np.array([3, 4, 5, 10, 11, 13]), np.array([0.5, -1, 2, 0, 1, 3.0])
PRIOR, DATA = fpf.Gaussian(ORDINARY["mean"], ORDINARY["cov"]), fpf.Samples(TS, Y, inputs=U)
MODEL = fpf.DiscreteLinearModel(F=F, C=C, Q=Q, R=R, B=B, b=[0.1, 0], D=[[0], [2]], prior=PRIOR)
MATCHED = fpf.OTFPF(6, init="matched")


def as_functions(**changes):
    parts = {
        "step": lambda t, x, u: F @ x + B @ u + np.array([0.1, 0]),
        "observe": lambda t, x, u: C @ x + np.array([0, 2.0]) * u[0],
    }
    return fpf.DiscreteNonlinearModel(**(parts | {"Q": Q, "R": R, "prior": PRIOR} | changes))


def exact(R=R, system=lambda t, k: (F, B[:, 0] * U[k - 1] + [0.1, 0], Q)):
    sensors = [(C, np.array([0, 2 * u]), R) for u in U]
    return dense.posterior(ORDINARY["mean"], ORDINARY["cov"], dense.stepped(TS, system), sensors, Y)


@pytest.mark.parametrize(
    ("filter", "model", "options"),
    [
        (fpf.Kalman(), MODEL, {}),
        (fpf.Kalman(), MODEL, {"parallel": True}),
        (MATCHED, MODEL, {}),
        (MATCHED, as_functions(), {}),
    ],
    ids=["Kalman", "parallel", "OTFPF", "functions"],
)
def test_singular_steps_with_gaps_and_inputs_are_exact(filter, model, options):
    dense.assert_matches(fpf.run(filter, model, DATA, key=KEY, **options), exact(), 1e-7)


def test_random_filters_meet_it():
    n, truth, model = 20_000, exact(np.eye(2)), as_functions(R=1.0)
    result = fpf.run(fpf.EnKF(n), model, DATA, key=KEY)
    spread = np.sqrt(np.diagonal(truth.cov, axis1=1, axis2=2))
    # The gain's own error about doubles that of a plain mean.
    assert (np.abs(result.mean - truth.mean) < 2 * 4 * spread / n**0.5).all()
    assert_allclose(result.y_var, truth.y_var, rtol=4 * (2 / n) ** 0.5)


def test_coefficients_may_vary_from_step_to_step_and_inputs_may_ramp():
    model = fpf.DiscreteLinearModel(
        F=lambda t: F * jnp.cos(t), C=C, Q=Q, R=R, B=B, D=[[0], [2]], prior=PRIOR
    )
    truth = exact(system=lambda t, k: (F * np.cos(t), B[:, 0] * np.interp(t, TS, U), Q))
    data = fpf.Samples(TS, Y, inputs=U, interpolate=True)
    dense.assert_matches(fpf.run(fpf.Kalman(), model, data), truth)


def test_the_particles_move_by_the_optimal_map():
    model = fpf.DiscreteLinearModel(F=F, C=C, prior=PRIOR)
    result = fpf.run(MATCHED, model, fpf.Samples(TS, Y), key=KEY, save=fpf.Save(particles=True))
    before, after = np.asarray(result.particles[2:4])
    root = scipy.linalg.sqrtm(moments(before)[1])
    best = np.linalg.solve(root, scipy.linalg.sqrtm(root @ moments(after)[1] @ root))
    best = np.linalg.solve(root, best.T)
    assert_allclose(after - after.mean(0), (before - before.mean(0)) @ best, atol=1e-10)


def test_a_gap_of_a_million_steps_has_its_value_and_gradient():
    def variance(f):
        model = fpf.DiscreteLinearModel(F=f, C=1, Q=2.0, prior=fpf.Gaussian(0, 0))
        return fpf.run(fpf.Kalman(), model, fpf.Samples([0, 10**6], [np.nan] * 2)).var[1, 0]

    def closed(f):
        return 2 * (1 - f ** (2 * 10**6)) / (1 - f**2)

    found, wanted = (jax.jit(jax.value_and_grad(f))(1 - 1e-6) for f in (variance, closed))
    assert_allclose(found, wanted, rtol=1e-8)


@pytest.mark.parametrize("filter", [fpf.Kalman(), MATCHED], ids=["Kalman", "functions"])
def test_paths_have_the_covariance_between_times(filter):
    n, truth, model = 40_000, exact(), as_functions() if filter is MATCHED else MODEL
    paths = np.asarray(fpf.sample_paths(filter, model, DATA, n, key=KEY))
    assert paths.shape == (n, 6, 2)
    mean, cov = moments(paths.reshape(n, -1))
    variances = np.abs(np.diag(truth.path_cov))
    assert (np.abs(mean - truth.path_mean) < 4.5 * np.sqrt(variances / n) + 1e-7).all()
    errors = np.sqrt((np.outer(variances, variances) + truth.path_cov**2) / n)
    assert (np.abs(cov - truth.path_cov) < 4.5 * errors + 1e-7).all()


def test_simulated_steps_have_the_models_noise():
    model = fpf.DiscreteNonlinearModel(
        step=lambda t, x, u: -0.5 * x,
        observe=lambda t, x, u: x,
        Q=lambda t, x, u: 1 + 0.2 * x**2,
        R=lambda t, x, u: 0.1 + x**2,
        prior=fpf.Gaussian(0, 1),
    )
    states, data = fpf.simulate(model, np.arange(20_000), kind=fpf.Samples, key=KEY)
    x, y = np.asarray(states[:, 0]), np.asarray(data.y[:, 0])
    steps, errors = (x[1:] + x[:-1] / 2) ** 2 / (1 + 0.2 * x[:-1] ** 2), (y - x) ** 2 / (0.1 + x**2)
    assert_allclose([steps.mean(), errors.mean()], 1, atol=4 * (2 / len(x)) ** 0.5)


def test_thinning_keeps_every_rows_likelihood_and_a_forecast_has_the_observation():
    truth, first = exact(), fpf.Samples(TS[:5], Y[:5], inputs=U[:5])
    result = fpf.run(fpf.Kalman(), MODEL, first, save=fpf.Save(every=2))
    assert_allclose(result.log_likelihoods, truth.log_likelihoods[:5], atol=1e-10)
    assert_allclose(result.y_var, truth.y_var[:5:2], atol=1e-10)
    frame = fpf.forecast(fpf.Kalman(), MODEL, result.state, TS[5:], inputs=U[5:]).to_frame(
        predictions=["a", "b"]
    )
    assert list(frame) == ["x0", "x0_std", "x1", "x1_std", "a", "a_std", "b", "b_std"]
    assert_allclose(frame[["b", "b_std"]], [[truth.y_mean[5, 1], truth.y_var[5, 1] ** 0.5]])


@pytest.mark.parametrize(
    ("filter", "model", "data", "message"),
    [
        (fpf.Kalman(), MODEL, fpf.Samples(TS + (TS == 5) / 2, Y, inputs=U), "row 2 comes 1.5"),
        (fpf.Kalman(), MODEL, fpf.Increments(TS, Y[1:], inputs=U), "no output to integrate"),
        (fpf.Kalman(solver=diffrax.Heun()), MODEL, DATA, "no equation for `solver`"),
        (fpf.EnKF(6, dt=0.1), as_functions(), DATA, "no equation for `solver`"),
        (fpf.DeterministicFPF(6, np.zeros((2, 2))), MODEL, DATA, "`skew` is a rate"),
        (MATCHED, as_functions(step=lambda t, x, u: x[0]), DATA, "`step` must return shape"),
        (MATCHED, as_functions(step=lambda t, x, u: jnp.log(x)), DATA, "`step` returned NaN"),
    ],
)
def test_what_has_no_meaning_in_discrete_time_is_refused(filter, model, data, message):
    with pytest.raises((ValueError, fpf.FilterError), match=message):
        fpf.run(filter, model, data, key=KEY)


@pytest.mark.parametrize("name", "AF")
def test_the_stationary_law_and_its_derivative_are_those_of_scipy(name):
    matrix, b = {"A": np.array([[-1e-3, 5.0], [0, -200]]), "F": F}[name], np.array([1.0, 2])

    def ours(x):
        law = fpf.stationary(**{name: matrix * x}, Q=Q * x**2, b=b)
        return jnp.vstack([law.mean, law.cov])

    def theirs(x):
        if name == "A":
            cov = scipy.linalg.solve_continuous_lyapunov(matrix * x, -Q * x**2)
            return np.vstack([np.linalg.solve(matrix * x, -b), cov])
        cov = scipy.linalg.solve_discrete_lyapunov(matrix * x, Q * x**2)
        return np.vstack([np.linalg.solve(np.eye(2) - matrix * x, b), cov])

    assert_allclose(ours(1.0), theirs(1.0), rtol=1e-9)
    assert_allclose(jax.jit(jax.jacrev(ours))(1.0), central_difference(theirs, 1.0), rtol=1e-6)


@pytest.mark.parametrize(
    "given",
    [{"F": 1.0}, {"F": -1.2}, {"A": 0.0}, {"A": [[0, 1], [-1, 0]]}, {"F": [[2, -1], [1, 0]]}],
)
def test_an_unstable_model_has_no_stationary_law(given):
    with pytest.raises(ValueError, match="not stable"):
        fpf.stationary(**given, Q=1.0)


@pytest.mark.parametrize(("given", "variance"), [({"F": 0.5}, 4 / 3), ({"A": -0.3}, 5 / 3)])
def test_plain_numbers_give_a_stationary_law_in_double_precision(given, variance):
    assert_allclose(fpf.stationary(**given, Q=1).cov.item(), variance, rtol=1e-14)
