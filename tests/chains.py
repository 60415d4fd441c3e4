"""Simulators on a few whole numbers, each beside its exact forward and backward recursions."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as laws
from scipy import optimize, special, stats

import otfpf_jax as fpf

COUNTS = np.arange(45)


class Chain(NamedTuple):
    """A hidden Markov chain. `readings[t, i]` is the likelihood of row t in the state i."""

    first: np.ndarray
    step: np.ndarray
    readings: np.ndarray

    def filtered(self):
        """Each row's law, and the log-likelihood."""
        law, rows, total = self.first, [], 0.0
        for reading in np.nan_to_num(self.readings, nan=1.0):
            law = law * reading
            total += np.log(law.sum())
            rows.append(law / law.sum())
            law = rows[-1] @ self.step
        return np.array(rows), total

    def log_likelihood(self):
        return self.filtered()[1]

    def smoothed(self):
        rows, later = self.filtered()[0], np.ones(len(self.first))
        for t in reversed(range(len(rows))):
            rows[t] *= later / (rows[t] @ later)
            later = self.step @ (np.nan_to_num(self.readings[t], nan=1.0) * later)
            later /= later.sum()
        return rows

    def draw_states(self, rng, rows):
        states = [rng.choice(len(self.first), p=self.first / self.first.sum())]
        for _ in range(rows - 1):
            law = self.step[states[-1]]
            states.append(rng.choice(len(law), p=law / law.sum()))
        return np.array(states)


def moments(laws):
    """The mean and variance of each row's law on 0, 1, 2, …"""
    values = np.arange(laws.shape[1])
    return laws @ values, laws @ values**2 - (laws @ values) ** 2


class Autoregression:
    """Each member survives a step with the chance a, and a Poisson number with mean b arrives."""

    truth: ClassVar = {"a": 0.6, "b": 2.5}
    start: ClassVar = {"a": fpf.Bounded(0.3, 0, 1), "b": fpf.Positive(1.0)}

    @staticmethod
    def model(p, **options):
        parts = {
            "step": lambda t, x, u, draw: (
                draw(laws.Binomial(x, p["a"])) + draw(laws.Poisson(p["b"]))
            ),
            "observe": lambda t, x, u: x,
            "prior": lambda draw: draw(laws.Poisson(2 * p["b"])),
            "R": 2.0,
        }
        return fpf.SimulatorModel(**parts | options)

    @staticmethod
    def chain(p, y):
        survive = stats.binom.pmf(COUNTS, COUNTS[:, None], p["a"])
        step = survive @ stats.poisson.pmf(COUNTS - COUNTS[:, None], p["b"])
        readings = stats.norm.pdf(np.asarray(y)[:, None], COUNTS, 2**0.5)
        return Chain(stats.poisson.pmf(COUNTS, 2 * p["b"]), step, readings)

    @classmethod
    def record(cls, rows, seed=0):
        rng = np.random.default_rng(seed)
        return cls.chain(cls.truth, []).draw_states(rng, rows) + rng.normal(0, 2**0.5, rows)


class Regimes:
    """A level that is 0 or μ. It goes up with the chance p, and down with the chance q."""

    truth: ClassVar = {"mu": 2.5, "p": 0.1, "q": 0.2}
    start: ClassVar = {"mu": 1.0, "p": fpf.Bounded(0.4, 0, 1), "q": fpf.Bounded(0.4, 0, 1)}

    @staticmethod
    def model(p, **options):
        def step(t, x, u, draw):
            return draw(laws.Bernoulli(jnp.where(x == 1, 1 - p["q"], p["p"])))

        parts = {"step": step, "prior": lambda draw: draw(laws.Bernoulli(0.5))}
        return fpf.SimulatorModel(observe=lambda t, x, u: p["mu"] * x, **parts | options)

    @staticmethod
    def chain(p, y):
        step = np.array([[1 - p["p"], p["p"]], [p["q"], 1 - p["q"]]])
        return Chain(np.full(2, 0.5), step, stats.norm.pdf(np.asarray(y)[:, None], [0, p["mu"]]))

    @classmethod
    def record(cls, rows, seed=0):
        rng = np.random.default_rng(seed)
        states = cls.chain(cls.truth, []).draw_states(rng, rows)
        return cls.truth["mu"] * states + rng.normal(size=rows)


def samples(y):
    return fpf.Samples(np.arange(len(y)), y)


def exact(case, y):
    """The exact log-likelihood, as a function of a vector of the parameters in sorted order."""
    return lambda x: case.chain(dict(zip(case.truth, x, strict=True)), y).log_likelihood()


def maximum(case, y):
    """The greatest exact log-likelihood, and the standard errors there."""
    at, start = exact(case, y), np.array(list(case.truth.values()))
    with np.errstate(all="ignore"):
        best = optimize.minimize(
            lambda x: np.nan_to_num(-at(x), nan=np.inf), start, method="Nelder-Mead", tol=1e-7
        )
    steps = np.diag(1e-3 * best.x)
    hessian = optimize.approx_fprime(
        best.x,
        lambda x: np.array([(at(x - h) - at(x + h)) / (2 * h.sum()) for h in steps]),
        1e-5 * best.x,
    )
    return -best.fun, np.linalg.inv(hessian).diagonal() ** 0.5


def pooled(logs):
    """The logarithm of the mean likelihood, and its standard error."""
    value = special.logsumexp(logs, b=1 / len(logs))
    return value, stats.sem(np.exp(logs - value))
