"""Simulation variance against N and time, for every filter: python benchmarks/variance.py"""

import jax
import numpy as np
import pandas as pd
from common import report
from matplotlib.figure import Figure

import otfpf_jax as fpf

SIZES, REPETITIONS, TS = [8, 64, 512, 4096], 200, np.linspace(0, 5, 11)
FILTERS = [fpf.OTFPF, fpf.DeterministicFPF, fpf.FPF, fpf.EnKF, fpf.BootstrapFilter]


def main():
    data_key, key = jax.random.split(jax.random.key(0))
    oscillator = fpf.problems.oscillator()
    cases = {
        "Brownian": (fpf.problems.brownian(), fpf.Samples(TS, np.nan * TS)),
        "oscillator": (oscillator, fpf.simulate(oscillator, TS, kind=fpf.Samples, key=data_key)[1]),
    }
    figure, tables = Figure(figsize=(11, 8), layout="constrained"), []
    for (name, case), (left, right) in zip(cases.items(), figure.subplots(2, 2), strict=True):
        # The ETPF's N × N plan puts the largest size out of reach.
        for filters, sizes in ((FILTERS, SIZES), ([fpf.ETPF], SIZES[:-1])):
            study = fpf.variance_study(
                filters, *case, sizes=sizes, repetitions=REPETITIONS, key=key
            )
            fpf.plot.variance(study, ax=left).set_title(f"{name}, t = {TS[-1]:g}")
            fpf.plot.variance(study, against="time", n=512, ax=right)
            right.set(title=f"{name}, N = 512", yscale="log")
            first = "statistic == 'mean' and component == 0"
            final = study.to_frame().query(f"{first} and n == 512 and time == {TS[-1]}")
            slopes = study.slopes().query(first)[["filter", "slope", "stderr"]]
            table = final[["filter", "variance", "stderr"]].merge(
                slopes, on="filter", suffixes=("", " of slope")
            )
            tables.append(table.assign(model=name))
    report("variance", pd.concat(tables), figure)


if __name__ == "__main__":
    main()
