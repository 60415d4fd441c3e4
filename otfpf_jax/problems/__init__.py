"""Ready-made models for tests, benchmarks and examples. Their arguments may be traced."""

from ._benes import benes
from ._brownian import brownian
from ._double_well import double_well
from ._lorenz63 import lorenz63
from ._lorenz96 import lorenz96, ring_distances
from ._oscillator import oscillator

__all__ = [
    "benes",
    "brownian",
    "double_well",
    "lorenz63",
    "lorenz96",
    "oscillator",
    "ring_distances",
]
