"""Fits mua and mus to the reflectance and transmittance of slabs, all in one `vmap`.

    python benchmarks/spectra.py computed FILE
    python benchmarks/spectra.py measured FILE

The tables hold data that come with Scott Prahl's iad, under a header of column names.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc


def fit_all(
    forward: Callable[..., Any], data: Any, known: Any, init: Any, budget: float
) -> jaxmc.Fit:
    """One fit for each row of `data`. `forward` first takes its entry of `known`."""

    def one(key: Any, data: Any, known: Any) -> jaxmc.Fit:
        return jaxmc.reconstruct(key, partial(forward, known), data, init, budget)

    began = time.perf_counter()
    keys = jax.random.split(jax.random.key(0), len(data))
    fit = jax.block_until_ready(jax.jit(jax.vmap(one))(keys, data, known))
    converged, seconds = (fit.status == "converged").sum(), time.perf_counter() - began
    print(f"{converged} of {len(data)} converged, in {seconds:.0f} s")
    return fit


def totals(key: Any, slab: jaxmc.Slab, n_photons: Any) -> Any:
    light = jaxmc.simulate(key, slab, jaxmc.Pencil(), n_photons)
    return jnp.stack([light.specular + light.reflectance, light.transmittance])


def computed(path: Path) -> None:
    """Adding-doubling's totals of a slab between slides, at 3e5 photons each."""
    table = np.genfromtxt(path, delimiter=",", names=True)

    def forward(g: Any, key: Any, params: Any, n_photons: Any) -> Any:
        layers = {name: jnp.array([0, value, 0]) for name, value in params.items()}
        slab = jaxmc.Slab(thickness=1.0, g=g, n=[1.5, 1.4, 1.5], **layers)
        return totals(key, slab, n_photons)

    data = np.stack([table["total_reflectance"], table["total_transmittance"]], 1)
    fit = fit_all(forward, data, table["g"], {"mua": 0.3, "mus": 10.0}, 3e5)
    for name, found in fit.params.items():
        truth = table[f"{name}_per_mm"]
        errors = 100 * np.abs(found / truth - 1)
        scores = np.abs(found - truth) / fit.standard_error[name]
        print(
            f"{name}: median error {np.median(errors):.2f} %, largest "
            f"{errors.max():.2f} %; "
            f"at most {scores.max():.1f} bars off, {np.mean(scores < 1):.0%} within one"
        )


def on_a_sphere(n: Any, key: Any, params: Any, n_photons: Any) -> Any:
    """The slab of PDMS, with a tilted beam and two ports."""
    tilt, g = np.radians(8), 0.9
    beam = jaxmc.Disk(direction=(np.sin(tilt), 0, np.cos(tilt)), radius=5.0)
    ports = (
        jaxmc.Reflectance(radii=[0, 21.8 / 2]),
        jaxmc.Transmittance(radii=[0, 18.3 / 2]),
    )
    mus = params["musp"] / (1 - g)
    slab = jaxmc.Slab(thickness=2.65, mua=params["mua"], mus=mus, g=g, n=n)
    light = jaxmc.simulate(key, slab, beam, n_photons, tallies=ports)
    return jnp.concatenate([light.specular + light.tallies[0], light.tallies[1]])


def measured(path: Path) -> None:
    """A slab of PDMS on an integrating sphere, at 3e5 photons a wavelength."""
    table = np.genfromtxt(path, delimiter=",", names=True)
    data = np.stack([table["measured_reflectance"], table["measured_transmittance"]], 1)
    fit = fit_all(on_a_sphere, data, table["n"], {"mua": 0.05, "musp": 1.0}, 3e5)
    for name, found in fit.params.items():
        errors = np.abs(found / table[f"iad_{name}_per_mm"] - 1)
        bars = np.median(fit.standard_error[name] / found)
        print(
            f"{name} beside iad's: median {np.median(errors):.2%}, largest "
            f"{errors.max():.2%} at {table['wavelength_nm'][errors.argmax()]:.0f} nm; "
            f"median bar {bars:.2%}"
        )


def main() -> None:
    experiments = {f.__name__: f for f in (computed, measured)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("table", type=Path)
    options = parser.parse_args()
    jaxmc.use_all_cores()
    experiments[options.experiment](options.table)


if __name__ == "__main__":
    main()
