"""Voxel media against MCX, the slab's reference and reciprocity."""

import jax
import numpy as np
import pytest
from noise import DATA, KEY, SLAB, assert_agrees, estimate

import jaxmc

pytestmark = pytest.mark.slow

RADIUS = np.sqrt(((np.indices((60, 60, 60)) - 29.5) ** 2).sum(0))
# Rows of mua, mus, g and n for the box and the sphere; the sphere's radius; the beam's
# x and y; the percentage absorbed. From umcx, with 0.03 points of noise.
MCX = {
    "cube60": ([(0.005, 1, 0.01, 1), (0.005, 1, 0.01, 1)], 0, 29, 17.70),
    "cube60b": ([(0.005, 1, 0.01, 1.37), (0.005, 1, 0.01, 1.37)], 0, 29, 27.24),
    "cubesph60b": ([(0.005, 1, 0.01, 1.37), (0.002, 5, 0.9, 1)], 15, 29, 27.06),
    "spherebox": ([(0.002, 1, 0.01, 1), (0.005, 5, 0.9, 1)], 10, 29, 10.43),
    # From MCX-CL with optlevel=0, at the same noise.
    "dark spherebox": ([(0.002, 1, 0.01, 1), (0.05, 5, 0.9, 1)], 10, 29.5, 10.91),
}


@pytest.mark.parametrize("name", MCX)
def test_mcx_benchmark(name):
    table, radius, at, percent = MCX[name]
    mua, mus, g, n = np.transpose(table)
    medium = jaxmc.Volume.from_labels(
        radius >= RADIUS, spacing=1, mua=mua, mus=mus, g=g, n=n
    )

    def absorbed(key):
        light = jaxmc.simulate(key, medium, jaxmc.Pencil((at, at, 0)), 6e3)
        return 100 * light.absorbed / (1 - light.specular)

    assert_agrees(estimate(absorbed), percent, 0.03, precision=0.012)


def test_qpat_data_from_mcx_voxel_by_voxel():
    with np.load(DATA / "volume_qpat.npz") as file:
        mcx = dict(file)
    medium = jaxmc.Volume(spacing=0.5, mua=mcx["mua"], mus=mcx["mus"], g=mcx["g"])
    source = jaxmc.Rectangle((0, 0, 0), (16, 0, 0), (0, 16, 0))
    found = estimate(lambda key: jaxmc.qpat(key, medium, source, 6e4), repeats=32)
    z = (found.mean - mcx["absorbed"]) / np.hypot(found.error, mcx["standard_error"])
    # Neighbors share photons, and faint voxels are skewed, so the bulk is judged.
    assert 0.9 < z.std() < 1.2
    assert abs(z.mean()) < 0.4
    assert np.mean(np.abs(z) > 4) < 0.005
    assert np.median(found.error / found.mean) < 0.05


def test_a_wide_layered_volume_is_the_slab():
    case = SLAB["cases"][3]
    mua = np.broadcast_to(SLAB["mua"], (3, 2, 80))
    spacing = (100, 150, 0.025)

    def measure(mua, key):
        medium = jaxmc.Volume(
            spacing=spacing, mua=mua, mus=case["mus"], g=case["g"], n=case["n"]
        )
        by_layer = jaxmc.fluence(key, medium, jaxmc.Pencil(), 4e3).sum((0, 1)) * 15e3
        return (by_layer * np.float32(SLAB["weights"])).sum(), by_layer

    def run(key):
        gradient, by_layer = jax.grad(measure, has_aux=True)(mua, key)
        return gradient.sum((0, 1)), by_layer

    gradient, by_layer = estimate(run)
    assert_agrees(by_layer, case["fluence_lit_from_top"], precision=0.008)
    assert_agrees(gradient, case["gradient"]["mua"], precision=0.04)


def test_reciprocity_across_a_change_of_index():
    rng = np.random.default_rng(1)
    shape, a, b = (4, 3, 5), (0, 1, 1), (3, 2, 3)
    n = np.where(np.indices(shape)[0] < 2, 1.2, 1.6)
    medium = jaxmc.Volume(
        spacing=(1, 0.7, 0.5),
        mua=rng.uniform(0.02, 0.2, shape),
        mus=rng.uniform(0.5, 3, shape),
        g=rng.uniform(0, 0.8, shape),
        n=n,
    )

    def seen(source, at, scale):
        power = np.zeros(shape)
        power[source] = 1
        glow = jaxmc.EmittingVolume(power)
        return estimate(lambda key: scale * jaxmc.fluence(key, medium, glow, 2e4)[at])

    assert_agrees(seen(a, b, 1.0), seen(b, a, (1.6 / 1.2) ** 2), precision=0.04)


def test_vmap_over_keys_sources_and_wavelengths():
    keys = jax.random.split(KEY, 3)
    positions = np.float32([[1, 1, 0], [2, 3, -1], [2, 2, 1.5]])
    spectra = np.float32([[0.1, 0.5], [0.2, 0.1], [0.0, 1.0]])
    labels = np.indices((4, 4, 3))[2] == 1

    @jax.jit
    @jax.value_and_grad
    def one(mua, key, position, n_photons):
        medium = jaxmc.Volume.from_labels(labels, spacing=1, mua=mua, mus=2, g=0.5)
        source = jaxmc.Pencil(position)
        return jaxmc.qpat(key, medium, source, n_photons)[:, :, 1].sum()

    counts = np.int32([500, 20, 3000])
    together = jax.vmap(one)(spectra, keys, positions, counts)
    for i in range(3):
        apart = one(spectra[i], keys[i], positions[i], counts[i])
        for batch, single in zip(together, apart, strict=True):
            np.testing.assert_allclose(batch[i], single, rtol=2e-3, atol=1e-4)


def test_light_that_misses_is_reported():
    medium = jaxmc.Volume(spacing=1, mua=0.1, mus=0, g=0, shape=(10, 10, 10))
    source = jaxmc.Rectangle((-10, 0, -1), (20, 0, 0), (0, 10, 0))
    light = estimate(lambda key: jaxmc.simulate(key, medium, source, 1e4))
    assert_agrees(light.missed, 0.5, precision=0.005)
    assert_agrees(light.absorbed, (1 - np.exp(-1)) / 2, precision=0.005)
    assert light.side_loss.mean == light.missed.mean
