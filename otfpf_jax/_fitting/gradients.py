"""The derivatives of the objective, and three ways to compile its gradient on the host.

| way | one program serves | suits |
|---|---|---|
| `chain_rule` | all linear models of one size | exact filters, unless the record is very long |
| `forward_mode` | one `build`, a coordinate at a time | few parameters; it compiles far sooner |
| `reverse_mode` | one `build` | the rest |

Fisher scoring takes a fourth way, in `information.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import cast, common_dtype, edited, flattened, unflattened
from .._data.records import observations
from .._linalg.kernels import UNROLLED
from .._models import covariance
from .._models.linear import DiscreteLinearModel, LinearModel
from .likelihood import BatchResult, Likelihood, Objective, ParametricModel

Vector = Float[Array, " k"]
Coefficients = Float[Array, " coefficients"]


class Evaluation(NamedTuple):
    """f(x), its gradient, what the filter found at x, and perhaps the expected information."""

    value: Float[Array | np.ndarray, ""]
    gradient: Float[Array | np.ndarray, " k"]
    results: list[BatchResult]
    information: Float[Array, "k k"] | None = None


Gradient = Callable[[Vector], Evaluation]
# Takes a function, its constant first arguments and examples of its others. Returns the compiled
# function of those others.
Compiler = Callable[[Callable, tuple, tuple], Callable]


def reverse_mode(compiler: Compiler, objective: Objective, start: Vector) -> Gradient:
    """All the partial derivatives in one pass back through the record."""
    return compiler(_value_and_gradient, (objective,), (start,))


def forward_mode(compiler: Compiler, objective: Objective, start: Vector) -> Gradient:
    """A pass through the record for each partial derivative."""
    along = compiler(_directional_derivative, (objective,), (start, start))

    def gradient(x: Vector) -> Evaluation:
        passes = [along(x, unit) for unit in np.eye(len(x), dtype=x.dtype)]
        values, derivatives, results = zip(*passes, strict=True)
        return Evaluation(values[0], np.array(derivatives), results[0])

    return gradient


def chain_rule(compiler: Compiler, objective: Objective, start: Vector) -> Gradient:
    """Two programs, which meet at the vector a(x) of all the linear model's coefficients.

        ∇f = (∂a/∂x)ᵀ ∇ₐ(−log-likelihood) + ∇penalty

    The large one runs the filter and knows nothing of `build`. The small one gives a(x), and takes
    the gradient in a back through `build`.
    """
    batches = objective.likelihood.batches
    data = batches[0].members.data
    inputs = None if data.inputs is None else data.inputs.shape[-1]
    dtype = common_dtype([observations(batch.members.data) for batch in batches])
    general = _GeneralForm(objective.parametric, inputs, dtype)
    # The lambda is new each time. For a function that it has seen, JAX would give the old shapes.
    model = jax.eval_shape(lambda x: general.model_at(x), start)
    leaves, structure = jax.tree.flatten(model)
    layout = _Layout(structure, tuple(x.shape for x in leaves))
    zeros = np.zeros(sum(x.size for x in leaves), model.C.dtype)
    through_build = compiler(_through_build, (general,), (start, zeros))
    through_filter = compiler(_through_filter, (objective.likelihood, layout), (zeros,))

    def gradient(x: Vector) -> Evaluation:
        coefficients, penalty, _ = through_build(x, zeros)
        value, cotangent, results, _ = through_filter(coefficients)
        total = np.asarray(penalty) + np.asarray(value)
        return Evaluation(total, through_build(x, cotangent)[2], results)

    return gradient


def hessian_vector_product(objective: Objective, x: Vector, v: Vector) -> Vector:
    """H v, by forward-mode differentiation of the gradient."""
    return jax.jvp(jax.grad(objective), (x,), (v,))[1]


def _value_and_gradient(objective: Objective, x: Vector) -> Evaluation:
    (value, results), gradient = jax.value_and_grad(objective.with_results, has_aux=True)(x)
    return Evaluation(value, gradient, results)


def _directional_derivative(
    objective: Objective, x: Vector, direction: Vector
) -> tuple[Array, Array, list[BatchResult]]:
    return jax.jvp(objective.with_results, (x,), (direction,), has_aux=True)


@dataclasses.dataclass(frozen=True)
class _Layout:
    """What it takes to rebuild a model from the vector of its coefficients."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]


class _GeneralForm(eqx.Module):
    """A parametric linear model, for data with this many inputs and of this precision."""

    parametric: ParametricModel
    inputs: int | None
    dtype: np.dtype

    def model_at(self, x: Vector) -> LinearModel | DiscreteLinearModel:
        """The model with every coefficient present and in full, so that all builds look alike."""
        model = self.parametric.model_at(x)
        assert isinstance(model, LinearModel | DiscreteLinearModel)
        C, Q, R = model.C, model.Q, model.R
        assert not (callable(C) or callable(Q) or callable(R) or R is None)
        (m, d), p = C.shape, self.inputs

        def in_full(cov: Array, n: int) -> Array:
            if 1 < n <= UNROLLED or (n > 1 and cov.ndim == 2):
                return covariance.dense(cov, n)
            return jnp.broadcast_to(cov.ravel(), (n,))

        shapes = {"b": (d,), "c": (m,)} | ({} if p is None else {"B": (d, p), "D": (m, p)})
        absent = {k: jnp.zeros(shape) for k, shape in shapes.items() if getattr(model, k) is None}
        given = model.prior.cov if 1 < d <= UNROLLED else model.prior._cov
        prior = edited(model.prior, _cov=in_full(given, d))
        whole = edited(model, prior=prior, Q=in_full(Q, d), R=in_full(R, m), **absent)
        return cast(whole, common_dtype(model, np.zeros((), self.dtype)))


def _through_build(
    general: _GeneralForm, x: Vector, cotangent: Coefficients
) -> tuple[Coefficients, Float[Array, ""], Vector]:
    """a(x), the penalty, and ∇f if `cotangent` is the gradient in a."""

    def both(x: Vector) -> tuple[Coefficients, Float[Array, ""]]:
        return flattened(general.model_at(x)), general.parametric.penalty_at(x)

    (coefficients, penalty), pull_back = jax.vjp(both, x)
    return coefficients, penalty, pull_back((cotangent, jnp.ones_like(penalty)))[0]


def _through_filter(likelihood: Likelihood, layout: _Layout, a: Coefficients) -> Evaluation:
    """The negative log-likelihood, and its gradient in a."""

    def loss(a: Coefficients) -> tuple[Float[Array, ""], list[BatchResult]]:
        model = jax.tree.unflatten(layout.structure, unflattened(a, layout.shapes))
        total, results = likelihood(lambda: model)
        return -total, results

    (value, results), gradient = jax.value_and_grad(loss, has_aux=True)(a)
    return Evaluation(value, gradient, results)
