"""The nonlinear gains against exact answers: python benchmarks/gains.py"""

import jax
import jax.numpy as jnp
import numpy as np
from common import report
from matplotlib.figure import Figure
from scipy.stats import norm, wasserstein_distance

import otfpf_jax as fpf

WIDTH, GRID, RUNS = 0.2**0.5, np.linspace(-12, 12, 4801), 40
GAINS = {
    "constant": fpf.ConstantGain(),
    "Galerkin, cubic": fpf.GalerkinGain(lambda x: x[0] ** jnp.arange(1, 4)),
    "diffusion map": fpf.DiffusionMapGain(),
}


def bimodal(key, n):
    side, spread = jax.random.split(key)
    return jax.random.rademacher(side, (n,)) + WIDTH * jax.random.normal(spread, (n,))


def density(x):
    return (norm.pdf(x, -1, WIDTH) + norm.pdf(x, 1, WIDTH)) / 2


def exact_gain(x):
    return WIDTH**2 + (norm.cdf(x, -1, WIDTH) - norm.cdf(x, 1, WIDTH)) / (2 * density(x))


def gain_error(gain, key):
    x = bimodal(key, 200)
    return np.mean((gain(x, x)[:, 0, 0] - exact_gain(x)) ** 2)


def bimodal_distance(gain, key):
    """dZ = X dt + dW up to t = 1, from the bimodal prior."""
    keys = jax.random.split(key, 3)
    dz = 0.01 * bimodal(keys[0], 1) + 0.1 * jax.random.normal(keys[1], (100,))
    model = fpf.LinearModel(A=0, C=1, Q=0, prior=fpf.Gaussian(0, 1.2))
    data = fpf.Increments(np.linspace(0, 1, 101), dz)
    result = fpf.run(fpf.OTFPF(200, gain=gain), model, data, particles=bimodal(keys[2], 200))
    posterior = density(GRID) * np.exp(GRID * float(dz.sum()) - GRID**2 / 2)
    return wasserstein_distance(result.state.particles[:, 0], GRID, None, posterior)


def benes_distance(filter, key):
    """Weak observations up to t = 2 leave the posterior far from Gaussian."""
    data_key, key = jax.random.split(key)
    model = fpf.problems.benes(R=10.0)
    data = fpf.simulate(model, np.linspace(0, 2, 41), kind=fpf.Increments, key=data_key)[1]
    driftless = fpf.run(fpf.Kalman(), fpf.LinearModel(A=0, C=1, R=10.0, prior=model.prior), data)
    posterior = np.cosh(GRID) * norm.pdf(GRID, driftless.mean[-1, 0], driftless.var[-1, 0] ** 0.5)
    state = fpf.run(filter, model, data, key=key).state
    return wasserstein_distance(state.particles[:, 0], GRID, state.weights, posterior)


def row(measure, method, n, function, argument, runs=RUNS):
    values = [function(argument, key) for key in jax.random.split(jax.random.key(0), runs)]
    error = np.std(values, ddof=1) / np.sqrt(runs)
    return {"measure": measure, "method": method, "N": n, "mean": np.mean(values), "stderr": error}


def main():
    table = [
        row("gain's squared error", name, 200, gain_error, gain) for name, gain in GAINS.items()
    ]
    table += [
        row("W1, bimodal prior", name, 200, bimodal_distance, GAINS[name])
        for name in ("constant", "diffusion map")
    ]
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    x = np.sort(bimodal(jax.random.key(0), 200))
    left.plot(x, exact_gain(x), "k--", label="exact")
    for name, gain in GAINS.items():
        left.plot(x, gain(x, x)[:, 0, 0], ".", label=name)
    for name, make in {
        "OTFPF, constant gain": fpf.OTFPF,
        "OTFPF, diffusion map": lambda n: fpf.OTFPF(n, gain=fpf.DiffusionMapGain()),
        "FPF, diffusion map": lambda n: fpf.FPF(n, gain=fpf.DiffusionMapGain()),
        "BootstrapFilter": fpf.BootstrapFilter,
    }.items():
        rows = [row("W1, Benes", name, n, benes_distance, make(n), 10) for n in (20, 80, 320)]
        right.errorbar(
            *([r[k] for r in rows] for k in ("N", "mean", "stderr")), label=name, capsize=2
        )
        table += rows
    left.set(xlabel="x", ylabel="gain", title="The bimodal benchmark")
    right.set(
        xscale="log",
        yscale="log",
        xlabel="particles N",
        ylabel="W₁ to the exact posterior",
        title="Beneš",
    )
    right.set_xticks([20, 80, 320], ["20", "80", "320"])
    right.minorticks_off()
    left.legend()
    right.legend()
    report("gains", table, figure)


if __name__ == "__main__":
    main()
