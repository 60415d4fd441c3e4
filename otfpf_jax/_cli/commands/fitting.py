"""`otfpf fit`: maximum-likelihood estimates of a model file's parameters."""

import argparse
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import otfpf_jax as fpf
from otfpf_jax._cli.cache import add_cache_option
from otfpf_jax._cli.commands.filter_choice import add_filter_options, chosen_filter
from otfpf_jax._cli.commands.messages import errors_in_file_terms, in_file_terms
from otfpf_jax._cli.commands.output import check_outputs, format_json, write_stdout, write_text
from otfpf_jax._cli.errors import CommandError, Doubt, located, print_notes, quote
from otfpf_jax._cli.model_file.building import build_data, build_model, checked_model, first_inputs
from otfpf_jax._cli.model_file.document import ModelFile, Parameter, format_fitted, read_model_file
from otfpf_jax._cli.model_file.input_roles import input_roles
from otfpf_jax._cli.tables.options import ReadOptions, add_read_options
from otfpf_jax._cli.tables.reader import Table, read_tables
from otfpf_jax._fitting.parameters import AbstractConstraint
from otfpf_jax._fitting.references import size_of

_MAX_DOUBTS = 20


class _Report(NamedTuple):
    """What the command prints. The fields are the keys of the JSON object."""

    params: dict[str, float]
    stderr: dict[str, float]
    log_likelihood: float
    converged: bool
    filter: str
    warnings: list[str]
    likelihood_error: float
    checked_by: str | None


class _Population(NamedTuple):
    """The further keys for a file that has random parameters."""

    random_sd: dict[str, float]
    random_sd_stderr: dict[str, float]
    individual: dict[str, dict[str, float]]

    @staticmethod
    def of(fitted: fpf.Fit, random: list[str], tables: Sequence[Table]) -> "_Population":
        if fitted.individual is None or fitted.cov is None:
            return _Population({}, {}, {})
        errors = dict(zip(fitted.names, np.diag(fitted.cov) ** 0.5, strict=True))
        return _Population(
            {name: float(fitted.random_sd[name]) for name in random},
            {name: float(errors[f"sd({name})"]) for name in random},
            {
                str(table.name): {name: float(own[name]) for name in random}
                for table, own in zip(tables, fitted.individual, strict=True)
            },
        )


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    """Add the subcommand."""
    summary = "estimate the model's parameters, with standard errors"
    parser = subparsers.add_parser("fit", help=summary, description=summary)
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL.toml", help="the model file")
    add("data", type=Path, metavar="DATA.csv", help="the observations")
    add("-o", "--output", type=Path, metavar="FILE", help="write the fitted model file here")
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--no-check", action="store_true", help="do not check an approximate likelihood")
    add_filter_options(parser)
    add_read_options(parser)
    add_cache_option(parser)
    parser.set_defaults(handler=_fit)


def _fit(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.output], inputs=[arguments.model, arguments.data])
    notes: list[str] = []
    file = read_model_file(arguments.model, notes)
    _check_parameters(file)
    options = ReadOptions.from_arguments(arguments)
    tables = read_tables(arguments.data, file.data, options, notes, input_roles(file))
    if file.random and len(tables) < 2:
        raise CommandError(
            f"{file.random[0]} has random = true, which needs several series, but "
            f"{arguments.data} holds only {quote(tables[0].name)}."
        )
    initial_inputs = [first_inputs(file, table.frame) for table in tables]
    model = checked_model(
        file, {name: x.start for name, x in file.parameters.items()}, initial_inputs[0]
    )
    method = chosen_filter(arguments, model)
    starts = {name: _start(parameter) for name, parameter in file.parameters.items()}
    with errors_in_file_terms(tables, file.data), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fpf.FitWarning)
        fitted = fpf.fit(
            partial(build_model, file),
            starts,
            [build_data(table.frame, file) for table in tables],
            filter=method if arguments.filter else None,
            key=jax.random.key(arguments.seed) if size_of(method) else None,
            stderr=True,
            covariates=None if initial_inputs[0] is None else initial_inputs,
            check=not arguments.no_check,
        )
    doubts = [str(w.message) for w in caught if w.category is fpf.FitWarning and fitted.converged]
    doubts += fitted.doubts()[:_MAX_DOUBTS]
    notes += [Doubt(in_file_terms(message, tables, file.data)) for message in doubts]
    report = _Report(
        {name: float(fitted.params[name]) for name in starts},
        {name: float(fitted.stderr[name]) for name in starts},
        float(fitted.log_likelihood),
        bool(fitted.converged),
        type(fitted.filter).__name__,
        [note for note in notes if isinstance(note, Doubt)],
        float(fitted.likelihood_error),
        fitted._check.against or None,
    )
    population = _Population.of(fitted, file.random, tables)
    if arguments.output and report.converged:
        found = {"estimate": report.params, "stderr": report.stderr}
        found |= {"sd_estimate": population.random_sd, "sd_stderr": population.random_sd_stderr}
        write_text(arguments.output, format_fitted(file, found, population.individual))
    keys = report._asdict() | (population._asdict() if file.random else {})
    write_stdout((format_json(keys) if arguments.json else fitted.summary()) + "\n")
    print_notes(notes)
    if not report.converged:
        unwritten = f", so {arguments.output} was not written" if arguments.output else ""
        raise CommandError(
            f"the fit did not converge{unwritten}. Try other start values or fewer parameters."
        )


def _check_parameters(file: ModelFile) -> None:
    with located(file.path), located("[parameters]"):
        if not file.parameters:
            raise CommandError(
                "nothing to fit. Add one such as q = { start = 1, positive = true }."
            )
        if unused := sorted(file.parameters.keys() - file.model.names):
            raise CommandError(
                f"{quote(unused[0])} is not used in [model], so it cannot be fitted."
            )


def _start(parameter: Parameter) -> AbstractConstraint | fpf.Random | float:
    leaf = _constrained(parameter)
    return leaf if parameter.sd is None else fpf.Random(leaf, parameter.sd)


def _constrained(parameter: Parameter) -> AbstractConstraint | float:
    if parameter.bounds:
        return fpf.Bounded(parameter.start, *parameter.bounds)
    return fpf.Positive(parameter.start) if parameter.positive else parameter.start
