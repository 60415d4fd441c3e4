"""Prints the API reference, from the docstrings. `make api` writes it to api.md."""

import inspect
import re
import textwrap

import otfpf_jax as fpf

SECTIONS = {
    "Models": "Gaussian LinearModel NonlinearModel DiscreteLinearModel DiscreteNonlinearModel "
    "SimulatorModel FromInputs stationary",
    "Data": "Samples Increments simulate",
    "Filters": "Kalman EKF UKF OTFPF FPF DeterministicFPF EnKF BootstrapFilter ETPF MixtureFilter "
    "Laplace "
    "CustomFilter ConstantGain GalerkinGain DiffusionMapGain gaspari_cohn sparse_taper "
    "optimal_skew",
    "Running": "run smooth forecast sample_paths Save Result State save_state load_state "
    "FilterError FilterWarning",
    "Fitting": "fit Fit Positive Bounded Covariance Fixed Random profile_likelihood FitWarning "
    "compare Comparison",
    "Batches": "replicate variance_study VarianceStudy",
    "Transport": "as_terms solve_lyapunov transport_map TransportMap wasserstein_distance",
}
MODULES = "sensors diagnostics plot problems datasets"

# Classes also have methods that serve the library alone. These are the ones for users.
MEMBERS = {
    "Gaussian": "cov sample log_prob",
    "Samples": "ts t0 from_frame",
    "Increments": "ts from_path from_frame",
    "ConstantGain": "__call__",
    "Result": "ts doubts to_frame quantiles density",
    "State": "t mean var cov particles weights",
    "Fit": "summary doubts",
    "Comparison": "ts doubts to_frame",
    "VarianceStudy": "to_frame slopes",
    "TransportMap": "__call__",
}


class Shown(str):
    __repr__ = str.__str__


def call_form(item):
    """The arguments and their defaults, or nothing for what users never call."""
    returned = inspect.isclass(item) and (
        issubclass(item, Exception) or "Attributes:" in item.__doc__
    )
    if returned or isinstance(item, property):
        return ""
    parameters = []
    for p in inspect.signature(item).parameters.values():
        plain = p.default is p.empty or isinstance(p.default, int | float | str | None)
        default = p.default if plain else Shown(f"{type(p.default).__name__}()")
        if p.name != "self":
            parameters.append(p.replace(annotation=p.empty, default=default))
    return str(inspect.Signature(parameters))


def markdown(item):
    text, _, example = inspect.getdoc(item).partition("\n\nExample:\n")
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^ {4}(\w+):", r"- `\1`:", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Attributes):$", r"\1:\n", text, flags=re.MULTILINE)
    return f"{text}\n\n```pycon\n{textwrap.dedent(example)}\n```" if example else text


def entries():
    """Each section's title, with the name and object of each entry."""
    for title, names in SECTIONS.items():
        items = []
        for name in names.split():
            item = getattr(fpf, name)
            items += [
                (name, item),
                *((f"{name}.{m}", getattr(item, m)) for m in MEMBERS.get(name, "").split()),
            ]
        yield title, items
    for name in MODULES.split():
        module = getattr(fpf, name)
        yield (
            f"otfpf_jax.{name}",
            [(f"{name}.{item}", getattr(module, item)) for item in module.__all__],
        )


def reference():
    """The whole page."""
    parts = [
        "# API reference",
        "Made from the docstrings by `make api`. Only what is listed here is public.",
        "The examples assume `import jax`, `import jax.numpy as jnp`, `import numpy as np` and "
        "`import otfpf_jax as fpf`.",
    ]
    for title, items in entries():
        parts.append(f"## {title}")
        if title.startswith("otfpf_jax."):
            parts.append(inspect.getdoc(getattr(fpf, title.partition(".")[2])))
        for name, item in items:
            parts += [f"### `{name}{call_form(item)}`", markdown(item)]
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(reference())
