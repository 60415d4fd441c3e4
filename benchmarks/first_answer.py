"""The wait for a first answer: python benchmarks/first_answer.py [names of cases]

Each case runs in a new process with no cache on disk, and gives the seconds of each of its rows.
Where statsmodels fits the same model, our log-likelihood must be its own, or a little higher:
on a long record it stops short of the maximum.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.resources import files
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import report

import otfpf_jax as fpf

LEVEL, LONG = "the first fit of a local level", "a fit of 100,000 rows"
SIR = "the first fit of an SIR model through `OTFPF(10)`"
RNG = np.random.default_rng(0)
MODEL_FILE = """
data = { time = "year", observe = ["volume"] }
parameters = { q = { start = 100, positive = true }, r = { start = 100, positive = true } }
model = { A = 0, C = 1, Q = "q", R = "r", prior = { mean = 1000, cov = 1e7 } }
"""


def timed(function):
    start = time.perf_counter()
    answer = np.asarray(function()).ravel().tolist()
    return time.perf_counter() - start, answer


def fitted(*arguments, **options):
    return timed(lambda: fpf.fit(*arguments, check=False, **options).log_likelihood)


def level(p):
    return fpf.LinearModel(A=0, C=1, Q=p["q"], R=p["r"], prior=fpf.Gaussian(1000, 1e7))


def reverting(p):
    prior = fpf.Gaussian(1000, 1e7)
    return fpf.LinearModel(A=-p["a"], b=p["a"] * p["m"], C=1, Q=p["q"], R=p["r"], prior=prior)


def positive(**starts):
    return {name: fpf.Positive(start) for name, start in starts.items()}


def walk(rows):
    y = 1000 + np.cumsum(40 * RNG.normal(size=rows)) + 120 * RNG.normal(size=rows)
    return fpf.Samples(np.arange(rows), y)


def linear():
    nile = fpf.Samples.from_frame(fpf.datasets.nile())
    return {
        LEVEL: fitted(level, positive(q=100, r=100), nile),
        "then a new `build`": fitted(reverting, positive(a=0.1, m=900, q=1e3, r=1e4), nile),
    }


def lengths():
    model, records = level({"q": 1600, "r": 14400}), [walk(rows) for rows in range(200, 221)]

    def likelihoods(records):
        return [float(fpf.run(fpf.Kalman(), model, data).log_likelihood) for data in records]

    likelihoods(records[:1])
    return {"`run` on twenty more lengths": timed(lambda: likelihoods(records[1:]))}


def online():
    model, filter, y = level({"q": 1600, "r": 14400}), fpf.Kalman(), np.asarray(walk(3000).y)

    def follow(rows):
        state = None
        for k in range(rows):
            state = fpf.run(filter, model, fpf.Samples([k], y[k]), state=state).state
        return state.mean

    follow(10)
    return {"3,000 rows online": timed(lambda: follow(3000))}


DAYS = np.arange(60.0)
ILL = 0.2 * np.exp(-(((DAYS - 22) / 12) ** 2)) + 0.01 * np.random.default_rng(1).normal(size=60)


def nonlinear():
    def build(p):
        def drift(t, x, u):
            infections = p["beta"] * x[0] * x[1]
            return jnp.array([-infections, infections - p["gamma"] * x[1]])

        prior = fpf.Gaussian([0.99, 0.01], 1e-5)
        return fpf.NonlinearModel(
            drift=drift, observe=lambda t, x, u: x[1], Q=1e-5, R=p["r"], prior=prior
        )

    start, data = positive(beta=0.4, gamma=0.15, r=1e-3), fpf.Samples(DAYS, ILL)
    return {SIR: fitted(build, start, data, filter=fpf.OTFPF(10), key=jax.random.key(0))}


def command():
    with tempfile.TemporaryDirectory() as folder:
        (model := Path(folder, "model.toml")).write_text(MODEL_FILE)
        nile = files("otfpf_jax.datasets") / "nile.csv"

        def call():
            words = [sys.executable, "-m", "otfpf_jax", "fit", model, nile, "--json"]
            environment = os.environ | {"XDG_CACHE_HOME": folder}
            printed = subprocess.check_output(words, env=environment, cwd=folder)
            return list(json.loads(printed)["params"].values())

        return {"`otfpf fit`, the first time": timed(call), "the second time": timed(call)}


def ragged():
    records = [walk(rows) for rows in range(70, 130, 2)]
    return {
        "a fit of 30 records of different lengths": fitted(level, positive(q=100, r=100), records)
    }


def long():
    return {LONG: fitted(level, positive(q=100, r=100), walk(100_000))}


def wide():
    def build(p):
        prior = fpf.Gaussian(0, 10)
        return fpf.LinearModel(A=-0.1, C=1, D=p["gains"][None], Q=p["q"], R=p["r"], prior=prior)

    inputs = RNG.normal(size=(2000, 48))
    truth = build({"gains": RNG.normal(size=48), "q": 0.3, "r": 1.0})
    data = fpf.simulate(
        truth, np.arange(2000), kind=fpf.Samples, key=jax.random.key(0), inputs=inputs
    )[1]
    start = {"gains": np.zeros(48)} | positive(q=1.0, r=2.0)
    return {"a fit of 50 parameters to 2,000 rows": fitted(build, start, data)}


def statsmodels_level(y):
    from statsmodels.tsa.api import UnobservedComponents

    def work():
        model = UnobservedComponents(y, "llevel", loglikelihood_burn=0)
        model.ssm.initialize_known([1000], [[1e7]])
        return model.fit(disp=0).llf

    return timed(work)


def rivals():
    from scipy.integrate import solve_ivp
    from scipy.optimize import least_squares

    def misfit(p):
        def drift(t, x):
            return [-p[0] * x[0] * x[1], p[0] * x[0] * x[1] - p[1] * x[1]]

        return solve_ivp(drift, DAYS[[0, -1]], [0.99, 0.01], t_eval=DAYS, rtol=1e-6).y[1] - ILL

    # SciPy's model has no process noise, so its answer is not compared.
    scipys, _ = timed(lambda: least_squares(misfit, [0.4, 0.15]).x)
    return {
        LEVEL: statsmodels_level(fpf.datasets.nile().to_numpy(float)),
        LONG: statsmodels_level(np.asarray(walk(100_000).y[:, 0])),
        SIR: (scipys, None),
    }


CASES = {f.__name__: f for f in (linear, lengths, online, nonlinear, command, ragged, long, wide)}


def in_a_new_process(case):
    return json.loads(subprocess.check_output([sys.executable, __file__, "--here", case]))


def measure(cases):
    # pip does this when it installs, and PYTHONDONTWRITEBYTECODE would keep a checkout from it.
    compileall.compile_dir(Path(fpf.__file__).parent, quiet=1)
    peers = in_a_new_process("rivals")
    for case in cases:
        for work, (seconds, answer) in in_a_new_process(case).items():
            theirs, expected = peers.get(work, (np.nan, None))
            if expected is not None:
                assert -0.01 < answer[0] - expected[0] < 0.5, (work, answer, expected)
            yield {"work": work, "ours (s)": seconds, "peer (s)": theirs, "ratio": theirs / seconds}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        warnings.simplefilter("ignore")
        print(json.dumps((CASES | {"rivals": rivals})[sys.argv[2]]()))
    else:
        report("first_answer", list(measure(sys.argv[1:] or CASES)))
