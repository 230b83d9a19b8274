"""The parts of the walk that are written for speed, against their plain forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import SEED

from jaxmc._internals.adding import add_at_once, add_in_turn
from jaxmc._transport.pool import _running_count

RANDOM = np.random.default_rng(SEED)


@pytest.mark.parametrize("lanes", [8, 16, 32, 64])
def test_running_count(lanes):
    for flags in (RANDOM.random(lanes) < 0.5, np.ones(lanes, bool)):
        np.testing.assert_array_equal(_running_count(flags), np.cumsum(flags))


@pytest.mark.parametrize("channels", [(), (3,)])
@pytest.mark.parametrize("axes", [(0, 0, 0), (None, 0, None), (0, None, 0)])
def test_adding_in_turn_is_a_scatter_even_under_vmap(axes, channels):
    total = RANDOM.integers(9, size=(2, 4, 5, *channels)).astype(np.float32)
    index = RANDOM.integers(-3, 8, size=(2, 4, 24), dtype=np.int32)
    values = RANDOM.integers(9, size=(2, 4, 24, *channels)).astype(np.float32)
    given = [
        jnp.asarray(x[:, 0] if axis is None else x)
        for x, axis in zip((total, index, values), axes, strict=True)
    ]
    found, expected = (
        jax.vmap(jax.vmap(add, axes))(*given) for add in (add_in_turn, add_at_once)
    )
    np.testing.assert_array_equal(found[:, :, :-1], expected[:, :, :-1])


def test_a_stray_nan_adds_nothing():
    index = jnp.array([-1, 2, 0, 1, 1, 1, 9, 0], jnp.int32)
    values = jnp.array([np.nan, np.inf, 1, 2, 3, 4, np.nan, 5])
    np.testing.assert_array_equal(add_in_turn(jnp.zeros(3), index, values)[:-1], [6, 9])
