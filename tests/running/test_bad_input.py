"""Bad input gets an error with the argument's name, what was expected and what was found."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, ORDINARY, TS, Y, linear, nonlinear, record, scalar

import otfpf_jax as fpf

DATA, KALMAN = record(False), fpf.Kalman()


def run(filter=KALMAN, model=None, data=DATA, **options):
    return fpf.run(filter, model or linear(), data, **options)


REFUSALS = [
    (lambda: run(data=fpf.Samples(TS, Y[:, :1])), r"`y` must have shape \(6, 2\).*\(6, 1\)"),
    (lambda: fpf.Samples(np.arange(50), np.zeros((40, 2))), r"`y`.*\(50, m\).*\(40, 2\)"),
    (lambda: fpf.Increments(TS, Y), r"`dz`.*\(5, m\).*\(6, 2\)"),
    (lambda: linear(C=np.ones((2, 1))), r"`C`.*\(m, 2\).*\(2, 1\).*transposed"),
    (lambda: linear(A=1.0), r"`A` must have shape \(2, 2\)"),
    (lambda: fpf.Samples([0, 2, 1], [0, 0, 0]), r"`ts` must not decrease.*ts\[1\]"),
    (lambda: fpf.Samples([0, np.nan], [0, 0]), r"`ts` must be finite.*ts\[1\] is nan"),
    (lambda: fpf.Samples([0, 1], [0, np.inf]), r"`y` must be finite or NaN.*row 1 holds inf"),
    (lambda: fpf.Samples([0, 1], [0, 0], t0=0.5), r"`t0` must not be after ts\[0\]"),
    (lambda: fpf.Samples([0], ["a"]), "`y` must be a rectangular array of real numbers"),
    (lambda: linear(A=[[0, np.nan], [0, 0]]), "`A` must be finite, but holds nan"),
    (lambda: linear(Q=[[1, 0.5], [0, 1]]), "`Q` must be symmetric.*0.5"),
    (lambda: linear(R=[[1, 2], [2, 1]]), "`R` must be positive semi-definite.*-1"),
    (lambda: linear(Q=1e-20 * np.array([[1, 2], [2, 1]])), "`Q` must be positive semi-definite"),
    (lambda: fpf.Gaussian([0, 0], [1, -1]), "`cov` must be positive semi-definite.*-1"),
    (lambda: fpf.OTFPF(1), "`n` must be at least 2, but is 1"),
    (lambda: fpf.OTFPF(9, init="match"), '`init` must be "iid" or "matched"'),
    (lambda: fpf.EnKF(9, inflation=0), "`inflation` must be positive"),
    (lambda: fpf.OTFPF(9, dt=-1), "`dt` must be a positive number"),
    (lambda: fpf.OTFPF(9, solver=diffrax.ShARK()), r"`solver`.*`Heun\(\)`.*ShARK"),
    (lambda: fpf.DeterministicFPF(9, np.eye(2)), "`skew` must be skew-symmetric"),
    (lambda: run(fpf.OTFPF(9)), "`key` is needed to draw the first particles"),
    (lambda: run(fpf.FPF(2), particles=np.eye(2)), "`key` is needed to draw the process noise"),
    (lambda: run(fpf.OTFPF(9), key=0), "`key` must be one key"),
    (lambda: run(fpf.OTFPF(9), particles=np.eye(2)), r"`particles`.*\(9, 2\).*\(2, 2\)"),
    (lambda: run(data=record(False, inputs=TS)), "`inputs` were given.*neither `B` nor `D`"),
    (lambda: run(model=linear(B=[1, 0])), "`B` or `D` needs `inputs` with 1 column.*none"),
    (lambda: run(fpf.Kalman), "`filter` must be a filter.*the class Kalman"),
    (lambda: run(save=fpf.Save(particles=True)), "needs a particle filter"),
    (lambda: run(model=nonlinear()), r"`Kalman` needs a LinearModel.*`OTFPF\(n\)`"),
    (lambda: run(fpf.DeterministicFPF(2), key=KEY), r"more particles than the 2.*`OTFPF\(n\)`"),
    (lambda: run(fpf.OTFPF(2, init="matched"), key=KEY), 'more particles.*`init="iid"`'),
    (lambda: run(fpf.ETPF(9), data=record(True), key=KEY), "Increments.*DiffusionMapGain"),
    (lambda: run(fpf.FPF(9, localization=np.ones((2, 3))), key=KEY), r"`localization`.*\(2, 2\)"),
    (lambda: fpf.FPF(9, localization=np.full((2, 2), 7)), "between 0 and 1.*`gaspari_cohn`"),
    (lambda: fpf.FPF(9, localization=np.eye(2), gain=fpf.DiffusionMapGain()), "`ConstantGain"),
    (lambda: run(fpf.FPF(9), nonlinear(drift=lambda t, x, u: x[0]), key=KEY), r"`drift`.*\(2,\)"),
    (lambda: run(fpf.FPF(9), nonlinear(drift=lambda t, x, u: x + u), key=KEY), "no `inputs`"),
]


@pytest.mark.parametrize(("action", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_refusal(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()


def test_a_save_beyond_memory_is_refused_with_the_limit_and_the_remedy():
    data = fpf.Samples(np.arange(10**6), np.zeros((10**6, 2)))
    with pytest.raises(ValueError, match=r"`save` asks for 16,000\.1 GB.*limit.*GB.*every=k"):
        run(fpf.OTFPF(10**6), data=data, key=KEY, save=fpf.Save(particles=True))


def test_values_are_checked_under_jit():
    @jax.jit
    def traced(Q, ts, y):
        return run(model=linear(Q=Q), data=fpf.Samples(ts, y)).mean

    good = {"Q": ORDINARY["Q"], "ts": TS, "y": Y}
    assert np.isfinite(traced(**good)).all()
    for name, value, message in [
        ("Q", -ORDINARY["Q"], "`Q` must be positive semi-definite"),
        ("ts", TS[::-1], "`ts` must not decrease"),
        ("y", Y + np.inf, "`y` must be finite or NaN"),
    ]:
        with pytest.raises(Exception, match=message):
            traced(**good | {name: value}).block_until_ready()


def test_a_model_edited_after_its_construction_is_checked_again():
    with pytest.raises(ValueError, match="`R` must be positive semi-definite"):
        run(model=eqx.tree_at(lambda model: model.R, linear(), -jnp.eye(2)))


def test_plain_values_put_in_by_tree_at_mean_what_they_do_in_the_constructor():
    data, prior = fpf.Samples([1.0], [np.nan], t0=0), fpf.Gaussian(1, 0)
    still = fpf.LinearModel(A=0, C=1, Q=0, prior=prior)
    edits = [
        eqx.tree_at(lambda m: m.A, still, -1),
        eqx.tree_at(lambda m: (m.A, m.prior.mean), still, ([[-1]], 1)),
        eqx.tree_at(lambda m: m.drift, scalar(lambda t, x, u: x), lambda t, x, u: -x),
    ]
    for model in edits:
        found = fpf.run(fpf.FPF(2), model, data, key=KEY).mean
        np.testing.assert_allclose(found, np.exp(-1), rtol=1e-5)
    assert not run(model=eqx.tree_at(lambda m: m.R, still, -1), data=data, throw=False).ok


@pytest.mark.slow
def test_overflow_raises_or_marks_its_member_alone():
    def model(rate):
        return linear(A=rate * jnp.eye(2), C=np.zeros((2, 2)))

    with pytest.raises(fpf.FilterError, match=r"At t = 1\.2 \(row 3\).*overflowed.*unstable mode"):
        run(model=model(400.0))
    batch = jax.vmap(lambda rate: run(model=model(rate), throw=False))(
        jnp.array([-1.0, 400.0, 1.0])
    )
    assert batch.ok.tolist() == [True, False, True]
    assert batch.log_likelihood[1] == -np.inf
    np.testing.assert_allclose(batch.cov[2], run(model=model(1.0)).cov, rtol=1e-12)
    with pytest.raises(fpf.FilterError, match="a run that failed"):
        fpf.forecast(KALMAN, linear(), run(model=model(400.0), throw=False).state, 3 + TS)


def test_a_filter_that_divides_by_r_says_so_when_it_is_singular():
    with pytest.raises(fpf.FilterError, match=r"`R` is singular.*`Kalman\(\)`"):
        run(fpf.BootstrapFilter(9), linear(R=0), key=KEY)


def test_particles_lost_to_a_skew_of_nan_are_no_success():
    with pytest.raises(fpf.FilterError, match="`skew` is NaN"):
        run(fpf.DeterministicFPF(9, lambda cov, *_: jnp.nan * cov), key=KEY)
