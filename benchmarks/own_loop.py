"""Our stepping loop and written-out Tsit5, each beside diffrax's own.

The work is a forecast of 40 particles of Lorenz-63 through 200 rows, under one controller.
"""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import race, report, timed

import otfpf_jax as fpf

TS, START = 0.25 * np.arange(200), 1 + np.random.default_rng(0).normal(size=(40, 3))
CONTROLLER = diffrax.PIDController(rtol=1e-6, atol=1e-6)


def drift(rho, t, x, u):
    return jnp.stack([10 * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def ours(solver, rho):
    model = fpf.NonlinearModel(
        drift=functools.partial(drift, rho),
        observe=lambda t, x, u: x[0],
        Q=0,
        prior=fpf.Gaussian(np.zeros(3), 1),
    )
    filter = fpf.FPF(len(START), solver=solver, stepsize_controller=CONTROLLER)
    blank = fpf.Samples(TS, np.full(len(TS), np.nan))
    return fpf.run(filter, model, blank, particles=START, key=jax.random.key(0)).mean.mean()


def by_diffeqsolve(adjoint, rho):
    """The forecast alone, without our update and checks."""
    term = diffrax.ODETerm(jax.vmap(functools.partial(drift, rho), (None, 0, None)))

    def row(x, t):
        options = {"stepsize_controller": CONTROLLER, "adjoint": adjoint}
        x = diffrax.diffeqsolve(term, diffrax.Tsit5(), t, t + 0.25, None, x, **options).ys[0]
        return x, x.mean()

    return jax.lax.scan(row, jnp.asarray(START), TS[:-1])[1].mean()


CASES = {
    "our loop, our Tsit5": functools.partial(ours, None),
    "our loop, diffrax's Tsit5": functools.partial(ours, diffrax.Tsit5()),
    "diffeqsolve, reverse mode only": functools.partial(
        by_diffeqsolve, diffrax.RecursiveCheckpointAdjoint()
    ),
    "diffeqsolve, both modes": functools.partial(by_diffeqsolve, diffrax.DirectAdjoint()),
}

if __name__ == "__main__":
    rows = [{"method": name} for name in CASES]
    for kind, transform in {"value": lambda f: f, "gradient": jax.grad}.items():
        calls = [functools.partial(jax.jit(transform(f)), 28.0) for f in CASES.values()]
        firsts = [timed(call) for call in calls]
        for row, first, warm in zip(rows, firsts, race(*calls), strict=True):
            row |= {f"{kind}, first call (s)": first, f"{kind} (ms)": 1e3 * warm}
    report("own_loop", rows)
