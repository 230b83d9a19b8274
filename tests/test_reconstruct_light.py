"""`reconstruct` through the walk, against data that jaxmc did not make."""

import json
from pathlib import Path

import jax
import numpy as np

import jaxmc
from jaxmc._phantom import load_phantom

KEY = jax.random.key(0)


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
    assert (fit.history.photons[0] - fit.history.sample_size[0]) % 11 == 0


def test_a_half_space_from_mcmls_radial_reflectance():
    file = Path(__file__).parent / "data" / "half_space_reflectance.json"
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
