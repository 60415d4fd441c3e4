"""The entry point: parse the arguments, run one subcommand, report a failure briefly."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from types import ModuleType
from typing import Any, NoReturn

import jax

import otfpf_jax as fpf
from otfpf_jax._cli.cache import chosen_store
from otfpf_jax._cli.commands import comparing, demo, filtering, fitting, paper
from otfpf_jax._cli.errors import CommandError
from otfpf_jax._engine.programs import keeping_programs
from otfpf_jax._jax.versions import HAS_FUSION_EMITTERS_OPTION

# Each has `add_parser(subparsers)`, which sets `handler`: a function of the parsed arguments
# that returns None or an exit status, and raises CommandError for what the user can fix.
COMMANDS: tuple[ModuleType, ...] = (filtering, fitting, comparing, demo, paper)

_FAILURE, _BAD_USAGE, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation in a user's script would break as soon as a similar flag was added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_USAGE, f"otfpf: error: {message}\nSee `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of `otfpf` and all its subcommands."""
    summary = "Filter, smooth and forecast time series, and fit and score their models."
    parser = _Parser(prog="otfpf", description=summary)
    parser.add_argument("--version", action="version", version=f"otfpf {version('otfpf-jax')}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        command.add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run `otfpf` with the given arguments, by default the process's, and return its status."""
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    _configure_jax()
    if argv is None:
        # The imported modules live until exit, and searching them for garbage costs half a second.
        gc.freeze()
    try:
        with keeping_programs(chosen_store(arguments)):
            status = arguments.handler(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        if argv is None:
            # The compiler may still be at work in its thread, and would crash an orderly exit.
            sys.stderr.flush()
            os._exit(_INTERRUPTED)
        return _INTERRUPTED
    except BrokenPipeError:
        # As in `otfpf filter ... | head`. Python flushes again on exit, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        if os.environ.get("OTFPF_TRACEBACK"):
            raise
        print(f"otfpf: error: {_describe(error)}", file=sys.stderr)
        return _FAILURE
    return status or 0


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    if HAS_FUSION_EMITTERS_OPTION:
        # JAX 0.10 still has XLA's older code generator, which compiles in half the time.
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {flags}".strip()


def _describe(error: Exception) -> str:
    message = " ".join(str(error).split())
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in message:
        return "out of memory. Use fewer particles or less data."
    if isinstance(error, (CommandError, OSError, ValueError, TypeError, fpf.FilterError)):
        return message
    return (
        f"unexpected {type(error).__name__}: {message[:300]}\n"
        "Set OTFPF_TRACEBACK=1 to see where it happened."
    )
