"""Speed beside release ba81491: python benchmarks/release.py [words that a row must contain]

That release is taken from the git history, and imported under another name. The two are checked to
agree, and then timed in turn.
"""

import functools
import importlib
import sys
import tempfile

import jax
import numpy as np
from common import SPACING, Q, R, matrices, race, report, twin_experiment, unpack_release

import otfpf_jax

KEY = jax.random.key(1)


def released(folder):
    unpack_release("ba81491", folder, "otfpf_released")
    sys.path.append(folder)
    return importlib.import_module("otfpf_released")


def case(d=4, m=2, even=True):
    rng = np.random.default_rng(0)
    ts = SPACING * (np.arange(1000) if even else np.cumsum(rng.uniform(0.5, 1.5, 1000)))
    return ts, (*matrices(d, m), rng.normal(size=(1000, m)))


def filtered(fpf, filter, ts, A, C, y, **options):
    model = fpf.LinearModel(A=A, C=C, Q=Q, R=R, prior=fpf.Gaussian(np.zeros(len(A)), 1.0))
    return fpf.run(filter, model, fpf.Samples(ts, y), **options)


def likelihood(fpf, transform=lambda f: f, **options):
    ts, arguments = case(**options)
    return transform(lambda *x: filtered(fpf, fpf.Kalman(), ts, *x).log_likelihood), arguments


def ensemble(fpf, name, n, keep_all=False):
    (ts, arguments), save = case(), fpf.Save(particles=keep_all, cov=False)

    def run(key, *x):
        result = filtered(fpf, getattr(fpf, name)(n), ts, *x, key=key, save=save)
        return result.mean, result.particles if keep_all else result.state.particles

    return run, (KEY, *arguments)


def twins(fpf):
    return jax.vmap(functools.partial(twin_experiment, fpf)), (jax.random.split(KEY, 1000),)


def lorenz(fpf):
    y = np.random.default_rng(0).normal([0, 0, 25], 5, (200, 3))

    def run(key, y):
        data = fpf.Samples(0.05 * np.arange(200), y)
        return fpf.run(fpf.OTFPF(10), fpf.problems.lorenz63(R=25), data, key=key).mean

    return run, (KEY, y)


ROWS = {
    "1,000 twin experiments": twins,
    "Kalman log-likelihood": likelihood,
    "value and gradient in A": lambda fpf: likelihood(fpf, jax.value_and_grad),
    "uneven times, value": lambda fpf: likelihood(fpf, even=False),
    "uneven times, gradient": lambda fpf: likelihood(fpf, jax.value_and_grad, even=False),
    "Kalman, d = 16": lambda fpf: likelihood(fpf, d=16, m=8),
    "Kalman, d = 64": lambda fpf: likelihood(fpf, d=64, m=32),
    "OTFPF(100)": lambda fpf: ensemble(fpf, "OTFPF", 100),
    "OTFPF(10_000)": lambda fpf: ensemble(fpf, "OTFPF", 10_000),
    "OTFPF(100), all particles": lambda fpf: ensemble(fpf, "OTFPF", 100, keep_all=True),
    "EnKF(100)": lambda fpf: ensemble(fpf, "EnKF", 100),
    "FPF(100)": lambda fpf: ensemble(fpf, "FPF", 100),
    "OTFPF(10) on Lorenz-63": lorenz,
}


def measure(work, packages):
    sides = []
    for fpf in packages:
        function, arguments = ROWS[work](fpf)
        sides.append(functools.partial(jax.jit(function), *jax.device_put(arguments)))
    for new, old in zip(*(jax.tree.leaves(side()) for side in sides), strict=True):
        np.testing.assert_allclose(new, old, atol=1e-8 * np.abs(old).max(), rtol=0, err_msg=work)
    new, old = race(*sides, seconds=3)
    times = {"now (ms)": 1e3 * new, "release (ms)": 1e3 * old, "ratio": old / new}
    return {"work": work, **times}


if __name__ == "__main__":
    words = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        packages = otfpf_jax, released(folder)
        chosen = [work for work in ROWS if not words or any(word in work for word in words)]
        report("release", [measure(work, packages) for work in chosen])
