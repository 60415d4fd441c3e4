"""Repetitions in chunks, over devices and over processes."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, linear, record
from numpy.testing import assert_allclose
from scipy import stats

import otfpf_jax as fpf

RUNS = 11


def one_run(key):
    result = fpf.run(fpf.OTFPF(5), linear(), record(False), key=key)
    return jnp.append(result.state.particles, result.log_likelihood)


@pytest.fixture(scope="module")
def expected():
    return np.array([one_run(key) for key in jax.random.split(KEY, RUNS)])


def start_worker(argument, devices, *distributed, script="worker.py"):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    # Loopback traffic must not go through a proxy.
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")} | {
        "XLA_FLAGS": flags
    }
    return subprocess.Popen(
        [sys.executable, Path(__file__).with_name(script), argument, *distributed], env=env
    )


def finish(workers):
    try:
        assert [worker.wait(300) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()


def test_chunks_do_not_change_the_answer(expected):
    assert_allclose(fpf.replicate(one_run, RUNS, key=KEY, chunk_size=4), expected, atol=1e-12)


def test_chunks_do_not_change_the_answer_for_another_kind_of_key():
    key = jax.random.key(0, impl="rbg")
    alone = [jax.random.normal(k) for k in jax.random.split(key, RUNS)]
    assert_allclose(fpf.replicate(jax.random.normal, RUNS, key=key, chunk_size=4), alone)


@pytest.mark.slow
def test_four_devices_do_not_change_the_answer(expected, tmp_path):
    finish([start_worker(tmp_path / "runs.npy", 4)])
    assert_allclose(np.load(tmp_path / "runs.npy"), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["kalman", "transport"])
@pytest.mark.slow
def test_values_and_gradients_are_right_inside_shard_map_and_under_a_mesh(name):
    finish([start_worker(name, 4, script="meshes.py")])


@pytest.mark.slow
def test_two_processes_each_get_the_whole_answer(expected, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    finish([start_worker(tmp_path / f"{rank}.npy", 2, address, str(rank)) for rank in range(2)])
    for rank in range(2):
        assert_allclose(np.load(tmp_path / f"{rank}.npy"), expected, atol=1e-12)


def test_replicate_can_be_differentiated():
    def total(scale):
        return fpf.replicate(
            lambda key: scale * jax.random.normal(key), 7, key=KEY, chunk_size=3
        ).sum()

    assert_allclose(
        jax.grad(total)(2.0), jax.vmap(jax.random.normal)(jax.random.split(KEY, 7)).sum()
    )


def test_a_study_finds_the_monte_carlo_slope_and_can_be_drawn():
    data = fpf.Samples([0, 1], [np.nan] * 2)
    study = fpf.variance_study(
        {"OT": fpf.OTFPF},
        fpf.problems.brownian(),
        data,
        sizes=[4, 64],
        repetitions=1000,
        key=KEY,
        chunk_size=300,
    )
    slope = study.slopes().iloc[0]
    assert abs(slope["slope"] + 1) < 4 * slope["stderr"] < 0.1
    row = study.to_frame().query("n == 64 and statistic == 'mean' and time == 1").iloc[0]
    assert abs(row["variance"] - 1 / 64) < 4 * row["stderr"]
    assert_allclose(
        fpf.plot.variance(study).lines[0].get_ydata().astype(float)[-1], row["variance"]
    )


def test_a_reference_shows_the_bias_that_variance_hides():
    """An inflation of 2 gives four times the variance, and the same answer for every key."""
    prior, R, Q, data = 2.0, 1.0, 0.5, fpf.Samples([0, 1], [1.0, 0.0])
    model = fpf.LinearModel(A=0, C=1, Q=Q, R=R, prior=fpf.Gaussian(0, prior))
    filters = {"wide": lambda n: fpf.OTFPF(n, init="matched", inflation=2)}
    options = {"sizes": [4, 8], "repetitions": 3, "key": KEY}
    study = fpf.variance_study(filters, model, data, reference=fpf.Kalman(), **options)
    var, mean = prior * R / (prior + R), prior / (prior + R)
    right, wrong = (stats.norm.logpdf(0, mean, (k * var + Q + R) ** 0.5) for k in (1, 4))
    assert study.variance.shape == study.error.shape == (1, 2, 2, 2, 1)
    assert study.variance.max() < 1e-20
    assert_allclose(study.bias[0, :, 1, 0, 0], 3 * var)
    assert_allclose(study.log_likelihood.bias[0], [[0, wrong - right]] * 2, atol=1e-12)
    frame = study.to_frame().query("statistic == 'log_likelihood' and time == 1")
    assert list(frame["n"]) == [4, 8]
    assert_allclose(frame["error"], abs(wrong - right))
    assert_allclose(study.slopes().iloc[2]["error_slope"], 0, atol=1e-9)
    line = fpf.plot.variance(study, statistic="log_likelihood", error=True).lines[0]
    assert_allclose(line.get_ydata().astype(float), abs(wrong - right))
    plain = study.to_frame(log_likelihood=False)
    assert_allclose(plain["average"].to_numpy().reshape(study.average.shape), study.average)
