"""Iteration and adaptive inflation: python benchmarks/iteration.py [scores] [noise] [fits]

`scores` runs DAPPER's set-ups as chaos.py does, beside DAPPER on its own truths. `noise` adds
process noise to Lorenz-63. `fits` estimates its three parameters from ten records.
"""

import sys
import warnings

import jax
import numpy as np
from chaos import LORENZ63, LORENZ96, SetUp, dapper_score
from common import report

import otfpf_jax as fpf

# No constant of the library was chosen on these truths.
SEEDS, PEER_SEEDS = range(100, 105), range(2)
SPARSE = SetUp("Lorenz-96 every 0.6", LORENZ96.model, 0.6, 20)
ITERATED = {"Lag": 1, "nIter": 10, "rot": True}
CASES = [
    (LORENZ63, 10, {"iterations": 10, "inflation": 1.02},
     ("iEnKS", "Sqrt", 10), ITERATED | {"infl": 1.02}),
    (SPARSE, 25, {"iterations": 10, "inflation": 1.2},
     ("iEnKS", "Sqrt", 25), ITERATED | {"infl": 1.2}),
    (LORENZ96, 24, {"inflation": "adaptive"}, ("EnKF_N", 24), {"rot": True}),
]  # fmt: skip


def measured(set_up, filter):
    runs = np.array([set_up.score(filter, seed) for seed in SEEDS])
    score, seconds = np.median(runs, axis=0)
    return {"score": score, "worst": runs[:, 0].max(), "seconds": seconds}


def scores():
    for set_up, n, options, *peer in CASES:
        row = measured(set_up, fpf.OTFPF(n, rotate=True, **options))
        score, seconds = np.median(
            [dapper_score(set_up, *peer, seed) for seed in PEER_SEEDS], axis=0
        )
        theirs = {"DAPPER": score, "its seconds": seconds, "ratio": seconds / row["seconds"]}
        yield {"problem": set_up.name, "options": options} | row | theirs


def noise():
    set_up = LORENZ63._replace(model=fpf.problems.lorenz63(Q=0.2))
    filters = {
        "one round": fpf.OTFPF(10, inflation=1.02, rotate=True),
        "ten rounds": fpf.OTFPF(10, inflation=1.02, rotate=True, iterations=10),
        "BootstrapFilter(2000)": fpf.BootstrapFilter(2000),
    }
    for name, filter in filters.items():
        yield {"filter": name} | measured(set_up, filter)


def build(p):
    return fpf.problems.lorenz63(sigma=p[0], rho=p[1], beta=p[2])


def fits():
    truth, ts = np.array([10, 28, 8 / 3]), 0.25 * np.arange(100)
    keys = map(jax.random.key, range(100, 110))
    records = [fpf.simulate(build(truth), ts, kind=fpf.Samples, key=key)[1] for key in keys]
    warnings.simplefilter("ignore")
    for rounds in (1, 10):
        filter = fpf.OTFPF(10, init="matched", inflation=1.02, rotate=True, iterations=rounds)
        start, key = fpf.Positive(truth * [1.05, 0.98, 1.05]), jax.random.key(0)
        found = [
            fpf.fit(build, start, x, filter=filter, key=key, max_steps=40, check=False)
            for x in records
        ]
        errors, stderr = np.array([(x.params - truth, x.stderr) for x in found]).transpose(1, 0, 2)
        for k, name in enumerate(["sigma", "rho", "beta"]):
            yield {
                "rounds": rounds,
                "converged": sum(bool(x.converged) for x in found),
                "parameter": name,
                "bias": errors[:, k].mean(),
                "its error": errors[:, k].std(ddof=1) / len(found) ** 0.5,
                "median stderr": np.median(stderr[:, k]),
                "covered": (np.abs(errors[:, k]) < 1.96 * stderr[:, k]).sum(),
            }


if __name__ == "__main__":
    for part in (scores, noise, fits):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            report(f"iteration_{part.__name__}", list(part()))
