"""Models that break other filters, against 150-digit arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from cases import KEY, ORDINARY, TS, Y, linear, record, values
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import assert_close, posterior
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import otfpf_jax as fpf

EXACT = [fpf.Kalman(), fpf.OTFPF(24, init="matched")]
STIFF, UNIT = np.array([[-1.0, 1.0], [0.0, -50.0]]), np.eye(2)


def in_units(state, channel, parts=ORDINARY, y=Y):
    """The same problem, with each component and channel multiplied."""
    x, z = np.diag(state * np.ones(2)), np.diag(channel * np.ones(2))
    back = np.linalg.inv(x)
    scaled = {name: x @ parts[name] @ x for name in ("Q", "cov")} | {"mean": x @ parts["mean"]}
    return scaled | {
        "A": x @ parts["A"] @ back,
        "C": z @ parts["C"] @ back,
        "R": z @ parts["R"] @ z,
        "y": y * channel,
    }


CASES = {
    "ordinary": {},
    **{f"prior {v:g}": {"cov": v * UNIT} for v in (0, 1e-12, 1e12)},
    "prior both tiny and huge": {"cov": np.diag([1e-12, 1e12])},
    "prior of rank one": {"cov": np.ones((2, 2))},
    "R tiny": {"R": 1e-10 * UNIT},
    "R tiny, prior huge": {"R": 1e-10 * UNIT, "cov": 1e12 * UNIT},
    "R zero": {"R": 0 * UNIT},
    "R of rank one": {"R": np.ones((2, 2))},
    "Q zero": {"Q": 0 * UNIT},
    "Q on one component": {"Q": np.diag([0, 0.5])},
    **{f"stiff, steps of {h:g}": {"A": STIFF, "ts": h * TS / 0.3} for h in (1, 20, 1e5)},
    "stiff, Q zero": {"A": STIFF, "Q": 0 * UNIT},
    "hidden unstable mode": {
        "A": np.diag([-1.0, 2.0]),
        "C": np.array([[1.0, 0], [2, 0]]),
        "ts": 10 * TS,
    },
    "prior mean 100": {"mean": np.array([100.0, 100.0]), "R": UNIT},
    "units 1e-7": in_units(1e-7, 1e-7),
    "units 1e7": in_units(1e7, 1e7),
    "scales 1e6 apart": in_units(np.array([1e-3, 1e3]), np.array([1e3, 1e-3])),
    "nothing observed": {"y": np.nan * Y},
    "repeated times": {"ts": np.array([0, 0, 0.5, 0.5, 0.5, 2])},
}


def check(filter, continuous=False, ts=TS, y=Y, inputs=None, tolerance=1e-6, **changes):
    data, model = record(continuous, ts, y, inputs=inputs), linear(**changes)
    exact = posterior(ts, values(data), **ORDINARY | changes, continuous=continuous, inputs=inputs)
    result, smoothed = (task(filter, model, data, key=KEY) for task in (fpf.run, fpf.smooth))
    assert_close(result, exact.mean, exact.cov, tolerance)
    assert_close(smoothed, exact.smoothed_mean, exact.smoothed_cov, tolerance)
    assert_allclose(result.log_likelihood, exact.log_likelihood, rtol=tolerance, atol=tolerance)
    assert_allclose(result.innovations, exact.innovations, rtol=tolerance, atol=tolerance)
    assert np.all(smoothed.var >= 0)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("continuous", [False, True], ids=["samples", "increments"])
@pytest.mark.parametrize("filter", EXACT, ids=["Kalman", "OTFPF"])
def test_filter_and_smoother_match_the_reference(filter, continuous, case):
    check(filter, continuous, **CASES[case])


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 2])
def test_records_of_one_row_and_of_d_rows(length):
    check(EXACT[1], ts=TS[:length], y=Y[:length])


@pytest.mark.slow
def test_more_channels_than_states_on_an_even_stiff_grid():
    rng = np.random.default_rng(0)
    y = np.where(rng.random((6, 18)) < 0.2, np.nan, rng.normal(size=(6, 18)))
    wide = {"ts": 20.0 * np.arange(6), "y": y, "A": STIFF, "C": rng.normal(size=(18, 2))}
    correlated = np.eye(18) + 0.3
    one_exact = correlated * np.outer(np.arange(18), np.arange(18))
    for R, cov in [(correlated, UNIT), (correlated, 1e12 * UNIT), (one_exact, UNIT)]:
        check(EXACT[0], **wide, R=R, cov=cov)


@pytest.mark.slow
@pytest.mark.parametrize("filter", EXACT, ids=["Kalman", "OTFPF"])
def test_a_trend_and_a_weekly_season_under_a_diffuse_prior(filter):
    turn = np.array([[0, 1], [-1, 0]]) * 2 * np.pi / 7
    A = scipy.linalg.block_diag([[0, 1], [0, 0]], turn, 2 * turn, 3 * turn)
    ts, Q = np.arange(12.0), np.diag([0.1, 1e-4, *[1e-3] * 6])
    y = (0.3 * ts + np.sin(ts) + ts % 7)[:, None]
    check(
        filter,
        ts=ts,
        y=y,
        A=A,
        C=np.array([[1.0, 0] * 4]),
        Q=Q,
        R=np.eye(1),
        mean=np.zeros(8),
        cov=1e10 * np.eye(8),
    )


@pytest.mark.slow
@pytest.mark.parametrize("continuous", [False, True])
def test_inputs_and_offsets(continuous):
    rng = np.random.default_rng(1)
    forcing = {
        name: rng.normal(size=shape)
        for name, shape in {"B": (2, 3), "D": (2, 3), "b": 2, "c": 2}.items()
    }
    check(EXACT[0], continuous, inputs=rng.normal(size=(6, 3)), **forcing)


def test_a_repeated_exact_sample_is_skipped_and_a_contradiction_is_reported():
    ts, y = (
        np.array([0, 0, 1, 1, 2, 3]),
        np.array([[1.0, 2], [1, 2], [0, 1], [0, np.nan], [2, 2], [1, 1]]),
    )
    check(EXACT[0], ts=ts, y=y, R=0 * UNIT)
    y[3, 0] = 0.01
    with pytest.raises(fpf.FilterError, match=r"t = 1 \(row 3\).*contradicts"):
        fpf.run(EXACT[0], linear(R=0 * UNIT), fpf.Samples(ts, y))


@pytest.mark.slow
def test_series_of_unequal_length_share_a_batch():
    lengths = [6, 4, 1]
    padded = np.array([np.where(np.arange(6)[:, None] < n, Y, np.nan) for n in lengths])
    batch = jax.vmap(lambda y: fpf.smooth(EXACT[1], linear(), fpf.Samples(TS, y), key=KEY))(padded)
    for k, n in enumerate(lengths):
        exact = posterior(TS[:n], Y[:n], **ORDINARY)
        assert_allclose(batch.mean[k, :n], exact.smoothed_mean, atol=1e-10)
        assert_allclose(batch.log_likelihood[k], exact.log_likelihood, rtol=1e-12)
        assert_allclose(batch.state.particles[k].mean(0), batch.mean[k, -1], atol=1e-12)


@pytest.mark.slow
def test_a_settled_gain_is_dropped_when_a_channel_goes_missing():
    y = np.random.default_rng(2).normal(size=(400, 2))
    y[300, 0] = y[350] = np.nan
    ts = 0.5 * np.arange(400)
    even = fpf.run(EXACT[1], linear(), fpf.Samples(ts, y), key=KEY)
    # One more row, far ahead, makes the grid uneven, so that every step is computed afresh.
    uneven = fpf.Samples([*ts, 1e3], np.vstack([y, y[:1]]))
    fresh = fpf.run(EXACT[1], linear(), uneven, key=KEY, save=fpf.Save(particles=True))
    assert np.array_equal(even.cov[290], even.cov[299])
    assert_close(even, fresh.mean[:-1], fresh.cov[:-1], 1e-11)
    assert_allclose(even.state.particles, fresh.particles[-2], atol=1e-10)


@pytest.mark.parametrize("variance", [1.0, 1e12], ids=["by Cholesky", "by square roots"])
def test_a_large_state_with_gaps_matches_statsmodels(variance):
    """Under the diffuse prior statsmodels is the less accurate, so it is started a row later."""
    rng, d = np.random.default_rng(4), 12
    A, C = rng.normal(size=(d, d)) / d - np.eye(d), np.eye(d) + rng.normal(size=(d, d)) / d
    y = rng.normal(size=(150, d))
    y[100, :5] = y[120] = np.nan
    model = fpf.LinearModel(A=A, C=C, prior=fpf.Gaussian(np.zeros(d), variance))
    result = fpf.run(EXACT[0], model, fpf.Samples(np.arange(150), y))

    flow, cov = scipy.linalg.expm(A), np.linalg.inv(np.eye(d) / variance + C.T @ C)
    noise = scipy.linalg.solve_continuous_lyapunov(A, flow @ flow.T - np.eye(d))
    peer = KalmanFilter(
        d,
        d,
        design=C,
        obs_cov=np.eye(d),
        transition=flow,
        selection=np.eye(d),
        state_cov=noise,
        tolerance=0,
    )
    peer.bind(y[1:].copy())
    peer.initialize_known(flow @ cov @ C.T @ y[0], flow @ cov @ flow.T + noise)
    expected = peer.filter()
    assert_allclose(result.mean[1:], expected.filtered_state.T, atol=1e-8)
    assert_allclose(result.cov[1:], expected.filtered_state_cov.T, atol=1e-8)


@pytest.mark.slow
def test_single_precision_and_unix_times():
    ts = 1.8e9 + TS
    exact = posterior(ts, Y, **ORDINARY)
    with jax.enable_x64(False):
        result = fpf.smooth(EXACT[1], linear(), fpf.Samples(ts, Y), key=KEY)
        assert result.mean.dtype == np.float32
        assert np.array_equal(result.ts, ts)
    assert_close(result, exact.smoothed_mean, exact.smoothed_cov, 5e-3)


@pytest.mark.slow
def test_covariances_stay_valid_over_a_million_steps_in_single_precision():
    ts = np.cumsum(np.random.default_rng(3).uniform(0.01, 0.02, 10**6))
    with jax.enable_x64(False):
        model = linear(Q=np.diag([0, 1e-3]), R=1e-6 * UNIT)
        cov = np.asarray(
            fpf.run(EXACT[0], model, fpf.Samples(ts, jnp.zeros((10**6, 2)))).cov, float
        )
    assert np.array_equal(cov, cov.transpose(0, 2, 1))
    assert np.linalg.eigvalsh(cov).min() >= 0


@st.composite
def random_problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))

    def covariance(ranks):
        root = rng.normal(size=(2, draw(st.sampled_from(ranks)))) * 10.0 ** draw(st.integers(-2, 2))
        return root @ root.T

    parts = {"A": rng.normal(size=(2, 2)), "C": rng.normal(size=(2, 2)), "mean": rng.normal(size=2)}
    parts |= {"Q": covariance([0, 1, 3]), "R": covariance([3]), "cov": covariance([0, 3])}
    y = np.where(rng.random((6, 2)) < 0.3, np.nan, rng.normal(size=(6, 2)))
    return parts, np.cumsum(rng.exponential(size=6)), y


PROPERTY = settings(derandomize=True, database=None, deadline=None, max_examples=20)


@PROPERTY
@given(random_problems(), st.booleans())
def test_random_models_match_the_reference(problem, continuous):
    parts, ts, y = problem
    check(EXACT[1], continuous, ts, y, **parts)


@PROPERTY
@given(random_problems(), st.lists(st.integers(-7, 7), min_size=4, max_size=4))
def test_a_change_of_units_changes_nothing_else(problem, powers):
    (parts, ts, y), (state, channel) = problem, 10.0 ** np.reshape(powers, (2, 2))
    scaled = in_units(state, channel, parts, y)
    data = fpf.Samples(ts, scaled.pop("y"))
    plain = fpf.smooth(EXACT[0], linear(**parts), fpf.Samples(ts, y))
    result = fpf.smooth(EXACT[0], linear(**scaled), data)
    assert_close(
        result, np.asarray(plain.mean) * state, np.asarray(plain.cov) * np.outer(state, state)
    )
    jacobian = np.sum(~np.isnan(y) * np.log(channel))
    assert_allclose(result.log_likelihood + jacobian, plain.log_likelihood, rtol=1e-8, atol=1e-8)


@PROPERTY
@given(random_problems())
def test_pieces_equal_the_whole(problem):
    parts, ts, y = problem
    whole, state, total = fpf.run(EXACT[1], linear(**parts), fpf.Samples(ts, y), key=KEY), None, 0
    for rows in (slice(0, 2), slice(2, 4), slice(4, 6)):
        piece = fpf.run(
            EXACT[1], linear(**parts), fpf.Samples(ts[rows], y[rows]), key=KEY, state=state
        )
        assert_close(piece, whole.mean[rows], whole.cov[rows])
        state, total = piece.state, total + piece.log_likelihood
    assert_allclose(total, whole.log_likelihood, rtol=1e-8, atol=1e-8)
