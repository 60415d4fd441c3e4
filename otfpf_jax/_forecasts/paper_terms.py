"""The equations of `feedback.py` as diffrax terms that span a whole record of increments."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._beliefs.ensemble import Ensemble
from .._checks import Fault
from .._data.inputs import Input, Polynomial, degree_of
from .._data.timeline import Steps
from .._integration.extensions import NoiseTerm, SolverTime
from .._jax.branches import select
from .._jax.draws import Key
from .._jax.promotion import usual_promotion
from .._models import covariance
from .._models.base import AbstractModel, dimension, gaussian_form
from .._models.intervals import Interval
from .._models.observation_noise import ObservationNoise
from .feedback import Feedback

Particles = Float[Array, "n d"]

# The Brownian path resolves this share of the data's mean spacing.
_FINEST = 2.0**-12


class Equations(eqx.Module):
    """A filter's velocity and noise at any time in a record."""

    model: AbstractModel
    steps: Steps
    velocity: Callable[[Feedback, Ensemble], Particles]

    def __call__(
        self, t: ArrayLike, particles: Particles, args: PyTree, near: Array | None = None
    ) -> Particles:
        """The velocity, with the data of the interval that holds the time `near`, or else t."""
        d, dtype = dimension(self.model), self.steps.span.dtype
        if jnp.ndim(particles) != 2 or particles.shape[1] != d or len(particles) <= d:
            raise ValueError(
                f"`y0` must be the particles, of shape (N, {d}) with N > {d}, but has shape "
                f"{jnp.shape(particles)}."
            )
        with usual_promotion():
            t = jnp.asarray(t, dtype)
            feedback = Feedback.at(self.model, self._interval(t if near is None else near), t)
            moving = self.velocity(feedback, Ensemble(particles.astype(dtype)))
            return moving.astype(particles.dtype)

    def root(self, t: SolverTime, particles: Particles) -> Array:
        """The factor of Q."""
        t = jnp.asarray(t, self.steps.span.dtype)
        cov = gaussian_form(self.model).diffusion(t, self.model.prior.mean, self._interval(t).held)
        return covariance.root(cov).astype(particles.dtype)

    def singular_noise(self) -> Fault:
        """The fault of an R that is singular at the start of any interval."""
        starts = self.steps.start
        found = jax.vmap(lambda t: Feedback.at(self.model, self._interval(t), t).fault.present)
        first = Feedback.at(self.model, self._interval(starts[0]), starts[0]).fault
        return first._replace(present=jnp.any(found(starts)))

    def _interval(self, t: Array) -> Interval:
        ends = self.steps.end
        row = jnp.searchsorted(ends, lax.stop_gradient(t).astype(ends.dtype), side="right")
        step = jax.tree.map(lambda x: x[jnp.minimum(row, len(ends) - 1)], self.steps)
        observed, m = step.observed & (t <= ends[-1]), len(step.y)
        # After the record's end nothing is observed, and the last inputs are held.
        last: Input = step.inputs
        if isinstance(step.held, Polynomial):
            assert step.inputs is not None
            last = Polynomial((step.inputs, *[0 * step.inputs] * degree_of(step.held)), step.end)
        held = select(t > ends[-1], last, step.held)
        step = step._replace(y=jnp.where(observed, step.y, 0), observed=observed, held=held)
        # The equations read R from the model.
        noise = ObservationNoise.of(jnp.ones_like(step.span), m)
        return Interval(**step._asdict(), noise=noise, increments=True)


class _FeedbackTerm(diffrax.AbstractTerm):
    """An ODE whose steps read the data on their own side of an interval's end.

    A plain `ODETerm` cannot tell a step's last stage from the next step's first, and so would
    smear each increment over its neighbours. So the control holds the step's middle as well as its
    length.
    """

    equations: Equations

    def vf(self, t: SolverTime, y: Particles, args: PyTree) -> Particles:
        return self.equations(t, y, args)

    def contr(self, t0: SolverTime, t1: SolverTime, **options: bool) -> Float[Array, "2"]:
        return jnp.stack([t1 - t0, 0.5 * (t0 + t1)])

    def prod(self, vf: Particles, control: Array) -> Particles:
        return control[0].astype(vf.dtype) * vf

    def vf_prod(self, t: SolverTime, y: Particles, args: PyTree, control: Array) -> Particles:
        # Backwards in time, diffrax negates the whole control.
        length, middle = jnp.abs(control[0]), jnp.where(control[0] < 0, -control[1], control[1])
        near = jnp.clip(t, middle - 0.499 * length, middle + 0.499 * length)
        return self.prod(self.equations(t, y, args, near), control)

    def is_vf_expensive(self, t0: SolverTime, t1: SolverTime, y: Particles, args: PyTree) -> bool:
        # This is how a term asks for `vf_prod` to be called.
        return True


def terms_of(equations: Equations, n: int, key: Key) -> diffrax.AbstractTerm:
    """The terms for n particles. With a key, each also gets process noise of its own."""
    if key is None:
        return _FeedbackTerm(equations)
    ends = lax.stop_gradient(equations.steps.end)
    length = jnp.where(ends[-1] > ends[0], ends[-1] - ends[0], 1)
    path = diffrax.VirtualBrownianTree(
        ends[0],
        ends[0] + length,
        _FINEST * length / len(ends),
        jax.ShapeDtypeStruct((n, dimension(equations.model)), ends.dtype),
        key,
        diffrax.SpaceTimeLevyArea,
    )
    noise = NoiseTerm(equations.root, covariance.colour, path)
    return diffrax.MultiTerm(diffrax.ODETerm(equations), noise)
