"""Continuing a run: in pieces, by forecast, and from a file."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import KEY, ORDINARY, TS, Y, linear, nonlinear, record
from numpy.testing import assert_allclose
from reference import assert_close, posterior

import otfpf_jax as fpf

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("filter", "model", "continuous"),
    [
        (fpf.EnKF(9, inflation=1.1, rotate=True), linear, True),
        (fpf.BootstrapFilter(9, threshold=0.9), linear, True),
        (fpf.FPF(9), nonlinear, False),
    ],
    ids=["EnKF", "BootstrapFilter", "nonlinear FPF"],
)
def test_random_filters_draw_the_same_in_pieces(filter, model, continuous):
    whole = fpf.run(
        filter, model(), record(continuous, TS[: 6 - continuous], Y[: 6 - continuous]), key=KEY
    )
    first = fpf.run(filter, model(), record(continuous, TS[:3], Y[:3]), key=KEY)
    rows = slice(3 - continuous, 6 - continuous)
    second = fpf.run(filter, model(), record(continuous, TS[rows], Y[rows]), state=first.state)
    assert_allclose(second.state.particles, whole.state.particles, atol=1e-10)
    assert_allclose(first.log_likelihood + second.log_likelihood, whole.log_likelihood, rtol=1e-10)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_other_kinds_of_key_draw_the_same_in_pieces_and_differ_by_seed(impl):
    def first(seed, rows):
        data = record(False, TS[:rows], Y[:rows])
        return fpf.run(fpf.EnKF(9), linear(), data, key=jax.random.key(seed, impl=impl)).state

    second = fpf.run(fpf.EnKF(9), linear(), record(False, TS[3:], Y[3:]), state=first(0, 3))
    assert_allclose(second.state.particles, first(0, 6).particles, atol=1e-10)
    assert np.all(first(0, 6).mean != first(1, 6).mean)


def test_one_sample_at_a_time_compiles_once_and_holds_the_input(caplog):
    inputs, B = np.arange(6.0)[:, None], np.array([[1.0], [-1.0]])
    model, state = linear(B=B), None
    for k in range(6):
        with jax.log_compiles(k > 0):
            sample = fpf.Samples(TS[k : k + 1], Y[k : k + 1], inputs=inputs[k : k + 1])
            state = fpf.run(fpf.Kalman(), model, sample, state=state).state
    assert not [line for line in caplog.messages if "Compiling" in line]
    exact = posterior(TS, Y, **ORDINARY, B=B, inputs=inputs)
    assert_close(state, exact.mean[-1], exact.cov[-1], 1e-10)


def test_a_forecast_is_the_posterior_at_later_times():
    state = fpf.run(fpf.Kalman(), linear(), record(False)).state
    exact = posterior([*TS, *(3 + TS)], np.vstack([Y, np.nan * Y]), **ORDINARY)
    result = fpf.forecast(fpf.Kalman(), linear(), state, 3 + TS)
    assert_close(result, exact.mean[6:], exact.cov[6:], 1e-10)
    with pytest.raises(ValueError, match="`ts` must not start before the time of `state`"):
        fpf.forecast(fpf.Kalman(), linear(), state, 1 + TS)
    with pytest.raises(ValueError, match=r"`state` must hold 9 particles.*but holds moments"):
        fpf.forecast(fpf.EnKF(9), linear(), state, 3 + TS)


@pytest.mark.parametrize(("length", "every"), [(6, 4), (5000, 7), (5000, 4999)])
def test_thinning_keeps_every_kth_row_and_the_whole_likelihood(length, every):
    rng = np.random.default_rng(0)
    data = fpf.Samples(np.cumsum(rng.random(length)), rng.normal(size=(length, 2)))
    full, thin = (
        fpf.run(fpf.Kalman(), linear(), data, save=save)
        for save in (fpf.Save(), fpf.Save(every=every, cov=False))
    )
    for name in ("ts", "mean", "var", "innovations"):
        assert_allclose(getattr(thin, name), getattr(full, name)[::every], atol=1e-11)
    assert thin.cov is None
    assert_allclose(
        [thin.log_likelihood, *thin.state.mean], [full.log_likelihood, *full.mean[-1]], rtol=1e-11
    )


def test_another_process_resumes_from_a_file(tmp_path):
    state = fpf.run(fpf.EnKF(9), linear(), record(False), key=KEY).state
    fpf.save_state(tmp_path / "state", state)
    program = (
        "import sys, conftest, cases, otfpf_jax as fpf;"
        "state = fpf.load_state(sys.argv[1]);"
        "later = fpf.forecast(fpf.EnKF(9), cases.linear(), state, 3 + cases.TS);"
        "fpf.save_state(sys.argv[1], later.state)"
    )
    subprocess.run(
        [sys.executable, "-c", program, tmp_path / "state"], cwd=FIXTURES.parent, check=True
    )
    here = fpf.forecast(fpf.EnKF(9), linear(), state, 3 + TS).state
    assert_allclose(fpf.load_state(tmp_path / "state").particles, here.particles, atol=1e-13)


def test_files_of_format_version_1_open_whole():
    """They hold the particles (0, 1, 5) at 2020-01-02 in Paris, in days. Never write them again."""
    model = fpf.LinearModel(A=0, C=1, Q=0, B=1, prior=fpf.Gaussian(0, 1))
    for name, filter in {"whitened": fpf.OTFPF(3), "weighted": fpf.BootstrapFilter(3)}.items():
        state = fpf.load_state(FIXTURES / f"{name}_state_v1.npz")
        assert_allclose(state.particles[:, 0], [0, 1, 5], atol=1e-14)
        frame = fpf.forecast(filter, model, state, ["2020-01-05"], inputs=[0]).to_frame()
        assert str(frame.index[0]) == "2020-01-05 00:00:00+01:00"
        # The stored input is 2, and acts for three days.
        assert_allclose(frame.iloc[0], [2 + 6, np.std([0, 1, 5])], rtol=1e-12)


def test_a_damaged_newer_or_too_precise_file_is_refused(tmp_path):
    path, stored = tmp_path / "state.npz", (FIXTURES / "whitened_state_v1.npz").read_bytes()
    for content in (b"", b"text", stored[:-100], stored[:900] + b"?" + stored[901:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a state from `save_state`, or is damaged"):
            fpf.load_state(path)
    np.savez(path, header='{"format": "otfpf_jax state", "version": 99}')
    with pytest.raises(ValueError, match="format version 99"):
        fpf.load_state(path)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        fpf.load_state(FIXTURES / "whitened_state_v1.npz")
