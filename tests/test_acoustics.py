"""Sound, against the exact pressure of a Gaussian ball."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import acoustics

SPEED, WIDTH, CENTER = 1.5, 0.4, np.array([2.03, 1.9, 2.1])
ON_GRID = {"spacing": 0.2, "speed": SPEED}


def ball(shape=(20, 20, 20), spacing=0.2):
    points = np.moveaxis(np.indices(shape) + 0.5, 0, -1) * spacing
    return np.exp(-np.sum((points - CENTER) ** 2, -1) / (2 * WIDTH**2))


def exact(sensors, times):
    r = np.linalg.norm(sensors - CENTER, axis=-1)[..., None]
    waves = r - SPEED * times, r + SPEED * times
    return sum(s * np.exp(-(s**2) / (2 * WIDTH**2)) for s in waves) / (2 * r)


def assert_near(found, expected, share=0.01):
    errors = np.linalg.norm(found - expected, axis=-1)
    assert (errors < share * np.linalg.norm(expected, axis=-1)).all(), errors


@pytest.mark.parametrize(
    ("shape", "spacing"), [((20, 20, 20), 0.2), ((40, 20, 25), (0.1, 0.2, 0.16))]
)
def test_a_ball_from_within_near_and_far(shape, spacing):
    sensors = np.array(
        [[2.1, 1.9, 2.1], [2.5, 2, 2], [2, 2, 0], [-9, 4, 7], [2, 300, 2]]
    )
    times = np.append(np.linspace(0, 12, 500), np.linspace(196, 202, 300))
    p0 = ball(shape, spacing)
    found = acoustics.pressure(p0, sensors, times, spacing=spacing, speed=SPEED)
    assert_near(found, exact(sensors, times))


def test_elements_of_finite_size_with_a_response_and_a_delay():
    place = {"radius": 9, "center": CENTER + 1, "element": (1.0, 0.6), "step": 0.2}
    ring, times = acoustics.ring_array(3, **place), np.arange(1024) / 40
    assert ring.shape == (3, 15, 3)
    centers = ring.mean(1, keepdims=True)
    facing = np.sum((ring - centers) * (centers - place["center"]), -1)
    np.testing.assert_allclose(facing, 0, atol=1e-9)
    band = acoustics.gaussian_response(0.8, 0.5)
    np.testing.assert_allclose(
        band(jnp.array([0.6, 0.8, 1.0])), [0.5, 1, 0.5], rtol=1e-5
    )

    def response(f):
        with jax.numpy_dtype_promotion("standard"):
            return band(f) * jnp.exp(-2j * np.pi * f * 1.5)

    found = acoustics.pressure(ball(), ring, times, response=response, **ON_GRID)
    spectrum = np.fft.rfft(exact(ring, times - 1.5).mean(1))
    gains = np.asarray(band(jnp.fft.rfftfreq(1024, 1 / 40)))
    assert_near(found, np.fft.irfft(spectrum * gains))


def test_it_is_linear_with_a_transpose_and_has_a_slope_by_the_speed():
    probe = acoustics.planar_array((2, 3), pitch=(1, 0.5), center=(2, 2, -1))
    np.testing.assert_allclose(
        probe[[0, 1, 5]], [[1.5, 1.5, -1], [1.5, 2, -1], [2.5, 2.5, -1]]
    )
    times, random = np.linspace(0, 5, 100), np.random.default_rng(0)

    def traces(p0, speed=SPEED):
        return acoustics.pressure(p0, probe, times, spacing=0.2, speed=speed)

    p0, weights = (
        jnp.asarray(random.normal(size=x)) for x in [(2, 20, 20, 20), (2, 6, 100)]
    )
    both = jax.jit(traces)(p0)
    np.testing.assert_allclose(both, jax.vmap(traces)(p0), atol=1e-5)
    (back,) = jax.linear_transpose(traces, p0)(weights)
    np.testing.assert_allclose(jnp.vdot(back, p0), jnp.vdot(both, weights), rtol=1e-3)
    slope = jax.jacfwd(lambda speed: traces(ball(), speed))(SPEED)
    change = (exact(probe, times * 1.001) - exact(probe, times * 0.999)) / (
        0.002 * SPEED
    )
    assert_near(slope, change, 0.05)
    assert np.isnan(jax.jit(traces)(p0, -1.0)).all()


def test_a_closed_sphere_projects_back_to_the_ball():
    z, turns = np.linspace(-1, 1, 801)[1::2], np.arange(400) * np.pi * (3 - 5**0.5)
    across = np.sqrt(1 - z**2)
    sensors = 2 + 6 * np.stack([across * np.cos(turns), across * np.sin(turns), z], 1)
    times = np.linspace(0, 8, 400)
    image = acoustics.back_project(
        exact(sensors, times), sensors, times, shape=(20, 20, 20), **ON_GRID
    )
    np.testing.assert_allclose(image, ball(), atol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"p0": np.ones((4, 4))}, "`p0` must end in the three axes"),
        ({"p0": np.full((2, 2, 2), np.nan)}, "`p0` must be finite"),
        ({"sensors": np.ones((3, 5))}, "`sensors` must have shape"),
        ({"times": 1.0}, "`times` must be a 1-D array"),
        ({"speed": 0}, "`speed` must be finite and positive"),
        ({"spacing": (1, 1)}, "`spacing` must be a scalar or three"),
        ({"response": np.ones(3)}, "`response` must be a function"),
        ({"response": lambda f: 1 / f}, r"`response\(frequencies\)` must be finite"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"p0": np.ones((2, 2, 2)), "sensors": np.ones((1, 3)), "times": [1.0]}
    with pytest.raises((TypeError, ValueError), match=message):
        acoustics.pressure(**given | ON_GRID | change)


def test_a_bad_array_is_named():
    row = {"pitch": 1, "center": (0, 0, 0)}
    with pytest.raises(ValueError, match="`direction` and `along` must be at right"):
        acoustics.linear_array(4, direction=(1, 0, 0), **row)
    with pytest.raises(ValueError, match="`element` needs a `step`"):
        acoustics.linear_array(4, element=(1, 1), **row)
    with pytest.raises(ValueError, match="`arc` must be up to 2 pi"):
        acoustics.ring_array(4, radius=1, center=(0, 0, 0), arc=270)
    with pytest.raises(ValueError, match="`bandwidth` must be a share"):
        acoustics.gaussian_response(5, 70)
