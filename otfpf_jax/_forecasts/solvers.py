"""The choice of a diffrax solver, and the default one."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, get_origin

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

_TWO_TERM_SOLVERS = (diffrax.EulerHeun, diffrax.ItoMilstein, diffrax.StratonovichMilstein)


class Unrolled(diffrax.AbstractAdaptiveSolver):
    """An explicit Runge–Kutta solver with its stages written out.

    XLA then fuses each stage with the drift, and a GPU has no loop over them to wait on.
    """

    solver: Any  # A `diffrax.AbstractERK`.

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple:
        tableau, control = self.solver.tableau, terms.contr(t0, t1)
        stages = [terms.vf_prod(t0, y0, args, control)]

        def combine(weights: Any) -> Any:
            return jax.tree.map(lambda *ks: sum(map(jnp.multiply, weights.tolist(), ks)), *stages)

        for node, weights in zip(tableau.c.tolist(), tableau.a_lower, strict=True):
            y1 = jax.tree.map(jnp.add, y0, combine(weights))
            stages.append(terms.vf_prod(t0 + node * (t1 - t0), y1, args, control))
        if not tableau.ssal:  # Otherwise the last stage was taken at the step's result.
            y1 = jax.tree.map(jnp.add, y0, combine(tableau.b_sol))
        return y1, combine(tableau.b_error), {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


@dataclasses.dataclass(frozen=True)
class Stepping:
    """The options `solver`, `dt` and `stepsize_controller`."""

    solver: Any = None
    dt: float | None = None
    controller: Any = None

    def __post_init__(self) -> None:
        solver, dt, controller = self.solver, self.dt, self.controller
        if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
            raise TypeError(
                f"`solver` must be a diffrax solver such as `Heun()`, but is {solver!r}."
            )
        if (
            solver is not None
            and not _takes_one_term(solver)
            and not isinstance(solver, _TWO_TERM_SOLVERS)
        ):
            raise ValueError(
                f"`solver` must take a single vector field, as `Euler()`, `Heun()`, `Tsit5()` and "
                f"`Kvaerno5()` do, but {type(solver).__name__} needs it split or needs Lévy areas."
            )
        if dt is not None:
            if isinstance(dt, jax.core.Tracer) or jnp.ndim(dt) or not 0 < dt < math.inf:
                raise ValueError(f"`dt` must be a positive number that is not traced, but is {dt}.")
            object.__setattr__(self, "dt", float(dt))
        if controller is not None and not isinstance(
            controller, diffrax.PIDController | diffrax.ConstantStepSize
        ):
            raise TypeError(
                "`stepsize_controller` must be a `diffrax.PIDController` without `step_ts` or "
                f"`jump_ts`, but is a {type(controller).__name__}. To step to given times, pass "
                "them to the model as `jumps=`, or add rows of NaN at them."
            )
        if isinstance(controller, diffrax.PIDController) and not self.estimates_error:
            raise ValueError(
                f"`stepsize_controller` needs an error estimate, but {type(solver).__name__} has "
                "none. `Heun()` and `Tsit5()` do."
            )

    @property
    def estimates_error(self) -> bool:
        """Whether the solver can be controlled."""
        return self.solver is None or isinstance(self.solver, diffrax.AbstractAdaptiveSolver)

    @property
    def implicit(self) -> bool:
        """Whether the solver is meant for stiff equations."""
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    @property
    def fixed_dt(self) -> float | None:
        """`dt`, if the steps follow from it and the times alone."""
        if isinstance(self.controller, diffrax.PIDController) or self.implicit:
            return None
        return None if self.solver is None and self.controller is None else self.dt

    def prepared_solver(self, eps: float, unrolled: bool = False) -> Any:
        """The solver, with the settings that `diffeqsolve` would have filled in."""
        if self.solver is None or (unrolled and isinstance(self.solver, diffrax.AbstractERK)):
            return Unrolled(self.solver or diffrax.Tsit5())
        return _prepare(self.solver, self.controller, eps)

    def terms(self, field: Callable, length: Array) -> diffrax.AbstractTerm:
        """The vector field as the solver takes it, for a step of this length.

        Noise and data enter the field as straight paths. A solver that wants a noise term gets the
        field there, over a path whose increment is the root of the step, as a Brownian one's is.
        """
        if not isinstance(self.solver, _TWO_TERM_SOLVERS):
            return diffrax.ODETerm(field)
        root = jnp.sqrt(jnp.where(length > 0, length, 1))

        def times(factor: Any) -> Callable:
            return lambda *point: jax.tree.map(lambda v: factor * v, field(*point))

        noise = diffrax.ControlTerm(times(root), lambda t0, t1: (t1 - t0) / root)
        return diffrax.MultiTerm(diffrax.ODETerm(times(0)), noise)


def _takes_one_term(solver: Any) -> bool:
    structure = solver.term_structure
    return isinstance(structure, type) and get_origin(structure) is None


def _prepare(solver: Any, controller: Any, eps: float) -> Any:
    replace: Callable = dataclasses.replace
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return replace(solver, solver=_prepare(solver.solver, controller, eps))
    if isinstance(solver, diffrax.AbstractRungeKutta):
        # The default loop over the stages has no forward mode.
        solver = replace(solver, scan_kind="bounded")
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        if not isinstance(controller, diffrax.PIDController):
            controller = diffrax.PIDController(rtol=eps**0.5, atol=eps**0.75)
            # A fixed step cannot be shortened when its iteration is slow.
            solver = replace(solver, root_find_max_steps=100)
        finder = solver.root_finder
        # diffrax marks what it means to take from the controller with a placeholder.
        unset = [
            k
            for k in ("rtol", "atol", "norm")
            if type(getattr(finder, k)).__name__ == "_UseStepSizeTol"
        ]
        finder = replace(finder, **{k: getattr(controller, k) for k in unset})
        solver = replace(solver, root_finder=finder)
    return solver
