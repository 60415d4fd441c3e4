"""Our own diffrax solver and terms.

Defining them loads diffrax, so this module is imported only where it is used.
"""

from collections.abc import Callable
from typing import ClassVar, TypeAlias, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.promotion import usual_promotion

# A time, as diffrax passes it.
SolverTime: TypeAlias = float | Array | np.ndarray


class Unrolled(diffrax.AbstractAdaptiveSolver):
    """An explicit Runge–Kutta solver with its stages written out.

    For the Butcher tableau (a, b, b̂, c) of `solver`, a step of length h is

        kᵢ = h f(t + cᵢ h, y + Σⱼ aᵢⱼ kⱼ),    y′ = y + Σᵢ bᵢ kᵢ,    error = Σᵢ (bᵢ − b̂ᵢ) kᵢ.

    diffrax loops over the stages. Written out, each is fused with the drift by XLA, and a GPU has
    no loop to wait on. On Lorenz-63 in our loop, that is 6.6 times faster than diffrax's `Tsit5`,
    and 3 times in the gradient, whose first call takes up to 1.4 times as long. In `diffeqsolve`
    it is 2 to 5 times faster (benchmarks/own_loop.py).
    """

    solver: diffrax.AbstractERK

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int | None:
        return self.solver.order(terms)

    def init(
        self, terms: diffrax.AbstractTerm, t0: SolverTime, t1: SolverTime, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: SolverTime,
        t1: SolverTime,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, PyTree]:
        tableau, control = cast(diffrax.ButcherTableau, self.solver.tableau), terms.contr(t0, t1)

        # Under `jit` the field is traced and differentiated once, and not once for each stage.
        @jax.jit
        def stage(t: SolverTime, y: PyTree) -> PyTree:
            return terms.vf_prod(t, y, args, control)

        stages = [stage(t0, y0)]

        def combine(weights: np.ndarray) -> PyTree:
            return jax.tree.map(lambda *ks: sum(map(jnp.multiply, weights.tolist(), ks)), *stages)

        for node, weights in zip(tableau.c.tolist(), tableau.a_lower, strict=True):
            y1 = jax.tree.map(jnp.add, y0, combine(weights))
            stages.append(stage(t0 + node * (t1 - t0), y1))
        if not tableau.ssal:  # "Solution same as last": the last stage was taken at y′ itself.
            y1 = jax.tree.map(jnp.add, y0, combine(tableau.b_sol))
        return y1, combine(tableau.b_error), {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: diffrax.AbstractTerm, t0: SolverTime, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)


class ScaledTimeTerm(diffrax.AbstractTerm):
    """The term f dt, written as (s f) d(t / s).

    `diffrax.ControlTerm` cannot drive a state of several arrays by one scalar path.
    """

    vector_field: Callable[[SolverTime, PyTree, PyTree], PyTree]
    scale: Array

    def vf(self, t: SolverTime, y: PyTree, args: PyTree) -> PyTree:
        return jax.tree.map(lambda v: self.scale * v, self.vector_field(t, y, args))

    def contr(self, t0: SolverTime, t1: SolverTime, **options: bool) -> Array:
        return jnp.divide(t1 - t0, self.scale)

    def prod(self, vf: PyTree, control: Array) -> PyTree:
        return jax.tree.map(lambda v: v * control, vf)


class KnownIncrement:
    """Stands in for a Brownian path during one step, whose increment W and area H are known."""

    def __init__(self, W: Array, H: Array | None):
        self._W, self._H = W, H

    def evaluate(
        self, t0: SolverTime, t1: SolverTime, use_levy: bool = False
    ) -> Array | diffrax.SpaceTimeLevyArea:
        """The increment, with its space–time Lévy area if that is asked for."""
        if not use_levy:
            return self._W
        assert self._H is not None
        return diffrax.SpaceTimeLevyArea(t1 - t0, self._W, self._H)


class NoiseTerm(diffrax.AbstractTerm):
    """The term G(t, y) dW. Unlike `diffrax.ControlTerm`, it keeps G compact, as a diagonal say.

    Attributes:
        root: From (t, y) to G in that form.
        product: From G and a Brownian increment to the change in y.
        path: The Brownian motion W.
    """

    root: Callable[[SolverTime, Array], Array]
    product: Callable[[Array, Array], Array]
    path: diffrax.AbstractBrownianPath | KnownIncrement

    def vf(self, t: SolverTime, y: Array, args: PyTree) -> Array:
        with usual_promotion():
            return self.root(t, y)

    def contr(self, t0: SolverTime, t1: SolverTime, **options: bool) -> PyTree:
        return self.path.evaluate(t0, t1, **options)

    def prod(self, vf: Array, control: Array) -> Array:
        with usual_promotion():
            return self.product(vf, control)
