"""The backward pass of a mixture, which keeps its modes.

Over a stretch, component i has the joint Gaussian law of its start x and its end x′. So

    p(x | x′, y₁:ₜ) = Σᵢ ρᵢ(x′) N(x; aᵢ + Aᵢ (x′ − μᵢ), Dᵢ),    ρᵢ(x′) ∝ wᵢ N(x′; μᵢ, Pᵢ)

A path draws i and then x. The smoother takes the sigma points of its own components through this
kernel, and pools what each i gets into one Gaussian. With equal components that is the smoother of
Rauch, Tung and Striebel. Compare Barber (2006), "Expectation correction for smoothed inference in
switching linear dynamical systems".

An interval has any number of stretches, so their kernels are not stored, but found again.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._beliefs.mixture import Mixture
from ..._beliefs.moments import Moments
from ..._forecasts.sigma_points import sigma_points, sigma_weights
from ..._jax.branches import select
from ..._jax.draws import standard_normal
from ..._jax.loops import while_loop
from ..._jax.rules import undefined_in
from ..._jax.tracing import without_derivatives
from ..._linalg.factored import Factored
from ..._linalg.kernels import left_inverse, matmul
from ..._mixtures.merging import least_share, pooled
from ..._mixtures.whitening import Points, Whitening
from ..._models.base import AbstractModel
from ..._models.intervals import Interval
from ..._updates.kalman import backward_kernel
from ..base import AbstractBackwardPass
from .forecast import MixtureForecast, Stretch, Walk, unfinished

Law = TypeVar("Law")
Count = Int[Array, ""] | int


class _Kernel(NamedTuple):
    """The kernel above: the forecast Σ wᵢ N(μᵢ, Pᵢ), and the aᵢ, Aᵢ and Dᵢ."""

    forecast: Mixture
    origins: Float[Array, "n d"]
    gains: Float[Array, "n d d"]
    residuals: Factored

    def log_shares(self, points: Points) -> Float[Array, "points n"]:
        """log ρᵢ at each point."""
        frame = Whitening.of(self.forecast.moments())
        return jax.nn.log_softmax(frame.components(self.forecast).log_terms(frame.to_white(points)))

    def means(self, chosen: Int[Array, " k"], ends: Float[Array, "k d"]) -> Float[Array, "k d"]:
        """aᵢ + Aᵢ (x′ − μᵢ), for pairs of a component and an end."""
        offsets = ends - self.forecast.particles[chosen]
        return self.origins[chosen] + jax.vmap(matmul)(self.gains[chosen], offsets)


@final
@dataclasses.dataclass(frozen=True)
class BackwardPass(AbstractBackwardPass):
    """What a filter's run leaves for the way back: each row's belief and interval, stacked."""

    forecast: MixtureForecast
    model: AbstractModel
    beliefs: Mixture
    intervals: Interval
    padding: Bool[Array, " T"] | None

    def smoothed(self) -> Mixture:
        return self._scan(lambda law, kernel, *_: _smoothed(law, kernel), self._last)

    def paths(self, n: int, key: PRNGKeyArray) -> Float[Array, "n T d"]:
        paths = without_derivatives(lambda key: self._paths(n, key), key)
        # A path chooses its components at random, and that choice has no derivative.
        return paths + undefined_in(self.beliefs.particles, jnp.asarray(True))

    def _paths(self, n: int, key: PRNGKeyArray) -> Float[Array, "n T d"]:
        last, (last_key, key) = self._last, jax.random.split(key)

        def step(ends: Points, kernel: _Kernel, row: Count, stretch: Count) -> Points:
            own = jax.random.fold_in(jax.random.fold_in(key, row), stretch)
            chosen, noise = _drawn(own, kernel.log_shares(ends), kernel.residuals)
            return kernel.means(chosen, ends) + noise

        chosen, noise = _drawn(last_key, jnp.tile(last.log_weights, (n, 1)), last.kernels)
        return self._scan(step, last.particles[chosen] + noise).transpose(1, 0, 2)

    @property
    def _last(self) -> Mixture:
        return jax.tree.map(lambda x: x[-1], self.beliefs)

    def _scan(self, step: Callable[[Law, _Kernel, Count, Count], Law], last: Law) -> Law:
        """Takes something from the last row to each earlier one, by a `step` for each stretch."""

        @jax.checkpoint
        def one_row(after: Law, row: Int[Array, ""]) -> tuple[Law, Law]:
            belief = jax.tree.map(lambda x: x[row - 1], self.beliefs)
            interval = jax.tree.map(lambda x: x[row], self.intervals)
            before = self._through(belief, interval, lambda x, k, j: step(x, k, row, j), after)
            before = before if self.padding is None else select(self.padding[row], after, before)
            return before, before

        if (rows := len(self.beliefs.particles)) == 1:
            return jax.tree.map(lambda x: x[None], last)
        _, earlier = lax.scan(one_row, last, jnp.arange(1, rows), reverse=True)
        return jax.tree.map(lambda x, end: jnp.concatenate([x, end[None]]), earlier, last)

    def _through(
        self,
        belief: Mixture,
        interval: Interval,
        step: Callable[[Law, _Kernel, Count], Law],
        law: Law,
    ) -> Law:
        """Goes back through one interval, which the filter entered with this belief."""
        forecast, model = self.forecast, self.model
        start, most = forecast.first(belief, interval), forecast.most_stretches(model, interval)
        first = forecast.advance(model, interval, start)[1]
        if most == 1:
            return step(law, self._kernel(interval, first), 0)

        def forwards(now: tuple[Walk, Stretch]) -> tuple[Walk, Stretch]:
            walk, stretch = forecast.advance(model, interval, now[0])
            stretches = jax.tree.map(lambda all, x: all.at[now[0].number].set(x), now[1], stretch)
            return walk._replace(status=None), stretches

        def backwards(now: tuple[Count, Law]) -> tuple[Count, Law]:
            stretch = jax.tree.map(lambda x: x[now[0] - 1], stretches)
            return now[0] - 1, step(now[1], self._kernel(interval, stretch), now[0])

        blank = jax.tree.map(lambda x: jnp.zeros((most, *x.shape), x.dtype), first)
        end, stretches = while_loop(
            lambda now: unfinished(interval, now[0]), forwards, (start, blank)
        )
        return while_loop(lambda now: jnp.asarray(now[0] > 0), backwards, (end.number, law))[1]

    def _kernel(self, interval: Interval, stretch: Stretch) -> _Kernel:
        start, d = stretch.mixture, len(stretch.mixture.shift)

        def one(before: Moments, joint: Moments) -> tuple[Moments, Array, Factored]:
            after = Moments(joint.mean, Factored(joint.cov[:d, :d], joint.factored.factor[:d, :d]))
            _, gain, residual = backward_kernel(joint.factored, joint.mean)
            gain = matmul(before.root(), matmul(gain, left_inverse(after.root())))
            return after, gain, residual.transform(before.root())

        joint = self.forecast.moved(self.model, interval, stretch, smoothing=True)[0]
        ends, gains, residuals = jax.vmap(one)(start.components, joint)
        return _Kernel(
            Mixture.of(ends, start.log_weights, start.shift), start.particles, gains, residuals
        )


def _smoothed(later: Mixture, kernel: _Kernel) -> Mixture:
    """The smoothed law at a stretch's start, from that at its end."""
    n, d = later.particles.shape
    points = jax.vmap(lambda x: sigma_points(x.mean, x.root()))(later.components)
    weights = (later.weights[:, None] * sigma_weights(points[0]).T).ravel()
    points, centre = points.reshape(-1, d), later.mean
    shares = jnp.exp(kernel.log_shares(points)) + least_share(points)
    ends, masses = pooled(shares.T, weights, points - centre)
    covs = jax.vmap(lambda cov, gain, residual: (cov.transform(gain) + residual).compress())(
        ends.factored, kernel.gains, kernel.residuals
    )
    means = kernel.means(jnp.arange(n), centre + ends.mean)
    return Mixture.of(Moments(means, covs), jnp.log(masses), later.shift)


def _drawn(
    key: PRNGKeyArray, log_chances: Float[Array, "paths n"], covs: Factored
) -> tuple[Int[Array, " paths"], Float[Array, "paths d"]]:
    """For each path, a component and a draw of its noise."""
    choosing, noisy = jax.random.split(key)
    totals = jnp.exp(log_chances).cumsum(1)
    levels = jax.random.uniform(choosing, (len(totals), 1), totals.dtype) * totals[:, -1:]
    chosen = (totals[:, :-1] <= levels).sum(1)
    roots = covs.factor[chosen]
    return chosen, jax.vmap(matmul)(roots, standard_normal(noisy, roots.shape[::2], roots.dtype))
