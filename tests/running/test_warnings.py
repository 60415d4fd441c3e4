"""A result that the data speak against comes with a warning, and a sound one does not."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import otfpf_jax as fpf
from otfpf_jax._cli.main import main

pytestmark = pytest.mark.filterwarnings("error::otfpf_jax.FilterWarning")

KEY, KALMAN = jax.random.key(0), fpf.Kalman()
LEVEL = fpf.LinearModel(A=0, C=1, Q=0.1, R=0.25, prior=fpf.Gaussian(20.0, 4.0))
CLEAN = np.array([20.1, 20.4, 19.8, 20.0, 20.2, 20.0])
CODED = np.where(np.arange(6) == 3, -999, CLEAN)
MODEL_FILE = """
[data]
time = "t"
observe = ["y"]

[model]
A = 0
C = 1
Q = 0.1
R = 0.25
prior = { mean = 20, cov = 4 }
"""


def samples(y):
    return fpf.Samples(0.5 * np.arange(len(y)), y)


def warned(function, *arguments, **options):
    """The result and the messages, which must be those that the result holds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fpf.FilterWarning)
        result = function(*arguments, **options)
    caught = [w for w in caught if w.category is fpf.FilterWarning]
    messages = [str(w.message) for w in caught]
    assert all(w.filename == __file__ for w in caught)
    assert result.doubts() == messages and bool(result.trusted) == (not messages)
    return result, messages


def row_of(message):
    return int(re.search(r"\(row (\d+)\)", message)[1])


def of_innovations(z):
    """A run whose innovations are z, since the state is known to be zero and R is one."""
    C = np.ones((z.shape[1], 1), z.dtype)
    zero, one = z.dtype.type(0), z.dtype.type(1)
    model = fpf.LinearModel(A=zero, C=C, Q=zero, R=one, prior=fpf.Gaussian(zero, zero))
    return fpf.run(KALMAN, model, fpf.Samples(np.arange(len(z), dtype=z.dtype), z))


def noise(rows=2000, channels=3):
    return np.random.default_rng(0).normal(size=(rows, channels))


def persistent(shocks, correlation):
    """A first-order autoregression of unit variance."""
    z = shocks.copy()
    for k in range(1, len(z)):
        z[k] = correlation * z[k - 1] + (1 - correlation**2) ** 0.5 * shocks[k]
    return z


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (fpf.run, {}),
        (fpf.run, {"throw": False}),
        (fpf.run, {"save": fpf.Save(every=2)}),
        (fpf.smooth, {}),
    ],
)
def test_a_code_for_missing_gives_one_warning(function, options):
    result, (message,) = warned(function, KALMAN, LEVEL, samples(CODED), **options)
    assert re.match(r"At t = 1\.5 \(row 3\), channel 0 .*missing.*NaN", message)
    assert result.ok and issubclass(fpf.FilterWarning, UserWarning)
    assert function(KALMAN, LEVEL, samples(CLEAN), **options).trusted


def test_the_verdict_is_read_after_jit_and_vmap():
    def run(y):
        return fpf.run(KALMAN, LEVEL, samples(y), throw=False)

    batch = np.stack([CLEAN, CODED, 1e300 * CLEAN])
    results = jax.vmap(run)(batch)
    assert results.trusted.tolist() == [True, False, False]
    outlier, failed = results.doubts()
    assert "row 3" in outlier and outlier.endswith("(Member 1 of the batch.)")
    assert "failed" in failed and failed.endswith("(Member 2 of the batch.)")
    assert "row 3" in jax.jit(run)(CODED).doubts()[0]
    assert "callback" not in str(jax.make_jaxpr(run)(CODED))
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda y: run(y).doubts())(CODED)


def test_a_transition_matrix_as_drift_is_named():
    model = fpf.LinearModel(A=[[1, 1], [0, 1]], C=[1, 0], Q=0.01, prior=fpf.Gaussian([0, 1], 1.0))
    data = fpf.Samples(np.arange(50), np.arange(50) + noise(50, 1)[:, 0])
    _, (message,) = warned(fpf.run, KALMAN, model, data)
    assert "too large" in message and "transition matrix" in message


def test_a_stretch_is_placed_to_within_two_blocks():
    z = noise()
    z[1000:1060, 1] *= 3
    _, (message,) = warned(of_innovations, z)
    assert "too large" in message and "channel 1" in message and abs(row_of(message) - 1000) <= 32


@pytest.mark.parametrize("correlation", [0.95, -0.95])
def test_a_correlated_stretch_is_found_in_a_channel_that_is_read_now_and_then(correlation):
    z = noise()
    z[:, 2] = np.nan
    z[::4, 2] = np.r_[noise(400, 1)[:, 0], persistent(noise(100, 2)[:, 1], correlation)]
    _, (message,) = warned(of_innovations, z)
    assert "correlated" in message and "channel 2" in message
    assert abs(row_of(message) - 1600) <= 4 * 32


def test_a_cycle_that_neighbours_do_not_show_is_found():
    z = noise()
    z[:, 0] = 0.7 * z[:, 0] + np.cos(np.pi / 2 * np.arange(len(z)))
    _, (message,) = warned(of_innovations, z)
    assert re.search(r"correlated.*lag (2|4|12) in channel 0", message)


def test_a_few_rows_suffice_if_all_channels_are_off():
    z = np.full((2000, 3), np.nan)
    z[:4] = 3 * np.sign(noise(4))
    assert "too large" in warned(of_innovations, z)[1][0]


def test_slight_flaws_pass_however_significant():
    assert of_innovations(1.3 * persistent(noise(), 0.15)).trusted
    assert of_innovations(np.zeros((2000, 3))).trusted


def test_separate_causes_get_a_warning_each():
    z = 3 * np.sign(noise())
    z[1500, 2] = -999
    _, (outlier, large) = warned(of_innovations, z)
    assert "(row 1500), channel 2 is 999 standard" in outlier and row_of(large) == 0


@pytest.mark.parametrize("scale", [1.0, 1.6, 1.8, 2.5])
def test_empty_rows_change_nothing_but_the_row(scale):
    z = scale * noise(300)
    rows = np.sort(np.random.default_rng(1).choice(2000, len(z), replace=False))
    spread = np.full((2000, 3), np.nan)
    spread[rows] = z
    dense, sparse = (warned(of_innovations, x)[1] for x in (z, spread))
    assert [rows[row_of(text)] for text in dense] == [row_of(text) for text in sparse]
    assert [text.split(")", 1)[1] for text in dense] == [text.split(")", 1)[1] for text in sparse]


def test_a_million_rows_in_single_precision():
    z = noise(10**6, 1).astype(np.float32)
    with jax.enable_x64(False):
        assert of_innovations(z).trusted
        z[-100:] *= 3
        result, (message,) = warned(of_innovations, z)
    assert result.mean.dtype == np.float32 and abs(row_of(message) - 999_900) <= 32


@pytest.mark.parametrize(
    ("R", "variance", "y", "expected"),
    [
        (0.01, 1.0, [0.1, 0.2, 3.0, 0.1], r"\(row 2\), the weights collapsed"),
        (0.01, 1e8, [0.1, 0.2, 0.3, 0.1], r"\(row 0\), the weights collapsed"),
        (1e-10, 1.0, [np.nan, 0.2, 0.3, 0.1], r"\(row 1\), the weights collapsed"),
        (0.01, 1.0, [0.1, 0.2, -999, 0.1], r"\(row 2\), channel 0"),
    ],
)
def test_collapsed_weights(R, variance, y, expected):
    model = fpf.LinearModel(A=-0.1, C=1, Q=0.1, R=R, prior=fpf.Gaussian(0.0, variance))
    data = fpf.Samples(np.arange(4), y)
    _, (message,) = warned(fpf.run, fpf.BootstrapFilter(1000), model, data, key=KEY)
    assert re.search(expected, message)


def test_one_unlucky_reading_is_no_collapse():
    model = fpf.LinearModel(A=-0.1, C=1, Q=0.1, R=0.001, prior=fpf.Gaussian(0.0, 1.0))
    data = fpf.Samples(np.arange(4), [0.0, 0.0, 1.3, 1.2])
    result = fpf.run(fpf.BootstrapFilter(1000), model, data, key=KEY)
    assert result.ess[2] < 3 and result.trusted


def test_the_nile_is_quiet():
    model = fpf.LinearModel(A=0, C=1, Q=1469.1, R=15099.0, prior=fpf.Gaussian(1000.0, 1e7))
    result = fpf.run(KALMAN, model, fpf.Samples(np.arange(100), np.asarray(fpf.datasets.nile())))
    assert result.trusted and fpf.forecast(KALMAN, model, result.state, [100.0]).trusted


def test_one_harmonic_does_not_fit_the_carbon_dioxide():
    w, frame = 2 * np.pi, fpf.datasets.co2()
    model = fpf.LinearModel(
        A=[[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, w], [0, 0, -w, 0]],
        C=[1, 0, 1, 0],
        Q=[1.0, 0.01, 0.01, 0.01],
        R=0.1,
        prior=fpf.Gaussian([316, 1, 0, 0], 100),
    )
    _, (message,) = warned(fpf.run, KALMAN, model, fpf.Samples.from_frame(frame, time_unit="year"))
    assert "correlated" in message and f"{frame.index[row_of(message)]:%Y-%m-%d}" in message


@pytest.mark.parametrize(
    ("filter", "rows"), [(KALMAN, 1000), (fpf.EnKF(10), 100), (fpf.BootstrapFilter(200), 20)]
)
def test_false_alarms_are_under_one_in_a_hundred(filter, rows):
    records, rng = 1000, np.random.default_rng(2)
    # Under this model the state at whole times is an autoregression of unit variance.
    model = fpf.LinearModel(A=-0.25, C=1, Q=0.5, R=1.0, prior=fpf.Gaussian(0.0, 1.0))
    y = persistent(rng.normal(size=(rows, records)), np.exp(-0.25)).T
    y = np.where(rng.random(y.shape) < 0.1, np.nan, y + rng.normal(size=y.shape))

    def trusted(y, key):
        return fpf.run(filter, model, fpf.Samples(np.arange(rows), y), key=key).trusted

    alarms = np.sum(~np.asarray(jax.jit(jax.vmap(trusted))(y, jax.random.split(KEY, records))))
    assert stats.binom.cdf(alarms, records, 0.01) < 0.05


def test_the_command_line_prints_it_with_the_line(tmp_path, capsys):
    model, data = tmp_path / "model.toml", tmp_path / "data.csv"
    model.write_text(MODEL_FILE)
    data.write_text("t,y\n" + "".join(f"{t},{y}\n" for t, y in enumerate(CODED)))
    assert main(["filter", str(model), str(data)]) == 0
    out, err = capsys.readouterr()
    assert len(out.splitlines()) == 7 and "otfpf: warning: At t = 3 (row 3, line 5)" in err


def test_an_overflow_in_the_backward_pass_alone_fails_the_whole_result():
    """The second reading puts the first state at 1.95e308, past the largest number."""
    model = fpf.LinearModel(A=-1, C=1, Q=0.0, R=1e300, prior=fpf.Gaussian(1.4e308, 3e307))
    data = fpf.Samples([0, 1], [np.nan, 1.95 / np.e * 1e308])
    assert warned(fpf.run, KALMAN, model, data)[0].ok
    result = fpf.smooth(KALMAN, model, data, throw=False)
    assert not (result.ok or result.state.ok or result.trusted)
    assert result.log_likelihood == -jnp.inf
    with pytest.raises(fpf.FilterError, match="backward pass"):
        fpf.smooth(KALMAN, model, data)
