"""SDE solvers along given Brownian paths: their orders, and their agreement with diffrax."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, ORDINARY, linear, scalar
from numpy.testing import assert_allclose
from paths import FINE, tabulated

import otfpf_jax as fpf

# Strong orders for additive noise and for commutative noise. Where diffrax's manual gives 0.5 for
# any noise, the scalar case has the classical order 1, but for Euler's method.
ORDERS = {
    "Euler": (1, 0.5),
    "Heun": (1, 1),
    "Midpoint": (1, 1),
    "Ralston": (1, 1),
    "ReversibleHeun": (1, 1),
    "EulerHeun": (1, 1),
    "ItoMilstein": (1, 1),
    "StratonovichMilstein": (1, 1),
    "SEA": (1, None),
    "SRA1": (1.5, None),
    "ShARK": (1.5, None),
    "GeneralShARK": (1.5, 1),
    "SlowRK": (1.5, 1.5),
    "SPaRK": (1.5, 1),
}
ADDITIVE = scalar(lambda t, x, u: jnp.sin(x), Q=1.0)
GEOMETRIC = scalar(lambda t, x, u: 0.1 * x, Q=lambda t, x, u: 0.64 * x**2)
STEPS, PATHS = np.array([16, 32, 64, 128]), 400
TREE = functools.partial(diffrax.VirtualBrownianTree, 0, 1, 2.0**-10, key=jax.random.key(3))


@functools.cache
def solved():
    """The paths, and where each problem ends on them."""
    paths = tabulated(PATHS)
    W, x = np.asarray(paths.W)[..., 0], np.ones(PATHS)
    for kick in np.diff(W).T:
        x = x + np.sin(x + (np.sin(x) / FINE + kick) / 2) / FINE + kick
    return paths, {"additive": x, "geometric": np.exp(0.1 - 0.32 + 0.8 * W[:, -1])}


def states(model, ts, path, **options):
    return fpf.simulate(model, ts, kind=fpf.Samples, key=KEY, path=path, **options)[0]


@pytest.mark.parametrize(
    ("name", "problem", "order"),
    [
        (name, problem, order)
        for name, orders in ORDERS.items()
        for problem, order in zip(["additive", "geometric"], orders, strict=True)
        if order
    ],
)
def test_the_strong_error_falls_at_the_documented_rate(name, problem, order):
    paths, ends = solved()
    model = ADDITIVE if problem == "additive" else GEOMETRIC
    # Repeated times make the grids equally long, so that one program serves them all.
    grids = np.minimum(np.arange(STEPS[-1] + 1) / STEPS[:, None], 1)

    def end(ts, path):
        return states(model, ts, path, solver=getattr(diffrax, name)(), dt=1.0)[-1, 0]

    found = jax.vmap(jax.vmap(end, (None, 0)), (0, None))(grids, paths)
    errors = np.abs(np.asarray(found) - ends[problem])
    groups = errors.reshape(len(STEPS), 20, -1).mean(2)
    slopes = -np.polyfit(np.log(STEPS), np.log(groups), 1)[0]
    assert slopes.mean() > order - 4 * slopes.std(ddof=1) / 20**0.5
    assert errors[-1].mean() < 0.05


@pytest.mark.parametrize("name", ORDERS)
def test_a_simulation_equals_diffeqsolve_on_the_same_path_and_steps(name):
    solver, A, Q = getattr(diffrax, name)(), ORDINARY["A"], ORDINARY["Q"]
    slope = 0.0 if ORDERS[name][1] is None else 0.5
    # With G = diag(1 + slope x), Itô's drift exceeds Stratonovich's by slope (1 + slope x) / 2.
    excess = 0.5 * slope * isinstance(solver, diffrax.AbstractStratonovichSolver)

    def drift(t, x, u):
        return A @ jnp.sin(x) + jnp.cos(40 * t)

    def root(t, x, u):
        return jnp.diag(1 + slope * x) if slope else jnp.asarray(np.linalg.cholesky(Q))

    noise = (lambda t, x, u: (1 + slope * x) ** 2) if slope else Q
    model = scalar(drift, Q=noise, prior=fpf.Gaussian([1, 2], 0))
    path, ts = jax.tree.map(lambda x: x[0], tabulated(1, 2)), np.array([0, 0.25, 0.375, 1])
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, u: drift(t, x, u) - excess * (1 + slope * x)),
        diffrax.ControlTerm(root, path),
    )
    plain = diffrax.diffeqsolve(
        terms, solver, 0, 1, 1 / 32, jnp.array([1.0, 2.0]), saveat=diffrax.SaveAt(ts=ts)
    )
    assert_allclose(states(model, ts, path, solver=solver, dt=1 / 32), plain.ys, atol=1e-12)


@pytest.mark.slow
def test_a_brownian_tree_gives_a_linear_model_the_path_and_gradient_of_diffeqsolve():
    path, solver = TREE((2,), levy_area=diffrax.SpaceTimeLevyArea), diffrax.ShARK()
    root = jnp.asarray(np.linalg.cholesky(ORDINARY["Q"]))

    def ours(a):
        model = linear(A=a * ORDINARY["A"], cov=0)
        return states(model, [0, 0.5, 1], path, solver=solver, dt=0.05)[-1].sum()

    def plain(a):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, u: a * ORDINARY["A"] @ x),
            diffrax.ControlTerm(lambda t, x, u: root, path),
        )
        return diffrax.diffeqsolve(terms, solver, 0, 1, 0.05, jnp.array(ORDINARY["mean"])).ys.sum()

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        expected = jax.value_and_grad(plain)(0.7)
    assert_allclose(jax.value_and_grad(ours)(0.7), expected, rtol=1e-9)


@pytest.mark.slow
def test_the_default_solver_follows_a_given_path():
    paths, ends = solved()
    found = jax.vmap(lambda path: states(ADDITIVE, [0, 1], path, dt=1 / 64)[-1, 0])(paths)
    assert np.abs(found - ends["additive"]).max() < 1 / 64
    walk, path = fpf.LinearModel(A=0, C=1, Q=4, prior=fpf.Gaussian(0, 0)), TREE(())
    assert_allclose(states(walk, [0, 0.3, 1], path)[-1], 2 * path.evaluate(0.0, 1.0), atol=1e-12)


@pytest.mark.slow
def test_a_lone_path_from_a_barrier_gets_cells_for_the_steep_wells_beside_it():
    """One standard deviation from the barrier, the drift is nearly flat on both sides."""
    well = fpf.NonlinearModel(
        drift=lambda t, x, u: x - x**3, observe=lambda t, x, u: x, Q=0.5, prior=fpf.Gaussian(0, 0)
    )
    paths, exact = tabulated(PATHS), np.zeros(PATHS)
    for kick in np.diff(paths.W[..., 0]).T:
        exact += (exact - exact**3) / FINE + 0.5**0.5 * kick

    def error(**options):
        found = jax.vmap(lambda path: states(well, [0, 1], path, **options)[-1, 0])(paths)
        return np.abs(found - exact).mean()

    assert error() < error(dt=1 / 2)


@pytest.mark.parametrize(
    ("path", "solver", "ts", "message"),
    [
        (lambda: KEY, None, [0, 1], "`path` must be a diffrax Brownian path"),
        (lambda: TREE((3,)), None, [0, 1], r"`path` must have shape \(1,\).*\(3,\)"),
        (lambda: TREE((1,)), diffrax.ShARK(), [0, 1], "levy_area=diffrax.SpaceTimeLevyArea"),
        (lambda: TREE((1,)), diffrax.Euler(), [0, 2], "`path` must cover `ts`, from 0 to 2"),
    ],
)
def test_a_path_that_does_not_fit_is_refused(path, solver, ts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        states(ADDITIVE, ts, path(), solver=solver, dt=0.5)
