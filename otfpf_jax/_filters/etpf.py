"""The ensemble transform particle filter."""

import math
from collections.abc import Iterator
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import RealArrayLike, as_count, as_flag, as_number
from .._checks import Fault, is_traced, negative, not_a_share
from .._integration.solvers import Stepping
from .._methods.adaptive import Adaptive
from .._methods.base import AbstractMethod, Task
from .._methods.post_analysis import PostAnalysis
from .._methods.stepwise import Stepwise
from .._models.base import AbstractModel
from .._updates.transform import EnsembleTransform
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
from .parts import monte_carlo_forecast, particle_start, require_full_rank


@final
class ETPF(AbstractFilter):
    """The second-order ensemble transform particle filter, blended with the Gaussian update.

    A share α of the log-likelihood weights the particles, and optimal transport makes the weights
    equal again:

        wⁱ ∝ p(y | Xⁱ)^α,   Xⁱ ← n Σⱼ Tᵢⱼ Xʲ

    T is Sinkhorn's coupling of the equal weights with w. An affine map then restores the weighted
    mean and covariance exactly, and a square-root update assimilates the rest, p(y | x)^(1 − α).
    It needs samples and n > d, and a step costs O(n²). The other options are those of `OTFPF`. See
    Acevedo, de Wiljes and Reich (2017), "Second-order accurate ensemble transform particle
    filters".

    Args:
        n: The number of particles.
        blend: The share α. It is lowered where the effective sample size would fall below n / 5.
        jitter: The noise added after each update, in posterior standard deviations. By default
            it is 3 / √n, up to 0.5. It widens the ensemble as a fixed inflation does, but under
            `inflation="adaptive"` it keeps the mean and covariance.
        rotate: A rotation holds the track on chaotic models, but makes the ensemble bell-shaped.
            Turn it off to keep several modes.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> result = fpf.run(fpf.ETPF(500), model, data, key=jax.random.key(0))
        >>> print(abs(result.mean[-1, 0] - 1.192) < 0.2)  # `Kalman` gives 1.192
        True
    """

    n: int = eqx.field(static=True)
    blend: Float[Array, ""]
    jitter: Float[Array, ""]
    inflation: Inflation
    rotate: bool = eqx.field(static=True)
    _matched: bool = eqx.field(static=True)
    _stepping: Stepping = eqx.field(static=True)

    def __init__(
        self,
        n: int,
        *,
        blend: RealArrayLike = 0.5,
        jitter: RealArrayLike | None = None,
        init: Init = "iid",
        solver: Solver = None,
        dt: float | None = None,
        stepsize_controller: Controller = None,
        inflation: InflationLike = 1.0,
        rotate: bool = True,
    ):
        self.n, self._matched = as_count("n", n, 2), is_matched(init)
        self._stepping = Stepping(solver, dt, stepsize_controller, random=True)
        self.inflation, self.rotate = as_inflation(inflation), as_flag("rotate", rotate)
        self.blend = as_number("blend", blend)
        self.jitter = as_number("jitter", min(3 / math.sqrt(n), 0.5) if jitter is None else jitter)

    def method(self, model: AbstractModel, task: Task) -> AbstractMethod:
        if task.increments:
            raise ValueError(
                "`ETPF` updates from Samples, but the data are Increments. For a non-Gaussian "
                "posterior from increments, use `OTFPF(n, gain=DiffusionMapGain())`."
            )
        require_full_rank(self.n, model, "`ETPF`", "`OTFPF(n)`")
        post_analysis = PostAnalysis(self.inflation, self.rotate)
        start = particle_start(self.n, self._matched, model, levels=post_analysis.levels(task))
        # Jitter would also widen unobserved components, which adaptive inflation is meant to avoid.
        update = EnsembleTransform(self.blend, self.jitter, widens=not post_analysis.adaptive)
        forecast = monte_carlo_forecast(self.n, model, self._stepping)
        return Stepwise(start, forecast, update, post_analysis)

    @property
    def fixed_inflation(self) -> Float[Array, ""] | None:
        if isinstance(self.inflation, Adaptive):
            return None
        factor, jitter = (
            x if is_traced(x) else np.asarray(x) for x in (self.inflation, self.jitter)
        )
        return factor * (1 + jitter**2) ** 0.5

    def faults(self) -> Iterator[Fault]:
        yield from option_faults(self.inflation)
        yield not_a_share("blend", self.blend)
        yield negative("jitter", self.jitter)
