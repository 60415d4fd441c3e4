"""`Laplace` and the check of a fit: python benchmarks/whole_path.py PART [FOLDER]

`accuracy` gives the errors of the log-likelihood. FOLDER holds `thalamus.csv`, which comes with the
Python package `particles`. `checks` fits twenty problems that have grid answers. `alarms` counts
the warnings of one pass. `cost` times a first fit with its check and without, in new processes.
"""

import dataclasses
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import report
from scipy import optimize, stats

import otfpf_jax as fpf

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import hard_starts
import sensor_grid
from posteriors import PROBLEMS, Problem, normal

warnings.simplefilter("ignore")
SENSORS = fpf.sensors


def scalar(sensor, F, Q, prior, c=0.0):
    return fpf.DiscreteLinearModel(F=F, Q=Q, C=1, c=c, sensor=sensor, prior=fpf.Gaussian(0, prior))


def rows(y):
    return fpf.Samples(np.arange(len(y)), y)


def accuracy_cases(folder):
    y = hard_starts.outlier_record()
    yield "first outlier", hard_starts.outlier_model(), rows(y), hard_starts.outlier_answer(y)[0]
    model, data, answer = hard_starts.binary_regression()
    yield "binary regression", model, data, answer[0]
    y, (phi, sigma, level) = sensor_grid.pound(), (0.975, 0.16, -0.9)
    truth = sensor_grid.log_likelihood(
        lambda y, s: stats.norm.logpdf(y, 0, np.exp(s / 2)), y, phi, sigma, level
    )
    model = scalar(SENSORS.Volatility(), phi, sigma**2, sigma**2 / (1 - phi**2), level)
    yield "pound", model, rows(y), truth
    y, x = pd.read_csv(Path(folder) / "thalamus.csv").iloc[:, -1], np.linspace(-16, 6, 881)
    for Q in (0.01, 0.11):
        mass, truth = 0.025 * stats.norm.pdf(x), 0.0
        moves = 0.025 * stats.norm.pdf(x[:, None], 0.99 * x, Q**0.5)
        for fit in stats.binom.pmf(y.to_numpy()[:, None], 50, 1 / (1 + np.exp(-x))):
            truth, mass = truth + np.log(mass @ fit), moves @ (mass * fit) / (mass @ fit)
        yield (
            f"neuron, Q = {Q}",
            scalar(SENSORS.Binomial(50), 0.99, Q, 1),
            rows(y.to_numpy()),
            truth,
        )


def accuracy(folder):
    for name, model, data, truth in accuracy_cases(folder):

        def error(filter, key=None, model=model, data=data, truth=truth):
            return fpf.smooth(filter, model, data, key=key).log_likelihood - truth

        row = {"record": name, "UKF": error(fpf.UKF()), "Laplace": error(fpf.Laplace())}
        for draws in (128, 256)[not name.startswith("neuron") :]:
            errors = np.array([error(fpf.Laplace(draws), jax.random.key(k)) for k in range(50)])
            row |= {
                f"{draws}, rms": np.mean(errors**2) ** 0.5,
                f"{draws}, worst": abs(errors).max(),
            }
        yield row


def reverting(p, t, x, xp):
    return [p[0] * x[0]]


def problem(truth, law, observe=lambda x, xp: x[0], move=reverting, prior=(0, 1), reach=10):
    """A scalar problem whose first parameter is in the dynamics, and whose second is Q."""
    prior = tuple([float(x)] for x in prior)
    return Problem(truth, move, lambda p: [p[1]], observe, law, prior, (reach,), 801)


def law(scipy, sensor):
    return (lambda p, s: scipy(s)), lambda p: {"sensor": sensor}


POISSON = law(lambda s: stats.poisson(np.exp(s)), SENSORS.Poisson())
NOISE = normal(lambda p: 0.1)


def binomial(n):
    return law(lambda s: stats.binom(n, 1 / (1 + np.exp(-s))), SENSORS.Binomial(n))


def student(dof, scale):
    return law(lambda s: stats.t(dof, s, scale), SENSORS.StudentT(dof, scale))


def logistic(p, t, x, xp):
    return [x[0] + p[0] * (1 - xp.exp(x[0]))]


def pendulum(p, t, x, xp):
    return [x[0] - p[0] * xp.sin(x[0])]


OVERDISPERSED = law(lambda s: stats.nbinom(5, 5 / (5 + np.exp(s))), SENSORS.NegativeBinomial(5))
MILD = {
    "volatility": PROBLEMS["volatility"],
    "Poisson": problem((0.9, 0.05), POISSON, lambda x, xp: x[0] + 2),
    "negative binomial": problem((0.9, 0.1), OVERDISPERSED, lambda x, xp: x[0] + 2),
    "binomial": problem((0.8, 0.2), binomial(20)),
    "Student's t, 8 degrees": problem((0.9, 0.2), student(8, 0.5)),
    "logistic growth": problem((0.4, 0.02), NOISE, move=logistic, prior=(0, 0.1), reach=4),
    "pendulum": problem((0.3, 0.05), NOISE, move=pendulum, prior=(0, 0.2), reach=4),
    "bent output": problem((0.8, 0.2), NOISE, lambda x, xp: x[0] + 0.05 * x[0] ** 2, reach=6),
    "exponential output": problem(
        (0.9, 0.01), NOISE, lambda x, xp: 3 * xp.exp(x[0]), prior=(0, 0.05), reach=2
    ),
    "saturation": problem((0.8, 0.1), NOISE, lambda x, xp: 3 * xp.tanh(x[0] / 3), reach=6),
}
HARD = {
    **{name: PROBLEMS[name] for name in ("growth", "absolute value", "double well", "counts")},
    "Student's t, 1.5 degrees": problem((0.95, 1.0), student(1.5, 0.1), reach=20),
    "three trials": problem((0.9, 2.0), binomial(3), prior=(0, 100), reach=50),
    "rare counts": problem((0.9, 1.0), POISSON, lambda x, xp: x[0] - 3, prior=(0, 5), reach=16),
    "cube": problem((0.8, 0.5), NOISE, lambda x, xp: x[0] ** 3 / 3, reach=6),
    "steep exponential": problem((0.7, 0.4), NOISE, lambda x, xp: xp.exp(x[0]), reach=5),
    "threshold": problem((0.9, 0.5), normal(lambda p: 0.02), lambda x, xp: xp.tanh(2 * x[0])),
}


def start_of(problem):
    return [0.8 * problem.truth[0], *(fpf.Positive(1.5 * x) for x in problem.truth[1:])]


def exact_fit(problem, y, near):
    """The grid's maximum and standard errors, in the first parameter and the others' logarithms."""

    def loss(x):
        value = -problem.filtered(y, np.r_[x[0], np.exp(x[1:])]).log_likelihoods.sum()
        return value if np.isfinite(value) else 1e9

    start = min((np.r_[p[0], np.log(p[1:])] for p in near), key=loss)
    found = optimize.minimize(loss, start, options={"gtol": 0.02, "eps": 1e-5})
    x, steps = found.x, 0.003 * np.eye(len(start))
    alone = [loss(x + a) for a in steps]
    pairs = np.array([[loss(x + a + b) for b in steps] for a in steps])
    hessian = (pairs - np.add.outer(alone, alone) + found.fun) / 0.003**2
    return x, np.linalg.inv(hessian).diagonal() ** 0.5


def checks(*names):
    for name, own in (MILD | HARD).items():
        if names and name not in names:
            continue
        own = dataclasses.replace(own, nodes=min(own.nodes, 1501))
        y = own.record(700)
        fits = {
            label: fpf.fit(own.model, start_of(own), own.data(y), filter=filter)
            for label, filter in (("UKF", fpf.UKF()), ("default", None))
        }
        x, stderr = exact_fit(own, y, [own.truth, np.asarray(fits["default"].estimates)])
        row = {"problem": name, "mild": name in MILD}
        for label, fitted in fits.items():
            p = np.asarray(fitted.estimates)
            row[f"{label}: off"] = np.abs((np.r_[p[0], np.log(p[1:])] - x) / stderr).max()
            row[f"{label}: trusted"] = bool(fitted.trusted)
        row["filter"], row["said"] = type(fitted.filter).__name__, float(fitted.likelihood_error)
        row["true"] = fitted.log_likelihood - own.filtered(y, p).log_likelihoods.sum()
        print(row, file=sys.stderr, flush=True)
        yield row


def alarms():
    """The records come from a prior of variance 1, and are filtered from that or a wider one."""
    keys = jax.random.split(jax.random.key(0), 1000)
    for sensor, level, priors in (
        (SENSORS.Poisson(), 0.0, (1, 10)),
        (SENSORS.Poisson(), 5.0, (1e7,)),
        (SENSORS.Binomial(1), 0.0, (1, 10)),
        (SENSORS.StudentT(3, 0.5), 0.0, (1, 1e7)),
        (SENSORS.Angle(0.05), 0.0, (1,)),
    ):

        @jax.jit
        @jax.vmap
        def first_rows(key, prior, sensor=sensor, level=level):
            truth, model = (scalar(sensor, 0.95, 0.1, x, level) for x in (1, prior))
            data = fpf.simulate(truth, np.arange(100), kind=fpf.Samples, key=key)[1]
            return fpf.run(fpf.UKF(), model, data, throw=False)

        for prior in priors:
            doubts = first_rows(keys, np.full(1000, float(prior))).doubts()
            count = sum("`Laplace()`" in x for x in doubts)
            yield {"sensor": type(sensor).__name__, "level": level, "prior": prior, "alarms": count}


def first_fit(name, length, check):
    own = (MILD | HARD)[name]
    data, start = own.data(own.record(700, int(length))), time.perf_counter()
    fpf.fit(own.model, start_of(own), data, filter=fpf.UKF(), check=check == "True")
    first = time.perf_counter() - start
    fpf.fit(own.model, start_of(own), data, filter=fpf.UKF(), check=check == "True")
    print(first, time.perf_counter() - start - first)


def cost():
    for name, length in (("Poisson", 100), ("pendulum", 100), ("Poisson", 5000), ("counts", 100)):
        row = {"problem": name, "rows": length}
        for check in (False, True):
            command = [sys.executable, __file__, "first_fit", name, str(length), str(check)]
            first, again = map(float, subprocess.check_output(command).split())
            row |= {f"first, check={check}": first, f"again, check={check}": again}
        yield row


if __name__ == "__main__":
    part, *arguments = sys.argv[1:]
    if part == "first_fit":
        first_fit(*arguments)
    else:
        parts = {"accuracy": accuracy, "checks": checks, "alarms": alarms, "cost": cost}
        report(f"whole_path_{part}", list(parts[part](*arguments)))
