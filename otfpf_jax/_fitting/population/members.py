"""What a population's fit reports of its members."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..likelihood import BatchResult
from .accuracy import Integration
from .evaluators import HostPopulation, TracedPopulation
from .space import Population


class Members(NamedTuple):
    """The fields of a `Fit` that only a population has."""

    random_sd: PyTree
    individual: list[PyTree] | None
    integration: Integration | None


def members_at(
    evaluator: HostPopulation | TracedPopulation, x: Float[Array, " k"], errors: tuple[float, float]
) -> tuple[list[BatchResult], Members]:
    """The filter's results at each record's most probable parameters, and those.

    `errors` are the `error` and the `move` of the `Integration`.
    """
    space, (z, found, results) = evaluator.objective.space, evaluator.individuals(x)
    deviations, entries = evaluator.call(_in_own_units, space, x, z)
    error, move = (np.asarray(number, np.float32) for number in errors)
    integration = Integration(np.asarray(evaluator.rule.nodes, np.int32), error, move, found)
    individual = [space.member.with_entries(own) for own in entries]
    return results, Members(space.like_deviations(deviations), individual, integration)


def _in_own_units(
    space: Population, x: Float[Array, " k"], z: Float[Array, "n z"]
) -> tuple[PyTree, Float[Array, "n entries"]]:
    return space.deviations(x), jax.vmap(space.member.entries)(z)
