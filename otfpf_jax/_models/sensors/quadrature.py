"""The moments of a tilted Gaussian, p(y | s)^power N(s; μ, v), by quadrature over the output s.

With s = μ + σ z, nodes zᵢ and weights wᵢ, the masses are mᵢ = wᵢ φ(zᵢ) p(y | μ + σ zᵢ)^power.
Their sum is the normaliser Z, and the mean and variance of z under mᵢ / Z give the `Evidence`.

This file has the rule for any likelihood, and `trapezoid.py` a short one for the ordinary row.
Gauss–Hermite nodes would miss a product that is far narrower than the Gaussian, lies far out in its
tail, is cut off on one side, or has two modes. So the rule is composite Gauss–Legendre, with 36
panels of 8 nodes around three places: the Gaussian's mean, the product's mode, and the likelihood's
own peak. Modes, nodes and panel edges are values of z.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Bool, Float, Int

from ..._jax.lockstep import lockstep_loop
from ..._linalg.kernels import epsilon
from .base import Evidence, Forecast, Outputs, Scalar

Nodes = Float[Array, " nodes"]

# Panel edges, in standard deviations of the Gaussian and of the product's Laplace approximation.
_AROUND_MEAN = np.array([-8.5, -6, -4, -2, 0, 2, 4, 6, 8.5])
_AROUND_MODE = np.array([-18, -10, -6.5, -4, -2, 0, 2, 4, 6.5, 10, 18])
# On each side of the likelihood's peak, panels grow geometrically until they cover the Gaussian.
_GROWTH_EXPONENTS = np.arange(7)
_NODES, _WEIGHTS = (0.5 * x for x in np.polynomial.legendre.leggauss(8))
# The mode is bracketed on a coarse grid, and then on finer and finer uniform grids.
_COARSE_GRID, _GRID, _MOST_ZOOMS = np.sinh(np.arange(-16.0, 17)), np.linspace(0, 1, 33), 12


class Peak(NamedTuple):
    """Roughly the place and width of a likelihood's maximum in s, or of its edge if it has none."""

    centre: Scalar
    width: Scalar


class Tails(NamedTuple):
    """The predictive probabilities P(Y ≤ y) and P(Y > y)."""

    lower: Scalar
    upper: Scalar

    def score(self) -> Scalar:
        """The innovation Φ⁻¹(lower), computed from the smaller tail."""
        score = normal_quantile(jnp.minimum(self.lower, self.upper))
        return jnp.where(self.lower < self.upper, score, -score)


def normal_quantile(probability: Scalar) -> Scalar:
    """Φ⁻¹ of a probability of at most a half, clipped so that it is finite."""
    return ndtri(jnp.clip(probability, 1e3 * float(jnp.finfo(probability.dtype).tiny), 0.5))


class Tilted(NamedTuple):
    """A rule's nodes and result. The `weights` are for integrals over s, not z."""

    z: Nodes
    outputs: Nodes
    weights: Nodes
    log_densities: Nodes
    masses: Nodes
    evidence: Evidence

    def tail_terms(self, cdf_decay: Callable[[Outputs], Outputs]) -> tuple[Nodes, Nodes]:
        """The terms whose sums are P(Y ≤ y) and P(Y > y).

        Integration by parts avoids the sensor's own distribution function F(y | s):

            P(Y ≤ y) = ∫ F(y | s) N(s; μ, v) ds = ∫ Φ(z) c(s) p(y | s) ds,

        where c(s) = −(∂F/∂s) / p(y | s) is `cdf_decay`. It is 1 for additive noise.
        """
        masses = self.weights * jnp.exp(self.log_densities) * cdf_decay(self.outputs)
        # Far out, one factor may be zero and another infinite.
        masses = jnp.where(masses > 0, masses, 0)
        beyond = 0.5 * erfc(jnp.abs(self.z) / math.sqrt(2))
        lower = masses * jnp.where(self.z < 0, beyond, 1 - beyond)
        return lower, masses * jnp.where(self.z < 0, 1 - beyond, beyond)

    def tails(self, cdf_decay: Callable[[Outputs], Outputs]) -> Tails:
        """Both tails, if the nodes cover all of the likelihood."""
        lower, upper = (terms.sum() for terms in self.tail_terms(cdf_decay))
        return Tails(jnp.where(upper < 0.5, 1 - upper, lower), upper)


class Product(NamedTuple):
    """The integrand p(y | s)^power N(s; mean, var)."""

    log_density: Callable[[Outputs], Outputs]
    mean: Scalar
    var: Scalar
    peak: Peak
    power: float | Scalar

    @staticmethod
    def of(
        log_density: Callable[[Outputs], Outputs],
        output: Forecast,
        peak: Peak,
        power: float | Scalar,
    ) -> "Product":
        """An output with no variance gets a negligible one, so that the derivative in v exists."""
        least, peak = epsilon(output.mean) ** 0.75, lax.stop_gradient(peak)
        known = output.var <= (least * output.mean) ** 2
        var = output.var + jnp.where(known, least * peak.width**2, 0)
        return Product(log_density, output.mean, var, peak, power)

    def log_likelihoods(self, z: Array) -> Array:
        """log p(y | μ + σ z), with no derivative."""
        mean, var = lax.stop_gradient((self.mean, self.var))
        return lax.stop_gradient(self.log_density(mean + jnp.sqrt(var) * z))

    def log_heights(self, z: Array) -> Array:
        """The integrand's logarithm up to a constant, with no derivative."""
        found = lax.stop_gradient(self.power) * self.log_likelihoods(z) - 0.5 * z**2
        return jnp.where(jnp.isnan(found), -jnp.inf, found)

    def at_nodes(
        self, nodes: Nodes, widths: Nodes, mode: Scalar, scale: Scalar, top: Scalar | None = None
    ) -> Tilted:
        """The result of a rule, with the innovation left at zero.

        `mode`, `scale` and `top` are roughly the integrand's mode, its standard deviation and the
        greatest of its `log_heights`.
        """
        mean, sigma = self.mean, jnp.sqrt(self.var)
        mean_0, sigma_0 = lax.stop_gradient((mean, sigma))
        # Under differentiation the nodes move with μ and σ by the share v⁺ / v, as the posterior
        # does. Any share would give the same derivative, but with this one its terms do not cancel.
        share = jnp.minimum(scale, 1) ** 2
        stretch = 1 + (share - 1) * (sigma - sigma_0) / sigma
        offset = (share - 1) * (mean - mean_0) / sigma
        z, widths = nodes * stretch + offset, widths * stretch
        outputs = mean + sigma * z
        logs = self.log_density(outputs)
        log_products = self.power * logs - 0.5 * z**2
        if top is None:
            top = lax.stop_gradient(jnp.where(widths > 0, log_products, -jnp.inf).max())
        masses = widths * jnp.exp(jnp.where(widths > 0, log_products - top, 0))
        total = masses.sum()
        # Moments are taken about the mode. About zero, a rounding error in the masses' sum could
        # move a narrow posterior by a good part of its own width.
        from_mode = (masses * (nodes - mode)).sum() / total
        shift = (mode + from_mode) * stretch + offset
        kept = (masses * (nodes - mode - from_mode) ** 2).sum() / total * stretch**2
        log_likelihood = top + jnp.log(total) - 0.5 * math.log(2 * math.pi)
        evidence = Evidence(log_likelihood, shift / sigma, (kept - 1) / self.var, kept, 0 * kept)
        return Tilted(z, outputs, sigma * widths, logs, masses, evidence)


def tilt(product: Product) -> Tilted:
    """Integrates the tempered likelihood against the forecast, whatever their shapes."""
    mean, sigma = lax.stop_gradient((product.mean, jnp.sqrt(product.var)))
    mode, scale = _mode(product.log_heights, mean)
    centre, width = product.peak
    nodes, widths = _panels(mode, scale, (centre - mean) / sigma, width / sigma)
    safe = _is_safe(product.log_likelihoods(nodes), nodes)
    return product.at_nodes(jnp.where(safe, nodes, mode), jnp.where(safe, widths, 0), mode, scale)


def _is_safe(logs: Array, nodes: Array) -> Bool[Array, " nodes"]:
    """The nodes at which nothing overflows. The others have no mass, but 0 × ∞ would be NaN."""
    most = float(jnp.finfo(logs.dtype).max) ** 0.3
    return (jnp.abs(logs) < most) & (jnp.abs(nodes) < most)


class _Search(NamedTuple):
    """Three grid points around the highest, and minus the log product's second difference there."""

    zooms: Int[Array, ""]
    bracket: Float[Array, "3"]
    bend: Scalar


def _mode(log_product: Callable[[Array], Array], like: Scalar) -> tuple[Scalar, Scalar]:
    """The mode, and the standard deviation of the Laplace approximation there, at most 1.5."""

    def around_best(places: Array) -> tuple[Array, Array]:
        log_products = log_product(places)
        first = jnp.clip(log_products.argmax() - 1, 0, len(places) - 3)
        low, best, high = lax.dynamic_slice_in_dim(log_products, first, 3)
        return lax.dynamic_slice_in_dim(places, first, 3), 2 * best - low - high

    def zoom(now: _Search) -> _Search:
        low, _, high = now.bracket
        return _Search(now.zooms + 1, *around_best(low + (high - low) * _GRID.astype(like.dtype)))

    bracket = around_best(jnp.asarray(_COARSE_GRID, like.dtype))[0]
    _, (low, mode, high), bend = lockstep_loop(
        lambda now: (now.bend > 1) & (now.zooms < _MOST_ZOOMS),
        zoom,
        _Search(jnp.int32(0), bracket, jnp.full_like(like, 2)),
    )
    scale = 0.5 * (high - low) * lax.rsqrt(jnp.minimum(bend, 1))
    return mode, jnp.where(scale < 1.5, scale, 1.5)


def _panels(mode: Scalar, scale: Scalar, peak: Scalar, width: Scalar) -> tuple[Array, Array]:
    """The nodes and their weights. A substitution 1 / x takes the outer panels to infinity."""

    def constant(x: np.ndarray) -> Array:
        return jnp.asarray(x, mode.dtype)

    growth = jnp.maximum(((jnp.abs(peak) + 4) / width) ** (1 / _GROWTH_EXPONENTS[-1].item()), 2)
    reach = width * growth ** constant(_GROWTH_EXPONENTS)
    around = [constant(_AROUND_MEAN), mode + scale * constant(_AROUND_MODE)]
    edges = _sorted(jnp.hstack([*around, peak - reach, peak, peak + reach]))
    places, shares = constant(_NODES + 0.5), constant(_WEIGHTS)
    lengths, ends = jnp.diff(edges)[:, None], jnp.stack([edges[:1], edges[-1:]])
    nodes = [edges[:-1, None] + lengths * places, peak + (ends - peak) / places]
    weights = [lengths * shares, jnp.abs(ends - peak) * shares / places**2]
    return jnp.vstack(nodes).ravel(), jnp.vstack(weights).ravel()


def _sorted(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """`jnp.sort`. A CPU's kernel cannot call that, so there the entries are inserted one by one."""

    def insert(done: Array, entry: Scalar) -> tuple[Array, None]:
        earlier = jnp.pad(done[:-1], (1, 0), constant_values=-jnp.inf)
        return jnp.where(entry < earlier, earlier, jnp.where(entry < done, entry, done)), None

    return lax.platform_dependent(
        x, cpu=lambda x: lax.scan(insert, jnp.full_like(x, jnp.inf), x)[0], default=jnp.sort
    )
