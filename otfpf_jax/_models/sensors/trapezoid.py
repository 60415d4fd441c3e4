"""A short rule for the ordinary row, which also says whether it can be trusted.

For an analytic integrand that dies away at both ends, the error of the trapezoid rule falls
geometrically with the number of nodes. The even nodes and the odd nodes are two rules with twice
the spacing, so the error of the whole is about the square of their difference. Trefethen and
Weideman (2014), "The exponentially convergent trapezoidal rule".

Nodes cannot see what lies between them or beyond them. So the caller must also know that the
integrand is log-concave, and that the likelihood is smooth on the scale of the spacing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._linalg.kernels import epsilon
from .base import Evidence, Outputs, Scalar
from .quadrature import Nodes, Product, Tails

# The most that the even and odd nodes may differ by, and that the two end nodes may hold, as shares
# of the integral. The tails only give the innovation, and so need fewer digits than the likelihood.
_EVIDENCE_LIMITS, _TAIL_LIMITS = (5e-6, 1e-11), (1e-4, 1e-9)
_NEWTON_STEPS, _TAIL_NODES = 2, 64


class Bell(NamedTuple):
    """Roughly the integrand's mode and standard deviation, as values of z, and its log height."""

    mode: Scalar
    scale: Scalar
    top: Scalar

    @staticmethod
    def of(product: Product) -> "Bell":
        """By Newton's method from the forecast, with a parabola through three points."""
        mode, scale = jnp.zeros_like(product.mean), jnp.ones_like(product.mean)
        for _ in range(_NEWTON_STEPS):
            low, middle, high = product.log_heights(
                mode + scale * jnp.arange(-1, 2, dtype=mode.dtype)
            )
            bend = 2 * middle - low - high
            mode, scale = mode + scale * (high - low) / (2 * bend), scale * lax.rsqrt(bend)
        return Bell(mode, scale, middle)


def short_evidence(product: Product, bell: Bell, count: int) -> tuple[Evidence, Bool[Array, ""]]:
    """The evidence by so many nodes, and whether they resolve it.

    The nodes are 6 sinh(t / 6) standard deviations from the mode, for evenly spaced t. They reach
    8.6 on each side, which leaves room for some skew.
    """
    t, step = np.linspace(-7, 7, count, retstep=True)
    places, widths = _scaled(bell.scale, 6 * np.sinh(t / 6), step * np.cosh(t / 6))
    tilted = product.at_nodes(bell.mode + places, widths, *bell)
    return tilted.evidence, _is_resolved(tilted.masses, t, *_EVIDENCE_LIMITS)


def short_tails(
    product: Product, bell: Bell, cdf_decay: Callable[[Outputs], Outputs]
) -> tuple[Tails, Bool[Array, ""]]:
    """The tails, from the one that is roughly the smaller, and whether the nodes resolve it.

    Its integrand, that of `Tilted.tail_terms`, dies with the Gaussian towards the likelihood's
    peak. The other way it dies only with the likelihood, which may be far wider. So there the
    spacing grows geometrically, and at the end faster still, for a tail that falls as a power.
    """
    t, step = np.linspace(-9, 17, _TAIL_NODES, retstep=True)
    faster = 8 * np.exp((t - t[-1]) / 1.2)
    growth = 0.5 * np.exp(t / 2.4 + faster)
    slopes = 1 + growth * (1 / 2.4 + faster / 1.2)
    places, widths = _scaled(bell.scale, t + growth, step * slopes)
    # At the largest sample that a law allows, F is constant and only the upper tail is an integral.
    constant = cdf_decay(product.mean) == 0
    below = (product.peak.centre < product.mean) & ~constant
    tilted = product.at_nodes(bell.mode + jnp.where(below, places, -places), widths, *bell)
    terms = jnp.where(below, *tilted.tail_terms(cdf_decay))
    tail = terms.sum()
    tails = Tails(jnp.where(below, tail, 1 - tail), jnp.where(below, 1 - tail, tail))
    return tails, constant | _is_resolved(terms, t, *_TAIL_LIMITS)


def _scaled(scale: Scalar, *constants: np.ndarray) -> list[Nodes]:
    return [scale * x.astype(scale.dtype) for x in constants]


def _is_resolved(terms: Nodes, t: np.ndarray, difference: float, ends: float) -> Bool[Array, ""]:
    """Whether the even and odd terms agree, and the end ones are negligible. NaN fails.

    Their sums could agree by symmetry alone, so their first moments in t are compared as well.
    """
    signs, total = (-1.0) ** np.arange(len(t)), terms.sum()
    gaps = [jnp.abs((terms * x.astype(terms.dtype)).sum()) for x in (signs, signs * t / 3)]
    agree = jnp.maximum(*gaps) <= max(difference, 1e3 * epsilon(terms)) * total
    # Nodes that miss the integrand altogether give terms that underflow, and zeros always agree.
    least = float(jnp.finfo(terms.dtype).tiny) ** 0.5
    in_range = (total > least) & (total < 1 / least)
    return agree & in_range & (terms[0] + terms[-1] <= ends * total)
