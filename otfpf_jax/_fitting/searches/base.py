"""The contract between a search and the function that it minimises.

The objective f(x) is a negative log-likelihood in k unconstrained coordinates, with gradient g and
Hessian H. A search reaches it only through an `AbstractEvaluator`.

Each search is written once, for NumPy and JAX, so `Array` in this folder stands for both kinds. On
the host its arithmetic is NumPy's and its loops are Python's, so it compiles nothing, shows its
progress and can be interrupted. Under `jit` or `vmap` it becomes a part of the caller's program.
"""

import abc
import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar, NamedTuple, Protocol, TypeVar

from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._checks import backend
from ..._linalg.kernels import epsilon
from .curvature import Curvature

# A logarithm that jumps further than this can land on a plateau, where the gradient vanishes.
LONGEST_STRIDE = 2.0


class Iterate(NamedTuple):
    """A point x, with f(x), g(x), and the expected information if the evaluator finds that too."""

    x: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]
    information: Float[Array, "k k"] | None = None

    @property
    def finite(self) -> Bool[Array, ""]:
        """Whether the value and the gradient are both finite."""
        xp = backend(self.x)
        return xp.isfinite(self.value) & xp.isfinite(self.gradient).all()

    @property
    def rounding(self) -> Float[Array, ""]:
        """A change in the value that rounding alone could make."""
        return 16 * epsilon(self.value) * abs(self.value) + 1e-12

    @property
    def gradient_norm(self) -> Float[Array, ""]:
        return backend(self.x).linalg.norm(self.gradient)


class History(NamedTuple):
    """The best iterate so far, the number of steps taken, and f at the start and after each step.

    `values` has a fixed length, so that a compiled loop can carry it. The latest value is repeated
    to its end.
    """

    best: Iterate
    steps: Int[Array, ""]
    values: Float[Array, " max_steps+1"]

    @staticmethod
    def at(start: Iterate, max_steps: int) -> "History":
        """The history before the first step."""
        xp = backend(start.x)
        return History(start, xp.zeros((), xp.int32), xp.full(max_steps + 1, start.value))

    def extended(self, best: Iterate, value: Float[Array, ""]) -> "History":
        """The history after one more step, which ended at this value."""
        xp = backend(best.x)
        later = xp.arange(len(self.values), dtype=self.steps.dtype) > self.steps
        return History(best, self.steps + 1, xp.where(later, value, self.values))

    @property
    def can_continue(self) -> Bool[Array, ""]:
        """Whether steps are left, and there is a finite iterate to take them from."""
        return (self.steps < len(self.values) - 1) & self.best.finite


class Outcome(NamedTuple):
    """Where a search ended. It has a curvature if the search formed the Hessian."""

    history: History
    curvature: Curvature | None
    converged: Bool[Array, ""]


class Coordinates(Protocol):
    """A pytree that relates the coordinates to the user's parameters."""

    def unravel(self, x: Float[Array, " k"]) -> PyTree:
        """The coordinates, arranged in the structure of the parameters."""


class ObjectiveFunction(Protocol):
    """f as a pytree that JAX can trace. It is infinite wherever x is not valid."""

    @property
    def space(self) -> Coordinates: ...

    def __call__(self, x: Float[Array, " k"]) -> Float[Array, ""]: ...


class LoopState(Protocol):
    """What a loop carries from one pass to the next."""

    @property
    def unfinished(self) -> Bool[Array, ""]:
        """Whether to make another pass."""


State = TypeVar("State", bound=LoopState)
Output = TypeVar("Output")


class AbstractEvaluator(abc.ABC):
    """Evaluates an objective and runs a search's loops, either on the host or in a traced program.

    Attributes:
        constrained: Which coordinates are logarithms or the like, and so have no units.
        logarithmic: Which of those are logarithms.
        informed: Whether its iterates have the information.
        slack: A difference in f that may be an error of the filter's, which g does not share. The
            last steps then go by g alone.
        xp: `numpy` on the host, and otherwise `jax.numpy`.
    """

    objective: ObjectiveFunction
    start: Float[Array, " k"]
    constrained: Bool[Array, " k"]
    logarithmic: Bool[Array, " k"]
    informed: bool
    slack: float
    xp: ModuleType

    @abc.abstractmethod
    def evaluate(self, x: Float[Array, " k"]) -> Iterate:
        """f(x) and g(x)."""

    @abc.abstractmethod
    def hessian(self, point: Iterate) -> Float[Array, "k k"]:
        """H at this point."""

    @abc.abstractmethod
    def call(self, function: Callable[..., Output], *arguments: PyTree) -> Output:
        """Compiles and calls a JAX function of any pytrees. It returns arrays of `xp`."""

    @abc.abstractmethod
    def while_loop(self, body: Callable[[State], State], state: State) -> State:
        """Applies `body` while the state is unfinished."""

    @abc.abstractmethod
    def show_step(self, history: History) -> None:
        """Advances the progress bar, if there is one."""

    @abc.abstractmethod
    def require_finite(self, start: Iterate) -> None:
        """Raises the reason why a start is not finite. A traced program cannot, and goes on."""


@dataclasses.dataclass(frozen=True)
class AbstractSearch(abc.ABC):
    """A way to minimise an objective in at most `max_steps` steps."""

    max_steps: int
    # Whether it wants each parameter that has no constraint measured in units of its start.
    rescales: ClassVar[bool]
    # Whether it can gain by the expected information.
    uses_information: ClassVar[bool] = False

    @abc.abstractmethod
    def expected_gradients(self, k: int) -> int:
        """Roughly how many gradients it needs, which decides how much compiling is worthwhile."""

    @abc.abstractmethod
    def minimise(self, evaluator: AbstractEvaluator) -> Outcome:
        """Searches, and judges convergence by the Hessian, which also gives the standard errors."""

    @abc.abstractmethod
    def minimise_without_hessian(self, evaluator: AbstractEvaluator) -> Outcome:
        """Searches, and judges convergence from values and gradients alone."""
