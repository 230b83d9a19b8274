"""A guided walk has the means of a plain one, and less noise where it is faint."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, SEED, SLAB, assert_agrees, estimate

import jaxmc

pytestmark = pytest.mark.slow

BEAM = jaxmc.Pencil((25.5, 30.5, 0))
# At 10 to 40 mm, from a separate program in C with splitting.
POWERS = np.array([8.686e-4, 2.673e-5, 1.413e-6, 9.37e-8])
PATHS = np.array([52.7, 117.3, 184.4, 253.6])
FIBERS = jaxmc.FiberDetector([(35.5 + 10 * i, 30.5, 0) for i in range(4)], radius=1.5)
SHAPE = 6, 5, 8
AIR = np.zeros(SHAPE, bool)
AIR[:, :, 0] = AIR[0, :, :4] = True


@pytest.mark.parametrize("kind", ["volume", "slab"])
def test_far_fibers_have_their_powers_and_mean_paths(kind):
    def powers(key, mua):
        optics = {"mua": mua, "mus": 1.0, "g": 0.0, "n": 1.4}
        medium = jaxmc.Slab(thickness=40.0, **optics)
        if kind == "volume":
            medium = jaxmc.Volume(spacing=2.0, shape=(45, 30, 20), **optics)
        light = jaxmc.simulate(
            key, medium, BEAM, 3e4, tallies=FIBERS, importance="auto"
        )
        return light.tallies / POWERS

    both = jax.jit(lambda key: jax.jvp(partial(powers, key), (0.015,), (1.0,)))
    values, slopes = estimate(both)
    # A plain walk would have found about 30 photons at the third, and none at the last.
    assert_agrees(values, np.ones(4), 0.008, precision=0.03)
    assert_agrees(slopes, -PATHS, 0.008 * PATHS, precision=0.03)


def body(importance, key, optics, n_photons=6000):
    """All kinds of output, for two sources. A clear plane has virtual collisions."""
    mua, mus, g = optics
    mus = mus * jnp.ones(SHAPE).at[:, :, 3].set(0.01)
    medium = jaxmc.Volume(spacing=1.0, mua=mua, mus=mus, g=g, n=1.3, outside=AIR)
    fiber = jaxmc.FiberDetector((3, 2.5, 8), radius=1.5)
    tallies = [
        jaxmc.TimeResolved(fiber, edges=[0, 15, 40], c=1.0),
        jaxmc.FrequencyResolved(jaxmc.Transmittance(), frequencies=[0.01], c=1.0),
        jaxmc.Absorption(depths=[0, 4, 8]),
    ]
    sources = [jaxmc.Pencil((3, 2, 0)), jaxmc.Disk((2, 2, 0), radius=1.5)]
    light = jaxmc.simulate(
        key, medium, sources, n_photons, tallies=tallies, importance=importance
    )
    gates, wave, depths = light.tallies
    totals = jnp.stack([light.specular, light.reflectance, light.side_loss], 1)
    deep = light.fluence[..., -1].sum((1, 2))[:, None]
    parts = [100 * gates, 10 * wave.real, 10 * wave.imag, depths, totals, 10 * deep]
    return jnp.concatenate(parts, 1).ravel()


OPTICS = jnp.array([0.1, 1.5, 0.3])
ROUGH = np.exp(np.random.default_rng(SEED).normal(0, 1.5, SHAPE) + np.arange(8) / 2)


@pytest.fixture(scope="module")
def plain():
    value = jax.jit(partial(body, None, optics=OPTICS, n_photons=15_000))
    slopes = jax.jit(jax.jacfwd(partial(body, None, n_photons=15_000), 1))
    return estimate(value, stream=1), estimate(
        lambda key: slopes(key, OPTICS), stream=1
    )


@pytest.mark.parametrize(
    ("importance", "mode"),
    [("auto", jax.jacfwd), (ROUGH, jax.jacrev)],
    ids=["auto", "rough"],
)
def test_every_output_and_derivative_keeps_its_mean(plain, importance, mode):
    @jax.jit
    def both(key):
        return mode(lambda x: (body(importance, key, x),) * 2, has_aux=True)(OPTICS)

    slopes, values = estimate(both)
    assert_agrees(values, plain[0], precision=0.02)
    assert_agrees(slopes, plain[1], precision=0.05)


def test_replay_of_a_tree_is_its_forward_derivative():
    """With the same photons they agree to rounding, so no branch can be miscredited."""
    from jaxmc._simulation.replay import OwnPathReplay

    def power(rule, n_photons, optics):
        mua, mus, g = optics
        slab = jaxmc.Slab(thickness=2.0, mua=mua, mus=mus, g=g, n=1.4)
        light = jaxmc.simulate(
            KEY, slab, jaxmc.Pencil(), n_photons, adjoint=rule, importance="auto"
        )
        return light.transmittance + light.fluence[-1]

    optics = jnp.full(4, 0.2), jnp.array([2.0, 0.01, 2.0, 2.0]), jnp.full(4, 0.3)
    back = jax.grad(partial(power, OwnPathReplay(), 3000))(optics)
    forth = jax.jacfwd(partial(power, jaxmc.PathReplay(), 2000))(optics)
    np.testing.assert_allclose(back, forth, rtol=1e-3, atol=1e-4 * np.abs(forth).max())


def test_the_phantoms_fluence_under_any_map_and_at_a_bounded_cost():
    case, layers = SLAB["cases"][0], np.arange(80)
    slab = jaxmc.Slab(thickness=0.025, mua=SLAB["mua"], mus=case["mus"], g=case["g"])
    run = jax.jit(
        lambda key, x: jaxmc.fluence(key, slab, jaxmc.Pencil(), 2000, importance=x)
    )
    # Unchecked, the first would split each photon 1e34 times.
    for importance in np.exp(layers), np.exp(-layers), np.where(layers % 9, 1, 1e-20):
        found = estimate(partial(run, x=importance))
        assert_agrees(found, np.array(case["fluence_lit_from_top"]), precision=0.02)


def test_a_deep_fluence_is_known_about_as_well_as_a_shallow_one():
    slab = jaxmc.Slab(thickness=np.full(16, 3.0), mua=0.03, mus=1.0, g=0.0)
    run = jax.jit(
        lambda key: jaxmc.fluence(key, slab, jaxmc.Pencil(), 5000, importance="auto")
    )
    found = estimate(run)
    assert found.mean[-1] < 1e-5 * found.mean[0]
    assert (found.error < 0.05 * found.mean).all()


def small(importance, source=None):
    slab = jaxmc.Slab(thickness=np.ones(3), mua=0.1, mus=1.0, g=0.0)
    return jaxmc.simulate(
        KEY, slab, source or jaxmc.Pencil(), 100, importance=importance
    )


@pytest.mark.parametrize(
    ("importance", "message"),
    [
        ([1, 0, 1], r"positive, but importance\[1\] is 0"),
        ([1, 1, np.nan], r"positive, but importance\[2\] is nan"),
        ([1, -1, np.inf], "finite and positive"),
        (np.ones(4), r"the medium's shape \(3,\), but has shape \(4,\)"),
        (np.ones((1, 3)), "the medium's shape"),
        (2.0, "the medium's shape"),
        ("Auto", 'None, "auto" or a map'),
        (True, 'None, "auto" or a map'),
    ],
)
def test_a_bad_map_is_named(importance, message):
    with pytest.raises(ValueError, match=f"`importance` must .*{message}"):
        small(importance)


def test_a_bad_map_that_is_traced_gives_nan_to_its_own_member():
    light = jax.vmap(small)(jnp.array([[1.0, 2, 3], [1, 0, 1]]))
    assert light.status.tolist() == [0, jaxmc.Status.INVALID_IMPORTANCE]
    assert np.isfinite(light.fluence[0]).all() and np.isnan(light.fluence[1]).all()


def test_each_source_may_have_its_own_map():
    sources = [jaxmc.Pencil(), jaxmc.Pencil((0, 0, 3), (0, 0, -1))]
    down = np.array([1.0, 30, 900])
    each, shared = (
        small(x, sources).fluence for x in (np.stack([down, down[::-1]]), down)
    )
    np.testing.assert_allclose(each[0], shared[0], rtol=1e-5)
    assert not np.allclose(each[1], shared[1], rtol=1e-3)
