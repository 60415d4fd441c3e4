"""The error of a filter's log-likelihood for one model."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import to_device
from .._data.records import AbstractRecord
from .._filters.base import AbstractFilter
from .._health.doubts import FilterWarning
from .._jax.draws import required
from .._jax.eager import is_eager
from .._jax.promotion import usual_promotion
from .._models.base import AbstractModel, as_built
from .._running.filtering import filtered
from .._running.jobs import prepare
from .._running.result import Save
from .._running.state import as_key
from .batches import as_records
from .checking import name_of
from .default_filter import has_exact_likelihood
from .likelihood import ParametricModel
from .parameters import Fixed
from .references import References
from .space import Space

# It aims for this standard error, and may take so many times the work of a fit's check.
_PRECISION, _EFFORT = 0.05, 4.0


class LikelihoodError(NamedTuple):
    """A filter's log-likelihood less the true one.

    Attributes:
        value: That difference. It is NaN if no method could tell.
        stderr: Its standard error, which is that of the reference.
        reference: The filter that gave the true value, or `None` if there was none.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data, key = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]), jax.random.key(0)
        >>> error = fpf.diagnostics.likelihood_error(fpf.UKF(), model, data, key=key)
        >>> print(error.value, error.stderr)
        0.0 0.0
    """

    value: Float[Array, ""]
    stderr: Float[Array, ""]
    reference: AbstractFilter | None


@usual_promotion()
def likelihood_error(
    filter: AbstractFilter, model: AbstractModel, data: AbstractRecord, *, key: PRNGKeyArray
) -> LikelihoodError:
    """Measures the log-likelihood that `run` gives with this key, against a method that converges.

    That is `Laplace` with draws, `MixtureFilter` or `BootstrapFilter`, whichever shows that it is
    reliable here and is the most precise. Laplace's weights cannot see a second mode, so where the
    model allows one, another method is asked too. If none is reliable, the result is NaN, with a
    `FilterWarning`. It chooses by what it finds, so it does not work under `jit` or `vmap`.

    Returns:
        A `LikelihoodError`, whose `.value` is the filter's log-likelihood less the true one, with
        its `.stderr` and the `.reference` that gave it.

    Examples:
        >>> model = fpf.DiscreteNonlinearModel(
        ...     step=lambda t, x, u: x, observe=lambda t, x, u: x**2, prior=fpf.Gaussian(1, 25)
        ... )
        >>> data, key = fpf.Samples([0], [25.0]), jax.random.key(0)
        >>> print(f"{fpf.diagnostics.likelihood_error(fpf.EKF(), model, data, key=key).value:.1f}")
        -1.4
    """
    if not is_eager():
        raise TypeError(
            "`likelihood_error` chooses its method by what it finds, so it cannot run under `jit`, "
            "`vmap` or `grad`. Call it for each model in turn."
        )
    key = as_key(required(key, "find the true likelihood"))
    job = prepare(filter, model, data, None)
    result, status = filtered(job, key, None, None, Save(cov=False))
    own = status.enforce(result).log_likelihood

    def answer(value: float, stderr: float, reference: AbstractFilter | None) -> LikelihoodError:
        first, second = (to_device(np.asarray(x, own.dtype)) for x in (value, stderr))
        return LikelihoodError(first, second, reference)

    if has_exact_likelihood(filter, model):
        return answer(0, 0, filter)
    parametric = ParametricModel(_itself, Space.of(Fixed(model), rescale=False), None)
    references = References(parametric, as_records(data), [()], as_built(model), key, _EFFORT)
    survey = references.survey(parametric.space.start(), _PRECISION, lambda _: False)
    if (found := survey.best) is not None:
        value, stderr = float(own) - found.measured.value, found.measured.stderr
        return answer(value, stderr, found.reference.filter)
    known = f" It is at least {survey.floor - own:.1f} too low." if survey.floor > own else ""
    warnings.warn(
        "No method could show that it is reliable on this problem, so the error of the "
        f"log-likelihood of `{name_of(filter)}` is unknown.{known} Try a shorter piece of the "
        "record.",
        FilterWarning,
        stacklevel=3,
    )
    return answer(np.nan, np.nan, None)


def _itself(model: AbstractModel) -> AbstractModel:
    return model
