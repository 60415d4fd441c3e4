"""The evaluator of a fit on the host, where compiling often takes longer than the search.

It estimates the work of the search, as the number of rows that all its passes will filter. From
that it chooses how to find the derivatives, and whether the compiler should optimise at once.
"""

import contextlib
from collections.abc import Callable
from typing import NoReturn, final

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree
from tqdm import tqdm

from .._jax.draws import is_key
from . import gradients
from .compiling import Compiler
from .information import forward_hessian_product, with_information
from .likelihood import BatchResult, Objective, ParametricModel
from .nonfinite_gradient import cause_of_nonfinite_gradient
from .searches.base import AbstractEvaluator, AbstractSearch, History, Iterate, Output, State
from .searches.differences import hessian_by_differences
from .traits import Traits

# With less work than this, optimising the code takes longer than it saves.
_LITTLE_WORK = 2**19
# Forward mode takes a pass for each coordinate, so it is used for at most so many.
_MOST_FOR_FORWARD = 6


class AbstractHostEvaluator(AbstractEvaluator):
    """It compiles each program when that is first needed, and reports on `bar`.

    Args:
        expected: Roughly how often the filter's program will be called.
    """

    def __init__(self, parametric: ParametricModel, traits: Traits, expected: int, bar: tqdm):
        self._parametric, space = parametric, parametric.space
        self.xp, self._traits, self._bar = np, traits, bar
        self.start, self.constrained = space.start(), space.constrained()
        self.logarithmic, self.slack, self._steps_shown = space.logarithmic(), traits.slack, 0
        self._programs: dict[Callable, Callable] = {}
        self._compile = Compiler(traits.fingerprint, expected, bar)

    @staticmethod
    def is_little(work: float) -> bool:
        """Whether optimising the code would take longer than it saves."""
        return work < _LITTLE_WORK

    def call(self, function: Callable[..., Output], *arguments: PyTree) -> Output:
        if function not in self._programs:
            self._programs[function] = self._compile.of_pytrees(function, arguments)
        return jax.tree.map(_to_numpy, self._programs[function](*arguments))

    def while_loop(self, body: Callable[[State], State], state: State) -> State:
        # A search may try any point, and tests each for being finite.
        with np.errstate(all="ignore"):
            while state.unfinished:
                state = body(state)
        return state

    def show_step(self, history: History) -> None:
        self._bar.set_postfix_str(f"log-likelihood {-float(history.best.value):.6g}", refresh=False)
        self._bar.update(int(history.steps) != self._steps_shown)
        self._steps_shown = int(history.steps)

    def explain_failure(
        self, start: Iterate, results: list[BatchResult], objective: Objective, x: Array
    ) -> NoReturn:
        """Raises the reason why a start is not finite. The filter gave these results at x."""
        subject = "The likelihood at the start of the fit is not finite."
        try:
            objective.likelihood.raise_fault(results)
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"{subject} {error}") from error
        penalty = self.call(ParametricModel.penalty_at, self._parametric, start.x)
        if not np.isfinite(penalty):
            raise ValueError(f"{subject} `penalty` returns {penalty} there.")
        subject = "The likelihood's gradient at the start of the fit is not finite"
        if (cause := cause_of_nonfinite_gradient(objective, x)) is not None:
            raise ValueError(f"{subject}: {cause}")
        advice = "Start away from points where `build` has no derivative, such as the root of zero."
        if not self._traits.linear:
            advice += " On a chaotic model, use `truncate=`."
        raise ValueError(f"{subject}. {advice}")


@final
class HostEvaluator(AbstractHostEvaluator):
    """Serves this search."""

    objective: Objective

    def __init__(self, objective: Objective, traits: Traits, search: AbstractSearch, bar: tqdm):
        expected = search.expected_gradients(len(objective.space.start()))
        super().__init__(objective.parametric, traits, expected, bar)
        self.objective = objective
        self._gradient = self._choose_gradient(search.uses_information)

    def _choose_gradient(self, information_helps: bool) -> gradients.Gradient:
        objective, traits, compiler = self.objective, self._traits, self._compile
        k, rows, self.informed = len(self.start), objective.likelihood.rows, False
        work = compiler.expected * rows * traits.row_cost
        # A function that has only a reverse-mode rule raises when forward mode is compiled.
        with contextlib.suppress(TypeError, NotImplementedError):
            if information_helps and traits.scoring_pays(k, rows):
                compiler.quickly = k * work < 2 * _LITTLE_WORK
                gradient = compiler(with_information, (objective,), (self.start,))
                self.informed = True
                return gradient
            few = 0 < k <= _MOST_FOR_FORWARD and k * work < 8 * _LITTLE_WORK
            if few and not traits.shares_program:
                compiler.quickly = 8 * k * work < _LITTLE_WORK
                return gradients.forward_mode(compiler, objective, self.start)
        compiler.quickly = self.is_little(work)
        shared = traits.shares_program and work < 4 * _LITTLE_WORK
        way = gradients.chain_rule if shared else gradients.reverse_mode
        return way(compiler, objective, self.start)

    def evaluate(self, x: Float[Array, " k"]) -> Iterate:
        xp = self.xp
        x = xp.asarray(x, self.start.dtype)
        found = self._gradient(x)
        value = xp.asarray(found.value, x.dtype)
        information = None if found.information is None else xp.asarray(found.information)
        value = xp.where(xp.isfinite(value), value, xp.inf)
        return Iterate(x, value, xp.asarray(found.gradient), information)

    def hessian(self, point: Iterate) -> Float[Array, "k k"]:
        constrained, guess = self.xp.asarray(self.constrained), point.information
        found = hessian_by_differences(self.evaluate, point.x, constrained, guess, self.slack > 0)
        if found is not None:
            return found
        product = forward_hessian_product if self.informed else gradients.hessian_vector_product
        if product not in self._programs:
            self._compile.expected, examples = len(self.start), (self.start, self.start)
            self._programs[product] = self._compile(product, (self.objective,), examples)
        units = np.eye(len(self.start), dtype=self.start.dtype)
        return self.xp.array([self._programs[product](point.x, unit) for unit in units])

    def results(self, x: Float[Array, " k"]) -> list[BatchResult]:
        """What the filter finds at x."""
        return jax.device_get(self._gradient(x).results)

    def require_finite(self, start: Iterate) -> None:
        if not start.finite:
            self.explain_failure(start, self.results(start.x), self.objective, start.x)


def _to_numpy(x: Array) -> Array | np.ndarray:
    return x if is_key(x) else np.asarray(x)
