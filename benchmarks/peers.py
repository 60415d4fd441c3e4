"""The base model in each peer's terms, with the settings that make it fastest."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from common import SPACING, Q, R


def discretise(A, expm=jax.scipy.linalg.expm, xp=jnp):
    """The flow and noise covariance over one spacing, by Van Loan's block exponential."""
    d = len(A)
    block = expm(SPACING * xp.block([[-A, Q * xp.eye(d)], [xp.zeros((d, d)), A.T]]))
    flow = block[d:, d:].T
    noise = flow @ block[:d, d:]
    return flow, (noise + noise.T) / 2


def dynamax_likelihood(A, C, data):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    m, d = C.shape
    params = make_lgssm_params(jnp.zeros(d), jnp.eye(d), *discretise(A), C, R * jnp.eye(m))
    return lgssm_filter(params, data.y).marginal_loglik


def statsmodels_likelihoods(A, C, data, discrete=False):
    """Two functions of no arguments: its conventional filter, and its univariate one."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    m, d = C.shape

    def prepared(univariate):
        model = KalmanFilter(m, d, design=C, obs_cov=R * np.eye(m), selection=np.eye(d))
        model.bind(np.array(data.y))
        model.initialize_known(np.zeros(d), np.eye(d))
        model.filter_univariate = univariate

        def likelihood():
            step = (
                (A, SPACING * Q * np.eye(d)) if discrete else discretise(A, scipy.linalg.expm, np)
            )
            model["transition"], model["state_cov"] = step
            return model.loglike()

        return likelihood

    return prepared(False), prepared(True)


def dynamax_discrete(F, C, data):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    (m, d), unit = C.shape, jnp.eye(len(F))
    params = make_lgssm_params(jnp.zeros(d), unit, F, SPACING * Q * unit, C, R * jnp.eye(m))
    return lgssm_filter(params, data.y).marginal_loglik


def dynamax_nonlinear(name, model, data):
    """Its EKF, or its UKF with our sigma points."""
    from dynamax import nonlinear_gaussian_ssm as peer

    d, m = len(model.prior.mean), data.y.shape[1]
    params = peer.ParamsNLGSSM(
        model.prior.mean,
        model.prior.cov,
        lambda x: model.step(0, x, None),
        model.Q * jnp.eye(d),
        lambda x: model.observe(0, x, None),
        model.R * jnp.eye(m),
    )
    if name == "EKF":
        return peer.extended_kalman_filter(params, data.y, output_fields=[]).marginal_loglik
    points = peer.UKFHyperParams(alpha=1.0, beta=0.0, kappa=max(3 - d, 0))
    return peer.unscented_kalman_filter(params, data.y, points, output_fields=[]).marginal_loglik


def cd_dynamax_likelihood(A, C, data):
    from cd_dynamax.dynamax.linear_gaussian_ssm import inference as discrete
    from cd_dynamax.src.continuous_discrete_linear_gaussian_ssm import cdlgssm_utils, inference

    m, d = C.shape
    params = cdlgssm_utils.ParamsCDLGSSM(
        discrete.ParamsLGSSMInitial(jnp.zeros(d), jnp.eye(d)),
        cdlgssm_utils.ParamsCDLGSSMDynamics(
            A, jnp.zeros(d), jnp.zeros((d, 0)), jnp.eye(d), Q * jnp.eye(d)
        ),
        discrete.ParamsLGSSMEmissions(C, jnp.zeros(m), jnp.zeros((m, 0)), R * jnp.eye(m)),
    )
    # A first step longer than any gap is cut to the gap.
    one_step = {"solver": diffrax.Tsit5(), "dt0": 2 * SPACING, "max_steps": 1}
    settings = inference.KFHyperParams(diffeqsolve_settings=one_step)
    return inference.cdlgssm_filter(
        params, data.y, data.ts[:, None], settings, output_fields=["marginal_loglik"], warn=False
    ).marginal_loglik


def _cuthbert_steps(A, data):
    """The flow and noise factor of each step. The first sample is taken at the prior's time."""
    flow, noise = discretise(A)
    root = jnp.linalg.cholesky(noise)

    def at(k):
        return jnp.where(k > 0, flow, jnp.eye(len(A))), jnp.where(k > 0, root, 0)

    return at, jnp.arange(len(data.y))


def cuthbert_likelihood(A, C, data):
    import cuthbert
    from cuthbert.gaussian import kalman

    (m, d), (at, steps) = C.shape, _cuthbert_steps(A, data)
    method = kalman.build_filter(
        jnp.zeros(d),
        jnp.eye(d),
        lambda k: (at(k)[0], jnp.zeros(d), at(k)[1]),
        lambda k: (C, jnp.zeros(m), R**0.5 * jnp.eye(m), data.y[k]),
    )
    return cuthbert.filter(method, steps, method.init_prepare()).log_normalizing_constant[-1]


def cuthbert_ensemble(n, keep_all, A, C, data, key):
    """All means, and the final particles or all of them."""
    import cuthbert
    from cuthbert.ensemble_kalman.ensemble_kalman_filter import build_filter

    (m, d), (at, steps) = C.shape, _cuthbert_steps(A, data)
    method = build_filter(
        lambda key: jax.random.normal(key, (d,)),
        lambda k: lambda x, key: at(k)[0] @ x + at(k)[1] @ jax.random.normal(key, (d,)),
        lambda k: (lambda x: C @ x, R**0.5 * jnp.eye(m), data.y[k]),
        n,
    )
    first, rest = jax.random.split(key)
    states = cuthbert.filter(method, steps, method.init_prepare(key=first), key=rest)
    return states.mean[1:], states.ensemble[1:] if keep_all else states.ensemble[-1]
