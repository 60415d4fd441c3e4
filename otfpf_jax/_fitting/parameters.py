"""What a user can say of a parameter: that it is constrained, fixed or random.

Each constraint is a smooth map θ(x) from all real numbers onto its valid values. The maps for
bounds are those of the Stan Reference Manual, "Constraint Transforms", up to the sign of x. No
log-Jacobian is added to the objective, so the optimum does not depend on the map.
"""

import abc
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._arrays import RealArrayLike, as_float, owned
from .._checks import Fault, backend, first_fault, is_traced, not_finite, validate
from .._linalg.kernels import gram, identity
from .._models import covariance


class AbstractConstraint(eqx.Module):
    """A parameter's starting `value`, and a map onto its valid values from all real numbers."""

    value: eqx.AbstractVar[Array]

    def __check_init__(self) -> None:
        validate(self)

    @abc.abstractmethod
    def _start(self) -> Array:
        """The coordinates x of `value`."""

    @abc.abstractmethod
    def _constrain(self, x: Array) -> Array:
        """θ(x)."""

    def _logarithmic(self) -> Bool[np.ndarray, "..."]:
        """Which of the coordinates are logarithms."""
        return np.zeros(self._start().shape, bool)

    def faults(self) -> Iterator[Fault]:
        """What can be wrong with the start."""
        yield not_finite("params", self.value)


class Positive(AbstractConstraint):
    """A leaf of `params` whose entries stay above zero, such as a variance. It starts at `x`.

    The search moves in its logarithm.

    Examples:
        >>> def build(p):
        ...     return fpf.LinearModel(A=0, C=0, c=p["c"], R=p["R"], prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> fitted = fpf.fit(build, {"c": 0.0, "R": fpf.Positive(1.0)}, data)
        >>> print(f"{fitted.params['R']:.3f}")
        0.167
    """

    value: Array

    def __init__(self, x: RealArrayLike):
        self.value = as_float("x", x)

    def _start(self) -> Array:
        return backend(self.value).log(self.value)

    def _constrain(self, x: Array) -> Array:
        return jnp.exp(x)

    def _logarithmic(self) -> Bool[np.ndarray, "..."]:
        return np.ones(self.value.shape, bool)

    def faults(self) -> Iterator[Fault]:
        valid = (self.value > 0) & (self.value < np.inf)
        yield first_fault(
            ~valid, "`Positive` must start above zero and finite, but holds {1}.", self.value
        )


class Bounded(AbstractConstraint):
    """A leaf of `params` whose entries stay between `low` and `high`. It starts at `x`.

    The bounds are numbers or arrays of the shape of `x`. One of each pair may be infinite. The
    search moves in z, from which the value θ follows:

        θ = low + (high − low) / (1 + exp(−z))   if both bounds are finite
        θ = low + exp(z)                         if only `low` is
        θ = high − exp(−z)                       if only `high` is

    Examples:
        >>> def build(p):
        ...     return fpf.LinearModel(A=0, C=0, c=p["c"], R=p["R"], prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> start = {"c": fpf.Bounded(0.5, low=0, high=2), "R": fpf.Positive(1.0)}
        >>> print(f"{fpf.fit(build, start, data).params['c']:.2f}")
        1.00
    """

    value: Array
    low: Array
    high: Array

    def __init__(self, x: RealArrayLike, low: RealArrayLike, high: RealArrayLike):
        self.value = as_float("x", x)
        self.low, self.high = as_float("low", low), as_float("high", high)
        for name, bound in (("low", self.low), ("high", self.high)):
            if bound.shape not in ((), self.value.shape):
                raise ValueError(
                    f"`{name}` must be a number or have shape {self.value.shape}, but has "
                    f"shape {bound.shape}."
                )

    def _start(self) -> Array:
        above, below = self.value - self.low, self.high - self.value
        xp = backend(self.value)
        return xp.log(xp.where(xp.isinf(above), 1, above)) - xp.log(
            xp.where(xp.isinf(below), 1, below)
        )

    def _constrain(self, x: Array) -> Array:
        no_low, no_high = jnp.isinf(self.low), jnp.isinf(self.high)
        low, high = jnp.where(no_low, 0, self.low), jnp.where(no_high, 0, self.high)
        distance = jnp.exp(jnp.where(no_low, -x, jnp.where(no_high, x, 0)))
        between = low + (high - low) * jax.nn.sigmoid(x)
        return jnp.where(no_low, high - distance, jnp.where(no_high, low + distance, between))

    def faults(self) -> Iterator[Fault]:
        inside = (self.low < self.value) & (self.value < self.high)
        yield first_fault(
            ~inside, "`Bounded` must start strictly between its bounds, but holds {1}.", self.value
        )
        xp = backend(self.value)
        yield Fault(
            (xp.isinf(self.low) & xp.isinf(self.high)).any(),
            "`Bounded` needs a finite `low` or `high`.",
        )


class Covariance(AbstractConstraint):
    """A leaf of `params` that stays positive definite. It starts at `x`.

    A matrix of shape (d, d) has d (d + 1) / 2 free entries. The search moves in z and in the
    entries below the diagonal of a unit lower triangular U:

        Σ = L Lᵀ,   L = diag(exp(z / 2)) U

    This is the log-Cholesky form of Pinheiro and Bates (1996), "Unconstrained parametrizations for
    variance-covariance matrices", with each row of L divided by its diagonal entry, so that U has
    no units. A diagonal or a scalar stays one, and is treated as `Positive`.

    Examples:
        >>> def build(p):
        ...     return fpf.LinearModel(A=0, C=0, c=p["c"], R=p["R"], prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> fitted = fpf.fit(build, {"c": 0.0, "R": fpf.Covariance(np.eye(1))}, data)
        >>> print(f"{fitted.names[0]} = {fitted.estimates[0]:.3f}")
        R[0, 0] = 0.167
    """

    value: Array

    def __init__(self, x: RealArrayLike):
        self.value = as_float("x", x)
        covariance.check_shape(
            "Covariance", self.value.shape, len(self.value) if self.value.ndim else 1
        )

    def _start(self) -> Array:
        xp = backend(self.value)
        if self.value.ndim < 2:
            return xp.log(self.value)
        lower = xp.linalg.cholesky(self.value)
        pivots = xp.diagonal(lower)
        return xp.hstack(
            [2 * xp.log(pivots), (lower / pivots[:, None])[np.tril_indices(len(lower), -1)]]
        )

    def _constrain(self, x: Array) -> Array:
        if self.value.ndim < 2:
            return jnp.exp(x)
        d = len(self.value)
        return gram(
            jnp.exp(0.5 * x[:d, None]) * identity(d, x).at[np.tril_indices(d, -1)].set(x[d:])
        )

    def _logarithmic(self) -> Bool[np.ndarray, "..."]:
        if self.value.ndim < 2:
            return np.ones(self.value.shape, bool)
        d = len(self.value)
        return np.arange(d * (d + 1) // 2) < d

    def faults(self) -> Iterator[Fault]:
        yield from covariance.faults("Covariance", self.value)
        xp = backend(self.value)
        variances = xp.diagonal(self.value) if self.value.ndim == 2 else self.value
        singular = (variances <= 0).any()
        if self.value.ndim == 2:
            singular |= (
                xp.linalg.eigvalsh(self.value / xp.sqrt(xp.outer(variances, variances)))[0] < 1e-12
            )
        yield Fault(singular, "`Covariance` must start positive definite, but is singular.")


class Fixed(eqx.Module):
    """A part of `params`, of any structure, that `fit` leaves at `x`.

    Examples:
        >>> def build(p):
        ...     return fpf.LinearModel(A=0, C=0, c=p["c"], R=p["R"], prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> fitted = fpf.fit(build, {"c": fpf.Fixed(0.0), "R": fpf.Positive(1.0)}, data)
        >>> print(fitted.names, f"{fitted.params['R']:.2f}")
        ('R',) 1.17
    """

    value: PyTree

    def __init__(self, x: PyTree):
        if any(isinstance(leaf, Random) for leaf in jax.tree.leaves(x, is_leaf=is_marked)):
            raise ValueError(
                "`Random` cannot be inside `Fixed`, which gives every record the same value. To "
                "hold the standard deviation, write `Random(x, sd=Fixed(0.3))`."
            )
        self.value = owned(
            jax.tree.map(lambda leaf: leaf.value if is_marked(leaf) else leaf, x, is_leaf=is_marked)
        )


class Random(eqx.Module):
    """A leaf of `params` that differs between the records, which `fit` takes for a population.

    On the unconstrained scale of `x`, such as the logarithm for `Positive`, each record's value is
    normal about the population's. `fit` integrates those values out, and estimates the population's
    value and the standard deviations.

    Args:
        x: The start of the population's value: a number, an array, or a constrained leaf.
        sd: The start of the standard deviation, as a number or with one for each entry of `x`.
            `Covariance(matrix)` in its place correlates the entries, and `Fixed(sd)` holds it.

    Examples:
        >>> def build(p):
        ...     return fpf.LinearModel(A=0, C=0, c=p["c"], R=p["R"], prior=fpf.Gaussian(0, 1))
        >>> records = [fpf.Samples([0, 1], y) for y in ([0.0, 1.0], [2.0, 3.0], [4.0, 5.0])]
        >>> fitted = fpf.fit(build, {"c": fpf.Random(0.0), "R": fpf.Positive(1.0)}, records)
        >>> print(f"{fitted.params['c']:.2f}, varying by {fitted.random_sd['c']:.2f}")
        2.50, varying by 1.55
        >>> print(*(f"{own['c']:.2f}" for own in fitted.individual))
        0.69 2.50 4.31
    """

    value: Array | AbstractConstraint
    # The standard deviations, or the Cholesky factor of correlated effects' covariance.
    _root: Array
    _fixed_sd: bool = eqx.field(static=True)
    # Whether the population's value is held, as it is along a profile.
    _held: bool = eqx.field(static=True)

    def __init__(
        self,
        x: RealArrayLike | AbstractConstraint,
        sd: "RealArrayLike | Positive | Covariance | Fixed" = 0.3,
    ):
        if isinstance(x, Fixed | Random | dict):
            raise TypeError(
                "`x` of `Random` must be a number, an array, or `Positive`, `Bounded` or "
                f"`Covariance`, but is a {type(x).__name__}."
            )
        self.value = x if isinstance(x, AbstractConstraint) else as_float("x", x)
        start = self.value._start() if isinstance(self.value, AbstractConstraint) else self.value
        if not start.size:
            raise ValueError("`x` of `Random` must hold a number, but is empty.")
        self._root, self._fixed_sd = _spread(sd, start.shape), isinstance(sd, Fixed)
        self._held = False


def _spread(sd: Any, shape: tuple[int, ...]) -> Array:
    """The `_root` of a `Random` leaf whose coordinates have this shape."""
    if isinstance(sd, Bounded | Random):
        raise TypeError(
            f"`sd` must be a number, `Covariance` or `Fixed`, but is {type(sd).__name__}."
        )
    if isinstance(sd, Covariance) and sd.value.ndim == 2:
        if len(sd.value) != (n := math.prod(shape)):
            raise ValueError(
                f"`sd` must be a `Covariance` of shape ({n}, {n}), for the {n} number(s) that `x` "
                f"is free in, but has shape {sd.value.shape}."
            )
        return as_float("sd", (jnp if is_traced(sd) else np).linalg.cholesky(sd.value))
    value = as_float("sd", sd.value if isinstance(sd, AbstractConstraint | Fixed) else sd)
    if value.shape not in ((), shape):
        raise ValueError(
            f"`sd` must be a number or have shape {shape}, but has shape {value.shape}."
        )
    xp = jnp if is_traced(value) else np
    each = xp.broadcast_to(xp.asarray(value), shape) ** (0.5 if isinstance(sd, Covariance) else 1)
    if xp is np and not ((each > 0) & (each < np.inf)).all():
        raise ValueError(f"`sd` must be positive and finite, but is {value}.")
    return as_float("sd", each.ravel())


def is_marked(node: object) -> bool:
    """Whether a node of `params` is a constraint, or is fixed or random."""
    return isinstance(node, AbstractConstraint | Fixed | Random)
