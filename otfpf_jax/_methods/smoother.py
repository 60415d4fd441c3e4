"""The backward pass, which turns a filter's backward kernels into the laws given all the data.

The states form a Markov chain backwards in time:

    p(x₁:T | y₁:T) = p(x_T | y₁:T) ∏ₜ p(xₜ₋₁ | xₜ, y₁:ₜ).

Each state is written as xₜ = mₜ + Lₜ ξₜ, with the filtered mean and a factor of the filtered
covariance. Then ξ_T is standard normal, and each kernel is ξₜ₋₁ = aₜ + Gₜ ξₜ + N(0, Bₜ). Every Gₜ
is a contraction, so the recursion is stable, and no covariance is subtracted from another.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._beliefs.backward import BackwardKernel
from .._jax.branches import select
from .._jax.draws import standard_normal
from .._jax.scans import prefix_scan, shifted
from .._linalg.factored import Factored
from .._linalg.kernels import identity, matmul


def through_padding(kernels: BackwardKernel, padding: Bool[Array, " T"] | None) -> BackwardKernel:
    """The kernels, with one that hands the law on exactly as it is in each row of padding."""
    if padding is None:
        return kernels
    unit = identity(kernels.offset.shape[1], kernels.offset)
    unchanged = jax.tree.map(lambda x: jnp.zeros_like(x[0]), kernels)._replace(gain=unit)
    return jax.vmap(select, (0, None, 0))(padding, unchanged, kernels)


def smoothed_laws(kernels: BackwardKernel, parallel: bool) -> tuple[Float[Array, "T r"], Factored]:
    """The mean μ and covariance Σ of each ξ given all the data.

        μₜ₋₁ = aₜ + Gₜ μₜ,    Σₜ₋₁ = Gₜ Σₜ Gₜᵀ + Bₜ

    This is the smoother of Rauch, Tung and Striebel (1965), "Maximum likelihood estimates of linear
    dynamic systems", in whitened coordinates. Composing kernels is associative, which gives the
    `parallel` form.
    """
    unit = identity(kernels.offset.shape[1], kernels.offset)
    last = BackwardKernel(0 * unit[0], 0 * unit, Factored(unit, unit))

    def reverse(rows: BackwardKernel) -> BackwardKernel:
        return jax.tree.map(lambda x: x[::-1], rows)

    def step(law: BackwardKernel, kernel: BackwardKernel) -> tuple[BackwardKernel, BackwardKernel]:
        return law.compose(kernel), law

    if parallel:
        kernels = kernels._replace(residual=jax.vmap(Factored.compress)(kernels.residual))
        laws = reverse(prefix_scan(BackwardKernel.compose, shifted(last, reverse(kernels))))
    else:
        _, laws = lax.scan(step, last, kernels, reverse=True)
    return laws.offset, laws.residual


def sampled_paths(
    kernels: BackwardKernel,
    means: Float[Array, "T d"],
    roots: Float[Array, "T d r"],
    n: int,
    key: PRNGKeyArray,
) -> Float[Array, "n T d"]:
    """n paths given all the data, each drawn from its end backwards through the kernels.

    This is forward filtering with backward sampling; see Carter and Kohn (1994), "On Gibbs sampling
    for state space models", and Frühwirth-Schnatter (1994), "Data augmentation and dynamic linear
    models". `means` and `roots` are the filter's m and L.
    """
    keys = jax.random.split(key, len(roots) + 1)

    def draws(key: PRNGKeyArray) -> Float[Array, "n r"]:
        return standard_normal(key, (n, roots.shape[2]), roots.dtype)

    def step(white: Array, row: tuple[Array, Array, BackwardKernel, Array]) -> tuple[Array, Array]:
        mean, root, kernel, key = row
        noise = matmul(draws(key), kernel.residual.cholesky().T)
        return kernel.offset + matmul(white, kernel.gain.T) + noise, mean + matmul(white, root.T)

    _, states = lax.scan(step, draws(keys[0]), (means, roots, kernels, keys[1:]), reverse=True)
    return states.transpose(1, 0, 2)
