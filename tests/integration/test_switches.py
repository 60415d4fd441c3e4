"""A drift that jumps where the state crosses a surface."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import otfpf_jax as fpf

MODES = {"forward": jax.jacfwd, "reverse": jax.jacrev}


def path(drift, start, ts, filter=None, variance=0):
    prior = fpf.Gaussian(start, variance)
    model = fpf.NonlinearModel(drift=drift, observe=lambda t, x, u: x[0], Q=0, R=1, prior=prior)
    return fpf.run(filter or fpf.EKF(), model, fpf.Samples(ts, np.full(len(ts), np.nan))).mean


SPEEDS = {
    "where": lambda x, a, b, c: jnp.where(x < c, a, b),
    "sign": lambda x, a, b, c: (a + b + (b - a) * jnp.sign(x - c)) / 2,
    "two comparisons": lambda x, a, b, c: a * (x < c).astype(float) + b * (x >= c).astype(float),
    "floor": lambda x, a, b, c: a + (b - a) * jnp.floor((x + 99 - c) / 99),
    "cond": lambda x, a, b, c: lax.cond(x[0] < c, lambda: a, lambda: b)[None],
}


@pytest.mark.parametrize(
    ("speed", "mode", "filter", "variance"),
    [
        ("where", "forward", None, 0),
        ("sign", "reverse", None, 0),
        *(pytest.param(x, "forward", None, 0, marks=pytest.mark.slow) for x in list(SPEEDS)[2:]),
        pytest.param("where", "reverse", fpf.EKF(), 1e-4, marks=pytest.mark.slow),
        pytest.param("where", "forward", fpf.UKF(), 1e-4, marks=pytest.mark.slow),
    ],
)
def test_a_speed_that_changes_at_a_threshold(speed, mode, filter, variance):
    """From x₀ at the speed a as far as c, and then at b: x(3) = c + b (3 − (c − x₀) / a)."""

    def end(p):
        drift = SPEEDS[speed]
        return path(lambda t, x, u: drift(x, *p[:3]), p[3:], [0, 3], filter, variance)[1, 0]

    a, b, c, x0 = p = np.array([0.7, 2.0, 1.1, 0.2])
    expected = [b * (c - x0) / a**2, 3 - (c - x0) / a, 1 - b / a, b / a]
    assert_allclose(jax.jit(MODES[mode](end))(p), expected, rtol=1e-3)


def test_dry_friction_against_a_solver_that_stops_at_each_reversal():
    def reference(k, f):
        t, x, sign = 0.0, [0.0, 3.0], 1

        def reversal(t, x):
            return x[1]

        while t < 6:
            reversal.terminal, reversal.direction = True, -sign
            options = {"events": reversal, "rtol": 1e-12, "atol": 1e-13, "args": None}
            part = solve_ivp(lambda t, x, s=sign: [x[1], -k * x[0] - f * s], (t, 6), x, **options)
            t, x, sign = part.t[-1], part.y[:, -1], -sign
        return x

    def end(p):
        def drift(t, x, u):
            return jnp.array([x[1], -p[0] * x[0] - p[1] * jnp.sign(x[1])])

        return path(drift, [0, 3], np.arange(7))[-1]

    p = np.array([2.0, 0.4])
    expected = [(reference(*(p + h)) - reference(*(p - h))) / 2e-5 for h in 1e-5 * np.eye(2)]
    found = jax.jit(jax.vmap(jax.jacfwd(end)))(np.stack([p, 0.9 * p]))
    assert_allclose(found[0].T, expected, atol=1e-3)


@pytest.mark.slow
def test_a_drift_that_only_bends_gets_no_jump():
    """x′ = a below zero and a + x above it, so x(2) = a (exp(2 + x₀ / a) − 1)."""

    def end(p):
        return path(lambda t, x, u: p[0] + jnp.where(x > 0, x, 0), p[1:], [0, 2])[1, 0]

    p = np.array([1.3, -0.6])
    expected = jax.grad(lambda p: p[0] * jnp.expm1(2 + p[1] / p[0]))(p)
    assert_allclose(jax.jit(jax.jacfwd(end))(p), expected, rtol=5e-3)


@pytest.mark.slow
def test_a_path_that_slides_along_the_surface_forgets_its_start():
    """A thermostat holds x at c, and the second state integrates x."""

    def end(p):
        def drift(t, x, u):
            return jnp.array([jnp.where(x[0] < p[0], 1.0, -0.5), x[0]])

        return path(drift, jnp.array([p[1], 0]), [0, 1.2])[1]

    c, x0 = 11.0, 10.0
    expected = [[1, 0], [1.2 - (c - x0), c - x0]]
    assert_allclose(jax.jit(jax.jacfwd(end))(np.array([c, x0])), expected, atol=2e-3)


@pytest.mark.parametrize(
    ("filter", "tolerance"),
    [
        (fpf.UKF(), 1e-4),
        # A fixed step places each crossing only to within its own length.
        pytest.param(fpf.UKF(solver=diffrax.Tsit5(), dt=0.001), 0.02, marks=pytest.mark.slow),
    ],
    ids=["adaptive", "fixed steps"],
)
def test_reverse_mode_through_many_reversals(filter, tolerance):
    """From rest at 5, the mass swings about ±f / k in turn, and reverses every π / √k."""

    def exact(p, t=11.7):
        (f, k), turns = p, jnp.floor(t * p[1] ** 0.5 / np.pi)
        return jnp.cos(np.pi * turns) * f / k + (5 - (2 * turns + 1) * f / k) * jnp.cos(k**0.5 * t)

    def end(p):
        def drift(t, x, u):
            return jnp.array([x[1], -p[1] * x[0] - p[0] * jnp.sign(x[1])])

        return path(drift, [5, 0], 0.3 * np.arange(40), filter)[-1, 0]

    both = jax.jit(jax.value_and_grad(end))
    for p in np.random.default_rng(0).uniform([0.1, 1.3], [0.3, 1.6], (10, 2)):
        assert_allclose(both(p)[1], jax.grad(exact)(p), atol=tolerance)


def mean_under_a_thermostat(a, c, start, variance):
    """E x(1) for dx = −a sign(x − c) dt + √variance(x) dW, by the backward equation on a grid."""
    h = 0.02
    z = h * (np.arange(-300, 300) + 0.5)
    drift, spread = -a * np.sign(z) / (2 * h), variance(z + c) / (2 * h**2)
    rates = np.diag((spread + drift)[:-1], 1) + np.diag((spread - drift)[1:], -1)
    return np.interp(start, z + c, expm(rates - np.diag(rates.sum(1))) @ (z + c))


@pytest.mark.parametrize(
    ("solver", "dt", "varies"),
    [
        (diffrax.Euler(), 0.002, False),
        pytest.param(diffrax.ShARK(), 0.002, False, marks=pytest.mark.slow),
        pytest.param(diffrax.Heun(), 0.002, True, marks=pytest.mark.slow),
        pytest.param(None, 0.002, False, marks=pytest.mark.slow),
    ],
    ids=["Euler", "ShARK", "Heun, noise that varies", "default"],
)
def test_a_noisy_path_has_the_right_derivative_on_average(solver, dt, varies):
    def variance(x):
        return 1 + 0.5 * x**2 / (1 + x**2) if varies else 1 + 0 * x

    def end(p, key):
        model = fpf.NonlinearModel(
            drift=lambda t, x, u: -p[0] * jnp.sign(x - p[1]),
            observe=lambda t, x, u: x,
            Q=(lambda t, x, u: variance(x)) if varies else 1,
            R=1,
            prior=fpf.Gaussian(p[2], 0),
        )
        return fpf.simulate(model, [0, 1], kind=fpf.Samples, key=key, solver=solver, dt=dt)[0][1, 0]

    p, keys = np.array([1.0, 0.2, 0.7]), jax.random.split(jax.random.key(0), 2000)
    slopes = jax.jit(jax.vmap(jax.jacfwd(end), (None, 0)))(p, keys)
    sides = [
        [mean_under_a_thermostat(*x, variance) for x in (p + h, p - h)] for h in np.eye(3) / 50
    ]
    expected = 25 * np.subtract(*np.transpose(sides))
    assert (abs(slopes.mean(0) - expected) < 4 * slopes.std(0) / len(keys) ** 0.5).all()


@pytest.mark.parametrize(
    ("step", "start", "span", "solver"),
    [
        (jnp.sign, 0, 10, None),
        pytest.param(jnp.sign, 50, 100, None, marks=pytest.mark.slow),
        pytest.param(jnp.sign, 0, 10, diffrax.ShARK(), marks=pytest.mark.slow),
        pytest.param(lambda x: jnp.tanh(1000 * x), 0, 10, None, marks=pytest.mark.slow),
    ],
    ids=["sign", "from afar", "ShARK", "tanh"],
)
def test_the_default_cells_resolve_a_step_that_the_jacobian_hides(step, start, span, solver):
    """dx = −sign(x) dt + dW settles to Laplace's law, whose variance is 1/2."""
    model = fpf.NonlinearModel(
        drift=lambda t, x, u: -step(x),
        observe=lambda t, x, u: x,
        Q=1,
        R=1,
        prior=fpf.Gaussian(start, 0.5),
    )

    def square(key):
        return fpf.simulate(model, [0, span], kind=fpf.Samples, key=key, solver=solver)[0][1] ** 2

    squares = jax.jit(jax.vmap(square))(jax.random.split(jax.random.key(0), 1000))
    assert abs(squares.mean() - 0.5) < 4 * squares.std() / len(squares) ** 0.5
