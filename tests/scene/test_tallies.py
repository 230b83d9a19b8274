"""Detectors against closed forms. test_gradients.py differentiates them."""

import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, assert_agrees, estimate

import jaxmc

pytestmark = pytest.mark.slow

TISSUE = {"mua": 0.3, "mus": 4.0, "g": 0.7, "n": 1.4}
EVERY_RADIUS = [0, 0.1, 0.5, 2, np.inf]


def test_bins_sum_to_the_totals_and_change_no_path():
    slab = jaxmc.Slab(thickness=[0.4, 0.6], **TISSUE)
    angles = np.linspace(0, np.pi / 2, 6)
    tallies = {
        "up": jaxmc.Reflectance(radii=EVERY_RADIUS, angles=angles),
        "down": jaxmc.Transmittance(angles=angles),
        "inside": jaxmc.Absorption(radii=EVERY_RADIUS, depths=[0, 0.4, 1.001]),
    }
    light = jaxmc.simulate(KEY, slab, jaxmc.Pencil(), 2e4, tallies=tallies)
    plain = jaxmc.simulate(KEY, slab, jaxmc.Pencil(), 2e4)
    assert plain.tallies is None and light.tallies["up"].shape == (4, 5)
    np.testing.assert_allclose(light.fluence, plain.fluence, rtol=1e-3)
    np.testing.assert_allclose(light.tallies["up"].sum(), light.reflectance, 1e-5)
    np.testing.assert_allclose(light.tallies["down"].sum(), light.transmittance, 1e-5)
    by_layer = slab.mua * light.fluence * slab.thickness
    np.testing.assert_allclose(light.tallies["inside"].sum(0), by_layer, 1e-4)


def test_angles_and_radii_follow_snell():

    slab = jaxmc.Slab(thickness=2, mua=0, mus=0, g=0)
    angles, radii = np.array([0, 0.3, 0.8, 1.5]), np.array([0, 1, 3, 9])
    tallies = jaxmc.Reflectance(angles=angles), jaxmc.Transmittance(radii=radii)
    source = jaxmc.IsotropicPoint((0, 0, 0.5))
    by_angle, by_radius = estimate(
        lambda key: jaxmc.simulate(key, slab, source, 1e4, tallies=tallies).tallies
    )
    assert_agrees(by_angle, -np.diff(np.cos(angles)) / 2, precision=0.01)
    assert_agrees(by_radius, -np.diff(1.5 / np.hypot(1.5, radii)) / 2, precision=0.01)

    glass = jaxmc.Slab(thickness=2, mua=1, mus=0, g=0, n=1.5)
    beam = jaxmc.Pencil(direction=(np.sin(0.9), 0, np.cos(0.9)))
    shift = 2 * np.tan(np.arcsin(np.sin(0.9) / 1.5))
    spot = jaxmc.Transmittance(
        radii=[0, 1e-4], angles=[0.899, 0.901], center=(shift, 0)
    )
    light = jaxmc.simulate(KEY, glass, beam, 1e3, tallies=spot)
    assert light.tallies[0, 0] == pytest.approx(float(light.transmittance), rel=1e-3)


def test_absorption_bins_need_not_follow_the_layers():
    slab = jaxmc.Slab(thickness=1e8, mua=2, mus=0, g=0)
    depths = np.array([0, 0.01, 0.3, 1, np.inf])
    tally = jaxmc.Absorption(depths=depths)
    light = estimate(
        lambda key: jaxmc.simulate(key, slab, jaxmc.Pencil(), 1e4, tallies=tally)
    )
    assert_agrees(light.tallies, -np.diff(np.exp(-2 * depths)), precision=0.005)


def test_face_images_and_fibers_of_a_volume():
    volume = jaxmc.Volume(spacing=(1, 2, 3), mua=0, mus=0, g=0, shape=(4, 3, 2))
    faces = ["-x", "+x", "-y", "+y", "top", "bottom"]
    point = np.array([0.5, 4.5, 5.5])
    tips = [[0, 4.5, 5.5], [0.5, 4.5, 0], [0.5, 4.5, 0]]
    tallies = {
        "images": [jaxmc.FaceImage(face, pixels=(2, 3)) for face in faces],
        "fibers": jaxmc.FiberDetector(
            tips, radius=[0.4, 0.45, 0.45], numerical_aperture=[1, 1, 0.05]
        ),
    }
    for i, pixel in enumerate([(1, 2), (1, 2), (0, 2), (0, 2), (0, 2), (0, 2)]):
        direction = np.eye(3)[i // 2] * (1 if i % 2 else -1)
        beam = jaxmc.Pencil(point, direction)
        expected = np.zeros((6, 2, 3))
        expected[(i, *pixel)] = 1
        images = jaxmc.simulate(KEY, volume, beam, 10, tallies=tallies).tallies[
            "images"
        ]
        np.testing.assert_allclose(images, expected, atol=1e-6)

    source, fibers = jaxmc.IsotropicPoint(point), tallies["fibers"]
    light = estimate(
        lambda key: jaxmc.simulate(key, volume, source, 1e5, tallies=fibers)
    )
    sines = np.array([0.4 / np.hypot(0.4, 0.5), 0.45 / np.hypot(0.45, 5.5), 0.05])
    assert_agrees(light.tallies, (1 - np.sqrt(1 - sines**2)) / 2, precision=0.005)


def test_a_user_tally():
    class GoingRight(jaxmc.AbstractExitTally):
        @property
        def shape(self):
            return (2,)

        def bin(self, event, geometry):
            return jnp.where(event.direction[0] > 0.5, 1, 0)

    slab = jaxmc.Slab(thickness=1, mua=0, mus=0, g=0)
    source = jaxmc.IsotropicPoint((0, 0, 0.5))
    light = estimate(
        lambda key: jaxmc.simulate(key, slab, source, 1e4, tallies=GoingRight())
    )
    assert_agrees(light.tallies, [0.75, 0.25], precision=0.003)
