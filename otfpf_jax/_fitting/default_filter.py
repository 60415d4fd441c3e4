"""The filter of a fit that names none."""

from collections.abc import Iterator
from typing import ClassVar, final

import equinox as eqx

from .._checks import Fault
from .._filters.base import AbstractFilter
from .._filters.bootstrap import BootstrapFilter
from .._filters.ekf import EKF
from .._filters.kalman import Kalman
from .._filters.laplace import Laplace
from .._filters.mixture import MixtureFilter
from .._filters.ukf import UKF
from .._forecasts.known_path import has_known_path
from .._integration.solvers import Stepping
from .._methods.base import AbstractMethod, Task
from .._models.base import AbstractModel, draws_its_noise
from .._models.linear import is_linear
from .._models.sensors.channels import is_gaussian

FIRST_PARTICLES = 512


def default_filter(model: AbstractModel) -> AbstractFilter:
    """The filter that a fit begins with. It is exact where one can be."""
    if draws_its_noise(model):
        return BootstrapFilter(FIRST_PARTICLES)
    if is_linear(model) and is_gaussian(model.sensor):
        return Kalman()
    return Laplace() if model.prior._diffuse else UKF()


def has_exact_likelihood(filter: AbstractFilter, model: AbstractModel) -> bool:
    """Whether the filter reduces to the exact Kalman filter on this model, or to one known path."""
    kalman_type = isinstance(filter, Kalman | EKF | UKF | MixtureFilter | Laplace)
    kalman_type &= filter._stepping.solver is None
    return kalman_type and (isinstance(default_filter(model), Kalman) or has_known_path(model))


@final
class DefaultFilter(AbstractFilter):
    """Defers to `default_filter`, since the model is not known until `build` has been traced."""

    _stepping: Stepping = eqx.field(static=True, default=Stepping())

    _takes_simulators: ClassVar[bool] = True

    def method(self, model: AbstractModel, task: Task) -> AbstractMethod:
        return default_filter(model).method(model, task)

    def faults(self) -> Iterator[Fault]:
        yield from ()
