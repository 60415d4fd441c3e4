"""The `draw` that a simulator is given, and the derivatives of what it draws.

A count has no derivative in its rate. So a drawn value v is held fixed, and the particle's weight
takes up the change in its probability:

    w′ = w p(v | θ′) / p(v | θ)

That ratio is 1, and its derivative is the score ∂ log p(v | θ). What the simulator computes from v
is differentiated as usual. See Poyiadjis, Doucet and Singh (2011), "Particle approximations of the
score and observed information matrix in state space models with application to parameter
estimation".

The score is wrong for a law whose support moves, such as Uniform(0, θ), or that has shrunk to a
point. And without weights there is nowhere to put it. In these cases a law that can differentiate
its own draws is asked to.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from .._arrays import RealArrayLike
from .._jax.effects import add_to, fresh_key, with_effects
from .._jax.primitives import Tangents
from .._jax.rules import attach, differentiated_as
from .._jax.sampling import sampled
from .._jax.threefry import Words
from .._jax.tracing import closure_converted, nonzero_places, replaced
from .declared import (
    Law,
    has_moving_support,
    has_usable_score,
    is_invalid,
    unchecked_laws,
    with_whole_counts,
)
from .transition import Drawn

# No law has this name, so it can stand beside theirs among the totals.
_SCORE = ""

Draw = Callable[[Law], Any]


def drawn(
    function: Callable[[Draw], RealArrayLike], key: Words, weighted: bool, dtype: DTypeLike
) -> Drawn:
    """The state that `function(draw)` returns. Only a `weighted` particle can take up a score."""

    def state() -> Array:
        with unchecked_laws():
            return jnp.atleast_1d(jnp.asarray(function(partial(_draw, weighted)), dtype))

    x, totals = with_effects(state, key, dtype)
    log_ratio = totals.pop(_SCORE, jnp.zeros((), dtype))
    return Drawn(x, log_ratio, {name: count > 0 for name, count in totals.items()})


def _draw(weighted: bool, given: Law) -> Any:
    if isinstance(given, type) or not all(hasattr(given, x) for x in ("sample", "log_prob")):
        raise TypeError(
            "`draw` takes a law with the methods `sample(key)` and `log_prob(value)`, such as "
            f"numpyro's `Poisson(3.0)`, but was given {given!r}."
        )
    name, law, key = type(given).__name__, with_whole_counts(given), fresh_key()
    value = sampled(law.sample, key, pathwise=False)
    add_to(name, is_invalid(given, value))
    scored = weighted and not has_moving_support(law)
    if not getattr(law, "has_rsample", False):
        add_to(_SCORE, _log_ratio(law, value) if scored else _refused(name, law, value, weighted))
        return value

    def pathwise() -> Any:
        return sampled(law.sample, key, pathwise=True)

    if not scored:
        return differentiated_as(lambda _: pathwise(), value)
    held = has_usable_score(law, value)
    add_to(_SCORE, jnp.where(held, _log_ratio(law, value), 0))
    return differentiated_as(lambda _: _unless(held, pathwise), value)


def _unless(held: Bool[Array, ""], function: Callable[[], Array]) -> Array:
    """`function()`, with no derivative if `held`, even where its own would be NaN."""
    pure, captured = closure_converted(function)

    def guarded(x: Array) -> Array:
        return jnp.where(held, lax.stop_gradient(x), x) if eqx.is_inexact_array(x) else x

    return guarded(pure(list(map(guarded, captured))))


def _log_ratio(law: Law, value: Any) -> Array:
    """Zero, with the derivative of log p(value). That is computed only if it is asked for."""
    log_prob, parameters = closure_converted(lambda: jnp.sum(law.log_prob(value), dtype=float))

    def rule(zero: Sequence[Array], sources: Sequence[Array], tangents: Tangents) -> list[Array]:
        places = nonzero_places(tangents)
        slopes = jax.grad(lambda some: log_prob(replaced(sources, places, some)))(
            [sources[k] for k in places]
        )
        # A law such as Poisson(0) has one value, and a slope of 0 / 0 at it.
        pairs = zip(slopes, (x for x in tangents if x is not None), strict=True)
        terms = [(jnp.where(jnp.isfinite(slope), slope, 0) * x).sum() for slope, x in pairs]
        return [jnp.asarray(sum(terms), zero[0].dtype)]

    return attach(rule, [jnp.zeros(())], parameters, sparse=True)[0]


def _refused(name: str, law: Law, value: Any, weighted: bool) -> Array:
    """Zero, whose derivative in any of the law's parameters is an error."""
    cause = "only the weights of `BootstrapFilter` can stand in for one"
    cause = "its `log_prob` misses how its support moves" if weighted else cause

    def rule(*_: Sequence) -> NoReturn:
        raise ValueError(
            f"A draw from `{name}` has no derivative of its own, and {cause}. `fit` needs none."
        )

    parameters = closure_converted(lambda: law.log_prob(value))[1]
    return attach(rule, [jnp.zeros(())], parameters, sparse=True)[0]
