"""Coefficients that are functions of time, against SciPy's ODE solver and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import central_difference
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import otfpf_jax as fpf

PRIOR = fpf.Gaussian([1.0, -1.0], np.eye(2))


def coefficients(xp):
    return {
        "A": lambda t: xp.array([[-0.1, 1 + xp.sin(3 * t)], [-1.0, -0.3 * t]]),
        "C": lambda t: xp.array([[xp.cos(t), 1.0]]),
        "Q": lambda t: xp.array([[0.2, 0.0], [0.0, 1 + xp.cos(2 * t)]]),
        "R": lambda t: 0.1 + t**2,
        "b": lambda t: xp.array([0.0, xp.sin(2 * np.pi * t)]),
    }


@pytest.mark.parametrize("continuous", [False, True])
def test_one_long_step_matches_the_moment_equations(continuous):
    at, end, y = coefficients(np), 4.0, 0.7

    def moment_equations(t, flat):
        mean, cov = flat[:3], flat[3:].reshape(3, 3)
        A, Q = (
            np.pad(np.vstack([at["A"](t), at["C"](t)]), ((0, 0), (0, 1))),
            np.pad(at["Q"](t), (0, 1)),
        )
        Q[2, 2] = at["R"](t)
        return np.hstack([A @ mean + [*at["b"](t), 0], (A @ cov + cov @ A.T + Q).ravel()])

    start = np.hstack([1, -1, 0, np.diag([1, 1, 0]).ravel()])
    flat = solve_ivp(moment_equations, (0, end), start, rtol=1e-12, atol=1e-14, method="DOP853").y[
        :, -1
    ]
    mean, cov = flat[:3], flat[3:].reshape(3, 3)
    row, noise = (np.eye(3)[2], 0) if continuous else (np.append(at["C"](end), 0), at["R"](end))
    gain = cov @ row / (row @ cov @ row + noise)
    data = fpf.Increments([0, end], [y]) if continuous else fpf.Samples([end], [y], t0=0)
    state = fpf.run(fpf.Kalman(), fpf.LinearModel(prior=PRIOR, **coefficients(jnp)), data).state
    assert_allclose(state.mean, (mean + gain * (y - row @ mean))[:2], atol=1e-7)
    assert_allclose(state.cov, (cov - np.outer(gain, row @ cov))[:2, :2], atol=1e-7)


@pytest.mark.slow
def test_a_jump_inside_a_step_is_found_and_differentiated():
    @jax.jit
    def final_mean(size):
        model = fpf.LinearModel(
            A=-1, C=1, b=lambda t: jnp.where(t > 0.97, size**2, 0), prior=fpf.Gaussian(0, 1)
        )
        return fpf.run(fpf.Kalman(), model, fpf.Samples([1.0], [np.nan], t0=0)).mean[0, 0]

    assert_allclose(final_mean(2.0), 4 * (1 - np.exp(-0.03)), rtol=1e-6)
    assert_allclose(jax.grad(final_mean)(2.0), central_difference(final_mean, 2.0, 0.1), rtol=1e-5)


def test_a_coefficient_that_goes_bad_is_named_with_its_time():
    model = fpf.LinearModel(A=0, C=1, R=lambda t: 1.5 - t, prior=fpf.Gaussian(0, 1))
    with pytest.raises(ValueError, match=r"t = 2 \(row 2\), `R` must be positive semi-definite"):
        fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0, 0, 0]))
