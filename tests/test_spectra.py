"""`jaxmc.spectra` against published values."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import spectra

NM = [700, 800, 900, 970]
BLOOD = math.log(10) * 150 / 64500
# Prahl's molar extinctions, Hale and Querry's water, van Veen's fat, and SIMPA's table
# of Jacques's melanin, to its three digits. All in 1/cm.
PER_CM = {
    "oxyhemoglobin": BLOOD * np.array([290, 816, 1198, 1162]),
    "deoxyhemoglobin": BLOOD * np.array([1794.28, 761.72, 761.84, 429.32]),
    "water": np.array([0.006, 0.020, 0.068, 0.45]),
    "lipid": np.array([0.323, 0.403, 4.633, 1.528]) / 100,
    "melanin": np.array([221, 142, 95.9, 74.7]),
}


@pytest.mark.parametrize("name", PER_CM)
def test_published_values_in_each_unit(name):
    absorber, rtol = getattr(spectra, name), 4e-3 if name == "melanin" else 1e-5
    for unit, factor in {"1/cm": 1, "1/mm": 0.1, "1/m": 100}.items():
        np.testing.assert_allclose(absorber(NM, unit=unit), factor * PER_CM[name], rtol)
    assert (absorber([450, 451.5, 999.5, 1000], unit="1/mm") > 0).all()
    most = 2500 if name == "water" else 1000
    for bad in (most + 0.5, 249, 0.8, math.nan):
        with pytest.raises(ValueError, match=rf"from \d+ to {most} nm .*_nm\[1\] is"):
            absorber([800, bad], unit="1/mm")
    with pytest.raises(ValueError, match="`unit` must be"):
        absorber(NM, unit="mm")


def test_a_tissue_is_its_parts_and_so_is_its_gradient():
    def mua(shares):
        return spectra.tissue_absorption(NM, unit="1/cm", **shares)

    oxy, deoxy, water, lipid, melanin = PER_CM.values()
    shares = dict(blood=0.04, saturation=0.7, water=0.6, lipid=0.2, melanin=0.001)
    slopes = dict(blood=0.7 * oxy + 0.3 * deoxy, water=water, lipid=lipid)
    slopes["melanin"] = melanin
    total = sum(shares[name] * slope for name, slope in slopes.items())
    np.testing.assert_allclose(mua(shares), total, 2e-3)
    slopes["saturation"] = 0.04 * (oxy - deoxy)
    for name, slope in jax.jit(jax.jacrev(mua))(shares).items():
        np.testing.assert_allclose(slope, slopes[name], 4e-3)


def test_maps_follow_the_wavelengths():
    blood, saturation = np.full((2, 3), 0.5), np.array([0.0, 0.5, 1.0])
    mua = spectra.tissue_absorption(NM, unit="1/cm", blood=blood, saturation=saturation)
    assert mua.shape == (4, 2, 3)
    np.testing.assert_allclose(mua[:, 1, 2], PER_CM["oxyhemoglobin"] / 2, 1e-5)
    mus = spectra.tissue_scattering(
        [500, 1000], reduced_at_500_nm=[1, 2, 3], power=2, g=0.9
    )
    np.testing.assert_allclose(mus, [[10, 20, 30], [2.5, 5, 7.5]], 1e-5)


def test_bad_input():
    def mua(nm=800, blood=0.1, saturation=0.5):
        return spectra.tissue_absorption(
            nm, unit="1/mm", blood=blood, saturation=saturation
        )

    with pytest.raises(ValueError, match="`saturation` must be a fraction"):
        mua(saturation=75)
    with pytest.raises(ValueError, match=r"do not broadcast.*blood.*saturation"):
        mua(blood=[0.1, 0.2], saturation=[0.1, 0.2, 0.3])
    with pytest.raises(ValueError, match="from 250 to 1000"):
        jax.jit(lambda blood: mua(240, blood))(0.1)
    with pytest.raises(ValueError, match="from 200 to 3000"):
        spectra.tissue_scattering(0.8, reduced_at_500_nm=1, power=1, g=0)
    # A traced wavelength cannot raise, and must not take the table's last value.
    traced = jax.jit(jax.vmap(jax.value_and_grad(mua, 1), (0, None)))
    for result in traced(jnp.array([800.0, 1064.0]), 0.1):
        assert np.isnan(result).tolist() == [False, True]
    assert np.isnan(jax.jit(lambda nm: spectra.water(nm, unit="1/m"))(2600.0))


def test_only_the_absorbers_that_are_asked_for_limit_the_wavelengths():
    blue = spectra.tissue_absorption(420.0, unit="1/mm", blood=0.02, saturation=0.7)
    assert float(blue) == pytest.approx(4.91, abs=0.01)
    # Water's peak at 1450 nm is near 30 in 1/cm in every published table.
    infrared = jax.jit(
        lambda x: spectra.tissue_absorption(1450.0, unit="1/cm", water=x)
    )
    assert float(infrared(0.5)) == pytest.approx(15, rel=0.1)
    with pytest.raises(ValueError, match="for lipid"):
        spectra.tissue_absorption(1450.0, unit="1/cm", lipid=0.1)
    with pytest.raises(TypeError, match="`blood` needs a `saturation`"):
        spectra.tissue_absorption(700.0, unit="1/cm", blood=0.1)
