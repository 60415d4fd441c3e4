"""LAPACK's threads, each time in a new process."""

import os
import subprocess
import sys

import pytest

from otfpf_jax._jax.versions import USES_SCIPYS_LAPACK

pytestmark = pytest.mark.slow

SCRIPT = """
import numpy as np, scipy.linalg, threadpoolctl, otfpf_jax as fpf

def threads():
    found = {x["filepath"]: x["num_threads"] for x in threadpoolctl.threadpool_info()}
    return [n for name in ("numpy", "scipy") for path, n in found.items() if name + ".libs" in path]

def filter(d):
    prior = fpf.Gaussian(np.zeros(d), 1)
    model = fpf.DiscreteLinearModel(F=np.eye(d), C=np.eye(d), R=1, prior=prior)
    fpf.run(fpf.Kalman(), model, fpf.Samples([0], np.zeros((1, d))))
    print(*threads())

threadpoolctl.threadpool_limits(2)
filter(2)
filter(40)
threadpoolctl.threadpool_limits(2)
filter(41)
"""


def threads(**variables):
    """Those of NumPy and of SciPy, after each of the script's runs."""
    clean = {name: x for name, x in os.environ.items() if not name.endswith("_NUM_THREADS")}
    lines = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], env=clean | variables, text=True
    )
    if not lines.strip():
        pytest.skip("NumPy and SciPy have no OpenBLAS of their own here.")
    return lines.splitlines()


def test_scipys_threads_are_limited_once_and_only_by_a_middling_matrix():
    assert threads() == ["2 2", "2 1" if USES_SCIPYS_LAPACK else "2 2", "2 2"]


def test_the_users_choice_is_kept():
    assert threads(OPENBLAS_NUM_THREADS="2") == ["2 2"] * 3
