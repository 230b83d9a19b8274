"""Layered media against adding-doubling, published values and closed forms."""

import jax
import numpy as np
import pytest
from noise import KEY, SLAB, assert_agrees, estimate, excess

import jaxmc

FROM_BELOW = jaxmc.Pencil(position=(0, 0, 2), direction=(0, 0, -1))


def phantom(mus, g, n, **_):
    return jaxmc.Slab(thickness=np.full(80, 0.025), mua=SLAB["mua"], mus=mus, g=g, n=n)


def balance(light):
    left = light.specular + light.reflectance + light.transmittance + light.side_loss
    return float(light.absorbed + left + light.truncated)


def fresnel(incidence, n_from, n_to):
    """In the form with angles, which the package does not use."""
    refraction = np.arcsin(n_from * np.sin(incidence) / n_to)
    less, more = incidence - refraction, incidence + refraction
    return ((np.sin(less) / np.sin(more)) ** 2 + (np.tan(less) / np.tan(more)) ** 2) / 2


@pytest.mark.parametrize("case", SLAB["cases"], ids=lambda c: f"{c['mus']}-{c['n']}")
def test_phantom_from_both_faces(case):
    medium = phantom(**case)
    top = estimate(lambda key: jaxmc.simulate(key, medium, jaxmc.Pencil(), 8e3))
    bottom = estimate(lambda key: jaxmc.fluence(key, medium, FROM_BELOW, 8e3))
    assert_agrees(top.fluence, case["fluence_lit_from_top"], precision=0.005)
    assert_agrees(bottom, case["fluence_lit_from_bottom"], precision=0.005)
    assert_agrees(top.reflectance, case["reflectance"], precision=0.01)
    assert_agrees(top.transmittance, case["transmittance"], precision=0.02)
    specular = ((case["n"] - 1) / (case["n"] + 1)) ** 2
    assert top.specular.mean == pytest.approx(specular, abs=1e-7)


def test_a_wrong_anisotropy_is_seen():
    case = SLAB["cases"][0]
    medium = phantom(**case | {"g": case["g"] + 0.01})
    found = estimate(lambda key: jaxmc.fluence(key, medium, jaxmc.Pencil(), 8e3))
    assert excess(found, case["fluence_lit_from_top"]) > 1


def test_van_de_hulst_1980():
    medium = jaxmc.Slab(thickness=0.02, mua=10, mus=90, g=0.75)
    light = estimate(lambda key: jaxmc.simulate(key, medium, jaxmc.Pencil(), 5e4))
    assert_agrees(light.reflectance, 0.09739, 1e-5, precision=0.005)
    assert_agrees(light.transmittance, 0.66096, 1e-5, precision=0.0015)


@pytest.mark.parametrize("side", ["top", "bottom"])
def test_giovanelli_1955(side):
    medium = jaxmc.Slab(thickness=1e8, mua=10, mus=90, g=0, n=1.5)
    source = jaxmc.Pencil((0, 0, 0), (0, 0, 1))
    if side == "bottom":
        source = jaxmc.Pencil((0, 0, 1e8), (0, 0, -1))

    def returned(key):
        light = jaxmc.simulate(key, medium, source, 2e4)
        return light.specular + light.reflectance + light.transmittance

    assert_agrees(estimate(returned), 0.2600, 1e-4, precision=0.005)


def random_slab(rng):
    def some_zero(values):
        return np.where(rng.random(4) < 0.3, 0, values)

    return jaxmc.Slab(
        thickness=10 ** rng.uniform(-2, 0, 4),
        mua=10 ** rng.uniform(-1, 1, 4),
        mus=some_zero(10 ** rng.uniform(-1, 2, 4)),
        g=rng.uniform(-0.95, 0.95, 4),
        n=rng.uniform(1, 1.8, 4),
        n_above=rng.uniform(1, 1.5),
        n_below=rng.uniform(1, 1.5),
    )


def test_energy_balance_of_random_slabs():
    rng = np.random.default_rng(0)
    for _ in range(30):
        medium = random_slab(rng)
        depth = rng.choice([-1, 0, rng.uniform(0, medium.edges[-1])])
        source = jaxmc.Pencil((0, 0, depth), (rng.normal(), rng.normal(), 1))
        light = jaxmc.simulate(KEY, medium, source, 2001)
        assert light.status == jaxmc.Status.OK
        # Roulette conserves power on average only, at weights near 1e-4.
        assert balance(light) == pytest.approx(1, abs=1e-4)
        absorbed = np.sum(medium.mua * light.fluence * medium.thickness)
        assert absorbed == pytest.approx(float(light.absorbed), rel=1e-5)


def four_layers(**fields):
    """Every field varies, so these slabs share one compilation with `random_slab`."""
    arrays = {name: np.broadcast_to(value, 4) for name, value in fields.items()}
    return jaxmc.Slab(**{"thickness": [0.1, 0.2, 0.3, 0.4], "g": np.zeros(4), **arrays})


def test_oblique_beam_through_two_glasses():
    angle, mua, n = 0.9, np.array([0.5, 0.5, 1.0, 1.0]), np.array([1.5, 1.5, 1.2, 1.2])
    angles = np.arcsin(np.sin(angle) / n[1:3])
    passes = np.exp(-np.array([0.15, 0.7]) / np.cos(angles))
    outer, inner = fresnel(angle, 1, 1.5), fresnel(angles[0], 1.5, 1.2)
    # Adds the interfaces from the bottom up, with all their echoes.
    echo = fresnel(angles[1], 1.2, 1)
    through = 1 - echo
    for mirror, kept in [(inner, passes[1]), (outer, passes[0])]:
        loop = 1 - mirror * echo * kept**2
        through *= (1 - mirror) * kept / loop
        echo = mirror + (1 - mirror) ** 2 * echo * kept**2 / loop

    medium = four_layers(mua=mua, mus=0.0, n=n)
    source = jaxmc.Pencil((0, 0, 0), (0, np.sin(angle), np.cos(angle)))
    light = estimate(lambda key: jaxmc.simulate(key, medium, source, 2e4))
    assert light.specular.mean == pytest.approx(outer, rel=1e-5)
    assert_agrees(light.reflectance, echo - outer, precision=0.02)
    assert_agrees(light.transmittance, through, precision=0.001)


@pytest.mark.parametrize("up", [False, True])
def test_buried_beam_has_no_specular_loss(up):
    medium = jaxmc.Slab(
        thickness=[1, 1, 1, 1],
        mua=[1, 2, 3, 4],
        mus=0,
        g=0,
        n=1.4,
        n_above=1.4,
        n_below=1.4,
    )
    source = jaxmc.Pencil((0, 0, 1.5), (0, 0, -1 if up else 1))
    light = jaxmc.simulate(KEY, medium, source, 100)
    assert light.specular == 0
    expected = (np.exp(-2), 0) if up else (0, np.exp(-8))
    np.testing.assert_allclose((light.reflectance, light.transmittance), expected, 1e-5)


def test_clear_layers_change_nothing():
    medium = jaxmc.Slab(
        thickness=[5, 0.015, 0.005, 1e3], mua=[0, 10, 10, 0], mus=[0, 90, 90, 0], g=0.75
    )
    light = estimate(lambda key: jaxmc.simulate(key, medium, jaxmc.Pencil(), 3e4))
    assert_agrees(light.reflectance, 0.09739, 1e-5, precision=0.006)
    assert_agrees(light.transmittance, 0.66096, 1e-5, precision=0.0015)


def test_roulette_is_unbiased():
    """Scattering straight on changes nothing, but puts the photons to roulette."""
    medium = jaxmc.Slab(thickness=1.0, mua=12.0, mus=200.0, g=1 - 1e-7)
    light = estimate(lambda key: jaxmc.simulate(key, medium, jaxmc.Pencil(), 1e4))
    assert light.transmittance.error > 1e-3 * light.transmittance.mean
    assert_agrees(light.transmittance, np.exp(-12), 1e-3 * np.exp(-12), precision=0.04)


def test_a_new_count_compiles_nothing_and_keeps_the_photons():
    traces = []

    @jax.jit
    def run(key, n_photons):
        traces.append(n_photons)
        return jaxmc.fluence(key, medium, jaxmc.Pencil(), n_photons)

    medium = phantom(**SLAB["cases"][1])
    for n_photons in (1.0, 33.0, 1e3):
        eager = jaxmc.fluence(KEY, medium, jaxmc.Pencil(), int(n_photons))
        np.testing.assert_allclose(run(KEY, n_photons), eager, rtol=1e-3, atol=1e-4)
    assert len(traces) == 1
