"""The absorption and scattering of tissue, by wavelength in nanometers.

A result's shape is that of `wavelength_nm`, then that of the other arguments, which
broadcast together. So `jax.vmap` runs over its wavelengths.
"""

from ._absorbers import deoxyhemoglobin, lipid, melanin, oxyhemoglobin, water
from ._tissue import tissue_absorption, tissue_scattering

__all__ = [
    "deoxyhemoglobin",
    "lipid",
    "melanin",
    "oxyhemoglobin",
    "tissue_absorption",
    "tissue_scattering",
    "water",
]
