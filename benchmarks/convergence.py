"""The true error against N and against wall time: python benchmarks/convergence.py

The error is that of the log-likelihood of 100 rows against a grid filter, as the root mean square
over several keys. A key shifts the lattice of `MixtureFilter`. SQMC needs `make sqmc-env`.
"""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import report, timed
from matplotlib.figure import Figure

import otfpf_jax as fpf

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "tests"))
from posteriors import PROBLEMS  # noqa: E402

RUNS = 8
SIZES = {
    fpf.MixtureFilter: [32, 64, 128, 256],
    fpf.OTFPF: [32, 1024],
    fpf.ETPF: [32, 128],
    fpf.BootstrapFilter: [256, 4096, 65536],
}
SQMC_SIZES = [64, 1024, 16384]


def ours(problem, y):
    model, data, keys = (
        problem.model(problem.truth),
        problem.data(y),
        jax.random.split(jax.random.key(0), RUNS),
    )
    for kind, sizes in SIZES.items():
        for n in sizes:

            @jax.jit
            def once(key, filter=kind(n)):  # noqa: B008
                return fpf.run(filter, model, data, key=key, throw=False).log_likelihood

            values = [float(once(key)) for key in keys]
            yield kind.__name__, n, values, [timed(partial(once, key)) for key in keys[:3]]


def sqmc(name, y):
    command = [HERE.parent / ".venv-sqmc/bin/python", HERE / "sqmc.py"]
    request = json.dumps([name, y.tolist(), SQMC_SIZES, RUNS])
    answer = json.loads(subprocess.check_output(command, input=request, text=True))
    for n, runs in zip(SQMC_SIZES, answer, strict=True):
        yield "SQMC", n, *np.transpose(runs)


def measure(name):
    problem = PROBLEMS[name]
    y = problem.record(200)
    truth = problem.filtered(y).log_likelihoods.sum()
    for filter, n, values, seconds in [*ours(problem, y), *sqmc(name, y)]:
        error = np.sqrt(np.mean((np.array(values) - truth) ** 2))
        yield {
            "problem": name,
            "filter": filter,
            "N": n,
            "error": error,
            "seconds": np.median(seconds),
        }


def picture(table):
    problems = table.groupby("problem", sort=False)
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    axes = figure.subplots(2, len(problems), sharey="col")
    for (name, rows), column in zip(problems, axes.T, strict=True):
        for ax, against in zip(column, ("N", "seconds"), strict=True):
            for filter, own in rows.groupby("filter", sort=False):
                slope = np.polyfit(np.log(own[against]), np.log(own["error"]), 1)[0]
                ax.loglog(own[against], own["error"], "o-", label=f"{filter}, {slope:+.1f}")
            ax.set_xlabel(against)
            ax.legend(title="slope", fontsize="x-small", title_fontsize="x-small", framealpha=0.5)
        column[0].set_title(f"{name}, d = {len(PROBLEMS[name].reach)}")
    figure.supylabel("error of the log-likelihood")
    return figure


if __name__ == "__main__":
    table = pd.DataFrame(
        [row for name in ("volatility", "growth", "parabola") for row in measure(name)]
    )
    report("convergence", table, picture(table))
