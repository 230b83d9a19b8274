"""Sources on planes, and scenes at the limit of float32: right, or refused."""

import jax
import numpy as np
import pytest
from noise import KEY, assert_agrees, estimate
from scipy import special

import jaxmc

pytestmark = pytest.mark.slow


def fresnel(cosine, n):
    inner = np.sqrt(1 - (1 - cosine**2) / n**2)
    pairs = (cosine, n * inner), (n * cosine, inner)
    return sum(((a - b) / (a + b)) ** 2 for a, b in pairs) / 2, inner


@pytest.mark.parametrize("kind", ["slab", "volume"])
def test_a_beam_on_a_plane_with_a_clear_cell_behind_it_refracts(kind):
    """Air, an absorber that nothing crosses, then water, with beams on both sides."""
    fields = {"mua": [1e-10, 9, 9, 0], "mus": [0] * 4, "n": [1, 1.4, 1.5, 1.33]}
    if kind == "slab":
        medium = jaxmc.Slab(thickness=1.1, g=0, **fields)
    else:
        fields = {k: np.broadcast_to(v, (4, 4, 4)) for k, v in fields.items()}
        medium = jaxmc.Volume(spacing=(3, 3, 1.1), g=0, **fields)
    slanted = (3**0.5, 0, 1)
    beams = [
        jaxmc.Disk((6, 6, 1.1), slanted, radius=0),
        jaxmc.Disk((6, 6, 1.1), slanted, radius=0.8),
        jaxmc.Disk((6, 6, 3 * 1.1), (0, 0, -1), radius=0.8),
        jaxmc.Disk((6, 6, 2.2), radius=0.8),  # between two tissues, so buried
    ]
    shallow = jaxmc.Absorption(depths=[1.1, 1.2])
    light = estimate(lambda k: jaxmc.simulate(k, medium, beams, 8e3, tallies=shallow))
    reflected, cosine = fresnel(0.5, 1.4)
    expected = [reflected, reflected, fresnel(1, 1.5 / 1.33)[0], 0]
    np.testing.assert_allclose(light.specular.mean, expected, atol=2e-6)
    absorbed = (1 - reflected) * (1 - np.exp(-0.9 / cosine))
    assert_agrees(light.tallies[:2, 0], [absorbed] * 2, precision=0.005)


def test_a_rounding_error_does_not_bury_a_source_or_a_fiber():
    volume = jaxmc.Volume(spacing=1, shape=(5, 5, 5), mua=0.1, mus=5, g=0.8, n=1.4)
    slab = jaxmc.Slab(thickness=1e8, mua=0.1, mus=5, g=0.8, n=1.4)
    errors = [0.1 + 0.2 - 0.3, 6e-8, -6e-8, 1e-5]
    down = [jaxmc.Pencil((2, 2, z)) for z in errors]
    across = [jaxmc.Pencil((x, 2, 2), (1, 0, 0)) for x in errors]
    fiber = jaxmc.FiberDetector((2, 2, errors[0]), radius=9)
    for medium, beams in ((slab, down), (volume, across)):
        light = jaxmc.simulate(KEY, medium, beams, 400, tallies=fiber)
        np.testing.assert_allclose(light.specular, [1 / 36] * 3 + [0], atol=1e-6)
        np.testing.assert_allclose(light.tallies, light.reflectance, rtol=0.05)


@pytest.mark.parametrize(("above", "film"), [(1, 1e-5), (1e3, 1e-9)])
def test_a_glowing_film_at_depth(above, film):
    slab = jaxmc.Slab(thickness=[above, film, 1], mua=[0, 1 / film, 0], mus=0, g=0)
    glow = jaxmc.EmittingVolume([0, 1, 0])
    found = estimate(lambda key: jaxmc.simulate(key, slab, glow, 4e3).absorbed)
    assert_agrees(found, 0.5 + special.expn(3, 1), precision=0.003)


class ByPlace(jaxmc.AbstractExitTally):
    shape = (2,)

    def bin(self, event, geometry):
        return (event.position[0] > geometry.top_center[0]).astype(int)


class ByFace(jaxmc.AbstractExitTally):
    shape = (6,)

    def bin(self, event, geometry):
        return event.face


def wide(cells=1, mus=5.0):
    spacing = (1e8, 1e8, 5)
    return jaxmc.Volume(spacing=spacing, shape=(cells, 1, 1), mua=0.1, mus=mus, g=0.8)


FILM = jaxmc.Slab(thickness=[1, 1e-6, 1], mua=[0, 1e6, 0], mus=0, g=0)
RING = jaxmc.Reflectance(radii=[1, 2])
UNRESOLVED = {
    "rings": (wide(), jaxmc.Pencil(), RING, "`tallies` need positions"),
    "no scattering": (wide(mus=0), jaxmc.Pencil(), RING, "`tallies` need positions"),
    "own tally": (wide(), jaxmc.Pencil(), ByPlace(), "`tallies` need positions"),
    "a far wall": (wide(2), jaxmc.Disk(radius=1), None, "which cell it lights"),
    "on a film": (FILM, jaxmc.Pencil((0, 0, 1)), None, "a layer too thin"),
}


@pytest.mark.parametrize("name", UNRESOLVED)
def test_what_floats_cannot_resolve_is_refused(name):
    medium, source, tally, message = UNRESOLVED[name]
    with pytest.raises(ValueError, match=message):
        jaxmc.simulate(KEY, medium, source, 100, tallies=tally)


def test_bins_thinner_than_rounding_are_refused():
    with pytest.raises(ValueError, match="`depths` must be at least 256 roundings"):
        jaxmc.Absorption(depths=[0, 1, 1 + 1e-6, 2])


def test_a_wide_voxel_works_near_the_origin_and_is_flagged_when_traced():
    @jax.jit
    def run(key, x):
        beam, center = jaxmc.Pencil((x, 1e3, 0)), (x, 1e3)
        tallies = jaxmc.Reflectance(radii=[1, 2], center=center), ByFace()
        return jaxmc.simulate(key, wide(), beam, 5e3, tallies=tallies)

    far = run(KEY, 5e7)
    assert far.status == jaxmc.Status.UNRESOLVED and np.isnan(far.tallies[0]).all()
    slab = jaxmc.Slab(thickness=5, mua=0.1, mus=5, g=0.8)
    expected = estimate(
        lambda key: jaxmc.simulate(key, slab, jaxmc.Pencil(), 5e3, tallies=RING).tallies
    )
    found = estimate(lambda key: run(key, 1e3).tallies[0], stream=1)
    assert_agrees(found, expected, precision=0.02)
