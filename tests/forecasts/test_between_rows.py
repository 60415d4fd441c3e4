"""What happens between two rows: pulses, changing rates, long gaps and every solver."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, central_difference, scalar, unobserved
from numpy.testing import assert_allclose
from scipy.integrate import quad

import otfpf_jax as fpf

UNIT, MATCHED = fpf.Gaussian(0.0, 1.0), fpf.OTFPF(4, init="matched")
DAY = unobserved([0, 24])


def pulse(t, on, width):
    return jnp.where((t >= on) & (t < on + width), 1.0, 0.0)


def tank(linear, on, width, **options):
    """While the pulse is on, it is filled at the rate 80 and shaken with the intensity 5."""
    if linear:
        parts = {"b": lambda t: 80 * pulse(t, on, width), "Q": lambda t: 5 * pulse(t, on, width)}
        return fpf.LinearModel(A=0, C=1, prior=UNIT, **parts, **options)
    return scalar(
        lambda t, x, u: 80 * pulse(t, on, width),
        Q=lambda t, x, u: 5 * pulse(t, on, width),
        prior=UNIT,
        **options,
    )


@pytest.mark.parametrize(
    ("filter", "linear"),
    [(fpf.Kalman(), True), (fpf.Kalman(solver=diffrax.Heun()), True), (MATCHED, False)],
    ids=["exact", "solver", "nonlinear"],
)
def test_a_pulse_of_a_fiftieth_is_found_wherever_it_starts(filter, linear):
    @jax.jit
    def moments(on, width):
        state = fpf.run(filter, tank(linear, on, width), DAY, key=KEY).state
        return state.mean[0], state.var[0]

    for width in (24 / 50, 3.0):
        for on in [*np.arange(21.0), *np.linspace(0, 24 - width, 38)]:
            assert_allclose(moments(on, width), [80 * width, 1 + 5 * width], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("linear", [True, False])
def test_named_jumps_find_a_shorter_pulse_and_give_the_derivative_in_its_length(linear):
    def mean(width):
        model = tank(linear, 7.3, width, jumps=[7.3 + width, 7.3, 99.0])
        return fpf.run(fpf.Kalman() if linear else MATCHED, model, DAY, key=KEY).mean[1, 0]

    assert_allclose(jax.jit(lambda x: jax.jvp(mean, (x,), (1.0,)))(1e-3), [0.08, 80], rtol=1e-8)


def test_a_narrow_smooth_bump_on_a_moving_baseline_is_found():
    def forcing(t):
        return 100 * jnp.sin(t / 9) + jnp.exp(-(((t - 10.1) / 0.1) ** 2))

    model = fpf.LinearModel(A=0, C=1, b=forcing, prior=UNIT)
    exact = 900 * (1 - np.cos(24 / 9)) + 0.1 * np.sqrt(np.pi)
    assert_allclose(fpf.run(fpf.Kalman(), model, DAY).mean[1, 0], exact, rtol=1e-8)


def test_a_pulse_in_the_noise_of_an_increment_is_found_by_a_solver():
    model = fpf.LinearModel(A=0, C=0, Q=0, R=lambda t: 1 + 50 * pulse(t, 5, 1), prior=UNIT)
    filter = fpf.BootstrapFilter(4, solver=diffrax.Euler())
    result = fpf.run(filter, model, fpf.Increments([0, 24], [3.0]), key=KEY)
    assert_allclose(result.innovations[1], 3 / np.sqrt(24 + 50), rtol=1e-8)


@pytest.mark.parametrize("clock", ["time", "state"])
def test_a_rate_that_rises_within_an_interval_is_followed(clock):
    def drift(t, x, u):
        return jnp.array([-20 * (t if clock == "time" else x[1]) ** 2 * x[0], 1.0])

    model = scalar(drift, Q=[1, 0], prior=fpf.Gaussian([0, 0], [1, 0]))
    exact = np.exp(-40 / 3) + quad(lambda s: np.exp(-40 / 3 * (1 - s**3)), 0, 1)[0]
    result = fpf.run(MATCHED, model, unobserved([0, 1]), key=KEY)
    assert_allclose(result.var[1, 0], exact, rtol=1e-4)


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.slow
def test_functions_without_forward_mode_or_batching_still_run(linear):
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))

    def on_the_host(t):
        return jax.pure_callback(
            np.cos, jax.ShapeDtypeStruct((), t.dtype), jax.lax.stop_gradient(t)
        )

    def mean(a):
        if linear:
            model = fpf.LinearModel(
                A=0,
                C=1,
                b=lambda t: same(a) * jnp.cos(t),
                prior=UNIT,
            )
        else:
            model = scalar(lambda t, x, u: same(a) * on_the_host(t) + 0 * x, Q=1.0, prior=UNIT)
        return fpf.run(
            fpf.Kalman() if linear else MATCHED, model, unobserved([0, 1]), key=KEY
        ).mean[1, 0]

    assert_allclose(jax.jit(jax.value_and_grad(mean))(2.0), np.sin(1) * np.array([2, 1]), rtol=1e-5)


@pytest.mark.slow
def test_a_gap_of_a_year_has_a_gradient():
    def value(rate):
        model = scalar(lambda t, x, u: -rate * jnp.tanh(x), Q=0.1, prior=UNIT)
        data = fpf.Samples([0, 1, 2, 365], [0.3, 0.1, -0.2, 0.4])
        return fpf.run(fpf.OTFPF(10), model, data, key=KEY).log_likelihood

    both = jax.jit(jax.value_and_grad(value))
    assert_allclose(both(1.0)[1], central_difference(lambda x: both(x)[0], 1.0, 1e-4), rtol=1e-5)


def test_a_controller_that_gives_up_is_a_failure():
    controller = diffrax.PIDController(1e-6, 1e-6, dtmin=0.2, force_dtmin=False)
    filter = fpf.OTFPF(4, solver=diffrax.Heun(), stepsize_controller=controller)
    with pytest.raises(fpf.FilterError, match=r"row 1.*`dtmin`"):
        fpf.run(filter, scalar(lambda t, x, u: -20 * x), unobserved([0, 2]), key=KEY)


def accepted_solvers():
    found = [diffrax.HalfSolver(diffrax.Euler())]
    for name in sorted(dir(diffrax)):
        kind = getattr(diffrax, name)
        if isinstance(kind, type) and issubclass(kind, diffrax.AbstractSolver):
            try:
                fpf.Kalman(solver=kind())
            except (TypeError, ValueError):
                continue
            found.append(kind())
    return found


DECAY = scalar(lambda t, x, u: -x, Q=1.0, prior=fpf.Gaussian(1.0, 0.1))


@pytest.mark.parametrize("solver", accepted_solvers(), ids=lambda solver: type(solver).__name__)
def test_every_accepted_solver_meets_the_ornstein_uhlenbeck_moments(solver):
    """Euler's method is the worst. Its relative error at the time t is about t Δt / 2."""
    filter = fpf.OTFPF(3, init="matched", solver=solver, dt=0.001)
    state = fpf.run(filter, DECAY, unobserved([0, 2]), key=KEY).state
    assert_allclose([*state.mean, *state.var], [np.exp(-2), 0.5 - 0.4 * np.exp(-4)], rtol=1e-3)


def test_an_implicit_solver_gives_a_stiff_mode_its_variance():
    model = scalar(lambda t, x, u: -1e4 * x, Q=2e4, prior=UNIT)
    filter = fpf.OTFPF(3, init="matched", solver=diffrax.Kvaerno3())
    assert_allclose(fpf.run(filter, model, unobserved([0, 1]), key=KEY).var[1], 1, rtol=1e-3)


@pytest.mark.parametrize("name", ["drift", "observe", "Q"])
def test_a_function_that_returns_nan_is_named_with_the_state(name):
    parts = {"drift": lambda t, x, u: 0 * x, "Q": 0.01, name: lambda t, x, u: jnp.sqrt(x)}
    data = fpf.Samples([1.0], [0.1], t0=0)
    with pytest.raises(fpf.FilterError, match=rf"`{name}` returned NaN.* x = \[-\d"):
        fpf.run(fpf.FPF(3), scalar(**parts), data, key=KEY, particles=[5.0, -3.0, 6.0])
