"""Recovering parameters: python benchmarks/identification.py [names of experiments]"""

import sys

import equinox as eqx
import jax
import numpy as np
import optax
from common import report

import otfpf_jax as fpf
from otfpf_jax import problems

DATA_KEY, KEY = jax.random.split(jax.random.key(0))


def coverage():
    """200 records of 1,000 increments, at about six steps to a period."""
    truth, ts = {"frequency": 1.0, "damping": 0.3, "q": 0.25}, np.arange(1001.0)

    def build(p):
        return problems.oscillator(**p)

    start = {name: fpf.Positive(1.5 * value) for name, value in truth.items()}
    fits = [
        fpf.fit(build, start, fpf.simulate(build(truth), ts, kind=fpf.Increments, key=key)[1])
        for key in jax.random.split(DATA_KEY, 200)
    ]
    for name, value in truth.items():
        estimates, errors = np.transpose([(fit.params[name], fit.stderr[name]) for fit in fits])
        yield {
            "parameter": name,
            "truth": value,
            "mean estimate": estimates.mean(),
            "its stderr": estimates.std(ddof=1) / np.sqrt(len(fits)),
            "covered": np.mean(np.abs(estimates - value) < 1.96 * errors),
            "converged": np.mean([fit.converged for fit in fits]),
        }


def recover(make, truth, start, ts, filter):
    data = fpf.simulate(make(**truth), ts, kind=fpf.Samples, key=DATA_KEY)[1]
    # Process noise keeps the filter on track while the parameters are wrong. It is fitted too.
    params = start | {"Q": fpf.Positive(1.0)}
    fitted = fpf.fit(
        lambda p: make(**p),
        params,
        data,
        filter=filter,
        key=KEY,
        stderr=False,
        max_steps=40,
        check=False,
    )
    for name, value in truth.items():
        estimate = float(fitted.params[name])
        yield {
            "parameter": name,
            "truth": value,
            "start": start[name],
            "estimate": estimate,
            "error": estimate / value - 1,
        }


def lorenz96():
    filter = fpf.OTFPF(50, dt=0.05)
    return recover(
        problems.lorenz96, {"forcing": 8.0}, {"forcing": 5.0}, 0.05 * np.arange(100), filter
    )


def lorenz63():
    truth, start = (
        {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3},
        {"sigma": 12.0, "rho": 22.4, "beta": 3.2},
    )
    return recover(problems.lorenz63, truth, start, 0.05 * np.arange(400), fpf.OTFPF(10, dt=0.05))


class NetworkDrift(eqx.Module):
    net: eqx.nn.MLP

    def __call__(self, t, x, u):
        return self.net(x)


def network():
    truth, ts = problems.double_well(Q=0.5, R=0.05), 0.2 * np.arange(500)
    train, held_out = (
        fpf.simulate(truth, ts, kind=fpf.Samples, key=k)[1] for k in jax.random.split(DATA_KEY)
    )
    filter, start = (
        fpf.OTFPF(10, dt=0.2),
        NetworkDrift(eqx.nn.MLP(1, 1, 16, 1, jax.nn.tanh, key=KEY)),
    )

    def build(drift):
        return fpf.NonlinearModel(
            drift=drift, observe=truth.observe, Q=truth.Q, R=truth.R, prior=truth.prior
        )

    fitted = fpf.fit(
        build,
        start,
        train,
        filter=filter,
        check=False,
        key=KEY,
        optimizer=optax.adam(0.03),
        max_steps=100,
        stderr=False,
    )
    for name, model in {"untrained": build(start), "trained": fitted.model, "true": truth}.items():
        yield {
            "drift": name,
            "held-out log-likelihood": float(
                fpf.run(filter, model, held_out, key=KEY).log_likelihood
            ),
        }


if __name__ == "__main__":
    for experiment in (coverage, lorenz96, lorenz63, network):
        if experiment.__name__ in sys.argv or len(sys.argv) == 1:
            report(experiment.__name__, list(experiment()))
