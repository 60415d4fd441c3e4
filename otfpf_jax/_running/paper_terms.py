"""The paper's particle SDE over a whole record, for the user's own `diffrax.diffeqsolve`."""

from typing import TYPE_CHECKING

from jaxtyping import PRNGKeyArray

from .._arrays import as_function, cast, common_dtype
from .._checks import Status, is_validated
from .._data.records import Increments, start_of
from .._data.timeline import Steps
from .._filters.base import AbstractFilter
from .._filters.contract import check_record
from .._health.inputs import unvalidated_status
from .._jax.draws import required
from .._jax.promotion import usual_promotion
from .._models.base import AbstractModel, as_built
from .jobs import check_types
from .state import as_key

if TYPE_CHECKING:
    import diffrax


@usual_promotion()
def as_terms(
    filter: AbstractFilter,
    model: AbstractModel,
    data: Increments,
    *,
    key: PRNGKeyArray | None = None,
) -> "diffrax.AbstractTerm":
    """The paper's SDE for the particles, shape (N, d), as terms for `diffrax.diffeqsolve`.

    Z runs straight from each time of the data to the next, and nothing is observed outside them.
    For `FPF` the terms are a drift and an additive noise, whose path has Lévy areas. The other
    filters give an ODE. Steps should end at the data's times, so let `dt0` divide their spacing,
    or give a controller `jump_ts=data.ts`.

    Args:
        filter: `OTFPF`, `DeterministicFPF` or `FPF`, with n > d. Its solver is not used.
        model: A `LinearModel`, with a positive definite R.
        data: `Increments`.
        key: For the noise of `FPF`.

    Examples:
        >>> import diffrax
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> terms = fpf.as_terms(fpf.OTFPF(2), model, fpf.Increments([0, 1], [0.5]))
        >>> particles = jnp.array([[-1.0], [1.0]])
        >>> solution = diffrax.diffeqsolve(terms, diffrax.Heun(), 0, 1, 0.01, particles)
        >>> print(np.array(solution.ys[-1, :, 0]).round(2))
        [-0.68  1.32]
    """
    from .._forecasts.paper_terms import Equations, terms_of

    check_types(filter=filter, model=model, data=data)
    if not hasattr(filter, "paper_form"):
        raise TypeError(
            "`filter` must be one of the paper's, `OTFPF`, `DeterministicFPF` or `FPF`, but is a "
            f"{type(filter).__name__}."
        )
    if not isinstance(data, Increments):
        raise TypeError(
            "`data` must be Increments, but are Samples. The particles jump at a sample, so no SDE "
            "describes them; use `run`."
        )
    model = as_built(model)
    form = filter.paper_form(model)
    check_record(model, data)
    parts = filter, model, data
    status = unvalidated_status(parts, list(map(is_validated, parts)))

    dtype = common_dtype(model, data.dz)
    first_input = None if data.inputs is None else data.inputs[0].astype(dtype)
    steps = Steps.of(data, start_of(data), first_input, dtype)
    equations = Equations(cast(model, dtype), steps, as_function("velocity", form.velocity))
    equations = status.then(Status.of([equations.singular_noise()])).enforce(equations)
    key = as_key(required(key, "draw the filter's noise")) if form.random else None
    return terms_of(equations, filter.n, key)  # type: ignore[attr-defined]
