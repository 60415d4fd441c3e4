"""Brownian paths that are straight between the points of a fine grid on [0, 1], made with NumPy."""

from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

FINE = 4096


class Tabulated(diffrax.AbstractBrownianPath):
    """W and its integral at each point, shape (FINE + 1, d)."""

    W: jax.Array
    integral: jax.Array

    levy_area: ClassVar = diffrax.SpaceTimeLevyArea
    t0: ClassVar = 0.0
    t1: ClassVar = 1.0

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        a, b = (jnp.round(t * FINE).astype(int) for t in (t0, t1))
        change, length = self.W[b] - self.W[a], jnp.where(b > a, t1 - t0, 1)
        area = (self.integral[b] - self.integral[a]) / length - self.W[a] - change / 2
        return diffrax.SpaceTimeLevyArea(t1 - t0, change, area) if use_levy else change


def tabulated(count, d=1):
    """So many paths along a leading axis."""
    steps = np.random.default_rng(0).normal(size=(count, FINE, d)) / FINE**0.5
    W = np.pad(steps.cumsum(1), ((0, 0), (1, 0), (0, 0)))
    integral = np.pad(((W[:, 1:] + W[:, :-1]) / (2 * FINE)).cumsum(1), ((0, 0), (1, 0), (0, 0)))
    return Tabulated(jnp.asarray(W), jnp.asarray(integral))
