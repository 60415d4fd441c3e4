"""How often `FilterWarning` is given when the model is right, and when it is wrong.

With the argument `cost`, it measures what the checks add to the time of a run instead.
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import SPACING, Q, R, base_case, linear_model, matrices, race, report

import otfpf_jax as fpf

RECORDS = 1000


class Case(NamedTuple):
    """Records drawn from `truth`, and filtered with `model`, which by default is the same."""

    name: str
    filter: Any
    truth: Any
    rows: int
    model: Any = None
    spacing: float = SPACING
    kind: type = fpf.Samples
    edit: Any = None

    def result(self, key):
        data_key, edit_key, key = jax.random.split(key, 3)
        ts = self.spacing * np.arange(self.rows)
        data = fpf.simulate(self.truth, ts, kind=self.kind, key=data_key)[1]
        if self.edit:
            data = fpf.Samples(ts, self.edit(data.y, edit_key))
        return fpf.run(self.filter, self.model or self.truth, data, key=key, throw=False)


def with_gaps(y, key):
    """Three values in ten are missing, and channel k is read at every (k + 1)-th row."""
    due = np.arange(len(y))[:, None] % np.arange(1, y.shape[1] + 1) == 0
    return jnp.where(due & jax.random.bernoulli(key, 0.7, y.shape), y, jnp.nan)


def with_a_code(y, key):
    return y.at[jax.random.randint(key, (), 0, len(y))].set(-999.0)


def with_a_cycle(amplitude):
    return lambda y, key: y + amplitude * np.sin(2 * np.pi * np.arange(len(y)) / 12)[:, None]


def with_a_noisy_spell(y, key):
    return y.at[500:550].add(4 * R**0.5 * jax.random.normal(key, (50, 1)))


def scalar(A=-0.5, Q=Q, R=R, variance=1.0):
    return fpf.LinearModel(A=A, C=1, Q=Q, R=R, prior=fpf.Gaussian(0.0, variance))


def right_models():
    one, base, wide = scalar(), linear_model(*matrices(4, 2)), linear_model(*matrices(4, 40))
    well, lorenz = fpf.problems.double_well(), fpf.problems.lorenz63()
    kalman, bootstrap = fpf.Kalman(), fpf.BootstrapFilter(500)
    for rows in (1, 10, 100, 1000, 100_000):
        yield Case("Kalman, 1 channel", kalman, one, rows)
    for rows in (5, 300):
        yield Case("Kalman, 40 channels", kalman, wide, rows)
    yield Case("Kalman, 5 with gaps", kalman, linear_model(*matrices(4, 5)), 1000, edit=with_gaps)
    yield Case("Kalman, increments", kalman, base, 1000, kind=fpf.Increments)
    yield Case("OTFPF(20), 2 channels", fpf.OTFPF(20), base, 300)
    yield Case("EnKF(10), 1 channel", fpf.EnKF(10), one, 3000)
    yield Case("EnKF(30), 2 channels", fpf.EnKF(30), base, 300)
    yield Case("FPF(50), increments", fpf.FPF(50), base, 300, kind=fpf.Increments)
    for rows in (10, 1000):
        yield Case("BootstrapFilter(500), 1 channel", bootstrap, one, rows)
    yield Case("BootstrapFilter(500), 2 channels", bootstrap, base, 100)
    yield Case("OTFPF(20), double well", fpf.OTFPF(20), well, 300, spacing=0.5)
    yield Case("EnKF(10), double well", fpf.EnKF(10), well, 300, spacing=0.5)
    yield Case("OTFPF(20), Lorenz-63", fpf.OTFPF(20, inflation=1.02), lorenz, 200)
    yield Case("OTFPF(10), Lorenz-63, inflated", fpf.OTFPF(10, inflation=1.2), lorenz, 200)
    yield Case("EnKF(10), inflated", fpf.EnKF(10, inflation=1.1), base, 300)
    inflated = fpf.OTFPF(24, inflation=1.05, rotate=True)
    yield Case("OTFPF(24), Lorenz-96", inflated, fpf.problems.lorenz96(), 100, spacing=0.05)


def wrong_models():
    one, kalman, bootstrap = scalar(), fpf.Kalman(), fpf.BootstrapFilter(500)
    moving, stepped = (
        fpf.LinearModel(A=A, C=[1, 0], Q=0.01, prior=fpf.Gaussian([0, 1], 1.0))
        for A in ([[0, 1], [0, 0]], [[1, 1], [0, 1]])
    )
    yield Case("one reading of −999", kalman, one, 100, edit=with_a_code)
    yield Case("transition matrix as A", kalman, moving, 50, stepped, spacing=1.0)
    for factor in (2, 5, 10):
        yield Case(f"R {factor} times too small", kalman, one, 100, scalar(R=R / factor))
    yield Case("Q 100 times too small", kalman, one, 300, scalar(Q=Q / 100))
    yield Case("Q 100 times too large", kalman, one, 300, scalar(Q=Q * 100))
    for size in (0.5, 1.0):
        yield Case(f"a cycle of amplitude {size}", kalman, one, 1000, edit=with_a_cycle(size))
    yield Case("50 noisy rows", kalman, one, 1000, edit=with_a_noisy_spell)
    yield Case("weights, diffuse prior", bootstrap, one, 10, scalar(variance=1e6))
    yield Case("weights, precise sensor", bootstrap, scalar(R=1e-6), 10)
    yield Case("weights, 20 channels", bootstrap, linear_model(*matrices(20, 20)), 10)


def rates():
    cases = [(True, case) for case in right_models()] + [(False, case) for case in wrong_models()]
    for seed, (right, case) in enumerate(cases):
        key = jax.random.key(seed)
        trusted = fpf.replicate(lambda key, case=case: case.result(key).trusted, RECORDS, key=key)
        warned = int((~trusted).sum())
        print(f"{case.name}, {case.rows} rows: {warned}", file=sys.stderr)
        yield dict(case=case.name, rows=case.rows, right=right, records=RECORDS, warned=warned)


def costs():
    """The compiler drops the checks from a program that does not return their verdict."""
    for filter, d, m, rows in [
        (fpf.Kalman(), 1, 1, 100_000),
        (fpf.Kalman(), 4, 2, 1000),
        (fpf.Kalman(), 4, 2, 100_000),
        (fpf.Kalman(), 4, 40, 1000),
        (fpf.OTFPF(100), 4, 2, 1000),
        (fpf.BootstrapFilter(500), 4, 2, 1000),
    ]:
        A, C, data = base_case(d, m, rows)

        def run(model, data, checked, filter=filter):
            result = fpf.run(filter, model, data, key=jax.random.key(0), throw=False)
            kept = result.mean, result.var, result.cov, result.ess, result.innovations
            rest = result.observed, result.log_likelihood, result.state
            return result if checked else (kept, rest)

        compiled, model = jax.jit(run, static_argnums=2), linear_model(A, C)
        plain, checked = race(
            *(lambda c=c, f=compiled, x=(model, data): f(*x, c) for c in (False, True))
        )
        name, share = type(filter).__name__, checked / plain - 1
        yield dict(filter=name, d=d, m=m, rows=rows, ms=1e3 * plain, percent_added=100 * share)


if __name__ == "__main__":
    if sys.argv[1:] == ["cost"]:
        report("cost_of_warnings", costs())
    else:
        report("false_alarms", rates())
