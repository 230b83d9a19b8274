"""The absorption coefficient of each pure absorber."""

import functools
import math
from importlib import resources
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import Rule, as_floats, require

_CENTIMETERS = {"1/m": 100.0, "1/cm": 1.0, "1/mm": 0.1}
# Whole blood with 150 g/L of hemoglobin, of 64,500 g/mol. Extinctions are to base 10.
_BLOOD_PER_EXTINCTION = math.log(10) * 150 / 64_500
# The span that all the tables share. Past it, melanin's power law is a guess.
_MELANIN_RANGE = (450, 1000)


@functools.cache
def _table(name: str) -> np.ndarray:
    with (resources.files(__package__) / "tables" / f"{name}.csv").open() as file:
        return np.loadtxt(file, delimiter=",", unpack=True)


def as_wavelengths(wavelength_nm: Any, low: float, high: float, what: str) -> Array:
    """The wavelengths, with NaN for a traced one that is out of range."""
    wavelengths = as_floats("wavelength_nm", wavelength_nm)
    known = Rule(
        lambda x: (x >= low) & (x <= high), f"from {low:g} to {high:g} nm for {what}"
    )
    require("wavelength_nm", wavelengths, known)
    return wavelengths * jnp.where(known.holds(wavelengths), 1, jnp.nan)


def from_per_cm(values: Array, unit: str) -> Array:
    if not isinstance(unit, str) or unit not in _CENTIMETERS:
        raise ValueError(f'`unit` must be "1/mm", "1/cm" or "1/m", not {unit!r}.')
    return values * _CENTIMETERS[unit]


def _look_up(name: str, column: int, wavelength_nm: Any, unit: str) -> Array:
    grid, values = _table(name)[[0, column]]
    wavelengths = as_wavelengths(wavelength_nm, grid[0], grid[-1], name)
    found = jnp.interp(wavelengths, as_floats(name, grid), as_floats(name, values))
    return from_per_cm(found, unit)


def oxyhemoglobin(wavelength_nm: Any, *, unit: str) -> Array:
    """The absorption of fully oxygenated blood with 150 g/L of hemoglobin.

    From Scott Prahl's compilation of data by Gratzer and Kollias.

    Args:
        wavelength_nm: From 250 to 1000.
        unit: The result's: `"1/mm"`, `"1/cm"` or `"1/m"`.
    """
    return _BLOOD_PER_EXTINCTION * _look_up("hemoglobin", 1, wavelength_nm, unit)


def deoxyhemoglobin(wavelength_nm: Any, *, unit: str) -> Array:
    """As `oxyhemoglobin`, for blood that carries no oxygen."""
    return _BLOOD_PER_EXTINCTION * _look_up("hemoglobin", 2, wavelength_nm, unit)


def water(wavelength_nm: Any, *, unit: str) -> Array:
    """The absorption of pure water, from Hale and Querry, and Segelstein past 1000 nm.

    Args:
        wavelength_nm: From 450 to 2500.
        unit: The result's: `"1/mm"`, `"1/cm"` or `"1/m"`.
    """
    return _look_up("water", 1, wavelength_nm, unit)


def lipid(wavelength_nm: Any, *, unit: str) -> Array:
    """As `water`, for pure fat up to 1000 nm, from van Veen and colleagues."""
    return _look_up("lipid", 1, wavelength_nm, unit)


def melanin(wavelength_nm: Any, *, unit: str) -> Array:
    """As `water`, for the inside of a melanosome up to 1000 nm.

    It is Steven Jacques's earlier power law, 6.6e11 wavelength_nm^-3.33 in 1/cm. That
    of his review of 2013, 519 (wavelength_nm / 500)^-3.5, is lower: ours is 31 % above
    it at 500 nm.
    """
    wavelengths = as_wavelengths(wavelength_nm, *_MELANIN_RANGE, "melanin")
    return from_per_cm(6.6e11 * wavelengths**-3.33, unit)
