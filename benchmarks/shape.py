"""Filters on noisy nonlinear drifts, against a grid filter: python benchmarks/shape.py"""

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import report

import otfpf_jax as fpf

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import grid

SPACING, LENGTH, RECORDS, KEYS = 0.5, 200, 3, 4
# Each has its drift, the diagonal of Q, and R.
MODELS = {
    "1 − eˣ": (lambda x, xp: 1 - xp.exp(x), [0.5], 0.5),
    "−x³": (lambda x, xp: -(x**3), [1.0], 1.0),
    "−2 tanh x": (lambda x, xp: -2 * xp.tanh(x), [1.0], 2.0),
    "−x − sin(2x)/2 − x|x|/3": (lambda x, xp: -x - xp.sin(2 * x) / 2 - x * abs(x) / 3, [0.6], 0.2),
    "Duffing": (lambda x, xp: xp.stack([x[1], -x[0] - x[0] ** 3 - x[1] / 2]), [0.0, 1.0], 0.5),
    "pendulum": (lambda x, xp: xp.stack([x[1], -2 * xp.sin(x[0]) - x[1]]), [0.0, 0.8], 0.3),
    "quadratic coupling": (
        lambda x, xp: xp.stack([x[1] - x[0], -x[1] - x[0] * x[1] / 4 - xp.tanh(x[0])]),
        [0.3, 0.6],
        0.5,
    ),
    "double well": (lambda x, xp: x - x**3, [0.3], 0.5),
}
FILTERS = {"OTFPF": fpf.OTFPF(100), "EnKF": fpf.EnKF(100)}


def scores(drift, Q, R):
    """For each filter, the mean's error in posterior standard deviations, and the likelihood's."""
    rng = np.random.default_rng(0)
    records = np.array([grid.simulate(drift, Q, R, SPACING, LENGTH, rng) for _ in range(RECORDS)])
    exact = [grid.posterior(drift, Q, R, SPACING, y) for y in records]
    model = fpf.NonlinearModel(
        drift=lambda t, x, u: drift(x, jnp),
        observe=lambda t, x, u: x[0],
        Q=Q,
        R=R,
        prior=fpf.Gaussian(np.zeros(len(Q)), 1.0),
    )
    row = {}
    for name, filter in FILTERS.items():
        errors, misses = [], []
        for y, (mean, deviation, total) in zip(records, exact, strict=True):
            for key in jax.random.split(jax.random.key(len(errors)), KEYS):
                data = fpf.Samples(SPACING * np.arange(LENGTH), y)
                result = fpf.run(filter, model, data, key=key)
                errors.append(np.mean(((result.mean - mean) / deviation) ** 2))
                misses.append((result.log_likelihood - total) ** 2)
        row |= {name: np.mean(errors) ** 0.5, f"{name}, log-likelihood": np.mean(misses) ** 0.5}
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = [name for name in MODELS if all(word in name for word in sys.argv[1:])]
    report("shape", [{"drift": name, **scores(*MODELS[name])} for name in chosen])
