"""Giving values a derivative rule that survives every transformation.

`jax.custom_jvp` would do, but JAX 0.10 drops its rule when a `scan` is differentiated in reverse,
and second derivatives then come out wrong in silence. A primitive keeps its rule.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import create_vprim
from jax.interpreters import ad
from jaxtyping import Array

# From (the values, the sources, the sources' tangents) to the values' tangents.
Rule = Callable[[Sequence[Array], Sequence[Array], Sequence[Array]], Sequence[Array]]


def attach(rule: Rule, values: Sequence[Array], sources: Sequence[Array]) -> list[Array]:
    """The values, which were computed from the sources, differentiated by `rule`.

    The rule is given values that carry it too, so a rule written in them holds to every order.
    """
    return _attach.bind(*jax.lax.stop_gradient(values), *sources, rule=rule, count=len(values))


def _values(*operands: Any, rule: Rule, count: int) -> list:
    return list(operands[:count])


def _jvp(primals: Sequence, tangents: Sequence, *, rule: Rule, count: int) -> tuple[list, list]:
    values, sources = _attach.bind(*primals, rule=rule, count=count), primals[count:]
    changes = [
        jnp.zeros_like(source) if type(tangent) is ad.Zero else tangent
        for source, tangent in zip(sources, tangents[count:], strict=True)
    ]
    return values, list(rule(values, sources, changes))


_attach = create_vprim("otfpf_attach", _values, _values, _jvp, None)
