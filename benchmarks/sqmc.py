"""Gerber and Chopin's SQMC from the package `particles`, for `convergence.py`.

It runs in an environment of its own (`make sqmc-env`). The request and the answer are JSON.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions
from particles.state_space_models import Bootstrap, StateSpaceModel


class Growth(StateSpaceModel):
    def PX0(self):
        return distributions.Normal(0, 5**0.5)

    def PX(self, t, x):
        return distributions.Normal(x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t), 10**0.5)

    def PY(self, t, before, x):
        return distributions.Normal(x**2 / 20, 1)


class Volatility(StateSpaceModel):
    def PX0(self):
        return distributions.Normal(0, 0.6**0.5)

    def PX(self, t, x):
        return distributions.Normal(0.95 * x, 0.06**0.5)

    def PY(self, t, before, x):
        return distributions.Normal(0, np.exp(x / 2))


class Parabola(StateSpaceModel):
    def PX0(self):
        return distributions.MvNormal(np.array([0.2, 0]), cov=np.eye(2))

    def PX(self, t, x):
        mean = x @ np.array([[0.9, -0.1], [0.1, 0.8]]) + [0.05, 0]
        return distributions.MvNormal(mean, cov=0.2 * np.eye(2))

    def PY(self, t, before, x):
        return distributions.Normal(x[:, 0] ** 2 + 0.5 * x[:, 1], 0.2**0.5)


def once(model, y, n):
    """The log-likelihood, and the seconds that it took."""
    start = time.perf_counter()
    run = particles.SMC(fk=Bootstrap(ssm=model, data=y), N=n, qmc=True, collect="off")
    run.run()
    return run.logLt, time.perf_counter() - start


if __name__ == "__main__":
    name, y, sizes, runs = json.load(sys.stdin)
    model = {"growth": Growth, "volatility": Volatility, "parabola": Parabola}[name]()
    np.random.seed(0)
    once(model, y, 16)  # numba compiles here.
    json.dump([[once(model, y, n) for _ in range(runs)] for n in sizes], sys.stdout)
