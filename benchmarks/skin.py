"""Fits five unknowns of two-layer skin to its spectrum in two rings.

    python benchmarks/skin.py

Prints each fit's time after compilation over that of the bare walk of its photons.
Lengths are in mm.
"""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc import spectra

NM, G = np.linspace(480, 950, 60), 0.8
RADII = [0.3, 0.9, 2.0]
TRUTH = {"melanin": 0.04, "blood": 0.02, "oxygen": 0.7, "musp": 3.0, "power": 1.3}
START = {"melanin": 0.02, "blood": 0.04, "oxygen": 0.5, "musp": 2.0, "power": 1.0}
UPPER = {"melanin": 1, "blood": 1, "oxygen": 1, "musp": None, "power": None}


def optics(p: Any) -> Any:
    """For each wavelength: mua in both layers, and the reduced scattering."""
    epidermis, dermis = (
        spectra.tissue_absorption(NM, unit="1/mm", water=0.6, **amounts)
        for amounts in (
            {"blood": 0.0, "saturation": 0.0, "melanin": p["melanin"]},
            {"blood": p["blood"], "saturation": p["oxygen"]},
        )
    )
    return jnp.stack([epidermis, dermis, p["musp"] * (NM / 500) ** -p["power"]], 1)


def forward(key: Any, p: Any, n_photons: Any) -> Any:
    def reflectance(key: Any, row: Any) -> Any:
        mus = row[2] / (1 - G)
        skin = jaxmc.Slab(thickness=[0.08, 50.0], mua=row[:2], mus=mus, g=G, n=1.4)
        share = n_photons // len(NM)
        return jaxmc.simulate(
            key, skin, jaxmc.Pencil(), share, tallies=jaxmc.Reflectance(radii=RADII)
        ).tallies

    keys = jax.random.split(key, len(NM))
    return jax.vmap(reflectance)(keys, optics(p))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=float, default=2e6)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    walk, budget = jax.jit(forward), int(options.budget)
    exact = np.asarray(walk(jax.random.key(100), TRUTH, 8 * budget))
    ratios = []
    for seed in range(-1, options.seeds):  # The first compiles.
        key = jax.random.key(abs(seed))
        data = np.random.default_rng(abs(seed)).normal(exact, 0.02 * exact)
        began = time.perf_counter()
        jax.block_until_ready(walk(key, TRUTH, budget))
        bare, began = time.perf_counter() - began, time.perf_counter()
        fit = jaxmc.reconstruct(
            key, forward, data, START, budget, noise=0.02 * exact, bounds=(0, UPPER)
        )
        seconds, bars = time.perf_counter() - began, fit.standard_error or {}
        scores = [(fit.params[k] - TRUTH[k]) / bar for k, bar in bars.items()]
        print(
            f"{fit.status}, {len(fit.history.loss)} steps, {seconds:.1f} s, bare walk "
            f"{bare:.1f} s; errors in bars {np.round(scores, 1)}, bars",
            *(f"{k} {bar / TRUTH[k]:.1%}" for k, bar in bars.items()),
            flush=True,
        )
        ratios.append(seconds / bare)
    print(f"median {np.median(ratios[1:]):.1f} bare walks")


if __name__ == "__main__":
    main()
