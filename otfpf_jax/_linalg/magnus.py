"""The flow and noise integral of a linear system whose matrices vary along the way.

A fourth-order commutator-free Magnus method with step control. Being made of exponentials, it is
stable on stiff systems, and exact wherever the matrices are constant.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays import select
from .exponential import exponentiate
from .kernels import diagonal, epsilon, identity, matmul, safe_sqrt, sandwich
from .loops import while_loop

Pair = tuple[Float[Array, "n n"], Float[Array, "n n"]]

# A step is checked against two unequal parts, so that no period hides between its nodes. The
# nodes take in both ends, so that no jump hides either, but stay just inside a jump at an end.
_CUT = (3 - 5**0.5) / 2
_PIECES = np.array([[0, 1], [0, _CUT], [_CUT, 1]])
_WEIGHTS = np.array([[3, 4, -1], [-1, 4, 3]]) / 12
_MAX_STEPS = 100_000


def exponentiate_varying(system: Callable[[Array], Pair], start: Array, span: Array) -> Pair:
    """`exponentiate` for a generator and diffusion `system(s)`, from `start` over `span`.

    The result is NaN if the matrices vary too fast to follow.
    """
    eps = epsilon(span)
    tolerance, least = (1e-9, 1e-10) if eps < 1e-10 else (2e-5, 1e-5)
    size = jnp.abs(start) + span
    margin = lax.stop_gradient(jnp.minimum(4 * eps * size / jnp.where(span > 0, span, 1), 0.01))

    def piece(begin: Array, end: Array) -> tuple[Pair, Array]:
        nodes = jnp.clip(jnp.stack([begin, (begin + end) / 2, end]), margin, 1 - margin)
        values = jax.vmap(system)(start + span * nodes)
        weights = _WEIGHTS.astype(span.dtype) * (end - begin) * span
        halves = jax.tree.map(lambda x: (weights[:, :, None, None] * x).sum(1), values)
        flows, noises = jax.vmap(partial(exponentiate, spans=jnp.ones(1, span.dtype)))(*halves)
        first, second = ((flows[k, 0], noises[k, 0]) for k in range(2))
        return _compose(first, second), jnp.abs(values[0]).max(0)

    def advance(state: tuple) -> tuple:
        count, done, step, total = state
        end = jnp.minimum(done + step, 1)
        edges = done + (end - done) * _PIECES.astype(span.dtype)
        (flows, noises), sizes = jax.vmap(piece)(*edges.T)
        whole, first, second = zip(flows, noises, strict=True)
        parts = _compose(first, second)
        grown = _compose(total, parts)
        error = _error(*lax.stop_gradient((whole, parts, grown[1], sizes.max(0), span))) / tolerance
        keep = (error <= 1) | (step <= least)
        factor = jnp.clip(0.8 * jnp.nan_to_num(error, nan=jnp.inf) ** -0.2, 0.1, 5)
        total = select(keep, grown, total)
        return (
            count + 1,
            jnp.where(keep, end, done),
            jnp.maximum((end - done) * factor, least),
            total,
        )

    def unfinished(state: tuple) -> Array:
        count, done, _, (flow, _) = state
        return (done < 1) & (count < _MAX_STEPS) & jnp.isfinite(flow).all()

    unit = identity(jax.eval_shape(system, start)[0].shape[0], span)
    begin = (jnp.asarray(0), jnp.zeros_like(span), jnp.ones_like(span), (unit, 0 * unit))
    _, done, _, (flow, noise) = while_loop(unfinished, advance, begin)
    return jnp.where(done < 1, jnp.nan, flow), noise


def _compose(first: Pair, second: Pair) -> Pair:
    return matmul(second[0], first[0]), sandwich(second[0], first[1]) + second[1]


def _error(rough: Pair, fine: Pair, total_noise: Array, sizes: Array, span: Array) -> Array:
    """The largest difference, each entry against a scale in its own units."""
    # How far each component can drive each other one within the span, by up to four links.
    times = span / jnp.maximum(1, span * safe_sqrt((sizes * sizes.T).sum(1)))
    reach = identity(len(sizes), sizes) + times[:, None] * sizes
    reach = matmul(reach, reach)
    spread = safe_sqrt(diagonal(total_noise))
    scales = matmul(reach, reach) / 4 + jnp.abs(fine[0]), spread[:, None] * spread
    ratios = [
        jnp.where(a == b, 0, jnp.abs(a - b) / scale)
        for a, b, scale in zip(rough, fine, scales, strict=True)
    ]
    return jnp.max(jnp.stack(ratios))
