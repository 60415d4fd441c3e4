"""The integral over each member's effects, by adaptive Gauss–Hermite quadrature.

With the mode û of g, its curvature H and W = H^−½, a rule with nodes sᵢ and weights wᵢ gives

    log p(y) ≈ log Σᵢ wᵢ exp(g(û + W sᵢ) + ½ |sᵢ|²) + log det W.

One node makes this Laplace's approximation, and any number is exact if g is quadratic. See Pinheiro
and Bates (1995), "Approximations to the log-likelihood function in the nonlinear mixed-effects
model".

The gradient is that of this very formula, so it allows for the nodes moving with û and H. The
change in H is needed only along r directions, in each of which it is a second difference of G.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._checks import backend
from .modes import Expansion, Integrand, times

# For one, two, three and four effects, the nodes along each that a fit starts with.
_FIRST_NODES = (9, 5, 3, 3)
# A fit takes a rule of at most so many points, and its check one of at most so many.
_MOST_FOR_FIT, _MOST_FOR_CHECK = 700, 2500
_DRAWS = 512


class Rule(NamedTuple):
    """So many nodes along each effect. Zero stands for `_DRAWS` fixed random ones in all."""

    nodes: int
    effects: int

    @staticmethod
    def first(effects: int) -> "Rule":
        """The rule that a fit starts with."""
        return Rule(_FIRST_NODES[effects - 1] if effects <= len(_FIRST_NODES) else 1, effects)

    def finer(self) -> "Rule":
        """The rule to check this one by."""
        affordable = [
            n for n in (2 * self.nodes + 1, self.nodes + 2) if n**self.effects <= _MOST_FOR_CHECK
        ]
        return self._replace(nodes=max(affordable, default=0))

    @property
    def suits_a_fit(self) -> bool:
        """Whether it costs little enough to be used at every step."""
        few = self.effects <= len(_FIRST_NODES) and self.nodes < 50
        return few and 0 < self.nodes**self.effects <= _MOST_FOR_FIT

    def points(self) -> tuple[Float[np.ndarray, "points r"], Float[np.ndarray, " points"]]:
        """The nodes s, and log w + ½ |s|²."""
        if self.nodes:
            line, weights = np.polynomial.hermite_e.hermegauss(self.nodes)
            grid = np.array(list(itertools.product(range(self.nodes), repeat=self.effects)))
            nodes, logs = line[grid], np.log(weights / weights.sum())[grid].sum(1)
        else:
            half = np.random.default_rng(0).normal(size=(_DRAWS // 2, self.effects))
            half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
            nodes, logs = np.vstack([half, -half]), np.full(_DRAWS, -np.log(_DRAWS))
        return nodes, logs + 0.5 * (nodes**2).sum(1)


class Marginal(NamedTuple):
    """Each member's log p(y), and its gradients in the centre c and in the loadings B."""

    value: Float[Array, " n"]
    of_centre: Float[Array, "n z"]
    of_loadings: Float[Array, "n z r"]


def integrated(integrand: Integrand, modes: Expansion, rule: Rule) -> Marginal:
    """The rule about these modes."""
    xp, curvatures = backend(modes.u), modes.curvatures
    nodes, logs = (xp.asarray(x, modes.u.dtype) for x in rule.points())
    points = modes.u + xp.einsum("nij,pj->pni", curvatures.power(-0.5), nodes)
    heights, scores = (
        integrand.at(points) if len(nodes) > 1 else (modes.height[None], modes.score[None])
    )
    weights = xp.exp(heights + logs[:, None] - (top := (heights + logs[:, None]).max(0)))
    value = top + xp.log(weights.sum(0)) - 0.5 * xp.log(curvatures.sizes).sum(1)
    weights = weights / weights.sum(0)

    # The derivative in W is turned into one in H. In units of standard deviations that is −M, and
    # M's eigenvectors are the directions along which the change in H matters.
    slopes, roots = scores @ integrand.loadings - points, curvatures.sizes**0.5
    of_root = xp.einsum("pn,pni,pj->nij", weights, slopes, nodes) + curvatures.power(0.5)
    M = curvatures.vectors.mT @ (of_root + of_root.mT) @ curvatures.vectors
    M = 0.5 * M / (roots[:, :, None] + roots[:, None])
    sizes, directions = xp.linalg.eigh(xp.where(xp.isfinite(M), M, 0))
    around = integrand.about(modes.u, (curvatures.vectors / roots[:, None]) @ directions)
    second = xp.concatenate([sizes.T, sizes.T, -2 * sizes.sum(1)[None]]) / integrand.step**2

    # So far each gradient is a weighted sum over some points. The last term is for the move of û.
    weights = xp.concatenate([weights, second])
    scores = xp.concatenate([scores, integrand.at(around)[1], modes.score[None]])
    offsets = xp.concatenate([points, around, modes.u[None]]) - modes.u
    changes = weights[..., None] * (scores - modes.score)
    drift, of_centre = (weights[..., None] * offsets).sum(0), changes.sum(0)
    move = times(curvatures.power(-1), modes.slope + of_centre @ integrand.loadings - drift)
    of_centre = of_centre + modes.score + times(modes.jacobian, move)
    of_loadings = (
        xp.einsum("pnz,pnr->nzr", changes, offsets)
        + of_centre[..., None] * modes.u[:, None]
        + modes.score[..., None] * (drift + move)[:, None]
    )
    return Marginal(xp.where(xp.isfinite(modes.height), value, -np.inf), of_centre, of_loadings)
