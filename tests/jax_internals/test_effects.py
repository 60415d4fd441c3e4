"""Keys and totals that are carried through loops and branches, and the samplers that get them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from otfpf_jax._jax.effects import add_to, fresh_key, with_effects
from otfpf_jax._jax.sampling import keys_for, sampled
from otfpf_jax._jax.threefry import threefry

KEY = np.array([1, 2], np.uint32)


@pytest.mark.parametrize(
    ("counter", "key", "words"),
    [
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0xFD36D048, 0x2D17272C)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_the_generator_gives_the_known_answers_of_random123(counter, key, words):
    key, counter = jnp.array(key, "uint32"), jnp.array(counter, "uint32")
    assert tuple(map(int, threefry(key, *counter, rounds=13))) == words


def take(amount):
    add_to("total", amount)
    return fresh_key()


def in_scan(a):
    def body(carry, x):
        return carry + x, (take(a * x), carry)

    _, (keys, before) = lax.scan(body, 0.0, jnp.arange(3.0), reverse=True)
    add_to("total", a * (before[0] - 3))
    return keys


def in_while(a):
    def body(now):
        return now[0] + 1, now[1].at[now[0]].set(take(a))

    return lax.while_loop(lambda now: now[0] < 3, body, (0, jnp.zeros((3, 2), "uint32")))[1]


def in_branches(a):
    branches = [lambda: take(100 * a), lambda: take(a)]
    return jnp.stack([lax.switch((a > 0).astype(int), branches) for _ in range(3)])


def in_calls(a):
    once = jax.jit(take)
    return jnp.stack([once(a), once(a), jax.checkpoint(take)(a)])


def in_vmap(a):
    return jax.vmap(lambda x: lax.scan(lambda *_: (None, take(a * x)), None, length=1)[1][0])(
        jnp.arange(3.0)
    )


@pytest.mark.parametrize("function", [in_scan, in_while, in_branches, in_calls, in_vmap])
def test_each_key_is_new_and_each_amount_counts_once(function):
    def total(a):
        keys, totals = with_effects(lambda: jnp.vstack([function(a), fresh_key()]), KEY, float)
        return totals["total"], keys

    (value, keys), slope = jax.jit(jax.value_and_grad(total, has_aux=True))(2.0)
    assert len(np.unique(keys)) == 8
    assert_allclose([value, slope], [6, 3])


def test_a_key_that_cannot_be_reached_is_an_error():
    def in_the_test():
        return lax.while_loop(lambda x: fresh_key()[0] > x, lambda x: x + 1, np.uint32(0))

    for function in in_the_test, jax.custom_jvp(fresh_key):
        if hasattr(function, "defjvp"):
            function.defjvp(lambda *_: None)
        with pytest.raises(ValueError, match="Draw in the loop's body"):
            jax.jit(lambda f=function: with_effects(f, KEY, float)[0])()


SAMPLERS = {
    "normal": (lambda key, a: a * jax.random.normal(key), stats.norm(0, 14)),
    "gamma": (jax.random.gamma, stats.gamma(14)),
    "poisson": (jax.random.poisson, stats.poisson(14)),
    "binomial": (lambda key, a: jax.random.binomial(key, a, 0.3), stats.binom(14, 0.3)),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_keeps_its_law_in_any_batch(name):
    (sampler, law), keys = SAMPLERS[name], keys_for(jax.random.key(0), 20_000)

    @jax.numpy_dtype_promotion("standard")
    def one(key, a=14.0):
        return sampled(lambda key: sampler(key, a), key, pathwise=False)

    values = np.asarray(jax.jit(jax.vmap(jax.vmap(one)))(keys.reshape(2, -1, 2))).ravel()
    below = law.cdf(values - 1) if hasattr(law.dist, "pmf") else law.cdf(values)
    uniform = np.random.default_rng(0).uniform(below, law.cdf(values))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    assert abs(np.corrcoef(uniform[1:], uniform[:-1])[0, 1]) < 4 / len(values) ** 0.5
    assert_allclose(jax.jit(one)(keys[7]), values[7])


def test_a_sampler_that_loops_lowers_for_a_gpu():
    keys = keys_for(jax.random.key(0), 4)
    draws = jax.jit(jax.vmap(lambda x: sampled(lambda k: jax.random.poisson(k, 3.0), x, False)))
    assert "while" in draws.trace(keys).lower(lowering_platforms=("cuda",)).as_text()
    assert_array_equal(draws(keys)[:2], draws(keys[:2]))
