"""The facts that choose a run's compiled program."""

from typing import NamedTuple


class Plan(NamedTuple):
    """What is known of a run before it is compiled."""

    continuous: bool  # The data are increments.
    channels: int
    even: bool | None  # The times are evenly spaced; `None` if that shows only at run time.
    noiseless: bool  # Q is zero.
    linked: bool = False  # Each step reports its link to the state before it, for smoothing.
    parallel: bool = False  # No loop may be as long as the record.
    noisy_sensor: bool = False  # R is known to be positive definite.
    cells: int | None = None  # No interval holds more steps of a fixed `dt`.
    ramped: bool = False  # The inputs are joined by straight lines.
    dose_due: bool = False  # The run goes on from a row whose impulse is still to come.
