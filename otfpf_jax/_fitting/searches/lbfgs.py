"""L-BFGS, with a preconditioner.

Each step is a line search along −B g, where B approximates H⁻¹. B is built from the latest steps s
and the changes y that they made to the gradient, oldest first:

    B ← (I − ρ s yᵀ) B (I − ρ y sᵀ) + ρ s sᵀ,   ρ = 1 / sᵀy

It starts from B₀ = γ W Wᵀ, with γ = sᵀy / yᵀ W Wᵀ y for the newest pair. See Nocedal and Wright
(2006), "Numerical Optimization". W is a `Curvature.preconditioner`, or else diagonal.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from ..._checks import backend
from ..._jax.branches import select
from ..._linalg.kernels import matmul
from .base import LONGEST_STRIDE, AbstractEvaluator, History, Iterate
from .line_search import line_search
from .newton import negligible, target_decrement

_PAIRS_KEPT, _PAIRS_FOR_UNITS = 20, 5


def is_stationary(point: Iterate, start: Iterate) -> Bool[Array, ""]:
    """Whether ‖g‖ ≤ max(‖g₀‖, 1) / 1000, where g₀ is the gradient at the start."""
    return point.finite & (point.gradient_norm <= 1e-3 * start.gradient_norm.clip(1))


class _Pairs(NamedTuple):
    """The latest s and y, newest first, scaled so that ρ = 1. Rows not yet used hold zeros."""

    s: Float[Array, "pairs k"]
    y: Float[Array, "pairs k"]

    def updated(self, s: Float[Array, " k"], y: Float[Array, " k"]) -> "_Pairs":
        """Adds a pair, unless sᵀy ≤ 0, with which B would not be positive definite."""
        xp, product = backend(s), (s * y).sum()
        both = zip((s, y), self, strict=True)
        grown = _Pairs(*(xp.vstack([new * product**-0.5, old[:-1]]) for new, old in both))
        return select((product > 0) & xp.isfinite(product), grown, self)

    def direction(
        self, gradient: Float[Array, " k"], W: Float[Array, "k k"] | None
    ) -> Float[Array, " k"]:
        """−B g, by the two-loop recursion."""

        units = self._units()

        def precondition(v: Float[Array, " k"]) -> Float[Array, " k"]:
            return units * v if W is None else matmul(W, matmul(W.T, v))

        xp, q, alphas, pairs = backend(gradient), gradient, [], list(zip(*self, strict=True))
        for s, y in pairs:
            alphas.append((s * q).sum())
            q = q - alphas[-1] * y
        r, inverse_gamma = precondition(q), (self.y[0] * precondition(self.y[0])).sum()
        # Before the first pair there is no γ, and the step is cut to at most unit length.
        r = r / xp.where(inverse_gamma > 0, inverse_gamma, (q * r).sum().clip(1) ** 0.5)
        for alpha, (s, y) in zip(alphas[::-1], pairs[::-1], strict=True):
            r = r + (alpha - (y * r).sum()) * s
        return -r

    def _units(self) -> Float[Array, " k"] | float:
        """The diagonal √(Σ s² / Σ y²) of W Wᵀ, in whose units the steps match their changes in g.

        It is needed only where the coordinates outnumber the pairs, which then cannot learn all
        the units. A factor model with 226 of them takes 140 steps with it, and thousands without.
        """
        xp, (steps, changes) = backend(self.s), ((x**2).sum(0) for x in self)
        if len(steps) <= len(self.s):
            return 1.0
        ratios = xp.where((steps > 0) & (changes > 0), steps / changes, steps.sum() / changes.sum())
        return xp.where(self.s[_PAIRS_FOR_UNITS - 1].any(), ratios**0.5, 1)


class _Descent(NamedTuple):
    unfinished: Bool[Array, ""]
    history: History
    pairs: _Pairs


def descend(
    evaluator: AbstractEvaluator,
    history: History,
    preconditioner: Float[Array, "k k"] | None = None,
    enabled: Bool[Array, ""] | bool = True,
) -> History:
    """Runs L-BFGS until a step gains nothing. `enabled` stands in for an `if` on a traced value.

    Where the iterates have the information, the preconditioner is close to the Hessian's from the
    start. The search then also ends once it says that there is nothing left to gain.
    """

    enough = max(target_decrement(history.best.x), negligible(evaluator))

    def is_far(point: Iterate) -> Bool[Array, ""] | bool:
        if point.information is None or preconditioner is None:
            return True
        return (matmul(preconditioner.T, point.gradient) ** 2).sum() > enough

    def step(state: _Descent) -> _Descent:
        last = state.history.best
        direction = state.pairs.direction(last.gradient, preconditioner)
        stride = abs(evaluator.xp.where(evaluator.constrained, direction, 0)).max()
        best = line_search(evaluator, last, direction / (stride / LONGEST_STRIDE).clip(1))
        history = state.history.extended(best, best.value)
        evaluator.show_step(history)
        pairs = state.pairs.updated(best.x - last.x, best.gradient - last.gradient)
        gained = best.value < last.value - last.rounding - 0.01 * evaluator.slack
        return _Descent(history.can_continue & gained & is_far(best), history, pairs)

    zeros = evaluator.xp.zeros((_PAIRS_KEPT, len(history.best.x)), history.best.x.dtype)
    first = _Descent(
        history.can_continue & enabled & is_far(history.best), history, _Pairs(zeros, zeros)
    )
    return evaluator.while_loop(step, first).history
