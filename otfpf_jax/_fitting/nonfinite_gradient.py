"""Naming the user's function that makes the gradient of the likelihood NaN or infinite.

Once the gradient has failed, each of the model's functions is differentiated alone, at states that
the filter has been through.
"""

import itertools
import warnings
from collections.abc import Iterator
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import common_dtype
from .._checks import Fault, FilterError, raise_first
from .._data.records import observations
from .._forecasts.nonfinite import nonfinite_derivative
from .._models.base import dimension
from .._models.gaussian import Gaussian, compact_cov
from .._models.point import Point
from .._running.filtering import run
from .._running.result import Save
from .batches import Member
from .likelihood import Objective

# To stay quick on a large problem, only so many records, rows and state components are tried.
_MOST_RECORDS, _MOST_ROWS, _MOST_COMPONENTS = 4, 256, 8


def cause_of_nonfinite_gradient(objective: Objective, x: Float[Array, " k"]) -> str | None:
    """A message that names a function whose derivative is not finite at these coordinates."""
    try:
        for member in itertools.islice(_members(objective), _MOST_RECORDS):
            raise_first(_faults(objective, jnp.asarray(x), member))
    except FilterError as error:
        return str(error)
    return None


def _members(objective: Objective) -> Iterator[Member]:
    for batch in objective.likelihood.batches:
        if not (series := batch.members.data._clock.value.shape[:-1]):
            yield batch.members
        for k in range(sum(series)):
            yield jax.tree.map(itemgetter(k), batch.members)


def _faults(objective: Objective, x: Float[Array, " k"], member: Member) -> Iterator[Fault]:
    parametric = objective.parametric
    if not parametric.model_at(x, *member.extras).has_functions:
        return
    points = _visited_states(objective, x, member)

    def values(x: Array, state: Array, point: Point) -> dict[str, PyTree]:
        return parametric.model_at(x, *member.extras).evaluate_functions(point._replace(x=state))

    first = jax.tree.map(itemgetter(0), points)
    for name in jax.eval_shape(values, x, first.x, first):

        def total(x: Array, state: Array, point: Point, name: str = name) -> Array:
            return sum(map(jnp.sum, jax.tree.leaves(values(x, state, point)[name])), jnp.zeros(()))

        both = jax.vmap(jax.value_and_grad(total, (0, 1)), (None, 0, 0))
        value, derivatives = jax.jit(both)(x, points.x, points)
        # The filter has not been where the value itself is not finite, or it would have failed.
        bad = jnp.isfinite(value) & ~jnp.isfinite(jnp.hstack(derivatives)).all(1)
        k = jnp.argmax(bad)
        fault = nonfinite_derivative(
            name, points.t[k], points.x[k, None], jnp.hstack(derivatives)[k, None]
        )
        yield fault._replace(present=bad[k])


def _visited_states(objective: Objective, x: Float[Array, " k"], member: Member) -> Point:
    """The prior and filtered means, and points about them that are as far out as sigma points."""
    model, data = objective.parametric.model_at(x, *member.extras), member.data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        filter, save = objective.likelihood.filter, Save(cov=False)
        result = run(filter, model, data, key=member.key, save=save, throw=False)
    d, y = dimension(model), observations(data)[1]
    mean, cov = result.mean[0], result.var[0]
    if isinstance(model.prior, Gaussian):
        mean, cov = model.prior.mean, compact_cov(model.prior)
    rows = np.unique(np.linspace(0, len(result.mean) - 1, _MOST_ROWS).astype(int))
    means = np.vstack([mean, result.mean[rows]])
    variances = np.vstack([np.diag(cov) if cov.ndim == 2 else np.full(d, cov), result.var[rows]])
    axes = max(d, 3) ** 0.5 * np.eye(min(d, _MOST_COMPONENTS), d)
    steps = np.vstack([np.zeros(d), axes, -axes])
    states = (means + steps[:, None] * np.sqrt(variances)).reshape(-1, d)
    rows = np.tile(np.r_[0, rows], len(steps))
    inputs = None if data.inputs is None else data.inputs[rows]
    samples = np.nan_to_num(np.asarray(y))[np.minimum(rows, len(y) - 1)]
    found = data._clock.value[rows], states, inputs, samples
    return Point(*jax.tree.map(lambda x: jnp.asarray(x, common_dtype(model, y)), found))
