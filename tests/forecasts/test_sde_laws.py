"""A model has one law, whichever SDE solver and filter it goes through."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, TS, Y, central_difference, linear, nonlinear, record, scalar, unobserved
from numpy.testing import assert_allclose
from scipy.stats import kstest, norm

import otfpf_jax as fpf

pytestmark = pytest.mark.slow

N = 20_000
GENERAL = (
    "Euler Heun Midpoint Ralston ReversibleHeun EulerHeun ItoMilstein StratonovichMilstein "
    "GeneralShARK SlowRK SPaRK"
)
CIR = scalar(lambda t, x, u: 1.5 - x, Q=lambda t, x, u: 0.8 * x)
DECAY = scalar(lambda t, x, u: -x, Q=2.0)


def ensemble(model, end, n=N, start=0, **options):
    result = fpf.run(fpf.EnKF(n, **options), model, unobserved([start, start + end]), key=KEY)
    return np.asarray(result.state.particles)


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / len(values) ** 0.5


def assert_cox_ingersoll_ross(x):
    decay = np.exp(-1)
    mean = 1.5 - 0.5 * decay
    assert_mean(x, mean)
    assert_mean((x - mean) ** 2, 0.8 * (decay - decay**2) + 0.6 * (1 - decay) ** 2)


@pytest.mark.parametrize("name", GENERAL.split())
def test_every_general_solver_gives_the_ito_moments_of_cox_ingersoll_ross(name):
    """Read as Stratonovich's, the mean would be 0.126 higher, which is 27 standard errors."""
    assert_cox_ingersoll_ross(ensemble(CIR, 1, solver=getattr(diffrax, name)(), dt=0.005))


@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.Heun()},
        {"solver": diffrax.SlowRK()},
        {"solver": diffrax.SPaRK(), "stepsize_controller": diffrax.PIDController(1e-6, 1e-6)},
    ],
    ids=["Heun", "SlowRK", "controlled"],
)
def test_the_law_holds_without_dt(options):
    assert_cox_ingersoll_ross(ensemble(CIR, 1, **options))


@pytest.mark.slow
@pytest.mark.parametrize(("n", "span"), [(1, 1), (2, 1), (1, 30), (20, 30)])
def test_paths_and_ensembles_of_any_size_get_the_law_of_geometric_brownian_motion(n, span):
    """For dX = X dW from X = 1, log X at the time t is N(−t / 2, t)."""
    model = fpf.NonlinearModel(
        drift=lambda t, x, u: 0 * x,
        observe=lambda t, x, u: x,
        Q=lambda t, x, u: x * x,
        prior=fpf.Gaussian(1, 0),
    )

    def end(key):
        if n == 1:
            return fpf.simulate(model, [0, span], kind=fpf.Samples, key=key)[0][-1, 0]
        blank = fpf.Samples([0, span], [np.nan, np.nan])
        return fpf.run(fpf.EnKF(n), model, blank, key=key).state.particles[0, 0]

    ends = np.asarray(jax.vmap(end)(jax.random.split(KEY, 1000)))
    assert (ends > 0).all()
    assert kstest(np.log(ends), norm(-span / 2, span**0.5).cdf).pvalue > 1e-3


def test_a_wrapped_solver_is_given_the_drift_alone():
    assert_mean(
        ensemble(DECAY, 8, 4000, solver=diffrax.HalfSolver(diffrax.Euler()), dt=0.02) ** 2, 1
    )


def test_without_dt_the_steps_follow_a_fast_forcing():
    model = scalar(lambda t, x, u: 50 * jnp.cos(50 * t) + 0 * x, Q=0.01)
    assert_mean(ensemble(model, 1, n=100, solver=diffrax.ShARK()), 1 + np.sin(50))


def test_reversible_heun_stays_stable_over_a_long_gap():
    assert_mean(ensemble(DECAY, 100, 2000, solver=diffrax.ReversibleHeun(), dt=0.05) ** 2, 1)


def test_a_singular_q_that_turns_with_the_state_keeps_its_law():
    """dX = J X dW: the mean stays put, and the squared length grows as exp(t)."""

    def noise(t, x, u):
        return jnp.outer(jnp.array([-x[1], x[0]]), jnp.array([-x[1], x[0]]))

    model = scalar(lambda t, x, u: 0 * x, Q=noise, prior=fpf.Gaussian([1, 0.1], 0))
    x = ensemble(model, 1, n=4000, solver=diffrax.Heun(), dt=0.01)
    assert_mean(x[:, 0], 1)
    assert_mean(x[:, 0] ** 2 - x[:, 1] ** 2, 0.99 * np.exp(-1))


def test_large_times_in_single_precision_draw_fresh_noise():
    with jax.enable_x64(False):
        model = scalar(lambda t, x, u: -x, Q=2.0)
        x = ensemble(model, 1, start=1.8e9, solver=diffrax.ShARK(), dt=0.02)
    assert x.dtype == np.float32
    assert_mean((x - np.exp(-1)) ** 2, 1 - np.exp(-2))


@pytest.mark.parametrize("name", ["SEA", "SRA1", "ShARK"])
def test_an_additive_solver_refuses_noise_that_depends_on_the_state(name):
    with pytest.raises(ValueError, match=rf"`{name}` needs additive noise.*GeneralShARK"):
        ensemble(CIR, 1, solver=getattr(diffrax, name)())


def test_milstein_refuses_noise_that_does_not_commute():
    model = nonlinear(Q=lambda t, x, u: 1 + x[::-1] ** 2, observe=lambda t, x, u: x[0], R=1)
    with pytest.raises(ValueError, match=r"`ItoMilstein` needs commutative noise.*GeneralShARK"):
        ensemble(model, 1, n=10, solver=diffrax.ItoMilstein(), dt=0.1)


def test_solvers_for_other_equations_are_refused():
    for solver in (diffrax.ALIGN(), diffrax.KenCarp3(), diffrax.HalfSolver(diffrax.ShARK())):
        with pytest.raises(ValueError, match="needs other terms"):
            fpf.EnKF(10, solver=solver)


@pytest.mark.parametrize(
    ("kind", "name", "model", "continuous"),
    [
        (fpf.EnKF, "ShARK", linear, True),
        (fpf.EnKF, "ItoMilstein", linear, True),
        (fpf.FPF, "SlowRK", linear, False),
        (fpf.FPF, "SRA1", nonlinear, True),
        (fpf.BootstrapFilter, "SPaRK", nonlinear, False),
    ],
)
def test_filters_meet_kalman_with_gaps_and_inputs(kind, name, model, continuous):
    """The standard errors come from eight runs. Increments are short, as the paper's SDE needs."""
    ts, inputs, gain = TS / 10, np.cos(TS), np.array([3.0, -2.0])
    data, exact = record(continuous, ts, inputs=inputs), linear(B=gain)
    given = exact if model is linear else nonlinear(drift=lambda t, x, u: exact.A @ x + gain * u[0])
    filter = kind(4000, solver=getattr(diffrax, name)(), dt=0.002)
    runs = jax.vmap(lambda key: fpf.run(filter, given, data, key=key))(jax.random.split(KEY, 8))
    expected = fpf.run(fpf.Kalman(), exact, data)
    for found, wanted in [(runs.mean, expected.mean), (runs.var, expected.var)]:
        found = np.asarray(found[:, -1])
        assert (np.abs(found.mean(0) - wanted[-1]) < 5 * found.std(0, ddof=1) / 8**0.5).all()


def test_pieces_equal_the_whole():
    filter, model = fpf.ETPF(10, solver=diffrax.ShARK()), nonlinear()
    first = fpf.run(filter, model, fpf.Samples(TS[:3], Y[:3]), key=KEY)
    second = fpf.run(filter, model, fpf.Samples(TS[3:], Y[3:]), state=first.state)
    whole = fpf.run(filter, model, record(False), key=KEY)
    assert_allclose(second.state.particles, whole.state.particles, atol=1e-10)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_gradients_pass_through_the_corrected_drift(mode):
    def value(p):
        model = nonlinear(Q=lambda t, x, u: p * (1 + x**2))
        filter = fpf.FPF(8, solver=diffrax.GeneralShARK(), dt=0.1)
        return fpf.run(filter, model, record(False), key=KEY).log_likelihood

    assert_allclose(jax.jit(mode(value))(0.3), central_difference(jax.jit(value), 0.3), rtol=1e-6)


def test_a_variance_of_zero_beside_others_keeps_its_derivative():
    def variance(q):
        model = scalar(lambda t, x, u: -x, Q=jnp.array([1, q]), prior=fpf.Gaussian([0, 0], 1))
        filter = fpf.EnKF(2000, init="matched", solver=diffrax.ShARK(), dt=0.01)
        return fpf.run(filter, model, unobserved([0, 1]), key=KEY).var[1, 1]

    # It is added at each step's end, which makes it too large by about the step.
    assert_allclose(jax.jacfwd(variance)(0.0), (1 - np.exp(-2)) / 2, rtol=0.02)
