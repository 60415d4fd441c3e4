"""The objective's value, gradient and expected information, from one forward pass.

A Gaussian filter predicts each channel of each row, given all that came before, as N(μ, σ²). The
expected information of those predictions needs only their first derivatives:

    I = Σ (∂μ ∂μᵀ + 2 ∂σ ∂σᵀ) / σ²

See Harvey (1989), "Forecasting, Structural Time Series Models and the Kalman Filter", section 3.4.
Where a prediction is not normal, the outer products of the rows' scores ∂ℓ serve instead:

    I = Σ ∂ℓ ∂ℓᵀ / φ

See Berndt, Hall, Hall and Hausman (1974), "Estimation and inference in nonlinear structural
models". Far from the optimum the scores grow with the errors, while the curvature does not. So φ is
the mean square of the standardised innovations, or 1 if that is more. The penalty's Hessian is
added to either form.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.loops import forward_mode_only
from .._linalg.kernels import gram
from .._methods.base import Readings
from .gradients import Evaluation, Vector
from .likelihood import BatchResult, Objective


def with_information(objective: Objective, x: Vector) -> Evaluation:
    """All k tangents go through the record together, and share the work of the values."""

    def outputs(x: Vector) -> tuple[tuple[Array, list], list[BatchResult]]:
        value, results = objective.with_results(x, readings=True)
        return (value, [one.readings for one in results]), results

    def along(unit: Vector) -> tuple:
        return jax.jvp(outputs, (x,), (unit,), has_aux=True)

    units = jnp.eye(len(x), dtype=x.dtype)
    with forward_mode_only(True):
        found = jax.vmap(along, out_axes=(None, 0, None))(units)
    (value, readings), (gradient, tangents), results = found
    information = sum(
        gram(_root(*pair).astype(x.dtype)) for pair in zip(readings, tangents, strict=True)
    )
    if objective.parametric.penalty is not None:
        # A penalty such as a norm has no second derivative at zero.
        bend = jax.hessian(objective.parametric.penalty_at)(x)
        information += jnp.where(jnp.isfinite(bend), bend, 0)
    results = [one._replace(readings=None) for one in results]
    return Evaluation(value, gradient, results, jnp.asarray(information))


def forward_hessian_product(objective: Objective, x: Vector, v: Vector) -> Vector:
    """H v by forward mode alone, which for few parameters compiles far sooner than reverse mode."""
    with forward_mode_only(True):
        return jax.jvp(jax.jacfwd(objective), (x,), (v,))[1]


def _root(values: Readings, tangents: Readings) -> Float[Array, "k n"]:
    """A matrix G with I = G Gᵀ. The tangents have a leading axis for the k coordinates."""
    k = len(tangents.log_likelihoods)
    if values.whitening is None or tangents.whitening is None:
        squares = jnp.nan_to_num(values.innovations) ** 2
        dispersion = squares.sum() / jnp.maximum((squares > 0).sum(dtype=squares.dtype), 1)
        return tangents.log_likelihoods.reshape(k, -1) / jnp.maximum(dispersion, 1) ** 0.5
    # The innovation is z = (y − μ) / σ, so ∂μ / σ = −∂z − z ∂σ / σ.
    of_spread = -tangents.whitening / values.whitening
    of_mean = -tangents.innovations - values.innovations * of_spread
    return jnp.hstack([of_mean.reshape(k, -1), 2**0.5 * of_spread.reshape(k, -1)])
