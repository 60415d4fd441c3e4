"""The profile likelihood."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._arrays import RealArrayLike, as_float, edited
from .._data.records import AbstractRecord
from .._filters.base import AbstractFilter
from .._jax.promotion import usual_promotion
from .._models.base import AbstractModel
from .batches import as_records
from .covariates import extras_for
from .default_filter import DefaultFilter
from .evaluators import open_evaluator, space_of
from .fitting import check_arguments
from .likelihood import ParametricModel
from .parameters import AbstractConstraint, Fixed, Random, is_marked
from .searches.default import DefaultSearch
from .simulated.runs import Runs
from .simulated.search import minimise
from .space import name_of

if TYPE_CHECKING:
    import pandas as pd


def profile_likelihood(
    build: Callable[..., AbstractModel],
    params: PyTree,
    data: AbstractRecord | Sequence[AbstractRecord],
    name: str,
    values: RealArrayLike,
    *,
    filter: AbstractFilter | None = None,
    key: PRNGKeyArray | None = None,
    covariates: "PyTree | pd.DataFrame | None" = None,
) -> Float[Array, " k"]:
    """The best log-likelihood with one parameter held at each of some values, shape (k,).

        profile(ψ) = max over λ of log p(y | ψ, λ),   where λ are the other parameters

    It shows the uncertainty where a standard error misleads, as near a bound. The values within
    1.92 of the maximum form an approximate 95% confidence interval. See Raue et al. (2009),
    "Structural and practical identifiability analysis of partially observed dynamical models by
    exploiting the profile likelihood". The arguments not listed here are those of `fit`.

    Args:
        name: A scalar leaf of `params`, or the standard deviation of a `Random` one, as
            `Fit.names` has it.
        values: Shape (k,), in the parameter's own units.

    Examples:
        >>> def build(p):
        ...     return fpf.LinearModel(A=0, C=0, c=p["c"], R=p["R"], prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> start = {"c": 0.0, "R": fpf.Positive(1.0)}
        >>> profile = fpf.profile_likelihood(build, start, data, "c", [0.5, 1.0, 2.0])
        >>> print(*(f"{value:.2f}" for value in profile))
        -2.94 -1.57 -4.49
    """
    filter = DefaultFilter() if filter is None else filter
    check_arguments(build, filter, None)
    records = as_records(data)
    extras = extras_for(records, covariates, isinstance(data, list | tuple))
    leaves = jax.tree.leaves_with_path(params, is_leaf=is_marked)
    names = [name_of(path) for path, _ in leaves]
    names += [f"sd({name_of(path)})" for path, leaf in leaves if isinstance(leaf, Random)]
    if name not in names:
        raise ValueError(f"`name` must be one of {names}, but is {name!r}.")
    values = as_float("values", values)
    if values.ndim != 1:
        raise ValueError(f"`values` must have shape (k,), but has shape {values.shape}.")

    search = DefaultSearch(max_steps=500)

    @usual_promotion()
    def best(value: Array) -> Array:
        def hold(path: jax.tree_util.KeyPath, leaf: PyTree) -> PyTree:
            if isinstance(leaf, Random) and name == f"sd({name_of(path)})":
                return Random(leaf.value, Fixed(value))
            return _held_at(leaf, value) if name_of(path) == name else leaf

        held = jax.tree.map_with_path(hold, params, is_leaf=is_marked)
        parametric = ParametricModel(build, space_of(held, records, search.rescales), None)
        with open_evaluator(parametric, filter, records, extras, key, search) as evaluator:
            if isinstance(evaluator, Runs):
                return -minimise(evaluator, search)[0].history.best.value
            if not len(evaluator.start):
                return -evaluator.evaluate(evaluator.start).value
            return -search.minimise(evaluator).history.best.value

    return jnp.asarray([best(value) for value in values])


def _held_at(leaf: PyTree, value: Array) -> Fixed | Random:
    """A `Random` leaf still differs between the records, about this value."""
    if not isinstance(leaf, Random):
        return Fixed(value)
    constrained = isinstance(leaf.value, AbstractConstraint)
    return edited(leaf, value=edited(leaf.value, value=value) if constrained else value, _held=True)
