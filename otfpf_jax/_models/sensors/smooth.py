"""Laws of a known smooth shape, for which a short rule serves in most rows."""

import abc
import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Bool

from ..._jax.branches import select, unless_needed
from ..._jax.pointwise import pointwise
from .base import AbstractLaw, Evidence, Forecast, Outputs, Sample, Scalar
from .quadrature import Peak, Product, Tails, tilt
from .trapezoid import Bell, short_evidence, short_tails

Integrals = tuple[Evidence, Tails]
_NAMES = Evidence._make(Evidence._fields), Tails._make(Tails._fields)
_INTEGRALS = jax.tree.structure(_NAMES)


class AbstractSmoothLaw(AbstractLaw):
    """A law whose density is analytic in s, and has one peak or none."""

    # How many nodes the short rule takes.
    nodes: ClassVar[int] = 32

    @abc.abstractmethod
    def peak(self, y: Scalar, output: Forecast) -> Peak:
        """Roughly where p(y | s) is highest as a function of s, and its width."""

    @abc.abstractmethod
    def cdf_decay(self, y: Scalar, s: Outputs) -> Outputs:
        """−(∂F/∂s) / p(y | s), for the distribution function F. See `Tilted.tail_terms`."""

    def widest_forecast(self) -> float | Scalar:
        """The largest variance v under which the short rule's own check can be believed.

        Up to it, the tilted Gaussian must be log-concave, and the nodes closer together than any
        feature of the likelihood. This default suits a log-concave function of eˢ.
        """
        return 1.0

    def integrals(self, sample: Sample, output: Forecast, power: float | Scalar) -> Integrals:
        """The evidence, with an innovation of zero, and the tails from which that follows."""
        arguments = output, sample.y, jnp.asarray(power, sample.y.dtype), sample.observed, self
        operands, structure = jax.tree.flatten(arguments)
        results = pointwise(_OnLeaves(structure), operands, sum(map(len, _NAMES)))
        return jax.tree.unflatten(_INTEGRALS, results)


@dataclasses.dataclass(frozen=True)
class _OnLeaves:
    """`_integrals` in the form that `pointwise` takes, for arguments of this structure."""

    structure: PyTreeDef

    def __call__(self, used: Sequence[bool], operands: Sequence[Array]) -> list[Array]:
        with_tails = any(jax.tree.unflatten(_INTEGRALS, used)[1])
        arguments = jax.tree.unflatten(self.structure, operands)
        return jax.tree.leaves(_integrals(with_tails, *arguments))


def _integrals(
    with_tails: bool,
    output: Forecast,
    y: Scalar,
    power: Scalar,
    observed: Bool[Array, ""],
    law: AbstractSmoothLaw,
) -> Integrals:
    """Each by the short rule where that is good enough, and else by the long one."""
    product = Product.of(partial(law.log_density, y), output, law.peak(y, output), power)
    bell, cdf_decay = Bell.of(product), partial(law.cdf_decay, y)
    # A GPU cannot skip the long rule without waiting for the host, so a short one would only add
    # to its work. With this flag false, the compiler drops it.
    on_cpu = lax.platform_dependent(cpu=lambda: True, default=lambda: False)
    smooth = on_cpu & (product.var <= law.widest_forecast())
    evidence, evidence_resolved = short_evidence(product, bell, law.nodes)
    tails, tails_resolved = Tails(jnp.zeros_like(y), jnp.zeros_like(y)), smooth
    if with_tails:
        tails, tails_resolved = short_tails(product, bell, cdf_decay)

    def by_panels() -> Integrals:
        # What the short rule has resolved is kept. So the likelihood does not depend on whether
        # the innovations are read, nor one member of a batch on the others.
        tilted = tilt(product)
        long_tails = tilted.tails(cdf_decay) if with_tails else tails
        return (
            select(smooth & evidence_resolved, evidence, tilted.evidence),
            select(smooth & tails_resolved, tails, long_tails),
        )

    ordinary = smooth & evidence_resolved & tails_resolved
    return unless_needed(observed & ~ordinary, by_panels, lambda: (evidence, tails))
