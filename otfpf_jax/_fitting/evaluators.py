"""The choice of an evaluator: on the host or traced, and for one set of parameters or many."""

import contextlib
from collections.abc import Iterator

from jaxtyping import PRNGKeyArray, PyTree
from tqdm import tqdm

from .._data.records import AbstractRecord
from .._filters.base import AbstractFilter
from .._jax.draws import required
from .._jax.eager import is_eager
from .._running.state import as_key
from .batches import count_series, make_batches
from .covariates import Extras, of_each_series
from .host import HostEvaluator
from .likelihood import Likelihood, Objective, ParametricModel
from .population.evaluators import HostPopulation, TracedPopulation
from .population.space import Population, has_random
from .searches.base import AbstractSearch
from .simulated.runs import Runs
from .space import Space
from .traced import TracedEvaluator
from .traits import Traits

Evaluator = HostEvaluator | TracedEvaluator | HostPopulation | TracedPopulation | Runs


def space_of(params: PyTree, records: list[AbstractRecord], rescale: bool) -> Space | Population:
    """The coordinates of a fit to these records."""
    if not has_random(params):
        return Space.of(params, rescale)
    if count_series(records) < 2:
        raise ValueError(
            "`Random` parameters differ between records, but `data` is one record. Give a list "
            "with a record for each member of the population, or take `Random` out."
        )
    return Population.of(params, rescale)


@contextlib.contextmanager
def open_evaluator(
    parametric: ParametricModel,
    filter: AbstractFilter,
    records: list[AbstractRecord],
    extras: list[Extras],
    key: PRNGKeyArray | None,
    search: AbstractSearch,
    truncate: int | None = None,
) -> Iterator[Evaluator]:
    """The evaluator for a search. On the host it shows a progress bar until the block ends."""
    key = None if key is None else as_key(key)
    traits = Traits.of(parametric, filter, records, of_each_series(records[:1], extras[:1])[0])
    population = isinstance(parametric.space, Population)
    if traits.simulated:
        _check_simulated(population, key)
    # Hundreds of passes would pay too much for their padding.
    pads = is_eager() and not (population or traits.simulated)
    shared = traits.padded_length if pads else None
    likelihood = Likelihood(filter, make_batches(records, extras, key, shared), truncate)
    objective = Objective(parametric, likelihood)
    if not is_eager():
        yield (TracedPopulation if population else TracedEvaluator)(objective, traits, search)
        return
    with tqdm(
        desc="fit", unit=" steps", leave=False, disable=None, mininterval=0, miniters=1
    ) as bar:
        if traits.simulated:
            yield Runs(objective, traits, bar)
        else:
            yield (HostPopulation if population else HostEvaluator)(objective, traits, search, bar)


def _check_simulated(population: bool, key: PRNGKeyArray | None) -> None:
    """Refuses a fit that a model which draws its own noise cannot have."""
    if not is_eager():
        raise TypeError(
            "The fit of a SimulatorModel chooses its particles and its runs by the noise that it "
            "finds, so it cannot run under `jit`, `vmap` or `grad`. Call it for each case in turn."
        )
    if population:
        raise ValueError(
            "`Random` needs a smooth likelihood, which a SimulatorModel has not. Draw that "
            "parameter in `prior(draw)` instead, as a component of the state that never changes."
        )
    required(key, "fit a SimulatorModel")
