"""The base of the pytrees that every call makes or reads."""

import equinox as eqx


class LightModule(eqx.Module):
    """An `eqx.Module` whose attributes are read at Python's own speed.

    Equinox looks at each attribute, to make a pytree of any bound method. That took a third of the
    time of a run over one row, and nobody passes these classes' methods to `jit`.
    """

    __getattribute__ = object.__getattribute__
