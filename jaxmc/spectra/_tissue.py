"""A tissue's coefficients, from what it is made of."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import FINITE, NONNEGATIVE, Rule, as_floats, require
from .._internals.tracing import is_traced
from . import _absorbers
from ._absorbers import as_wavelengths, from_per_cm

_FRACTION = Rule(lambda x: (x >= 0) & (x <= 1), "a fraction from 0 to 1")
_ANISOTROPY = Rule(lambda g: abs(g) < 1, "strictly between -1 and 1")
# Wide enough for any tissue optics, and too narrow for micrometers or meters.
_LIGHT_RANGE = (200, 3000)


def _broadcast(**fields: tuple[Any, Rule]) -> list[Array]:
    arrays = {name: as_floats(name, value) for name, (value, _) in fields.items()}
    for name, (_, rule) in fields.items():
        require(name, arrays[name], rule)
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"These shapes do not broadcast: {shapes}.") from None
    return [jnp.broadcast_to(array, shape) for array in arrays.values()]


def tissue_absorption(
    wavelength_nm: Any,
    *,
    unit: str,
    blood: Any = 0.0,
    saturation: Any = None,
    water: Any = 0.0,
    lipid: Any = 0.0,
    melanin: Any = 0.0,
) -> Array:
    """A tissue's `mua`: the sum of each absorber's, times its share of the volume.

    JAX can differentiate it by each fraction. The fractions need not sum to 1. A
    traced one is not held to its range, so that a fit may step across 0 or 1.

    Args:
        wavelength_nm: Within the range of each absorber whose share is not a plain 0.
        unit: The result's: `"1/mm"`, `"1/cm"` or `"1/m"`.
        blood: The share of whole blood, with 150 g/L (2.33 mM) of hemoglobin.
        saturation: The share of that hemoglobin which carries oxygen. Blood needs it.
        water: The share of water.
        lipid: The share of fat.
        melanin: The share of melanosomes.

    Returns:
        An array with the wavelengths' axes, then those of the fractions.

    Example:
        ```python
        mua = jaxmc.spectra.tissue_absorption(
            jnp.array([700.0, 800.0, 900.0]), unit="1/mm", blood=0.03, saturation=0.7
        )
        ```
    """
    given = water, lipid, melanin, blood, blood
    asked = [is_traced(x) or np.any(np.asarray(x) != 0) for x in given]
    if saturation is None and asked[-1]:
        raise TypeError("`blood` needs a `saturation`.")
    blood, saturation, water, lipid, melanin = _broadcast(
        blood=(blood, _FRACTION),
        saturation=(0.0 if saturation is None else saturation, _FRACTION),
        water=(water, _FRACTION),
        lipid=(lipid, _FRACTION),
        melanin=(melanin, _FRACTION),
    )
    shares = {
        _absorbers.water: water,
        _absorbers.lipid: lipid,
        _absorbers.melanin: melanin,
        _absorbers.oxyhemoglobin: blood * saturation,
        _absorbers.deoxyhemoglobin: blood * (1 - saturation),
    }
    used = itertools.compress(shares.items(), asked)
    parts = [_outer(f(wavelength_nm, unit=unit), share) for f, share in used]
    wavelengths = as_wavelengths(wavelength_nm, *_LIGHT_RANGE, "light")
    return sum(parts, _outer(from_per_cm(0 * wavelengths, unit), blood))


def _outer(by_wavelength: Array, by_place: Array) -> Array:
    # Not a dot product, which a GPU may round to fewer bits.
    column = by_wavelength.reshape(by_wavelength.shape + (1,) * by_place.ndim)
    return column * by_place.reshape((1,) * by_wavelength.ndim + by_place.shape)


def tissue_scattering(
    wavelength_nm: Any, *, reduced_at_500_nm: Any, power: Any, g: Any
) -> Array:
    """A tissue's `mus`, where `mus (1 - g)` falls as a power of the wavelength.

        mus = reduced_at_500_nm (wavelength_nm / 500)^-power / (1 - g)

    Args:
        wavelength_nm: From 200 to 3000.
        reduced_at_500_nm: The reduced scattering there. The result has its unit.
        power: Positive where scattering falls with the wavelength.
        g: The anisotropy that the medium will have. 0 gives the reduced scattering.

    Returns:
        An array with the wavelengths' axes, then those of the other arguments.

    Example:
        ```python
        mus = jaxmc.spectra.tissue_scattering(
            jnp.array([700.0, 800.0, 900.0]), reduced_at_500_nm=2.0, power=1.3, g=0.9
        )
        ```
    """
    wavelengths = as_wavelengths(wavelength_nm, *_LIGHT_RANGE, "scattering")
    reduced, power, g = _broadcast(
        reduced_at_500_nm=(reduced_at_500_nm, NONNEGATIVE),
        power=(power, FINITE),
        g=(g, _ANISOTROPY),
    )
    fall = jnp.exp(_outer(jnp.log(wavelengths / 500), -power))
    return fall * jnp.broadcast_to(reduced / (1 - g), fall.shape)
