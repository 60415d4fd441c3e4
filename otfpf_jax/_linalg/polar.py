"""The orthogonal polar factor, which gives the optimal map between two Gaussians."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.lockstep import lockstep_loop
from .._jax.rules import attach, differentiated_as
from .kernels import UNROLLED, diagonal, epsilon, identity, matmul
from .lapack import by_lapack
from .lyapunov import inverse_root, lyapunov

# A GPU takes a fixed number of sweeps, since it would have to ask the host whether to go on.
_MAX_SWEEPS, _ENOUGH_SWEEPS = 12, 8


class _Rotated(NamedTuple):
    """The matrix after so many rounds, and the rotations that brought it there."""

    rounds: Int[Array, ""]
    m: Float[Array, "d d"]
    left: Float[Array, "d d"]
    right: Float[Array, "d d"]


def polar(m: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The orthogonal U of M = U P, with P positive semi-definite.

    From the singular value decomposition M = V Σ Wᵀ, it is U = V Wᵀ.

    Higham (1986), "Computing the polar decomposition—with applications".
    """
    return _differentiable(_values(lax.stop_gradient(m)), m)


def polar_of_each(
    stack: Float[Array, "T d d"], symmetric: Bool[Array, " T"] | None
) -> Float[Array, "T d d"]:
    """`polar` of each matrix in a stack.

    The flags mark matrices known to be `symmetric` and semi-definite. Their U is I, so a CPU
    skips them.
    """
    if symmetric is None:
        return jax.vmap(polar)(stack)

    def in_turn(stack: Array, symmetric: Array) -> Array:
        def one(both: tuple[Array, Array]) -> Array:
            return lax.cond(both[1], lambda m: identity(len(m), m), _values, both[0])

        return lax.map(one, (stack, symmetric))

    values = lax.platform_dependent(
        lax.stop_gradient(stack), symmetric, cpu=in_turn, default=lambda x, _: jax.vmap(_values)(x)
    )
    return jax.vmap(_differentiable)(values, stack)


def _values(m: Float[Array, "d d"]) -> Float[Array, "d d"]:
    if len(m) == 1:
        return jnp.where(m < 0, -1, 1).astype(m.dtype)
    return _by_jacobi(m) if len(m) <= UNROLLED else _by_svd(m)


def _differentiable(u: Float[Array, "d d"], m: Float[Array, "d d"]) -> Float[Array, "d d"]:
    return u if len(m) == 1 else attach(_polar_jvp, [u], [m])[0]


def floored_inverse_root(s: Float[Array, "d d"], least: float) -> Float[Array, "d d"]:
    """S^(-1/2) for a symmetric S whose eigenvalues are first raised to a positive `least`.

    Eigenvectors have no derivative where eigenvalues repeat. So derivatives go through
    max(a, b) = ½ (a + b + |a − b|), where a matrix's absolute value is the P of its polar form.
    """

    def by_polar_form(_: Array) -> Array:
        bound = least * identity(len(s), s)
        return inverse_root(0.5 * (s + bound + matmul(polar(s - bound).T, s - bound)))

    values, vectors = by_lapack(jnp.linalg.eigh, lax.stop_gradient(s))
    scales = lax.rsqrt(jnp.maximum(values, least))
    return differentiated_as(by_polar_form, matmul(vectors * scales, vectors.T))


def renormalise(u: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """A Newton–Schulz step, U (3 I − Uᵀ U) / 2, which keeps a long product orthogonal."""
    return matmul(u, 1.5 * identity(u.shape[1], u) - 0.5 * matmul(u.T, u))


def _polar_jvp(values: Sequence, sources: Sequence, tangents: Sequence) -> list[Array]:
    """dU = U Ω, where the skew-symmetric Ω solves Ω P + P Ω = Uᵀ dM − dMᵀ U."""
    (u,) = values
    turned = matmul(u.T, tangents[0])
    skew = lyapunov(matmul(u.T, sources[0]), turned - turned.T)
    return [matmul(u, 0.5 * (skew - skew.T))]


def _by_svd(m: Array) -> Array:
    left, _, right = by_lapack(jnp.linalg.svd, m)
    return matmul(left, right)


def _by_jacobi(m: Array) -> Array:
    """U from an SVD by two-sided Jacobi rotations, which stay orthogonal at any rank of `m`.

    Each round diagonalises the 2 × 2 block of every pair of indices (i, d − 1 − i), and a
    round-robin shift then brings up the next pairs. A sweep is d rounds.

    Kogbetliantz (1955), "Solution of linear equations by diagonalization of coefficients matrix".
    """
    d = len(m)
    fixed = 1 - d % 2

    def rotate(rows: Array, cos: Array, sin: Array) -> Array:
        rows = cos[:, None] * rows + sin[:, None] * rows[::-1]
        return jnp.vstack([rows[:fixed], rows[-1:], rows[fixed:-1]])

    @jax.jit
    def one_round(now: _Rotated) -> _Rotated:
        (cos_left, sin_left), (cos_right, sin_right) = _pair_rotations(now.m)
        m = rotate(rotate(now.m, cos_left, sin_left).T, cos_right, sin_right).T
        left, right = rotate(now.left, cos_left, sin_left), rotate(now.right, cos_right, sin_right)
        return _Rotated(now.rounds + 1, m, left, right)

    def unfinished(now: _Rotated) -> Array:
        sizes = jnp.abs(diagonal(now.m))
        large = jnp.abs(now.m) > 2 * epsilon(m) * (sizes[:, None] + sizes)
        return (large & ~jnp.eye(d, dtype=bool)).any() & (now.rounds < _MAX_SWEEPS * d)

    def fixed_sweeps(start: _Rotated) -> _Rotated:
        rounds = 2 if d == 2 else _ENOUGH_SWEEPS * d
        return lax.scan(lambda now, _: (one_round(now), None), start, length=rounds)[0]

    largest, unit = jnp.abs(m).max(), identity(d, m)
    start = _Rotated(jnp.int32(0), m / jnp.where(largest > 0, largest, 1), unit, unit)
    _, m, left, right = lax.platform_dependent(
        start, cpu=partial(lockstep_loop, unfinished, one_round), default=fixed_sweeps
    )
    return matmul(left.T, jnp.where(diagonal(m)[:, None] < 0, -right, right))


def _pair_rotations(m: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Cosines and sines of the left and right rotations that diagonalise each pair's block."""
    d = len(m)
    side = jnp.sign(d - 1 - 2 * jnp.arange(d)).astype(m.dtype)
    a, b = diagonal(m), diagonal(m[:, ::-1])
    # A 2 × 2 block is a scaled rotation plus a scaled reflection; each gives one angle.
    cos_turn, sin_turn = _half_angle(a + a[::-1], b[::-1] - b)
    cos_flip, sin_flip = _half_angle(side * (a - a[::-1]), side * (b + b[::-1]))
    cos_cos, sin_sin = cos_flip * cos_turn, sin_flip * sin_turn
    sin_cos, cos_sin = sin_flip * cos_turn, cos_flip * sin_turn
    return (cos_cos - sin_sin, sin_cos + cos_sin), (cos_cos + sin_sin, sin_cos - cos_sin)


def _half_angle(x: Array, y: Array) -> tuple[Array, Array]:
    """Cosine and sine of ½ arctan(y / x)."""
    size = jnp.maximum(jnp.abs(x), jnp.abs(y))
    size = jnp.where(y == 0, 1, size)
    x, y = jnp.where(y == 0, 1, x / size), y / size
    run = jnp.abs(x) + jnp.sqrt(x * x + y * y)
    norm = lax.rsqrt(run * run + y * y)
    return run * norm, jnp.where(x < 0, -y, y) * norm
