"""The paper's SDE, solved by the user's own `diffeqsolve`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, ORDINARY, central_difference, linear, moments, nonlinear, record
from numpy.testing import assert_allclose

import otfpf_jax as fpf

START = np.random.default_rng(0).normal(size=(7, 2))
FINEST = 256


def increments(rows):
    """One path of Z, with a gap in a channel and an input, seen at so many times."""
    dz = np.random.default_rng(1).normal(size=(FINEST, 2)) * (0.3 / FINEST) ** 0.5
    dz[FINEST // 4 : FINEST // 2, 1] = np.nan
    ts = np.linspace(0, 1, rows + 1)
    return fpf.Increments(ts, dz.reshape(rows, -1, 2).sum(1), inputs=ts >= 0.5)


def solved(terms, step, solver=None, start=START, ends=(0, 1), **options):
    with jax.numpy_dtype_promotion("standard"):
        solver, start = solver or diffrax.Heun(), jnp.asarray(start)
        return diffrax.diffeqsolve(terms, solver, *ends, step, start, **options).ys[0]


@pytest.mark.parametrize(
    "filter", [fpf.OTFPF(7), fpf.DeterministicFPF(7, [[0, 0.3], [-0.3, 0]])], ids=["OT", "skew"]
)
@pytest.mark.slow
def test_heun_converges_to_the_particles_of_run(filter):
    model, errors = linear(B=[1.0, -1.0], D=[[0.5], [0.0]]), []
    for rows in (16, FINEST):
        data = increments(rows)
        exact = fpf.run(filter, model, data, particles=START).state.particles
        errors.append(np.abs(solved(fpf.as_terms(filter, model, data), 1 / rows) - exact).max())
    assert errors[1] < errors[0] / 8 and errors[1] < 1 / FINEST


@pytest.mark.slow
def test_an_adaptive_solver_agrees_and_runs_backwards():
    data = increments(16)
    terms = fpf.as_terms(fpf.OTFPF(7), linear(B=[1.0, -1.0]), data)
    control = diffrax.ClipStepSizeController(diffrax.PIDController(1e-9, 1e-9), jump_ts=data.ts)
    end = solved(terms, None, diffrax.Tsit5(), stepsize_controller=control)
    assert_allclose(end, solved(terms, 1 / 2048), atol=1e-5)
    assert_allclose(solved(terms, -1 / 64, diffrax.Tsit5(), end, (1, 0)), START, atol=1e-5)


@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint, diffrax.BacksolveAdjoint])
def test_the_gradient_passes_through_the_lyapunov_solve(adjoint):
    def spread(q):
        model = linear(Q=q * ORDINARY["Q"], B=[1.0, -1.0])
        terms = fpf.as_terms(fpf.OTFPF(7), model, increments(16))
        return (solved(terms, 1 / 2048, adjoint=adjoint())[0] ** 2).sum()

    both = jax.jit(jax.value_and_grad(spread))
    assert_allclose(both(1.0)[1], central_difference(lambda q: both(q)[0], 1.0), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [diffrax.Heun(), diffrax.ShARK()], ids=["Heun", "ShARK"])
def test_the_fpf_has_the_moments_of_kalman(solver):
    n, model, data = 500, linear(B=[1.0, -1.0]), increments(16)
    start = np.random.default_rng(2).normal(size=(n, 2))
    end = solved(fpf.as_terms(fpf.FPF(n), model, data, key=KEY), 1 / 64, solver, start)
    exact, (mean, cov) = fpf.run(fpf.Kalman(), model, data, particles=start).state, moments(end)
    assert (np.abs(mean - exact.mean) < 4 * np.sqrt(exact.var / n)).all()
    assert_allclose(np.diag(cov), exact.var, rtol=4 * (2 / n) ** 0.5)


@pytest.mark.parametrize(
    ("filter", "model", "continuous", "message"),
    [
        (fpf.EnKF(7), linear, True, "one of the paper's"),
        (fpf.OTFPF(7), linear, False, "must be Increments"),
        (fpf.OTFPF(7), nonlinear, True, "needs a LinearModel"),
        (fpf.OTFPF(2), linear, True, "more particles"),
        (fpf.OTFPF(7, inflation=1.1), linear, True, "no `inflation`"),
        (fpf.OTFPF(7), lambda: linear(R=0), True, "`R` is singular"),
        (fpf.FPF(7), linear, True, "`key` is needed"),
    ],
)
def test_what_has_no_such_equation_is_refused(filter, model, continuous, message):
    with pytest.raises((TypeError, ValueError, fpf.FilterError), match=message):
        fpf.as_terms(filter, model(), record(continuous))
