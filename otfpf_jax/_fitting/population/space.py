"""The coordinates of a population, and those of its members.

A member's unconstrained coordinates are z = c + B u, for its r standard normal effects u. The
population's own coordinates x give the centre c, and the standard deviations and correlations in B.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._arrays import cast, flattened, unflattened
from ..._linalg.kernels import gram, row_norms
from ..parameters import Covariance, Fixed, Random, is_marked
from ..space import Space, name_of


class _Effect(NamedTuple):
    """A `Random` leaf: its name, the shape of its coordinates, and their places in z."""

    name: str
    shape: tuple[int, ...]
    places: tuple[int, ...]

    def labels(self) -> list[str]:
        return [self.name + (str(list(index)) if index else "") for index in np.ndindex(self.shape)]


def has_random(params: PyTree) -> bool:
    """Whether any leaf is `Random`."""
    return any(isinstance(x, Random) for x in jax.tree.leaves(params, is_leaf=is_marked))


class Population(eqx.Module):
    """What `Space` is for one set of parameters. Its entries end with those of the spreads.

    Attributes:
        shared: The parameters at the centre. Their coordinates are the first of x.
        member: A member's parameters, whose coordinates are z.
        spreads: A list with each effect's `sd`. Their coordinates are the last of x.
        fitted: The places in z of the `shared` coordinates.
    """

    shared: Space
    member: Space
    spreads: Space
    effects: tuple[_Effect, ...] = eqx.field(static=True)
    fitted: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(params: PyTree, rescale: bool) -> "Population":
        """`rescale` is that of `Space.of`."""

        def plain(holding: bool) -> Space:
            def centre(leaf: PyTree) -> PyTree:
                if not isinstance(leaf, Random):
                    return leaf
                return Fixed(leaf.value) if holding and leaf._held else leaf.value

            return Space.of(jax.tree.map(centre, params, is_leaf=is_marked), rescale)

        member, effects, spreads, held = plain(False), [], [], set()
        places = dict(jax.tree.leaves_with_path(member.places()))
        for path, leaf in jax.tree.leaves_with_path(params, is_leaf=is_marked):
            if isinstance(leaf, Random):
                own = tuple(places[path].ravel().tolist())
                effects.append(_Effect(name_of(path), places[path].shape, own))
                spreads.append(leaf.sd)
                held |= set(own if leaf._held else ())
        fitted = tuple(k for k in range(len(member.start())) if k not in held)
        dtype = member.start().dtype
        spaces = (plain(True).in_precision(dtype), member, Space(spreads).in_precision(dtype))
        return Population(*spaces, tuple(effects), fitted)

    @property
    def places(self) -> list[int]:
        """The places in z of the coordinates that differ between the members."""
        return [k for effect in self.effects for k in effect.places]

    def law(self, x: Float[Array, " k"]) -> tuple[Float[Array, " z"], Float[Array, "z r"]]:
        """c and B."""
        own = np.array(self.fitted, int)
        centre = jnp.asarray(self.member.start()).at[own].set(x[: len(own)])
        root = jax.scipy.linalg.block_diag(*self._roots(x))
        loadings = jnp.zeros((len(centre), len(root)), x.dtype).at[np.array(self.places)].set(root)
        return centre, loadings / self.member.scales()[:, None]

    def deviations(self, x: Float[Array, " k"]) -> PyTree:
        """The standard deviations in the structure of the parameters, with zero for the others."""
        each = row_norms(jax.scipy.linalg.block_diag(*self._roots(x)))
        z = jnp.zeros(len(self.member.start()), x.dtype).at[np.array(self.places)].set(each)
        return self.member.unravel(z)

    def like_deviations(self, deviations: PyTree) -> PyTree:
        """The same, with a zero for what is fixed too, and in the shape of each shared leaf."""
        zeros = self.member.like_params(0 * flattened(self.member.values()))
        found, names = dict(jax.tree.leaves_with_path(deviations)), {x.name for x in self.effects}
        return jax.tree.map_with_path(lambda k, x: found[k] if name_of(k) in names else x, zeros)

    def start(self) -> Float[Array, " k"]:
        return flattened([self.shared.start(), self.spreads.start()])

    def unravel(self, x: Float[Array, " k"]) -> PyTree:
        first, last = self._split(x)
        return self.shared.unravel(first), self.spreads.unravel(last)

    def constrained(self) -> Bool[Array, " k"]:
        return flattened([self.shared.constrained(), self.spreads.constrained()]).astype(bool)

    def logarithmic(self) -> Bool[Array, " k"]:
        return flattened([self.shared.logarithmic(), self.spreads.logarithmic()]).astype(bool)

    def params(self, x: Float[Array, " k"]) -> PyTree:
        return self.shared.params(self._split(x)[0])

    def with_entries(self, entries: Float[Array, " entries"]) -> PyTree:
        return self.shared.with_entries(entries)

    def like_params(self, entries: Float[Array, " entries"]) -> PyTree:
        return self.shared.like_params(entries)

    def entries(self, x: Float[Array, " k"]) -> Float[Array, " entries"]:
        found = [self.shared.entries(self._split(x)[0])]
        for spread, root in zip(self.spreads.template, self._roots(x), strict=True):
            if not isinstance(spread, Fixed):
                found.append(row_norms(root))
            if _correlates(spread):
                found.append(gram(root / found[-1][:, None])[np.tril_indices(len(root), -1)])
        return cast(jnp.concatenate(found), x.dtype)

    def names(self) -> tuple[str, ...]:
        found = list(self.shared.names())
        for spread, effect in zip(self.spreads.template, self.effects, strict=True):
            labels = effect.labels()
            if not isinstance(spread, Fixed):
                found += [f"sd({label})" for label in labels]
            if _correlates(spread):
                pairs = zip(*np.tril_indices(len(labels), -1), strict=True)
                found += [f"corr({labels[j]}, {labels[i]})" for i, j in pairs]
        return tuple(found)

    def _split(self, x: Float[Array, " k"]) -> list[Array]:
        return unflattened(x, [(len(self.fitted),), (len(x) - len(self.fitted),)])

    def _roots(self, x: Float[Array, " k"]) -> Iterator[Float[Array, "n n"]]:
        """For each effect, the Cholesky factor of its covariance."""
        parts = self.spreads.unravel(self._split(x)[1])
        for spread, part, effect in zip(self.spreads.template, parts, self.effects, strict=True):
            if _correlates(spread):
                yield spread._root(part)
                continue
            sd = spread.value if isinstance(spread, Fixed) else spread._constrain(part)
            yield jnp.diag(jnp.reshape(sd, math.prod(effect.shape)))


def _correlates(spread: object) -> bool:
    return isinstance(spread, Covariance)
