"""Error and variance of the likelihood's gradient against N: python benchmarks/gradient.py

The gradient is in the logarithms of the oscillator's frequency, damping and noise, over 200
samples. The exact one is Kalman's. Each figure is a root of a sum over the three parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import report
from matplotlib.figure import Figure

import otfpf_jax as fpf

SIZES, RUNS, TRUTH = [10, 100, 1000], 200, np.log([1.0, 0.3, 0.25])


def model(logs):
    frequency, damping, q = jnp.exp(logs)
    return fpf.problems.oscillator(frequency=frequency, damping=damping, q=q)


def main():
    data_key, key = jax.random.split(jax.random.key(0))
    data = fpf.simulate(model(TRUTH), 0.25 * np.arange(200), kind=fpf.Samples, key=data_key)[1]

    def gradient(filter, key):
        return jax.grad(lambda x: fpf.run(filter, model(x), data, key=key).log_likelihood)(TRUTH)

    exact, table = gradient(fpf.Kalman(), None), []
    for make in (fpf.OTFPF, fpf.FPF, fpf.EnKF):
        for n in SIZES:
            filter = make(n)
            errors = np.asarray(
                fpf.replicate(lambda k, f=filter: gradient(f, k), RUNS, key=key) - exact
            )
            squares = (errors**2).sum(1)
            error = np.sqrt(squares.mean())
            row = {"filter": make.__name__, "N": n, "error": error}
            row["stderr"] = squares.std(ddof=1) / np.sqrt(RUNS) / (2 * error)
            table.append(
                row
                | {"bias": np.linalg.norm(errors.mean(0)), "variance": errors.var(0, ddof=1).sum()}
            )
    figure = Figure(figsize=(10, 4), layout="constrained")
    for column, ax in zip(("error", "variance"), figure.subplots(1, 2), strict=True):
        for name, rows in pd.DataFrame(table).groupby("filter", sort=False):
            ax.errorbar(
                rows["N"],
                rows[column],
                rows["stderr"] if column == "error" else None,
                marker=".",
                label=name,
            )
        ax.set(xscale="log", yscale="log", xlabel="particles N", ylabel=f"{column} of the gradient")
        ax.legend()
    print(f"The exact gradient has length {np.linalg.norm(exact):.3g}.")
    report("gradient", table, figure)


if __name__ == "__main__":
    main()
