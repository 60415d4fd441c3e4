"""Error against dimension and against wall time: python benchmarks/dimension.py

The model is d independent Ornstein–Uhlenbeck processes, each sampled. The error is the
root-mean-square distance of the mean from Kalman's, in posterior standard deviations.
"""

import jax
import numpy as np
import pandas as pd
from common import linear_model, race, report
from matplotlib.figure import Figure

import otfpf_jax as fpf

FILTERS, RUNS = [fpf.OTFPF, fpf.FPF, fpf.EnKF, fpf.BootstrapFilter], 10
SWEEPS = {"d": [(d, 200) for d in (1, 10, 100)], "seconds": [(10, n) for n in (20, 200, 2000)]}


def measure(d, n):
    model, save = linear_model(-np.eye(d), np.eye(d)), fpf.Save(cov=False)
    data = fpf.simulate(model, 0.1 * np.arange(100), kind=fpf.Samples, key=jax.random.key(0))[1]
    exact, keys = fpf.run(fpf.Kalman(), model, data), jax.random.split(jax.random.key(1), RUNS)
    for make in FILTERS:

        def mean(key=keys[0], filter=make(n)):  # noqa: B008
            return fpf.run(filter, model, data, key=key, save=save).mean

        errors = [np.sqrt(np.mean((mean(key) - exact.mean) ** 2 / exact.var)) for key in keys]
        spread = {"error": np.mean(errors), "stderr": np.std(errors, ddof=1) / np.sqrt(RUNS)}
        yield {
            "filter": make.__name__,
            "d": d,
            "N": n,
            **spread,
            "seconds": race(mean, seconds=0.2)[0],
        }


def main():
    cases = sorted({case for sweep in SWEEPS.values() for case in sweep})
    table = pd.DataFrame([row for case in cases for row in measure(*case)])
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = zip(SWEEPS, ("N == 200", "d == 10"), figure.subplots(1, 2), strict=True)
    for x, held, ax in panels:
        for name, rows in table.query(held).groupby("filter", sort=False):
            ax.errorbar(rows[x], rows["error"], rows["stderr"], marker=".", capsize=2, label=name)
        ax.set(
            xscale="log",
            yscale="log",
            xlabel=x,
            ylabel="error of the mean",
            title=held.replace("==", "="),
        )
        ax.legend()
    report("dimension", table, figure)


if __name__ == "__main__":
    main()
