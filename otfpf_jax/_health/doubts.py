"""Reasons not to trust a run that succeeded: as arrays, and as messages."""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import edited
from .._checks import Flag, backend
from .._data.calendars.rows import AnyCalendar
from .._data.clock import Clock
from .._filters.base import AbstractFilter
from .._jax.branches import select
from .._models.base import AbstractModel
from .._models.linear import is_linear

_DOUBLE = 'Call `jax.config.update("jax_enable_x64", True)` before making any array'
# Each kind's message, in the order in which they are given. The numbered fields are a
# `Doubt`'s numbers, and the named ones are advice that depends on the `Setting`.
KINDS = {
    "rounded times": (
        "From {when}, the times are in single precision, which resolves only about {0:.2g} there, "
        "so their spacing may be lost. `jit` rounds its arguments like that. Make the record "
        f"outside `jit` from NumPy's float64, or count from a nearby origin. Or: {_DOUBLE}."
    ),
    "rounded mean": (
        "From {when}, single precision cannot hold the estimate to 0.05 standard deviations: the "
        f"values are too large for their uncertainty, or the prior is too wide. {_DOUBLE}, or "
        "subtract a nearby constant from the data and the prior's mean."
    ),
    "rounded variance": (
        "From {when}, single precision cannot hold the variance to 0.5%: it changes too little in "
        f"each of too many steps. {_DOUBLE}, or use fewer rows."
    ),
    "rounded t": (
        "From {when}, the model's functions get a `t` that single precision has rounded by a good "
        f"part of a step. {_DOUBLE}, or count from a nearby `origin`."
    ),
    "zero variance": (
        "From {when}, derivatives are right only for changes that leave the zero variances in `R` "
        "and in the prior at zero, since an ensemble or a smoother has no spread there to vary. "
        "To move them, start from a small positive value, or use `run` with `Kalman()`."
    ),
    "outlier": (
        "At {when}, channel {0:.0f} is {1:.4g} standard deviations from its forecast, which spoils "
        "the estimates that follow. If the reading is a code for a missing value, such as -999, or "
        "a glitch, replace it with NaN. If it is real, check its unit and the prior, and that "
        "{noises} are not far too small.{dynamics}"
    ),
    "overinflated": (
        "By {when}, {widening} has made the variance of state component {0:.0f} at least ten "
        "times larger, since it also widens what the rows do not observe. Use "
        '`inflation="adaptive"`, which widens only what each update has shrunk, or a larger Q.'
    ),
    "collapse": (
        "At {when}, the weights collapsed onto {0:.1f} effective particles of {1:.0f}, so the "
        "variance and the likelihood are unreliable. The prior is too wide, the sensor too precise "
        "or the channels too many for this number of particles, or else the reading is wrong. Use "
        "more particles, or a filter without weights, such as `OTFPF`."
    ),
    "large": (
        "From about {when}, the innovations are far too large: those of channel {0:.0f} reach at "
        "least {1:.1f} times their predicted size. The filter has lost the track, or {noises} are "
        "too small.{dynamics} Estimate the noises with `fit`.{ensemble}"
    ),
    "correlated": (
        "From about {when}, the innovations are correlated in time: by {1:.2f} at lag {2:.0f} in "
        "channel {0:.0f}. The model lacks something, such as a trend, a cycle or an input, or "
        "{noises} are out of proportion.{dynamics} Look at `plot.autocorrelation`, and estimate "
        "the noises with `fit`."
    ),
    # A pickled result has its doubts by position, so a new kind goes last.
    "unresolved": (
        "At {when}, and in {1:.0f} row(s) in all, {0:.0f} points could not hold the posterior, so "
        "the moments and the likelihood may be wrong. It has too many dimensions or modes for "
        "them, the model bends too much between them, or a reading lies beyond the last. Raise n "
        "until the result settles, or use `BootstrapFilter` with many particles."
    ),
    "one pass": (
        "At {when}, a reading in channel {0:.0f} met a forecast far wider than its law, and left a "
        "posterior that no Gaussian fits. One pass cannot take back that error, so the moments and "
        "the likelihood may be far off. Use `Laplace()`, which looks at the whole path, or a "
        "narrower prior."
    ),
    "unsettled": (
        "The search for the most probable path has not settled: its next step would be {0:.3g} "
        "standard deviations, most of them at {when}. The posterior may have several modes, or the "
        "model a kink. Use `MixtureFilter(n)` in a few dimensions, or else `BootstrapFilter(n)`."
    ),
    "second mode": (
        "The posterior has a second mode, which differs from {when} and has about {0:.0f}% of the "
        "mass. The result covers the most probable one alone. Narrow the prior to one of them, or "
        "use `MixtureFilter(n)` or `BootstrapFilter(n)`."
    ),
    "skewed": (
        "At {when}, the posterior is too skewed for a Gaussian about its mode, as it is where the "
        "readings bound a state on one side alone. Draws seldom reach its long tail, and so do "
        "not correct that. Narrow the prior, or use `MixtureFilter(n)` or `BootstrapFilter(n)`."
    ),
    "uneven": (
        "The weights are too uneven to trust: at {when}, {0:.1f} of the {1:.0f} draws were "
        "effective. The posterior is far from the Gaussian about its mode, or the record is too "
        "long for them. Raise `draws`, or use `MixtureFilter(n)` or `BootstrapFilter(n)`."
    ),
    "coarse": (
        "Before {when}, the dynamics bend too much for the noise between two rows to be normal, "
        "and weights cannot correct that. Put rows of NaN between them, or use `MixtureFilter(n)` "
        "or `BootstrapFilter(n)`."
    ),
    "diffuse": (
        "By {when}, the data have not settled state component(s) {components}, so the variance "
        "there is still infinite and the mean says nothing. Either no reading depends on them, as "
        "with a regressor that is always zero, or the readings cannot tell them apart, or there "
        "are too few rows. Give them a finite prior, or leave one out."
    ),
    "weak": (
        "By {when}, the readings say nothing, or no more than rounding could, of where state "
        "component(s) {components} started. So an infinite variance there may have been lost, and "
        "the likelihood with it. The model forgets that start before it is read, or nearly repeats "
        "it in another component. Give a finite prior to what is stable, and centre any regressor."
    ),
    "ancestors": (
        "At {when}, and in {1:.0f} row(s) in all, the smoothed paths have too few ancestors "
        "({0:.1f} effective ones), so their spread there is too small and their mean is noisy. "
        "Each resampling ends some lines. Use more particles, or smooth overlapping pieces, each "
        "from a `state=`."
    ),
}
# The kinds that are about a method's own approximation, and not about the model or the precision.
OF_APPROXIMATION = (
    "collapse",
    "unresolved",
    "one pass",
    "unsettled",
    "second mode",
    "skewed",
    "uneven",
    "coarse",
)
_FIELDS = 3
# A number in single precision holds so many flags.
_FLAGS = 24
_FAILED = "The run failed, so its values mean nothing. With `throw=True` it says why."


class FilterWarning(UserWarning):
    """A result was returned, but should not be trusted.

    The message says from which row, the likely cause and what to do. Under `jit` or `vmap` there
    is no warning: read `Result.trusted` and `Result.doubts()`.

    Examples:
        >>> import warnings
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> with warnings.catch_warnings(action="ignore", category=fpf.FilterWarning):
        ...     result = fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, -999, 1.5]))
        >>> print(result.trusted, result.doubts()[0])
        False At t = 1 (row 1), channel 0 is 632 standard deviations from its forecast, ...
    """


class Doubt(NamedTuple):
    """One possible reason for a warning: whether it holds, its first row, and numbers to show."""

    present: Bool[Array, ""]
    row: Int[Array, ""]
    numbers: tuple = ()

    @staticmethod
    def first(bad: Bool[Array, " T"], *numbers: ArrayLike) -> "Doubt":
        """A doubt wherever `bad`. Each number is a scalar, or has an entry for each row."""
        row = jnp.argmax(bad)
        return Doubt(
            bad[row], row, tuple(jnp.asarray(x)[row] if jnp.ndim(x) else x for x in numbers)
        )

    @staticmethod
    def of_components(bad: Bool[Array, " d"], row: Int[Array, ""] | int) -> "Doubt":
        """A doubt about some components. It stores the first, and flags for those after it."""
        first, most = bad.argmax(), 2 * _FLAGS
        # The last flag stands for all the components from there on.
        places = (jnp.arange(len(bad)) - first).clip(0, most - 1)
        flags = jnp.zeros(most, bool).at[places].max(bad).reshape(2, _FLAGS)
        words = jnp.where(flags, 2 ** np.arange(_FLAGS, dtype=np.int32)[None], 0).sum(1)
        return Doubt(bad.any(), jnp.asarray(row), (first, *words))

    def unless(self, explained: Bool[Array, ""]) -> "Doubt":
        """The same, but absent if something else explains it."""
        return self._replace(present=self.present & ~explained)


class Setting(NamedTuple):
    """What kind of model and filter ran, which decides the advice that fits."""

    discrete: bool
    linear: bool
    sensor: bool
    particles: bool
    inflation: bool
    jitter: bool

    @staticmethod
    def of(model: AbstractModel, filter: AbstractFilter) -> "Setting":
        """The setting of a run of this filter on this model."""
        options = (hasattr(filter, name) for name in ("n", "inflation", "jitter"))
        return Setting(model.discrete, is_linear(model), model.sensor is not None, *options)

    def advice(self) -> dict[str, str]:
        """The named fields of the messages in `KINDS`."""
        rate = "a rate of change in continuous time, and not"
        dynamics = {
            (False, True): f"A is {rate} a transition matrix",
            (False, False): f"`drift` returns {rate} the next state",
            (True, True): "F is the transition matrix of one unit of the data's time",
            (True, False): "`step` returns the next state, and not its change",
        }[self.discrete, self.linear]
        more = " Give the ensemble more particles" + " or `inflation`" * self.inflation + "."
        return {
            "noises": "Q and the sensor's scatter" if self.sensor else "Q and R",
            "dynamics": f" Check that {dynamics}.",
            "widening": "`jitter` or `inflation`" if self.jitter else "`inflation`",
            "ensemble": more if self.particles else "",
        }


class Doubts(eqx.Module):
    """For each of `KINDS`, the first row or else −1, its time, and the numbers for its message.

    The `Setting` is an array, so that the results of different models and filters can be stacked.
    """

    rows: Int[Array, " kinds"]
    clock: Clock
    numbers: Float[Array, "kinds fields"]
    setting: Bool[Array, " flags"]

    @staticmethod
    def of(doubts: dict[str, Doubt], clock: Clock, setting: Setting) -> "Doubts":
        """Collects doubts by kind, inside a compiled program."""
        assert doubts.keys() <= KINDS.keys()
        absent = Doubt(jnp.array(False), jnp.array(0))
        found = [doubts.get(kind, absent) for kind in KINDS]
        present = jnp.array([f.present for f in found])
        rows = jnp.where(present, jnp.array([f.row for f in found], jnp.int32), -1)
        padded = [f.numbers + (0,) * (_FIELDS - len(f.numbers)) for f in found]
        numbers = jnp.where(present[:, None], jnp.array(padded, jnp.float32), 0)
        return lax.stop_gradient(
            Doubts(rows, clock[jnp.maximum(rows, 0)], numbers, jnp.array(setting))
        )

    def only_if(self, ok: Bool[Array, ""]) -> "Doubts":
        """The doubts if the run is `ok`, and else none, since its values then mean nothing."""
        return edited(
            self, rows=jnp.where(ok, self.rows, -1), numbers=jnp.where(ok, self.numbers, 0)
        )

    def then(self, other: "Doubts") -> "Doubts":
        """These doubts, and the other's of each kind that these lack."""
        own, others = ((x.rows, x.clock, x.numbers) for x in (self, other))
        return Doubts(*jax.vmap(select)(self.rows >= 0, own, others), self.setting)

    def without(self, *kinds: str) -> "Doubts":
        """The doubts of all the other kinds."""
        dropped = np.broadcast_to([name in kinds for name in KINDS], self.rows.shape)
        return edited(self, rows=backend(self.rows).where(dropped, -1, self.rows))

    @property
    def none(self) -> Bool[Array, ""]:
        """Whether there is no doubt."""
        return (self.rows < 0).all(-1)

    def messages(self, calendar: AnyCalendar | None, ok: Flag = True) -> list[str]:
        """What is doubted, and for a batch in which member. The values must be known."""
        rows = np.asarray(self.rows)
        untrusted = (rows >= 0).any(-1) | ~np.asarray(ok)
        host, ok = jax.tree.map(np.asarray, self), np.broadcast_to(np.asarray(ok), untrusted.shape)
        messages = []
        for member in map(tuple, np.argwhere(untrusted).tolist()):
            name = member[0] if len(member) == 1 else member
            suffix = f" (Member {name} of the batch.)" if member else ""
            texts = host._describe(member, calendar) if ok[member] else [_FAILED]
            messages += [text + suffix for text in texts]
        return messages

    def _describe(self, member: tuple, calendar: AnyCalendar | None) -> Iterator[str]:
        clock, advice = self.clock[member], Setting(*self.setting[member].tolist()).advice()
        for k, (row, message) in enumerate(zip(self.rows[member], KINDS.values(), strict=False)):
            if row >= 0:
                when = f"{_time(clock[k : k + 1], calendar)} (row {row})"
                numbers = self.numbers[member][k].tolist()
                listed = _components(*map(int, numbers)) if "{components}" in message else ""
                yield message.format(*numbers, when=when, components=listed, **advice)


def _components(first: int, low: int, high: int) -> str:
    """The list that `Doubt.of_components` has stored."""
    flags, last = low + (high << _FLAGS), 2 * _FLAGS - 1
    listed = ", ".join(str(first + k) for k in range(last) if flags >> k & 1)
    return listed + " and more" * (flags >> last)


def _time(clock: Clock, calendar: AnyCalendar | None) -> str:
    if calendar is not None:
        return calendar.to_index(clock).astype(str)[0]
    # By way of text, so that single precision shows only the digits that it has.
    return f"t = {float(str(clock.read()[0])):.12g}"
