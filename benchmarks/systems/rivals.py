"""The same cases without this library, in the form of `ours.py`. Each imports only what it uses."""

import numpy as np
from records import WARMUP


def _least_squares(errors, start, **options):
    """The estimates, and their log-likelihood under normal errors of one variance."""
    from scipy.optimize import least_squares

    found = least_squares(errors, start, x_scale="jac", **options)
    return found.x, -0.5 * len(found.fun) * (np.log(2 * np.pi * np.mean(found.fun**2)) + 1)


def _silverbox_score(p, log_likelihood, test, degree):
    import by_hand

    errors = (by_hand.free_run(p, by_hand.at_stages(test[0], degree, 4)) - test[1])[WARMUP:]
    return {"log-likelihood": log_likelihood, "test": 1e3 * float((errors**2).mean() ** 0.5)}


def silverbox_simulation(record):
    import by_hand
    import jax

    (u, y), test = record
    stages = by_hand.at_stages(u, 3, 4)

    def errors(p):
        return np.asarray(by_hand.free_run(p, stages) - y)[WARMUP:]

    slopes = jax.jit(jax.jacfwd(lambda p: by_hand.free_run(p, stages)[WARMUP:]))
    found = _least_squares(errors, by_hand.START[:6], jac=lambda p: np.asarray(slopes(p)))
    return lambda: _silverbox_score(*found, test, 3)


def _silverbox_filtered(record, degree):
    import by_hand

    (u, y), test = record
    found = by_hand.by_scoring(by_hand.at_stages(u, degree, 8), y)
    return lambda: _silverbox_score(*found, test, degree)


def silverbox_ekf(record):
    return _silverbox_filtered(record, 1)


def silverbox_default(record):
    return _silverbox_filtered(record, 3)


def airline(y):
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    fitted = SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)).fit(disp=False)
    fitted.get_forecast(24)
    return lambda: {"log-likelihood": fitted.llf}


def factors(y):
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    def model():
        return DynamicFactorMQ(
            y, factor_multiplicities=2, idiosyncratic_ar1=False, standardize=False
        )

    # Its EM fits the first state too. A new model has the stationary start, as ours does.
    fitted = model().fit(disp=False)
    return lambda: {"log-likelihood": model().loglike(fitted.params)}


def _paths(drift, start, ts):
    from scipy.integrate import solve_ivp

    return solve_ivp(drift, (0, ts[-1]), start, "LSODA", ts, rtol=1e-8, atol=1e-12).y.T


def stiff(record):
    ts, y = record

    def errors(logs):
        def drift(t, x):
            slow, fast, back = np.exp(logs) * [x[0], x[1] ** 2, x[1] * x[2]]
            return [back - slow, slow - fast - back, fast]

        return (_paths(drift, [1, 0, 0], ts)[:, :2] * [1, 1e4] - y).ravel()

    found = _least_squares(errors, np.log([0.1, 1e7, 1e3]), diff_step=1e-5)
    return lambda: {"log-likelihood": found[1]}


def friction(record):
    ts, force, y = record

    def errors(logs):
        k, c, f = np.exp(logs)

        def drift(t, x):
            return [x[1], np.interp(t, ts, force) - k * x[0] - c * x[1] - f * np.sign(x[1])]

        # Where a trial makes the mass stick, an adaptive solver would chatter without end.
        x, path, h = np.array([0.0, 1.0]), [0.0], (ts[1] - ts[0]) / 40
        for t in np.linspace(0, ts[-1], 40 * (len(ts) - 1), endpoint=False):
            x = x + h * np.array(drift(t + h / 2, x + h / 2 * np.array(drift(t, x))))
            path.append(x[0])
        return path[::40] - y

    found = _least_squares(lambda x: errors(x - 5), 5 + np.log([1, 1, 0.1]), diff_step=1e-2)
    return lambda: {"log-likelihood": found[1]}


def predators(record):
    from scipy.optimize import least_squares
    from scipy.stats import poisson

    ts, y = record

    def rates(logs):
        a, b, c, d, *start = np.exp(logs)
        return _paths(lambda t, x: x * [a - b * x[1], c * x[0] - d], start, ts)

    def deviances(logs):
        lost = poisson.logpmf(y, y) - poisson.logpmf(y, mean := rates(logs))
        return (np.sign(y - mean) * (2 * lost.clip(0)) ** 0.5).ravel()

    found = least_squares(deviances, np.log([0.8, 0.01, 0.01, 1, 100, 30]))
    return lambda: {"log-likelihood": poisson.logpmf(y, rates(found.x)).sum()}
