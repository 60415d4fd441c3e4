"""How much two processes slow each other: python benchmarks/neighbours.py [words of a row]

Each runs the same filter, warm, with no environment variable set.
"""

import subprocess
import sys

import jax
import numpy as np
from common import base_case, linear_model, report, timed

import otfpf_jax as fpf

KEY = jax.random.key(0)


def chaos(filter, d=40, Q=0.0, verb=fpf.run):
    model = fpf.problems.lorenz96(d, Q=Q)
    data = fpf.Samples(0.05 * np.arange(20), np.random.default_rng(0).normal(size=(20, d)))
    return lambda: verb(filter, model, data, key=KEY)


def linear(filter, d, verb=fpf.run):
    A, C, data = base_case(d, d // 2, 50, even=False)
    return lambda: verb(filter, linear_model(A, C), data, key=KEY)


def gradient(filter, d):
    A, C, data = base_case(d, d // 2, 50, even=False)
    slope = jax.jit(
        jax.grad(lambda A: fpf.run(filter, linear_model(A, C), data, key=KEY).log_likelihood)
    )
    return lambda: slope(A)


def double_well(filter):
    model, data = fpf.problems.double_well(), fpf.Samples(0.5 * np.arange(20), np.cos(range(20)))
    return lambda: fpf.run(filter, model, data, key=KEY)


def taper(d=40):
    return fpf.gaspari_cohn(fpf.problems.ring_distances(d), 7.3)


ROWS = {
    "iterated OTFPF(25), d = 40": lambda: chaos(
        fpf.OTFPF(25, iterations=10, inflation=1.2, rotate=True)
    ),
    "OTFPF(60), d = 40": lambda: chaos(fpf.OTFPF(60), Q=0.1),
    "localised OTFPF(30), d = 40": lambda: chaos(fpf.OTFPF(30, localization=taper())),
    "EnKF(100), d = 40": lambda: chaos(fpf.EnKF(100), Q=0.1),
    "smoothed EnKF(100), d = 40": lambda: chaos(fpf.EnKF(100), verb=fpf.smooth),
    "FPF(50), d = 100": lambda: chaos(fpf.FPF(50), 100),
    "BootstrapFilter(1000), d = 40": lambda: chaos(fpf.BootstrapFilter(1000)),
    "ETPF(100), d = 40": lambda: chaos(fpf.ETPF(100)),
    "EKF, d = 40": lambda: chaos(fpf.EKF(), Q=0.1),
    "UKF, d = 40": lambda: chaos(fpf.UKF(), Q=0.1),
    "Kalman, d = 16": lambda: linear(fpf.Kalman(), 16),
    "Kalman, d = 100": lambda: linear(fpf.Kalman(), 100),
    "smoothed Kalman, d = 40": lambda: linear(fpf.Kalman(), 40, fpf.smooth),
    "Laplace, d = 40": lambda: linear(fpf.Laplace(), 40),
    "DeterministicFPF(60), d = 40": lambda: linear(fpf.DeterministicFPF(60), 40),
    "gradient of OTFPF(60), d = 40": lambda: gradient(fpf.OTFPF(60), 40),
    "MixtureFilter(100), d = 1": lambda: double_well(fpf.MixtureFilter(100)),
    "FPF(300) with the diffusion map, d = 1": lambda: double_well(
        fpf.FPF(300, gain=fpf.DiffusionMapGain())
    ),
}


def serve():
    """Prepares or times the row that each line of the input names."""
    prepared = {}
    for line in sys.stdin:
        if (name := line.strip()) not in prepared:
            prepared[name] = ROWS[name]()
            print(timed(prepared[name]), flush=True)
            continue
        times = []
        while sum(times) < 0.7:
            times.append(timed(prepared[name]))
        print(np.mean(times), flush=True)


def seconds(workers, name):
    """The time of the slowest of these workers, which start together."""
    for worker in workers:
        print(name, file=worker.stdin, flush=True)
    return max(float(worker.stdout.readline()) for worker in workers)


def main(words):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command, rows = [sys.executable, "-W", "ignore", __file__, "--serve"], []
    with subprocess.Popen(command, **pipes) as one, subprocess.Popen(command, **pipes) as other:
        for name in ROWS:
            if not words or any(word in name for word in words):
                seconds([one, other], name)
                alone, two = seconds([one], name), seconds([one, other], name)
                times = {"alone (ms)": 1e3 * alone, "two (ms)": 1e3 * two}
                rows.append({"work": name, **times, "times as long": two / alone})
    report("neighbours", rows)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main(sys.argv[1:])
