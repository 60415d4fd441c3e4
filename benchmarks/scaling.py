"""Time and peak memory at ten times the work: python benchmarks/scaling.py

Each case runs in a process of its own. The memory is that whole process's, compiler included.
"""

import resource
import subprocess
import sys

import jax
import numpy as np
from common import linear_model, matrices, race, report, timed

import otfpf_jax as fpf

A, C = matrices(4, 2)
KEY, LEAN = jax.random.key(0), fpf.Save(cov=False)


def noise(length, m=2):
    """Uneven times, so that no step is reused."""
    rng = np.random.default_rng(0)
    return fpf.Samples(np.cumsum(rng.uniform(0.04, 0.06, length)), rng.normal(size=(length, m)))


def gradient(length):
    function = jax.jit(
        jax.grad(lambda A, data: fpf.run(fpf.Kalman(), linear_model(A, C), data).log_likelihood)
    )
    data = noise(length)
    return lambda: function(A, data)


def filtering(filter, model, data):
    return lambda: fpf.run(filter, model, data, key=KEY, save=LEAN).state.particles


def repetitions(count):
    data = fpf.Increments(np.linspace(0, 1, 101), np.full(100, np.nan))

    def once(key):
        result = fpf.run(fpf.OTFPF(80), fpf.problems.brownian(), data, key=key)
        return result.mean, result.var

    return lambda: fpf.replicate(once, count, key=KEY)


def series(count):
    ts, y = (
        0.1 * np.arange(1000),
        jax.device_put(np.random.default_rng(0).normal(size=(count, 1000, 2))),
    )

    def one(y):
        return fpf.run(fpf.Kalman(), linear_model(A, C), fpf.Samples(ts, y)).log_likelihood

    function = jax.jit(jax.vmap(one))
    return lambda: function(y)


def localised(d):
    taper = fpf.sparse_taper(np.arange(d), np.arange(d), 7.28, period=d)
    return filtering(fpf.OTFPF(20, localization=taper), fpf.problems.lorenz96(d), noise(10, d))


CASES = {
    "Kalman gradient, T": (gradient, 100_000),
    "OTFPF over 1,000 steps, N": (
        lambda n: filtering(fpf.OTFPF(n), linear_model(A, C), noise(1000)),
        100_000,
    ),
    "EnKF over 1,000 steps, N": (
        lambda n: filtering(fpf.EnKF(n), linear_model(A, C), noise(1000)),
        1000,
    ),
    "Kalman on 1,000 even steps, series": (series, 1000),
    "the paper's example, repetitions": (repetitions, 10_000),
    "localised OTFPF(20) over 10 steps, d": (localised, 10_000),
}


def measure(name, size):
    function = CASES[name][0](int(size))
    # `replicate` compiles at every call, so it has no warm time.
    seconds = timed(function) if "repetitions" in name else race(function, seconds=0.5)[0]
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1024 if sys.platform == "darwin" else 1
    )
    print(seconds, kilobytes / 1024)


def main():
    table = []
    for name, (_, base) in CASES.items():
        for size in (base, 10 * base):
            output = subprocess.run(
                [sys.executable, __file__, name, str(size)], capture_output=True, check=True
            )
            seconds, megabytes = map(float, output.stdout.split())
            table.append({"work": name, "size": size, "seconds": seconds, "peak MB": megabytes})
    report("scaling", table)


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
