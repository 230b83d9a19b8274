"""`track_average` on iterates that are given to it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmc

pytestmark = pytest.mark.usefixtures("unoptimized")

RUNS, STEPS, SIZE = 8, 400, 50


def averages(iterates, sizes=None, growth=1.0):
    """Of each run of iterates, read from the batch of states."""
    sizer = jaxmc.geometric_sample_size(initial_sample_size=100, growth=growth)
    optimizer = optax.chain(sizer, jaxmc.track_average())

    def step(carry, inputs):
        (x, state), (new, size) = carry, inputs
        updates, state = optimizer.update(new - x, state, x, n_photons=size)
        return (x + updates, state), None

    def run(iterates):
        first = iterates[0], optimizer.init(iterates[0])
        return jax.lax.scan(step, first, (iterates, sizes))[0][1]

    return np.asarray(
        jax.jit(lambda x: jaxmc.averaged_params(jax.vmap(run)(x)))(iterates)
    )


@pytest.mark.parametrize("is_told", [False, True])
@pytest.mark.parametrize("growth", [1.0, 1.02])
def test_noise_is_near_that_of_all_photons_pooled(growth, is_told):
    sizes = np.round(100 * growth ** np.arange(STEPS))
    noise = np.random.default_rng(0).normal(size=(RUNS, STEPS, SIZE))
    found = averages(
        1 + noise / sizes[:, None] ** 0.5, sizes if is_told else None, growth
    )
    # The weights cost a factor of 1.125, and a mean of 400 squares is 7 % noise.
    assert 0.8 < np.mean((found - 1) ** 2) * sizes.sum() < 1.6


def test_a_far_start_is_forgotten():
    noise = 0.01 * np.random.default_rng(0).normal(size=(RUNS, STEPS, SIZE))
    start = 100 * 0.8 ** np.arange(STEPS)[:, None]
    # A plain mean would be 1.25 off, and the last iterate 0.01.
    assert np.sqrt(np.mean((averages(1 + start + noise) - 1) ** 2)) < 0.002


def test_other_leaves_pass_through_and_misuse_is_explained():
    optimizer = jaxmc.track_average()
    params = {"x": jnp.ones(2, jnp.bfloat16), "count": jnp.int32(3), "none": None}
    state = optimizer.init(params)
    found = jax.jit(jaxmc.averaged_params)(state)
    jax.tree.map(lambda a, b: np.testing.assert_equal(repr(a), repr(b)), found, params)
    with pytest.raises(ValueError, match="needs `params`"):
        optimizer.update(params, state)
    with pytest.raises(ValueError, match="carries 0 averages"):
        jaxmc.averaged_params(optax.sgd(1.0).init(params))
    with pytest.raises(ValueError, match="carries 2 averages"):
        jaxmc.averaged_params((state, state))
