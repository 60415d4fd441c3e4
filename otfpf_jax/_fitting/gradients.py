"""Three ways to compile an objective's gradient, for a search on the host.

| way | one program serves | suits |
|---|---|---|
| `in_arrays` | all linear models of one size | exact filters, unless the record is very long |
| `forward` | one `build`, a coordinate at a time | few parameters; it compiles far sooner |
| `reverse` | one `build` | the rest |
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import cast, common_dtype, edited, flattened, unflattened
from .._data.records import observations
from .._linalg.kernels import UNROLLED
from .._models import covariance
from .._models.base import AbstractModel
from .._models.gaussian import compact_cov
from .likelihood import Likelihood, Score
from .objective import Family, Objective

Vector = Float[Any, " k"]
# From coordinates to the value, the gradient and the scores.
Gradient = Callable[[Vector], tuple[Any, Vector, list[Score]]]
# From a function, its constant first arguments and its others, to a function of those others.
Compile = Callable[[Callable, tuple, tuple], Callable]


def reverse(ready: Compile, objective: Objective, start: Vector) -> Gradient:
    """All the derivatives in one pass back through the record."""
    return ready(_backwards, (objective,), (start,))


def forward(ready: Compile, objective: Objective, start: Vector) -> Gradient:
    """A pass for each derivative."""
    along = ready(_along, (objective,), (start, start))

    def gradient(x: Vector) -> tuple:
        passes = [along(x, unit) for unit in np.eye(len(x), dtype=x.dtype)]
        return passes[0][0], np.array([slope for _, slope, _ in passes]), passes[0][2]

    return gradient


def in_arrays(ready: Compile, objective: Objective, start: Vector) -> Gradient:
    """The gradient in all the model's arrays, which a small program takes back through `build`."""
    data = objective.likelihood.batches[0].members.data
    inputs = None if data.inputs is None else data.inputs.shape[-1]
    dtype = common_dtype(
        [observations(batch.members.data) for batch in objective.likelihood.batches]
    )
    packing = _Packing(objective.family, inputs, dtype)
    # For a function object that it has seen, JAX would answer with the shapes of before.
    shapes = jax.eval_shape(lambda x: packing.model_at(x), start)
    form = jax.tree.structure(shapes), tuple(x.shape for x in jax.tree.leaves(shapes))
    blank = np.zeros(sum(x.size for x in jax.tree.leaves(shapes)), shapes.C.dtype)
    outer = ready(_through_build, (packing,), (start, blank))
    inner = ready(_in_arrays, (objective.likelihood, _Form(*form)), (blank,))

    def gradient(x: Vector) -> tuple:
        arrays, penalty, _ = outer(x, blank)
        value, slopes, scores = inner(arrays)
        return np.asarray(penalty) + np.asarray(value), outer(x, slopes)[2], scores

    return gradient


def _backwards(objective: Objective, x: Vector) -> tuple:
    (value, scores), gradient = jax.value_and_grad(objective.scored, has_aux=True)(x)
    return value, gradient, scores


def _along(objective: Objective, x: Vector, direction: Vector) -> tuple:
    return jax.jvp(objective.scored, (x,), (direction,), has_aux=True)


@dataclasses.dataclass(frozen=True)
class _Form:
    """A model's structure, and the shapes of its arrays."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]


class _Packing(eqx.Module):
    """A family of linear models, for data with so many inputs and of this precision."""

    family: Family
    inputs: int | None
    dtype: np.dtype

    def model_at(self, x: Vector) -> AbstractModel:
        """The model with every coefficient present, and each in its most general form."""
        model: Any = self.family.model_at(x)
        (m, d), p = model.C.shape, self.inputs

        def general(cov: Array, n: int) -> Array:
            if 1 < n <= UNROLLED or (n > 1 and cov.ndim == 2):
                return covariance.dense(cov, n)
            return jnp.broadcast_to(cov.ravel(), (n,))

        shapes = {"b": (d,), "c": (m,)} | ({} if p is None else {"B": (d, p), "D": (m, p)})
        absent = {k: jnp.zeros(shape) for k, shape in shapes.items() if getattr(model, k) is None}
        prior = edited(model.prior, _cov=general(compact_cov(model.prior), d))
        Q, R = general(model.Q, d), general(model.R, m)
        whole = edited(model, prior=prior, Q=Q, R=R, **absent)
        return cast(whole, common_dtype(model, np.zeros((), self.dtype)))


def _through_build(packing: _Packing, x: Vector, slopes: Float[Array, " arrays"]) -> tuple:
    def both(x: Vector) -> tuple[Array, Array]:
        return flattened(packing.model_at(x)), packing.family.penalty_at(x)

    (arrays, penalty), pull = jax.vjp(both, x)
    return arrays, penalty, pull((slopes, jnp.ones_like(penalty)))[0]


def _in_arrays(likelihood: Likelihood, form: _Form, arrays: Float[Array, " arrays"]) -> tuple:
    def loss(arrays: Array) -> tuple[Array, list[Score]]:
        model = form.structure.unflatten(unflattened(arrays, form.shapes))
        total, scores = likelihood(lambda: model)
        return -total, scores

    (value, scores), slopes = jax.value_and_grad(loss, has_aux=True)(arrays)
    return value, slopes, scores
