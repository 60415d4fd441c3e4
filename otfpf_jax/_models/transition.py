"""How a model's state moves from one time to the next, in the forms that filters ask for."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import RealArrayLike
from .._checks import is_known_zero
from .._data.inputs import Input, Polynomial
from .._jax.threefry import Words
from .._jax.tracing import reads
from .._linalg.factored import Factored
from .._linalg.kernels import diagonal, matmul

Time = Float[Array, ""]
Vector = Float[Array, " d"]
# A user's function of (t, x, u). Whether u is an array or `None` depends on the data alone.
StateFunction = Callable[[Time, Vector, Any], RealArrayLike]


class GaussianTransition(NamedTuple):
    """dX = f dt + dB with Cov(dB) = Q dt, or in discrete time x(t + 1) = f + w with Cov(w) = Q.

    Attributes:
        dynamics: f(t, x, u), which is the drift or the map.
        diffusion: Q(t, x, u), as a matrix, a diagonal or a scalar.
        constant_cov: Q in one of those forms, or `None` if it is a function.
        may_read_state: Whether Q may differ from one particle to the next.
    """

    dynamics: Callable[[Time, Vector, Input], Vector]
    diffusion: Callable[[Time, Vector, Input], Array]
    constant_cov: Array | None
    may_read_state: bool

    @property
    def noiseless(self) -> bool:
        """Whether Q is known to be zero. That is never known of a traced Q."""
        return self.constant_cov is not None and is_known_zero(self.constant_cov)


class Drawn(NamedTuple):
    """A state that a model has drawn.

    Attributes:
        log_ratio: Zero, whose derivative belongs to the particle's log weight.
        invalid: For the name of each law that was drawn from, whether it gave NaN.
    """

    x: Float[Array, "*n d"]
    log_ratio: Float[Array, "*n"]
    invalid: dict[str, Bool[Array, "*n"]]


class Transition(NamedTuple):
    """The forms in which a model offers the law of its next state. It has at least one.

    Attributes:
        gaussian: A drift or a map, with normal noise.
        draw: In discrete time, a function (t, x, u, key, weighted) that draws the next state. Its
            last argument says whether the particle has a weight.
    """

    gaussian: GaussianTransition | None = None
    draw: Callable[[Time, Vector, Input, Words, bool], Drawn] | None = None


class LinearTransition(eqx.Module):
    """The exact transition of a linear model over a span, from the state x at its start:

        v = flow @ x + forcing @ (u, 1) + dosed + w,   Cov(w) = noise

    For samples, v is the state at the span's end. For increments, the integral of the output comes
    before that state. If the inputs are a `Polynomial`, u holds its coefficients, lowest first.
    Terms that are zero are `None`.

    Attributes:
        root: The Cholesky factor of `noise`.
        sensor: The integral of R over the span, for increments under an R that varies.
        excess: The diagonal of the state's flow minus one, which keeps the digits of a slow mode.
        dosed: What the constant part of an impulse at the span's start has become at its end.
    """

    flow: Float[Array, "n d"]
    forcing: Float[Array, "n p+1"] | None
    noise: Factored
    root: Float[Array, "n n"]
    sensor: Float[Array, "m m"] | None
    excess: Float[Array, " d"]
    dosed: Float[Array, " n"] | None = None

    def shift(self, u: Input) -> Float[Array, " n"] | float:
        """The part of v that comes from the inputs, the offsets and an impulse."""
        shift = 0.0 if self.dosed is None else self.dosed
        if self.forcing is None:
            return shift
        if self.forcing.shape[1] > 1 and u is not None:
            stacked = jnp.hstack(u.coefficients) if isinstance(u, Polynomial) else u
            shift += matmul(self.forcing[:, :-1], stacked)
        return self.forcing[:, -1] + shift

    def after(self, dose: Callable[[Array], Array]) -> "LinearTransition":
        """The impulse x ← x + dose(x), for an affine `dose`, and then this transition."""
        origin = jnp.zeros_like(self.excess)
        shifted = dataclasses.replace(self, dosed=matmul(self.flow, dose(origin)))
        if not reads(dose, origin):
            return shifted
        extra_flow = matmul(self.flow, jax.jacfwd(dose)(origin))
        excess = self.excess + diagonal(extra_flow[-len(origin) :])
        return dataclasses.replace(shifted, flow=self.flow + extra_flow, excess=excess)
