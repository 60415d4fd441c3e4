"""What `fit` returns, and what it warns of."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import to_device
from .._checks import backend, is_traced
from .._filters.base import AbstractFilter
from .._health.doubts import OF_APPROXIMATION
from .._models.base import AbstractModel
from .attempts import Attempt, Problem
from .batches import count_observed, count_series
from .checking import Check, name_of
from .covariates import of_each_series
from .default_filter import DefaultFilter, default_filter, has_exact_likelihood
from .likelihood import ParametricModel, RecordDoubts
from .population.accuracy import Integration
from .population.evaluators import HostPopulation, TracedPopulation
from .population.members import Members, members_at
from .population.space import Population
from .searches.base import Outcome
from .searches.curvature import Uncertainty


class FitWarning(UserWarning):
    """A fit has not converged, or the data do not determine some of its parameters.

    Examples:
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
        params: The best point found, with plain arrays in place of the constraints. For a `Random`
            leaf it is the population's value.
        stderr: Standard errors from the observed information, in the structure of `params`. They
            are zero where fixed and infinite where undetermined. `None` if not computed.
        names: A name for each fitted entry of `params`. A `Covariance` has both of its triangles.
            Those of `Random` leaves' spreads come last, such as `sd(a)` and `corr(b[0], b[1])`.
        estimates: Those entries, shape (k,).
        cov: Their covariance, shape (k, k), or `None` if not computed.
        model: `build(params)`. With `covariates` for several records, or with `Random` leaves, a
            list of each record's model.
        filter: The filter whose likelihood was maximised.
        log_likelihood: At `params`, without the penalty.
        converged: Whether `params` is a maximum to within 3% of a standard error. Without standard
            errors: whether the gradient is a thousand times smaller, and L-BFGS gets no further.
            For a `SimulatorModel`: whether under 0.1 was left to gain, besides noise.
        history: The log-likelihood less the penalty, at the start and after each step. Under `jit`
            or `vmap` its last value is repeated up to `max_steps`.
        steps: The number of steps taken.
        aic: Akaike's information criterion, 2 p − 2 `log_likelihood` for p free parameters.
            Each infinite variance in each record's prior counts as one.
        bic: The Bayesian one, p log n − 2 `log_likelihood`, where n counts the observed values.
        trusted: Whether it converged and nothing speaks against the fitted model; see `doubts`.
        likelihood_error: `log_likelihood` less the true one at `params`. It is 0 for an exact
            filter, and NaN if it was not checked or no method could tell. It includes the error of
            the integral over any `Random` leaves.
        random_sd: The standard deviations of the `Random` leaves, on their unconstrained scales, in
            the structure of `params`. They are zero for the other leaves. `None` if there is none.
        individual: A list of each record's most probable parameters, or `None` likewise.
        log_likelihood_stderr: For a `SimulatorModel`, the Monte Carlo standard error of
            `log_likelihood`, which is the average of several runs. It is 0 for an exact filter, and
            otherwise NaN.

    Examples:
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
    likelihood_error: Float[Array, ""]
    _check: Check
    random_sd: PyTree
    individual: list[PyTree] | None
    _integration: Integration | None
    log_likelihood_stderr: Float[Array, ""]

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # The pickle of an earlier release lacks these fields.
        error = np.full_like(fields["log_likelihood"], 0 if fields["_exact"] else np.nan)
        unchecked = jax.tree.map(lambda x: np.full(error.shape + x.shape, x), Check.of())
        absent = dict.fromkeys(["random_sd", "individual", "_integration"])
        errors = dict.fromkeys(["likelihood_error", "log_likelihood_stderr"], error)
        vars(self).update(errors | {"_check": unchecked} | absent | fields)

    def doubts(self) -> list[str]:
        """What speaks against the likelihood or the fitted model, as in `Result.doubts`."""
        return self._doubts_of_approximations() + self._doubts_of_runs()

    def _doubts_of_approximations(self) -> list[str]:
        of_effects = [] if self._integration is None else self._integration.doubts()
        return self._check.doubts() + of_effects

    def _doubts_of_runs(self) -> list[str]:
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
        name, value = type(self.filter).__name__, f"{self.log_likelihood:.4f}"
        if self.log_likelihood_stderr > 0:
            name = name_of(self.filter)
            value = f"{self.log_likelihood:.2f} ± {self.log_likelihood_stderr:.2f}"
        return "\n".join(
            [
                *(
                    f"{name:<{width}}  {estimate:>12}  {error:>14}"
                    for name, estimate, error in rows
                ),
                "",
                f"filter {name}, whose likelihood is {quality}",
                *(() if self._exact else self._check.summary()),
                *(() if self._integration is None else self._integration.summary()),
                f"log-likelihood {value}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
                f"{outcome} after {self.steps} steps",
                *(self._doubts_of_approximations() or _misfit(self._doubts_of_runs())),
            ]
        )


def report(problem: Problem, attempt: Attempt, check: Check) -> tuple[Fit, Uncertainty | None]:
    """The fit that ended with this attempt, and the uncertainty that its warnings need."""
    (evaluator, outcome, *_), records, extras = attempt, problem.records, problem.extras
    xp, history, curvature = evaluator.xp, outcome.history, outcome.curvature
    parametric, likelihood = evaluator.objective.parametric, evaluator.objective.likelihood
    best = history.best
    estimates, penalty, jacobian = evaluator.call(
        _in_own_units, parametric, best.x, None if curvature is None else curvature.x
    )
    uncertainty, stderr = None, None
    if curvature is not None and jacobian is not None:
        with np.errstate(all="ignore"):
            uncertainty = curvature.uncertainty(jacobian, evaluator.constrained)
            if isinstance(parametric.space, Population):
                alone = xp.linalg.norm(jacobian * curvature.scale[None], axis=1)
                uncertainty = parametric.space.with_bounds(uncertainty, estimates, alone)
            stderr = parametric.space.like_params(uncertainty.cov.diagonal() ** 0.5)
    log_likelihood, values = penalty - best.value, -history.values
    count = count_observed(records, xp)
    # A likelihood that has been found right needs no doubts about how it was approximated.
    cleared = OF_APPROXIMATION if check.against and not check.bad else ()
    if isinstance(evaluator, HostPopulation | TracedPopulation):
        results, members = members_at(evaluator, best.x, attempt.integration)
    else:
        results, members = evaluator.results(best.x), Members(None, None, None)
    doubts = likelihood.doubts(results, cleared)
    sound = xp.stack([x.doubts.none.all() for x in doubts]).all() & ~check.bad
    sound &= members.integration is None or members.integration.sound
    fields = {
        "params": parametric.space.with_entries(estimates),
        "stderr": stderr,
        "estimates": estimates,
        "cov": None if uncertainty is None else uncertainty.cov,
        "log_likelihood": log_likelihood,
        "converged": outcome.converged,
        "history": values if is_traced(history) else values[: int(history.steps) + 1],
        "steps": history.steps,
        "trusted": outcome.converged & sound,
        "_doubts": doubts,
        "_check": check,
        "random_sd": members.random_sd,
        "individual": members.individual,
        "_integration": members.integration,
    }
    fields = _on_device(fields)
    model: AbstractModel | list[AbstractModel]
    if members.individual is not None:
        each = zip(fields["individual"], of_each_series(records, extras), strict=True)
        model = [parametric.build(params, *own) for params, own in each]
    elif extras[0] and (problem.listed or records[0]._clock.value.ndim > 1):
        model = [parametric.build(fields["params"], *x) for x in of_each_series(records, extras)]
    else:
        model = parametric.build(fields["params"], *extras[0])
    filter, first = likelihood.filter, model[0] if isinstance(model, list) else model
    filter = default_filter(first) if isinstance(filter, DefaultFilter) else filter
    exact = has_exact_likelihood(filter, first)
    error = 0 if exact else check.error if check.against else np.nan
    error += 0 if members.integration is None else attempt.integration[0]
    size = len(best.x) + len(first.prior._diffuse) * count_series(records)
    noise = 0 if exact else np.nan if attempt.measured is None else attempt.measured.stderr
    measures = {
        "log_likelihood_stderr": np.asarray(noise, log_likelihood.dtype),
        "likelihood_error": np.asarray(error, log_likelihood.dtype),
        "aic": 2 * size - 2 * log_likelihood,
        "bic": size * xp.log(xp.asarray(count, log_likelihood.dtype)) - 2 * log_likelihood,
    }
    fields |= _on_device(measures)
    fields |= {"model": model, "filter": filter, "_exact": exact}
    return Fit(names=parametric.space.names(), **fields), uncertainty


def _on_device(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: to_device(x) if backend(x) is np else x, tree)


def _in_own_units(
    parametric: ParametricModel, best: Float[Array, " k"], hessian_at: Float[Array, " k"] | None
) -> tuple[Float[Array, " n"], Float[Array, ""], Float[Array, "n k"] | None]:
    """The estimates, their penalty, and the Jacobian ∂θ/∂x where the Hessian was formed."""
    entries = parametric.space.entries
    jacobian = None if hessian_at is None else jax.jacfwd(entries)(hessian_at)
    return entries(best), parametric.penalty_at(best), jacobian


def filter_warnings(fitted: Fit) -> list[str]:
    """A poor approximation comes first, since it can make a right model seem not to fit."""
    misfit = _misfit(fitted._doubts_of_runs()) if fitted.converged else []
    return fitted._doubts_of_approximations() or misfit


def _misfit(doubts: list[str]) -> list[str]:
    """One message for all the doubts, if there are any."""
    more = f" `Fit.doubts()` lists {len(doubts) - 1} more." if len(doubts) > 1 else ""
    return [
        "The fitted model does not fit the data, or cannot be trusted: this may be a false "
        f"optimum, so try other starts, or else another model. {first}{more}"
        for first in doubts[:1]
    ]


def search_warnings(
    outcome: Outcome, fitted: Fit, uncertainty: Uncertainty | None
) -> Iterator[str]:
    """The messages of a fit's `FitWarning`s."""

    def listing(flags: Bool[Array, " n"]) -> str:
        chosen = [fitted.names[k] for k in np.flatnonzero(flags)]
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
        spreads = np.array([name.startswith("sd(") for name in fitted.names])
        vanished = spreads & uncertainty.at_bound & (fitted.random_sd is not None)
        if zero := listing(vanished):
            yield (
                f"The standard deviation {zero} has run to zero, where it has no standard error: "
                "the records differ no more than chance explains. Take `Random` off that parameter."
            )
        if confounded := listing(uncertainty.confounded):
            yield (
                "The information matrix is singular: the data cannot tell apart, or say nothing "
                f"of, {confounded}. Hold one of them fixed."
            )
        if at_bound := listing(uncertainty.at_bound & ~vanished):
            yield (
                f"The likelihood is flat in {at_bound}, as it is at a bound, so there is no "
                "standard error."
            )
