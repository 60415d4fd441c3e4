"""Coefficients from the inputs, doses and ramps."""

import dense
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, ORDINARY, TS, Y, linear, nonlinear
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import otfpf_jax as fpf

A, C, Q, R, MEAN, COV = (ORDINARY[name] for name in ("A", "C", "Q", "R", "mean", "cov"))
U, J = np.array([0.5, -1, 2, 0, 1, 3.0]), np.array([1.0, -0.5])
MATCHED, KALMAN = fpf.OTFPF(6, init="matched"), fpf.Kalman()


def samples(rows=slice(None), **options):
    return fpf.Samples(TS[rows], Y[rows], inputs=U[rows], **options)


@pytest.mark.parametrize("interpolate", [False, True])
def test_the_dynamics_use_the_row_before_and_the_sensor_the_rows_own(interpolate):
    model = linear(
        A=fpf.FromInputs(lambda u: A * (1 + u[0] / 4)),
        Q=fpf.FromInputs(lambda u: Q * (1 + u[0] ** 2)),
        C=fpf.FromInputs(lambda u: [[1, u[0]], [0.5, 1]]),
        R=fpf.FromInputs(lambda u: 0.1 + u[0] ** 2),
    )

    def system(t, k):
        u = np.interp(t, TS, U) if interpolate else U[k - 1]
        return A * (1 + u / 4), np.zeros(2), Q * (1 + u**2)

    sensors = [(np.array([[1, u], [0.5, 1]]), 0, (0.1 + u**2) * np.eye(2)) for u in U]
    truth = dense.posterior(MEAN, COV, dense.integrated(TS, system), sensors, Y)
    dense.assert_matches(fpf.run(KALMAN, model, samples(interpolate=interpolate)), truth, 1e-7)


def test_a_batch_with_its_own_regressors_has_its_own_covariances():
    model = fpf.LinearModel(A=0, Q=0, C=fpf.FromInputs(lambda u: u), prior=fpf.Gaussian(0, 1))
    us = np.random.default_rng(0).normal(size=(3, 80))

    def last_variance(u):
        return fpf.run(KALMAN, model, fpf.Samples(np.arange(80), 0 * us[0], inputs=u)).var[-1, 0]

    assert_allclose(jax.vmap(last_variance)(us), 1 / (1 + (us**2).sum(1)))


def dosed_and_ramped(dilution):
    moves = dense.integrated(TS, lambda t, k: (A, J[::-1] * np.interp(t, TS, U), Q))
    for k in range(1, len(TS)):
        flow, shift, noise = moves[k]
        moves[k] = flow * (1 - dilution * U[k - 1]), shift + flow @ J * U[k - 1], noise
    return dense.posterior(MEAN, COV, moves, [(C, 0, R)] * len(TS), Y)


def diluting(t, x, u):
    return (J - 0.2 * x) * u[0]


@pytest.mark.parametrize(
    ("filter", "model", "dilution"),
    [
        (KALMAN, linear(B=J[::-1], impulse=diluting), 0.2),
        (fpf.Kalman(solver=diffrax.Tsit5(), dt=0.05), linear(B=J[::-1], impulse=diluting), 0.2),
        (MATCHED, nonlinear(drift=lambda t, x, u: A @ x + J[::-1] * u[0], impulse=J), 0),
    ],
    ids=["exact", "solver", "nonlinear"],
)
def test_doses_and_ramps_are_exact(filter, model, dilution):
    result = fpf.run(filter, model, samples(interpolate=True), key=KEY)
    dense.assert_matches(result, dosed_and_ramped(dilution), 1e-6)


@pytest.mark.slow
def test_they_survive_a_split_at_every_row_a_file_and_a_forecast(tmp_path):
    model, truth, state = linear(B=J[::-1], impulse=J), dosed_and_ramped(0), None
    for k in range(len(TS)):
        if k == 2:  # Nothing is observed in this row.
            ahead = fpf.forecast(KALMAN, model, state, TS[2:3], inputs=U[2:3])
            assert_allclose(ahead.mean[0], truth.mean[2], atol=1e-9)
        piece = samples(slice(k, k + 1), interpolate=True)
        fpf.save_state(tmp_path / "state", fpf.run(KALMAN, model, piece, state=state).state)
        assert_allclose(
            (state := fpf.load_state(tmp_path / "state")).mean, truth.mean[k], atol=1e-9
        )
    smoothed = fpf.smooth(KALMAN, model, samples(interpolate=True))
    assert_allclose(smoothed.mean.ravel(), truth.path_mean, atol=1e-9)


def test_increments_in_pieces_give_each_dose_once():
    tank = fpf.LinearModel(A=0, C=1, Q=0, B=1, impulse=1, prior=fpf.Gaussian(0, 0))
    ts, u, state = np.arange(5.0), np.array([1, 2, 0, 4, 8.0]), None
    for rows in (slice(0, 2), slice(1, 3), slice(2, 4), slice(3, 5)):
        piece = fpf.Increments(ts[rows], [np.nan], inputs=u[rows], interpolate=True)
        state = (result := fpf.run(KALMAN, tank, piece, state=state)).state
    assert_allclose(state.mean, u[:4].sum() + np.trapezoid(u))
    level = u[:4].sum() + np.trapezoid(u[:4])
    assert_allclose(result.y_mean[1], level + 4 / 2 + (8 - 4) / 6)


def test_a_noise_that_depends_on_the_state_is_weighed_or_averaged():
    model = fpf.NonlinearModel(
        drift=lambda t, x, u: 0 * x,
        observe=lambda t, x, u: x,
        R=lambda t, x, u: 0.5 + x**2,
        prior=fpf.Gaussian(1, 1),
    )
    data, n = fpf.Samples([0], [2.0]), 100_000
    mass, first = (
        quad(lambda x, k=k: x**k * norm.pdf(x, 1) * norm.pdf(2, x, (0.5 + x**2) ** 0.5), -9, 9)[0]
        for k in (0, 1)
    )
    weighed = fpf.run(fpf.BootstrapFilter(n), model, data, key=KEY)
    assert abs(weighed.mean[0, 0] - first / mass) < 4 * (weighed.var[0, 0] / weighed.ess[0]) ** 0.5
    assert_allclose(fpf.run(MATCHED, model, data, key=KEY).y_var, 1 + 0.5 + 2)
    with pytest.raises(ValueError, match="must not depend on the state for Increments"):
        fpf.run(MATCHED, model, fpf.Increments([0, 1], [0.0]), key=KEY)


@pytest.mark.parametrize(
    ("changes", "data", "message"),
    [
        ({"R": fpf.FromInputs(lambda u: u[0])}, fpf.Samples(TS, Y), "the data have no `inputs`"),
        ({"R": fpf.FromInputs(lambda u: u[1])}, samples(), "not among the data's 1"),
        ({"R": fpf.FromInputs(lambda u: u[0])}, samples(), r"row 1\), `R` must be positive"),
        ({"impulse": np.eye(2)}, samples(), r"`impulse` must have shape \(2, 1\)"),
        ({"impulse": lambda t, x, u: x**2}, samples(), "must be linear in x"),
        ({"impulse": lambda t, x, u: jnp.where(x > 0, 1.0, 0)}, samples(), "must be linear in x"),
    ],
)
def test_inputs_that_do_not_fit_are_refused(changes, data, message):
    with pytest.raises(ValueError, match=message):
        fpf.run(KALMAN, linear(**changes), data)
