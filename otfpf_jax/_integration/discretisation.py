"""The exact transitions of a linear model over given spans of time.

Over a span h, the equation dz = M z dt + dB, Cov(dB) = N dt, gives z′ = F z + w, with

    F = exp(M h),    Cov(w) = ∫₀ʰ exp(M s) N exp(M s)ᵀ ds.

Inputs, offsets and the output's integral are made components of z, so that these two matrices hold
all the integrals that a transition needs; see Van Loan (1978), "Computing integrals involving the
matrix exponential". `_linalg/exponential.py` computes them if M and N are constant, and `magnus.py`
if they vary. A discrete model's steps are multiplied together.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._data.inputs import Input
from .._jax.branches import select
from .._jax.loops import while_loop
from .._linalg.exponential import exponentiate_finely
from .._linalg.factored import Factored
from .._linalg.kernels import diagonal, identity
from .._models import covariance
from .._models.base import AbstractModel, dimension
from .._models.coefficients import (
    ALL,
    DYNAMICS,
    coefficients,
    input_driven_names,
    varying_names,
    varying_values,
)
from .._models.transition import LinearTransition, Time
from .magnus import COUPLINGS, Pair, compose, exponentiate_varying
from .pulses import piecewise
from .whole_steps import repeat_steps


def is_steady(model: AbstractModel, increments: bool) -> bool:
    """Whether a transition depends on its span alone, and not on its start or its inputs."""
    return not varying_names(model) & set(_acting(increments))


def varies_within_rows(model: AbstractModel, increments: bool, degree: int) -> bool:
    """Whether the dynamics change between two rows, under inputs of this degree in time."""
    changing = varying_names(model) if degree else varying_names(model) - input_driven_names(model)
    return bool(changing & set(_acting(increments)))


def _acting(increments: bool) -> str:
    """The coefficients that act between two rows."""
    return ALL if increments else DYNAMICS


def discretise(
    model: AbstractModel,
    integrals: int,
    degree: int,
    starts: Float[Array, " k"],
    spans: Float[Array, " k"],
    held: Input = None,
) -> LinearTransition:
    """A stack of k transitions. `held` has a row for each, unless the model is steady.

    `integrals` is the number of channels if the data are increments, and else zero. Between rows,
    the inputs are polynomials of this `degree` in time.
    """
    system = _System(model, integrals, degree)
    if is_steady(model, integrals > 0):
        flows, noises, excess = system.constant(starts[0], spans, None)
    elif varies_within_rows(model, integrals > 0, degree):
        flows, noises = jax.vmap(system.changing)(starts, spans, held)
        excess = jax.vmap(diagonal)(flows) - 1
    else:
        each = jax.vmap(system.constant)(starts, spans[:, None], held)
        flows, noises, excess = (x[:, 0] for x in each)
    m, n = system.integrals, system.integrals + dimension(model)
    end = flows.shape[-1] - system.sensor_size
    noise = jax.vmap(Factored.of_matrix)(noises[:, :n, :n])
    return LinearTransition(
        flows[:, :n, m:n],
        flows[:, :n, n:end] if end > n else None,
        noise,
        jax.vmap(Factored.cholesky)(noise),
        noises[:, end:, end:] if system.sensor_size else None,
        excess[:, m:n],
    )


class _System(NamedTuple):
    """The model as one linear system in z = (Y, X, u₀, u₁, …, 1, W), less the parts not needed:

        dY = (C X + D u₀ + c) dt,    dX = (A X + B u₀ + b) dt + dV,    duₖ = (k + 1) uₖ₊₁ dt.

    Y is the output's integral, for increments. The uₖ are the Taylor coefficients of the inputs at
    the present time, up to their `degree`. W is the noise of increments, and is there only to
    integrate an R that varies.
    """

    model: AbstractModel
    integrals: int
    degree: int

    @property
    def sensor_size(self) -> int:
        return self.integrals * callable(self.model.R)

    def constant(self, t: Time, spans: Float[Array, " k"], u: Input) -> tuple[Array, Array, Array]:
        """F, Cov(w) and diag(F) − 1 for each span, with the matrices held as at time t."""
        if not self.model.discrete:
            return exponentiate_finely(*self.matrices(t, u), spans)
        flows, noises = _powers(self.matrices(t, u), spans)
        return flows, noises, jax.vmap(diagonal)(flows) - 1

    def changing(self, start: Time, span: Time, u: Input) -> Pair:
        """F and Cov(w) over one span, along which the matrices vary."""
        at = partial(self.matrices, u=u)
        unit = identity(jax.eval_shape(at, start)[0].shape[0], span)
        if self.model.discrete:
            return repeat_steps(
                lambda total, t, _: compose(total, at(t)), (unit, 0 * unit), start, span
            )

        def one_more(total: Pair, start: Time, span: Time, _: Array) -> Pair:
            # A curved input drives the state through a longer chain of components.
            chain = COUPLINGS + max(self.degree - 1, 0)
            return compose(total, exponentiate_varying(at, start, span, chain))

        signal = partial(varying_values, self.model, u=u, names=_acting(self.integrals > 0))
        return piecewise(one_more, (unit, 0 * unit), signal, self.model.jumps, start, span)

    def matrices(self, t: Time, u: Input) -> Pair:
        """M and N, or for a discrete model the F and Cov(w) of one step."""
        now, m = coefficients(self.model, t, u, _acting(self.integrals > 0)), self.integrals
        d, gains = len(now.A), [gain for gain in (now.B, now.D) if gain is not None]
        forced = bool(gains) or now.b is not None or now.c is not None
        p = gains[0].shape[1] if gains else 0
        higher = p * self.degree

        def rows(matrix: Array, gain: Array | None, offset: Array | None) -> Array:
            def zeros(columns: int) -> Array:
                return jnp.zeros((len(matrix), columns), matrix.dtype)

            forcing = [zeros(p) if gain is None else gain, zeros(higher)]
            forcing.append(zeros(1) if offset is None else offset[:, None])
            return jnp.hstack([matrix, *forcing]) if forced else matrix

        generator = rows(now.A, now.B, now.b)
        if m:
            generator = jnp.vstack([rows(now.C, now.D, now.c), generator])
        if higher:
            growth = np.kron(_taylor_growth(self.degree, self.model.discrete), np.eye(p))
            growth = np.pad(growth, ((0, 0), (d, 1)))
            generator = jnp.vstack([generator, growth.astype(generator.dtype)])
        size = m + generator.shape[1] + self.sensor_size
        generator = jnp.pad(generator, ((0, size - len(generator)), (m, self.sensor_size)))
        if self.model.discrete:
            generator += jnp.diag(jnp.arange(size) >= d).astype(generator.dtype)
        diffusion = jnp.pad(covariance.dense(now.Q, d), (m, size - m - d))
        if self.sensor_size:
            diffusion += jnp.pad(covariance.dense(now.R, m), (size - m, 0))
        return generator, diffusion


def _taylor_growth(degree: int, discrete: bool) -> Float[np.ndarray, "degree degree+1"]:
    """How each Taylor coefficient of a polynomial but the last grows with the higher ones.

    Its rate is (k + 1) uₖ₊₁, and in one whole step it gains C(j, k) uⱼ from each j > k.
    """
    binomials = np.array([[math.comb(j, k) for j in range(degree + 1)] for k in range(degree)])
    higher = np.triu(binomials, 1)
    return higher if discrete else np.tril(higher, 1)


class _Squaring(NamedTuple):
    """After j rounds, `square` is 2ʲ steps, and `totals` holds the counts' bits 0 to j."""

    higher_bits: Float[Array, " k"]
    square: Pair
    totals: Pair


def _powers(one: Pair, counts: Float[Array, " k"]) -> Pair:
    """F and Cov(w) for each whole number of steps like `one`, by repeated squaring."""
    counts = lax.stop_gradient(jnp.round(jnp.nan_to_num(counts, posinf=0)).clip(0))
    unit = identity(len(one[0]), one[0])

    def next_bit(now: _Squaring) -> _Squaring:
        square = compose(now.square, now.square)
        longer = jax.vmap(compose, (0, None))(now.totals, square)
        return _Squaring(
            higher_bits=now.higher_bits // 2,
            square=square,
            totals=jax.vmap(select)(now.higher_bits % 2 == 1, longer, now.totals),
        )

    # The lowest bit is dealt with here, so that single steps never enter the loop.
    totals = jax.vmap(select, (0, None, None))(counts % 2 == 1, one, (unit, 0 * unit))
    first = _Squaring(higher_bits=counts // 2, square=one, totals=totals)
    return while_loop(lambda now: (now.higher_bits > 0).any(), next_bit, first).totals
