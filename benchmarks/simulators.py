"""Models that draw their own noise: python benchmarks/simulators.py FOLDER [names of experiments]

FOLDER holds two records, which are not part of this project:

- consett.csv, with the columns week and cases: measles in Consett in 1948, from King and Ionides'
  course "Simulation-based Inference for Epidemiological Dynamics", and in pypomp's tutorials.
- blowflies.csv, with the columns day and adults: Nicholson (1957), from the R package pomp.

The experiment `speed` needs pypomp, which `make bench-env` installs.
"""

import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import race, report
from jax import lax
from numpyro import distributions as laws
from scipy.special import logsumexp

import otfpf_jax as fpf

KEY, TOWN, RECOVERY = jax.random.key(0), 38_000, -np.expm1(-2 / 7)
MEASLES = {"beta": 3.788, "rho": 0.05785, "eta": 0.5885}
BLOWFLIES = {
    "P": 2.7319,
    "delta": 0.17377,
    "N0": 800.31,
    "sP": 1.442,
    "sd": 0.76033,
    "sy": 0.010846,
}


def one_day(p, S, I, H, binomial):  # noqa: E741
    infected = binomial(0, S, -jnp.expm1(-p["beta"] * I / TOWN / 7))
    recovered = binomial(1, I, RECOVERY)
    return S - infected, I + infected - recovered, H + recovered


def measles(p, law=laws.Binomial):
    """The susceptible, the infected, and the week's recoveries, of which a share is reported."""

    def week(t, x, u, draw):
        def day(x, _):
            return jnp.array(one_day(p, *x, lambda _, n, chance: draw(law(n, chance)))), None

        return lax.scan(day, x, length=7)[0]

    return fpf.SimulatorModel(
        step=week,
        observe=lambda t, x, u: jnp.log(p["rho"] * x[2]),
        prior=lambda draw: [jnp.round(p["eta"] * TOWN), 1, 0],
        sensor=fpf.sensors.NegativeBinomial(10),
        impulse=lambda t, x, u: -x * jnp.array([0, 0, 1]),
    )


def measles_record(folder):
    frame = pd.read_csv(folder / "consett.csv")
    return fpf.Samples(frame["week"], frame["cases"], t0=0)


def blowflies_case(folder):
    """The model as a function of its parameters, and the record. The state is eight counts."""
    counts = pd.read_csv(folder / "blowflies.csv")["adults"].to_numpy(float)

    def build(p):
        def step(t, x, u, draw):
            births, deaths = (draw(laws.Gamma(2 / s**2, 2 / s**2)) for s in (p["sP"], p["sd"]))
            emerged = draw(laws.Poisson(2 * p["P"] * x[7] * jnp.exp(-x[7] / p["N0"]) * births))
            survived = draw(laws.Binomial(x[0], jnp.exp(-2 * p["delta"] * deaths)))
            return jnp.append(emerged + survived, x[:7])

        return fpf.SimulatorModel(
            step=step,
            observe=lambda t, x, u: jnp.log(x[0]),
            prior=lambda draw: counts[7::-1],
            sensor=fpf.sensors.NegativeBinomial(p["sy"] ** -2),
        )

    return build, fpf.Samples(np.arange(8, len(counts)), counts[8:], t0=7)


def pooled(model, data, n, runs=8):
    """The logarithm of the mean likelihood of some runs, and its standard error."""
    keys = jax.random.split(jax.random.fold_in(KEY, 1), runs)
    logs = np.array(
        [fpf.run(fpf.BootstrapFilter(n), model, data, key=k).log_likelihood for k in keys]
    )
    value = logsumexp(logs, b=1 / runs)
    return value, np.exp(logs - value).std(ddof=1) / runs**0.5


def references(folder):
    """The log-likelihoods at the published parameters."""
    flies, counts = blowflies_case(folder)
    for name, model, data, n, published in [
        ("measles", measles(MEASLES), measles_record(folder), 10_000, -104.3),
        ("blowflies", flies(BLOWFLIES), counts, 50_000, -1470.9),
    ]:
        value, stderr = pooled(model, data, n)
        found = {"log-likelihood": f"{value:.2f} ± {stderr:.2f}", "published": str(published)}
        yield {"record": name, "particles": n} | found


def fit(folder):
    """The measles from a plain start. Only the first fit compiles."""
    start = {"beta": fpf.Positive(6), "rho": fpf.Bounded(0.25, 0, 1), "eta": fpf.Bounded(0.4, 0, 1)}
    data = measles_record(folder)
    for seed in range(3):
        began = time.perf_counter()
        fitted = fpf.fit(measles, start, data, key=jax.random.key(seed))
        yield {
            "seconds": time.perf_counter() - began,
            "particles": fitted.filter.n,
            "eta": f"{fitted.params['eta']:.2f} ± {fitted.stderr['eta']:.2f}",
            "log-likelihood": f"{fitted.log_likelihood:.2f} ± {fitted.log_likelihood_stderr:.2f}",
            "measured afterwards": "{:.2f} ± {:.2f}".format(*pooled(fitted.model, data, 10_000)),
            "converged": bool(fitted.converged),
        }


class ApproximateBinomial(laws.BinomialProbs):
    """A binomial law that draws by pypomp's approximate sampler."""

    def __init__(self, n, chance):
        super().__init__(chance, n)

    def sample(self, key):
        from pypomp.random import fast_binomial

        return fast_binomial(key, self.total_count, jnp.asarray(self.probs))


def pypomp_filter(data, law, n):
    """The measles in pypomp, as a function that runs its filter and gives the log-likelihood."""
    import pypomp

    def rinit(theta_, key, covars, t0):
        return {"S": jnp.round(theta_["eta"] * TOWN), "I": 1.0, "H": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        keys = jax.random.split(key)

        def binomial(k, n, chance):
            return law(jnp.asarray(n, int), chance).sample(keys[k])

        return dict(zip("SIH", one_day(theta_, X_["S"], X_["I"], X_["H"], binomial), strict=True))

    def dmeas(Y_, X_, theta_, covars, t):
        mean = jnp.maximum(theta_["rho"] * X_["H"], 1e-30)
        return jax.scipy.stats.nbinom.logpmf(Y_["cases"], 10, 1 / (1 + mean / 10) - 1e-16)

    peer = pypomp.Pomp(
        ys=pd.DataFrame({"cases": np.asarray(data.y[:, 0])}, np.asarray(data.ts)),
        theta=pypomp.PompParameters(MEASLES),
        statenames=list("SIH"),
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=7,
        accumvars=("H",),
    )

    def log_likelihood():
        peer.pfilter(n, key=KEY, thresh=1.0)
        return float(peer.results()["logLik"].iloc[0])

    return log_likelihood


def speed(folder, n=10_000):
    """One filter of the measles, warm. Each library gets each of the two binomial samplers."""
    data, runs = measles_record(folder), {}
    for sampler, law in {"numpyro's": laws.Binomial, "pypomp's": ApproximateBinomial}.items():
        model, filter = measles(MEASLES, law), fpf.BootstrapFilter(n)
        runs["otfpf_jax", sampler] = lambda m=model, f=filter: (
            fpf.run(f, m, data, key=KEY).log_likelihood
        )
        runs["pypomp", sampler] = pypomp_filter(data, law, n)
    values = [float(run()) for run in runs.values()]
    assert np.ptp(values) < 1, values
    for (library, sampler), value, seconds in zip(runs, values, race(*runs.values()), strict=True):
        yield {"library": library, "sampler": sampler, "log-likelihood": value, "seconds": seconds}


EXPERIMENTS = {x.__name__: x for x in (fit, references, speed)}

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", fpf.FilterWarning)
    for name in sys.argv[2:] or EXPERIMENTS:
        report(f"simulators_{name}", list(EXPERIMENTS[name](Path(sys.argv[1]))))
