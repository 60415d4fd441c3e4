"""Error against wall time on the double well to t = 10: our default beside diffrax's solvers.

The error is the bias of E[x²], averaged over t = 1, …, 10. It is far below the scatter of 1,000
paths, so it is found apart: each method and a fine reference follow the same Brownian paths.
diffrax is timed with its fastest path, and called directly.
"""

import functools
import sys
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import race, report

import otfpf_jax as fpf

MODEL, TS, PATHS = fpf.problems.double_well(), np.arange(11.0), 1000
SIGMA, KEY = float(MODEL.Q) ** 0.5, jax.random.key(0)
FINE, ROUNDS = 1024, int(sys.argv[1]) if sys.argv[1:] else 40
CELLS, PEERS = (4, 8), {"ShARK": (8, 16, 32), "Heun": (16, 32, 64)}


class Tabulated(diffrax.AbstractBrownianPath):
    """W and its integral on the fine grid."""

    W: jax.Array
    integral: jax.Array

    levy_area: ClassVar = diffrax.SpaceTimeLevyArea
    t0: ClassVar = 0.0
    t1: ClassVar = 10.0

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        def at(table, t):
            k = jnp.minimum(jnp.floor(t * FINE).astype(int), len(table) - 2)
            return table[k] + (t * FINE - k) * (table[k + 1] - table[k])

        change = at(self.W, t1) - at(self.W, t0)
        mean = (at(self.integral, t1) - at(self.integral, t0)) / (t1 - t0)
        area = mean - at(self.W, t0) - change / 2
        return diffrax.SpaceTimeLevyArea(t1 - t0, change, area) if use_levy else change


def drift(t, x, args):
    return x - x**3


def by_diffrax(name, steps, start, path):
    noise = diffrax.ControlTerm(lambda t, x, args: jnp.full((1, 1), SIGMA), path)
    return diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(drift), noise),
        getattr(diffrax, name)(),
        0,
        10,
        1 / steps,
        start,
        saveat=diffrax.SaveAt(ts=TS),
        adjoint=diffrax.ForwardMode(),
    ).ys[:, 0]


def ours(key, **options):
    return fpf.simulate(MODEL, TS, kind=fpf.Samples, key=key, **options)[0][:, 0]


def differences(key):
    """For one path, each method's mean of x² less the reference's."""
    kicks = jax.random.normal(jax.random.fold_in(key, 99), (10 * FINE, 1)) / FINE**0.5
    W = jnp.pad(kicks.cumsum(0), ((1, 0), (0, 0)))
    path = Tabulated(W, jnp.pad(((W[1:] + W[:-1]) / (2 * FINE)).cumsum(0), ((1, 0), (0, 0))))
    found = {"default": ours(key, path=path)}
    found |= {f"dt = 1/{cells}": ours(key, path=path, dt=1 / cells) for cells in CELLS}
    start = found["default"][:1]
    found |= {
        f"{name}, dt = 1/{steps}": by_diffrax(name, steps, start, path)
        for name, counts in PEERS.items()
        for steps in counts
    }

    def fine_step(x, kick):
        ahead = x + drift(0, x, 0) / FINE + SIGMA * kick
        x = ahead + (drift(0, ahead, 0) - drift(0, x, 0)) / (2 * FINE)
        return x, x[0]

    exact = jax.lax.scan(fine_step, start, kicks)[1][FINE - 1 :: FINE]
    return {name: (x[1:] ** 2 - exact**2).mean() for name, x in found.items()}


def timed_peer(name, steps):
    area = diffrax.BrownianIncrement if name == "Heun" else diffrax.SpaceTimeLevyArea

    def one(key):
        start, key = jax.random.split(key)
        path = diffrax.UnsafeBrownianPath((1,), key, area)
        return by_diffrax(name, steps, jax.random.normal(start, (1,)), path)

    return jax.vmap(one)


def forecast(filter, keys):
    blank = fpf.Samples(TS, np.full(len(TS), np.nan))
    return fpf.run(filter, MODEL, blank, key=keys[0]).var


if __name__ == "__main__":
    batch = jax.jit(jax.vmap(differences))
    rounds = [batch(jax.random.split(key, PATHS)) for key in jax.random.split(KEY, ROUNDS)]
    errors = {name: np.concatenate([x[name] for x in rounds]) for name in rounds[0]}

    cases = {"`simulate`": ("default", jax.vmap(ours))}
    for kind in (fpf.EnKF, fpf.BootstrapFilter):
        for cells in CELLS:
            run = functools.partial(forecast, kind(PATHS, dt=1 / cells))
            cases[f"`{kind.__name__}`, dt = 1/{cells}"] = f"dt = 1/{cells}", run
    for name, counts in PEERS.items():
        labels = {f"{name}, dt = 1/{steps}": steps for steps in counts}
        cases |= {label: (label, timed_peer(name, steps)) for label, steps in labels.items()}
    keys = jax.random.split(KEY, PATHS)
    times = race(*(functools.partial(jax.jit(run), keys) for _, run in cases.values()), seconds=8)
    rows = [
        {
            "method": label,
            "ms": 1e3 * seconds,
            "bias": errors[name].mean(),
            "its standard error": errors[name].std() / len(errors[name]) ** 0.5,
            "mean error of one path": np.abs(errors[name]).mean(),
        }
        for (label, (name, _)), seconds in zip(cases.items(), times, strict=True)
    ]
    report("sde", rows)
