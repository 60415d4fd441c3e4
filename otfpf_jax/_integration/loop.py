"""Stepping a diffrax solver through one interval. `problem.py` defines pieces, cells and stops.

`diffeqsolve` is about as fast as this loop once compiled (benchmarks/own_loop.py). The reasons for
a loop of our own are these.

- `diffeqsolve` cannot change the state at a stop, nor judge an SDE's step without its noise.
- With fixed steps it runs on through NaN, and loses the last finite point that our errors name.
- Only its `DirectAdjoint` has both forward and reverse mode, and the time to compile its gradient
  grows with `max_steps`. At our bound of 100,000 steps it is several times ours.

Positions and step lengths are fractions of a piece, so that a large time costs them no digits.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._checks import Fault, numerical_fault
from .._jax import series
from .._jax.branches import select
from .._jax.draws import Key
from .._jax.loops import while_loop
from .._jax.members import unvmap_any, unvmap_max
from .._linalg.kernels import epsilon
from .._models.base import AbstractModel, dimension, gaussian_form
from .._models.intervals import Interval
from .._models.transition import Time
from .brownian import Increment
from .lazy_diffrax import diffrax
from .problem import Fraction, Noise, Problem, Step, Stop, fraction_for_dt
from .pulses import margin, may_have_pulses, piecewise
from .solvers import Stepping
from .switches import across_switches

Flag = Bool[Array, ""]
Count = Int[Array, ""]
Tree = TypeVar("Tree")

_MAX_STEPS = 100_000
# A step or a cell is stretched by up to this factor to reach its goal, so as to leave no sliver.
_STRETCH = 1.01


class Solution(NamedTuple):
    """The end of an interval, or after a failure the last point that was finite.

    Attributes:
        step: The length in time of the step that was to be tried from that point.
        reached: Whether the point is the interval's end.
        gave_up: Whether the user's controller needed a step below its `dtmin`.
    """

    y: PyTree
    args: PyTree
    time: Time
    step: Time
    reached: Flag
    gave_up: Flag

    @property
    def result(self) -> PyTree:
        """y, or NaN after a failure, which lets the intervals that follow end at once."""
        return jax.tree.map(lambda x: x * jnp.where(self.reached, 1, jnp.nan), self.y)

    def faults(self) -> list[Fault]:
        """Why the end was not reached."""
        gave_up = numerical_fault(
            self.gave_up,
            "`stepsize_controller` needed a step shorter than its `dtmin`, and gave up. Lower "
            "`dtmin`, loosen the tolerances, or for a stiff drift try `solver=diffrax.Kvaerno5()`.",
        )
        stalled = numerical_fault(
            ~self.reached & _is_finite(self.y),
            f"the solver did not reach this time: it overflowed, or needed more than {_MAX_STEPS} "
            "steps. For a stiff drift try `solver=diffrax.Kvaerno5()`. For a long gap, add rows of "
            "NaN within it. A solver with fixed steps may need a smaller `dt`. A state that sticks "
            "where the drift jumps, as under dry friction, needs the jump smoothed: write "
            "`tanh(v / 0.001)`, say, for `sign(v)`.",
        )
        return [gave_up, stalled]


def integrate(
    stepping: Stepping,
    problem_on: Callable[[Interval, Count, PyTree], Problem],
    model: AbstractModel,
    interval: Interval,
    y: PyTree,
    args: PyTree = None,
    find_pulses: bool = True,
) -> Solution:
    """Solves from y through an interval, one piece after another.

    `problem_on(piece, its number, y at its start)` gives each piece's problem. Pieces end at the
    model's `jumps`, and with `find_pulses` also wherever the model changes abruptly in time.
    """
    inset = lax.stop_gradient(margin(interval.start, interval.span) * interval.span)

    def solve(before: Solution, start: Time, span: Time, number: Count) -> Solution:
        piece = dataclasses.replace(interval, start=start, span=span)
        problem = problem_on(piece, number, before.y)
        own = problem.own_args
        first = before.y, before.args if own is None else own, before.reached
        parts = stepping, problem, piece, inset
        if interval.most_steps is None:
            end = _Stepper(*parts).run(*first)
        else:
            counted = _CountedStepper(*parts)
            end = lax.platform_dependent(*first, cpu=_Stepper(*parts).run, default=counted.run)
        after = Solution(
            y=end.y,
            args=end.args if own is None else None,
            time=start + end.position * span,
            step=end.step * span,
            reached=(end.position >= 1) & ~end.failed,
            gave_up=end.gave_up,
        )
        return select(before.reached, after, before)

    def signal(t: Time) -> Array:
        return _time_signal(model, interval, jax.tree.leaves(y)[0], t)

    first = Solution(
        y=y,
        args=args,
        time=interval.start,
        step=interval.span,
        reached=jnp.asarray(True),
        gave_up=jnp.asarray(False),
    )
    if find_pulses and may_have_pulses(signal, interval.start):
        return piecewise(solve, first, signal, model.jumps, interval.start, interval.span)
    if model.jumps is not None:
        return piecewise(solve, first, None, model.jumps, interval.start, interval.span)
    return solve(first, interval.start, interval.span, jnp.zeros((), jnp.int32))


def key_of_piece(key: Key, piece: Count) -> Key:
    """The key of one piece of an interval. The first piece has the interval's own."""
    if key is None:
        return None
    keys = jax.random.key_data(key), jax.random.key_data(jax.random.fold_in(key, ~piece))
    return jax.random.wrap_key_data(jnp.where(piece == 0, *keys), impl=jax.random.key_impl(key))


def _time_signal(model: AbstractModel, interval: Interval, states: Array, t: Time) -> Array:
    """The values at time t of the model's functions that act between rows, at one fixed state."""
    x = jnp.atleast_2d(states)[0, : dimension(model)]
    # At a component of exactly zero, a term in proportion to it would not show.
    x = lax.stop_gradient(jnp.where(x == 0, 1e-3, x))
    form = gaussian_form(model)
    parts = [form.dynamics(t, x, interval.held), form.diffusion(t, x, interval.held)]
    if interval.increments:
        parts += [model.output(t, x, interval.held), model.sensor_noise(t, x, interval.held)]
    return jnp.hstack([part.ravel() for part in parts])


class _State(NamedTuple):
    """What the loop carries from one round to the next."""

    y: PyTree
    args: PyTree
    position: Fraction
    step: Fraction  # The length to try next.
    cell_start: Fraction
    cell_end: Fraction
    stops: Count  # The stops passed so far.
    attempts: Count  # The steps tried so far, rejected ones included.
    rounds: Count
    made_jump: Flag  # As in diffrax: y has changed at a stop since the last accepted step.
    failed: Flag
    gave_up: Flag
    solver_state: PyTree
    controller_state: PyTree


class _Trial(NamedTuple):
    """The outcome of a step. It is `ok` if the solver succeeded and y is finite."""

    y: PyTree
    error: PyTree
    solver_state: PyTree
    ok: Flag


class _Decision(NamedTuple):
    """Whether a step is accepted, and the length to try after it."""

    accepted: Flag
    step: Fraction
    controller_state: PyTree
    gave_up: Flag


class _Stepper:
    """Solves one piece in a while loop, each round of which tries one step.

    The model is read no nearer to the piece's ends than the time `inset`, so as to stay on this
    side of a jump there.
    """

    def __init__(self, stepping: Stepping, problem: Problem, piece: Interval, inset: Time):
        self.stepping, self.problem, self.piece = stepping, problem, piece
        self.inset = jnp.minimum(inset, 0.5 * piece.span)
        eps = epsilon(piece.span)
        self.solver = self._choose_solver(eps)
        self.shortest, self.longest = eps**0.7, fraction_for_dt(stepping, piece.span)
        self.error_scale = problem.error_scale if stepping.controller is None else None
        # It is `None` if the steps are fixed.
        self.controller = stepping.adaptive_controller
        if self.error_scale is not None:
            self.controller = _default_controller(self._order(), eps)
        if self.controller is not None:
            self.longest = jnp.minimum(self.longest, problem.longest_step)

    def run(self, y: PyTree, args: PyTree, ok: Flag) -> _State:
        """The state at the piece's end. No step is taken unless the pieces before were `ok`."""
        end = self._loop(self._first_state(y, args, ok))
        args = end.solver_state[0] if self.problem.copy_in_args else end.args
        return end._replace(args=args, solver_state=None)

    def _choose_solver(self, eps: float) -> "diffrax.AbstractSolver":
        return self.stepping.prepared_solver(eps)

    def _order(self) -> int:
        return self.solver.order(diffrax.ODETerm(self._vector_field)) or 1

    def _loop(self, first: _State) -> _State:
        return while_loop(self._unfinished, self._round, first)

    def _when(self, wanted: Flag, change: Callable[[Tree], Tree], value: Tree) -> Tree:
        """`change(value)` if it is wanted. It costs nothing if no member of a batch wants it."""
        changed = partial(_select_change, wanted, change)
        return lax.cond(unvmap_any(wanted), changed, lambda x: x, value)

    def _first_state(self, y: PyTree, args: PyTree, ok: Flag) -> _State:
        span = self.piece.span
        zero, count = jnp.zeros_like(span), jnp.zeros((), jnp.int32)
        step = self.longest * jnp.ones_like(span)
        controller_state = None
        if self.controller is not None:
            step = jnp.minimum(step, self.problem.first_step)
            term, length = diffrax.ODETerm(self._vector_field), lax.stop_gradient(step * span)
            _, controller_state = self.controller.init(
                term, zero, span, y, length, args, self.solver.func, None
            )
            controller_state = jax.tree.map(jnp.asarray, controller_state)
            step = jnp.minimum(step, (self.controller.dtmax or jnp.inf) / lax.stop_gradient(span))
        solver_state = self._init_solver(zero, step, args if self.problem.copy_in_args else y, args)
        return _State(
            y=y,
            args=args,
            position=jnp.where(span > 0, zero, 1),
            step=step,
            cell_start=zero,
            cell_end=zero + (self.problem.cell is None),
            stops=count,
            attempts=count,
            rounds=count,
            made_jump=jnp.asarray(False),
            failed=~(ok & _is_finite(y)),
            gave_up=jnp.asarray(False),
            solver_state=solver_state,
            controller_state=controller_state,
        )

    def _unfinished(self, now: _State) -> Flag:
        return (now.position < 1) & (now.attempts < _MAX_STEPS) & ~now.failed

    def _round(self, now: _State) -> _State:
        """Begins a new cell if one is due, and then tries a step.

        Choosing a cell costs more than a step, and under `vmap` all members pay whenever one
        chooses. So if cells have k stops, they begin only in every k-th round, and a member that
        has finished its cell waits for that round.
        """
        if (cell := self.problem.cell) is None:
            return self._advance(now)

        def begin_cell(now: _State) -> _State:
            length = lax.stop_gradient(cell(self._time(now.position), now.y))
            end = jnp.where(now.position + _STRETCH * length >= 1, 1, now.position + length)
            begun = now._replace(cell_start=now.position, cell_end=end)
            return select(now.position >= now.cell_end, begun, now)

        due = unvmap_max(now.rounds) % len(self.problem.stops) == 0
        now = self._when(due, begin_cell, now)._replace(rounds=now.rounds + 1)
        return self._when(now.position < now.cell_end, self._advance, now)

    def _advance(self, now: _State) -> _State:
        """Tries a step towards the next stop, and acts on that stop if the step arrives there."""
        stops = jnp.asarray(np.array(self.problem.stops), now.position.dtype)
        last = now.stops % len(stops) == len(stops) - 1
        inside = now.cell_start + (now.cell_end - now.cell_start) * stops[now.stops % len(stops)]
        after, arrived = self._attempt(now, jnp.where(last, now.cell_end, inside))
        if self.problem.at_stop is None:
            return after
        # In a batch, members that have finished come here too, and must not ask for `at_stop`.
        inner = arrived & ~last & (now.position < now.cell_end)
        return self._when(arrived, lambda state: self._pass_stop(state, inner), after)

    def _attempt(self, now: _State, target: Fraction) -> tuple[_State, Flag]:
        """The state after one step is accepted or rejected, and whether it is at the target."""
        arrives = now.position + _STRETCH * now.step >= target
        further = now.position + now.step
        if self.controller is None and self.problem.cell is None:
            # A Brownian path turns an error of ε in a time into one of √ε, so none may build up.
            further = (now.attempts + 1) / lax.stop_gradient(jnp.round(1 / now.step))
        position = jnp.where(arrives, target, further)
        # XLA would otherwise go through the solver's stages again for each use of the outcome.
        trial = lax.optimization_barrier(self._try(now, position, self.problem.noise))
        decision = self._decide(now, position, trial)
        moves = decision.accepted & trial.ok
        y, solver_state = select(moves, (trial.y, trial.solver_state), (now.y, now.solver_state))
        after = now._replace(
            y=y,
            position=jnp.where(moves, position, now.position),
            step=decision.step,
            attempts=now.attempts + 1,
            made_jump=now.made_jump & ~decision.accepted,
            failed=(decision.accepted & ~trial.ok) | decision.gave_up,
            gave_up=decision.gave_up,
            solver_state=solver_state,
            controller_state=decision.controller_state,
        )
        return after, moves & arrives

    def _try(self, now: _State, position: Fraction, noise: Noise | None) -> _Trial:
        """The solver's step to a position, with this noise's increment."""
        t0, t1 = now.position * self.piece.span, position * self.piece.span
        step = self._step_between(now.attempts, t0, t1, now.y)
        increment = None if noise is None else noise.increment(step)

        def solve(y: PyTree, state: PyTree, increment: Increment | None) -> _Trial:
            y, error, _, state, result = self.solver.step(
                self._terms(step, increment), t0, t1, y, now.args, state, now.made_jump
            )
            return _Trial(y, error, state, ok=jnp.asarray(result == diffrax.RESULTS.successful))

        trial = self._over_particles(solve)(now.y, now.solver_state, increment)
        y = trial.y if noise is None else noise.after_step(step, trial.y)
        y = self._with_switches(now, (t0, t1), step, increment, y)
        return trial._replace(y=y, ok=jnp.all(trial.ok) & _is_finite(y))

    def _with_switches(
        self, now: _State, times: tuple[Time, Time], step: Step, drawn: Increment | None, y: PyTree
    ) -> PyTree:
        """The step's result y, with the derivative that any jump in the user's drift adds."""
        users_field, noise = self.problem.users_field, self.problem.noise
        if users_field is None:
            return y

        def one(before: PyTree, after: PyTree, drawn: Increment | None) -> PyTree:
            def field(elapsed: Time, y: PyTree) -> PyTree:
                velocity = users_field(self._model_time(elapsed), y, now.args)
                if noise is None or drawn is None:
                    return velocity
                root = noise.root(step, self._model_time(times[0]), before)
                return velocity + noise.product(root, drawn.W) / step.length

            return across_switches(field, times, before, after)

        return self._over_particles(one)(now.y, y, drawn)

    def _decide(self, now: _State, position: Fraction, trial: _Trial) -> _Decision:
        """Asks the controller about a step. Fixed steps are always accepted."""
        if self.controller is None:
            return _Decision(jnp.asarray(True), now.step, None, now.gave_up)
        if self.problem.noise is not None:
            # To accept or reject a step by what its noise did would change the noise's law.
            trial = self._try(
                *lax.stop_gradient((now, position)), self.problem.noise.switched_off()
            )
        before, y, error, span = lax.stop_gradient((now.y, trial.y, trial.error, self.piece.span))
        if self.error_scale is not None:
            scale = self.error_scale(before, y)
            error = jax.tree.map(lambda e, s: jnp.where(e == 0, 0, e / s), error, scale)
        y = select(trial.ok, y, before)
        error = jax.tree.map(lambda e: jnp.where(trial.ok & ~jnp.isnan(e), e, jnp.inf), error)
        length = position - now.position
        accepted, t0, t1, _, state, result = self.controller.adapt_step_size(
            0 * span, length * span, before, y, None, error, self._order(), now.controller_state
        )
        step = ((t1 - t0) / jnp.where(span > 0, span, 1)).astype(span.dtype)
        # A step cut short by a stop says little about how long the next may be.
        cut_short = accepted & (length < now.step)
        step = jnp.where(cut_short, jnp.maximum(step, now.step), step)
        return _Decision(
            gave_up=jnp.asarray(result != diffrax.RESULTS.successful) & ~cut_short,
            step=jnp.clip(step, self.shortest, self.longest),
            # No step is short enough across a jump in the field, so the shortest is accepted.
            accepted=accepted | (now.step <= self.shortest),
            controller_state=jax.tree.map(jnp.asarray, state),
        )

    def _pass_stop(self, now: _State, inner: Flag) -> _State:
        """Applies `at_stop`, and restarts the solver. An `inner` stop does not end its cell."""
        length = (now.cell_end - now.cell_start) * self.piece.span
        cell = self._time(now.cell_start), self._time(now.cell_end), length

        def act(both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            assert self.problem.at_stop is not None
            return self.problem.at_stop(Stop(now.stops, self._time(now.position), *cell), *both)

        both = now.y, now.args
        y, args = self._when(inner, act, both) if self.problem.skip_cell_end else act(both)
        finite = _is_finite(y)
        return now._replace(
            y=select(finite, y, now.y),
            failed=~finite,
            # A solver that remembers earlier steps would undo what happened at the stop.
            solver_state=self._init_solver(now.position, now.step, y, args),
            args=args,
            stops=now.stops + 1,
            made_jump=jnp.asarray(True),
        )

    def _init_solver(self, position: Fraction, step: Fraction, y: PyTree, args: PyTree) -> PyTree:
        t0, t1 = position * self.piece.span, (position + step) * self.piece.span
        first, noise = self._step_between(jnp.zeros((), jnp.int32), t0, t1, y), self.problem.noise

        def init(y: PyTree, increment: Increment | None) -> PyTree:
            return self.solver.init(self._terms(first, increment), t0, t1, y, args)

        increment = None if noise is None else noise.switched_off().increment(first)
        return self._over_particles(init)(y, increment)

    def _time(self, position: Fraction) -> Time:
        return self.piece.start + position * self.piece.span

    def _step_between(self, number: Count, t0: Time, t1: Time, y: PyTree) -> Step:
        """The step between two of the solver's times, which count from the piece's start."""
        return Step(number, self.piece.start + t0, self.piece.start + t1, t1 - t0, y)

    def _model_time(self, elapsed: ArrayLike) -> Time:
        """The time at which to read the model, for one of the solver's times."""
        start, span, inset = self.piece.start, self.piece.span, self.inset
        elapsed += lax.stop_gradient(jnp.clip(elapsed, inset, span - inset) - elapsed)
        return jnp.asarray(start + elapsed, span.dtype)

    def _vector_field(self, elapsed: ArrayLike, y: PyTree, args: PyTree) -> PyTree:
        return self.problem.vector_field(self._model_time(elapsed), y, args)

    def _terms(self, step: Step, increment: Increment | None) -> "diffrax.AbstractTerm":
        noise = self.problem.noise
        if noise is None or increment is None:
            return self.stepping.ode_terms(self._vector_field, step.length)
        from .extensions import KnownIncrement, NoiseTerm

        def root(elapsed: ArrayLike, y: Array) -> Array:
            return noise.root(step, self._model_time(elapsed), y)

        diffusion = NoiseTerm(root, noise.product, KnownIncrement(*increment))
        return diffrax.MultiTerm(diffrax.ODETerm(self._vector_field), diffusion)

    def _over_particles(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        return jax.vmap(function) if self.problem.per_particle else function


class _CountedStepper(_Stepper):
    """The same for fixed steps of a known number, without while loops or branches.

    For each of those a GPU would have to wait for the host. Spare rounds change nothing.
    """

    def _choose_solver(self, eps: float) -> "diffrax.AbstractSolver":
        return self.stepping.unrolled_solver(eps)

    def _loop(self, first: _State) -> _State:
        @partial(jax.checkpoint, prevent_cse=False)
        def one_round(now: _State, _: None) -> tuple[_State, None]:
            return select(self._unfinished(now), self._round(now), now), None

        assert self.piece.most_steps is not None
        return lax.scan(one_round, first, length=self.piece.most_steps * len(self.problem.stops))[0]

    def _when(self, wanted: Flag, change: Callable[[Tree], Tree], value: Tree) -> Tree:
        return _select_change(wanted, change, value)


def _default_controller(order: int, eps: float) -> "diffrax.PIDController":
    """It scales a step by 0.9 / r^(1 / order), where r is the RMS error over the tolerance."""

    def root_of_rms(errors: PyTree) -> Array:
        # The controller would take this root by `pow`, which a CPU does not vectorise.
        squares = jnp.concatenate([x.ravel() ** 2 for x in jax.tree.leaves(errors)])
        return jnp.exp(series.log(squares.mean().clip(1e-30, 1e30)) / (2 * order))

    atol = max(1e-5, 400 * eps)
    return diffrax.PIDController(rtol=0, atol=atol, factormax=5, norm=root_of_rms, error_order=1)


def _select_change(wanted: Flag, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    return select(wanted, change(value), value)


def _is_finite(tree: PyTree) -> Flag:
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()
