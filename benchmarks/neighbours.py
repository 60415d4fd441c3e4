"""How much two processes slow each other: python benchmarks/neighbours.py

Each runs `FPF(300, gain=DiffusionMapGain())`, warm, with no environment variable set.
"""

import subprocess
import sys

import jax
import numpy as np
from common import report, timed

import otfpf_jax as fpf


def work():
    filter, model = fpf.FPF(300, gain=fpf.DiffusionMapGain()), fpf.problems.double_well()
    data = fpf.Samples(0.5 * np.arange(20), np.cos(np.arange(20)))

    def run():
        return fpf.run(filter, model, data, key=jax.random.key(0))

    timed(run)
    print("ready", flush=True)
    input()
    print(np.mean([timed(run) for _ in range(3)]))


def seconds(count):
    """The slowest of so many processes, which start their timed runs together."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([sys.executable, __file__, "work"], **pipes) for _ in range(count)]
    for worker in workers:
        worker.stdout.readline()
    for worker in workers:
        print(file=worker.stdin, flush=True)
    return max(float(worker.communicate()[0]) for worker in workers)


if __name__ == "__main__":
    if sys.argv[1:]:
        work()
    else:
        alone, together = seconds(1), seconds(2)
        report("neighbours", [{"alone (s)": alone, "two (s)": together, "ratio": together / alone}])
