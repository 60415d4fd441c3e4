"""The ensemble transform particle filter."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_number
from .._checks import Fault
from .._linalg.draws import standard_normal
from .._linalg.frames import Frame
from .._linalg.kernels import matmul, safe_sqrt, squared_distances
from .._linalg.sinkhorn import sinkhorn
from .._models.base import AbstractModel
from .._models.intervals import Interval, Plan
from .analysis import analyse, log_likelihoods
from .base import Key, Report, required
from .beliefs import Ensemble
from .ensemble import AbstractEnsembleFilter
from .propagation import sampled_outputs
from .regression import whitened
from .solvers import Stepping

_LEAST_EFFECTIVE_SHARE, _LONGEST_LEAD = 0.2, 8.0


class ETPF(AbstractEnsembleFilter):
    """The second-order ensemble transform particle filter, blended with the Gaussian update.

    Part of the log-likelihood weights the particles. Optimal transport makes them even again, with
    exactly the weighted mean and covariance. The square-root update takes in the rest. It needs
    samples and n > d, and a step costs O(n²). The other options are those of `OTFPF`.

    Args:
        n: The number of particles.
        blend: The share of the log-likelihood that goes through the weights. It is lowered where
            the effective sample size would fall below a fifth of n.
        jitter: The noise added after each update, in posterior standard deviations. By default
            it is 3 / √n, up to 0.5.
        rotate: A rotation holds the track on chaotic models, but makes the ensemble bell-shaped.
            Turn it off to keep several modes.
    """

    blend: Float[Array, ""]
    jitter: Float[Array, ""]

    def __init__(
        self,
        n: int,
        *,
        blend: Any = 0.5,
        jitter: Any = None,
        init: str = "iid",
        solver: Any = None,
        dt: float | None = None,
        stepsize_controller: Any = None,
        inflation: Any = 1.0,
        rotate: bool = True,
    ):
        super().__init__(n, init, Stepping(solver, dt, stepsize_controller), inflation, rotate)
        self.blend = as_number("blend", blend)
        self.jitter = as_number("jitter", min(3 / math.sqrt(n), 0.5) if jitter is None else jitter)

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        valid = (self.blend >= 0) & (self.blend <= 1)
        yield Fault(~valid, "`blend` must be between 0 and 1, but is {0}.", (self.blend,))
        valid = (self.jitter >= 0) & (self.jitter < jnp.inf)
        yield Fault(~valid, "`jitter` must be finite and not negative, but is {0}.", (self.jitter,))

    def check(self, model: AbstractModel, plan: Plan, channels: int) -> None:
        if plan.continuous:
            raise ValueError(
                "`ETPF` updates from Samples, but the data are Increments. For a non-Gaussian "
                "posterior from increments, use `OTFPF(n, gain=DiffusionMapGain())`."
            )
        self._require_full_rank(model, "`ETPF`", "`OTFPF(n)`")

    def _update(
        self, model: AbstractModel, forecast: Ensemble, outputs: Array, interval: Interval, key: Key
    ) -> tuple[Ensemble, Report]:
        logs, singular = log_likelihoods(outputs, interval)
        share = self._bearable_share(forecast, logs)
        evened = _transform(forecast, forecast.reweighted(share * logs)[0])

        rest = safe_sqrt(1 - share)
        remaining = dataclasses.replace(interval, y=rest * interval.y)
        moved = rest * sampled_outputs(model, evened.particles, interval)
        posterior = Ensemble(analyse(evened, moved, remaining).update())

        root = posterior.root()
        draws = standard_normal(
            required(key, "jitter the particles"), evened.particles.shape, root.dtype
        )
        noise = self.jitter * matmul(draws - draws.mean(0), root.T)
        innovations = analyse(forecast, outputs, interval).report.innovations
        report = Report(innovations, forecast.reweighted(logs)[1], [singular])
        return Ensemble(posterior.particles + noise), report

    def _bearable_share(self, forecast: Ensemble, logs: Array) -> Array:
        """Lowers `blend` by a few steps of the rule that is exact for log-normal weights."""

        def lower(share: Array, _: None) -> tuple[Array, None]:
            loss = jnp.log(self.n / forecast.reweighted(share * logs)[0].effective_size())
            return share / jnp.maximum(1, loss / -math.log(_LEAST_EFFECTIVE_SHARE)), None

        # Once one particle has all the weight the rule is slow, so it starts short of that.
        lead = (
            logs.max() - jax.lax.top_k(logs, math.ceil(_LEAST_EFFECTIVE_SHARE * self.n) + 1)[0][-1]
        )
        return jax.lax.scan(
            lower, self.blend / jnp.maximum(1, self.blend * lead / _LONGEST_LEAD), length=4
        )[0]


def _transform(even: Ensemble, weighted: Any) -> Ensemble:
    """An even ensemble near `even`, with the shape, mean and covariance of `weighted`."""
    n, d = even.particles.shape
    # The blur is the diffusion map's default, which shrinks with the distance between neighbours.
    shares = sinkhorn(
        squared_distances(whitened(even, even.particles)) / n ** (-2 / (d + 4)), weighted.weights
    )
    moved = Frame.of_points(matmul(shares, even.particles - weighted.mean))
    return Ensemble(moved.moved_to(weighted.mean, weighted.root()).points)
