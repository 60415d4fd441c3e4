"""Models and records that tests share. Keeping to a few shapes keeps compilation short."""

import jax
import numpy as np

import otfpf_jax as fpf

KEY = jax.random.key(0)
ORDINARY = {
    "A": np.array([[-0.2, 1.0], [-1.0, -0.3]]),
    "C": np.array([[1.0, 0.0], [0.5, 1.0]]),
    "Q": np.array([[0.3, 0.1], [0.1, 0.25]]),
    "R": np.array([[0.2, 0.05], [0.05, 0.4]]),
    "mean": np.array([0.5, -1.0]),
    "cov": np.array([[1.0, 0.3], [0.3, 2.0]]),
}
TS = np.array([0.0, 0.3, 0.5, 1.2, 1.3, 2.0])
Y = np.array([[0.8, -0.6], [0.1, np.nan], [np.nan, np.nan], [-0.7, -1], [np.nan, -0.9], [-1, 0.2]])


def linear(**changes):
    parts = ORDINARY | changes
    return fpf.LinearModel(prior=fpf.Gaussian(parts.pop("mean"), parts.pop("cov")), **parts)


def record(continuous, ts=TS, y=Y, **options):
    """Samples, or increments with the same values per unit time."""
    if continuous:
        return fpf.Increments(ts, y[1:] * np.diff(ts)[:, None], **options)
    return fpf.Samples(ts, y, **options)


def values(data):
    return np.asarray(data.dz if isinstance(data, fpf.Increments) else data.y)


def _drift(t, x, u):
    return ORDINARY["A"] @ x


def _observe(t, x, u):
    return ORDINARY["C"] @ x


def nonlinear(**changes):
    """The ordinary linear model, written as a nonlinear one."""
    parts = {"drift": _drift, "observe": _observe, "Q": ORDINARY["Q"], "R": ORDINARY["R"]}
    return fpf.NonlinearModel(**(parts | {"prior": linear().prior} | changes))


def scalar(drift, **options):
    options = {"Q": 0, "prior": fpf.Gaussian(1, 0), "observe": lambda t, x, u: x[0]} | options
    return fpf.NonlinearModel(drift=drift, **options)


def unobserved(ts):
    return fpf.Samples(np.asarray(ts, float), np.full(len(ts), np.nan))


def moments(particles):
    return np.mean(particles, 0), np.atleast_2d(np.cov(np.transpose(particles), bias=True))


def central_difference(function, x, step=1e-6):
    return (function(x + step) - function(x - step)) / (2 * step)
