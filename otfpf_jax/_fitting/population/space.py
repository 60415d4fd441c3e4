"""The coordinates of a population, and those of its members.

A member's unconstrained coordinates are z = c + B u, for its r standard normal effects u. The
population's own coordinates x give the centre c, and the standard deviations and correlations in B.

Those coordinates are the entries of B themselves, of either sign, and not their logarithms. The
likelihood is even in each column of B. So a standard deviation of zero is an ordinary point, which
a search can reach or leave, and not the far end of a plateau. See Bates, Mächler, Bolker and Walker
(2015), "Fitting linear mixed-effects models using lme4".
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._arrays import flattened, unflattened
from ..._checks import backend, is_traced
from ..._linalg.kernels import gram, safe_sqrt
from ..parameters import Fixed, Random, is_marked
from ..searches.curvature import Uncertainty
from ..space import Space, name_of

# A fit converges to within 3% of a standard error, so a smaller share of one counts as zero.
_AS_GOOD_AS_ZERO = 0.05


class _Effect(NamedTuple):
    """A `Random` leaf: its name, the shape of its coordinates, and their places in z.

    Attributes:
        fitted: Whether its spread is.
    """

    name: str
    shape: tuple[int, ...]
    places: tuple[int, ...]
    fitted: bool
    correlated: bool

    def free_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries that are fitted in its Cholesky factor."""
        n = len(self.places) * self.fitted
        rows, columns = np.tril_indices(n) if self.correlated else np.diag_indices(n)
        return rows, columns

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
        spreads: The start of each effect's Cholesky factor. The last of x are their free entries,
            each in units of its row's standard deviation at the start.
        fitted: The places in z of the `shared` coordinates.
    """

    shared: Space
    member: Space
    spreads: list[Float[Array, "n n"]]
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
        dtype = member.start().dtype
        places = dict(jax.tree.leaves_with_path(member.places()))
        for path, leaf in jax.tree.leaves_with_path(params, is_leaf=is_marked):
            if isinstance(leaf, Random):
                own = tuple(places[path].ravel().tolist())
                root, xp = leaf._root, jnp if is_traced(leaf) else np
                kind = not leaf._fixed_sd, root.ndim == 2
                effects.append(_Effect(name_of(path), places[path].shape, own, *kind))
                spreads.append(xp.asarray(root if root.ndim == 2 else xp.diag(root), dtype))
                held |= set(own if leaf._held else ())
        fitted = tuple(k for k in range(len(member.start())) if k not in held)
        return Population(plain(True).in_precision(dtype), member, spreads, tuple(effects), fitted)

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
        each = _deviations(jax.scipy.linalg.block_diag(*self._roots(x)))
        z = jnp.zeros(len(self.member.start()), x.dtype).at[np.array(self.places)].set(each)
        return self.member.unravel(z)

    def like_deviations(self, deviations: PyTree) -> PyTree:
        """The same, with a zero for what is fixed too, and in the shape of each shared leaf."""
        zeros = self.member.like_params(0 * flattened(self.member.values()))
        found, names = dict(jax.tree.leaves_with_path(deviations)), {x.name for x in self.effects}
        return jax.tree.map_with_path(lambda k, x: found[k] if name_of(k) in names else x, zeros)

    def start(self) -> Float[Array, " k"]:
        pairs = zip(self.spreads, self.effects, strict=True)
        own = [(root / _units(root))[effect.free_entries()] for root, effect in pairs]
        return flattened([self.shared.start(), own])

    def unravel(self, x: Float[Array, " k"]) -> PyTree:
        first, *spreads = self._split(x)
        return self.shared.unravel(first), spreads

    def constrained(self) -> Bool[Array, " k"]:
        return self._with_spreads(self.shared.constrained())

    def logarithmic(self) -> Bool[Array, " k"]:
        return self._with_spreads(self.shared.logarithmic())

    def params(self, x: Float[Array, " k"]) -> PyTree:
        return self.shared.params(self._split(x)[0])

    def with_entries(self, entries: Float[Array, " entries"]) -> PyTree:
        return self.shared.with_entries(entries)

    def like_params(self, entries: Float[Array, " entries"]) -> PyTree:
        return self.shared.like_params(entries)

    def entries(self, x: Float[Array, " k"]) -> Float[Array, " entries"]:
        found = [jnp.asarray(self.shared.entries(self._split(x)[0]), x.dtype)]
        for effect, root in zip(self.effects, self._roots(x), strict=True):
            if effect.fitted:
                found.append(_deviations(root))
            if effect.correlated:
                correlations = gram(root / jnp.where(found[-1] > 0, found[-1], 1)[:, None])
                found.append(correlations[np.tril_indices(len(root), -1)])
        return jnp.concatenate(found)

    def names(self) -> tuple[str, ...]:
        found = list(self.shared.names())
        for effect in self.effects:
            labels = effect.labels()
            if effect.fitted:
                found += [f"sd({label})" for label in labels]
            if effect.correlated:
                pairs = zip(*np.tril_indices(len(labels), -1), strict=True)
                found += [f"corr({labels[j]}, {labels[i]})" for i, j in pairs]
        return tuple(found)

    def with_bounds(
        self,
        found: Uncertainty,
        entries: Float[Array, " entries"],
        errors: Float[Array, " entries"],
    ) -> Uncertainty:
        """The same, with a standard deviation of zero or a correlation of ±1 at its bound.

        The `errors` are the entries' standard errors if each coordinate were the only unknown.
        """
        xp, names = backend(entries), self.names()
        own = np.arange(len(names)) >= len(self.shared.names())
        is_sd = np.array([name.startswith("sd(") for name in names])
        near = xp.where(is_sd, entries, 1 - abs(entries)) <= _AS_GOOD_AS_ZERO * errors
        at_bound = own & (near | found.at_bound) & ~found.confounded
        cov = found.cov + xp.diag(xp.where(at_bound, np.inf, 0).astype(entries.dtype))
        return Uncertainty(cov, found.confounded, xp.where(own, at_bound, found.at_bound))

    def _with_spreads(self, flags: Bool[Array, " shared"]) -> Bool[Array, " k"]:
        return flattened([flags, np.zeros(len(self.start()) - len(flags), bool)]).astype(bool)

    def _split(self, x: Float[Array, " k"]) -> list[Array]:
        return unflattened(
            x, [(len(self.fitted),), *(e.free_entries()[0].shape for e in self.effects)]
        )

    def _roots(self, x: Float[Array, " k"]) -> Iterator[Float[Array, "n n"]]:
        """For each effect, a triangular factor of its covariance."""
        for start, part, effect in zip(self.spreads, self._split(x)[1:], self.effects, strict=True):
            scaled = jnp.asarray(start / _units(start)).at[effect.free_entries()].set(part)
            yield _units(start) * scaled


def _units(root: Float[Array, "n n"]) -> Float[Array, "n 1"]:
    return (root**2).sum(1, keepdims=True) ** 0.5


def _deviations(root: Float[Array, "n n"]) -> Float[Array, " n"]:
    return safe_sqrt((root**2).sum(1))
