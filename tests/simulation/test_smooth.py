"""Smooth skin, against exact spheres, slabs and Fresnel's law."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, assert_agrees, estimate

import jaxmc

pytestmark = pytest.mark.slow

POINTS = np.moveaxis(np.indices((24, 24, 24)) + 0.5, 0, -1)
CENTER = np.array([12.1, 11.7, 12.3])
BALL = np.linalg.norm(POINTS - CENTER, axis=-1)
INWARD, ALONG = np.array([0.6, 0, 0.8]), np.array([0.8, 0, -0.6])
TILTED = -(POINTS - CENTER) @ INWARD
DARK = {"mua": 0.25, "mus": 1.5, "g": 0.0, "n": 1.4}


def skin(kind, distance):
    mask = {"outside": distance > 0, "smooth": True}
    return mask if kind == "mask" else {"signed_distance": distance}


@pytest.mark.parametrize("kind", ["mask", "distance"])
def test_a_ball_absorbs_what_an_exact_sphere_does(kind):
    """From a separate program in C. The staircase is 22 % low."""
    mua = np.where(BALL > 10, np.nan, 0.02)
    ball = jaxmc.Volume(spacing=1, mua=mua, mus=1, g=0, n=1.4, **skin(kind, BALL - 10))
    beam = jaxmc.Disk((*CENTER[:2], 0), radius=8)
    np.testing.assert_array_equal(
        eqx.tree_at(lambda x: x.mua, ball, jnp.nan_to_num(mua))._optics()[0], ball.mua
    )
    light = jaxmc.simulate(KEY, ball, beam, 3e5)
    # Five standard errors are 0.8 % and 0.2 %.
    np.testing.assert_allclose(
        [light.absorbed, light.specular], [0.3203, 0.0327], 0.012
    )
    np.testing.assert_allclose(jnp.sum(ball.mua * light.fluence), light.absorbed, 1e-4)
    lost = light.reflectance + light.transmittance + light.side_loss
    np.testing.assert_allclose(light.absorbed + light.specular + lost, 1, 1e-3)


def test_a_tilted_half_space_is_a_slab_in_values_and_in_both_modes():
    def results(medium, beam, tips):
        def light(key, optics):
            fibers = jaxmc.FiberDetector(tips, radius=1.0, numerical_aperture=0.8)
            found = jaxmc.simulate(key, medium(*optics), beam, 2e4, tallies=fibers)
            return jnp.append(
                found.tallies, jnp.stack([found.reflectance, found.specular])
            )

        @jax.jit
        def all_three(key):
            optics = jnp.array([0.25, 1.5])
            values, forward = jax.jvp(
                lambda x: light(key, x), (optics,), (jnp.eye(2)[0],)
            )
            return values, forward, jax.grad(lambda x: light(key, x)[2])(optics)

        return estimate(all_three, 12)

    def body(mua, mus):
        distance = -(POINTS * (1, 1.5, 1) - CENTER) @ INWARD
        optics = DARK | {"mua": mua, "mus": mus}
        return jaxmc.Volume(spacing=(1, 1.5, 1), signed_distance=distance, **optics)

    def slab(mua, mus):
        return jaxmc.Slab(thickness=1e8, **DARK | {"mua": mua, "mus": mus})

    # It starts a little under the skin, and half of it well under.
    slant = {"radius": 0.8}
    beam = jaxmc.Disk(CENTER + 0.1 * INWARD, INWARD + ALONG / 2, **slant)
    found = results(body, beam, [CENTER + x * ALONG for x in (1.5, -2.5)])
    flat = jaxmc.Disk((-0.05, 0, 0), (0.5, 0, 1), **slant)
    expected = results(slab, flat, [(1.5, 0, 0), (-2.5, 0, 0)])
    for ours, theirs in zip(found, expected, strict=True):
        # The skin's normals have eight bits.
        error = np.hypot(theirs.error, 1e-3 * theirs.mean)
        assert_agrees(ours, theirs.mean, error, precision=0.03)


def test_flat_skin_boxes_and_thin_parts_keep_their_voxels():
    air = np.ones((24, 24, 24), bool)
    air[3:20, 4:12, 5:21] = air[:, 20, :] = False
    steps, smooth = (
        jaxmc.Volume(spacing=1, outside=air, smooth=x, **DARK) for x in (False, True)
    )
    beam = jaxmc.Disk((4, 6, 0), radius=3)
    expected = jaxmc.fluence(KEY, steps, beam, 2000)
    np.testing.assert_array_equal(jaxmc.fluence(KEY, smooth, beam, 2000), expected)

    @jax.jit
    def traced(air):
        body = jaxmc.Volume(spacing=1, outside=air, smooth=True, **DARK)
        return jaxmc.fluence(KEY, body, beam, 2000)

    np.testing.assert_allclose(traced(air), expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(("kind", "near"), [("mask", 0.25), ("distance", 0.05)])
def test_the_nearest_skin_is_on_the_sphere(kind, near):
    ball = jaxmc.Volume(spacing=1, **DARK, **skin(kind, BALL - 9))
    outward = np.random.default_rng(0).normal(size=(40, 3))
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    found, inward = ball.nearest_skin(
        CENTER + outward * np.linspace(6, 30, 40)[:, None]
    )
    radii = np.linalg.norm(np.asarray(found) - CENTER, axis=1)
    np.testing.assert_allclose(radii, 9, atol=near)
    np.testing.assert_allclose(inward, (CENTER - np.asarray(found)) / 9, atol=near / 2)
    assert (np.sum(np.asarray(inward) * outward, 1) < -0.97).all()


def test_the_other_rules_a_guide_and_a_record_follow_the_skin():
    beam = jaxmc.Disk((*CENTER[:2], 0), radius=6)
    fiber = jaxmc.FiberDetector(CENTER + 8 * np.array([0.8, 0, -0.6]), radius=2)

    def ball(mua):
        skin = {"signed_distance": BALL - 8}
        return jaxmc.Volume(spacing=1, mua=mua, mus=2.0, g=0, n=1.4, **skin)

    def light(mua, **options):
        found = jaxmc.simulate(KEY, ball(mua), beam, 1e5, tallies=fiber, **options)
        return jnp.stack([found.fluence.sum(), found.tallies, found.side_loss])

    def slopes(**options):
        return jax.jvp(lambda x: light(x, **options), (0.03,), (1.0,))

    values, expected = slopes(importance="auto")
    # That rule is biased, and most at a fiber beside the beam.
    np.testing.assert_allclose(
        slopes(adjoint=jaxmc.Diffusion())[1], expected, rtol=0.25
    )

    def total(mua):
        return jaxmc.fluence(
            KEY, ball(mua), beam, 1e5, adjoint=jaxmc.AdjointMC(1)
        ).sum()

    np.testing.assert_allclose(jax.grad(total)(0.03), expected[0], rtol=0.05)
    regions = np.where(BALL > 8, 0, 1)
    record = jaxmc.record(KEY, ball(0.03), beam, 1e5, fiber, regions=regions)
    assert record.path[:, 0].max() == 0
    np.testing.assert_allclose(record.measure([0, 0.03]), values[1], rtol=0.1)


def test_a_plane_is_extruded():
    plane = np.random.default_rng(0).uniform(size=(4, 1, 5))
    options = {"spacing": 1, "shape": (4, 3, 5), "g": 0}
    body = jaxmc.Volume(mua=plane, mus=np.arange(5), outside=plane > 0.9, **options)
    expected = np.broadcast_to(np.where(plane > 0.9, 0, plane), (4, 3, 5))
    np.testing.assert_allclose(body.mua, expected, rtol=1e-6)
    labels = (plane > 0.5).astype(int)
    painted = jaxmc.Volume.from_labels(labels, mua=[1, 2], mus=1, **options)
    np.testing.assert_array_equal(painted.mua, np.broadcast_to(labels + 1, (4, 3, 5)))
    with pytest.raises(ValueError, match=r"give mua\[:, None\]"):
        jaxmc.Volume(mua=plane[:, 0], mus=1, **options)


def test_a_bad_skin_is_named():
    def ball(**skin):
        return jaxmc.Volume(spacing=1, **DARK, **skin)

    with pytest.raises(ValueError, match="The distance must be positive outside"):
        ball(outside=BALL > 9, signed_distance=9 - BALL)
    with pytest.raises(ValueError, match="`signed_distance` must be finite"):
        ball(signed_distance=BALL * np.nan)
    with pytest.raises(TypeError, match="goes in `signed_distance`"):
        ball(smooth=BALL - 9)
    with pytest.raises(NotImplementedError, match="by `signed_distance`"):
        jax.grad(lambda r: ball(signed_distance=jnp.asarray(BALL) - r).mua)(9.0)


@pytest.mark.parametrize("smooth", [False, True])
def test_lanes_that_wait_for_a_long_walk_spoil_nothing(smooth):
    """With three photons most lanes never start, and with 100 they end at the skin."""
    ball = jaxmc.Volume(
        spacing=1, mua=0, mus=20, g=0, n=1.4, outside=BALL > 10, smooth=smooth
    )
    for key, count in zip(jax.random.split(KEY, 13), [100] * 12 + [3], strict=True):
        light = jaxmc.simulate(key, ball, jaxmc.IsotropicPoint(CENTER), count)
        lost = light.reflectance + light.transmittance + light.side_loss
        np.testing.assert_allclose(lost, 1, 1e-5, err_msg=f"{count} photons")
