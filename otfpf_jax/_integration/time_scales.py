"""How fast a model changes around an ensemble, and so how short its cells and steps must be.

A rate is the inverse of a time constant. The drift's is the spectral radius of its Jacobian.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._data.inputs import Input
from .._jax.branches import unless_differentiated
from .._jax.degrees import degree
from .._jax.draws import fixed_normals
from .._jax.tracing import for_each, with_sensitivity
from .._linalg.kernels import diagonal, safe_sqrt
from .._models.base import AbstractModel, gaussian_form
from .._models.intervals import Interval
from .._models.transition import GaussianTransition, Time
from .pulses import frequency, may_oscillate

Particles = Float[Array, "n d"]
Scalar = Float[Array, ""]

# The usual length of a cell, in time constants. The noise of a linear model is then exact to 1e-8.
_TIME_CONSTANTS = 0.25
# The rate is also measured at so many points along the way ahead.
_LOOKS_AHEAD = 8
_LEAST_IMPLICIT_CELL = 1 / 16
# No noise cuts a piece into more cells.
_MOST_CELLS = 4096
# An ensemble of up to so many particles is probed in at least so many directions.
_FEW_PARTICLES, _PROBES = 6, 16
# How many strides from a lone particle the rate is measured, and the weight that it has there.
_LONE_WAYS = (1, 1), (-1, 1), (2, 0.5), (-2, 0.5)


class CellRule(NamedTuple):
    """What decides the length of a forecast's cells.

    Attributes:
        time_constants: A cell's length times the fastest rate.
        kick_rate: From the particles and a covariance to twice the number of cells over which that
            covariance must be added.
        implicit: The solver is for stiff equations.
        fixed_steps: The cells set the steps, so they must be short even where there is no noise.
    """

    time_constants: float = _TIME_CONSTANTS
    kick_rate: Callable[[Particles, Array], Array | float] = lambda particles, cov: 0.0
    implicit: bool = False
    fixed_steps: bool = False


class _NoiseRates(NamedTuple):
    """The fastest rate of any component's noise, and of one that vanishes at no particle."""

    anywhere: Scalar | float
    lasting: Scalar | float


class TimeScales(NamedTuple):
    """A model over one piece. Lengths are fractions of the piece, and none is differentiated."""

    model: AbstractModel
    start: Time
    span: Time
    held: Input
    increments: bool
    drift_is_fixed: Bool[Array, ""]  # The drift's parameters are not being differentiated.
    noise_is_fixed: Bool[Array, ""]  # Nor is Q.

    @staticmethod
    def of(model: AbstractModel, interval: Interval) -> "TimeScales":
        """Call it outside the solver's loop. Inside, it cannot see what is differentiated."""
        form, point = gaussian_form(model), (interval.start, model.prior.mean, interval.held)
        fixed = [
            unless_differentiated(jnp.asarray(True), function(*point))
            for function in (form.dynamics, form.diffusion)
        ]
        frozen = lax.stop_gradient((model, interval.start, interval.span, interval.held))
        return TimeScales(*frozen, interval.increments, *fixed)

    @property
    def form(self) -> GaussianTransition:
        """The model's drift and noise."""
        return gaussian_form(self.model)

    def drift_rate(self, t: Array, particles: Particles) -> Scalar:
        """The Jacobian's spectral radius, by power iteration. Even powers suit an oscillation."""
        t, particles = lax.stop_gradient((t, particles))
        _, jacobian = jax.linearize(jax.vmap(lambda x: self._drift(t, x)), particles)

        def twice(direction: Array) -> tuple[Array, Array]:
            image = jacobian(jacobian(direction))
            size = jnp.abs(image).max()
            return image / size, size

        rate = jnp.nan_to_num(jnp.sqrt(twice(twice(fixed_normals(particles))[0])[1]), posinf=0)
        return lax.stop_gradient(rate)

    def cell(self, t: Time, particles: Particles, rule: CellRule) -> Scalar:
        """The length of the cell that starts at time t.

        Each limit is a number of cells for the whole piece: for the drift's rate, for noise that
        depends on the state, for a steep step in the drift, for the way of adding the noise, and
        for a Q that changes in time.
        """
        t, particles = lax.stop_gradient((t, particles))
        covs = jax.vmap(lambda x: self.form.diffusion(t, x, self.held))
        cov = covs(particles if self.form.may_read_state else particles[:1]).mean(0)
        deviation = safe_sqrt(diagonal(cov) if cov.ndim == 2 else cov)

        # The rate is measured again where the noise will take the particles.
        first = jnp.maximum(self.span * self.drift_rate(t, particles) / rule.time_constants, 1)
        stride = jnp.sqrt(self.span / first) * deviation
        # A lone particle has no neighbours to show both sides, or the tails. It seldom goes two
        # strides, so the rate there counts half.
        ways = [(fixed_normals(particles), 1)] if len(particles) > 1 else _LONE_WAYS
        reached = [particles + stride * way for way, _ in ways]
        noises = [self._noise_rates(t, x) for x in reached]
        rates = [
            weight * (self.drift_rate(t, x) + noise.anywhere)
            for x, noise, (_, weight) in zip(reached, noises, ways, strict=True)
        ]
        rate = functools.reduce(jnp.maximum, rates)
        cells = jnp.maximum(self.span * rate / rule.time_constants, first)
        # A rate may be endless at one point, so it is followed only so far unless it lasts.
        lasting = functools.reduce(jnp.minimum, [noise.lasting for noise in noises])
        most = jnp.minimum(self.span * lasting / rule.time_constants, _MOST_CELLS)
        most = jnp.maximum(64 * first, most)
        cells = jnp.minimum(self._cells_ahead(t, reached[0], cells, rule.time_constants), most)
        cells = self._cells_for_steps(t, particles, deviation, cells)
        kick_rate = rule.kick_rate(particles, self.span * cov)
        cells = jnp.maximum(cells, jnp.minimum(kick_rate / 2, 32))
        if self.form.constant_cov is None:
            cells = jnp.maximum(cells, self._cells_for_time(particles.mean(0)))
        elif not rule.fixed_steps:
            cells = jnp.where((cov == 0).all() & self.noise_is_fixed, 1, cells)
        if rule.implicit:
            # A stiff mode forgets its noise, so only the cells near the end need to resolve it.
            left = jnp.maximum(1 - (t - self.start) / self.span, 0)
            cells = jnp.minimum(cells, jnp.maximum(1 / _LEAST_IMPLICIT_CELL, 4 / left))
        # Powers of two stay put under a small change of the model, and so do the random draws.
        return _halved_to_fit(cells * 2**-1e-3)

    def cell_for_forcing(self, x: Float[Array, " d"]) -> Scalar:
        """The longest cell that follows the drift's own changes in time, at the state x."""
        x = lax.stop_gradient(x)
        if not may_oscillate(lambda t: self._drift(t, x), self.start):
            return jnp.ones_like(self.span)
        angle = frequency(lambda part: self._drift(self.start + part * self.span, x), self.span)
        return _halved_to_fit(jnp.maximum(angle.max() / _TIME_CONSTANTS, 0.5))

    def step_for_derivatives(self, particles: Particles, implicit: bool) -> Scalar:
        """The longest step for which the derivatives in the drift's parameters are accurate.

        A solver's error estimate sees neither a term whose amplitude is zero, nor a mode at rest,
        though both have derivatives. If the drift is not differentiated there is no limit.
        """
        particles = lax.stop_gradient(particles)
        x = particles[0]
        velocity = self._drift(self.start, x)
        time_constants = self.span * self.drift_rate(self.start, particles)

        def field(t: Time, x: Array, u: Input) -> Array:
            output = self.model.output(t, x, u) if self.increments else x[:0]
            return jnp.hstack([self.form.dynamics(t, x, u), output])

        # A straight line stands for the path, for one time constant at the most.
        stretch = self.span / jnp.maximum(time_constants, 1)

        def along_the_way(function: Callable[..., Array], position: Scalar) -> Array:
            elapsed = position * stretch
            return function(self.start + elapsed, x + elapsed * velocity, self.held)

        steps = jnp.zeros_like(self.span)
        if may_oscillate(functools.partial(along_the_way, field), self.span):
            both = with_sensitivity(field, self.start, x, self.held)
            frequencies = frequency(functools.partial(along_the_way, both), self.span)
            of_value, of_derivative = frequencies.reshape(2, -1)
            hidden = jnp.where(of_derivative > 2 * of_value, of_derivative, 0).max()
            steps = hidden * jnp.maximum(time_constants, 1)
        motion = jnp.ptp(particles, axis=0) + self.span * jnp.abs(velocity)
        at_rest = (motion <= 1e-6 * jnp.abs(x)).any() & (not implicit)
        steps = jnp.maximum(steps, jnp.where(at_rest, time_constants, 0))
        return jnp.where(self.drift_is_fixed, 1, lax.stop_gradient(1 / jnp.maximum(steps, 1)))

    def least_spread(self, particles: Particles) -> Float[Array, " d"]:
        """The spread that the noise gives each component in the shortest time constant."""
        cov = self.form.diffusion(self.start, lax.stop_gradient(particles[0]), self.held)
        time_constants = jnp.maximum(self.span * self.drift_rate(self.start, particles), 1)
        return safe_sqrt((diagonal(cov) if cov.ndim == 2 else cov) * self.span / time_constants)

    def _drift(self, t: Time, x: Array) -> Array:
        return self.form.dynamics(t, x, self.held)

    def _cells_ahead(self, t: Time, particles: Particles, cells: Scalar, limit: float) -> Scalar:
        """More cells if the rate more than doubles within one, with time or with the state.

        Euler's method looks ahead along the drift. `limit` is a cell's length in time constants.
        """
        stride = jnp.minimum(self.span / cells, self.start + self.span - t) / _LOOKS_AHEAD
        counts = jnp.arange(1, _LOOKS_AHEAD + 1, dtype=stride.dtype)
        few = particles[:2]

        def look(x: Array, count: Array) -> tuple[Array, Array]:
            x += stride * jax.vmap(self._drift, (None, 0))(t + (count - 0.5) * stride, x)
            return x, x

        path = lax.scan(look, few, counts)[1]
        rates = for_each(self.drift_rate, t + (counts - 0.01) * stride, path)
        # A cell may end at any look, if it is short enough for all the rates up to there.
        # Written out, these few maxima become one kernel. As reductions they are slow in a batch.
        needed = [
            jnp.maximum(cells * _LOOKS_AHEAD / count, self.span * highest / (2 * limit))
            for count, highest in enumerate(itertools.accumulate(rates, jnp.maximum), 1)
        ]
        return functools.reduce(jnp.minimum, needed)

    def _cells_for_steps(
        self, t: Time, particles: Particles, deviation: Float[Array, " d"], cells: Scalar
    ) -> Scalar:
        """More cells where a step in the drift, as in −sign(x), sends back what the noise carries.

        The Jacobian on either side does not show such a step. If its height is J and the noise has
        the deviation σ, a particle returns to it in a time of about σ² / J².
        """
        drift, length = functools.partial(self._drift, t), self.span / cells
        if degree(drift, particles[0]) < math.inf:
            return cells

        def rate(x: Array, way: Array) -> Scalar:
            move = length * drift(x) + jnp.sqrt(length) * deviation * way
            values, slopes = jax.vmap(lambda x: jax.jvp(drift, (x,), (move,)))(
                jnp.stack([x, x + move])
            )
            height = jnp.abs(values[1] - values[0])
            returns = (values.prod(0) < 0) & (height > 2 * jnp.abs(slopes).max(0))
            return jnp.where(returns & (deviation > 0), (height / deviation) ** 2, 0).max()

        probes = jnp.resize(particles, (_PROBES, particles.shape[1]))
        fastest = jax.vmap(rate)(probes, fixed_normals(probes)).max()
        return jnp.maximum(cells, jnp.minimum(self.span * fastest, _MOST_CELLS))

    def _noise_rates(self, t: Time, particles: Particles) -> _NoiseRates:
        """Ten times the rate |∇σ σ|² / σ² at which the noise changes its own deviation σ."""
        if not self.form.may_read_state:
            return _NoiseRates(0.0, 0.0)

        def deviation(x: Array) -> Array:
            cov = self.form.diffusion(t, x, self.held)
            return safe_sqrt(diagonal(cov) if cov.ndim == 2 else cov) * jnp.ones_like(x)

        if len(particles) <= _FEW_PARTICLES:
            # Each particle is probed in one direction, and so few directions may all be short.
            particles = jnp.tile(particles, (math.ceil(_PROBES / len(particles)), 1))
        sizes = jax.vmap(deviation)(particles)
        changes = jax.jvp(jax.vmap(deviation), (particles,), (sizes * fixed_normals(sizes),))[1]
        # The splitting is only first-order accurate in this rate, hence the factor of ten.
        rates = 10 * jnp.nan_to_num((changes**2).sum(0) / (sizes**2).sum(0), posinf=0)
        return _NoiseRates(rates.max(), jnp.where((sizes > 0).all(0), rates, 0).max())

    def _cells_for_time(self, x: Array) -> Scalar:
        """More cells where Q, or its derivative, changes much within the interval."""
        noise = with_sensitivity(self.form.diffusion, self.start, x, self.held)
        # Multiples of the golden ratio keep time with no period.
        fractions = np.sort(np.arange(1, 14) * (5**0.5 - 1) / 2 % 1).astype(self.span.dtype)
        values = jax.vmap(noise, (0, None, None))(self.start + self.span * fractions, x, self.held)
        variation = jnp.abs(jnp.diff(values, axis=0)).sum(0) / jnp.abs(values).max(0)
        of_value, of_derivative = jnp.nan_to_num(variation).reshape(2, -1).max(1)
        return 8 * jnp.where(of_value > 0, of_value, of_derivative)


def _halved_to_fit(cells: Scalar) -> Scalar:
    """The length 2⁻ᵏ of each cell, for the least power 2ᵏ that exceeds this number of cells."""
    return jnp.frexp(cells)[0] / cells
