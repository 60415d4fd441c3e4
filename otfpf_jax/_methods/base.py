"""The contract between a filter and the engine.

A filter turns a model and a `Task` into a method. The method says how to start, how to go through
a block of rows, and in its `Capabilities` what it can do. The engine gives it the rows as an
`AbstractBlock`, and keeps to itself how they are padded, cut and batched.
"""

import abc
import enum
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._beliefs.base import AbstractBelief, Layout
from .._beliefs.starts import AbstractStart
from .._checks import Fault, Flag, Status, numerical_fault
from .._forecasts.base import Keys
from .._models.base import AbstractModel, example_state
from .._models.intervals import Interval
from .._modules import LightModule
from .._updates.base import Narrowing

Carry = TypeVar("Carry")
Output = TypeVar("Output")
# From a belief to the part of it that the caller wants to keep.
TakeSnapshot = Callable[[AbstractBelief], PyTree]


class Purpose(enum.Enum):
    """What a run is for. A method may leave out whatever will not be read."""

    # All that a `Result` holds.
    ESTIMATES = enum.auto()
    # The likelihood with its derivatives, and the innovations.
    FIT = enum.auto()
    # The likelihood's value alone.
    CHECK = enum.auto()


class Task(NamedTuple):
    """What a filter is asked to do.

    Attributes:
        increments: Whether the data are `Increments`, and not `Samples`.
        channels: The number m of channels.
        smoothing: Whether a smoother follows, so that each step must give its backward kernel.
        parallel: Whether the user asked for the parallel-in-time form of the filter.
        uncertain_start: Whether the first belief may have a variance although the prior has none.
        purpose: How much of the outcome will be read.
        diffuse: Whether the first belief may have an infinite variance.
    """

    increments: bool
    channels: int
    smoothing: bool = False
    parallel: bool = False
    uncertain_start: bool = False
    purpose: Purpose = Purpose.ESTIMATES
    diffuse: bool = False

    @property
    def integrals(self) -> int:
        """How many integrals of the output are observed: one for each channel, or none."""
        return self.channels * self.increments


class UndefinedGradients(NamedTuple):
    """For each covariance, whether a method has no derivative in it where it is zero.

    Particles spread as the square root of a variance, and that has no slope at zero.
    """

    prior: Flag = False
    Q: Flag = False
    R: Flag = False


class Capabilities(NamedTuple):
    """All that the rest of the library knows about a method.

    Attributes:
        layout: The form of its belief, which a resumed state must have too.
        undefined_gradients: Where its derivatives would be wrong.
        exact: Its results depend on the model's values alone, and not on the form they are in.
        parallel: It has no loop as long as the record.
        whole_record: It must be given all the rows in one block.
        takes_sensors: It takes channels whose noise is not normal.
        uses_transitions: It needs each interval's exact `transition`.
        fixed_dt: Its solver's longest step, if the steps follow from that and the times alone.
        needs_known_start: It is right only if the first belief has no variance.
        holds_points: Its likelihood and its gradient each approximate the true ones, so that the
            one is not quite the slope of the other.
        draws: How many paths it draws, although its belief has no particles.
    """

    layout: Layout
    undefined_gradients: UndefinedGradients
    exact: bool = False
    parallel: bool = False
    whole_record: bool = False
    takes_sensors: bool = False
    uses_transitions: bool = False
    fixed_dt: float | None = None
    needs_known_start: bool = False
    holds_points: bool = False
    draws: int = 0


class CovarianceInputs(NamedTuple):
    """The arrays, besides the times and gaps, from which a method's covariances follow.

    The members of a batch can share one covariance pass if they agree in all of these. The two
    groups say whether it pays to compare the members' values.
    """

    often_equal: PyTree
    seldom_equal: PyTree


class Readings(NamedTuple):
    """How each row's observation compared with its forecast.

    The fields are those of `Result`, but for `whitening`, which is that of a `Report`.
    """

    innovations: Float[Array, "T m"]
    y_mean: Float[Array, "T m"]
    y_var: Float[Array, "T m"]
    log_likelihoods: Float[Array, " T"]
    inflation: Float[Array, " T"] | None = None
    whitening: Float[Array, "T m"] | None = None


class PathHealth(NamedTuple):
    """How well a method over the whole path has done in each row.

    Attributes:
        steps: Zero if the search has settled. Else the square of the step that it would take next,
            in standard deviations.
        rivals: The mass of another mode that differs in this row, as a multiple of the best one's.
        shifts: Roughly how far the mean lies from the mode, in standard deviations.
        sizes: The draws' effective sample size where they were resampled or ended, else their
            number.
        bends: How far the dynamics bend within a transition that is taken to be Gaussian, in
            standard deviations of its noise.
    """

    steps: Float[Array, " T"]
    rivals: Float[Array, " T"]
    shifts: Float[Array, " T"]
    sizes: Float[Array, " T"] | None
    bends: Float[Array, " T"] | None


class Settling(NamedTuple):
    """How the data have dealt with a diffuse start.

    Attributes:
        readings: Those that made an infinite variance finite, and so have no innovation.
        left: The components whose variance is still infinite at the end of each row's block.
        weak: The entries of the start that are by then still free, or within rounding of it.
    """

    readings: Bool[Array, "T m"]
    left: Bool[Array, "T d"]
    weak: Bool[Array, "T q"]


class Track(NamedTuple):
    """What a filter gives for every row, whichever rows the user keeps.

    Attributes:
        mean: It is only watched. After a diffuse start, it and `var` are of the finite part.
        backward: If a smoother follows, the backward kernels, or else what the method's own
            `backward_pass` needs.
        ess: The effective sample size, if the particles have weights.
        unresolved: As in `Report`.
        narrowing: As in `Report`.
    """

    mean: Float[Array, "T d"]
    var: Float[Array, "T d"]
    readings: Readings
    backward: PyTree
    ess: Float[Array, " T"] | None
    unresolved: Bool[Array, " T"] | None = None
    narrowing: Narrowing | None = None
    path: PathHealth | None = None
    settling: Settling | None = None


class Advance(NamedTuple, Generic[Carry, Output]):
    """The outcome of going through some rows.

    Attributes:
        carry: What the rows that follow start from.
        rows: An entry for each row.
        snapshots: An entry for each row that is kept.
        status: The first fault, with its row.
    """

    carry: Carry
    rows: Output
    snapshots: PyTree
    log_likelihood: Float[Array, ""]
    status: Status


class AbstractBlock(abc.ABC):
    """Consecutive rows of a record, and the ways in which a method may go through them."""

    @property
    @abc.abstractmethod
    def task(self) -> Task:
        """What the filter is asked to do."""

    @property
    @abc.abstractmethod
    def observed(self) -> Bool[Array, "T m"]:
        """Which channels are observed in each row."""

    @abc.abstractmethod
    def interval(self, row: Int[Array, ""] | int) -> Interval:
        """The interval that ends at this row."""

    @abc.abstractmethod
    def keys(self, row: Int[Array, ""]) -> Keys:
        """The random keys of this row."""

    @abc.abstractmethod
    def map(self, function: Callable[..., Output], *extras: PyTree) -> Output:
        """`function(interval, *extras)` for all the rows at once."""

    @abc.abstractmethod
    def scan(
        self,
        step: Callable[[Carry, Interval, PyTree], tuple[Carry, Output]],
        carry: Carry,
        extras: PyTree,
        snapshot: Callable[[Carry], PyTree] | None = None,
        cut: Callable[[Carry], Carry] = lax.stop_gradient,
    ) -> tuple[Carry, Output, PyTree]:
        """The time loop. `step(carry, interval, extra)` gives the next carry and an output.

        Returns the last carry, each row's output, and `snapshot(carry)` after each kept row.
        In the rows at which derivatives are truncated, the carry goes through `cut`.
        """

    @abc.abstractmethod
    def scan_until_settled(
        self,
        step: Callable[[Carry, Interval], tuple[Carry, Output]],
        carry: Carry,
        settled: Callable[[Carry, Carry], Bool[Array, ""]],
    ) -> tuple[Carry, Output, Bool[Array, " T"]]:
        """`scan`, without derivatives, for a recursion that ignores the data and may converge.

        Once a step is `settled(before, after)`, the rows that have the same matrices and gaps may
        reuse its output. Returns the last carry, each row's output, and which rows reused one.
        """

    @abc.abstractmethod
    def without_data(self) -> "AbstractBlock":
        """The same times and gaps. What is computed from these alone is shared under `vmap`."""

    @abc.abstractmethod
    def with_noise(self, variances: Float[Array, " m"]) -> "AbstractBlock":
        """The same rows, with independent normal noise added in each channel."""

    @abc.abstractmethod
    def kept(self, rows: Output) -> Output:
        """Of something with an entry for each row, the entries of the rows that are kept."""

    @abc.abstractmethod
    def truncated(self, rows: Output) -> Output:
        """The same values, without derivatives in the rows at which those are truncated."""


class Lineage(NamedTuple):
    """Weighted paths, each of which is a last particle's line of ancestors.

    Attributes:
        sizes: The effective number of different ancestors in each row.
    """

    particles: Float[Array, "T n d"]
    weights: Float[Array, "T n"]
    sizes: Float[Array, " T"]


class AbstractBackwardPass(abc.ABC):
    """The way back through a record, for a method whose posterior is no chain of its kernels."""

    @abc.abstractmethod
    def smoothed(self) -> AbstractBelief:
        """The law of each row's state given all the data, stacked."""

    @abc.abstractmethod
    def paths(self, n: int, key: PRNGKeyArray) -> Float[Array, "n T d"]:
        """n independent paths given all the data."""

    def lineage(self) -> Lineage | None:
        """The paths that those are chosen from, if they are a finite set."""
        return None


class AbstractMethod(LightModule):
    """A filter's parts, chosen for one model and one task."""

    start: AbstractStart

    @abc.abstractmethod
    def capabilities(self, d: int, task: Task) -> Capabilities:
        """What it can do with a state of d components."""

    @abc.abstractmethod
    def advance(
        self,
        model: AbstractModel,
        belief: AbstractBelief,
        block: AbstractBlock,
        snapshot: TakeSnapshot,
    ) -> Advance[AbstractBelief, Track]:
        """Carries the belief through a block, either a row at a time or all at once."""

    def covariance_inputs(
        self, model: AbstractModel, belief: AbstractBelief
    ) -> CovarianceInputs | None:
        """What its covariances follow from, or `None` if they depend on the observed values."""
        return None

    def one_pass(self) -> "AbstractMethod":
        """The method that carries its belief from one row to the next."""
        return self

    @property
    def has_backward_pass(self) -> bool:
        """Whether it has a way back of its own, in place of Rauch, Tung and Striebel's."""
        return False

    def backward_pass(
        self, model: AbstractModel, beliefs: AbstractBelief, backward: PyTree, padding: Array | None
    ) -> AbstractBackwardPass:
        """That way, from each row's belief, the track's `backward`, and which rows were added."""
        raise NotImplementedError


def overflow(model: AbstractModel, present: Flag = True) -> Fault:
    """The fault of an estimate or a likelihood that is not finite."""
    message = (
        "the estimate overflowed or became NaN. Look for an unstable mode that is not observed"
    )
    message += ", or a function that returns NaN." if model.has_functions else "."
    if not model.discrete:
        message += " With a solver, try a smaller `dt` or `solver=None`."
    if example_state(model).dtype == np.float32:
        message += " Single precision may be too little: try `jax_enable_x64`."
    return numerical_fault(present, message)
