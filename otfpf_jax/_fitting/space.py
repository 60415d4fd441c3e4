"""The unconstrained coordinates that a search moves in, as one flat vector."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import as_float, cast, common_dtype, flattened, unflattened
from .._checks import is_traced
from .parameters import AbstractConstraint, Fixed, is_marked


class _Free(AbstractConstraint):
    """A leaf that the user has left without a constraint: θ = scale · x."""

    value: Array
    scale: Array

    def _start(self) -> Array:
        return self.value / self.scale

    def _constrain(self, x: Array) -> Array:
        return x * self.scale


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
        return Space(template).in_precision(dtype)

    def in_precision(self, dtype: np.dtype) -> "Space":
        """The same space, with all its numbers of this type."""
        if is_traced(self):
            return cast(self, dtype)
        # On the host, the coordinates of the start are found without compiling anything.
        return jax.tree.map(lambda x: np.asarray(x, dtype) if eqx.is_inexact_array(x) else x, self)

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

    def places(self) -> PyTree:
        """Each coordinate's index in x, in the same structure."""
        return _shaped_like(self._map(lambda leaf: leaf._start()), np.arange(len(self.start())))

    def constrained(self) -> Bool[Array, " k"]:
        """Which coordinates are logarithms or the like, and so have no units."""
        return flattened(
            self._map(lambda leaf: np.full(leaf._start().shape, not isinstance(leaf, _Free)))
        )

    def logarithmic(self) -> Bool[Array, " k"]:
        """Which coordinates are logarithms."""
        return flattened(self._map(lambda leaf: leaf._logarithmic()))

    def scales(self) -> Float[Array, " k"]:
        """The size of each coordinate's unit, on the unconstrained scale that a user sees."""

        def of(leaf: AbstractConstraint) -> Array:
            return (0 * leaf._start() + 1) * (leaf.scale if isinstance(leaf, _Free) else 1)

        return flattened(self._map(of))

    def values(self) -> PyTree:
        """The start of each fitted leaf, with `None` for what is fixed."""
        return self._map(lambda leaf: leaf.value)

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
        tree = _shaped_like(self.values(), entries)
        return self._map(lambda _, value: value, tree, fixed=fixed)

    def names(self) -> tuple[str, ...]:
        """A name for each of `entries`, such as `q` or `A[0, 1]`."""
        return tuple(
            name_of(path) + (str(list(index)) if index else "")
            for path, value in jax.tree.leaves_with_path(self.values())
            for index in np.ndindex(value.shape)
        )


def _shaped_like(tree: PyTree, vector: Array | np.ndarray) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, unflattened(vector, [leaf.shape for leaf in leaves]))


def name_of(path: jax.tree_util.KeyPath) -> str:
    """The name of the leaf at this path in `params`."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or "params"
