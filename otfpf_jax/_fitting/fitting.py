"""`fit`, and the report that it returns."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._arrays import as_count, to_device
from .._checks import backend, is_traced
from .._data.records import AbstractRecord, observations
from .._filters.base import AbstractFilter
from .._health.doubts import FilterWarning
from .._jax.promotion import usual_promotion
from .._models.base import AbstractModel
from .._running.jobs import check_types
from .batches import as_records
from .covariates import Extras, extras_for, of_each_series
from .default_filter import DefaultFilter, default_filter, has_exact_likelihood
from .evaluators import TracedEvaluator, open_evaluator
from .host import HostEvaluator
from .likelihood import ParametricModel, RecordDoubts
from .parameters import Space
from .searches.base import AbstractSearch, Outcome
from .searches.curvature import Uncertainty
from .searches.default import DefaultSearch

if TYPE_CHECKING:
    import optax
    import pandas as pd

# The observed information costs two or three gradients for each parameter.
_MOST_FOR_STDERR = 200


class FitWarning(UserWarning):
    """A fit has not converged, or the data do not determine some of its parameters.

    Example:
        >>> def build(p):
        ...     return fpf.LinearModel(A=0, C=0, c=p["c"], R=p["R"], prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", fpf.FitWarning)
        ...     fitted = fpf.fit(build, {"c": 0.0, "R": fpf.Positive(1.0)}, data, max_steps=1)
        >>> print(caught[0].message)
        The fit has not converged after 1 steps; it holds the best point found. Raise `max_steps`.
    """


class Fit(eqx.Module):
    """The estimates of `fit`, in the parameters' own units.

    Attributes:
        params: The best point found, with plain arrays in place of the constraints.
        stderr: Standard errors from the observed information, in the structure of `params`. They
            are zero where fixed and infinite where undetermined. `None` if not computed.
        names: A name for each fitted entry of `params`. A `Covariance` has both of its triangles.
        estimates: Those entries, shape (k,).
        cov: Their covariance, shape (k, k), or `None` if not computed.
        model: `build(params)`. With `covariates` for several records, a list of each one's model.
        filter: The filter whose likelihood was maximised.
        log_likelihood: At `params`, without the penalty.
        converged: Whether `params` is a maximum to within 3% of a standard error. Without standard
            errors: whether the gradient is a thousand times smaller, and L-BFGS gets no further.
        history: The log-likelihood less the penalty, at the start and after each step. Under `jit`
            or `vmap` its last value is repeated up to `max_steps`.
        steps: The number of steps taken.
        aic: Akaike's information criterion, 2 p − 2 `log_likelihood` for p free parameters.
        bic: The Bayesian one, p log n − 2 `log_likelihood`, where n counts the observed values.
        trusted: Whether it converged and nothing speaks against the fitted model; see `doubts`.

    Example:
        >>> def build(p):
        ...     return fpf.LinearModel(A=0, C=0, c=p["c"], R=p["R"], prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> fitted = fpf.fit(build, {"c": 0.0, "R": fpf.Positive(1.0)}, data)
        >>> print(f"{fitted.params['c']:.2f} ± {fitted.stderr['c']:.2f}, AIC {fitted.aic:.2f}")
        1.00 ± 0.24, AIC 7.14
    """

    params: PyTree
    stderr: PyTree
    names: tuple[str, ...] = eqx.field(static=True)
    estimates: Float[Array, " k"]
    cov: Float[Array, "k k"] | None
    model: AbstractModel | list[AbstractModel]
    filter: AbstractFilter
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    history: Float[Array, " steps+1"]
    steps: Int[Array, ""]
    aic: Float[Array, ""]
    bic: Float[Array, ""]
    trusted: Bool[Array, ""]
    _doubts: tuple[RecordDoubts, ...]
    _exact: bool = eqx.field(static=True)

    def doubts(self) -> list[str]:
        """What speaks against the fitted model, as in `Result.doubts`."""
        return [message for batch in self._doubts for message in batch.messages()]

    def summary(self) -> str:
        """A table of the estimates and their standard errors, and the measures of fit."""
        errors = (
            [""] * len(self.names)
            if self.cov is None
            else [f"{v**0.5:.5g}" for v in np.diag(self.cov)]
        )
        width = max(map(len, ["parameter", *self.names]))
        rows = [("parameter", "estimate", "standard error")]
        rows += zip(
            self.names, (f"{v:.6g}" for v in np.asarray(self.estimates)), errors, strict=True
        )
        outcome = "converged" if self.converged else "NOT converged"
        quality = "exact" if self._exact else "approximate"
        return "\n".join(
            [
                *(
                    f"{name:<{width}}  {estimate:>12}  {error:>14}"
                    for name, estimate, error in rows
                ),
                "",
                f"filter {type(self.filter).__name__}, whose likelihood is {quality}",
                f"log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
                f"{outcome} after {self.steps} steps",
                *_misfit(self.doubts()),
            ]
        )


def fit(
    build: Callable[..., AbstractModel],
    params: PyTree,
    data: AbstractRecord | Sequence[AbstractRecord],
    *,
    filter: AbstractFilter | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    key: PRNGKeyArray | None = None,
    penalty: Callable[[PyTree], ArrayLike] | None = None,
    max_steps: int = 500,
    stderr: bool | None = None,
    truncate: int | None = None,
    covariates: "PyTree | pd.DataFrame | None" = None,
) -> Fit:
    """Finds the parameters that make the data most likely.

    It maximises Σᵢ log p(yᵢ | build(θ)) − penalty(θ) over the parameters θ, where the filter gives
    the likelihood of each record yᵢ. The covariance of the estimates is the inverse of the observed
    information, which is the negative Hessian of that function at its maximum.

    A fit that does not converge gives a `FitWarning` and its best point. One that converges
    where the model does not fit the data gives a `FilterWarning`. Under `jit` or `vmap` nothing is
    warned or raised; read `.converged` and `.trusted`.

    Args:
        build: Takes `params`, as plain arrays, and returns a model.
        params: The start: any pytree. Leaves may be `Positive`, `Bounded` or `Covariance`, and any
            part may be `Fixed`. Zeros are moved a little if the likelihood has no gradient there.
        data: A record, or independent ones that share the parameters, in a list or stacked.
        filter: The filter whose likelihood is maximised. By default it is `Kalman()` where that is
            exact, and otherwise `UKF()`.
        optimizer: Any optax optimiser; by default Fisher scoring for up to 24 parameters, and
            L-BFGS with a line search for more, or for a constant linear model.
        key: For a particle filter. Every evaluation uses the same draws.
        penalty: A function of `params` that is subtracted from the log-likelihood. A negative log
            prior density gives the MAP estimate.
        max_steps: The most steps that the optimiser may take.
        stderr: Whether to compute the information. By default it is, for up to 200 parameters
            and without `truncate`.
        truncate: As in `run`. The gradient is then biased, so it needs an `optimizer` with no
            line search.
        covariates: Numbers that describe each record, such as a subject's dose. `build(params,
            covariates)` then gets each record's own. Give a list of pytrees, a pytree of arrays
            with a row for each record, or a pandas frame.

    Example:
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
    filter = DefaultFilter() if filter is None else filter
    check_arguments(build, filter, optimizer)
    truncate = None if truncate is None else as_count("truncate", truncate, 1)
    max_steps, records = as_count("max_steps", max_steps, 0), as_records(data)
    listed = isinstance(data, list | tuple)
    extras = extras_for(records, covariates, listed)
    search = _choose_search(optimizer, max_steps)
    with usual_promotion():
        parametric = ParametricModel(build, Space.of(params, search.rescales), penalty)
        size = len(parametric.space.start())
        if not size:
            raise ValueError("`params` must hold a number to fit, but has none that is not fixed.")
        if stderr is None:
            stderr = size <= _MOST_FOR_STDERR and truncate is None
        minimise = search.minimise if stderr else search.minimise_without_hessian
        with open_evaluator(
            parametric, filter, records, extras, key, search, truncate
        ) as evaluator:
            outcome = minimise(evaluator)
            fitted, uncertainty = _report(evaluator, outcome, records, extras, listed)
    if not is_traced(fitted.trusted):
        for message in _fit_warnings(outcome, fitted.names, uncertainty):
            warnings.warn(message, FitWarning, stacklevel=2)
        for message in _misfit(fitted.doubts()) if outcome.converged else ():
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


def _report(
    evaluator: HostEvaluator | TracedEvaluator,
    outcome: Outcome,
    records: list[AbstractRecord],
    extras: list[Extras],
    listed: bool,
) -> tuple[Fit, Uncertainty | None]:
    xp, history, curvature = evaluator.xp, outcome.history, outcome.curvature
    parametric, likelihood = evaluator.objective.parametric, evaluator.objective.likelihood
    best, size = history.best, len(history.best.x)
    estimates, penalty, jacobian = evaluator.call(
        _in_own_units, parametric, best.x, None if curvature is None else curvature.x
    )
    uncertainty, stderr = None, None
    if curvature is not None and jacobian is not None:
        with np.errstate(all="ignore"):
            uncertainty = curvature.uncertainty(jacobian, evaluator.constrained)
            stderr = parametric.space.like_params(uncertainty.cov.diagonal() ** 0.5)
    log_likelihood, values = penalty - best.value, -history.values
    count = sum((~xp.isnan(xp.asarray(observations(record)[1]))).sum() for record in records)
    doubts = likelihood.doubts(evaluator.results(best.x))
    fields = {
        "params": parametric.space.with_entries(estimates),
        "stderr": stderr,
        "estimates": estimates,
        "cov": None if uncertainty is None else uncertainty.cov,
        "log_likelihood": log_likelihood,
        "converged": outcome.converged,
        "history": values if is_traced(history) else values[: int(history.steps) + 1],
        "steps": history.steps,
        "aic": 2 * size - 2 * log_likelihood,
        "bic": size * xp.log(xp.asarray(count, log_likelihood.dtype)) - 2 * log_likelihood,
        "trusted": outcome.converged & xp.stack([x.doubts.none.all() for x in doubts]).all(),
        "_doubts": doubts,
    }
    fields = jax.tree.map(lambda x: to_device(x) if backend(x) is np else x, fields)
    model: AbstractModel | list[AbstractModel]
    if extras[0] and (listed or records[0]._clock.value.ndim > 1):
        model = [parametric.build(fields["params"], *x) for x in of_each_series(records, extras)]
    else:
        model = parametric.build(fields["params"], *extras[0])
    filter, first = likelihood.filter, model[0] if isinstance(model, list) else model
    filter = default_filter(first) if isinstance(filter, DefaultFilter) else filter
    fields |= {"model": model, "filter": filter, "_exact": has_exact_likelihood(filter, first)}
    return Fit(names=parametric.space.names(), **fields), uncertainty


def _in_own_units(
    parametric: ParametricModel, best: Float[Array, " k"], hessian_at: Float[Array, " k"] | None
) -> tuple[Float[Array, " n"], Float[Array, ""], Float[Array, "n k"] | None]:
    """The estimates, their penalty, and the Jacobian ∂θ/∂x where the Hessian was formed."""
    entries = parametric.space.entries
    jacobian = None if hessian_at is None else jax.jacfwd(entries)(hessian_at)
    return entries(best), parametric.penalty_at(best), jacobian


def _misfit(doubts: list[str]) -> list[str]:
    """One message for all the doubts, if there are any."""
    more = f" `Fit.doubts()` lists {len(doubts) - 1} more." if len(doubts) > 1 else ""
    return [
        "The fitted model does not fit the data, or cannot be trusted: this may be a false "
        f"optimum, so try other starts, or else another model. {first}{more}"
        for first in doubts[:1]
    ]


def _fit_warnings(
    outcome: Outcome, names: tuple[str, ...], uncertainty: Uncertainty | None
) -> Iterator[str]:
    def listing(flags: Bool[Array, " n"]) -> str:
        chosen = [names[k] for k in np.flatnonzero(flags)]
        return ", ".join(chosen[:12]) + ", …" * (len(chosen) > 12)

    if not outcome.converged:
        history, remedy = outcome.history, "Raise `max_steps`"
        if history.can_continue:
            remedy = "Try another start or fewer parameters"
        elif history.steps and history.best.value >= history.values[0]:
            remedy = "No step gained anything: check the optimiser's rate, or raise `max_steps`"
        yield (
            f"The fit has not converged after {history.steps} steps; it holds the best point "
            f"found. {remedy}."
        )
    elif uncertainty is not None:
        if confounded := listing(uncertainty.confounded):
            yield (
                "The information matrix is singular: the data cannot tell apart, or say nothing "
                f"of, {confounded}. Hold one of them fixed."
            )
        if at_bound := listing(uncertainty.at_bound):
            yield (
                f"The likelihood is flat in {at_bound}, as it is at a bound, so there is no "
                "standard error."
            )
