"""`compare`, against a Kalman filter in NumPy, SciPy's solver and closed forms."""

import functools
import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import KEY, ORDINARY, TS, record, scalar
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import otfpf_jax as fpf
from otfpf_jax._engine import blocks

RNG = np.random.default_rng(0)
F, B = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([[1.0], [0.5]])
C, Q, R, MEAN, COV = (ORDINARY[name] for name in ("C", "Q", "R", "mean", "cov"))
U, Y = RNG.normal(size=(12, 1)), RNG.normal(size=(12, 2))
Y[4], Y[1, 0], Y[7, 1] = np.nan, np.nan, np.nan
DAYS = pd.date_range("2020-01-01", periods=12)


def discrete(F=F, cov=COV):
    return fpf.DiscreteLinearModel(F=F, B=B, C=C, Q=Q, R=R, prior=fpf.Gaussian(MEAN, cov))


def dated(y=Y):
    frame = pd.DataFrame(np.hstack([y, U]), DAYS, ["a", "b", "u"])
    return fpf.Samples.from_frame(frame, inputs=["u"], time_unit="day")


def by_hand(known, y=Y, u=U, F=F, cov=COV):
    """The textbook Kalman filter's predictions, if it sees only the first `known` rows."""
    mean, predictions = MEAN, []
    for t, row in enumerate(y):
        if t:
            mean, cov = F @ mean + B @ u[t - 1], F @ cov @ F.T + Q
        predictions.append(C @ mean)
        if t < known and (seen := ~np.isnan(row)).any():
            H = C[seen]
            gain = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + R[seen][:, seen])
            mean, cov = mean + gain @ (row[seen] - H @ mean), cov - gain @ H @ cov
    return np.array(predictions)


def ahead_by_hand(horizon, y=Y, **options):
    return np.array([by_hand(t + 1 - horizon, y, **options)[t] for t in range(len(y))])


def assert_scores(compared, y, predictions, warmup, rtol=1e-10):
    y, errors = y[warmup:], (y - predictions)[warmup:]
    assert_allclose(compared.y_mean, predictions, rtol, atol=rtol)
    assert_allclose(compared.rmse, np.sqrt(np.nanmean(errors**2, 0)), rtol)
    assert_allclose(compared.r2, 1 - np.nanmean(errors**2, 0) / np.nanvar(y, 0), rtol)


def free(model=None, data=None, **options):
    """Many tests share this one program."""
    return fpf.compare(fpf.Kalman(), model or discrete(), data or dated(), warmup=3, **options)


@pytest.mark.parametrize("cov", [COV, 1e6 * COV, 0 * COV], ids=["usual", "wide", "zero"])
def test_a_free_run_goes_on_from_the_filtered_mean(cov):
    compared = free(discrete(cov=cov))
    assert_scores(compared, Y, by_hand(3, cov=cov), 3, rtol=1e-8)
    assert_array_equal(compared.scored, ~np.isnan(Y) & (np.arange(12) >= 3)[:, None])
    assert_allclose(compared.errors, np.where(compared.scored, Y - compared.y_mean, 0))


def test_each_row_is_predicted_from_k_rows_before_across_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_ROWS", 4)
    compared = fpf.compare(fpf.Kalman(), discrete(), dated(), horizon=5, warmup=2)
    assert_scores(compared, Y, ahead_by_hand(5), 2)


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "filter"), [(1, fpf.Kalman()), (3, fpf.UKF())])
def test_a_filter_looks_ahead_with_its_own_step(horizon, filter):
    model = discrete()
    if horizon > 1:
        functions = {"step": lambda t, x, u: F @ x + B @ u, "observe": lambda t, x, u: C @ x}
        model = fpf.DiscreteNonlinearModel(**functions, Q=Q, R=R, prior=model.prior)
    compared = fpf.compare(filter, model, dated(), horizon=horizon)
    assert_scores(compared, Y, ahead_by_hand(horizon), 0)


@pytest.mark.slow
def test_particles_look_ahead_as_they_would_through_a_gap():
    filter, model = fpf.EnKF(8), discrete()
    compared = fpf.compare(filter, model, dated(), horizon=3, key=KEY)
    for t in (3, 6, 11):
        gap = dated(np.where(np.arange(12)[:, None] > t - 3, np.nan, Y))
        assert_allclose(compared.y_mean[t], fpf.run(filter, model, gap, key=KEY).y_mean[t], 1e-10)


def test_a_channel_with_no_spread_or_no_rows_has_no_score():
    y = np.column_stack([np.full(12, 0.1), np.where(np.arange(12) < 3, 1.0, np.nan)])
    compared = free(data=dated(y))
    assert_allclose(compared.rmse, [np.sqrt(np.mean((0.1 - by_hand(3, y)[3:, 0]) ** 2)), np.nan])
    assert np.isnan(compared.r2).all() and compared.ok


def test_a_free_run_that_overflows_fails():
    growing = discrete(F=1e40 * np.eye(2), cov=0 * COV)
    with pytest.raises(fpf.FilterError, match=r"The free run failed\. At t = \d+ \(row \d+\)"):
        free(growing)
    failed = free(growing, throw=False)
    assert not failed.ok and not failed.trusted and "failed" in failed.doubts()[0]
    assert_array_equal([failed.rmse, failed.r2], [[np.inf] * 2, [-np.inf] * 2])


def test_the_filters_warnings_come_through():
    y = Y.copy()
    y[2, 1] = -999
    with pytest.warns(fpf.FilterWarning, match=r"2020-01-03 \(row 2\), channel 1") as caught:
        compared = free(data=dated(y))
    assert caught[0].filename == __file__ and compared.ok and not compared.trusted


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"horizon": 0}, ValueError, "`horizon` must be at least 1, but is 0"),
        ({"horizon": 2.0}, TypeError, "`horizon` must be a whole number"),
        ({"horizon": True}, TypeError, "`horizon` must be a whole number"),
        ({"warmup": -1}, ValueError, "`warmup` must be at least 0, but is -1"),
        ({"warmup": 12}, ValueError, "`warmup` must be less than the record's 12 row"),
        ({"warmup": 12, "horizon": 1}, ValueError, "`warmup` must be less than"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        fpf.compare(fpf.Kalman(), discrete(), dated(), **options)


def test_a_comparison_pickles_and_makes_a_frame():
    frame = pickle.loads(pickle.dumps(free())).to_frame(["a", "b"])
    assert list(frame.columns) == ["a", "a_predicted", "b", "b_predicted"]
    assert (frame.index == DAYS).all()
    assert_allclose(frame[["a", "b", "a_predicted", "b_predicted"]], np.hstack([Y, by_hand(3)]))
    with pytest.raises(ValueError, match="`names` must hold 2 different"):
        free().to_frame("a")


def test_the_plot_has_dates_the_warm_up_and_the_scores():
    model = fpf.DiscreteLinearModel(
        F=F, B=B, C=C, Q=Q, R=R, prior=fpf.Gaussian(1e3 + MEAN, 1e6 * COV)
    )
    compared, ax = free(model), Figure().subplots()
    assert fpf.plot.comparison(compared, 1, ax=ax) is ax
    points, line = ax.lines
    assert_array_equal([points.get_ydata(), line.get_ydata()], [Y[:, 1], compared.y_mean[:, 1]])
    assert line.get_xdata()[3] == DAYS[3]
    assert_allclose(ax.patches[0].get_width(), 3)
    # The first prediction is far off, and must not flatten the rest.
    assert ax.get_ylim()[1] < 100 < compared.y_mean[0, 1]
    fpf.plot.comparison(free(), 1, label="other", ax=ax)
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert len(texts) == 3 and texts[0] == "warm-up" and f"{compared.rmse[1]:.3g}" in texts[1]


def duffing(t, x, u):
    return jnp.array([x[1], u[0] - 0.2 * x[1] - x[0] - x[0] ** 3 + jnp.where(t > 1.25, 2.0, 0.0)])


def test_a_nonlinear_free_run_is_the_solution_of_the_ode():
    """It has a `t0`, ramps, impulses and a jump. Particles would need a key, but none is drawn."""
    model = fpf.NonlinearModel(
        drift=duffing,
        observe=lambda t, x, u: x**2,
        Q=0.5,
        prior=fpf.Gaussian(MEAN, COV),
        impulse=[[0.0, 1.0], [0.0, 0.0]],
        jumps=[1.25],
    )
    inputs = np.hstack([U[:6], U[6:]])
    compared = fpf.compare(
        fpf.EnKF(5), model, record(False, inputs=inputs, t0=-0.5, interpolate=True)
    )

    def field(t, x):
        return x[1], np.interp(t, TS, inputs[:, 0]) - 0.2 * x[1] - x[0] - x[0] ** 3 + 2 * (t > 1.25)

    x, expected = MEAN, []
    for span, dose in zip(zip([-0.5, *TS], TS, strict=False), inputs[:, 1], strict=True):
        x = solve_ivp(field, span, x, rtol=1e-11, atol=1e-12).y[:, -1]
        expected.append(x**2)
        x = x + np.array([dose, 0])
    assert_allclose(compared.y_mean, expected, atol=1e-5)


def test_increments_after_a_warm_up_that_ends_with_a_dose():
    model = fpf.LinearModel(A=-1, C=1, Q=0, R=1, impulse=1.0, prior=fpf.Gaussian(2, 0))
    doses, spans = np.array([1.0, 3.0, 0.0, 0.5, 0.0, 9.0]), np.diff(TS)
    data = fpf.Increments(TS, Y[5:10, 0], inputs=doses)
    x, expected = 2.0, [0.0]
    for dose, span in zip(doses, spans, strict=False):
        expected.append((x + dose) * -np.expm1(-span))
        x = (x + dose) * np.exp(-span)
    compared = fpf.compare(fpf.Kalman(), model, data, warmup=2)
    assert_scores(compared, np.r_[np.nan, Y[5:10, 0]][:, None], np.array(expected)[:, None], 2)


def test_sensors_give_the_mean_reading_and_angles_wrap():
    sensors = fpf.sensors
    laws = [sensors.Poisson(), sensors.Binomial(10), sensors.Angle(0.1)]
    laws.append(sensors.Density(lambda y, s, u: -jnp.abs(y - s)))
    prior = fpf.Gaussian(2.9, 4.0)
    model = fpf.DiscreteLinearModel(F=1, b=0.1, C=np.ones((4, 1)), sensor=laws, prior=prior)
    s, turn = 2.9 + 0.1 * np.arange(5), lambda x: np.angle(np.exp(1j * x))
    angles = turn(s + np.array([0.3, 0.2, -0.1, -0.2, 0.1]))
    y = np.column_stack([[20, 18, 25, 22, 30], [9, 10, 9, 8, 10], angles, s])
    compared = fpf.compare(fpf.UKF(), model, fpf.Samples(np.arange(5), y))
    means = np.column_stack([np.exp(s), 10 / (1 + np.exp(-s)), turn(s), np.nan * s])
    assert_allclose(compared.y_mean, means)
    squares, centre = turn(angles - s) ** 2, np.angle(np.exp(1j * angles).sum())
    assert_allclose(compared.rmse[2:], [np.sqrt(squares.mean()), np.nan])
    assert_allclose(compared.r2[2], 1 - squares.sum() / (turn(angles - centre) ** 2).sum())

    blind = fpf.DiscreteLinearModel(F=1, C=1, sensor=laws[3], prior=prior)
    with pytest.raises(ValueError, match="needs a `Density` with `sample=`"):
        fpf.compare(fpf.UKF(), blind, fpf.Samples(np.arange(5), s))


def test_an_output_that_is_not_defined_is_an_error_where_it_is_scored():
    model = fpf.DiscreteNonlinearModel(
        step=lambda t, x, u: x - 1, observe=lambda t, x, u: jnp.sqrt(x), prior=fpf.Gaussian(1, 1)
    )
    compare = functools.partial(fpf.compare, fpf.EKF(), model)
    harmless = compare(fpf.Samples([0, 1, 2], [1.0, 1.0, np.nan]))
    assert_allclose([*harmless.y_mean[:, 0], *harmless.rmse], [1, 0, np.nan, 0.5**0.5])
    with pytest.raises(fpf.FilterError, match=r"\(row 2\), the prediction for channel 0 is NaN"):
        compare(fpf.Samples([0, 1, 2], [1.0, 1.0, 1.0]))


def test_single_precision_keeps_large_errors_and_doubts_rounded_times():
    with jax.enable_x64(False):
        model = fpf.DiscreteLinearModel(F=2, C=1, prior=fpf.Gaussian(1e25, 1))
        times, y = jnp.array([0.0, 1.0, 3.0]), jnp.array([1e25, 0.0, 9e25])
        compare = jax.jit(lambda ts: fpf.compare(fpf.Kalman(), model, fpf.Samples(ts, y)))
        compared, late = compare(times), compare(times + 2**23)
    assert compared.rmse.dtype == np.float32 and compared.trusted
    assert_allclose([*compared.rmse, *compared.r2], [1e25 * (5 / 3) ** 0.5, 1 - 15 / 146], 1e-6)
    assert "times are in single precision" in late.doubts()[0]


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 2])
def test_the_score_has_a_gradient_under_jit_and_vmap(horizon):
    """The channel with nothing to score must not spoil the other's gradient."""
    y = np.column_stack([Y[:, 0], np.where(np.arange(12) < 3, 1.0, np.nan)])

    def score(x):
        model, data = discrete(F=x * F), fpf.Samples(np.arange(12), y, inputs=U)
        return fpf.compare(fpf.Kalman(), model, data, horizon=horizon, warmup=3).rmse[0]

    def expected(x):
        found = ahead_by_hand(2, y, F=x * F) if horizon else by_hand(3, y, F=x * F)
        return np.sqrt(np.nanmean((y - found)[3:, 0] ** 2))

    points = np.array([0.5, 1.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(score)))(points)
    assert_allclose(values, [expected(x) for x in points])
    assert_allclose(
        slopes, [(expected(x + 1e-6) - expected(x - 1e-6)) / 2e-6 for x in points], 1e-6
    )


def test_a_mean_from_draws_has_no_gradient_rather_than_a_wrong_one():
    law = fpf.sensors.Density(
        lambda y, s, u: -0.5 * (y - s) ** 2, lambda key, s, u: s + jax.random.normal(key)
    )

    def score(x):
        model = fpf.DiscreteLinearModel(F=1, C=1, sensor=law, prior=fpf.Gaussian(x, 1))
        return fpf.compare(fpf.UKF(), model, fpf.Samples([0, 1], [5.0, 5.0])).rmse[0]

    value, slope = jax.jit(jax.value_and_grad(score))(1.0)
    assert abs(value - 4) < 4 / 32 and np.isnan(slope)


@pytest.mark.slow
def test_a_solver_for_sdes_gives_way_and_a_blow_up_is_named():
    filter, model = fpf.EnKF(5, solver=diffrax.ShARK(), dt=0.1), scalar(lambda t, x, u: x**2, Q=1)
    compared = fpf.compare(filter, model, fpf.Samples([0, 0.5, 0.75], [1.0, 2.0, 3.0]))
    assert_allclose(compared.y_mean[:, 0], [1, 2, 4], 1e-6)
    with pytest.raises(fpf.FilterError, match=r"The free run failed\. At t = 1\.5 \(row 2\)"):
        fpf.compare(filter, model, fpf.Samples([0, 0.5, 1.5], [1.0, 2.0, 3.0]))


def test_the_plot_names_what_it_needs():
    model = fpf.LinearModel(A=0, C=1, prior=fpf.Gaussian(0, 1))
    with pytest.raises(TypeError, match="must come from `compare`, but is a Result"):
        fpf.plot.comparison(fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1], [0.0, 1.0])))
