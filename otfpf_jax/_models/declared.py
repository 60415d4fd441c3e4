"""What a law declares about itself beyond `sample` and `log_prob`, in the way that numpyro's do.

All of it is optional, and numpyro is never imported.
"""

import contextlib
import copy
import sys
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from .._checks import is_traced

# A chance that is computed as a ratio may pass 1 by rounding.
_SLACK = 1e-6
# Below this concentration, many draws of a gamma or beta law are rounded onto the support's edge.
_PILED_UP = 0.5


class Law(Protocol):
    """A distribution, such as one of numpyro's."""

    def sample(self, key: PRNGKeyArray) -> Any:
        """One draw."""

    def log_prob(self, value: Any) -> Any:
        """The logarithm of its probability or density. An array of these is summed."""


def unchecked_laws() -> contextlib.AbstractContextManager:
    """Turns off numpyro's own checks, which see only constants. `is_invalid` takes their place."""
    numpyro = sys.modules.get("numpyro")
    return contextlib.nullcontext() if numpyro is None else numpyro.validation_enabled(False)


def with_whole_counts(law: Law) -> Law:
    """States are floating-point, but numpyro takes a number of trials only as an integer."""
    changes: dict[str, Any] = {
        name: jnp.round(getattr(law, name)).astype(int)
        for name, constraint in _constraints(law).items()
        if name == "total_count" and constraint.is_discrete
    }
    if "base_dist" in _fields(law):
        changes["base_dist"] = with_whole_counts(_fields(law)["base_dist"])
    if not changes:
        return law
    law = copy.copy(law)
    vars(law).update(changes)
    return law


def is_invalid(law: Law, value: Any) -> Bool[Array, ""]:
    """Whether the value is NaN, or the law is no distribution.

    A sampler of counts cannot return NaN, and gives 0 or −1 for a rate that is NaN or negative. The
    parameters' bounds show that at less cost than `log_prob` does, and allow a scale of zero.
    """
    flags = [jnp.isnan(x) for x in jax.tree.leaves(value)]
    declared = [(part, *each) for part in _parts(law) for each in _constraints(part).items()]
    if not declared:
        flags.append(jnp.isnan(lax.stop_gradient(law.log_prob(value))))
    for part, name, constraint in declared:
        x, (least, most) = jnp.asarray(getattr(part, name)), _bounds(constraint)
        flags.append(~((x >= least - _SLACK) & (x <= most + _SLACK)))
        if name == "probs" and getattr(constraint, "event_dim", 0) > 0:
            flags.append((x < -_SLACK).any(-1) | (jnp.abs(x.sum(-1) - 1) > _SLACK**0.5))
    return jnp.stack([x.any() for x in flags]).any()


def has_moving_support(law: Law) -> bool:
    """Whether a continuous law, or a part of it, has bounds that may depend on a parameter."""

    def moves(part: Law) -> bool:
        support = getattr(part, "support", None)
        # These two declare the whole line as their support.
        if type(part).__name__ in ("Delta", "TransformedDistribution"):
            return True
        return is_traced(_bounds(support)) and not getattr(support, "is_discrete", False)

    return any(map(moves, _parts(law)))


def has_usable_score(law: Law, value: Any) -> Bool[Array, ""]:
    """Whether a continuous law has a density that its draws follow, at these parameters."""
    names = [(part, name) for part in _parts(law) for name in _constraints(part)]
    sizes = [jnp.asarray(getattr(part, name)) for part, name in names if "concentration" in name]
    if not sizes:
        return jnp.isfinite(lax.stop_gradient(law.log_prob(value))).all()
    return jnp.stack([((x == 0) | (x >= _PILED_UP)).all() for x in sizes]).all()


def _fields(law: Law) -> dict[str, Any]:
    return getattr(law, "__dict__", {})


def _parts(law: Law) -> Iterator[Law]:
    """The law, and all those that it wraps or mixes."""
    yield law
    fields = _fields(law)
    single = [fields.get(name) for name in ("base_dist", "_component_distribution")]
    for part in (*single, *fields.get("_component_distributions", ())):
        yield from () if part is None else _parts(part)


def _constraints(law: Law) -> dict[str, Any]:
    """Those on the parameters that the law holds, and does not compute when asked."""
    return {
        name: x for name, x in getattr(law, "arg_constraints", {}).items() if name in _fields(law)
    }


def _bounds(constraint: object) -> tuple[Any, Any]:
    constraint = getattr(constraint, "base_constraint", constraint)
    return getattr(constraint, "lower_bound", -jnp.inf), getattr(constraint, "upper_bound", jnp.inf)
