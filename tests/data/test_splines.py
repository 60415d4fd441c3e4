"""`interpolate="spline"`, against SciPy's `CubicSpline`."""

import json
import pickle
from pathlib import Path

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import KEY, ORDINARY, TS, Y, central_difference, linear, nonlinear
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import otfpf_jax as fpf
from otfpf_jax._data.records import start_of
from otfpf_jax._data.timeline import Steps
from otfpf_jax._engine.padding import padded

A, C, Q, R, MEAN, COV = (ORDINARY[name] for name in ("A", "C", "Q", "R", "mean", "cov"))
U = np.array([[0.5, 1], [-1, 0], [2, 0.5], [0, -1], [1, -1], [3, 2]])
B, D = np.array([[1, 0.5], [-0.5, 2]]), np.array([[0.3, 0], [1, -1]])
CURVE, KALMAN = CubicSpline(TS, U), fpf.Kalman()
FIXTURES = Path(__file__).parents[1] / "fixtures"


def samples(ts=TS, y=Y, inputs=U, **options):
    return fpf.Samples(ts, y, inputs=inputs, interpolate="spline", **options)


def blank(ts, inputs, interpolate="spline", **options):
    y = np.full(len(inputs), np.nan)
    return fpf.Samples(ts, y, inputs=inputs, interpolate=interpolate, **options)


def tank():
    """Its state is the integral of the input."""
    return fpf.LinearModel(A=0, B=1, C=1, Q=0, prior=fpf.Gaussian(0, 0))


def filled(data, state=None):
    return fpf.run(KALMAN, tank(), data, state=state)


def integral(ts, u):
    return CubicSpline(ts, u).antiderivative()(ts)


def uneven(rows, seed=0):
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.uniform(0.2, 1, rows)), rng.normal(size=rows)


@jax.jit
def coefficients(data):
    steps = Steps.of(data, start_of(data), data.inputs[0], data.inputs.dtype)
    return jnp.stack(steps.held.coefficients[::-1])


@pytest.mark.parametrize("rows", [2, 3, 4, 5, 6, 40])
@pytest.mark.parametrize("decades", [0, 4])
def test_its_pieces_are_scipys_whatever_the_padding(rows, decades):
    rng = np.random.default_rng(rows)
    ts, u = np.cumsum(10 ** rng.uniform(-decades, 0, rows)), rng.normal(size=(rows, 2))
    found = coefficients(padded(blank(ts, u), 40))[:, 1:rows]
    sizes = np.diff(ts)[:, None] ** np.arange(4)[::-1, None, None]
    expected = CubicSpline(ts, u).c * sizes
    assert_allclose(found * sizes, expected, atol=1e-10 * abs(expected).max())


def test_the_first_row_holds_from_t0_and_one_row_is_constant():
    ts, u = uneven(6)
    assert_allclose(filled(blank(ts, u, t0=ts[0] - 2)).mean[:, 0], 2 * u[0] + integral(ts, u))
    assert_allclose(filled(blank([3.0], [1.5], t0=1)).mean, 3)


def forced(dose=0):
    moves = dense.integrated(TS, lambda t, k: (A, B @ CURVE(t), Q))
    for k in range(1, len(TS)):
        flow, shift, noise = moves[k]
        moves[k] = flow, shift + dose * flow @ U[k - 1], noise
    return dense.posterior(MEAN, COV, moves, [(C, D @ u, R) for u in U], Y)


@pytest.mark.parametrize("parallel", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_linear_model_with_doses_is_filtered_and_smoothed_exactly(parallel):
    model, exact = linear(B=B, D=D, impulse=np.eye(2)), forced(dose=1)
    smoothed = fpf.smooth(KALMAN, model, samples(), parallel=parallel)
    assert_allclose(smoothed.mean.ravel(), exact.path_mean, atol=1e-9)
    assert_allclose(smoothed.log_likelihoods, exact.log_likelihoods, atol=1e-9)


def outputs_integral(gain):
    """The means of the increments, if none is observed."""

    def rates(t, z):
        return np.hstack([A @ z[:2] + gain(t) * B @ CURVE(t), C @ z[:2] + D @ CURVE(t)])

    path = solve_ivp(rates, TS[[0, -1]], [*MEAN, 0, 0], t_eval=TS, rtol=1e-12, atol=1e-12).y
    return np.diff(path[2:].T, axis=0)


@pytest.mark.parametrize("varies", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_increments_integrate_it(varies):
    model = linear(B=fpf.FromInputs(lambda u: B * jnp.cos(u[0])) if varies else B, D=D)
    data = fpf.Increments(TS, np.nan * Y[1:], inputs=U, interpolate="spline")
    expected = outputs_integral(lambda t: np.cos(varies * CURVE(t)[0]))
    assert_allclose(fpf.run(KALMAN, model, data).y_mean[1:], expected, atol=1e-8)


def test_a_discrete_model_reads_it_at_each_whole_step():
    ts, F = np.array([0, 1, 4, 6, 13, 14]), 0.6 * A
    curve = CubicSpline(ts, U)
    model = fpf.DiscreteLinearModel(F=F, B=B, C=C, Q=Q, R=R, prior=fpf.Gaussian(MEAN, COV))
    moves = dense.stepped(ts, lambda t, k: (F, B @ curve(t), Q))
    exact = dense.posterior(MEAN, COV, moves, [(C, 0, R)] * len(ts), Y)
    dense.assert_matches(fpf.run(KALMAN, model, samples(ts)), exact)


@pytest.mark.slow
def test_a_nonlinear_model_follows_it():
    model = nonlinear(drift=lambda t, x, u: A @ x + B @ u, observe=lambda t, x, u: C @ x + D @ u)
    dense.assert_matches(fpf.run(fpf.EKF(), model, samples()), forced(), 1e-5)


@pytest.mark.slow
def test_simulate_and_sample_paths_follow_it_on_even_times():
    ts, u = np.arange(7) / 2, uneven(7)[1]
    states, data = fpf.simulate(
        tank(), ts, kind=fpf.Samples, key=KEY, inputs=u, interpolate="spline"
    )
    assert_allclose(states[:, 0], integral(ts, u), atol=1e-12)
    assert_allclose(fpf.sample_paths(KALMAN, tank(), data, 1, key=KEY)[0], states, atol=1e-12)


@pytest.mark.slow
def test_the_papers_terms_follow_it_and_then_hold():
    ts, u = uneven(5)
    data = fpf.Increments(ts, np.full(4, np.nan), inputs=u, interpolate="spline")
    terms = fpf.as_terms(fpf.OTFPF(2), tank(), data)
    times = np.append((ts[1:] + 2 * ts[:-1]) / 3, ts[-1] + 1)
    found = jax.jit(jax.vmap(lambda t: terms.vf(t, jnp.array([[-1.0], [1.0]]), None)))(times)
    assert_allclose(found.mean((1, 2)), CubicSpline(ts, u)(np.minimum(times, ts[-1])))


def solved(drift, x, ts, u):
    """SciPy's path of dx/dt = drift(x, u(t)) from x at the first of `ts`."""
    options = {"t_eval": ts, "method": "DOP853", "rtol": 1e-12, "atol": 1e-13}
    return solve_ivp(lambda t, x: drift(x, u(t)), ts[[0, -1]], x, **options).y.T


@pytest.mark.parametrize(
    ("horizon", "warmup"), [(None, 3), (2, 0), pytest.param(None, 0, marks=pytest.mark.slow)]
)
def test_compare_predicts_along_the_spline_of_the_whole_record(horizon, warmup):
    """A spline through the warm-up alone would be a parabola, and give another start."""
    moves = dense.integrated(TS, lambda t, k: (A, B @ CURVE(t), Q))

    def predicted(known):
        y = np.where(np.arange(len(TS))[:, None] < known, Y, np.nan)
        return dense.posterior(MEAN, COV, moves, [(C, D @ u, R) for u in U], y).y_mean

    rows = range(len(TS))
    known = [min(t, warmup) if horizon is None else t + 1 - horizon for t in rows]
    expected = np.array([predicted(known[t])[t] for t in rows])
    found = fpf.compare(KALMAN, linear(B=B, D=D), samples(), horizon=horizon, warmup=warmup)
    assert_allclose(found.y_mean, expected, atol=1e-8)
    assert_allclose(found.rmse, np.sqrt(np.nanmean((Y - expected)[warmup:] ** 2, 0)), atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [{}, *(pytest.param({x: 2}, marks=pytest.mark.slow) for x in ("warmup", "horizon"))],
    ids=["free", "warmup", "horizon"],
)
def test_compare_solves_a_nonlinear_model_along_it(options):
    """With no noise and a known start, the data change nothing, and all predict the one path."""

    def drift(x, u):
        return A @ x - x**3 + B @ u

    model = nonlinear(drift=lambda t, x, u: drift(x, u), Q=0, prior=fpf.Gaussian(MEAN, 0))
    found = fpf.compare(fpf.EKF(), model, samples(), **options)
    assert_allclose(found.y_mean, solved(drift, MEAN, TS, CURVE) @ C.T, atol=1e-5)


@pytest.mark.slow
def test_gradients_in_the_times_and_inputs_under_jit_and_vmap():
    records = np.array([uneven(6, seed) for seed in range(2)])
    weights = np.arange(1.0, 7)

    def total(record):
        return weights @ filled(blank(*record)).mean[:, 0]

    for record, found in zip(records, jax.jit(jax.vmap(jax.grad(total)))(records), strict=True):
        expected = [
            central_difference(lambda s, x=record, way=way: weights @ integral(*x + s * way), 0)
            for way in np.eye(12).reshape(12, 2, 6)
        ]
        assert_allclose(found.ravel(), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_a_fit_of_ragged_records_is_least_squares_on_each_ones_own_spline():
    records = [uneven(rows, seed=rows) for rows in (3, 5, 9)]
    x = np.hstack([integral(*record) for record in records])
    y = 2 * x + np.random.default_rng(0).normal(size=len(x))
    data = [samples(ts, z, u) for (ts, u), z in zip(records, np.split(y, [3, 8]), strict=True)]
    fitted = fpf.fit(
        lambda gain: fpf.LinearModel(A=0, B=gain, C=1, Q=0, prior=fpf.Gaussian(0, 0)), 1.0, data
    )
    assert_allclose(fitted.params, x @ y / (x @ x), rtol=1e-6)


@pytest.mark.parametrize(
    "kind", ["linear", *(pytest.param(x, marks=pytest.mark.slow) for x in ("varying", "nonlinear"))]
)
def test_single_precision_follows_it_at_unix_times(kind):
    ts, u = uneven(30)
    with jax.enable_x64(False):
        options = {"Q": 0, "prior": fpf.Gaussian(0, 0)}
        if kind == "nonlinear":
            model = fpf.NonlinearModel(
                drift=lambda t, x, u: u, observe=lambda t, x, u: x, **options
            )
        elif kind == "varying":
            model = fpf.LinearModel(A=0, C=1, b=fpf.FromInputs(lambda u: u), **options)
        else:
            model = tank()
        filter = fpf.EKF() if kind == "nonlinear" else KALMAN
        found = fpf.run(filter, model, blank(1.8e9 + ts, u)).mean[:, 0]
    assert found.dtype == np.float32
    assert_allclose(found, integral(ts, u), atol=1e-4 if kind == "linear" else 2e-3)


@pytest.mark.slow
def test_a_model_that_reads_t_gets_the_true_time():
    ts, u = 2.0**14 + np.arange(5), uneven(5)[1]
    with jax.enable_x64(False):
        prior = fpf.Gaussian(0, 0)
        model = fpf.DiscreteLinearModel(F=0, B=0, C=1, Q=0, b=lambda t: t, prior=prior)
        assert_array_equal(fpf.run(KALMAN, model, blank(ts, u)).mean[1:, 0], ts[:-1])


def test_a_later_piece_goes_through_the_last_nine_rows_of_a_file_or_a_pickle(tmp_path):
    ts, u = uneven(24)
    first = filled(blank(ts[:12], u[:12])).state
    fpf.save_state(tmp_path / "state", first)
    with np.load(tmp_path / "state") as archive:
        assert json.loads(archive["header"].item())["version"] == 3
    expected = integral(ts[3:], u[3:])[8:]
    for state in fpf.load_state(tmp_path / "state"), pickle.loads(pickle.dumps(first)):
        ahead = fpf.forecast(KALMAN, tank(), state, ts[12:], inputs=u[12:])
        assert_allclose(ahead.mean[:, 0] - first.mean[0], expected[1:] - expected[0], atol=1e-12)


def test_single_rows_in_a_scan_each_end_a_spline_through_those_before():
    ts, u = uneven(14)

    def step(state, row):
        state = filled(blank(*row), state).state
        return state, state.mean[0]

    first = filled(blank(ts[:1], u[:1], t0=ts[0])).state
    levels = jax.lax.scan(step, first, (ts[1:, None], u[1:, None]))[1]
    known = [slice(max(k - 9, 0), k + 1) for k in range(1, 14)]
    gains = [np.diff(integral(ts[rows], u[rows]))[-1] for rows in known]
    assert_allclose(levels, np.cumsum(gains), atol=1e-12)


@pytest.mark.parametrize(("jump", "late"), [(0, False), (0, True), (3, False)])
def test_a_piece_may_repeat_the_states_time_and_jump_there(jump, late):
    ts, u = uneven(23)
    first = filled(blank(ts[:12], u[:12])).state
    times = np.append(np.nextafter(ts[11], np.inf) if late else ts[11], ts[12:])
    later = filled(blank(times, u[11:] + jump), first)
    expected = integral(ts[3:], u[3:] + jump)[8:]
    assert_allclose(later.mean[:, 0] - first.mean[0], expected - expected[0], atol=1e-12)


def test_interpolate_may_change_between_pieces(tmp_path):
    ts, u = uneven(36)
    state = filled(blank(ts[:12], u[:12], False)).state
    curved = filled(blank(ts[12:24], u[12:24]), state)
    assert_allclose(curved.mean[:, 0] - state.mean[0], integral(ts[11:24], u[11:24])[1:])
    straight = filled(blank(ts[24:], u[24:], True), curved.state).state
    assert_allclose(straight.mean - curved.state.mean, np.trapezoid(u[23:], ts[23:]))
    fpf.save_state(tmp_path / "state", straight)
    with np.load(tmp_path / "state") as archive:
        assert json.loads(archive["header"].item())["version"] == 2


def test_an_earlier_releases_pickle_has_the_structure_of_its_file(tmp_path):
    objects = pickle.loads((FIXTURES / "results_ba81491" / "objects.pickle").read_bytes())
    found = jax.tree.leaves(objects, is_leaf=lambda x: isinstance(x, fpf.State))
    state = next(x for x in found if isinstance(x, fpf.State))
    fpf.save_state(tmp_path / "state", state)
    assert jax.tree.structure(state) == jax.tree.structure(fpf.load_state(tmp_path / "state"))


def test_a_state_file_without_its_chords_is_damaged(tmp_path):
    fpf.save_state(tmp_path / "state", filled(blank(*uneven(12))).state)
    with np.load(tmp_path / "state") as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].item())
    header["arrays"].remove("chord_slopes")
    np.savez(tmp_path / "cut.npz", **arrays | {"header": json.dumps(header)})
    with pytest.raises(ValueError, match="damaged: 'chord_slopes'"):
        fpf.load_state(tmp_path / "cut.npz")


@pytest.mark.parametrize(
    ("ts", "y", "u"),
    [
        ([0, 2, 2, 3], [np.nan] * 4, [1, 2, 2, 3]),
        ([0, 2, 2, 2], [np.nan] * 4, [1, 2, 2, 3]),
        ([0, 2, 2, 2], [np.nan, np.nan, np.nan, 1], [1, 2, 2, 2]),
    ],
)
def test_repeated_times_are_refused_unless_they_are_padding(ts, y, u):
    with pytest.raises(ValueError, match=r"through repeated times, but ts\[1\] = 2 is repeated"):
        samples(ts, y, u)
    samples([0, 2, 2, 2], [1, 1, np.nan, np.nan], [1, 2, 2, 2])


def test_traced_repeated_times_are_refused():
    @jax.jit
    def level(ts):
        return filled(blank(ts, np.arange(3.0))).mean

    assert_allclose(level(np.arange(3.0))[-1], 2)
    with pytest.raises(Exception, match="cannot pass through repeated times"):
        jax.block_until_ready(level(np.array([0.0, 0, 1])))


def test_each_constructor_takes_it_and_refuses_other_values():
    frame = pd.DataFrame({"y": TS, "u": U[:, 0]}, TS)
    constructors = [
        lambda x: fpf.Samples(TS, Y, inputs=U, interpolate=x),
        lambda x: fpf.Increments.from_path(TS, Y, inputs=U, interpolate=x),
        lambda x: fpf.Samples.from_frame(frame, inputs="u", interpolate=x),
        lambda x: fpf.Increments.from_frame(frame, inputs="u", interpolate=x),
    ]
    for make in constructors:
        assert make("spline").interpolate == "spline"
        assert make(np.True_).interpolate is True and make(0).interpolate is False
        for value, error in (
            ("cubic", ValueError),
            (3, TypeError),
            (None, TypeError),
            (U, TypeError),
        ):
            with pytest.raises(error, match=r'must be False .* or "spline"'):
                make(value)
    assert fpf.Samples([0, 0], [1, 2], interpolate="spline").interpolate is False
