"""Errors against grid filters: python benchmarks/mixture.py [accuracy] [gradients]

`accuracy` gives the worst errors of `MixtureFilter` over five records of 100 rows. `gradients`
gives the root-mean-square error of each filter's gradient over eight keys, on one record.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from common import report

import otfpf_jax as fpf

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from posteriors import PROBLEMS, in_standard_errors

SIZES = {"growth": 128, "absolute value": 128, "Duffing": 256, "parabola": 256}
SEEDS = range(400, 405)


def with_gradient(filter, problem):
    def run(p, y, key):
        result = fpf.run(filter, problem.model(p), problem.data(y), key=key, throw=False)
        return result.log_likelihood, result

    return jax.jit(jax.jacfwd(run, has_aux=True))


def accuracy():
    for name, problem in PROBLEMS.items():
        n, errors = SIZES.get(name, 64), []
        run = with_gradient(fpf.MixtureFilter(n), problem)
        for y in map(problem.record, SEEDS):
            gradient, result = run(np.array(problem.truth), y, None)
            answer, scores = problem.filtered(y), problem.scores(y)
            errors.append(
                [
                    abs(result.log_likelihood - answer.log_likelihoods.sum()),
                    in_standard_errors(gradient - scores.sum(0), scores),
                    np.sqrt(np.mean(((result.mean - answer.mean) / answer.sd) ** 2)),
                    1.0 - result.trusted,
                ]
            )
        worst = zip(
            ["log-likelihood", "gradient", "means", "warned"], np.max(errors, 0), strict=True
        )
        yield {"problem": name, "n": n, **dict(worst)}


def gradients():
    keys = jax.random.split(jax.random.key(0), 8)
    for name in ("growth", "Duffing"):
        problem = PROBLEMS[name]
        scores = problem.scores(y := problem.record(300))
        truth = problem.filtered(y).log_likelihoods.sum()
        ensembles = (kind(100) for kind in (fpf.ETPF, fpf.OTFPF, fpf.EnKF, fpf.FPF))
        for filter in (
            fpf.MixtureFilter(SIZES[name]),
            fpf.BootstrapFilter(10_000),
            *ensembles,
            fpf.UKF(),
        ):
            run = with_gradient(filter, problem)
            found = [run(np.array(problem.truth), y, key) for key in keys]
            errors = np.array([x for x, _ in found]) - scores.sum(0)
            squares = {
                "log-likelihood": [(x.log_likelihood - truth) ** 2 for _, x in found],
                "gradient": (errors**2).sum(1),
                "in standard errors": [in_standard_errors(x, scores) ** 2 for x in errors],
            }
            row = {"problem": name, "true length": np.linalg.norm(scores.sum(0))}
            row |= {"filter": type(filter).__name__, "N": getattr(filter, "n", 0)}
            yield row | {what: np.mean(x) ** 0.5 for what, x in squares.items()}


if __name__ == "__main__":
    for part in sys.argv[1:] or ("accuracy", "gradients"):
        report(f"mixture_{part}", list({"accuracy": accuracy, "gradients": gradients}[part]()))
