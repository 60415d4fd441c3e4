"""The flow F and noise covariance V of a linear system whose matrices vary in time:

    dF/dt = M(t) F,    dV/dt = M(t) V + V M(t)ᵀ + N(t),    from F = I and V = 0.

The method is the fourth-order commutator-free Magnus integrator of Blanes and Moan (2006), "Fourth-
and sixth-order commutator-free Magnus integrators for linear and non-linear dynamical systems",
with its integrals by Simpson's rule. From M at the start, middle and end of a step of length h,

    F ← exp(h (−M₀ + 4 M½ + 3 M₁) / 12) exp(h (3 M₀ + 4 M½ − M₁) / 12) F,

and each exponential brings the noise of the same mix of N. Being made of exponentials, the method
is stable on stiff systems, and exact wherever the matrices are constant. The steps adapt.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from .._jax.branches import select
from .._jax.loops import while_loop
from .._jax.promotion import usual_promotion
from .._jax.tracing import closure_converted, jvp_of_some, probing_direction
from .._linalg.exponential import exponentiate
from .._linalg.kernels import diagonal, epsilon, identity, matmul, safe_sqrt, sandwich
from .pulses import margin

# The matrices (M, N), or their integrals (F, V).
Pair = tuple[Float[Array, "n n"], Float[Array, "n n"]]

# A step's error is its difference from the same step in two parts. The parts are unequal, so that
# no period hides between the nodes. The nodes include both ends, so that no jump hides either.
_CUT = (3 - 5**0.5) / 2
_WHOLE_AND_PARTS = np.array([[0, 1], [0, _CUT], [_CUT, 1]])
_WEIGHTS = np.array([[3, 4, -1], [-1, 4, 3]]) / 12
_MAX_STEPS = 100_000
# Under differentiation, the error is that of the matrices moved along their derivative by this
# share of their size.
_PERTURBATION = 1e-3
# The error allows for one component driving another through a chain of at least so many couplings.
COUPLINGS = 4


class _State(NamedTuple):
    """The position and the next step are fractions of the span."""

    attempts: Int[Array, ""]
    position: Float[Array, ""]
    step: Float[Array, ""]
    total: Pair


def exponentiate_varying(
    system: Callable[[Array], Pair], start: Array, span: Array, couplings: int = COUPLINGS
) -> Pair:
    """(F, V) from `start` over `span`, where `system(t)` gives (M, N).

    The result is NaN if the matrices vary too fast to follow.
    """
    return _exponentiate(couplings, *closure_converted(system, start), start, span)


def compose(first: Pair, second: Pair) -> Pair:
    """(F₂ F₁, F₂ V₁ F₂ᵀ + V₂), for one span and then another."""
    return matmul(second[0], first[0]), sandwich(second[0], first[1]) + second[1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _exponentiate(
    couplings: int, system: Callable, parameters: list, start: Array, span: Array
) -> Pair:
    return _solve(partial(system, parameters), None, couplings, start, span)


@partial(_exponentiate.defjvp, symbolic_zeros=True)
@usual_promotion()
def _exponentiate_jvp(
    couplings: int, system: Callable, primals: tuple, tangents: tuple
) -> tuple[Pair, Pair]:
    # Steps that suit the value may not suit the derivative, as where an amplitude is zero.
    given = [None if type(x) is SymbolicZero else x for x in (*tangents[0], *tangents[1:])]
    parameters = lax.stop_gradient(primals[0])
    moving, start = [x is not None for x in given[:-2]], lax.stop_gradient(primals[1])
    direction = probing_direction(lambda arrays: system(arrays, start), parameters, moving)

    def sensitivity(t: Array) -> Pair:
        return jvp_of_some(lambda arrays: system(arrays, t), parameters, direction)[1]

    def solve(flat: list) -> Pair:
        return _solve(partial(system, flat[:-2]), sensitivity, couplings, *flat[-2:])

    return jvp_of_some(solve, [*primals[0], *primals[1:]], given)


def _solve(
    system: Callable, sensitivity: Callable | None, couplings: int, start: Array, span: Array
) -> Pair:
    """(F, V). The steps also resolve `sensitivity(t)`, a derivative of (M, N), if it is given."""
    tolerance, shortest = (1e-9, 1e-10) if epsilon(span) < 1e-10 else (2e-5, 1e-5)
    inset = margin(start, span)

    def at(function: Callable, positions: Array) -> Pair:
        # The nodes stay just inside the span, on this side of any jump at its ends.
        times = start + span * jnp.clip(positions, inset, 1 - inset)
        return jax.vmap(jax.vmap(function))(times)

    if sensitivity is not None:
        grid = jnp.linspace(0, 1, 12, dtype=span.dtype)[None]
        multiples = jax.tree.map(
            partial(_perturbation, span), at(system, grid), at(sensitivity, grid)
        )

    def advance(now: _State) -> _State:
        end = jnp.minimum(now.position + now.step, 1)
        edges = now.position + (end - now.position) * _WHOLE_AND_PARTS.astype(span.dtype)
        nodes = jnp.stack([edges[:, 0], edges.mean(1), edges[:, 1]], 1)
        values, lengths = at(system, nodes), span * (edges[:, 1] - edges[:, 0])
        if sensitivity is not None:
            # The whole and its parts are perturbed for the error. The two true parts follow them.
            values = jax.tree.map(
                lambda x, dx, size: jnp.concatenate([lax.stop_gradient(x + size * dx), x[1:]]),
                values,
                jax.tree.map(jnp.nan_to_num, at(sensitivity, nodes)),
                multiples,
            )
            lengths = jnp.concatenate([lengths, lengths[1:]])
        results = list(zip(*jax.vmap(_magnus_step)(values, lengths), strict=True))
        grown = compose(now.total, compose(*results[-2:]))
        sizes = jnp.abs(values[0]).max((0, 1))
        compared = results[0], compose(*results[1:3]), grown[1], sizes, span
        error = _error(*lax.stop_gradient(compared), couplings) / tolerance
        accepted = (error <= 1) | (now.step <= shortest)
        factor = jnp.clip(0.8 * jnp.nan_to_num(error, nan=jnp.inf) ** -0.2, 0.1, 5)
        return _State(
            attempts=now.attempts + 1,
            position=jnp.where(accepted, end, now.position),
            step=jnp.maximum((end - now.position) * factor, shortest),
            total=select(accepted, grown, now.total),
        )

    def unfinished(now: _State) -> Array:
        return (now.position < 1) & (now.attempts < _MAX_STEPS) & jnp.isfinite(now.total[0]).all()

    unit = identity(jax.eval_shape(system, start)[0].shape[0], span)
    first = _State(
        attempts=jnp.asarray(0),
        position=jnp.zeros_like(span),
        step=jnp.ones_like(span),
        total=(unit, 0 * unit),
    )
    end = while_loop(unfinished, advance, first)
    return jnp.where(end.position < 1, jnp.nan, end.total[0]), end.total[1]


def _magnus_step(values: Pair, length: Array) -> Pair:
    """One step, from the matrices at its start, its middle and its end."""
    weights = _WEIGHTS.astype(length.dtype) * length
    halves = jax.tree.map(lambda x: (weights[:, :, None, None] * x).sum(1), values)
    flows, noises = jax.vmap(partial(exponentiate, spans=jnp.ones(1, length.dtype)))(*halves)
    return compose((flows[0, 0], noises[0, 0]), (flows[1, 0], noises[1, 0]))


def _perturbation(span: Array, values: Array, changes: Array) -> Float[Array, "n n"]:
    """For each entry, the multiple of its derivative that changes it a little."""
    size, change = (jnp.abs(jnp.nan_to_num(x)).max((0, 1)) for x in (values, changes))
    size = jnp.where(size > 0, size, 1 / span)
    return lax.stop_gradient(jnp.nan_to_num(_PERTURBATION * size / change, posinf=0))


def _error(
    whole: Pair, parts: Pair, total_noise: Array, sizes: Array, span: Array, couplings: int
) -> Array:
    """The largest difference between two results, each entry against a scale in its own units.

    `sizes` bounds |M| entry by entry over the step.
    """
    # How far each component can drive each other one within the span, through so many couplings.
    times = span / jnp.maximum(1, span * safe_sqrt((sizes * sizes.T).sum(1)))
    direct = identity(len(sizes), sizes) + times[:, None] * sizes
    twice = matmul(direct, direct)
    reach = matmul(twice, twice)
    for _ in range(couplings - COUPLINGS):
        reach = matmul(reach, direct)
    spread = safe_sqrt(jnp.maximum(diagonal(total_noise), jnp.abs(diagonal(parts[1]))))
    scales = (
        reach / couplings + jnp.abs(parts[0]),
        jnp.maximum(spread[:, None] * spread, jnp.abs(parts[1])),
    )
    ratios = [
        jnp.where(a == b, 0, jnp.abs(a - b) / scale)
        for a, b, scale in zip(whole, parts, scales, strict=True)
    ]
    return jnp.max(jnp.stack(ratios))
