"""The types and checks of the options that several filters take."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal, TypeAlias

from jaxtyping import Array, Float

from .._arrays import RealArrayLike, as_number
from .._checks import Fault, not_positive
from .._methods.adaptive import Adaptive
from .._updates.gains import AbstractGain, ConstantGain
from .._updates.localization import Localization, TaperLike

if TYPE_CHECKING:
    import diffrax

Solver: TypeAlias = "diffrax.AbstractSolver | None"
Controller: TypeAlias = "diffrax.PIDController | diffrax.ConstantStepSize | None"
Init: TypeAlias = Literal["iid", "matched"]
# A name that ends in `Like` is what a user may pass, and the plain name is what a filter stores.
InflationLike: TypeAlias = RealArrayLike | Literal["adaptive"] | Adaptive
Inflation: TypeAlias = Float[Array, ""] | Adaptive

CONSTANT_GAIN = ConstantGain()


def is_matched(init: Init) -> bool:
    """Whether the option `init` asks for first particles with the prior's exact moments."""
    if init not in ("iid", "matched"):
        raise ValueError(f'`init` must be "iid" or "matched", but is {init!r}.')
    return init == "matched"


def as_inflation(inflation: InflationLike) -> Inflation:
    """Reads the option `inflation`."""
    if not isinstance(inflation, str | Adaptive):
        return as_number("inflation", inflation)
    if inflation not in ("adaptive", Adaptive()):
        raise ValueError(f'`inflation` must be a number or "adaptive", but is {inflation!r}.')
    return Adaptive()


def as_localization(taper: TaperLike | None) -> Localization | None:
    """Reads the option `localization`."""
    return None if taper is None else Localization(taper)


def as_gain(gain: AbstractGain, localization: TaperLike | None) -> AbstractGain:
    """Reads the option `gain`. Only the constant gain can be localized."""
    if not isinstance(gain, AbstractGain):
        raise TypeError(
            "`gain` must be `ConstantGain()`, `GalerkinGain(basis)` or `DiffusionMapGain()`, "
            f"but is {gain!r}."
        )
    if localization is not None and not isinstance(gain, ConstantGain):
        raise ValueError(
            f"`localization` works with `ConstantGain()`, but the gain is a {type(gain).__name__}."
        )
    return gain


def option_faults(
    inflation: Inflation,
    localization: Localization | None = None,
    gain: AbstractGain = CONSTANT_GAIN,
) -> Iterator[Fault]:
    """What can be wrong with the values of these options."""
    if not isinstance(inflation, Adaptive):
        yield not_positive("inflation", inflation)
    yield from gain.faults()
    if localization is not None:
        yield from localization.faults()
