"""The exact effect of a linear model's dynamics over spans of time."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.exponential import exponentiate_finely
from .._linalg.factored import Factored
from .._linalg.kernels import diagonal, identity, matmul
from .._linalg.magnus import Pair, compose, exponentiate_varying
from .._linalg.pieces import piecewise
from . import covariance
from .base import Input, Time, dimension
from .linear import LinearModel, coefficients, varying, varying_values


class Transition(eqx.Module):
    """The law of v = flow @ x + forcing @ (u, 1) + noise, given the state x at a span's start.

    For samples v is the state at the span's end. For increments the integral of the output comes
    before it, and `sensor` is the integral of R if R varies. `root` is the noise's Cholesky factor.
    Parts that are zero are `None`. `excess` is the diagonal of the state's flow, minus one.
    """

    flow: Float[Array, "n d"]
    forcing: Float[Array, "n p+1"] | None
    noise: Factored
    root: Float[Array, "n n"]
    sensor: Float[Array, "m m"] | None
    excess: Float[Array, " d"]

    def shift(self, u: Input) -> Float[Array, " n"] | float:
        """The part of v that comes from the inputs and offsets."""
        if self.forcing is None:
            return 0.0
        return self.forcing[:, -1] + (0 if u is None else matmul(self.forcing[:, :-1], u))


def is_steady(model: LinearModel, continuous: bool) -> bool:
    """Whether a transition depends on its span alone, and not on its start."""
    return not varying(model) & _acting(continuous)


def _acting(continuous: bool) -> set[str]:
    """The coefficients that act between two rows."""
    return set("ABbQCDcR" if continuous else "ABbQ")


def discretise(
    model: LinearModel, continuous: bool, starts: Float[Array, " k"], spans: Float[Array, " k"]
) -> Transition:
    """A stack of k transitions."""
    d = dimension(model)
    m = jax.eval_shape(lambda t: coefficients(model, t).C, spans[0]).shape[0] if continuous else 0
    integrate_sensor = continuous and callable(model.R)

    def system(t: Time) -> tuple[Array, Array]:
        return _augmented(model, t, m, integrate_sensor)

    def one_more(total: Pair, start: Time, span: Time, _: Array) -> Pair:
        return compose(total, exponentiate_varying(system, start, span))

    def in_pieces(start: Time, span: Time) -> Pair:
        unit = identity(jax.eval_shape(system, start)[0].shape[0], span)
        signal = partial(varying_values, model, names=_acting(continuous))
        return piecewise(one_more, (unit, 0 * unit), signal, model.jumps, start, span)

    if is_steady(model, continuous):
        flows, noises, excess = exponentiate_finely(*system(starts[0]), spans)
    else:
        flows, noises = jax.vmap(in_pieces)(starts, spans)
        excess = jax.vmap(diagonal)(flows) - 1
    n = m + d
    end = flows.shape[-1] - m * integrate_sensor
    noise = jax.vmap(Factored.of_matrix)(noises[:, :n, :n])
    return Transition(
        flows[:, :n, m:n],
        flows[:, :n, n:end] if end > n else None,
        noise,
        jax.vmap(Factored.cholesky)(noise),
        noises[:, end:, end:] if integrate_sensor else None,
        excess[:, m:n],
    )


def _augmented(model: LinearModel, t: Time, m: int, integrate_sensor: bool) -> tuple[Array, Array]:
    """The generator and diffusion of (∫ output, X, u, 1, W), leaving out the parts not needed."""
    now = coefficients(model, t)
    d = len(now.A)
    gains = [gain for gain in (now.B, now.D) if gain is not None]
    forced = bool(gains) or now.b is not None or now.c is not None
    p = gains[0].shape[1] if gains else 0

    def rows(matrix: Array, gain: Array | None, offset: Array | None) -> Array:
        zeros = jnp.zeros((len(matrix), p + 1), matrix.dtype)
        forcing = [zeros[:, :p] if gain is None else gain]
        forcing.append(zeros[:, p:] if offset is None else offset[:, None])
        return jnp.hstack([matrix, *forcing]) if forced else matrix

    generator = rows(now.A, now.B, now.b)
    if m:
        generator = jnp.vstack([rows(now.C, now.D, now.c), generator])
    size = m + generator.shape[1] + m * integrate_sensor
    generator = jnp.pad(generator, ((0, size - m - d), (m, m * integrate_sensor)))
    diffusion = jnp.pad(covariance.dense(now.Q, d), (m, size - m - d))
    if integrate_sensor:
        diffusion += jnp.pad(covariance.dense(now.R, m), (size - m, 0))
    return generator, diffusion
