"""Constraints on parameters, and the unconstrained coordinates that a search moves in.

Each constraint is a smooth map θ(x) from all real numbers onto its valid values. The maps for
bounds are those of the Stan Reference Manual, "Constraint Transforms", up to the sign of x. No
log-Jacobian is added to the objective, so the optimum does not depend on the map.
"""

import abc
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import RealArrayLike, as_float, cast, common_dtype, flattened, owned, unflattened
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

    Example:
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

    Example:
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

    Example:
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

    Example:
        >>> def build(p):
        ...     return fpf.LinearModel(A=0, C=0, c=p["c"], R=p["R"], prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> fitted = fpf.fit(build, {"c": fpf.Fixed(0.0), "R": fpf.Positive(1.0)}, data)
        >>> print(fitted.names, f"{fitted.params['R']:.2f}")
        ('R',) 1.17
    """

    value: PyTree

    def __init__(self, x: PyTree):
        self.value = owned(
            jax.tree.map(lambda leaf: leaf.value if is_marked(leaf) else leaf, x, is_leaf=is_marked)
        )


class _Free(AbstractConstraint):
    """A leaf that the user has left without a constraint: θ = scale · x."""

    value: Array
    scale: Array

    def _start(self) -> Array:
        return self.value / self.scale

    def _constrain(self, x: Array) -> Array:
        return x * self.scale


def is_marked(node: object) -> bool:
    """Whether a node of `params` is a constraint or is fixed."""
    return isinstance(node, AbstractConstraint | Fixed)


class Space(eqx.Module):
    """The map between the parameters and one flat vector x of k unconstrained coordinates.

    `template` is `params` with each leaf made a constraint or `Fixed`. The "entries" are the
    numbers of the fitted leaves, in their own units. A covariance matrix has more entries than
    coordinates.
    """

    template: PyTree

    @staticmethod
    def of(params: PyTree, rescale: bool) -> "Space":
        """With `rescale`, a leaf that has no constraint is measured in units of its start."""

        def mark(leaf: PyTree) -> AbstractConstraint | Fixed:
            if is_marked(leaf):
                return leaf
            if not (eqx.is_inexact_array(leaf) or isinstance(leaf, float)):
                return Fixed(leaf)
            value = as_float("params", leaf)
            xp = jnp if is_traced(value) else np
            size = xp.abs(xp.asarray(value)).max(initial=0)
            scale = xp.where(rescale & (size > 0), size, 1)
            return _Free(value, scale)

        def whole_to_float(node: PyTree) -> PyTree:
            # A start written as 5 means 5.0, but a module's whole numbers are its sizes.
            whole = type(node) is int or (
                eqx.is_array(node) and jnp.issubdtype(node.dtype, jnp.integer)
            )
            return as_float("params", node) if whole else node

        params = jax.tree.map(
            whole_to_float, params, is_leaf=lambda node: isinstance(node, eqx.Module)
        )
        template = jax.tree.map(mark, params, is_leaf=is_marked)
        dtype = common_dtype(
            jax.tree.map(
                lambda leaf: leaf.value if isinstance(leaf, _Free) else leaf,
                template,
                is_leaf=is_marked,
            )
        )
        if is_traced(template):
            return Space(cast(template, dtype))
        # On the host, the coordinates of the start are found without compiling anything.
        return Space(
            jax.tree.map(lambda x: np.asarray(x, dtype) if eqx.is_inexact_array(x) else x, template)
        )

    def _map(
        self,
        function: Callable[..., PyTree],
        *trees: PyTree,
        fixed: Callable[[Fixed], PyTree] = lambda leaf: None,
    ) -> PyTree:
        """Maps `function` over the fitted leaves, and `fixed` over the others."""

        def apply(leaf: AbstractConstraint | Fixed, *rest: PyTree) -> PyTree:
            return fixed(leaf) if isinstance(leaf, Fixed) else function(leaf, *rest)

        return jax.tree.map(apply, self.template, *trees, is_leaf=is_marked)

    def start(self) -> Float[Array, " k"]:
        """The coordinates of the start."""
        x = flattened(self._map(lambda leaf: leaf._start()))
        return x if len(x) else x.astype(common_dtype(self))

    def unravel(self, x: Float[Array, " k"]) -> PyTree:
        """Coordinates in the structure of the parameters, with `None` for what is fixed."""
        return _shaped_like(self._map(lambda leaf: leaf._start()), x)

    def constrained(self) -> Bool[Array, " k"]:
        """Which coordinates are logarithms or the like, and so have no units."""
        return flattened(
            self._map(lambda leaf: np.full(leaf._start().shape, not isinstance(leaf, _Free)))
        )

    def logarithmic(self) -> Bool[Array, " k"]:
        """Which coordinates are logarithms."""
        return flattened(self._map(lambda leaf: leaf._logarithmic()))

    def params(self, x: Float[Array, " k"]) -> PyTree:
        """θ(x), in the structure that `build` is given."""
        return self._map(
            lambda leaf, part: leaf._constrain(part), self.unravel(x), fixed=lambda leaf: leaf.value
        )

    def with_entries(self, entries: Float[Array, " entries"]) -> PyTree:
        """The parameters that have these `entries`."""
        return self._unflatten(entries, fixed=lambda leaf: leaf.value)

    def entries(self, x: Float[Array, " k"]) -> Float[Array, " entries"]:
        """The fitted entries of `params`, flat."""
        return flattened(self._map(lambda leaf, part: leaf._constrain(part), self.unravel(x)))

    def like_params(self, entries: Float[Array, " entries"]) -> PyTree:
        """A number for each fitted entry, in the structure of `params`. Fixed numbers get zero."""

        def zeros(leaf: Fixed) -> PyTree:
            return jax.tree.map(
                lambda x: 0 * x if eqx.is_inexact_array(x) or isinstance(x, float) else x,
                leaf.value,
            )

        return self._unflatten(entries, fixed=zeros)

    def _unflatten(
        self, entries: Float[Array, " entries"], fixed: Callable[[Fixed], PyTree]
    ) -> PyTree:
        tree = _shaped_like(self._map(lambda leaf: leaf.value), entries)
        return self._map(lambda _, value: value, tree, fixed=fixed)

    def names(self) -> tuple[str, ...]:
        """A name for each of `entries`, such as `q` or `A[0, 1]`."""
        return tuple(
            name_of(path) + (str(list(index)) if index else "")
            for path, value in jax.tree.leaves_with_path(self._map(lambda leaf: leaf.value))
            for index in np.ndindex(value.shape)
        )


def _shaped_like(tree: PyTree, vector: Array) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, unflattened(vector, [leaf.shape for leaf in leaves]))


def name_of(path: jax.tree_util.KeyPath) -> str:
    """The name of the leaf at this path in `params`."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or "params"
