"""The function that `fit` minimises for a population.

f(x) = penalty(θ(x)) − Σᵢ log ∫ p(yᵢ | build(θ(c(x) + B(x) u), covariatesᵢ)) N(u; 0, I) du
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._checks import backend
from ..._jax.loops import forward_mode_only
from ..._jax.promotion import usual_promotion
from ..likelihood import BatchResult, Likelihood, Objective, ParametricModel
from ..searches.base import Iterate
from ..traced import traced_loop
from .modes import Expansion, Guess, Integrand, most_probable
from .quadrature import Marginal, Rule, integrated
from .space import Population

EachMember = Float[Array, "n z"]


class Law(NamedTuple):
    """The centre c, the loadings B and the penalty, or else their Jacobians in x."""

    centre: Array
    loadings: Array
    penalty: Array


def law_at(parametric: ParametricModel, x: Float[Array, " k"]) -> tuple[Law, Law]:
    """The population's law, and its Jacobians."""

    def law(x: Float[Array, " k"]) -> Law:
        assert isinstance(parametric.space, Population)
        return Law(*parametric.space.law(x), parametric.penalty_at(x))

    return law(x), jax.jacrev(law)(x)


def member_results(member: Objective, z: EachMember) -> list[BatchResult]:
    """What the filter finds for members with these coordinates."""
    return member.likelihood.of_each(member.parametric.model_at, z)[1]


def member_scores(
    member: Objective, forward: bool, z: EachMember
) -> tuple[Float[Array, " n"], EachMember]:
    """Each member's log-likelihood at its own coordinates, and its gradient."""

    def values(z: EachMember) -> Float[Array, " n"]:
        return member.likelihood.of_each(member.parametric.model_at, z)[0].astype(z.dtype)

    if not forward:
        found, pull_back = jax.vjp(values, z)
        return found, pull_back(jnp.ones_like(found))[0]

    def along(unit: Float[Array, " z"]) -> tuple[Array, Array]:
        return jax.jvp(values, (z,), (jnp.broadcast_to(unit, z.shape),))

    with forward_mode_only(True):
        return jax.vmap(along, out_axes=(None, 1))(jnp.eye(z.shape[1], dtype=z.dtype))


def iterate_from(x: Float[Array, " k"], law: Law, slopes: Law, marginal: Marginal) -> Iterate:
    """f and its gradient.

    The information is the scatter of the members' own gradients. It only sizes the differences for
    the Hessian, since far from the optimum it is far too large to guide a search.
    """
    xp = backend(x)
    scores = marginal.of_centre @ slopes.centre
    scores = scores + xp.einsum("nzr,zrk->nk", marginal.of_loadings, slopes.loadings)
    value, centred = law.penalty - marginal.value.sum(), scores - scores.mean(0)
    value = xp.where(xp.isfinite(value), value, np.inf)
    return Iterate(x, value, slopes.penalty - scores.sum(0), centred.T @ centred)


class PopulationObjective(eqx.Module):
    """f as a function that JAX can trace, and differentiate once.

    Attributes:
        parametric: Its space is the `Population`.
        forward: Whether the members' gradients are found by forward mode.
        rough: As in `Integrand`.
    """

    parametric: ParametricModel
    likelihood: Likelihood
    rule: Rule = eqx.field(static=True)
    forward: bool = eqx.field(static=True)
    rough: bool = eqx.field(static=True)

    @property
    def space(self) -> Population:
        assert isinstance(self.parametric.space, Population)
        return self.parametric.space

    @property
    def member(self) -> Objective:
        """The negative log-likelihood if all the members had the same coordinates."""
        parametric = ParametricModel(self.parametric.build, self.space.member, None)
        return Objective(parametric, self.likelihood)

    def __call__(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        point = self.evaluate(lax.stop_gradient(x))[0]
        return point.value + (point.gradient * (x - point.x)).sum()

    @usual_promotion()
    def evaluate(self, x: Float[Array, " k"]) -> tuple[Iterate, Expansion, EachMember]:
        """The iterate, the members' modes, and their coordinates there."""
        law, slopes = law_at(self.parametric, x)
        scores = jax.jit(lambda z: member_scores(self.member, self.forward, z))
        integrand = Integrand(partial(lax.map, scores), *law[:2], self.rough, traced_loop)
        with jax.default_matmul_precision("highest"):
            modes = most_probable(integrand, Guess.at_centre(self.likelihood.series, law.loadings))
            point = iterate_from(x, law, slopes, integrated(integrand, modes, self.rule))
            return point, modes, integrand.coordinates(modes.u)
