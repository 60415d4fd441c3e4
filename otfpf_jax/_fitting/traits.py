"""What kind of model `build` returns, which decides how its likelihood is compiled."""

from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from .._arrays import cast, common_dtype
from .._data.records import AbstractRecord, observations
from .._engine.padding import shared_length
from .._filters.base import AbstractFilter
from .._filters.contract import Contract, check_record
from .._jax.fingerprints import fingerprint
from .._methods.base import Purpose
from .._models.base import dimension, draws_its_noise
from .._models.coefficients import varying_names
from .._models.linear import is_linear
from .._models.point import Point
from .._running.jobs import contract_of
from .covariates import Extras
from .likelihood import ParametricModel

# A row that handles so many numbers counts double.
_ROW_NUMBERS = 64
# A sensor's quadrature, and a solver's steps, cost at least as much as so many plain rows.
_SENSOR_ROWS, SOLVER_ROWS = 16, 16
# A search for the whole path takes at least as long as so many passes of a filter.
_PATH_ROWS = 2
# Scoring's tangents take time and memory in proportion to the number of parameters.
_MOST_FOR_SCORING, _MOST_TANGENTS = 24, 2**27
# A quadrature with enough points for its estimates to be of use is never out by more than this.
_SLACK = 0.25


class Traits(NamedTuple):
    """What one trace of `build` shows about the model, at all values of its parameters.

    Attributes:
        fingerprint: A digest of `build`, the penalty, and all the functions in the model and the
            filter, so that a changed global variable gets a new program.
        shares_program: Whether one compiled filter can serve this `build` and others. The model is
            then linear, holds no function and has no covariates, and the filter is exact.
        footprint: Roughly how many numbers the filter handles in each row.
        row_cost: Roughly how long a row takes, as a multiple of the smallest Kalman filter's.
        channels: The number of channels.
        linear: Whether the model is linear.
        slack: How far the log-likelihood may stray from the integral of its gradient.
        predicts: Whether the likelihood is a product of each row's prediction from those before.
        rough: Whether the gradient has small errors that vary with the parameters.
        simulated: Whether the model draws its own noise.
    """

    fingerprint: str
    shares_program: bool
    footprint: int
    row_cost: float
    channels: int
    linear: bool
    slack: float
    predicts: bool
    rough: bool
    simulated: bool

    @staticmethod
    def of(
        parametric: ParametricModel,
        filter: AbstractFilter,
        records: list[AbstractRecord],
        extras: Extras,
    ) -> "Traits":
        """Traces `build`, and refuses a model that does not suit the filter or the records.

        `extras` are those of any one series.
        """
        found: list[Traits] = []

        def trace(arrays: PyTree, x: Float[Array, " k"], extras: Extras) -> PyTree:
            whole, own_filter = eqx.combine(arrays, (parametric, filter))
            model, values = whole.model_at(x, *extras), []
            for record in {_columns(record): record for record in records}.values():
                contract = contract_of(own_filter, model, record, purpose=Purpose.FIT)
                if record._clock.value.ndim == 1:
                    check_record(contract.model, record)
                values.append(_evaluate_functions(contract, record, x.sum()))
            linear, has_sensor = is_linear(model), contract.model.sensor is not None
            constant = linear and not (varying_names(model) or callable(model.impulse) or extras)
            shares_program = constant and contract.capabilities.exact
            solves = not (model.discrete or contract.capabilities.uses_transitions)
            cost = (1 + contract.footprint / _ROW_NUMBERS) * (SOLVER_ROWS if solves else 1)
            cost += _SENSOR_ROWS * has_sensor
            predicts = not contract.capabilities.whole_record
            cost *= 1 if predicts else _PATH_ROWS + contract.capabilities.draws / 128
            channels, slack = contract.task.channels, _SLACK * contract.capabilities.holds_points
            own = shares_program, contract.footprint, cost, channels, linear, slack, predicts
            found.append(Traits("", *own, solves or slack > 0, draws_its_noise(model)))
            return eqx.filter((model, whole.penalty_at(x), values), eqx.is_array_like)

        arrays = eqx.filter((parametric, filter), eqx.is_array)
        digest = fingerprint(trace, arrays, parametric.space.start(), extras)
        return found[-1]._replace(fingerprint=digest)

    def scoring_pays(self, k: int, rows: int) -> bool:
        """Whether Fisher scoring beats L-BFGS, for k parameters and so many rows.

        It does not where a program is shared, which seldom needs compiling, and is cheap to run.
        """
        # A block of rows is in memory at once, but the pairs of a mixture only for a single row.
        held = 8 if self.slack else 1024
        fits_memory = k * (rows * self.channels + held * self.footprint) <= _MOST_TANGENTS
        suits = self.predicts and not self.shares_program
        return 0 < k <= _MOST_FOR_SCORING and fits_memory and suits

    def padded_length(self, rows: int) -> int:
        """The length to pad a record to, so that records of nearby lengths share a program."""
        return shared_length(rows, self.footprint, self.footprint if self.shares_program else self)


def _evaluate_functions(
    contract: Contract, data: AbstractRecord, value: Float[Array, ""]
) -> PyTree:
    """Calls the filter's and the model's functions, so that they enter the fingerprint."""
    filter, model = contract.filter, contract.model
    y, inputs = observations(data)[1], None if data.inputs is None else data.inputs.shape[-1]
    dtype = common_dtype(model, y)
    point = Point.shapes(dimension(model), y.shape[-1], inputs, dtype).filled(value)
    if data._clock.value.ndim > 1:
        # A stacked record has not been checked. This call raises a clear error for a wrong shape.
        model.channels(inputs)
    return [cast(part, dtype).evaluate_functions(point) for part in (filter, model)]


def _columns(record: AbstractRecord) -> tuple:
    """What records have in common if one check serves for them all."""
    return type(record), *(x.shape[1:] for x in jax.tree.leaves(record))
