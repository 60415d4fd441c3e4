"""A first look at a family of models, which decides how its likelihood is compiled."""

import hashlib
import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._data.padding import shared_length
from .._data.records import AbstractRecord
from .._models.linear import LinearModel, varying
from .._running.setup import check_job, prepare
from .objective import Family


class Survey(NamedTuple):
    """What tracing `build` shows of a family of models.

    Attributes:
        fingerprint: Of the trace, so that a changed global variable gets a new program.
        constant: The models are linear, with no function in them.
        exact: As in `AbstractMethod`.
        footprint: As in `Facts`.
    """

    fingerprint: str
    constant: bool
    exact: bool
    footprint: int

    @staticmethod
    def of(family: Family, filter: Any, records: list[AbstractRecord]) -> "Survey":
        """It also refuses a model that does not fit the filter or the records."""
        found: list = []

        def look(arrays: Family, x: Any) -> Any:
            whole = eqx.combine(arrays, family)
            model = whole.model_at(x)
            for record in {_columns(record): record for record in records}.values():
                job, facts = prepare(filter, model, record)
                if record._clock.value.ndim == 1:
                    check_job(job)
            constant = isinstance(model, LinearModel) and not varying(model)
            found.extend([constant, filter.method(model, facts.plan).exact, facts.footprint])
            return eqx.filter((model, whole.penalty_at(x)), eqx.is_array)

        trace = jax.make_jaxpr(look)(eqx.filter(family, eqx.is_array), family.space.start())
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
