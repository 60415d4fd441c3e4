"""The choice of a method for a prior that has infinite variances."""

from .._beliefs.diffuse import DiffuseStart
from .._beliefs.starts import MomentsStart
from .._methods.base import AbstractMethod, Task
from .._methods.diffuse.augmented import Augmented
from .._methods.diffuse.widened import Widened
from .._methods.paths.method import WholePath
from .._methods.three_passes import ThreePasses
from .._models.base import AbstractModel
from .._models.linear import is_linear
from .base import AbstractFilter
from .parts import exact_method


def with_diffuse_start(
    method: AbstractMethod, filter: AbstractFilter, model: AbstractModel, task: Task
) -> AbstractMethod:
    """What takes the place of a filter's method. It refuses a filter that has no such form."""
    if not is_linear(model):
        raise ValueError(
            "An infinite variance in the prior needs a LinearModel or a DiscreteLinearModel, but "
            "the model is nonlinear. Give a large finite variance. `Laplace()` copes best with one."
        )
    if task.parallel:
        raise ValueError(
            "`parallel=True` cannot start from an infinite variance. Filter the first rows without "
            "it, and go on from their `state=` once every variance is finite."
        )
    if isinstance(method, ThreePasses) and isinstance(method.start, MomentsStart):
        return Augmented(DiffuseStart(), method)
    if isinstance(method, WholePath) and method.tangent is None:
        normal = exact_method(MomentsStart(), model)
        return Widened(DiffuseStart(), method, Augmented(DiffuseStart(), normal))
    able = (
        "`Kalman()`, `EKF()`, `UKF()` and `Laplace()` can"
        if model.sensor is None
        else "With this `sensor` only `Laplace()` can"
    )
    raise ValueError(
        f"This `{type(filter).__name__}` cannot start from an infinite variance. {able}, with no "
        "`solver`. For another filter, give the prior finite variances."
    )
