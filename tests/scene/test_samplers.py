"""Chi-square tests of every source and phase function, on the walk's own streams."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import FALSE_ALARM, KEY, SEED, assert_agrees, estimate
from scipy import stats

import jaxmc
from jaxmc._physics.directions import deflect
from jaxmc._physics.streams import draw, draw_for_step, open_stream, run_seeds, threefry

COUNT = 100_000
VOLUME = jaxmc.Volume(spacing=(1, 2, 0.5), mua=0, mus=0, g=0, n=1.5, shape=(3, 2, 4))
AXIS = np.array([2, -1, 2]) / 3
ACROSS = np.array([[1, 0, -1], [1, 4, 1]]) / np.sqrt([[2], [18]])
CENTER = np.array([1.0, 2.0, -3.0])


def uniforms(count, high=0):
    def one(number):
        stream = open_stream(run_seeds(KEY)[0], jnp.uint32(high), number)
        return jnp.array(draw(stream, count)[1], float)

    return jax.vmap(one)(jnp.arange(COUNT, dtype=jnp.uint32))


def rays(source, medium=VOLUME):
    geometry = medium._geometry()
    sample = jax.jit(jax.vmap(lambda u: source.sample(u, geometry)))
    return map(np.float64, sample(uniforms(source.n_uniforms)))


def fits(counts, chances):
    counts, chances = np.ravel(counts), np.ravel(chances) / np.sum(chances)
    if counts.sum() != COUNT or counts[chances == 0].any():
        return False
    some = chances > 0
    return stats.chisquare(counts[some], COUNT * chances[some]).pvalue > FALSE_ALARM


def is_uniform(*columns):
    """Whether the columns are jointly uniform on the unit cube."""
    columns = np.array(columns)
    if columns.min() < -1e-4 or columns.max() > 1 + 1e-4:
        return False
    bins = round(1000 ** (1 / len(columns)))
    counts, _ = np.histogramdd(columns.clip(0, 1).T, bins, [(0, 1)] * len(columns))
    return fits(counts, np.ones_like(counts))


def polar(vectors):
    """The squared distance from `AXIS`, and the turns about it."""
    x, y = ACROSS @ vectors.T
    return x**2 + y**2, np.arctan2(y, x) / (2 * np.pi) % 1


def test_streams_are_uniform_and_independent():
    numbers = np.array(uniforms(12))
    assert is_uniform(*numbers.T[:3]) and is_uniform(*numbers.T[9:])
    assert is_uniform(numbers[:, 0], np.roll(numbers[:, 0], 1))


def test_the_draws_of_successive_steps_are_independent():
    def two_steps(number):
        stream = open_stream(run_seeds(KEY)[0], jnp.uint32(0), number)
        stream, first = draw_for_step(stream)
        return first + draw_for_step(stream)[1]

    numbers = jax.vmap(two_steps)(jnp.arange(COUNT, dtype=jnp.uint32))
    assert is_uniform(*numbers[:3]) and is_uniform(*numbers[2:5])
    assert is_uniform(numbers[2], numbers[5])
    # The azimuth shares no bit with the others, not even their last.
    last = np.floor(np.float64(numbers[0]) * 2**23) % 8
    counts, _, _ = np.histogram2d(last, numbers[2], (8, 64), [(0, 8), (0, 1)])
    assert fits(counts, np.ones_like(counts))


def test_streams_past_two_to_the_32_do_not_repeat():
    assert is_uniform(uniforms(1)[:, 0], uniforms(1, high=1)[:, 0])


def test_threefry_gives_its_published_answer():
    """From Random123's known-answer tests, for 13 rounds."""
    zero = jnp.uint32(0)
    assert tuple(map(int, threefry((zero, zero), (zero, zero)))) == (
        0x9D1C5EC6,
        0x8BD50731,
    )


def test_pencil():
    position, direction = rays(jaxmc.Pencil())
    assert (position == (1.5, 2, 0)).all() and (direction == (0, 0, 1)).all()


def test_disk():
    position, _ = rays(jaxmc.Disk(CENTER, 3 * AXIS, radius=2))
    squared, turn = polar(position - CENTER)
    np.testing.assert_allclose((position - CENTER) @ AXIS, 0, atol=1e-5)
    assert is_uniform(squared / 4, turn)


def test_a_disk_that_is_uniform_in_radius_fails():
    class Wrong(jaxmc.Disk):
        def sample(self, uniforms, geometry):
            return super().sample(uniforms.at[0].power(2), geometry)

    squared, turn = polar(next(rays(Wrong(CENTER, AXIS, radius=2))) - CENTER)
    assert not is_uniform(squared / 4, turn)


def test_gaussian_beam():
    position, _ = rays(jaxmc.GaussianBeam(CENTER, AXIS, waist=0.7))
    squared, turn = polar(position - CENTER)
    assert is_uniform(np.exp(-2 * squared / 0.7**2), turn)


@pytest.mark.parametrize(
    ("center", "aperture", "sine"),
    [(CENTER, 0.6, 0.6), ((1, 2, 1), 0.6, 0.4), (CENTER, 1.2, 1.0)],
    ids=["in air", "buried", "hemisphere"],
)
def test_fiber(center, aperture, sine):
    fiber = jaxmc.Fiber(center, AXIS, radius=0.3, numerical_aperture=aperture)
    position, direction = rays(fiber)
    (squared, turn), (tilt, heading) = polar(position - center), polar(direction)
    assert (direction @ AXIS > -1e-6).all()
    assert is_uniform(squared / 0.09, turn, tilt / sine**2, heading)


def test_ring():
    position, _ = rays(jaxmc.Ring(CENTER, AXIS, radius=2, inner_radius=1))
    squared, turn = polar(position - CENTER)
    assert is_uniform((squared - 1) / 3, turn)


@pytest.mark.parametrize("angle", [1e-2, 0.5, np.pi])
def test_cone(angle):
    _, direction = rays(jaxmc.Cone(CENTER, 3 * AXIS, half_angle=angle))
    squared, heading = polar(direction)
    tilt = np.arctan2(np.sqrt(squared), direction @ AXIS)
    assert is_uniform((np.sin(tilt / 2) / np.sin(angle / 2)) ** 2, heading)


def test_slit():
    edge = 4 * ACROSS[1] + AXIS  # not at right angles to the light
    slit = jaxmc.Slit(CENTER, CENTER + edge, 2 * AXIS, spread=(0.3, 0.1))
    position, direction = rays(slit)
    tangents = ACROSS @ direction.T / (direction @ AXIS)
    np.testing.assert_allclose(np.cross(position - CENTER, edge), 0, atol=1e-5)
    along = (position - CENTER) @ edge / 17
    assert is_uniform(along, *stats.norm.cdf(tangents / [[0.3], [0.1]]))


@pytest.mark.parametrize("focus", [2.5, -4.0])
def test_every_ray_passes_through_the_focus(focus):
    edges = 2 * ACROSS[0], ACROSS[1] + 0.3 * AXIS
    sheet = (CENTER - sum(edges) / 2, *edges, 3 * AXIS)
    for source in [
        jaxmc.Disk(CENTER, 3 * AXIS, radius=2, focus=focus),
        jaxmc.Ring(CENTER, 3 * AXIS, radius=2, focus=focus),
        jaxmc.GaussianBeam(CENTER, 3 * AXIS, waist=1, focus=focus),
        jaxmc.Slit(CENTER - edges[1], CENTER + edges[1], 3 * AXIS, focus=focus),
        jaxmc.Rectangle(*sheet, focus=focus),
        jaxmc.Pattern(*sheet, image=[[1, 0], [2, 3]], focus=focus),
    ]:
        for numbers in np.random.default_rng(SEED).uniform(0.01, 1, (3, 4)):
            position, direction = source.sample(jnp.asarray(numbers, float), None)
            to_focus = np.sign(focus) * (CENTER + focus * AXIS - np.array(position))
            np.testing.assert_allclose(
                direction / np.linalg.norm(direction),
                to_focus / np.linalg.norm(to_focus),
                atol=1e-5,
            )


def test_a_focused_ring_refracts_and_crosses_the_axis():
    """At Brewster's angle, only the s half of the light is reflected."""
    ring = jaxmc.Ring((0, 0, -1), radius=3, focus=2)  # meets the surface at 1.5
    slab = jaxmc.Slab(thickness=2.25, mua=1, mus=0, g=0, n=1.5, n_below=1.5)
    tally = jaxmc.Transmittance(radii=[0, 1e-3])
    light = jaxmc.simulate(KEY, slab, ring, 100, tallies=tally)
    specular = (1.25 / 3.25) ** 2 / 2
    assert light.specular == pytest.approx(specular, rel=1e-4)
    expected = (1 - specular) * np.exp(-np.hypot(2.25, 1.5))
    assert light.tallies.sum() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxmc.Disk(radius=1, focus=0), "`focus`"),
        (lambda: jaxmc.Disk(radius=1, focus=np.nan), "`focus`"),
        (lambda: jaxmc.Ring(radius=1, inner_radius=2), "inner_radius"),
        (lambda: jaxmc.Cone(half_angle=30), "radians"),
        (lambda: jaxmc.Slit((0, 0, 0), (0, 0, 1)), "along itself"),
        (lambda: jaxmc.Slit((1, 0, 0), (1, 0, 0)), "needs a length"),
        (lambda: jaxmc.Slit((0, 0, 0), (1, 0, 0), spread=(1, 2, 3)), "`spread`"),
    ],
)
def test_impossible_sources_are_refused_even_under_jit(make, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(make)()


def test_isotropic_point():
    position, direction = rays(jaxmc.IsotropicPoint(CENTER))
    assert (position == CENTER).all()
    assert is_uniform((direction @ AXIS + 1) / 2, polar(direction)[1])


def test_rectangle():
    position, _ = rays(jaxmc.Rectangle(CENTER, 2 * ACROSS[0], 5 * ACROSS[1]))
    assert is_uniform(*(ACROSS @ (position - CENTER).T) / [[2], [5]])


def test_pattern():
    image = np.array([[1, 0, 3], [0, 0, 0], [0.2, 5, 0], [1, 1, 0.05]])
    position, _ = rays(jaxmc.Pattern((0, 0, 0), (4, 0, 0), (0, 3, 0), image=image))
    counts, _ = np.histogramdd(position[:, :2], (8, 6), [(0, 4), (0, 3)])
    assert fits(counts, np.kron(image, np.ones((2, 2))))


def test_emitting_volume():
    power = np.random.default_rng(0).uniform(-0.5, 1, VOLUME.shape).clip(0)
    position, direction = rays(jaxmc.EmittingVolume(power))
    counts, _ = np.histogramdd(position, (6, 4, 8), [(0, 3), (0, 4), (0, 2)])
    assert fits(counts, np.kron(power, np.ones((2, 2, 2))))
    assert is_uniform(
        (direction @ AXIS + 1) / 2, polar(direction)[1], position[:, 0] % 1
    )


def test_emitting_layers():
    slab = jaxmc.Slab(thickness=[1, 3, 0.5], mua=0, mus=0, g=0)
    position, _ = rays(jaxmc.EmittingVolume([2, 1, 4]), slab)
    counts, _ = np.histogram(position[:, 2], [0, 0.5, 1, 2.5, 4, 4.25, 4.5])
    assert fits(counts, [2, 2, 1, 1, 4, 4])


@pytest.mark.parametrize("g", [-0.7, 0.0, 1e-6, 0.5, 0.9])
def test_henyey_greenstein_turns_a_photon(g):
    phase = jaxmc.HenyeyGreenstein()
    for_angle, for_azimuth = uniforms(2).T
    start = tuple(jnp.full(COUNT, part, float) for part in AXIS)
    turned = deflect(start, phase.sample(for_angle, jnp.float32(g)), for_azimuth)
    turned = np.float64(turned).T
    np.testing.assert_allclose(np.linalg.norm(turned, axis=1), 1, atol=1e-5)

    grid = np.linspace(-1, 1, 200_001)
    density = (1 - g**2) / (1 + g**2 - 2 * g * grid) ** 1.5 / 2
    logs = phase.log_density(jnp.asarray(grid, float), jnp.float32(g))
    np.testing.assert_allclose(np.exp(logs), density, rtol=1e-4)
    below = np.interp(turned @ AXIS, grid, np.cumsum(density) / density.sum())
    assert is_uniform(below, polar(turned)[1])


def test_a_user_phase_function_reaches_the_walk():
    class Backwards(jaxmc.AbstractPhaseFunction):
        def sample(self, uniform, g):
            return -1.0

    # Light that only reverses passes a lossless rod with chance 1 / (1 + depth).
    rod = jaxmc.Slab(thickness=1, mua=0, mus=3, g=0, phase_function=Backwards())
    light = estimate(lambda key: jaxmc.simulate(key, rod, jaxmc.Pencil(), 1e4))
    assert_agrees(light.transmittance, 0.25, precision=0.006)


def test_a_tilted_beam_centred_on_the_surface_comes_from_outside():
    slab = jaxmc.Slab(thickness=0.1, mua=2, mus=0, g=0)
    light = jaxmc.simulate(KEY, slab, jaxmc.Disk(direction=(3, 0, 4), radius=5), 1000)
    assert light.transmittance == pytest.approx(np.exp(-0.25), rel=1e-5)
