"""The error of quadrature, against a grid filter: python benchmarks/sensors.py [laws] [time]

The output is an AR(1) process from its stationary law. `laws` gives the error that no number of
particles removes. `time` sets it against the scatter of weighted particles, on the van drivers.
"""

import functools
import sys
from pathlib import Path

import jax
import numpy as np
from common import race, report
from scipy import stats
from scipy.special import expit

import otfpf_jax as fpf
from otfpf_jax import sensors

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import sensor_grid

ROWS, RECORDS, KEYS = 200, 5, 20
POISSON, VOLATILITY = (sensor_grid.LOG_DENSITIES[name] for name in ("Poisson", "Volatility"))


def student(dof):
    return sensors.StudentT(dof, 0.5), lambda y, s: stats.t.logpdf(y, dof, s, 0.5)


def wrapped_normal(y, s):
    return np.log(sum(stats.norm.pdf(y + 2 * np.pi * k, s, 0.5) for k in range(-3, 4)))


# Each law with SciPy's, and the output's coefficient, noise and mean.
LAWS = {
    "Poisson, about 7": (sensors.Poisson(), POISSON, (0.9, 0.2, 2)),
    "Poisson, mostly zeros": (sensors.Poisson(), POISSON, (0.98, 0.3, -3)),
    "NegativeBinomial(3)": (
        sensors.NegativeBinomial(3),
        lambda y, s: stats.nbinom.logpmf(y, 3, expit(np.log(3) - s)),
        (0.9, 0.2, 2),
    ),
    "Binomial(1)": (
        sensors.Binomial(1),
        lambda y, s: stats.binom.logpmf(y, 1, expit(s)),
        (0.9, 0.5, 0),
    ),
    "Volatility": (sensors.Volatility(), VOLATILITY, (0.95, 0.3, 0)),
    "StudentT(10)": (*student(10), (0.9, 0.5, 0)),
    "StudentT(3)": (*student(3), (0.9, 0.5, 0)),
    "StudentT(1)": (*student(1), (0.9, 0.5, 0)),
    "Angle(0.25)": (sensors.Angle(0.25), wrapped_normal, (0.9, 0.3, 3)),
}


def model_of(law, x):
    prior = fpf.stationary(F=x[0], Q=x[1] ** 2)
    return fpf.DiscreteLinearModel(F=x[0], Q=x[1] ** 2, C=1, c=x[2], sensor=law, prior=prior)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def laws():
    for name, (law, log_density, x) in LAWS.items():
        model, errors = model_of(law, x), []
        for key in map(jax.random.key, range(RECORDS)):
            data = fpf.simulate(model, np.arange(ROWS), kind=fpf.Samples, key=key)[1]
            exact = sensor_grid.log_likelihood(log_density, np.asarray(data.y[:, 0]), *x)
            errors.append(fpf.run(fpf.UKF(), model, data).log_likelihood - exact)
        yield {"law": name, "error of the log-likelihood": rms(errors)}


def time():
    y, x = sensor_grid.van_drivers(), np.array([0.97, 0.05, 2.1])
    data, keys = fpf.Samples(np.arange(len(y)), y), jax.random.split(jax.random.key(0), KEYS)
    exact = functools.partial(sensor_grid.log_likelihood, POISSON, y)
    slope = np.array([exact(*x + h) - exact(*x - h) for h in 1e-5 * np.eye(3)]) / 2e-5
    filters = {"UKF()": fpf.UKF(), "OTFPF(20), matched": fpf.OTFPF(20, init="matched")}
    for name, filter in (
        filters | {f"BootstrapFilter({n})": fpf.BootstrapFilter(n) for n in (100, 1000, 10_000)}
    ).items():

        def total(x, key, filter=filter):
            return fpf.run(filter, model_of(sensors.Poisson(), x), data, key=key).log_likelihood

        both = jax.jit(jax.value_and_grad(total))
        values, slopes = map(np.array, zip(*(both(x, key) for key in keys), strict=True))
        yield {
            "filter": name,
            "error": rms(values - exact(*x)),
            "of the gradient, relative": rms(slopes - slope) / rms(slope),
            "ms for both": 1e3 * race(functools.partial(both, x, keys[0]), seconds=0.5)[0],
        }


if __name__ == "__main__":
    for part in (laws, time):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            report(f"sensors_{part.__name__}", list(part()))
