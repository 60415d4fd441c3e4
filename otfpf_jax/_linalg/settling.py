"""The stationary mean or covariance X of a stable linear model.

                 discrete time        continuous time
    mean         A X − X + C = 0      A X + C = 0
    covariance   A X Aᵀ − X + C = 0   A X + X Aᵀ + C = 0

In discrete time X is the sum of Aⁿ C (Aⁿ)ᵀ, which Smith's doubling takes by X ← X + A X Aᵀ and
A ← A². The Cayley transform brings continuous time to that form.

Where eigenvalues cluster, the powers grow a long way before they decay, and squaring them cancels
far more digits than the problem itself puts at risk. So the work is done in double-word arithmetic,
and the sum is corrected by iterative refinement. A result is NaN unless the powers vanish and the
corrections become small. Each derivative is solved and judged in the same way.

Smith (1968), "Matrix equation XA + BX = C", doi:10.1137/0116017.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.branches import unless_needed
from .._jax.primitives import Tangents
from .kernels import diagonal, epsilon, identity
from .lapack import by_lapack
from .words import Words, add, add_tangents, multiply, operation, widen

Carry = TypeVar("Carry")

# The powers must underflow within so many squarings. A slower mode is likelier to be a unit root
# that rounding has moved than one that was meant to decay.
_DOUBLINGS_DOUBLE, _DOUBLINGS_SINGLE = 47, 22
# Within so many solves, a correction must fall below this share of the solution.
_MOST_SOLVES, _TOLERANCE = 8, 1e-4
# Up to this size, two words take too little time to be worth a second program for one word.
_FEW_STATES = 4


class Equation(NamedTuple):
    """Which of the four equations is meant."""

    discrete: bool
    covariance: bool

    def propagate(self, a: Words, x: Words) -> Words:
        """The mean or covariance x, after multiplying the state by a."""
        return multiply(multiply(a, x), a.mT) if self.covariance else multiply(a, x)

    def left_side(self, a: Words, x: Words) -> Words:
        """The left side, without C."""
        if self.discrete:
            return add(self.propagate(a, x), -x)
        return add(multiply(a, x), multiply(x, a.mT)) if self.covariance else multiply(a, x)


class _Discrete(NamedTuple):
    """A discrete model with nearly the same solution, once C is propagated by `gain`."""

    matrix: Float[Array, "d d"]
    gain: Float[Array, "d d"] | None


class _Refinement(NamedTuple):
    """X so far, and by how much its last correction exceeded the tolerance."""

    x: Words
    excess: Float[Array, ""]


class _Doubling(NamedTuple):
    """Aⁿ, the sum of the first n terms, and an estimate of the relative error in Aⁿ."""

    power: Words
    total: Words
    error: Float[Array, ""]


class _Counted(NamedTuple, Generic[Carry]):
    steps: Int[Array, ""] | int
    carry: Carry


def settle(
    a: Float[Array, "d d"], c: Float[Array, "d k"], equation: Equation
) -> Float[Array, "d k"]:
    """X, with derivatives of every order. It is NaN if A is unstable or too ill-conditioned."""
    return _solve(widen(a), widen(c), equation=equation)[0]


def _values(a: Words, c: Words, equation: Equation) -> Words:
    model = _Discrete(a[0], None) if equation.discrete else _cayley(a[0], equation)

    def in_two_words() -> Words:
        x, excess = _refined(a, c, equation, model, _TOLERANCE, _MOST_SOLVES)
        # An entry that cancels to zero has no relative accuracy, so the largest sets a floor.
        return jnp.where(excess <= epsilon(x) * jnp.abs(x).max(), x, jnp.nan)

    if a.shape[-1] <= _FEW_STATES:
        return in_two_words()
    x, excess = _refined(a[:1], c[:1], equation, model, epsilon(a) ** 0.6, 2)
    return unless_needed(~(excess <= 0), in_two_words, lambda: widen(x[0]))


def _cayley(a: Float[Array, "d d"], equation: Equation) -> _Discrete:
    """With G = (r I − A)⁻¹ the matrix is 2 r G − I, and C becomes 2 G C or 2 r G C Gᵀ.

    One word is enough, since refinement takes its residual from A itself.
    """
    # Any positive r would do, and the geometric mean of the modes' rates leaves the fewest steps.
    rate, unit = jnp.exp(by_lapack(jnp.linalg.slogdet, a)[1] / len(a)), identity(len(a), a)
    inverse = by_lapack(jnp.linalg.inv, rate * unit - a)
    weight = jnp.sqrt(2 * rate) if equation.covariance else 2
    return _Discrete(2 * rate * inverse - unit, weight * inverse)


def _refined(
    a: Words, c: Words, equation: Equation, model: _Discrete, tolerance: float, most: int
) -> _Refinement:
    """X by iterative refinement, in at most so many rounds.

    Starting from zero, each round solves for the residual. That corrects the error of the round
    before, and tells how large it was.
    """

    def improve(now: _Refinement) -> _Refinement:
        correction = _doubled(model, add(equation.left_side(a, now.x), c), equation)
        x = add(now.x, correction)
        size = jnp.abs(x[0])
        if equation.covariance:
            deviations = jnp.sqrt(diagonal(size))
            size = jnp.maximum(size, deviations[:, None] * deviations)
        # No entry can be more accurate than the terms that one step sums into it.
        terms = equation.propagate(jnp.abs(model.matrix)[None], size[None])[0]
        excess = jnp.abs(correction[0]) - tolerance * size - epsilon(x) ** 1.5 * terms
        return _Refinement(x, excess.max())

    first = _Refinement(jnp.zeros_like(c), jnp.ones((), c.dtype))
    return _repeat(improve, first, most, lambda now: now.excess > 0)


def _doubled(model: _Discrete, c: Words, equation: Equation) -> Words:
    """The sum by doubling, or NaN unless the powers vanish and rounding is not the cause."""
    rounding = epsilon(c) / 2

    def double(now: _Doubling) -> _Doubling:
        power, total, error = now
        # Squaring doubles the error in a mode's decay for as long as it lasts, and adds its own.
        size = _size_of_square(power[0])
        error += jnp.minimum(size, 1) * error + rounding ** len(c) * size
        return _Doubling(
            multiply(power, power), add(total, equation.propagate(power, total)), error
        )

    error = jnp.zeros((), c.dtype)
    if model.gain is not None:
        c = widen(equation.propagate(model.gain[None], c[:1])[0], len(c))
        error = rounding * _size_of_square(model.matrix)
    most = _DOUBLINGS_DOUBLE if epsilon(c) < 1e-10 else _DOUBLINGS_SINGLE
    first = _Doubling(widen(model.matrix, len(c)), c, error)
    power, total, error = _repeat(
        double, first, most, lambda now: now.power.any() & (now.error < 1)
    )
    return jnp.where(~power.any() & (error < 1), total, jnp.nan)


def _size_of_square(x: Float[Array, "d d"]) -> Float[Array, ""]:
    """The largest diagonal entry of |x| |x|. Unlike a norm, it is free of the states' units."""
    return jnp.abs(x * x.T).sum(1).max()


def _repeat(
    step: Callable[[Carry], Carry],
    first: Carry,
    most: int,
    unfinished: Callable[[Carry], Bool[Array, ""]],
) -> Carry:
    """Takes the `most` steps. A CPU stops early once finished; a GPU would have to ask its host."""
    step = jax.jit(step)

    def until_finished() -> Carry:
        # This needs no `lockstep_loop`: it is inside a primitive, which `checkify` does not enter.
        return lax.while_loop(
            lambda now: (now.steps < most) & unfinished(now.carry),
            lambda now: _Counted(now.steps + 1, step(now.carry)),
            _Counted(0, first),
        ).carry

    return lax.platform_dependent(
        cpu=until_finished, default=lambda: lax.fori_loop(0, most, lambda _, x: step(x), first)
    )


def _jvp(
    x: Words, a: Words, c: Words, da: Words | None, dc: Words | None, *, equation: Equation
) -> Words:
    """The tangent solves the same equation, with the tangent of its left side in place of C."""
    by_a = None if da is None else jax.jvp(lambda a: equation.left_side(a, x), (a,), (da,))[1]
    return _solve(a, add_tangents(dc, by_a), equation=equation)


def _transpose(cotangent: Words, a: Words, _: None, *, equation: Equation) -> Tangents:
    """The solution is linear in C, and the adjoint equation has Aᵀ in place of A."""
    return [None, _solve(a.mT, cotangent, equation=equation)]


_solve = operation("otfpf_settle", _values, _jvp, _transpose)
