"""The paper's family of exact deterministic filters."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_float, as_function
from .._checks import Fault, backend, failure, not_finite
from .._linalg.exponential import exponentiate
from .._linalg.kernels import epsilon, left_inverse, matmul, sandwich
from .._linalg.polar import polar
from .._models.base import AbstractModel, dimension
from .._models.intervals import Interval, Plan
from .._models.linear import LinearModel
from .base import Keys, Report
from .beliefs import AbstractBelief, Ensemble, Moments
from .deterministic import AbstractDeterministicFilter
from .feedback import Feedback
from .solvers import Stepping


class DeterministicFPF(AbstractDeterministicFilter):
    """Moves the deviations by G = A + ½ Q S⁻¹ − ½ K C + Ω S⁻¹, for a skew-symmetric Ω.

    Every Ω gives the Kalman filter's moments; they differ in how far the particles move. It needs
    a linear model and n > d. The other options are those of `OTFPF`.

    Args:
        n: The number of particles.
        skew: Ω, of shape (d, d) and in the units of Q, or a function with the arguments of
            `optimal_skew`, whose result is taken by its skew-symmetric part. By default it is
            zero, the deterministic counterpart of the FPF.
    """

    skew: Any

    def __init__(
        self,
        n: int,
        skew: Any = None,
        *,
        init: str = "iid",
        solver: Any = None,
        dt: float | None = None,
        stepsize_controller: Any = None,
        inflation: Any = 1.0,
        rotate: bool = False,
    ):
        super().__init__(n, init, Stepping(solver, dt, stepsize_controller), inflation, rotate)
        if skew is None or callable(skew):
            self.skew = skew and as_function("skew", skew)
        else:
            self.skew = as_float("skew", skew, lambda shape: shape or (1, 1))
            _check_shape(self.skew, len(self.skew))

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if self.skew is not None and not callable(self.skew):
            xp = backend(self.skew)
            yield not_finite("skew", self.skew)
            excess = xp.abs(self.skew + self.skew.T).max()
            yield Fault(
                excess > epsilon(self.skew) ** 0.5 * xp.abs(self.skew).max(),
                "`skew` must be skew-symmetric, but with its transpose added it holds {0:.6g}.",
                (excess,),
            )

    def check(self, model: AbstractModel, plan: Plan, channels: int) -> None:
        if not isinstance(model, LinearModel):
            raise ValueError(
                "`DeterministicFPF` needs a LinearModel, but the model is nonlinear. "
                "`OTFPF(n)` takes it."
            )
        self._require_full_rank(model, "`DeterministicFPF`", "`OTFPF(n)`")
        if self.skew is not None and not callable(self.skew):
            _check_shape(self.skew, dimension(model))

    def step(
        self, model: AbstractModel, belief: Any, interval: Interval, keys: Keys
    ) -> tuple[AbstractBelief, Report]:
        belief, report = super().step(model, belief, interval, keys)
        if isinstance(belief, Moments) and belief.rotation is not None:
            # The moments do not depend on Ω, so they would not show this.
            lost = failure(~jnp.isfinite(belief.rotation).all(), "`skew` is NaN or overflows.")
            report = report._replace(faults=[*report.faults, lost])
        return belief, report

    def _skew_at(self, feedback: Feedback, cov: Array) -> Float[Array, "d d"]:
        skew = jnp.zeros_like(cov) if self.skew is None else self.skew
        if callable(skew):
            skew = jnp.asarray(skew(cov, feedback.A, feedback.Q, feedback.information), cov.dtype)
            _check_shape(skew, len(cov))
        return 0.5 * (skew - skew.T)

    def _turn(
        self, model: Any, interval: Interval, before: Moments, after: Moments, settled: Array | None
    ) -> Array:
        # In whitened coordinates Q and the feedback are symmetric, so only A and Ω turn anything.
        assert interval.transition is not None
        flow, root = interval.transition.flow[-len(before.mean) :], before.root()
        turn = polar(matmul(left_inverse(after.root()), matmul(flow, root)))
        if self.skew is None:
            return turn.T
        skew = self._skew_at(Feedback.at(model, interval, interval.start), before.cov)
        spin = sandwich(left_inverse(root), skew)
        spun = exponentiate(0.5 * (spin - spin.T), 0 * spin, interval.span[None])[0][0]
        # Over very many revolutions the exponential drifts from orthogonality.
        return jnp.where(jnp.isfinite(spun).all(), polar(matmul(turn, spun)).T, jnp.nan)

    def _velocity(self, feedback: Feedback, ensemble: Ensemble, sensor_noise: Any) -> Array:
        matrix = feedback.skewed_matrix(ensemble.root(), self._skew_at(feedback, ensemble.cov))
        return feedback.deterministic_velocity(ensemble, matrix)


def _check_shape(skew: Array, d: int) -> None:
    if skew.shape != (d, d):
        raise ValueError(f"`skew` must have shape ({d}, {d}), but has shape {skew.shape}.")
