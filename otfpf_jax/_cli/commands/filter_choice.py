"""The flags that choose a filter."""

import argparse
from collections.abc import Callable

import jax
from jaxtyping import PRNGKeyArray

import otfpf_jax as fpf
from otfpf_jax._cli import limits
from otfpf_jax._cli.errors import CommandError
from otfpf_jax._filters.base import AbstractFilter
from otfpf_jax._fitting.default_filter import default_filter
from otfpf_jax._models.base import AbstractModel

_GAUSSIAN_FILTERS: dict[str, Callable[[], AbstractFilter]] = {
    "kalman": fpf.Kalman,
    "ekf": fpf.EKF,
    "ukf": fpf.UKF,
}
_ENSEMBLE_FILTERS: dict[str, Callable[[int], AbstractFilter]] = {
    "otfpf": fpf.OTFPF,
    "fpf": fpf.FPF,
    "deterministic-fpf": fpf.DeterministicFPF,
    "enkf": fpf.EnKF,
    "bootstrap": fpf.BootstrapFilter,
    "etpf": fpf.ETPF,
    "mixture": fpf.MixtureFilter,
}
_DEFAULT_PARTICLES = 100


def add_filter_options(parser: argparse.ArgumentParser) -> None:
    """Add `--filter`, `-n` and `--seed`."""
    add, names = parser.add_argument, [*_GAUSSIAN_FILTERS, *_ENSEMBLE_FILTERS, "laplace"]
    add(
        "--filter",
        type=str.lower,
        choices=names,
        metavar="NAME",
        help=", ".join(names) + "; by default kalman where that is exact, and otherwise ukf, or "
        "laplace from an infinite variance",
    )
    add(
        "-n",
        "--particles",
        type=whole_number(2, limits.PARTICLES),
        metavar="N",
        help=f"the ensemble's size (default {_DEFAULT_PARTICLES}), or laplace's draws (default 0)",
    )
    add("--seed", type=whole_number(0, 2**32 - 1), default=0, help="the random seed (default 0)")


def chosen_filter(arguments: argparse.Namespace, model: AbstractModel) -> AbstractFilter:
    """The filter that the flags name, or else the one that suits the model."""
    name, particles = arguments.filter, arguments.particles
    if name == "laplace":
        return fpf.Laplace(particles or 0)
    if name not in _ENSEMBLE_FILTERS:
        filter = _GAUSSIAN_FILTERS[name]() if name else default_filter(model)
        if particles is not None:
            kind = type(filter).__name__
            raise CommandError(f"the {kind} filter has no particles. Add --filter otfpf, say.")
        return filter
    particles = particles or _DEFAULT_PARTICLES
    if name in ("etpf", "mixture") and particles > limits.PAIRED_PARTICLES:
        raise CommandError(f"{name} takes at most {limits.PAIRED_PARTICLES:,} particles.")
    return _ENSEMBLE_FILTERS[name](particles)


def series_key(arguments: argparse.Namespace, index: int) -> PRNGKeyArray:
    """The key of the series at this place in the file, so that each has its own random numbers."""
    key = jax.random.key(arguments.seed)
    return jax.random.fold_in(key, index) if index else key


def whole_number(least: int, most: int) -> Callable[[str], int]:
    """An argparse type for whole numbers from `least` to `most`."""

    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"expected a whole number from {least} to {most:,}")
        return int(text)

    return parse
