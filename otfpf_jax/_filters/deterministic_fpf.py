"""The paper's family of exact deterministic filters."""

from collections.abc import Iterator
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from .._arrays import RealArrayLike, as_count, as_flag, as_float, as_function
from .._beliefs.ensemble import Ensemble
from .._beliefs.starts import ParticleStart, WhitenedStart
from .._checks import Fault, backend, not_finite
from .._forecasts.feedback import Feedback, Skew, SkewFunction, check_skew_shape
from .._forecasts.motion import ExactTransition
from .._forecasts.noise import unless_noiseless
from .._forecasts.particle_sde import ParticleSDE
from .._forecasts.particles import ParticleForecast
from .._forecasts.transport_noise import TransportNoise
from .._integration.solvers import Stepping
from .._linalg.frames import Frame
from .._linalg.kernels import epsilon
from .._methods.base import AbstractMethod, Task
from .._methods.post_analysis import PostAnalysis
from .._methods.rotations import SkewRotation
from .._methods.stepwise import Stepwise
from .._models.base import AbstractModel
from .._models.point import Point
from .._updates.ensemble_kalman import SquareRoot
from .base import AbstractFilter
from .options import (
    Controller,
    Inflation,
    InflationLike,
    Init,
    Solver,
    as_inflation,
    is_matched,
    option_faults,
)
from .paper_form import PaperForm, check_paper_form
from .parts import exact_method, require_full_rank, require_linear, sde_method


@final
class DeterministicFPF(AbstractFilter):
    """The deterministic feedback particle filters, one for each skew-symmetric matrix Ω.

    For an ensemble with mean x̄ and covariance S, and the gain K = S Cᵀ R⁻¹,

        dXⁱ = A x̄ dt + K (dZ − C x̄ dt) + G (Xⁱ − x̄) dt
        G = A + ½ Q S⁻¹ − ½ K C + Ω S⁻¹

    Every Ω gives the Kalman filter's moments; they differ in how far the particles move. It needs
    a linear model and n > d. The other options are those of `OTFPF`. See Taghvaei and Mehta (2016),
    "An optimal transport formulation of the linear feedback particle filter".

    Args:
        n: The number of particles.
        skew: Ω, of shape (d, d) and in the units of Q, or a function with the arguments of
            `optimal_skew`, of whose result the skew-symmetric part is used. By default it is
            zero, the deterministic counterpart of the FPF.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> filter = fpf.DeterministicFPF(10, init="matched")
        >>> result = fpf.run(filter, model, data, key=jax.random.key(0))
        >>> print(f"{result.mean[-1, 0]:.3f} {result.var[-1, 0]:.3f}")  # as `Kalman`
        1.192 0.615
    """

    n: int = eqx.field(static=True)
    skew: Skew
    inflation: Inflation
    rotate: bool = eqx.field(static=True)
    _matched: bool = eqx.field(static=True)
    _stepping: Stepping = eqx.field(static=True)

    def __init__(
        self,
        n: int,
        skew: RealArrayLike | SkewFunction | None = None,
        *,
        init: Init = "iid",
        solver: Solver = None,
        dt: float | None = None,
        stepsize_controller: Controller = None,
        inflation: InflationLike = 1.0,
        rotate: bool = False,
    ):
        self.n, self._matched = as_count("n", n, 2), is_matched(init)
        self._stepping = Stepping(solver, dt, stepsize_controller)
        self.inflation, self.rotate = as_inflation(inflation), as_flag("rotate", rotate)
        if skew is None:
            self.skew = None
        elif callable(skew):
            self.skew = as_function("skew", skew)
        else:
            self.skew = as_float("skew", skew, lambda shape: shape or (1, 1))
            check_skew_shape(self.skew, len(self.skew))

    def method(self, model: AbstractModel, task: Task) -> AbstractMethod:
        require_linear("DeterministicFPF", model)
        require_full_rank(self.n, model, "`DeterministicFPF`", "`OTFPF(n)`")
        if model.discrete and self.skew is not None:
            raise ValueError(
                "`skew` is a rate, which a discrete model has no use for. Leave it out."
            )
        post_analysis = PostAnalysis(self.inflation, self.rotate)
        if self._stepping.solver is None and not post_analysis.adaptive:
            whitened = WhitenedStart(self.n, self._matched)
            rotation = SkewRotation(self.skew)
            return exact_method(whitened, model, rotation=rotation, post_analysis=post_analysis)
        start = ParticleStart(self.n, self._matched, levels=post_analysis.levels(task))
        update = SquareRoot(symmetric=False)
        if self._stepping.solver is not None:
            sde = ParticleSDE.deterministic(model, self._stepping, Partial(_velocity, self.skew))
            return sde_method(start, sde, update, post_analysis, task)
        if self.skew is not None:
            raise ValueError(
                '`skew` with `inflation="adaptive"` needs a `solver`, such as `Heun()`.'
            )
        # Adaptive inflation makes the covariances depend on the data, so rows go one at a time.
        motion = ExactTransition(unless_noiseless(model, TransportNoise(move=Frame.stretched_to)))
        return Stepwise(start, ParticleForecast(self.n, motion), update, post_analysis)

    def faults(self) -> Iterator[Fault]:
        yield from option_faults(self.inflation)
        if self.skew is not None and not callable(self.skew):
            xp = backend(self.skew)
            yield not_finite("skew", self.skew)
            excess = xp.abs(self.skew + self.skew.T).max()
            yield Fault(
                excess > epsilon(self.skew) ** 0.5 * xp.abs(self.skew).max(),
                "`skew` must be skew-symmetric, but with its transpose added it holds {0:.6g}.",
                (excess,),
            )

    @property
    def has_functions(self) -> bool:
        return callable(self.skew)

    def evaluate_functions(self, point: Point) -> dict[str, PyTree]:
        matrix = jnp.diag(point.x)
        return {"skew": self.skew(matrix, matrix, matrix, matrix)} if callable(self.skew) else {}

    def paper_form(self, model: AbstractModel) -> PaperForm:
        """The particles' SDE, for `as_terms`."""
        check_paper_form(self.n, model, self.inflation, self.rotate)
        return PaperForm(eqx.Partial(_velocity, self.skew), random=False)


def _velocity(skew: Skew, feedback: Feedback, ensemble: Ensemble) -> Float[Array, "n d"]:
    matrix = feedback.skewed_matrix(ensemble.root(), feedback.skew(skew, ensemble.cov))
    return feedback.deterministic_velocity(ensemble, matrix)
