"""Speed beside the peers: python benchmarks/speed.py [words that a row must contain]

Both sides are compiled and warm, take A and the data as arguments, discretise, and return the same
outputs. They are checked against each other, and then timed in turn.
"""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import peers
from common import SPACING, Q, R, base_case, linear_model, matrices, race, report, timed

import otfpf_jax as fpf

KEY = jax.random.key(1)


def likelihood(A, C, data):
    return fpf.run(fpf.Kalman(), linear_model(A, C), data).log_likelihood


def ensemble(filter, keep_all, A, C, data, key):
    save = fpf.Save(particles=keep_all, cov=False)
    result = fpf.run(filter, linear_model(A, C), data, key=key, save=save)
    return result.mean, result.particles if keep_all else result.state.particles


def compiled(function, A, C, data, *rest):
    """The function on these arguments. A, C and y are traced, and the times are constants."""
    ts = np.asarray(data.ts)
    traced = jax.jit(lambda A, C, y, *rest: function(A, C, fpf.Samples(ts, y), *rest))
    return functools.partial(traced, *jax.device_put((A, C, data.y, *rest)))


def contest(ours, theirs, tolerance=1e-6):
    """Our time, and the name and time of the fastest of `theirs`."""
    for name, peer in theirs.items():
        for a, b in zip(jax.tree.leaves(ours()), jax.tree.leaves(peer()), strict=True):
            np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max(), rtol=0, err_msg=name)
    own, *others = race(ours, *theirs.values())
    return own, list(theirs)[np.argmin(others)], min(others)


def against(peer, transform=lambda f: f, tolerance=1e-6, **case):
    arguments = base_case(**case)
    theirs = {peer.__name__.removesuffix("_likelihood"): compiled(transform(peer), *arguments)}
    return contest(compiled(transform(likelihood), *arguments), theirs, tolerance)


def against_fastest(others=(), **case):
    arguments = base_case(**case)
    theirs = dict(
        zip(
            ["statsmodels", "statsmodels (univariate)"],
            peers.statsmodels_likelihoods(*arguments),
            strict=True,
        )
    )
    theirs |= {f.__name__.removesuffix("_likelihood"): compiled(f, *arguments) for f in others}
    return contest(compiled(likelihood, *arguments), theirs)


def many_channels():
    A, C, data = base_case(2, 74, 500)
    missing = np.random.default_rng(0).random(data.y.shape) < 0.2
    arguments = A, C, fpf.Samples(data.ts, np.where(missing, np.nan, data.y))
    theirs = {"statsmodels (univariate)": peers.statsmodels_likelihoods(*arguments)[1]}
    return contest(compiled(likelihood, *arguments), theirs)


def discrete_likelihood(F, C, data):
    model = fpf.DiscreteLinearModel(F=F, C=C, Q=SPACING * Q, R=R, prior=linear_model(F, C).prior)
    return fpf.run(fpf.Kalman(), model, data).log_likelihood


def discrete_case():
    A, C, data = base_case()
    return np.asarray(peers.discretise(A)[0]), C, fpf.Samples(np.arange(len(data.y)), data.y)


def discrete(peer, transform=lambda f: f):
    arguments = discrete_case()
    if peer == "dynamax":
        theirs = {peer: compiled(transform(peers.dynamax_discrete), *arguments)}
    else:
        both = peers.statsmodels_likelihoods(*arguments, discrete=True)
        theirs = dict(zip([peer, f"{peer} (univariate)"], both, strict=True))
    return contest(compiled(transform(discrete_likelihood), *arguments), theirs)


def gaussian_filter(name, transform=lambda f: f):
    """The discrete case, with a bend in its step and in its output."""

    def bent(F, C):
        return fpf.DiscreteNonlinearModel(
            step=lambda t, x, u: F @ x + 0.05 * jnp.sin(x[::-1]),
            observe=lambda t, x, u: C @ x + 0.3 * jnp.tanh(x[:2]),
            Q=SPACING * Q,
            R=R,
            prior=linear_model(F, C).prior,
        )

    def ours(F, C, data):
        return fpf.run(getattr(fpf, name)(), bent(F, C), data).log_likelihood

    def theirs(F, C, data):
        return peers.dynamax_nonlinear(name, bent(F, C), data)

    ours, theirs = (compiled(transform(f), *discrete_case()) for f in (ours, theirs))
    return contest(ours, {"dynamax": theirs})


def many_models():
    _, C, data = base_case()
    stack = np.stack([matrices(4, 2, seed)[0] for seed in range(256)])
    ours, theirs = (
        compiled(jax.vmap(f, (0, None, None)), stack, C, data)
        for f in (likelihood, peers.dynamax_likelihood)
    )
    return contest(ours, {"dynamax": theirs})


def many_series(transform=lambda f: f):
    A, C, data = base_case()
    ts, series = np.asarray(data.ts), np.random.default_rng(0).normal(size=(1000, 1000, 2))

    def side(f):
        batch = jax.vmap(lambda A, C, y: f(A, C, fpf.Samples(ts, y)), (None, None, 0))
        return functools.partial(jax.jit(transform(batch)), *jax.device_put((A, C, series)))

    return contest(side(likelihood), {"dynamax": side(peers.dynamax_likelihood)})


def gradient_of_the_sum(batch):
    return jax.value_and_grad(lambda *arguments: batch(*arguments).sum())


def own_gaps():
    """dynamax takes no gaps, so the peer is statsmodels, one series after another."""
    A, C, data = base_case()
    ts, rng = np.asarray(data.ts), np.random.default_rng(0)
    series = np.where(rng.random((1000, 1000, 2)) < 0.05, np.nan, rng.normal(size=(1000, 1000, 2)))
    ours = jax.jit(jax.vmap(lambda A, C, y: likelihood(A, C, fpf.Samples(ts, y)), (None, None, 0)))
    prepared = [peers.statsmodels_likelihoods(A, C, fpf.Samples(ts, y))[1] for y in series]
    theirs = {"statsmodels (univariate)": lambda: np.array([peer() for peer in prepared])}
    return contest(functools.partial(ours, *jax.device_put((A, C, series))), theirs)


def ensembles(filter, keep_all=False):
    A, C, data = arguments = base_case()
    ours = compiled(functools.partial(ensemble, filter, keep_all), *arguments, KEY)
    theirs = compiled(
        functools.partial(peers.cuthbert_ensemble, filter.n, keep_all), *arguments, KEY
    )
    exact = fpf.run(fpf.Kalman(), linear_model(A, C), data)
    # Random filters agree only through the exact one, to a few of their standard errors.
    for side in (ours, theirs):
        assert np.sqrt(np.mean((side()[0] - exact.mean) ** 2 / exact.var)) < 4 / np.sqrt(filter.n)
    own, other = race(ours, theirs)
    return own, "cuthbert EnKF", other


FIRST_CALLS = {
    "Kalman": (likelihood, peers.cuthbert_likelihood),
    "EnKF": (
        lambda *case: ensemble(fpf.EnKF(100), False, *case, KEY),
        lambda *case: peers.cuthbert_ensemble(100, False, *case, KEY),
    ),
}


def first_call(name):
    """Each side in new processes, so that nothing is cached."""

    def once(side):
        command = [sys.executable, __file__, "--first-call", name, str(side)]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)

    own, other = np.median([[once(0), once(1)] for _ in range(3)], axis=0)
    return own, "cuthbert", other


def time_first_call(name, side):
    import cuthbert.ensemble_kalman.ensemble_kalman_filter  # Imports are not timed.
    import cuthbert.gaussian.kalman  # noqa: F401

    data = fpf.Samples(0.1 * np.arange(1000), np.random.default_rng(0).normal(size=(1000, 2)))
    A, C = matrices(4, 2)
    jax.jit(lambda x: x + 1)(A)  # Nor is the start of the compiler.
    print(timed(compiled(FIRST_CALLS[name][int(side)], A, C, data)))


JAX_PEERS = (peers.dynamax_likelihood, peers.cuthbert_likelihood)
GRADIENT = jax.value_and_grad
ROWS = [
    ("Kalman log-likelihood", lambda: against(peers.dynamax_likelihood)),
    ("Kalman log-likelihood", against_fastest),
    ("value and gradient in A", lambda: against(peers.dynamax_likelihood, GRADIENT)),
    (
        "uneven times, value",
        lambda: against(peers.cd_dynamax_likelihood, tolerance=1e-4, even=False),
    ),
    (
        "uneven times, gradient",
        lambda: against(peers.cd_dynamax_likelihood, GRADIENT, 1e-3, even=False),
    ),
    ("discrete model", lambda: discrete("dynamax")),
    ("discrete model", lambda: discrete("statsmodels")),
    ("discrete model, gradient", lambda: discrete("dynamax", GRADIENT)),
    ("EKF", lambda: gaussian_filter("EKF")),
    ("EKF, gradient", lambda: gaussian_filter("EKF", GRADIENT)),
    ("UKF", lambda: gaussian_filter("UKF")),
    ("UKF, gradient", lambda: gaussian_filter("UKF", GRADIENT)),
    ("1,000 series", many_series),
    ("1,000 series, gradient", lambda: many_series(gradient_of_the_sum)),
    ("1,000 series, each with its own gaps", own_gaps),
    ("256 models under vmap", many_models),
    ("OTFPF(100)", lambda: ensembles(fpf.OTFPF(100))),
    ("OTFPF(10_000)", lambda: ensembles(fpf.OTFPF(10_000))),
    ("OTFPF(100), all particles", lambda: ensembles(fpf.OTFPF(100), keep_all=True)),
    ("EnKF(100)", lambda: ensembles(fpf.EnKF(100))),
    ("FPF(100)", lambda: ensembles(fpf.FPF(100))),
    ("Kalman, 74 channels", many_channels),
    ("Kalman, d = 16", lambda: against_fastest(JAX_PEERS, d=16, m=8)),
    ("Kalman, d = 64", lambda: against_fastest(JAX_PEERS, d=64, m=32)),
    ("first call, Kalman", lambda: first_call("Kalman")),
    ("first call, EnKF(100)", lambda: first_call("EnKF")),
]


def main(words):
    table = []
    for work, measure in ROWS:
        if not words or any(word in work for word in words):
            own, peer, other = measure()
            times = {"ours (ms)": 1e3 * own, "peer (ms)": 1e3 * other}
            table.append({"work": work, "peer": peer, **times, "ratio": other / own})
    report("speed", table)


if __name__ == "__main__":
    time_first_call(*sys.argv[2:]) if sys.argv[1:2] == ["--first-call"] else main(sys.argv[1:])
