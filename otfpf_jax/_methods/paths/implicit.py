"""The derivative of the most probable path, by the implicit function theorem.

The search is never differentiated. At its end the states z and the costates λ solve

    zₖ = fₖ(zₖ₋₁) + Vₖ(zₖ₋₁) λₖ,    λₖ = ∇ log gₖ(zₖ) + Fₖ₊₁(zₖ)ᵀ λₖ₊₁,

so their tangents solve the same equations, linearised. Those hold the second derivatives that the
search leaves out, and curvatures that it clips. A backward sweep finds dλₖ = ωₖ − Ωₖ dzₖ, and a
forward one then gives dz. See Bryson and Ho (1975), "Applied Optimal Control", on the sweep method.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax.primitives import Tangents
from ..._jax.rules import attach, differentiated_as
from ..._jax.scans import shifted
from ..._jax.tracing import closure_converted, for_each, jvp_of_some
from ..._linalg.kernels import identity, matmul
from ..._linalg.lapack import by_lapack
from .chain import Chain, Node
from .gaussian import Approximation, Path

States = Float[Array, "nodes d"]
Matrices = Float[Array, "nodes d d"]


class _Terms(NamedTuple):
    """The terms of the two equations at each node, or their tangents, or their Jacobians in z.

    Attributes:
        reached: f + V λ.
        pulled: Fᵀ λ, which enters the equation of the node before.
        slope: ∇ log g.
    """

    reached: Array
    pulled: Array
    slope: Array


def with_derivatives(chain: Chain, nodes: Node, found: Approximation) -> Approximation:
    """The same values, with their derivatives in the model and the data."""

    def expanded(before: States, points: States, costates: States) -> Path:
        steps = for_each(chain.transition, nodes, before)
        return Path(points, costates, steps, for_each(chain.expansion, nodes, points))

    def again(found: Approximation) -> Approximation:
        # The first node does not read the state before it, so any valid one will do.
        mode = [found.path.points, found.path.costates]
        pure, captured = closure_converted(expanded, mode[0], *mode)
        points, costates = attach(partial(_mode_jvp, pure), mode, captured, sparse=True)
        return Approximation.about(pure(captured, shifted(points[0], points), points, costates))

    return differentiated_as(again, found)


def _mode_jvp(
    expanded: Callable[..., Path], mode: Sequence, sources: Sequence, tangents: Tangents
) -> list[Array]:
    points, costates = mode
    before = shifted(points[0], points)

    def terms(arrays: Sequence, shift: Float[Array, " d"]) -> tuple[_Terms, tuple[Array, Array]]:
        # Each term reads one state, so shifting all of them at once gives every Jacobian.
        path = expanded(list(arrays), before + shift[None], points + shift[None], costates)
        (mean, flow, noise), each = path.steps, jax.vmap(matmul)
        reached, pulled = mean + each(noise.matrix, costates), each(flow.mT, costates)
        return _Terms(reached, pulled, path.expansions.slope), (flow, noise.matrix)

    zero = jnp.zeros_like(points[0])
    jacobians, (flows, noises) = jax.jacfwd(partial(terms, sources), has_aux=True)(zero)
    changes = jvp_of_some(lambda arrays: terms(arrays, zero)[0], sources, tangents)[1]
    return _solved(jacobians, flows, noises, changes)


def _solved(jacobians: _Terms, flows: Matrices, noises: Matrices, changes: _Terms) -> list[States]:
    """dz and dλ. With E = (I + Ω V)⁻¹, a node has dλ = E (ω − Ω dr), where r = f + V λ."""
    unit = identity(flows.shape[1], flows)

    def matrices(later: Array, own: tuple[_Terms, Array, Array]) -> tuple[Array, tuple]:
        jacobian, flow, noise = own
        information = later - jacobian.slope
        total = unit + matmul(information, noise)
        inverse = 1 / total if len(unit) == 1 else by_lapack(jnp.linalg.inv, total)
        weakened = matmul(inverse, information)
        feedback = matmul(weakened, jacobian.reached)
        return matmul(flow.T, feedback) - jacobian.pulled, (inverse, weakened, feedback)

    def backwards(later: Array, own: tuple[_Terms, Array, Array, Array]) -> tuple[Array, Array]:
        change, flow, inverse, weakened = own
        offset = matmul(inverse, later + change.slope) - matmul(weakened, change.reached)
        return matmul(flow.T, offset) + change.pulled, offset

    def forwards(before: Array, own: tuple[Array, ...]) -> tuple[Array, list[Array]]:
        offset, feedback, jacobian, noise, change = own
        costate = offset - matmul(feedback, before)
        point = matmul(jacobian, before) + change + matmul(noise, costate)
        return point, [point, costate]

    zeros = jnp.zeros_like(unit)
    _, found = lax.scan(matrices, zeros, (jacobians, flows, noises), reverse=True)
    inverses, weakened, feedbacks = found
    _, offsets = lax.scan(backwards, zeros[0], (changes, flows, inverses, weakened), reverse=True)
    rows = offsets, feedbacks, jacobians.reached, noises, changes.reached
    return lax.scan(forwards, zeros[0], rows)[1]
