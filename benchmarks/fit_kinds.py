"""The kinds of problem in the scoreboard of `fits.py`. Lengths are in mm.

A kind has a model of one vector, and a range from which each true value is drawn.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc

C = 299.792458
BEAM = jaxmc.Pencil()


class Kind(NamedTuple):
    """Attributes:
    model: `model(key, x, n_photons)` with light, and `model(x)` without.
    ranges: Of the truth. An unknown whose range is positive is bounded by 0.
    spread: A positive unknown starts within this factor of its truth. The others start
        anywhere in their ranges.
    noise: `relative`, `absolute`, `poisson`, or `unstated` for relative noise that the
        fit is not told.
    start: Where to start instead, given such a start.
    upper: Bounds.
    open: The unknowns that no data of this kind determine.
    """

    model: Callable[..., Any]
    ranges: list[tuple[float, float]]
    budget: float
    has_light: bool
    spread: float = 3.0
    noise: str = "relative"
    start: Callable[[np.ndarray], Any] = lambda start: start
    upper: Any = np.inf
    open: tuple[int, ...] = ()


KINDS: dict[str, Kind] = {}


def kind(*ranges: tuple[float, float], photons: float = 0, **options: Any) -> Any:
    def register(model: Callable[..., Any]) -> Callable[..., Any]:
        KINDS[model.__name__] = Kind(
            model, list(ranges), photons or 1e6, bool(photons), **options
        )
        return model

    return register


def flat(start: np.ndarray) -> np.ndarray:
    return np.full_like(start, start[0])


def totals(key: Any, slab: jaxmc.Slab, n_photons: Any) -> Any:
    light = jaxmc.simulate(key, slab, BEAM, n_photons)
    return jnp.stack([light.reflectance, light.transmittance])


def from_half_space(key: Any, mua: Any, mus: Any, tally: Any, n_photons: Any) -> Any:
    slab = jaxmc.Slab(thickness=100.0, mua=mua, mus=mus, g=0.0, n=1.4)
    return jaxmc.simulate(key, slab, BEAM, n_photons, tallies=tally).tallies


@kind(*[(0.03, 0.3)] * 6, photons=1e5, noise="unstated", start=flat)
def layers(key: Any, x: Any, n_photons: Any) -> Any:
    slab = jaxmc.Slab(thickness=0.25, mua=x.repeat(3), mus=2.0, g=0.7, n=1.4)
    return jaxmc.qpat(key, slab, BEAM, n_photons)


@kind((0.02, 0.3), (2, 10), photons=1e5)
def sphere(key: Any, x: Any, n_photons: Any) -> Any:
    slab = jaxmc.Slab(thickness=1.0, mua=x[0], mus=x[1], g=0.7, n=1.4)
    return totals(key, slab, n_photons)


@kind((0.02, 0.1), (0.5, 2), photons=1e5)
def rings(key: Any, x: Any, n_photons: Any) -> Any:
    tally = jaxmc.Reflectance(radii=np.arange(0.5, 9))
    return from_half_space(key, *x, tally, n_photons)


@kind((0.015, 0.04), (0.7, 1.5), (1e6, 1e8), photons=4e5, noise="poisson")
def time_curve(key: Any, x: Any, n_photons: Any) -> Any:
    ring, edges = jaxmc.Reflectance(radii=[6, 9]), np.linspace(0, 0.8, 33)
    gates = jaxmc.TimeResolved(ring, edges=edges, c=C)
    curve = from_half_space(key, x[0], x[1], gates, n_photons)[0]
    return x[2] * jnp.convolve(curve, jnp.array([0.2, 0.4, 0.3, 0.1]))[:32] + 20


@kind((0.015, 0.05), (0.7, 1.5), photons=2e5)
def modulation(key: Any, x: Any, n_photons: Any) -> Any:
    ring = jaxmc.Reflectance(radii=[3, 6, 10])
    waves = jaxmc.FrequencyResolved(ring, frequencies=[0.2, 0.6], c=C)
    return from_half_space(key, *x, waves, n_photons).ravel()


@kind(*[(0.1, 0.5)] * 4, (0.5, 5), photons=2e5)
def gain(key: Any, x: Any, n_photons: Any) -> Any:
    slab = jaxmc.Slab(thickness=0.7, mua=x[:4], mus=2.0, g=0.6)
    beams = [BEAM, jaxmc.Pencil((0, 0, 3), (0, 0, -1))]
    return x[4] * jaxmc.qpat(key, slab, beams, n_photons).ravel()


@kind((0.2, 1), (0.05, 0.5), photons=1e5, start=lambda start: start * [1, 0])
def background(key: Any, x: Any, n_photons: Any) -> Any:
    slab = jaxmc.Slab(thickness=np.full(20, 0.1), mua=x[0], mus=2.0, g=0.8, n=1.4)
    return jaxmc.fluence(key, slab, BEAM, n_photons) + x[1]


@kind((0.05, 0.3), (0.5, 2), photons=1e5)
def thickness(key: Any, x: Any, n_photons: Any) -> Any:
    slab = jaxmc.Slab(thickness=x[1], mua=x[0], mus=4.0, g=0.7, n=1.4)
    return totals(key, slab, n_photons)


@kind(*[(0.1, 0.3)] * 10, photons=1e5, start=lambda start: flat(start) / 5)
def dark_layers(key: Any, x: Any, n_photons: Any) -> Any:
    slab = jaxmc.Slab(thickness=0.5, mua=x, mus=5.0, g=0.0, n=1.4)
    return jaxmc.qpat(key, slab, BEAM, n_photons)


@kind((3, 8), (0.4, 0.8), photons=1e5, spread=1.5, upper=[np.inf, 0.99], open=(0, 1))
def scattering_and_anisotropy(key: Any, x: Any, n_photons: Any) -> Any:
    slab = jaxmc.Slab(thickness=4.0, mua=0.05, mus=x[0], g=x[1], n=1.4)
    return totals(key, slab, n_photons)


@kind(*[(0.03, 0.2)] * 48, photons=2e5, start=flat)
def small_map(key: Any, x: Any, n_photons: Any) -> Any:
    volume = jaxmc.Volume(spacing=1.0, mua=x.reshape(4, 4, 3), mus=1.5, g=0.3)
    lamp = jaxmc.Rectangle((0, 0, 0), (4, 0, 0), (0, 4, 0))
    return jaxmc.qpat(key, volume, lamp, n_photons).ravel()


@kind((0.03, 0.1), (0.4, 0.9), (1, 3), photons=3e5, upper=[1, 1, np.inf])
def spectrum(key: Any, x: Any, n_photons: Any) -> Any:
    nm, tally = jnp.linspace(660, 940, 6), jaxmc.Reflectance(radii=[0, 1, 3, 6])
    mua = jaxmc.spectra.tissue_absorption(
        nm, unit="1/mm", blood=x[0], saturation=x[1], water=0.7
    )

    def one(key: Any, mua: Any, mus: Any) -> Any:
        return from_half_space(key, mua, mus, tally, n_photons // 6)

    return jax.vmap(one)(jax.random.split(key, 6), mua, x[2] * 500 / nm).ravel()


@kind(*[(0.05, 0.3)] * 4, photons=2e5, start=flat)
def umot(key: Any, x: Any, n_photons: Any) -> Any:
    slab = jaxmc.Slab(thickness=0.3, mua=x.repeat(4), mus=2.0, g=0.5)
    detector = jaxmc.Pencil((0, 0, 5), (0, 0, -1))
    return jaxmc.umot(key, slab, BEAM, detector, n_photons)


@kind((0.1, 0.5), (0.02, 0.08), (0.7, 2), photons=2e5)
def two_layers(key: Any, x: Any, n_photons: Any) -> Any:
    slab = jaxmc.Slab(thickness=[0.3, 100], mua=x[:2], mus=x[2], g=0.0, n=1.4)
    tally = jaxmc.SpatialFrequencyReflectance(np.linspace(0, 0.3, 8))
    return jaxmc.simulate(key, slab, BEAM, n_photons, tallies=tally).tallies


T = np.linspace(0, 1, 40, dtype=np.float32)


@kind((1, 10), (2, 8), (0.05, 0.5), start=lambda start: start * [1, 1, 0])
def decay(x: Any) -> Any:
    return x[0] * jnp.exp(-x[1] * T) + x[2]


@kind((2, 5), (15, 30), (1, 2), (1, 3), spread=2)
def two_decays(x: Any) -> Any:
    return x[0] * jnp.exp(-x[1] * T) + x[2] * jnp.exp(-x[3] * T)


@kind((1, 5), (-0.08, 0.08), (0.1, 0.2), (-1, 1), noise="absolute", spread=2)
def peak(x: Any) -> Any:
    return x[0] * jnp.exp(-(((T - 0.5 - x[1]) / x[2]) ** 2)) + x[3]


@kind((1, 100), (0.5, 3))
def power_law(x: Any) -> Any:
    return x[0] * (1 + 9 * T) ** -x[1]


@kind((1, 10), (8, 20), (0.35, 0.65), noise="absolute", spread=1.6)
def logistic(x: Any) -> Any:
    return x[0] * jax.nn.sigmoid(x[1] * (T - x[2]))


@kind((1, 100), (0.05, 0.5), noise="unstated", spread=10)
def saturation(x: Any) -> Any:
    return x[0] * T[1:] / (x[1] + T[1:])


@kind((-3, 3), (-3, 3), (-3, 3), (-3, 3), noise="absolute")
def cubic(x: Any) -> Any:
    return jnp.polyval(x, 1 + T)


@kind((1, 5), (1, 3), (9, 12), (-0.5, 0.5), noise="absolute", spread=1.2)
def oscillation(x: Any) -> Any:
    return x[0] * jnp.exp(-x[1] * T) * jnp.cos(x[2] * T + x[3])


@kind((100, 1e4), (4, 10), (1, 10), noise="poisson")
def counts(x: Any) -> Any:
    return x[0] * jnp.exp(-x[1] * T) + x[2]


@kind((1, 10), (0.1, 1), (0.5, 2))
def relaxation(x: Any) -> Any:
    return x[2] + x[0] / (1 + 1j * x[1] * 10 ** (3 * T - 1))


@kind((1, 3), (1, 3), (1, 5), open=(0, 1))
def product(x: Any) -> Any:
    return x[0] * x[1] * jnp.exp(-x[2] * T)


@kind((0.005, 0.03), (0.5, 2), (1, 100), spread=2)
def dipole(x: Any) -> Any:
    """Diffusion's reflectance of a half-space, with an unknown gain."""
    depth, decay = 1 / (x[0] + x[1]), jnp.sqrt(3 * x[0] * (x[0] + x[1]))
    depths = depth * jnp.array([[1.0], [5.0]])
    distance = jnp.hypot(depths, (1 + 20 * T)[None])
    terms = depths * (decay + 1 / distance) * jnp.exp(-decay * distance) / distance**2
    return x[2] * terms.sum(0)


@kind(*[(0.05, 0.4)] * 30, start=flat)
def shaded_cells(x: Any) -> Any:
    return x * jnp.exp(-0.2 * (jnp.cumsum(x) - x / 2))


@kind(*[(0.5, 2)] * 520, (0.5, 5), start=flat)
def large_map(x: Any) -> Any:
    """Two images with one unknown gain, each shaded from its own side."""
    cells = x[:-1].reshape(52, 10)
    depths = jnp.stack([jnp.cumsum(cells, 1), jax.lax.cumsum(cells, 1, reverse=True)])
    return x[-1] * (cells[None] * jnp.exp(-0.1 * depths)).ravel()
