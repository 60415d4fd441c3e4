"""Random effects and diffuse starts: accuracy, coverage, and how the cost grows.

    python benchmarks/populations.py [theophylline] [cost] [coverage] [known] [diffuse]

Each timed fit runs in a process of its own, so that its time includes compiling.
"""

import functools
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import race, report

import otfpf_jax as fpf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
TIMES, TRUTH = np.linspace(0, 5, 11), {"q": 0.05, "rate": 0.8, "sd(rate)": 0.4}
START = {"rate": fpf.Random(fpf.Positive(2.0)), "q": fpf.Positive(0.2)}


def decay(p):
    """An Ornstein–Uhlenbeck process that starts far from its level."""
    return fpf.LinearModel(A=-p["rate"], C=1, Q=p["q"], R=0.01, prior=fpf.Gaussian(3, 0))


def growth(p):
    """The logarithm of a logistic growth."""
    return fpf.NonlinearModel(
        drift=lambda t, x, u: p["rate"] * (1 - jnp.exp(x)),
        observe=lambda t, x, u: x,
        Q=p["q"],
        R=0.01,
        prior=fpf.Gaussian(-3, 0.01),
    )


def log_rate(key):
    return np.log(TRUTH["rate"]) + TRUTH["sd(rate)"] * jax.random.normal(key)


@functools.partial(jax.jit, static_argnums=(0, 1))
def members(build, n, key):
    def one(key):
        own, noise = jax.random.split(key)
        model = build({"rate": jnp.exp(log_rate(own)), "q": TRUTH["q"]})
        return fpf.simulate(model, TIMES, kind=fpf.Samples, key=noise)[1].y

    return jax.vmap(one)(jax.random.split(key, n))


def population(build, n, seed):
    return [fpf.Samples(TIMES, y) for y in np.asarray(members(build, n, jax.random.key(seed)))]


def in_a_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def fit_theophylline(limit):
    from mixed_models import theophylline_problem

    arguments, keywords = theophylline_problem(limit)
    start = time.perf_counter()
    fitted = fpf.fit(*arguments, **keywords)
    found = {"censored below": limit, "seconds": time.perf_counter() - start}
    found["log-likelihood"] = f"{fitted.log_likelihood:.3f}"
    return found | {"its error": float(fitted.likelihood_error)}


def theophylline():
    return [in_a_new_process(fit_theophylline, limit) for limit in (None, 2.0)]


def fit_twice(build, n):
    records, seconds = population(build, n, 0), []
    for _ in range(2):
        start = time.perf_counter()
        fitted = fpf.fit(build, START, records, check=False)
        seconds.append(time.perf_counter() - start)
    found = {
        "model": build.__name__,
        "records": n,
        "first (s)": seconds[0],
        "again (s)": seconds[1],
    }
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return found | {"steps": int(fitted.steps), "peak (MB)": peak}


def cost():
    return [in_a_new_process(fit_twice, build, n) for build in (decay, growth) for n in (100, 1000)]


def coverage():
    """The share of 95% intervals that hold the truth, for each estimate and for its logarithm."""
    rows = []
    for build, n, count in (decay, 50, 400), (growth, 50, 100):
        estimates, errors = np.zeros((2, count, len(TRUTH)))
        for k in range(count):
            fitted = fpf.fit(build, START, population(build, n, k), check=False)
            assert fitted.converged and fitted.names == tuple(TRUTH)
            estimates[k], errors[k] = fitted.estimates, np.diag(fitted.cov) ** 0.5
        for (name, truth), x, error in zip(TRUTH.items(), estimates.T, errors.T, strict=True):
            row = {"model": build.__name__, "records": n, "parameter": name, "truth": truth}
            row |= {"mean": x.mean(), "±": x.std() / count**0.5}
            row["covered"] = np.mean(abs(x - truth) < 1.96 * error)
            rows.append(row | {"by logarithm": np.mean(abs(np.log(x / truth)) < 1.96 * error / x)})
    return rows


def known():
    """The same intervals for the same populations, if each member's rate were read exactly."""

    def logs(seed):
        keys = jax.random.split(jax.random.key(seed), 50)
        return jax.vmap(lambda key: log_rate(jax.random.split(key)[0]))(keys)

    rows, all_logs = [], np.asarray(jax.vmap(logs)(jnp.arange(400)))
    for count in 400, 100:
        rate, sd = np.exp(all_logs[:count].mean(1)), all_logs[:count].std(1)
        for name, x, error in ("rate", rate, rate * sd / 50**0.5), ("sd(rate)", sd, sd / 10):
            covered = np.mean(abs(x - TRUTH[name]) < 1.96 * error)
            rows.append({"populations": count, "parameter": name, "covered": covered})
    return rows


def diffuse():
    """A likelihood and its gradient from an infinite variance, beside those from a wide one."""
    import statsmodels.api as sm

    rows, y = [], np.random.default_rng(0).normal(size=1000).cumsum()
    data = fpf.Samples(np.arange(1000), y)
    for period in None, 12:
        d = period or 1
        F, C = np.eye(d, k=-1), np.arange(d) < 2
        F[1:2], F[0, 0] = -1.0 * (np.arange(d) > 0), 1

        def value(variance, q, F=F, C=C, d=d):
            prior = fpf.Gaussian(np.zeros(d), variance)
            model = fpf.DiscreteLinearModel(F=F, C=C, Q=q * np.eye(d)[0], R=1.0, prior=prior)
            return fpf.run(fpf.Kalman(), model, data).log_likelihood

        options = {"stochastic_seasonal": False, "use_exact_diffuse": True}
        peer = sm.tsa.UnobservedComponents(y, "llevel", seasonal=period, **options)
        exact, wide = (functools.partial(value, x) for x in (np.inf, 1e7))
        own = [jax.jit(f) for f in (exact, wide, jax.grad(exact), jax.grad(wide))]
        assert abs(own[0](0.5) - peer.loglike([1, 0.5])) < 1e-6
        theirs = [functools.partial(f, np.array([1, 0.5])) for f in (peer.loglike, peer.score)]
        times = 1000 * race(*(functools.partial(f, 0.5) for f in own), *theirs)
        for k, work in enumerate(["likelihood", "gradient"]):
            found = {"inf (ms)": times[2 * k], "1e7": times[2 * k + 1], "statsmodels": times[4 + k]}
            rows.append({"d": d, "work": work} | found)
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore", fpf.FilterWarning)
    parts = {part.__name__: part for part in (theophylline, cost, coverage, known, diffuse)}
    for name in sys.argv[1:] or parts:
        report(f"populations_{name}", parts[name]())
