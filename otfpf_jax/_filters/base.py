"""The base class of the filters."""

import abc
from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from .._checks import Fault, validate
from .._integration.solvers import Stepping
from .._methods.adaptive import Adaptive
from .._methods.base import AbstractMethod, Task
from .._models.base import AbstractModel
from .._models.point import Point


class AbstractFilter(eqx.Module):
    """A filter holds the user's options, and chooses from them the parts that make a method."""

    _stepping: eqx.AbstractVar[Stepping]
    # Whether it takes a model that can only draw its next state.
    _takes_simulators: ClassVar[bool] = False

    def __check_init__(self) -> None:
        validate(self)

    @abc.abstractmethod
    def method(self, model: AbstractModel, task: Task) -> AbstractMethod:
        """Chooses the parts, and refuses a model or a task for which they have no meaning."""

    def faults(self) -> Iterator[Fault]:
        """What can be wrong with the options' values."""
        yield from ()

    @property
    def fixed_inflation(self) -> Float[Array, ""] | None:
        """The factor by which every update widens the whole ensemble, if there is one."""
        inflation = getattr(self, "inflation", None)
        return None if isinstance(inflation, Adaptive) else inflation

    @property
    def has_functions(self) -> bool:
        """Whether an option is a function that the user wrote."""
        return False

    def evaluate_functions(self, point: Point) -> dict[str, PyTree]:
        """What each such function returns at one point, under the name of its option."""
        return {}
