"""Kinds of fault that users have reported in other simulators.

Block A is 10 mm deep, with mua = 0.1/mm, mus = 0, n = 1 and a normal beam.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, assert_agrees, estimate

import jaxmc

pytestmark = pytest.mark.slow

ABSORBED = 0.632121
both_media = pytest.mark.parametrize("kind", ["slab", "volume"])


def block(kind, cell=1.0, cells=10, **fields):
    fields = {"mua": 0.1, "mus": 0.0, "g": 0.0, **fields}
    if kind == "slab":
        return jaxmc.Slab(thickness=np.full(cells, cell), **fields)
    return jaxmc.Volume(spacing=cell, shape=(cells,) * 3, **fields)


def integral(light, cell):
    return np.sum(np.float64(light.fluence)) * cell**light.fluence.ndim


@both_media
@pytest.mark.parametrize(
    ("cell", "cells", "millimeter"),
    [(1, 10, 1), (0.25, 40, 1), (0.1, 10, 0.1), (1e-3, 10, 1e-3), (1e3, 10, 1e3)],
)
def test_any_cell_size_and_unit(kind, cell, cells, millimeter):
    medium = block(kind, cell, cells, mua=0.1 / millimeter)
    light = jaxmc.simulate(KEY, medium, jaxmc.Pencil(), 100_001)
    assert light.absorbed == pytest.approx(ABSORBED, abs=4e-6)
    assert integral(light, cell) / millimeter == pytest.approx(6.32121, abs=4e-5)


@pytest.mark.parametrize("cell", [1.0, 0.07, 0.3])
@pytest.mark.parametrize("across", [0.55, 0.5, 0.0, 1.0], ids=lambda x: f"at {x}")
def test_lit_from_exactly_on_each_face(cell, across):
    medium, side = block("volume", cell, mua=0.1 / cell), 10 * cell
    for axis in range(3):
        for start, heading in [(0, 1), (side, -1)]:
            position, direction = np.full(3, across * side), np.zeros(3)
            position[axis], direction[axis] = start, heading
            light = jaxmc.simulate(KEY, medium, jaxmc.Pencil(position, direction), 100)
            assert light.absorbed == pytest.approx(ABSORBED, abs=2e-6)
            exits = (light.side_loss, light.transmittance, light.reflectance)
            exit_taken = 0 if axis < 2 else heading
            assert exits[exit_taken] == pytest.approx(1 - ABSORBED, abs=2e-6)


def test_a_beam_through_the_corners_of_voxels():
    source = jaxmc.Pencil((0, 0, 0), (1, 1, 1))
    light = jaxmc.simulate(KEY, block("volume"), source, 100)
    assert light.absorbed == pytest.approx(1 - np.exp(-(3**0.5)), abs=2e-6)


@both_media
def test_specular_loss(kind):
    light = jaxmc.simulate(KEY, block(kind, n=1.4), jaxmc.Pencil(), 1e4)
    assert light.specular == pytest.approx(0.027778, abs=1e-6)


@both_media
@pytest.mark.parametrize("mua", [0.0, 1e-12, 0.1])
def test_values_and_gradients_of_a_pure_absorber(kind, mua):
    def measure(mua):
        light = jaxmc.simulate(KEY, block(kind, mua=mua), jaxmc.Pencil(), 1000)
        values = jnp.stack([light.fluence.sum(), light.transmittance, light.absorbed])
        return values, values

    slopes, values = jax.jacrev(measure, has_aux=True)(mua)
    if mua < 1e-6:
        np.testing.assert_allclose(values, [10, 1, 0], atol=2e-5)
        np.testing.assert_allclose(slopes, [-50, -10, 10], rtol=1e-5)
    else:
        np.testing.assert_allclose(slopes, [-26.4241, -3.67879, 3.67879], rtol=1e-5)


def test_a_pattern_deposits_in_proportion():
    source = jaxmc.Pattern((0, 0, 0), (2, 0, 0), (0, 1, 0), image=[[1], [0.5]])
    medium = block("volume")
    found = estimate(lambda key: jaxmc.qpat(key, medium, source, 1e4).sum(2)[:2, 0])
    assert_agrees(found, ABSORBED * np.array([2, 1]) / 3, precision=0.003)


@both_media
def test_a_disk_is_uniform(kind):
    medium, source = block(kind, mua=0.0), jaxmc.Disk(radius=4)
    rings = jaxmc.Transmittance(radii=[0, 2, 4.0001])
    light = estimate(
        lambda key: jaxmc.simulate(key, medium, source, 1e4, tallies=rings)
    )
    assert_agrees(light.tallies, [0.25, 0.75], precision=0.003)


@pytest.mark.parametrize("order", "CF")
def test_memory_order_does_not_move_an_absorber(order):
    mua = np.zeros((3, 5, 7), order=order)
    mua[1, 3, 5] = 1
    medium = jaxmc.Volume(spacing=1, mua=mua, mus=0, g=0)
    deposit = jaxmc.qpat(KEY, medium, jaxmc.Pencil((1.5, 3.5, 0)), 100)
    np.testing.assert_allclose(deposit, mua * (1 - np.exp(-1)), rtol=1e-5)


def test_a_clear_layer_on_a_volume():
    """Van de Hulst's slab. test_slab.py has the same for layers."""
    tissue = np.array([[[0, 1]]])
    medium = jaxmc.Volume(
        spacing=(1e4, 1e4, 0.02), mua=10 * tissue, mus=90 * tissue, g=0.75
    )
    light = estimate(lambda key: jaxmc.simulate(key, medium, jaxmc.Pencil(), 3e4))
    assert_agrees(light.reflectance, 0.09739, 1e-5, precision=0.006)
    assert_agrees(light.transmittance, 0.66096, 1e-5, precision=0.0015)


@both_media
@pytest.mark.parametrize("mua", [0.0, 1e-12])
def test_trapped_light_is_reported(kind, mua):
    medium = block(kind, mua=mua, n=1.4)
    source = jaxmc.IsotropicPoint((5, 5, 5))
    with pytest.warns(RuntimeWarning, match="truncated"):
        light = estimate(lambda key: jaxmc.simulate(key, medium, source, 500))
    # Each face has a cone of escape, and at this index they do not quite overlap.
    cone = (1 - 0.69985) / 2
    trapped = 0.69985 if kind == "slab" else 1 - 6 * cone
    assert_agrees(light.truncated, trapped, 1e-3 * (kind != "slab"), precision=0.05)
    assert light.status.mean == jaxmc.Status.TRUNCATED


@pytest.mark.parametrize(("mua", "absorbed"), [(0.0, 0), (0.1, 1)])
def test_a_beam_along_a_clear_layer(mua, absorbed, recwarn):
    source = jaxmc.Pencil((0, 0, 4.5), (1, 0, 0))
    light = jaxmc.simulate(KEY, block("slab", mua=mua), source, 100)
    assert (light.absorbed, light.truncated) == pytest.approx((absorbed, 1 - absorbed))
    assert len(recwarn) == 1 - absorbed


def test_a_lossless_half_space():
    medium = jaxmc.Slab(thickness=1e8, mua=0, mus=10, g=0)
    with pytest.warns(RuntimeWarning, match="truncated"):
        light = jaxmc.simulate(KEY, medium, jaxmc.Pencil(), 5000, max_steps=1e5)
    assert 0 < light.truncated < 0.02
    assert light.reflectance + light.truncated == pytest.approx(1, abs=1e-5)


def test_one_very_dense_voxel():
    """Uniform light from all sides gives a uniform fluence in any lossless medium."""
    mus = np.full((3, 3, 3), 0.01)
    mus[1, 1, 1] *= 1e4
    medium = jaxmc.Volume(spacing=1, mua=0, mus=mus, g=0.9)

    class FromAllSides(jaxmc.AbstractSource):
        n_uniforms = 5

        def sample(self, uniforms, geometry):
            face, a, b, sine_squared, turn = uniforms
            far = face > 0.5
            sine, angle = jnp.sqrt(sine_squared), 2 * jnp.pi * turn
            inward = jnp.where(far, -1, 1).astype(float) * jnp.sqrt(1 - sine_squared)
            position = 3 * jnp.stack([far.astype(float), a, b])
            direction = jnp.stack(
                [inward, sine * jnp.cos(angle), sine * jnp.sin(angle)]
            )
            axis = (6 * face).astype(int)
            return jnp.roll(position, axis), jnp.roll(direction, axis)

    found = estimate(lambda key: jaxmc.fluence(key, medium, FromAllSides(), 2e4))
    assert_agrees(found, np.full((3, 3, 3), 4 / 54), precision=0.01)
