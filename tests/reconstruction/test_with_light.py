"""`reconstruct` through the walk, against data that jaxmc did not make."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import DATA_KEY, KEY

import jaxmc
from jaxmc._commands.phantom import load_phantom

pytestmark = pytest.mark.slow


def test_qpat_recovers_the_phantom():
    phantom = load_phantom(mus=4.0, g=0.9)
    fit = jaxmc.reconstruct(KEY, phantom.qpat, phantom.qpat_data, np.ones(80), 4e5)
    # The noise of 4e5 photons alone leaves a mean of 1.7e-7, in a few modes.
    assert fit.status == "converged" and phantom.error(fit.params) < 1.5e-6
    assert np.max(np.abs(fit.params - phantom.mua) / fit.standard_error) < 5.5


def test_adjoint_photons_are_charged_for_each_row():
    phantom = load_phantom(mus=4.0, g=0.9)

    def forward(key, factors, n_photons):
        mua = phantom.mua * factors.repeat(8)
        return phantom.qpat(key, mua, n_photons, adjoint=jaxmc.AdjointMC())

    mask = np.arange(80) % 8 == 4
    fit = jaxmc.reconstruct(
        KEY, forward, phantom.qpat_data, np.full(10, 0.4), 2e5, mask=mask
    )
    np.testing.assert_allclose(fit.params, 1, atol=0.03)
    # Ten rows and a forward pass, where shared rows would be charged two passes.
    jacobians = np.diff(fit.history.photons) - fit.history.sample_size[1:]
    assert jacobians.any() and not (jacobians % 11).any()


def test_a_half_space_from_mcmls_radial_reflectance():
    file = Path(__file__).parents[1] / "data" / "half_space_reflectance.json"
    case = json.loads(file.read_text())
    rings = jaxmc.Reflectance(radii=case["radii"])

    def forward(key, params, n_photons):
        slab = jaxmc.Slab(thickness=1e8, g=case["g"], n=case["n"], **params)
        light = jaxmc.simulate(key, slab, jaxmc.Pencil(), n_photons, tallies=rings)
        return light.tallies

    init = {"mua": 3.0, "mus": 20.0}
    fit = jaxmc.reconstruct(KEY, forward, case["reflectance"], init, 4e5)
    for name in init:
        np.testing.assert_allclose(fit.params[name], case[name], rtol=0.03)


def test_a_thickness_gets_differences_beside_replayed_absorption():
    """Against Beer's law, which a slab without scattering obeys."""

    def forward(key, params, n_photons):
        slab = jaxmc.Slab(mus=0.0, g=0.0, **params)
        light = jaxmc.simulate(key, slab, jaxmc.Pencil(), n_photons)
        return light.fluence, light.fluence * params["mua"]

    mua, thickness = np.array([0.2, 0.9, 0.4]), 0.7
    fluence = -np.diff(np.exp(-np.cumsum([0, *mua]) * thickness)) / (mua * thickness)
    init = {"mua": np.full(3, 0.5), "thickness": 2.0}
    fit = jaxmc.reconstruct(KEY, forward, (fluence, fluence * mua), init, 1e5)
    assert fit.status == "converged"
    np.testing.assert_allclose(fit.params["thickness"], thickness, rtol=1e-3)
    np.testing.assert_allclose(fit.params["mua"], mua, rtol=1e-3)


def test_dark_layers_get_bars_that_hold_or_are_infinite_and_named():
    truth = np.resize([0.1, 0.2, 0.1, 0.3], 14)

    def forward(key, mua, n_photons):
        slab = jaxmc.Slab(thickness=0.5, mua=mua, mus=10.0, g=0.5, n=1.4)
        return jaxmc.qpat(key, slab, jaxmc.Pencil(), n_photons)

    data = forward(DATA_KEY, truth, 1e6)
    for key in jax.random.split(KEY, 3):
        fit = jaxmc.reconstruct(key, forward, data, np.full(14, 0.01), 3e5)
        assert (np.abs(fit.params - truth) < 4 * fit.standard_error).all()
        assert (fit.standard_error[:3] < [0.1, 0.25, 0.4] * truth[:3]).all()
        is_open = np.isinf(fit.standard_error)
        assert is_open[-1] and f"params[{np.argmax(is_open)}]" in fit.message


def test_many_sources_share_even_the_smallest_sample():
    def forward(key, mua, n_photons):
        def absorbed(key):
            slab = jaxmc.Slab(thickness=1.0, mua=mua, mus=0.0, g=0.0)
            return jaxmc.simulate(key, slab, jaxmc.Pencil(), n_photons // 40).absorbed

        return jax.lax.map(absorbed, jax.random.split(key, 40))

    fit = jaxmc.reconstruct(KEY, forward, np.full(40, 1 - np.exp(-0.5)), 0.1, 1e5)
    np.testing.assert_allclose(fit.params, 0.5, rtol=1e-3)


def test_a_whole_jacobian_counts_the_cells_of_the_medium():
    """A row for each of 256 pixels in 256^3 voxels would take 17 GB."""

    def forward(key, table, n_photons):
        mua = jnp.broadcast_to(table.repeat(16), (256,) * 3)
        volume = jaxmc.Volume(spacing=0.1, mua=mua, mus=1.0, g=0.0)
        camera = jaxmc.FaceImage(pixels=(16, 16))
        return jaxmc.simulate(
            key, volume, jaxmc.Pencil(), n_photons, tallies=camera
        ).tallies

    problem = KEY, forward, np.ones((16, 16)), np.ones(16), 1e6
    with pytest.raises(ValueError, match="too many for `GaussNewton`"):
        jaxmc.reconstruct(*problem, method=jaxmc.GaussNewton())
