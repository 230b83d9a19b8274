"""Lists of sources in one walk."""

import jax
import numpy as np
import pytest
from noise import KEY, assert_agrees, estimate

import jaxmc

pytestmark = pytest.mark.slow


def absorber(mua=0.2):
    return jaxmc.Volume(spacing=1, mua=mua, mus=0, g=0, shape=(4, 3, 5))


class Column(jaxmc.AbstractSource):
    x: float

    def sample(self, uniforms, geometry):
        return (self.x, uniforms[0], 0.0), (0, 0, 1)


def test_each_of_mixed_sources_has_unit_power_and_its_own_gradient():
    glow = np.zeros((4, 3, 5))
    glow[1, 1, 2] = 1
    sources = [
        jaxmc.Pencil((0.5, 0.5, 0)),
        Column(1.5),
        jaxmc.Disk((2.5, 1.5, 0), radius=0.4),
        jaxmc.Pencil((3.5, 2.5, 5), (0, 0, -1)),
        Column(2.5),
        jaxmc.Pattern((0, 1, 0), (2, 0, 0), (0, 1, 0), image=[[1], [0]]),
        jaxmc.EmittingVolume(glow),
    ]

    def measure(mua, key, n_photons):
        pressure = jaxmc.qpat(key, absorber(mua), sources, n_photons).sum(3)
        return pressure.sum((1, 2)), pressure

    jacobian = jax.jit(jax.jacrev(measure, has_aux=True))
    slopes, columns = jacobian(0.2, KEY, 7 * 100 + 3)
    expected = np.zeros((6, 4, 3))
    expected[range(6), [0, 1, 2, 3, 2, 0], [0, 0, 1, 2, 0, 1]] = 1 - np.exp(-1)
    np.testing.assert_allclose(columns[:6], expected, atol=3e-6)
    np.testing.assert_allclose(slopes[:6], 5 * np.exp(-1), rtol=1e-5)
    alone = estimate(lambda key: jaxmc.qpat(key, absorber(), sources[6], 1e3).sum(2))
    listed = estimate(lambda key: jacobian(0.2, key, 7000)[1][6], stream=1)
    assert_agrees(listed, alone, precision=0.02)
    assert np.isnan(jacobian(0.2, KEY, 6)[1]).all()


def test_equal_sources_get_photons_of_their_own_and_share_the_count():
    slab = jaxmc.Slab(thickness=1, mua=0, mus=3, g=0)
    light = jaxmc.simulate(KEY, slab, [jaxmc.Pencil()] * 400, 400 * 20)
    assert light.fluence.shape == (400, 1) and light.status.shape == (400,)
    chance = float(light.reflectance.mean())
    binomial = chance * (1 - chance) / 20
    assert light.reflectance.var() == pytest.approx(binomial, rel=5 * (2 / 400) ** 0.5)


def test_the_program_does_not_grow_with_the_list():
    def length(count):
        beams = [jaxmc.Pencil((1 + i / 64, 1, 0)) for i in range(count)]
        program = jax.make_jaxpr(lambda k: jaxmc.fluence(k, absorber(), beams, 1e6))
        return str(program(KEY)).count(" = ")

    assert length(64) < 1.05 * length(16)


@pytest.mark.parametrize(
    ("sources", "n_photons", "message"),
    [
        ([], 10, "`source` is an empty list"),
        ([jaxmc.Pencil(), jaxmc.Pencil], 10, r"`source\[1\]` must be a source"),
        ([jaxmc.Pencil()] * 3, 2, "`n_photons` must be from 3"),
        ([jaxmc.Pencil((x, 1, 0)) for x in (1, 9)], 10, r"`source\[1\]` misses"),
    ],
)
def test_a_bad_list_is_refused(sources, n_photons, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxmc.simulate(KEY, absorber(), sources, n_photons)
