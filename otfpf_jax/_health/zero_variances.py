"""Marking the derivatives in a variance of zero that a method cannot give.

Particles spread as the square root of a variance, which has no slope at zero. Left alone, such a
derivative would come out as a plausible but wrong number.
"""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._checks import Flag
from .._jax.branches import unless_differentiated
from .._jax.rules import undefined_in
from .._linalg.kernels import diagonal
from .._methods.base import UndefinedGradients
from .._models.base import AbstractModel, constant_process_cov
from .._models.gaussian import Gaussian, compact_cov
from .doubts import Doubt

Tree = TypeVar("Tree")


def with_undefined_gradients(
    results: Tree, model: AbstractModel, undefined: UndefinedGradients
) -> Tree:
    """The results, with the derivative NaN in each of those covariances that is wholly zero."""
    prior, Q, R = _constant_covariances(model)
    # Noise can be added to an ensemble, but not to one that has no spread.
    collapsed = _has_zero(prior) | _has_zero(R) if undefined.R else False
    flags = undefined._replace(Q=undefined.Q | collapsed)
    zeros = [
        undefined_in(cov, (cov == 0).all() & flag)
        for cov, flag in zip((prior, Q, R), flags, strict=True)
        if flag is not False and cov is not None
    ]
    if not zeros:
        return results
    return jax.tree.map(lambda x: x + sum(zeros) if eqx.is_inexact_array(x) else x, results)


def zero_variance_doubt(model: AbstractModel, undefined: UndefinedGradients) -> Doubt:
    """Whether such a prior or R is being differentiated, and only some of its variances are zero.

    NaN would be wrong there, since the parameters may well leave those variances at zero.
    """
    (prior, _, R), present = _constant_covariances(model), jnp.asarray(False)
    for cov, flag in (prior, undefined.prior), (R, undefined.R):
        if flag is not False and cov is not None:
            partly_zero = flag & _has_zero(cov) & (cov != 0).any()
            present |= partly_zero & ~unless_differentiated(jnp.asarray(True), cov)
    return Doubt(present, jnp.asarray(0))


def _constant_covariances(model: AbstractModel) -> tuple[Array | None, Array | None, Array | None]:
    """Those of the prior, the process noise and the observation noise, where constant."""
    R = None if callable(model.R) else model.R
    prior = compact_cov(model.prior) if isinstance(model.prior, Gaussian) else None
    return prior, constant_process_cov(model), R


def _has_zero(cov: Array | None) -> Flag:
    return False if cov is None else ((diagonal(cov) if cov.ndim == 2 else cov) == 0).any()
