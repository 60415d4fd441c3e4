"""Populations to fit, with answers that share no code with the package."""

import jax.numpy as jnp
import numpy as np
from hard_starts import theophylline
from jax.scipy.stats import norm
from scipy import special, stats
from statsmodels.regression.mixed_linear_model import MixedLM

import otfpf_jax as fpf


def theophylline_problem(limit=None):
    """The arguments of `fit`. The state is the drug in the gut and in the blood."""

    def build(p, dose):
        ka, ke, variance = p["ka"], p["ke"], p["noise"] ** 2

        def censored(y, s, u):
            below = norm.logcdf(limit, s, p["noise"])
            return jnp.where(y <= limit, below, norm.logpdf(y, s, p["noise"]))

        noise = {"R": variance} if limit is None else {"sensor": fpf.sensors.Density(censored)}
        prior = fpf.Gaussian(jnp.array([dose, 0]), 0)
        return fpf.LinearModel(
            A=[[-ka, 0], [ka, -ke]], C=[0, ke / p["cl"]], Q=0, prior=prior, **noise
        )

    start = {"ka": fpf.Random(fpf.Positive(1.0)), "cl": fpf.Random(fpf.Positive(0.1))}
    start |= {"ke": fpf.Positive(0.1), "noise": fpf.Positive(1.0)}
    records = [fpf.Samples(t, np.maximum(y, limit or 0)) for t, y, _ in theophylline()]
    return (build, start, records), {"covariates": [dose for *_, dose in theophylline()]}


def lines(records=12, sd=(1.0, 0.4), correlation=0.6, seed=0):
    """The t and y of records of different lengths, on lines of their own, with a gap."""
    rng, found = np.random.default_rng(seed), []
    cov = np.outer(sd, sd) * np.array([[1, correlation], [correlation, 1]])
    for _ in range(records):
        t = np.sort(rng.uniform(0, 5, rng.integers(4, 9)))
        level, slope = rng.multivariate_normal([2, -1], cov)
        found.append((t, level + slope * t + rng.normal(0, 0.5, len(t))))
    found[0][1][1] = np.nan
    return found


def line(p):
    """The state is the value and the slope at t = 0."""
    prior = fpf.Gaussian(p["b"], 0)
    return fpf.DiscreteLinearModel(
        F=np.eye(2), C=fpf.FromInputs(lambda u: u[None]), Q=0, R=p["R"], prior=prior
    )


def line_records(found):
    return [fpf.Samples(np.arange(len(t)), y, inputs=np.c_[np.ones_like(t), t]) for t, y in found]


def mixed_lm(found):
    """statsmodels' fit of those lines by maximum likelihood."""
    t, y = np.hstack(found)
    groups, seen = np.repeat(np.arange(len(found)), [len(x) for x, _ in found]), ~np.isnan(y)
    X = np.c_[np.ones_like(t), t][seen]
    return MixedLM(y[seen], X, groups[seen], X).fit(reml=False, method="bfgs", gtol=1e-9)


def poisson_answer(counts, mean, sd):
    """log p of each row of counts, whose log-rate is normal, on a dense grid."""
    z = np.linspace(-8, 8, 2001)
    logs = stats.poisson.logpmf(counts[..., None], np.exp(mean + sd * z)).sum(1)
    return special.logsumexp(logs + stats.norm.logpdf(z), 1) + np.log(z[1] - z[0])
