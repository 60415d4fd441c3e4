"""The initial value problem that `loop.integrate` solves, and the words for the parts of time.

    interval   the time from one row of the data to the next
    piece      a part of an interval on which the model is smooth in time (see `pulses.py`)
    cell       a part of a piece, which is one step of an operator splitting
    stop       a fixed fraction of a cell, at which the solver halts so that the state can be
               changed, as by adding noise
    step       one step of the solver, which never crosses a stop

A problem that does not say otherwise has one cell, with one stop at its end.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._linalg.kernels import epsilon
from .._models.transition import Time
from .brownian import Increment
from .solvers import Stepping

# A position in a piece or a length of time, as a fraction of the piece.
Fraction = Float[Array, ""]

# `ReversibleHeun` keeps a second copy of the state, whose error grows as fast as the drift decays.
_STEPS_PER_COPY = 4


class Step(NamedTuple):
    """A step that is tried from y. Its `length` is exact where the times are too large to be."""

    number: Int[Array, ""]
    start: Time
    end: Time
    length: Time
    y: PyTree


class Stop(NamedTuple):
    """A stop, numbered from the start of its piece, and the cell in which it lies."""

    number: Int[Array, ""]
    time: Time
    cell_start: Time
    cell_end: Time
    cell_length: Time


class Noise(NamedTuple):
    """The term G(t, y) dW of an SDE.

    Attributes:
        root: From (the step, t, y) to G, in any form that `product` takes.
        product: From G and an increment of W to the change in y.
        increment: From the step to the increments of all the particles.
        after_step: From the step and the y that the solver gave to the y that is kept.
    """

    root: Callable[[Step, Time, Array], Array]
    product: Callable[[Array, Array], Array]
    increment: Callable[[Step], Increment]
    after_step: Callable[[Step, Array], Array] = lambda step, y: y

    def switched_off(self) -> "Noise":
        """The same term with increments of zero, and nothing done after a step."""

        def zeros(step: Step) -> Increment:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(self.increment, step))

        return Noise(self.root, self.product, zeros)


@dataclasses.dataclass(frozen=True)
class Problem:
    """The equation dy = f(t, y, args) dt + G(t, y) dW on one piece. Only stops change `args`.

    Attributes:
        vector_field: f.
        per_particle: Whether f and G take one row of y at a time.
        noise: The second term, or `None` for an ODE.
        cell: From (t, y) to the length of the cell that starts there.
        stops: Rising fractions of a cell, the last of which is 1.
        at_stop: From (the stop, y, args) to the new y and args. The solver starts afresh there.
        skip_cell_end: Whether to leave `at_stop` out at the last stop of each cell.
        first_step: The length that an adaptive solver tries first.
        longest_step: The greatest length that it may try.
        error_scale: From y before and after a step to the size that errors are measured against.
            With it, the steps adapt even if the user gave no controller.
        own_args: The first `args` of this piece, in place of those that the piece before left.
        users_field: The part of f that holds the user's drift, and so may jump where y crosses a
            surface.
        copy_in_args: Whether `args` brings in, and takes out, `ReversibleHeun`'s copy of y.
    """

    vector_field: Callable[[Time, PyTree, PyTree], PyTree]
    per_particle: bool = False
    noise: Noise | None = None
    cell: Callable[[Time, PyTree], Fraction] | None = None
    stops: tuple[float, ...] = (1.0,)
    at_stop: Callable[[Stop, PyTree, PyTree], tuple[PyTree, PyTree]] | None = None
    skip_cell_end: bool = False
    first_step: Fraction | float = 1.0
    longest_step: Fraction | float = 1.0
    error_scale: Callable[[PyTree, PyTree], PyTree] | None = None
    own_args: PyTree = None
    users_field: Callable[[Time, PyTree, PyTree], PyTree] | None = None
    copy_in_args: bool = False


def fraction_for_dt(stepping: Stepping, span: Time) -> Fraction:
    """The fraction of a span that cuts it into equal parts no longer than `dt`."""
    if stepping.dt is None:
        return jnp.ones_like(span)
    # A span that exceeds a multiple of dt only by rounding gets no extra part.
    parts = lax.stop_gradient(span) / stepping.dt * (1 - epsilon(span) ** 0.5)
    return 1 / jnp.maximum(jnp.ceil(parts), 1)


def only_restart(stop: Stop, y: PyTree, args: PyTree) -> tuple[PyTree, PyTree]:
    """An `at_stop` that changes nothing, so that the solver merely starts afresh."""
    return y, args


def with_restarts(problem: Problem, stepping: Stepping, span: Time) -> Problem:
    """The problem, with a stop every few steps if the solver would be unstable without them."""
    if not stepping.has_copy:
        return problem
    cell = _STEPS_PER_COPY * fraction_for_dt(stepping, span)
    return dataclasses.replace(problem, cell=lambda t, y: cell, at_stop=only_restart)
