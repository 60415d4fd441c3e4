"""`fit`, which finds the parameters of greatest likelihood."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._arrays import as_count, as_flag
from .._checks import is_traced
from .._data.records import AbstractRecord
from .._filters.base import AbstractFilter
from .._health.doubts import FilterWarning
from .._jax.eager import is_eager
from .._jax.promotion import usual_promotion
from .._models.base import AbstractModel
from .._running.jobs import check_types
from .attempts import Problem, checked
from .batches import as_records
from .checking import Check
from .covariates import extras_for
from .default_filter import DefaultFilter
from .evaluators import space_of
from .likelihood import ParametricModel
from .population.space import has_random
from .report import Fit, FitWarning, filter_warnings, report, search_warnings
from .searches.base import AbstractSearch
from .searches.default import DefaultSearch
from .simulated import measuring
from .simulated.runs import Runs

if TYPE_CHECKING:
    import optax
    import pandas as pd

# The observed information costs two or three gradients for each parameter.
_MOST_FOR_STDERR = 200
_MAX_STEPS = 500


def fit(
    build: Callable[..., AbstractModel],
    params: PyTree,
    data: AbstractRecord | Sequence[AbstractRecord],
    *,
    filter: AbstractFilter | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    key: PRNGKeyArray | None = None,
    penalty: Callable[[PyTree], ArrayLike] | None = None,
    max_steps: int = _MAX_STEPS,
    stderr: bool | None = None,
    truncate: int | None = None,
    covariates: "PyTree | pd.DataFrame | None" = None,
    check: bool = True,
) -> Fit:
    """Finds the parameters that make the data most likely.

    It maximises Σᵢ log p(yᵢ | build(θ)) − penalty(θ) over the parameters θ, where the filter gives
    the likelihood of each record yᵢ. The covariance of the estimates is the inverse of the observed
    information, which is the negative Hessian of that function at its maximum.

    An approximate likelihood is checked at the estimates, against a method that converges. It is
    bad if it is out by more than 2, or 0.002 for each observed value if that is more, or if the
    true one would move an estimate by over half a standard error. The default filter then gives way
    to a better one. A filter that you named gets a `FilterWarning`, which suggests another.

    A `SimulatorModel` is fitted from differences between independent runs, so its parameters need
    no gradient. `BootstrapFilter` gets as many particles as the runs' scatter calls for. That takes
    a key, and does not work under `jit` or `vmap`.

    A fit that does not converge gives a `FitWarning` and its best point. One that converges
    where the model does not fit the data gives a `FilterWarning`. Under `jit` or `vmap` nothing is
    checked, warned or raised; read `.converged` and `.trusted`.

    Args:
        build: Takes `params`, as plain arrays, and returns a model.
        params: The start: any pytree. Leaves may be `Positive`, `Bounded` or `Covariance`, and any
            part may be `Fixed`. Zeros are moved a little if the likelihood has no gradient there.
            `Random` leaves differ between the records, and are integrated out of each one's
            likelihood.
        data: A record, or independent ones that share the parameters, in a list or stacked.
        filter: The filter whose likelihood is maximised. By default it is `Kalman()` where that is
            exact. Otherwise it is `UKF()`, or `Laplace` or `MixtureFilter` if the check finds need.
        optimizer: Any optax optimiser; by default Fisher scoring for up to 24 parameters, and
            L-BFGS with a line search for more, for a constant linear model, or for `Laplace`.
        key: For a particle filter. Every evaluation uses the same draws, except in the fit of a
            `SimulatorModel`.
        penalty: A function of `params` that is subtracted from the log-likelihood. A negative log
            prior density gives the MAP estimate.
        max_steps: The most steps that the optimiser may take, by default 500.
        stderr: Whether to compute the information. By default it is, for up to 200 parameters
            and without `truncate`.
        truncate: As in `run`. The gradient is then biased, so it needs an `optimizer` with no
            line search.
        covariates: Numbers that describe each record, such as a subject's dose. `build(params,
            covariates)` then gets each record's own. Give a list of pytrees, a pytree of arrays
            with a row for each record, or a pandas frame.
        check: Whether to check an approximate likelihood. That needs no key.

    Examples:
        >>> def build(p):
        ...     return fpf.LinearModel(A=0, C=0, c=p["c"], R=p["R"], prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> fitted = fpf.fit(build, {"c": 0.0, "R": fpf.Positive(1.0)}, data)
        >>> print(f"mean {fitted.params['c']:.2f}, variance {fitted.params['R']:.3f}")
        mean 1.00, variance 0.167
    """
    if truncate is not None and optimizer is None:
        raise ValueError(
            "`truncate` biases the gradient, which defeats the default line search. "
            "Give an `optimizer`, such as `optax.adam(0.01)`."
        )
    if truncate is not None and has_random(params):
        raise ValueError(
            "`truncate` biases the gradient, by which each record's `Random` parameters are found."
        )
    filter = DefaultFilter() if filter is None else filter
    check_arguments(build, filter, optimizer)
    truncate = None if truncate is None else as_count("truncate", truncate, 1)
    check = as_flag("check", check)
    max_steps, records = as_count("max_steps", max_steps, 0), as_records(data)
    listed = isinstance(data, list | tuple)
    extras = extras_for(records, covariates, listed)
    search = _choose_search(optimizer, max_steps)
    with usual_promotion():
        parametric = ParametricModel(build, space_of(params, records, search.rescales), penalty)
        size = len(parametric.space.start())
        if not size:
            raise ValueError("`params` must hold a number to fit, but has none that is not fixed.")
        if stderr is None:
            stderr = size <= _MOST_FOR_STDERR and truncate is None

        def cut_short(steps: int) -> bool:
            return max_steps < _MAX_STEPS and steps == max_steps

        options = search, stderr, truncate, check, cut_short
        problem = Problem(parametric, records, extras, listed, *options)
        attempt = problem.solve(filter, key)
        found = Check.of()
        if isinstance(attempt.evaluator, Runs) and attempt.measured is not None:
            x = np.asarray(attempt.outcome.history.best.x)
            found = measuring.checked(attempt.evaluator, x, attempt.measured, check)
        fitted, uncertainty = report(problem, attempt, found)
        if check and is_eager() and not fitted._exact and attempt.measured is None:
            may_go_on = isinstance(filter, DefaultFilter) and not cut_short(int(fitted.steps))
            model = fitted.model[0] if isinstance(fitted.model, list) else fitted.model
            attempt, found = checked(problem, attempt, fitted.filter, model, may_go_on)
            fitted, uncertainty = report(problem, attempt, found)
    if not is_traced(fitted.trusted):
        for message in search_warnings(attempt.outcome, fitted, uncertainty):
            warnings.warn(message, FitWarning, stacklevel=2)
        for message in filter_warnings(fitted):
            warnings.warn(message, FilterWarning, stacklevel=2)
    return fitted


def _choose_search(
    optimizer: "optax.GradientTransformation | None", max_steps: int
) -> AbstractSearch:
    if optimizer is None:
        return DefaultSearch(max_steps)
    # Only those who use optax wait for its import.
    from .searches.optimizers import OptaxSearch

    return OptaxSearch(max_steps, optimizer)


def check_arguments(build: object, filter: object, optimizer: object) -> None:
    """Refuses an argument of the wrong kind."""
    check_types(filter=filter)
    if not callable(build):
        raise TypeError(
            f"`build` must be a function of the parameters, but is a {type(build).__name__}."
        )
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "`optimizer` must be an optax optimiser, such as `optax.adam(0.01)`, but is "
            f"{optimizer!r}."
        )
