"""The command that a GPU's user runs first, on forced CPU devices."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parents[2] / "benchmarks"

# This work gives another answer each time that it is traced.
DISAGREEING = """
import batches, itertools
traces = itertools.count()
batches.BATCHES = {"faulty": (lambda x: x + next(traces), batches.series)}
batches.main(4)
"""


def on_two_devices(folder, *arguments):
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    environment["PYTHONPATH"] = os.pathsep.join([str(FOLDER), *sys.path])
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_every_batch_agrees_with_one_cpu(tmp_path):
    done = on_two_devices(tmp_path, FOLDER / "batches.py", "3")
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("2 × cpu") and "twin experiments" in done.stdout
    table = pd.read_csv(tmp_path / "output" / "benchmarks" / "batches.csv")
    assert list(table["members"]) == [4] * 6
    assert (table["relative difference"] < 1e-10).all()


def test_a_disagreement_is_an_error_after_the_table(tmp_path):
    done = on_two_devices(tmp_path, "-c", DISAGREEING)
    assert done.returncode == 1
    assert "faulty" in done.stdout and "differ from the CPU's numbers" in done.stderr
