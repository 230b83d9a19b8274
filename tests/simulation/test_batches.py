"""`mean_and_error`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY

import jaxmc
from jaxmc import Status


def noisy(key, n):
    """Each photon has a deviation of 1."""
    normal = jax.random.normal(key, (3, 400)) / jnp.sqrt(jnp.asarray(n, float))
    return {"faint": 1e-30 * (2 + normal[0]), "wave": jax.lax.complex(*normal[1:])}


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_the_error_is_that_of_all_the_photons(wrap):
    mean, error = wrap(lambda n: jaxmc.mean_and_error(KEY, noisy, n))(10_001)
    faint, bars = (1e30 * np.float64(x["faint"]) for x in (mean, error))
    # 400 errors, each good to 13 %.
    assert np.mean(bars) == pytest.approx(0.01, rel=0.04)
    assert np.mean(error["wave"]) == pytest.approx(0.01 * 2**0.5, rel=0.04)
    assert np.std(faint - 2) == pytest.approx(0.01, rel=0.16)
    assert error["wave"].dtype == jnp.float32


@pytest.mark.parametrize("number", [2, 31, 100, 2**33 + 1])
def test_the_batches_share_the_photons_exactly(number):
    counts = []
    jaxmc.mean_and_error(KEY, lambda key, n: counts.append(n) or 1.0, number)
    assert sum(counts) == number and max(counts) - min(counts) <= 1 <= min(counts)


def test_a_light_keeps_its_status():
    def light(mua, key, n):
        slab = jaxmc.Slab(thickness=1.0, mua=mua, mus=1.0, g=0.0)
        return jaxmc.simulate(key, slab, jaxmc.Pencil(), n)

    both = jax.vmap(lambda mua: jaxmc.mean_and_error(KEY, partial(light, mua), 3200))
    mean, error = jax.jit(both)(jnp.array([0.0, -1.0]))
    assert mean.status.tolist() == error.status.tolist() == [0, Status.INVALID_MEDIUM]
    # With no absorption, each photon is reflected or not.
    share = mean.reflectance[0]
    assert 0.4 < error.reflectance[0] / np.sqrt(share * (1 - share) / 3200) < 1.7
    assert np.isnan(mean.reflectance[1]) and np.isnan(error.reflectance[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_photons": 1}, "`n_photons`"),
        ({"batches": 1}, "`batches`"),
        ({"function": 3}, "`function`"),
        ({"key": 0}, "`key`"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmc.mean_and_error(
            **{"key": KEY, "function": noisy, "n_photons": 64} | change
        )
