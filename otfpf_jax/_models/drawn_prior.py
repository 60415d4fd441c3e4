"""A prior that the user's function draws."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import RealArrayLike, as_function
from .._jax.promotion import usual_promotion
from .._jax.sampling import ANY_KEY, keys_for
from .laws import Draw, drawn
from .transition import Drawn


class DrawnPrior(eqx.Module):
    """The function `prior(draw)`, together with what one trace of it shows.

    Attributes:
        origin: A state of zeros. It has the size of a state, and is cast to a run's precision.
        laws: The names of the laws that the function draws from.
    """

    function: Callable[[Draw], RealArrayLike]
    origin: Float[Array, " d"]
    laws: tuple[str, ...] = eqx.field(static=True)

    # No component has an infinite variance.
    _diffuse: ClassVar[tuple[int, ...]] = ()

    @usual_promotion()
    def __init__(self, function: Callable[[Draw], RealArrayLike]):
        self.function = as_function("prior", function)
        found = jax.eval_shape(lambda: drawn(function, ANY_KEY, True, float))
        if found.x.ndim != 1 or not found.x.size:
            raise ValueError(f"`prior` must return shape (d,), but returns shape {found.x.shape}.")
        with jax.ensure_compile_time_eval():
            # These zeros are weakly typed, so the data and the parameters decide the precision.
            self.origin, self.laws = jnp.full(found.x.shape, 0.0), tuple(found.invalid)

    def __call__(self, draw: Draw) -> RealArrayLike:
        return self.function(draw)

    def particles(self, key: PRNGKeyArray, n: int, weighted: bool) -> Drawn:
        """n first states. One that came from a law that gave NaN is NaN itself."""
        dtype = self.origin.dtype
        found = jax.vmap(lambda key: drawn(self.function, key, weighted, dtype))(keys_for(key, n))
        invalid = jnp.any(jnp.array([jnp.zeros(n, bool), *found.invalid.values()]), 0)
        x = jnp.where(invalid[:, None], jnp.nan, found.x)
        # XLA would take seconds to fold the first row's arithmetic on a constant ensemble.
        x, log_ratio = lax.optimization_barrier((x, found.log_ratio))
        return Drawn(x, log_ratio, found.invalid)
