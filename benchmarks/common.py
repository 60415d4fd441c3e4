"""What the benchmarks share: timing, the base model, and writing tables and figures."""

import platform
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import otfpf_jax as fpf

jax.config.update("jax_enable_x64", True)

OUTPUT = Path("output/benchmarks")
Q, R, SPACING = 0.5, 0.2, 0.1


def machine():
    """One line that says where the figures come from."""
    device = jax.devices()[0]
    return (
        f"{jax.device_count()} × {device.platform} ({device.device_kind}), {platform.machine()}, "
        f"Python {platform.python_version()}, jax {jax.__version__}, float64"
    )


def timed(function):
    """The seconds that one call takes."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(*functions, seconds=1.5, in_a_row=3):
    """The median time of each function, warm. They take turns, of a few calls each."""
    for function in functions:
        timed(function)
    rounds = int(np.clip(seconds / in_a_row / sum(map(timed, functions)), 2, 100))
    times = [[[timed(f) for _ in range(in_a_row)] for f in functions] for _ in range(rounds)]
    return np.median(times, axis=(0, 2))


def matrices(d, m, seed=0):
    """A random stable A, whose slowest mode decays at the rate 0.2, and a random C."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(d, d)) / np.sqrt(d)
    return A - (np.linalg.eigvals(A).real.max() + 0.2) * np.eye(d), rng.normal(size=(m, d))


def linear_model(A, C):
    """The base model with these matrices."""
    return fpf.LinearModel(A=A, C=C, Q=Q, R=R, prior=fpf.Gaussian(np.zeros(C.shape[1]), 1.0))


def base_case(d=4, m=2, length=1000, even=True):
    """A, C and simulated samples."""
    A, C = matrices(d, m)
    gaps = np.random.default_rng(1).uniform(0.5, 1.5, length)
    ts = SPACING * (np.arange(length) if even else np.cumsum(gaps))
    return A, C, fpf.simulate(linear_model(A, C), ts, kind=fpf.Samples, key=jax.random.key(0))[1]


def report(name, table, figure=None):
    """Prints a table, and writes it and its figure under `OUTPUT`."""
    table = pd.DataFrame(table)
    OUTPUT.mkdir(parents=True, exist_ok=True)
    table.to_csv(OUTPUT / f"{name}.csv", index=False)
    if figure is not None:
        figure.savefig(OUTPUT / f"{name}.png", dpi=130)
    print(machine(), table.to_string(index=False, float_format="{:.4g}".format), sep="\n")
