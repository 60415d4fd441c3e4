"""The Silverbox's Duffing model in plain JAX: RK4, an extended Kalman filter, and Fisher scoring.

The parameters are w, z, g, c₂, c₃ and o, and for the filter then log q and log r.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.interpolate import make_interp_spline

jax.config.update("jax_enable_x64", True)

START = np.array([0.6, 0.1, 1, 0, 0, 0, np.log(1e-4), np.log(1e-6)])


def drift(p, x, u):
    w, z, g, c2, c3, o = p[:6]
    spring = x[0] + c2 * x[0] ** 2 + c3 * x[0] ** 3 - g * u - o
    return jnp.array([x[1], -2 * z * w * x[1] - w**2 * spring])


def at_stages(u, degree, steps):
    """The input at the start, middle and end of each of so many RK4 steps in every row."""
    rows = np.arange(len(u))
    offsets = (np.arange(steps)[:, None] + [0, 0.5, 1]) / steps
    return make_interp_spline(rows, u, degree)(rows[:-1, None, None] + offsets)


def through_row(field, y, stages):
    h = 1 / len(stages)

    def step(y, u):
        k1 = field(y, u[0])
        k2 = field(y + h / 2 * k1, u[1])
        k3 = field(y + h / 2 * k2, u[1])
        k4 = field(y + h * k3, u[2])
        return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), None

    return lax.scan(step, y, stages)[0]


@jax.jit
def free_run(p, stages):
    def row(x, own):
        x = through_row(lambda x, u: drift(p, x, u), x, own)
        return x, x[0]

    return jnp.append(0, lax.scan(row, jnp.zeros(2), stages)[1])


def innovations(p, stages, y):
    """Each row's innovation and its variance. The belief is the mean, above the covariance."""

    def field(belief, u):
        slope = jax.jacfwd(drift, 1)(p, belief[0], u)
        grown = (slope[:, :, None] * belief[1:]).sum(1)
        noise = jnp.diag(jnp.array([0, jnp.exp(p[6])]))
        return jnp.vstack([drift(p, belief[0], u), grown + grown.T + noise])

    def update(belief, y):
        mean, cov = belief[0], belief[1:]
        e, s = y - mean[0], cov[0, 0] + jnp.exp(p[7])
        gain = cov[0] / s
        return jnp.vstack([mean + gain * e, cov - s * jnp.outer(gain, gain)]), jnp.array([e, s])

    def row(belief, own):
        return update(through_row(field, belief, own[0]), own[1])

    belief, first = update(jnp.vstack([jnp.zeros(2), 0.01 * jnp.eye(2)]), y[0])
    return jnp.vstack([first, lax.scan(row, belief, (stages, y[1:]))[1]]).T


def log_likelihood(p, stages, y):
    e, s = innovations(p, stages, y)
    return -0.5 * (jnp.log(2 * np.pi * s) + e**2 / s).sum()


def by_scoring(stages, y):
    """The estimates and their log-likelihood."""
    both = jax.jit(jax.jacfwd(lambda p: (innovations(p, stages, y),) * 2, has_aux=True))

    def evaluate(p):
        (de, ds), (e, s) = map(np.asarray, both(p))
        root = np.vstack([de / s[:, None] ** 0.5, ds / s[:, None] / 2**0.5])
        gradient = -(e / s) @ de + 0.5 * ((e**2 / s - 1) / s) @ ds
        return -0.5 * (np.log(2 * np.pi * s) + e**2 / s).sum(), gradient, root.T @ root

    p, damping, sizes = START, 1e-2, 0
    value, gradient, information = evaluate(p)
    for _ in range(200):
        sizes = np.maximum(sizes, np.diag(information))
        trial = p + np.linalg.solve(information + damping * np.diag(sizes), gradient)
        found = evaluate(trial)
        if abs(found[0] - value) < 1e-4:
            break
        if found[0] > value:
            p, (value, gradient, information), damping = trial, found, damping / 10
        else:
            damping *= 10
    return p, value
