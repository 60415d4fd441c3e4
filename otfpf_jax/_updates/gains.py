"""Approximations of the feedback particle filter's gain.

For the density ρ of the particles and an output h with the mean h̄, the gain is K = ∇φ, where φ
solves the weighted Poisson equation −div(ρ ∇φ) = (h − h̄) ρ.
"""

import abc
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import RealArrayLike, as_columns, as_function, as_number, cast, common_dtype
from .._beliefs.ensemble import Ensemble
from .._checks import Fault, not_positive, validate
from .._jax.promotion import usual_promotion
from .._linalg.definite import solve_by_cholesky, solve_definite
from .._linalg.frames import pseudo_inverse
from .._linalg.kernels import diagonal, epsilon, gram, identity, matmul, squared_distances

# The rate at which the Markov chain leaks, relative to the decay of a Gaussian's slowest mode.
_LEAK = 0.01


class AbstractGain(eqx.Module):
    """A way to solve the Poisson equation from particles."""

    @usual_promotion()
    def __call__(self, particles: RealArrayLike, h: RealArrayLike) -> Float[Array, "n d m"]:
        """The gain at each particle for R = I, shape (N, d, m).

        Args:
            particles: Shape (N, d), or (N,) if d = 1.
            h: The output at each particle, shape (N, m), or (N,) if m = 1.
        """
        particles, h = as_columns("particles", particles), as_columns("h", h)
        if particles.ndim != 2 or h.ndim != 2 or len(particles) != len(h):
            raise ValueError(
                "`particles` and `h` must have shapes (N, d) and (N, m), "
                f"but have shapes {particles.shape} and {h.shape}."
            )
        gain, particles, h = cast((self, particles, h), common_dtype(particles, h))
        return gain._solve(particles, h - h.mean(0))

    @abc.abstractmethod
    def _solve(
        self, particles: Float[Array, "n d"], h: Float[Array, "n m"]
    ) -> Float[Array, "n d m"]:
        """The gain, for a centred h."""

    def faults(self) -> Iterator[Fault]:
        """What can be wrong with the settings' values."""
        yield from ()

    @property
    def functions(self) -> tuple[Callable, ...]:
        """The functions of the state that the user wrote for it."""
        return ()


class ConstantGain(AbstractGain):
    """The gain's mean over the particles, Cov(X, h). It is exact for linear Gaussian models.

    Yang, Laugesen, Mehta and Meyn (2016), "Multivariable feedback particle filter".

    Examples:
        >>> x = np.array([-1.0, 0.0, 1.0])
        >>> gain = fpf.ConstantGain()(x, 3 * x)
        >>> print(np.round(gain.ravel().tolist(), 3))
        [2. 2. 2.]
    """

    def _solve(self, particles: Array, h: Array) -> Array:
        gain = matmul((particles - particles.mean(0)).T, h) / len(h)
        return jnp.broadcast_to(gain, (len(h), *gain.shape))


class GalerkinGain(AbstractGain):
    """The best gain whose potential φ is a combination of given functions.

    For the basis ψ the gain is K = Σₖ cₖ ∇ψₖ, where c solves the weak form of the Poisson equation
    −div(ρ K) = (h − h̄) ρ for the particles' density ρ, with means taken over the particles:

        Σₗ mean(∇ψₖ · ∇ψₗ) cₗ = mean(ψₖ (h − h̄))

    Yang, Laugesen, Mehta and Meyn (2016), "Multivariable feedback particle filter".

    Args:
        basis: A function from a state of shape (d,) to the k values of the basis, or a sequence of
            functions whose values are joined. `lambda x: x` gives the constant gain.

    Examples:
        >>> x = np.array([-2.0, -1.0, 1.0, 2.0])
        >>> gain = fpf.GalerkinGain([lambda x: x, lambda x: x**2])
        >>> print(np.round(gain(x, x**2).ravel().tolist(), 2))
        [-0.9  -0.45  0.45  0.9 ]
    """

    basis: tuple[Callable, ...]

    def __init__(self, basis: Callable | Sequence[Callable]):
        functions = basis if isinstance(basis, Sequence) and basis else [basis]
        self.basis = tuple(as_function("basis", function) for function in functions)

    @property
    def functions(self) -> tuple[Callable, ...]:
        return self.basis

    def _solve(self, particles: Array, h: Array) -> Array:
        def basis(x: Array) -> Array:
            return jnp.hstack([jnp.asarray(f(x), x.dtype).ravel() for f in self.basis])

        values, slopes = jax.vmap(basis)(particles), jax.vmap(jax.jacfwd(basis))(particles)
        flat = slopes.transpose(1, 0, 2).reshape(values.shape[1], -1)
        stiffness = gram(flat)
        # A ridge at rounding level lets the basis hold constants and repeats.
        ridge = jnp.where(diagonal(stiffness) > 0, 64 * epsilon(h) * diagonal(stiffness), 1)
        load = matmul((values - values.mean(0)).T, h)
        weights = solve_by_cholesky(stiffness + jnp.diag(ridge), load)
        return matmul(flat.T, weights).reshape(*particles.shape, -1)


class DiffusionMapGain(AbstractGain):
    """A kernel approximation of the gain, which needs no basis. It holds N × N numbers.

    The kernel gᵢⱼ = exp(−|xᵢ − xⱼ|² / 4ε) defines a Markov chain on the particles, with
    Tᵢⱼ ∝ gᵢⱼ / √(Σₖ gⱼₖ). If ĥ is the mean of h under the chain's stationary law, then

        Φ = (1 − η) T Φ + h − ĥ,    r = Φ + h,    Kᵢ = ½ Σⱼ Tᵢⱼ (rⱼ − Σₖ Tᵢₖ rₖ) xⱼ

    The paper has η = 0. Here η is a hundredth of the rate at which a Gaussian's slowest mode would
    decay, which keeps the system regular if a particle is isolated.

    Taghvaei, Mehta and Meyn (2020), "Diffusion map-based algorithm for gain function approximation
    in the feedback particle filter", doi:10.1137/19M124513X.

    Args:
        bandwidth: The kernel's ε, in the state's units squared. By default the particles are
            whitened and ε = N^(−2 / (d + 4)), so units do not matter.

    Examples:
        >>> x = np.array([-1.2, -1.0, -0.8, 0.0, 0.8, 1.0, 1.2])
        >>> gain = fpf.DiffusionMapGain(bandwidth=0.1)(x, x)
        >>> print(x[gain.argmax()])  # The gain is largest between the two modes.
        0.0
    """

    bandwidth: Float[Array, ""] | None

    def __init__(self, bandwidth: RealArrayLike | None = None):
        self.bandwidth = None if bandwidth is None else as_number("bandwidth", bandwidth)

    def __check_init__(self) -> None:
        validate(self)

    def faults(self) -> Iterator[Fault]:
        if self.bandwidth is not None:
            yield not_positive("bandwidth", self.bandwidth)

    def metric(self, particles: Float[Array, "n d"]) -> tuple[Float[Array, "r d"], Array | float]:
        """The matrix that takes states to the kernel's coordinates, and ε there."""
        n, d = particles.shape
        if self.bandwidth is None:
            return pseudo_inverse(Ensemble(particles).root()), n ** (-2 / (d + 4))
        return identity(d, particles), self.bandwidth

    def score(self, particles: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """The estimate (Σⱼ Tᵢⱼ xⱼ − xᵢ) / ε of ∇ log ρ at each particle, shape (N, d)."""
        whitener, bandwidth = self.metric(particles)
        points, kernel = self._kernel(particles, whitener, bandwidth)
        drift = matmul(kernel, points) / kernel.sum(1, keepdims=True) - points
        return matmul(drift, whitener) / bandwidth

    def _kernel(
        self, particles: Array, whitener: Array, bandwidth: Array | float
    ) -> tuple[Array, Float[Array, "n n"]]:
        points = matmul(particles - particles.mean(0), whitener.T)
        kernel = jnp.exp(-squared_distances(points) / (4 * bandwidth))
        scale = jax.lax.rsqrt(kernel.sum(1))
        return points, scale[:, None] * kernel * scale

    def _solve(self, particles: Array, h: Array) -> Array:
        whitener, bandwidth = self.metric(particles)
        points, kernel = self._kernel(particles, whitener, bandwidth)
        degrees = kernel.sum(1, keepdims=True)
        h = h - (degrees * h).sum(0) / degrees.sum()
        leak = _LEAK * bandwidth / (bandwidth + (points**2).mean())
        laplacian = jnp.diag(degrees[:, 0]) - (1 - leak) * kernel
        potential = solve_definite(laplacian, degrees * h) + h

        def local_mean(values: Array) -> Array:
            return (matmul(kernel, values.reshape(len(h), -1)) / degrees).reshape(values.shape)

        x, potential = (particles - particles.mean(0))[:, :, None], potential[:, None, :]
        return 0.5 * (local_mean(x * potential) - local_mean(x) * local_mean(potential))
