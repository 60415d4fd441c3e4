"""What a run returns, and the choice of how much of it to keep."""

import dataclasses
import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import RealArrayLike, as_count, as_flag, as_float, edited
from .._beliefs.base import AbstractBelief
from .._beliefs.diffuse import Diffuse
from .._beliefs.ensemble import Ensemble
from .._beliefs.mixture import Mixture
from .._checks import Status, is_traced
from .._data.calendars.rows import AnyCalendar
from .._data.clock import Clock
from .._health.doubts import Doubts, FilterWarning
from .._health.memory import check_fits
from .._jax.promotion import usual_promotion
from .._modules import LightModule
from .jobs import Job
from .marginals import Marginals, densities, mixture_quantiles, particle_quantiles
from .state import State

if TYPE_CHECKING:
    import pandas as pd


class Save(LightModule):
    """What a `Result` keeps at each time.

    Args:
        particles: Keep the ensemble, shape (T, N, d).
        cov: Keep the covariance, shape (T, d, d). The variances are always kept.
        every: Keep rows 0, k, 2k, … The likelihood and the final state still use all the data.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> result = fpf.run(fpf.Kalman(), model, data, save=fpf.Save(cov=False, every=2))
        >>> print(result.ts, result.cov)
        [0. 2.] None
    """

    particles: bool = eqx.field(static=True)
    cov: bool = eqx.field(static=True)
    every: int = eqx.field(static=True)

    def __init__(self, *, particles: bool = False, cov: bool = True, every: int = 1) -> None:
        self.particles, self.cov, self.every = particles, cov, every

    def __check_init__(self) -> None:
        as_count("every", self.every, 1)
        for name in ("particles", "cov"):
            as_flag(name, getattr(self, name))


class Snapshot(NamedTuple):
    """The part of a belief that is kept."""

    mean: Float[Array, "*T d"]
    var: Float[Array, "*T d"]
    cov: Float[Array, "*T d d"] | None
    particles: Float[Array, "*T n d"] | None
    weights: Float[Array, "*T n"] | None
    ess: Float[Array, "*T"] | None
    marginals: Marginals | None

    @staticmethod
    def of(belief: AbstractBelief, save: Save) -> "Snapshot":
        """What `save` asks for."""
        belief = belief.limit() if isinstance(belief, Diffuse) else belief
        cov = belief.cov if save.cov else None
        particles, weights = (belief.particles, belief.weights) if save.particles else (None, None)
        ess = None if belief.weights is None else belief.effective_size()
        marginals = None
        if isinstance(belief, Mixture):
            marginals = Marginals(belief.weights, belief.particles, belief.variances)
        return Snapshot(belief.mean, belief.var, cov, particles, weights, ess, marginals)


def check_save(save: Save, job: Job) -> None:
    """Refuses a `Save` that the filter cannot serve, or that cannot fit in memory."""
    if not isinstance(save, Save):
        raise TypeError(f"`save` must be a Save, such as `Save(particles=True)`, but is {save!r}.")
    layout = job.layout
    if save.particles and layout.n is None:
        raise ValueError(
            '`Save(particles=True)` needs a particle filter. `OTFPF(n, init="matched")` has the '
            "moments of `Kalman`, and particles that carry them."
        )
    columns = save.particles + 3 * (layout.form == Mixture.form)
    each = layout.d * (2 + layout.d * save.cov + (layout.n or 0) * columns)
    check_fits(
        "`save`",
        each * job.bytes_per_column(save.every),
        "Thin it with `Save(every=k)`, leave out `particles`, set `cov=False`, or filter in "
        "pieces with `state=`.",
    )


# The fields of a result that have an entry for each row that is kept.
THINNED = (
    *("_clock", *Snapshot._fields[:-1], "_marginals"),
    *("innovations", "observed", "y_mean", "y_var", "inflation"),
)


class Result(LightModule):
    """Estimates of the state. Row k belongs to `ts[k]`.

    Attributes:
        mean: Shape (T, d).
        var: Shape (T, d). It is infinite until the data settle a component whose prior's was.
        cov: Shape (T, d, d), or `None` under `Save(cov=False)`.
        particles: Shape (T, N, d) under `Save(particles=True)`, else `None`. Those of
            `MixtureFilter` are the means of its components, and so lack their variance.
        weights: Shape (T, N), beside the particles of `BootstrapFilter` or `MixtureFilter`, else
            `None`.
        ess: The effective sample size of those two filters, shape (T,), else `None`.
        innovations: Shape (T, m). Under the right model they are independent and standard normal
            where `observed`, and they are zero elsewhere. A reading that settles an infinite
            variance has none, and gets zero too.
        observed: Shape (T, m). Row 0 of a result from increments is not observed.
        y_mean: Shape (T, m). The observation as predicted from the rows before, also where it is
            missing. For increments it is that of dz, and zero in row 0. It is NaN in a missing
            channel for which the model gives no finite output.
        y_var: Shape (T, m). The variance of that prediction, the sensor's noise included.
        inflation: Under `inflation="adaptive"`, the largest factor that each row estimated for
            the deviations of its outputs, shape (T,). Else `None`.
        log_likelihoods: Shape (T,). Each row's share of `log_likelihood`. `Save(every=k)` leaves
            none out.
        log_likelihood: The log density of all that was observed, or −inf if the run failed.
        ok: Whether the run succeeded. If it did not, the other values mean nothing.
        state: The belief at the last time of the data.
        trusted: Whether the run succeeded and gave no cause for a `FilterWarning`. It is set under
            `jit` and `vmap` too, and covers the rows that `Save(every=k)` leaves out.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> result = fpf.run(fpf.Kalman(), model, data)
        >>> print(result.trusted, list(result.to_frame("level").columns))
        True ['level', 'level_std']
    """

    _clock: Clock
    mean: Float[Array, "T d"]
    var: Float[Array, "T d"]
    cov: Float[Array, "T d d"] | None
    particles: Float[Array, "T n d"] | None
    weights: Float[Array, "T n"] | None
    ess: Float[Array, " T"] | None
    innovations: Float[Array, "T m"]
    observed: Bool[Array, "T m"]
    y_mean: Float[Array, "T m"]
    y_var: Float[Array, "T m"]
    inflation: Float[Array, " T"] | None
    log_likelihoods: Float[Array, " T"]
    log_likelihood: Float[Array, ""]
    ok: Bool[Array, ""]
    state: State
    trusted: Bool[Array, ""]
    _doubts: Doubts
    _marginals: Marginals | None = None

    def __setstate__(self, fields: dict[str, object]) -> None:
        # The pickle of an earlier release lacks this field, and would be a pytree of another shape.
        vars(self).update({"_marginals": None} | fields)

    @property
    def ts(self) -> Float[Array, " T"]:
        """The times, in the model's unit, shape (T,)."""
        return self._clock.read()

    @property
    def _calendar(self) -> AnyCalendar | None:
        return self.state._calendar

    @property
    def _judged(self) -> Bool[Array, "T m"]:
        """The readings that have an innovation. Those that settle a diffuse start have none."""
        return self.observed & ~(jnp.isinf(self.y_var) & (self.innovations == 0))

    def doubts(self) -> list[str]:
        """Why the result is not `trusted`: each warning's message, or else that the run failed.

        Call it outside `jit` and `vmap`. In a batch, each message names its member.
        """
        return doubts_of(self)

    @usual_promotion()
    def quantiles(self, levels: RealArrayLike) -> Float[Array, "T *k d"]:
        """Each state component's quantiles at k levels between 0 and 1, shape (T, k, d).

        One level gives the shape (T, d). They are those of the mixture for `MixtureFilter`, and of
        a normal law for `Kalman`, `EKF` and `UKF`. An ensemble needs `Save(particles=True)`.
        """
        levels = _as_vector("levels", levels, self.mean)
        if (
            not is_traced(levels)
            and not ((np.asarray(levels) > 0) & (np.asarray(levels) < 1)).all()
        ):
            raise ValueError(f"`levels` must lie strictly between 0 and 1, but are {levels}.")
        of_particles = self._marginals is None and self.particles is not None
        find = particle_quantiles if of_particles else mixture_quantiles
        found = find(self._laws("quantiles"), levels.ravel())
        return found if levels.ndim else found[..., 0, :]

    @usual_promotion()
    def density(self, values: RealArrayLike, component: int = 0) -> Float[Array, "T *k"]:
        """One state component's density at k values, shape (T, k), for the laws of `quantiles`.

        Particles are smoothed by a kernel. A component that is known exactly has the density 0.
        """
        if not 0 <= as_count("component", component, 0) < (d := self.mean.shape[-1]):
            raise ValueError(f"`component` must be from 0 to {d - 1}, but is {component}.")
        values, (weights, *moments) = _as_vector("values", values, self.mean), self._laws("density")
        laws = Marginals(weights, *(x[..., component, None] for x in moments))
        found = densities(laws, values.ravel())[..., 0]
        return found if values.ndim else found[..., 0]

    def _laws(self, subject: str) -> Marginals:
        mean, var = self.mean[..., None, :], self.var[..., None, :]
        if self._marginals is not None:
            return self._marginals
        if self.state.particles is None:
            return Marginals(jnp.ones_like(mean[..., 0]), mean, var)
        if (x := self.particles) is None:
            raise ValueError(
                f"`{subject}` needs an ensemble's particles. Run with `save=Save(particles=True)`."
            )
        weights = (
            jnp.full_like(x[..., 0], 1 / x.shape[-2]) if self.weights is None else self.weights
        )
        # This is half of Silverman's bandwidth, which would blur several modes.
        share = 0.25 * (weights**2).sum(-1)[..., None, None] ** 0.4
        return Marginals(weights, x, jnp.broadcast_to(share * var, x.shape))

    def to_frame(
        self,
        names: Sequence[Hashable] | None = None,
        *,
        predictions: bool | Sequence[Hashable] = False,
    ) -> "pd.DataFrame":
        """A pandas frame with the columns `<name>` and `<name>_std` for each state component.

        Its index is the times, as dates if the data came with dates.

        Args:
            names: One for each component; by default x0, x1, …
            predictions: Adds such columns for `y_mean` and the root of `y_var`. It is a name for
                each channel, or `True` for y0, y1, …
        """
        import pandas as pd

        if self.mean.ndim != 2:
            raise ValueError(
                "`to_frame` takes one result, but this is a batch of shape "
                f"{self.mean.shape[:-2]}. "
                "Pick a member with `jax.tree.map(lambda x: x[k], result)`."
            )
        columns = _columns("names", names, "x", self.mean, self.var)
        if predictions is not False:
            given = None if predictions is True else predictions
            more = _columns("predictions", given, "y", self.y_mean, self.y_var)
            if shared := [name for name in more if name in columns]:
                raise ValueError(f"`names` and `predictions` both give the column {shared[0]!r}.")
            columns |= more
        return pd.DataFrame(np.stack(list(columns.values()), 1), time_index(self), list(columns))


class _Outcome(Protocol):
    """What a verb returns: a `Result` or a `Comparison`."""

    _clock: Clock
    _doubts: Doubts
    ok: Bool[Array, ""]
    trusted: Bool[Array, ""]

    @property
    def _calendar(self) -> AnyCalendar | None: ...


Outcome = TypeVar("Outcome", bound=_Outcome)


def doubts_of(result: _Outcome) -> list[str]:
    """The messages that `Result.doubts` returns."""
    if is_traced((result._doubts, result.ok)):
        raise TypeError(
            "`doubts` needs known values, but the result is traced. Return the result from "
            "`jit` or `vmap` first, or use `trusted`."
        )
    return result._doubts.messages(result._calendar, result.ok)


def time_index(result: _Outcome) -> "pd.Index":
    """The rows' times as the index of a frame, and as dates if the data came with dates."""
    import pandas as pd

    clock, calendar = result._clock, result._calendar
    index = pd.Index(np.asarray(clock.read())) if calendar is None else calendar.to_index(clock)
    return index.rename("time")


def deliver(result: Outcome, status: Status, throw: bool) -> Outcome:
    """Raises the run's fault if `throw`, and warns of its doubts.

    Only a public function may call it, since the warnings point at that function's caller.
    """
    # A run that can be trusted pays only for reading this one flag.
    if not is_traced(result.trusted) and np.asarray(result.trusted):
        return result
    result = status.enforce(result) if throw else result
    if not is_traced(result._doubts):
        for message in result._doubts.messages(result._calendar):
            warnings.warn(message, FilterWarning, stacklevel=3)
    return result


def trimmed(result: Result, length: int, every: int) -> Result:
    """The result of a padded record, cut back to its `length` rows of which every k-th was kept."""
    padded, kept = {name: getattr(result, name) for name in THINNED}, -(-length // every)
    thinned = jax.tree.map(lambda x: first_rows(x, kept), padded)
    return edited(result, log_likelihoods=first_rows(result.log_likelihoods, length), **thinned)


def first_rows(x: jax.Array, rows: int) -> jax.Array:
    """`x[:rows]` of an array on a CPU, with no copy and no program to compile."""
    place = x.sharding if x.committed else None
    return jax.device_put(np.asarray(x)[:rows], place, may_alias=True)


def with_structure_of(given: State | None, result: Result) -> Result:
    """Keeps the pytree structure of a traced state from an older file, so that it can be a carry.

    Such a state has no `reference`, or has one level of inflation for all the channels.
    """
    before, after = given and given._belief, result.state._belief
    if not (isinstance(before, Ensemble) and isinstance(after, Ensemble) and is_traced(given)):
        return result
    if before.reference is None:
        after = dataclasses.replace(after, reference=None)
    if getattr(before.inflation_level, "ndim", None) == 0 and after.inflation_level is not None:
        after = dataclasses.replace(after, inflation_level=after.inflation_level.mean())
    return dataclasses.replace(result, state=dataclasses.replace(result.state, _belief=after))


def _as_vector(name: str, values: RealArrayLike, like: Array) -> Array:
    if (array := as_float(name, values)).ndim > 1:
        raise ValueError(f"`{name}` must be a number or a list, but has shape {array.shape}.")
    return array.astype(like.dtype)


def _columns(
    argument: str, names: Sequence[Hashable] | None, letter: str, mean: Array, var: Array
) -> dict[Hashable, np.ndarray]:
    """Each mean and its standard deviation, by name."""
    count = mean.shape[1]
    if names is None:
        names = [f"{letter}{k}" for k in range(count)]
    names = [names] if isinstance(names, str) else list(names)
    labels = [label for name in names for label in (name, f"{name}_std")]
    if len(names) != count or len(set(labels)) != 2 * count:
        raise ValueError(f"`{argument}` must hold {count} different name(s), but is {names}.")
    values = np.stack([np.asarray(mean), np.sqrt(np.asarray(var))], 2).reshape(-1, 2 * count)
    return dict(zip(labels, values.T, strict=True))
