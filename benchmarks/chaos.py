"""DAPPER's Lorenz set-ups, beside DAPPER itself: python benchmarks/chaos.py [--alone]

The score is the time average, after burn-in, of the root-mean-square error of the updated mean.
Each side simulates its own five records, and the medians are reported. Times are of filtering one
record, ours once compiled. DAPPER keeps its per-step statistics, which cannot be turned off.
"""

import os
import sys
import time
from typing import NamedTuple

import jax
import numpy as np
from common import report, timed

import otfpf_jax as fpf
from otfpf_jax import problems

SEEDS, SAMPLES = range(5), 1001


class SetUp(NamedTuple):
    name: str
    model: fpf.NonlinearModel
    spacing: float
    burn_in: float

    def simulate(self, key):
        ts = self.spacing * np.arange(SAMPLES + 1)
        states, data = fpf.simulate(self.model, ts, kind=fpf.Samples, key=key)
        return states[1:], fpf.Samples(ts[1:], data.y[1:], t0=0.0)

    def score(self, filter, seed):
        """The score, and the seconds that a warm run takes."""
        data_key, key = jax.random.split(jax.random.key(seed))
        states, data = self.simulate(data_key)

        def run():
            return fpf.run(filter, self.model, data, key=key, save=fpf.Save(cov=False))

        errors = np.sqrt(np.mean((run().mean - states) ** 2, axis=1))
        return errors[data.ts > self.burn_in].mean(), timed(run)


LORENZ96 = SetUp("Lorenz-96", problems.lorenz96(), 0.05, 20)
LORENZ63 = SetUp("Lorenz-63", problems.lorenz63(), 0.25, 16)
# DAPPER's radius of 4 is a half-width of 7.28.
TAPER = fpf.gaspari_cohn(problems.ring_distances(40), 7.28)

# Ours take a little more inflation, since our covariances divide by N and DAPPER's by N - 1.
CASES = [
    (LORENZ96, "OTFPF(24)", fpf.OTFPF(24, inflation=1.015, rotate=True),
     ("EnKF", "Sqrt", 24), {"infl": 1.013, "rot": True}),
    (LORENZ96, "OTFPF(7), localised",
     fpf.OTFPF(7, inflation=1.04, rotate=True, localization=TAPER),
     ("LETKF", 7), {"infl": 1.04, "rot": True, "loc_rad": 4}),
    (LORENZ63, "OTFPF(10)", fpf.OTFPF(10, inflation=1.04, rotate=True),
     ("EnKF", "Sqrt", 10), {"infl": 1.02, "rot": True}),
    (LORENZ63, "ETPF(100)", fpf.ETPF(100),
     ("PartFilt", 100), {"reg": 2.4, "NER": 0.3}),
    (LORENZ63, "BootstrapFilter(800)", fpf.BootstrapFilter(800),
     ("PartFilt", 800), {"reg": 0.9, "NER": 0.2}),
]  # fmt: skip


def dapper_score(set_up, arguments, options, seed):
    os.environ["MPLBACKEND"] = "agg"
    import dapper
    import dapper.da_methods
    import dapper.mods
    import dapper.tools.progressbar
    from dapper.mods.Lorenz63.sakov2012 import HMM as lorenz63
    from dapper.mods.Lorenz96.sakov2008 import HMM as lorenz96

    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(3000 + seed)
    problem = (lorenz63 if set_up.model is LORENZ63.model else lorenz96).copy()
    dt = problem.tseq.dt
    steps = round(set_up.spacing / dt)
    problem.tseq = dapper.mods.Chronology(dt, dko=steps, Ko=SAMPLES - 1, BurnIn=set_up.burn_in)
    truth, observations = problem.simulate()
    method = getattr(dapper.da_methods, arguments[0])(*arguments[1:], **options)
    start = time.perf_counter()
    method.assimilate(problem, truth, observations, liveplots=False)
    seconds = time.perf_counter() - start
    method.stats.average_in_time()
    return method.avrgs.err.rms.a.val, seconds


def main(alone):
    table = []
    for set_up, name, filter, *peer in CASES:
        runs = [
            (*set_up.score(filter, s), *(() if alone else dapper_score(set_up, *peer, s)))
            for s in SEEDS
        ]
        score, seconds, *theirs = np.median(runs, axis=0)
        row = {"problem": set_up.name, "filter": name, "score": score, "worst": np.max(runs, 0)[0]}
        row |= {"seconds": seconds}
        if theirs:
            row |= {
                "DAPPER score": theirs[0],
                "DAPPER seconds": theirs[1],
                "ratio": theirs[1] / seconds,
            }
        table.append(row)
    report("chaos", table)


if __name__ == "__main__":
    main("--alone" in sys.argv)
