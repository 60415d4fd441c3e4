"""The Kalman update for many channels with independent noise, a few channels at a time.

For y = C x + v with a diagonal Cov(v), conditioning on one group of channels after another gives
the same posterior and the same innovations as conditioning on all at once. It takes O(m) work in
place of O(m³), and divides by no variance, so a channel may be free of noise.

Koopman and Durbin (2000), "Fast filtering and smoothing for multivariate state space models".
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .conditioning import KalmanFactors, condition_factor, differentiable
from .factored import Factored
from .kernels import SMALL, UNROLLED, matmul, safe_sqrt

# With more components, a group would be too large to factorise without a library call.
_MOST_COMPONENTS = 12


def serial_pays(m: int, d: int) -> bool:
    """Whether m channels of d components are quicker to take in groups than all at once."""
    return d <= _MOST_COMPONENTS and m > UNROLLED and m >= d * max(4, d / 2)


class Channels(NamedTuple):
    """The rows of C and the variances of the noise. C may leave out the last components of x."""

    C: Float[Array, "m d"]
    noise: Float[Array, " m"]

    def joint(self, cov: Factored) -> Factored:
        """The covariance of (y, x), from that of x."""
        noise = Factored(jnp.diag(self.noise), jnp.diag(safe_sqrt(lax.stop_gradient(self.noise))))
        return cov.prepend(self.C) + noise.pad(0, len(cov.matrix))

    def variances(self, cov: Float[Array, "n n"]) -> Float[Array, " m"]:
        """The variance of each channel, from the covariance of x."""
        d = self.C.shape[1]
        return (matmul(self.C, cov[:d, :d]) * self.C).sum(1) + self.noise


class SerialFactors(NamedTuple):
    """What `KalmanFactors` is for one update, for a series of them. It has the same methods.

    Attributes:
        groups: Each group's update, stacked.
        variances: The variance of each channel before any update.
    """

    groups: KalmanFactors
    C: Float[Array, "m d"]
    variances: Float[Array, " m"]

    @staticmethod
    def of(
        cov: Factored,
        channels: Channels,
        observed: Bool[Array, " m"],
        floors: Float[Array, " m"] | None,
    ) -> "SerialFactors":
        """The values, as by `condition_factor`. `differentiable` adds their derivatives."""

        def one_group(cov: Factored, own: tuple) -> tuple[Factored, KalmanFactors]:
            group, *rest = own
            update = condition_factor(group.joint(cov).factor, *rest)
            return update.rest, update

        size = max(min(len(cov.matrix), SMALL - len(cov.matrix)), 2)
        each = _grouped((channels, observed, floors), size)
        groups = lax.scan(one_group, cov.compress(), each)[1]
        return SerialFactors(groups, channels.C, channels.variances(cov.refreshed().matrix))

    def differentiable(self, cov: Factored, channels: Channels) -> "SerialFactors":
        """The same values, with their derivatives in the arguments that they came from."""

        @partial(jax.checkpoint, prevent_cse=False)
        def one_group(matrix: Array, own: tuple) -> tuple[Array, KalmanFactors]:
            group, values = own
            update = differentiable(values, group.joint(Factored(matrix, cov.factor)).matrix)
            return update.cov, update

        groups = lax.scan(one_group, cov.matrix, (self._grouped(channels), self.groups))[1]
        return SerialFactors(groups, channels.C, channels.variances(cov.matrix))

    def numbers(self) -> tuple[Array, ...]:
        return *self.groups.numbers(), self.C, self.variances

    def with_numbers(self, numbers: Sequence[Array]) -> "SerialFactors":
        return SerialFactors(self.groups.with_numbers(numbers[:-2]), *numbers[-2:])

    @property
    def rest(self) -> Factored:
        return Factored(self.groups.cov[..., -1, :, :], self.groups.lower[..., -1, :, :])

    @property
    def active(self) -> Bool[Array, " m"]:
        return self._ungrouped(self.groups.active)

    def correction(self, residual: Float[Array, " m"]) -> tuple[Array, Float[Array, " m"]]:
        shift, (innovations, _) = self._through_groups(residual)
        return shift, self._ungrouped(innovations)

    def log_peak(self) -> Float[Array, ""]:
        return jax.vmap(KalmanFactors.log_peak)(self.groups).sum()

    def whitening(self) -> Float[Array, " m"]:
        return self._ungrouped(jax.vmap(KalmanFactors.whitening)(self.groups))

    def contradicts(self, y: Array, expected: Array, observed: Array) -> Bool[Array, ""]:
        revisions = self._through_groups(jnp.where(observed, y - expected, 0))[1][1]
        y, expected, observed = self._grouped((y, expected, observed))
        each = jax.vmap(KalmanFactors.contradicts)(self.groups, y, expected + revisions, observed)
        return each.any()

    def _through_groups(self, residual: Float[Array, " m"]) -> tuple[Array, tuple[Array, Array]]:
        """The shift in x, and each group's innovations and the change in ŷ that came before it."""

        @partial(jax.checkpoint, prevent_cse=False)
        def one_group(shift: Array, own: tuple) -> tuple[Array, tuple[Array, Array]]:
            update, (C, residual) = own
            revision = matmul(C, shift[: C.shape[1]])
            more, innovations = update.correction(residual - revision)
            return shift + more, (innovations, revision)

        zero = jnp.zeros_like(self.groups.cov[0, 0])
        return lax.scan(one_group, zero, (self.groups, self._grouped((self.C, residual))))

    def _grouped(self, tree: tuple) -> tuple:
        return _grouped(tree, self.groups.active.shape[-1])

    def _ungrouped(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-2], -1)[..., : self.variances.shape[-1]]


Factors = KalmanFactors | SerialFactors


def _grouped(tree: tuple, size: int) -> tuple:
    """Splits the channels into groups. Those that fill the last one are zero, and not observed."""

    def split(x: Array) -> Array:
        filled = jnp.pad(x, [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1))
        return filled.reshape(-1, size, *x.shape[1:])

    return jax.tree.map(split, tree)
