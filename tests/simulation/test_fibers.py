"""Tilted fibers, and fibers on a slab that count their whole ring."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, assert_agrees, estimate

import jaxmc
from jaxmc._scene.tallies.symmetry import covered_share

pytestmark = pytest.mark.slow

OPTICS = {"mua": 0.1, "mus": 3.0, "g": 0.5, "n": 1.4}
SLAB = jaxmc.Slab(thickness=2.0, **OPTICS)
# On the axis, over it, beside it, and under the slab.
TIPS = np.array([(20, 20, 0), (20.3, 20, 0), (21, 21.5, 0), (19, 20, 2.0)])
AXES = np.array([(0.5, 0, 1), (-0.6, 0.2, 1), (0.4, 0.6, 1), (-0.7, 0, -1.0)])
BEAMS = [jaxmc.Disk((20, 20, 0), radius=0.4), jaxmc.Pencil((20, 20, 0), (1, 0, 1))]


class Plain(jaxmc.AbstractExitTally):
    """Tilted fibers, by their definition."""

    @property
    def shape(self):
        return (4,)

    def bin(self, event, geometry):
        axes = jnp.asarray(AXES / np.linalg.norm(AXES, axis=1, keepdims=True), float)
        apart = event.position[None] - jnp.asarray(TIPS, float)
        aside = jnp.sum(apart**2, 1) - jnp.sum(apart * axes, 1) ** 2
        cosine = -jnp.sum(event.direction[None] * axes, 1)
        seen = (jnp.abs(apart[:, 2]) < 0.1) & (aside < 0.25) & (cosine > 0.8)
        return jnp.where(seen, jnp.arange(4, dtype=jnp.int32), -1)


def fibers(**keywords):
    return jaxmc.FiberDetector(TIPS, radius=0.5, numerical_aperture=0.6, **keywords)


@partial(jax.jit, static_argnums=0)
def seen(kind, key):
    medium = SLAB
    if kind != "slab":
        air = np.zeros((20, 20, 2), bool) if kind == "body" else None
        medium = jaxmc.Volume(
            spacing=(2, 2, 1), shape=(20, 20, 2), outside=air, **OPTICS
        )
    tallies = [fibers(), fibers(direction=AXES), Plain()]
    light = jaxmc.simulate(key, medium, BEAMS, 4e4, tallies=tallies)
    return jnp.stack(light.tallies)


@pytest.fixture(scope="module")
def in_a_volume():
    return estimate(partial(seen, "volume"), stream=1)


def test_a_tilted_fiber_counts_what_its_core_and_cone_hold(in_a_volume):
    np.testing.assert_allclose(in_a_volume.mean[1], in_a_volume.mean[2], rtol=1e-3)
    assert np.abs(in_a_volume.mean[1] / in_a_volume.mean[0] - 1).max() > 0.1


@pytest.mark.parametrize("kind", ["slab", "body"])
def test_fibers_see_the_same_on_any_medium(in_a_volume, kind):
    found = estimate(partial(seen, kind))
    assert_agrees(found, in_a_volume, precision=0.03)
    if kind == "slab":  # Only the upright beam has the symmetry.
        assert found.error[0, 0, 2] < 0.7 * in_a_volume.error[0, 0, 2]


def test_a_ring_keeps_a_fibers_gates_and_gradient():
    def gates(is_round, key, optics):
        slab = jaxmc.Slab(thickness=2.0, mua=optics[0], mus=optics[1], g=0.5, n=1.4)
        fiber = jaxmc.FiberDetector((1, 0, 0), radius=0.6)
        tally = jaxmc.TimeResolved(fiber, edges=[0, 3, 9], c=1.0)
        beam = jaxmc.Pencil(direction=jnp.array([jnp.where(is_round, 0, 1e-6), 0, 1]))
        return jaxmc.simulate(key, slab, beam, 5e4, tallies=tally).tallies

    @jax.jit
    def both(is_round, key):
        optics, model = jnp.array([0.1, 3.0]), partial(gates, is_round, key)
        value, pull = jax.vjp(model, optics)
        return jnp.concatenate([value, pull(jnp.ones(2))[0]])

    plain = estimate(partial(both, False), stream=1)
    assert_agrees(estimate(partial(both, True)), plain, precision=0.01)


def test_the_share_of_a_ring_is_that_of_points_on_it():
    ring, away, radius = np.random.default_rng(0).uniform(0, 2, (3, 200, 1))
    angles = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    inside = np.abs(ring * np.exp(1j * angles) - away) < radius
    ring, away, radius = map(jnp.float32, (ring, away, radius))
    found = covered_share((ring, 0 * ring), (0 * away, away), radius)
    np.testing.assert_allclose(found[:, 0], inside.mean(1), atol=2e-4)


@pytest.mark.parametrize(
    ("direction", "message"),
    [
        ((0, 0, -1), "must point into the medium"),
        ((1, 0, 0), "must point into the medium"),
        ((0, 0, 0), "`direction` must be finite and not zero"),
        ((0, 1), r"`direction` must have shape \(3,\)"),
    ],
)
def test_a_bad_direction_is_named(direction, message):
    with pytest.raises(ValueError, match=message):
        fiber = jaxmc.FiberDetector((1, 0, 0), radius=0.5, direction=direction)
        jaxmc.simulate(KEY, SLAB, jaxmc.Pencil(), 10, tallies=fiber)


@pytest.mark.parametrize("outside", [None, np.indices((8, 8, 8))[0] > 6])
def test_a_refused_fiber_is_named_with_its_distance(outside):
    box = jaxmc.Volume(spacing=1, shape=(8, 8, 8), mua=1, mus=1, g=0, outside=outside)
    fibers = jaxmc.FiberDetector([(2, 2, 0), (3, 4, -7), (3, 4, 3)], radius=1)
    message = r"position\[1\], \(3, 4, -7\), is 7 from it, and 1 more"
    with pytest.raises(ValueError, match=message):
        jaxmc.simulate(KEY, box, jaxmc.Pencil(), 10, tallies=fibers)
