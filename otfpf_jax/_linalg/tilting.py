"""A Gaussian of covariance V, times a function exp(−½ xᵀ Ω x). Both V and Ω may be singular.

This is the step of the two-filter smoother, and of the Riccati recursion in control. Its usual
forms invert V or Ω. Here the values come from factors V = L Lᵀ and Ω = A Aᵀ, through B = Aᵀ L and
the matrices I + Bᵀ B and I + B Bᵀ, which are never singular. The derivatives are written in terms
of the values, so they need no factor's derivative, and exist to every order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.rules import attach
from .factored import Factored
from .kernels import diagonal, gram, identity, invert_lower, matmul, sandwich, triangularise


class Tilt(NamedTuple):
    """The parts of the product that do not depend on either factor's centre.

    Attributes:
        cov: P = (V⁻¹ + Ω)⁻¹, the product's covariance.
        information: Ω̃ = (Ω⁻¹ + V)⁻¹, which is what Ω says about the Gaussian's mean.
        keep: G = (I + V Ω)⁻¹, the derivative of the product's mean in the Gaussian's.
        log_det: log det(I + V Ω).
    """

    cov: Factored
    information: Factored
    keep: Float[Array, "d d"]
    log_det: Float[Array, ""]

    @staticmethod
    def of(cov: Factored, information: Factored) -> "Tilt":
        """From V and Ω."""
        both = matmul(information.factor.T, cov.factor)
        inner, outer = (triangularise(jnp.hstack([identity(len(x), x), x])) for x in (both.T, both))
        inverse = invert_lower(inner)
        narrowed = matmul(cov.factor, inverse.T)
        weakened = matmul(information.factor, invert_lower(outer).T)
        gain = matmul(narrowed, matmul(inverse, both.T))
        keep = identity(len(gain), gain) - matmul(gain, information.factor.T)
        values = [gram(narrowed), gram(weakened), keep, 2 * jnp.log(diagonal(inner)).sum()]
        found = attach(_tilt_jvp, values, [cov.matrix, information.matrix])
        return Tilt(Factored(found[0], narrowed), Factored(found[1], weakened), *found[2:])


def _tilt_jvp(values: Sequence, sources: Sequence, tangents: Sequence) -> list[Array]:
    (cov, information, keep, _), (d_cov, d_information) = values, tangents
    return [
        sandwich(keep, d_cov) - sandwich(cov, d_information),
        sandwich(keep.T, d_information) - sandwich(information, d_cov),
        -matmul(keep, matmul(d_cov, information)) - matmul(cov, matmul(d_information, keep)),
        (information * d_cov).sum() + (cov * d_information).sum(),
    ]
