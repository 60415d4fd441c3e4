"""Each case, fitted by this library with default settings. A case returns a function that scores
the fit, so that scoring is not timed.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import records

import otfpf_jax as fpf

jax.config.update("jax_enable_x64", True)
# The rivals make no check of their likelihoods either.
fit = functools.partial(fpf.fit, check=False)


def outcome(fitted, **more):
    return {
        "log-likelihood": float(fitted.log_likelihood),
        "converged": bool(fitted.converged),
        "steps": int(fitted.steps),
    } | more


def driven(record, interpolate, unscored=0):
    u, y = record
    y = np.where(np.arange(len(y)) < unscored, np.nan, y)
    return fpf.Samples(np.arange(len(y)), y, inputs=u, interpolate=interpolate)


def positive(**starts):
    return {name: fpf.Positive(start) for name, start in starts.items()}


def duffing(p):
    """With time in rows. Without `q` it has no process noise, and starts at rest."""

    def drift(t, x, u):
        spring = x[0] + p["c2"] * x[0] ** 2 + p["c3"] * x[0] ** 3 - p["g"] * u[0] - p["o"]
        return jnp.array([x[1], -2 * p["z"] * p["w"] * x[1] - p["w"] ** 2 * spring])

    Q, variance = ([0, p["q"]], 0.01) if "q" in p else (0, 0)
    prior = fpf.Gaussian([0, 0], variance)
    return fpf.NonlinearModel(drift=drift, observe=lambda t, x, u: x[0], Q=Q, R=p["r"], prior=prior)


DUFFING = {"w": 0.6, "z": 0.1, "g": 1.0, "c2": 0.0, "c3": 0.0, "o": 0.0}


def _silverbox(record, start, filter, interpolate, unscored=0):
    train, test = record
    fitted = fit(duffing, start, driven(train, interpolate, unscored), filter=filter)

    def score():
        unseen = driven(test, interpolate)
        free = fpf.compare(fitted.filter, fitted.model, unseen, warmup=records.WARMUP)
        return outcome(fitted, test=1e3 * float(free.rmse[0]))

    return score


def silverbox_simulation(record):
    return _silverbox(record, DUFFING | positive(r=1e-4), None, "spline", records.WARMUP)


def silverbox_ekf(record):
    return _silverbox(record, DUFFING | positive(q=1e-4, r=1e-6), fpf.EKF(), True)


def silverbox_default(record):
    return _silverbox(record, DUFFING | positive(q=1e-4, r=1e-6), None, "spline")


def _tanks(record, build, start, **options):
    train, test = (driven(part, False) for part in record)
    fitted = fit(build, start, train, **options)

    def score():
        return outcome(fitted, test=float(fpf.compare(fitted.filter, fitted.model, test).rmse[0]))

    return score


def tanks_physical(record):
    """Torricelli's law and a linear loss. The upper tank spills over a weir, partly into the lower
    one, and the sensor saturates at 10 V. The two records start from the same levels.
    """

    def build(p):
        def drift(t, x, u):
            upper, lower = jnp.sqrt(jnp.maximum(x, 1e-6))
            down = p["k1"] * upper + p["l1"] * x[0]
            spill, brim = 0.05 * jax.nn.softplus(20 * (x - 10))
            out = p["k2"] * lower + p["l2"] * x[1] + brim
            into = p["ratio"] * down + p["share"] * spill
            return jnp.array([p["pump"] * u[0] - down - spill, into - out])

        def observe(t, x, u):
            return jnp.minimum(x[1] + p["offset"], 10)

        prior = fpf.Gaussian(p["start"], 0)
        return fpf.NonlinearModel(drift=drift, observe=observe, Q=0, R=p["r"], prior=prior)

    start = positive(k1=0.2, k2=0.2, pump=0.2, ratio=1, r=1, start=[5, 5])
    return _tanks(record, build, start | {"share": 0.5, "l1": 0.0, "l2": 0.0, "offset": 0.0})


def tanks_network(record):
    """A network with 16 hidden units gives the drift of two states, of which the second is read."""
    net = eqx.nn.MLP(3, 2, 16, 1, jnp.tanh, key=jax.random.key(0))

    def build(p):
        def drift(t, x, u):
            return 0.1 * p["net"](jnp.hstack([x, (u - 3) / 1.5])) - 0.05 * x

        def observe(t, x, u):
            return jnp.minimum(5 + 2.5 * x[1], 10)

        prior = fpf.Gaussian(p["start"], 0)
        return fpf.NonlinearModel(drift=drift, observe=observe, Q=0, R=p["r"], prior=prior)

    def decay(p):
        return sum((layer.weight**2).sum() for layer in p["net"].layers) / 2

    start = {"net": net, "start": jnp.zeros(2), "r": fpf.Positive(1)}
    return _tanks(record, build, start, penalty=decay, stderr=False)


def airline(record):
    """ARIMA(0, 1, 1)(0, 1, 1)₁₂ in the 27 states that statsmodels gives it, and a forecast."""
    F = np.zeros((27, 27))
    F[0, [0, 12, 13]] = F[1, [12, 13]] = 1
    F[np.arange(2, 13), np.arange(1, 12)] = F[np.arange(13, 26), np.arange(14, 27)] = 1

    def build(p):
        ma, seasonal = p["ma"], p["seasonal"]
        shock = jnp.zeros(14).at[np.array([0, 1, 12, 13])].set([1, ma, seasonal, ma * seasonal])
        Q = p["variance"] * jnp.outer(shock, shock)
        settled = fpf.stationary(F=F[13:, 13:], Q=Q).cov
        prior = fpf.Gaussian(np.zeros(27), jax.scipy.linalg.block_diag(1e6 * np.eye(13), settled))
        return fpf.DiscreteLinearModel(F=F, Q=jnp.pad(Q, (13, 0)), C=F[0], R=0, prior=prior)

    data = fpf.Samples(np.arange(144), record)
    fitted = fit(build, {"ma": 0.0, "seasonal": 0.0, "variance": fpf.Positive(0.01)}, data)
    result = fpf.run(fitted.filter, fitted.model, data)
    np.asarray(fpf.forecast(fitted.filter, fitted.model, result.state, np.arange(144, 168)).y_mean)

    def score():
        # statsmodels leaves out the 13 rows that only fix the diffuse start.
        return outcome(fitted) | {"log-likelihood": float(result.log_likelihoods[13:].sum())}

    return score


def factors(y):
    """Two factors that follow a vector autoregression, with free loadings and unit noise."""

    def build(p):
        prior = fpf.stationary(F=p["F"], Q=1)
        return fpf.DiscreteLinearModel(F=p["F"], Q=1, C=p["C"], R=p["r"], prior=prior)

    # Like statsmodels, it starts from the principal components.
    _, sizes, directions = np.linalg.svd(np.nan_to_num(y), full_matrices=False)
    loadings = directions[:2].T * sizes[:2] / len(y) ** 0.5
    start = {"F": 0.5 * np.eye(2), "C": loadings, "r": fpf.Positive(np.ones(y.shape[1]))}
    fitted = fit(build, start, fpf.Samples(np.arange(len(y)), y))
    return lambda: outcome(fitted)


def stiff(record):
    import diffrax

    def build(p):
        def drift(t, x, u):
            slow, fast, back = p["k1"] * x[0], p["k2"] * x[1] ** 2, p["k3"] * x[1] * x[2]
            return jnp.array([back - slow, slow - fast - back, fast])

        def observe(t, x, u):
            return jnp.array([x[0], 1e4 * x[1]])

        prior = fpf.Gaussian([1, 0, 0], 0)
        return fpf.NonlinearModel(drift=drift, observe=observe, Q=0, R=p["r"], prior=prior)

    data, start = fpf.Samples(*record, t0=0), positive(k1=0.1, k2=1e7, k3=1e3, r=0.01)
    fitted = fit(build, start, data, filter=fpf.UKF(solver=diffrax.Kvaerno5()))
    return lambda: outcome(fitted)


def friction(record):
    def build(p):
        def drift(t, x, u):
            return jnp.array([x[1], u[0] - p["k"] * x[0] - p["c"] * x[1] - p["f"] * jnp.sign(x[1])])

        prior = fpf.Gaussian([0, 1], 0)
        return fpf.NonlinearModel(
            drift=drift, observe=lambda t, x, u: x[0], Q=0, R=p["r"], prior=prior
        )

    ts, force, y = record
    data = fpf.Samples(ts, y, inputs=force, interpolate=True)
    fitted = fit(build, positive(k=1, c=1, f=0.1, r=1), data)
    return lambda: outcome(fitted)


def predators(record):
    def build(p):
        def drift(t, x, u):
            prey, hunters = jnp.exp(x)
            return jnp.array([p["a"] - p["b"] * hunters, p["c"] * prey - p["d"]])

        return fpf.NonlinearModel(
            drift=drift,
            observe=lambda t, x, u: x,
            Q=0,
            sensor=fpf.sensors.Poisson(),
            prior=fpf.Gaussian(jnp.log(p["start"]), 0),
        )

    start = positive(a=0.8, b=0.01, c=0.01, d=1, start=[100, 30])
    fitted = fit(build, start, fpf.Samples(*record))
    return lambda: outcome(fitted)
