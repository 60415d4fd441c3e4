"""A first look at a family of models, which decides how its likelihood is compiled."""

import hashlib
import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._data.padding import shared_length
from .._data.records import AbstractRecord
from .._models.coefficients import varying
from .._models.linear import is_linear
from .._running.setup import check_job, prepare
from .covariates import Extras
from .objective import Family


class Survey(NamedTuple):
    """What tracing `build` shows of a family of models.

    Attributes:
        fingerprint: Of the trace, so that a changed global variable gets a new program.
        constant: The models are linear, with no function in them, and the same for all records.
        exact: As in `AbstractMethod`.
        footprint: As in `Facts`.
        sensed: The models have a sensor that is not normal.
    """

    fingerprint: str
    constant: bool
    exact: bool
    footprint: int
    sensed: bool

    @staticmethod
    def of(family: Family, filter: Any, records: list[AbstractRecord], extras: Extras) -> "Survey":
        """It also refuses a model that does not fit the filter or the records.

        `extras` are those of any one series.
        """
        found: list = []

        def look(arrays: Family, x: Any, extras: Extras) -> Any:
            whole = eqx.combine(arrays, family)
            model = whole.model_at(x, *extras)
            for record in {_columns(record): record for record in records}.values():
                job, facts = prepare(filter, model, record)
                if record._clock.value.ndim == 1:
                    check_job(job)
            constant = is_linear(model) and not (
                varying(model) or callable(model.impulse) or extras
            )
            found.extend([constant, filter.method(model, facts.plan).exact, facts.footprint])
            found.append(job.model.sensor is not None)
            return eqx.filter((model, whole.penalty_at(x)), eqx.is_array)

        trace = jax.make_jaxpr(look)(eqx.filter(family, eqx.is_array), family.space.start(), extras)
        digest = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(trace)).encode())
        for array in trace.consts:
            is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
        return Survey(digest.hexdigest(), *found)

    @property
    def plain(self) -> bool:
        """Whether one program can serve this family and others."""
        return self.constant and self.exact

    def longer(self, rows: int) -> int:
        """The length to pad a record to."""
        return shared_length(rows, self.footprint, self.footprint if self.plain else self)


def _columns(record: AbstractRecord) -> tuple:
    return type(record), *(x.shape[1:] for x in jax.tree.leaves(record))
