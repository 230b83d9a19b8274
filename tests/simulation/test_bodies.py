"""Volumes with voxels `outside`, against the bare box and exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, assert_agrees, estimate

import jaxmc

pytestmark = pytest.mark.slow

SHAPE, SIDES = (5, 4, 6), np.array([0.5, 0.7, 0.3])
PADDING = ((2, 1), (1, 3), (3, 2))
SHIFT, SIZE = SIDES * np.array(PADDING)[:, 0], SIDES * SHAPE
INNER = tuple(slice(low, -high) for low, high in PADDING)
MUA = np.random.default_rng(0).uniform(0.05, 0.3, SHAPE).astype(np.float32)
N = np.where(np.indices(SHAPE)[0] < 2, 1.3, 1.5)
OUTSIDE = np.pad(np.zeros(SHAPE, bool), PADDING, constant_values=True)


def on_each_face(across):
    """Points on the faces -x, +x, -y, +y, top and bottom, and the normals inward."""
    points, normals = np.tile(across * SIZE, (6, 1)), np.zeros((6, 3))
    for face in range(6):
        axis, is_far = divmod(face, 2)
        points[face, axis], normals[face, axis] = is_far * SIZE[axis], 1 - 2 * is_far
    return points, normals


def box(mua, padded):
    fields = {"spacing": SIDES, "mus": 3.0, "g": 0.6, "n_outside": 1.1}
    if not padded:
        return jaxmc.Volume(mua=mua, n=N, **fields)
    mua = jnp.pad(mua, PADDING, constant_values=jnp.nan)
    return jaxmc.Volume(mua=mua, n=np.pad(N, PADDING), outside=OUTSIDE, **fields)


def test_a_padded_box_is_the_bare_one_on_every_face():
    """Tilted fibers are half buried unless moved back, and far beams cross the air."""
    points, normals = on_each_face(0.45)
    tilted = normals + np.array([0.3, -0.25, 0.2])

    def measurements(padded):
        shift = SHIFT * padded
        sources = [
            jaxmc.Fiber(start + shift, u, radius=0.4, numerical_aperture=0.3)
            for back in (0, 0.25, 5)
            for start, u in zip(points - back * tilted, tilted, strict=True)
        ]
        tips = on_each_face(0.6)[0] + shift
        fibers = jaxmc.FiberDetector(tips, radius=0.9, numerical_aperture=1.0)
        tallies = jaxmc.FrequencyResolved(fibers, frequencies=[0, 0.03], c=1)

        def measure(mua, key):
            light = jaxmc.simulate(key, box(mua, padded), sources, 3e4, tallies=tallies)
            fluence = light.fluence[:, *INNER] if padded else light.fluence
            fates = [light.specular, light.reflectance, light.transmittance]
            fates += [light.side_loss, light.missed, light.absorbed]
            seen = jnp.stack([light.tallies.real, light.tallies.imag])
            stray = jnp.abs(light.fluence.sum() / fluence.sum() - 1)
            score = seen.sum() + light.reflectance.sum() + 0.1 * fluence.sum()
            return score, (fluence.sum((2, 3)), jnp.stack(fates), seen, stray)

        gradient = jax.jit(jax.grad(measure, has_aux=True))
        return estimate(lambda key: gradient(MUA, key), stream=padded)

    (slope, (*found, stray)), (bare_slope, (*bare, _)) = map(measurements, (1, 0))
    assert stray.mean < 1e-5
    np.testing.assert_allclose(found[1].mean.sum(0) - found[1].mean[4], 1, atol=1e-3)
    assert_agrees(slope, bare_slope, precision=0.02)
    for padded, expected in zip(found, bare, strict=True):
        assert_agrees(padded, expected, precision=0.03)


def test_light_that_leaves_ends_and_a_beam_is_followed_to_the_skin():
    """Two plates with a gap: the second gets nothing. Label 0 holds MCX's usual row."""
    labels = np.broadcast_to([0, 0, 1, 1, 0, 1], (2, 2, 6))
    table = {"mua": [np.nan, 0.5], "mus": 0, "g": [1, 0], "n": [0, 1.5]}
    plates = jaxmc.Volume.from_labels(labels, spacing=1, outside=0, **table)
    echoes = jaxmc.TimeResolved(
        jaxmc.Transmittance(), edges=[0, 7.99, 8.01, np.inf], c=1
    )
    beam = jaxmc.Pencil((0.5, 0.5, -3))
    light = estimate(lambda key: jaxmc.simulate(key, plates, beam, 4e3, tallies=echoes))
    first = 0.96**2 * np.exp(-1)
    later = first / (1 - (0.04 * np.exp(-1)) ** 2) - first
    assert light.specular.mean == pytest.approx(0.04, abs=1e-6)
    assert_agrees(light.tallies[:2], [0, first], precision=0.002)
    assert_agrees(light.transmittance, first + later, precision=0.002)
    assert not light.fluence.mean[:, :, [0, 1, 4, 5]].any()

    with pytest.raises(ValueError, match="`source` misses the medium"):
        jaxmc.simulate(KEY, plates, jaxmc.Pencil((-3, 0.5, 0.5), (1, 0, 0)), 100)


def ball(radius, spacing=1.0):
    count = 2 * radius + 3
    distance = np.linalg.norm(np.indices((count,) * 3) - count // 2, axis=0)
    fields = {"mua": 0.0, "mus": 0.5, "g": 0.0, "n": 1.4}
    volume = jaxmc.Volume(spacing=spacing, outside=distance > radius, **fields)
    return volume, np.full(3, spacing * count / 2)


def directions(count):
    found = np.random.default_rng(2).normal(size=(count, 3))
    return found / np.linalg.norm(found, axis=1, keepdims=True)


def test_the_nearest_skin_of_a_ball_and_of_a_box():
    volume, center = ball(12, spacing=0.3)
    outward = directions(60)
    reach = np.tile([3.0, 3.7, 9.0], 20)[:, None]
    points, inward = map(np.asarray, volume.nearest_skin(center + reach * outward))
    radii = np.linalg.norm(points - center, axis=1)
    assert np.abs(radii / 0.3 - 12).max() < 0.87
    cosines = ((center - points) * inward).sum(1) / radii
    assert np.degrees(np.arccos(cosines.clip(max=1))).mean() < 7
    assert cosines.min() > 0.9

    on_faces, normals = on_each_face(np.array([0.4, 0.45, 0.55]))
    points, inward = box(MUA, True).nearest_skin(on_faces + SHIFT - 20 * normals)
    np.testing.assert_allclose(points, on_faces + SHIFT, atol=1e-5)
    np.testing.assert_array_equal(inward, normals)


def test_fibers_on_a_ball_enter_from_outside_and_see_their_share():
    """A point at the center lights the ball evenly, so a fiber sees its solid angle."""
    volume, center = ball(8)
    tips, inward = volume.nearest_skin(center + 8 * directions(12))
    sources = [jaxmc.Disk(*pair, radius=2) for pair in zip(tips, inward, strict=True)]
    sources += [jaxmc.IsotropicPoint(center)] * 12
    fibers = jaxmc.FiberDetector(tips, radius=3)
    light = jaxmc.simulate(KEY, volume, sources, 6e4, tallies=fibers)
    # No photon of a beam is buried: each loses what normal incidence does, or more.
    assert light.specular[:12].min() > 0.0277
    assert not light.missed.any() and not light.specular[12:].any()
    cap = (1 - np.sqrt(1 - (3 / 8) ** 2)) / 2
    np.testing.assert_allclose(light.tallies[12:].mean(0), cap, rtol=0.35)
    assert light.tallies[12:].mean() == pytest.approx(cap, rel=0.15)

    floating = jaxmc.FiberDetector(tips - 2 * inward, radius=3)
    with pytest.raises(ValueError, match="must be on the medium's surface"):
        jaxmc.simulate(KEY, volume, sources, 100, tallies=floating)


def test_adjoint_photons_end_at_the_skin():
    def slopes(padded):
        def total(mua, key):
            beam = jaxmc.Pencil(SIZE * [0.5, 0.4, 0] + SHIFT * padded)
            rule = jaxmc.AdjointMC()
            return jaxmc.fluence(key, box(mua, padded), beam, 4e3, adjoint=rule).sum()

        gradient = jax.jit(jax.grad(total))
        return estimate(lambda key: gradient(MUA, key).sum((0, 1)), stream=padded)

    assert_agrees(slopes(1), slopes(0), precision=0.02)


@pytest.mark.parametrize(
    ("outside", "message"),
    [
        (np.ones((2, 2, 2), bool), "there is no tissue"),
        (np.arange(8).reshape(2, 2, 2), r"true or false, but outside\[0, 1, 0\] is 2"),
        (np.zeros((2, 2, 3), bool), "`outside` has shape"),
        (0, "3-D array of booleans"),
    ],
)
def test_a_bad_mask_is_refused(outside, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.Volume(spacing=1, mua=np.ones((2, 2, 2)), mus=1, g=0, outside=outside)


@pytest.mark.parametrize("outside", [True, 0.5, 2, np.zeros((2, 2, 2), bool)])
def test_a_bad_label_is_refused(outside):
    with pytest.raises(ValueError, match="`outside` must be"):
        jaxmc.Volume.from_labels(
            np.ones((2, 2, 2)), spacing=1, mua=[0, 1], mus=1, g=0, outside=outside
        )
