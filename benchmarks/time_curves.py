"""Reflectance in time and frequency, beside the Virtual Tissue Simulator's table.

    python benchmarks/time_curves.py FILE

The file holds that project's Monte Carlo reflectance of a 100 mm slab with mua 0, mus
5/mm, g 0.8 and n 1.4: `r_of_rho_and_t` on `rho_edges` and `t_edges`, from 1e8 photons,
and `r_of_fx_and_t` at `fx`, from 1e6. Units are mm and ns.
"""

import argparse

import jax
import numpy as np

import jaxmc

C, N, G, MUS = 299.792458, 1.4, 0.8, 5.0
RADII = np.array([0, 1, 2, 4, 8, 12, 16.0])
EDGES = np.array([0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6])
FREQUENCIES = np.array([0.1, 0.3, 0.6, 1.0])
REPEATS = 20
FEWEST_PHOTONS = 100  # in a bin, for its noise to be near normal


def slab(mua: object, mus: object = MUS) -> jaxmc.Slab:
    return jaxmc.Slab(thickness=100, mua=mua, mus=mus, g=G, n=N)


def merged(values: np.ndarray, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """Sums the first axis from bins with `fine` edges into some with `coarse` ones."""
    ends = np.abs(fine[:, None] - coarse).argmin(0)
    return np.add.reduceat(values[: ends[-1]], ends[:-1])


class Table:
    """The power in each of the table's gates, after absorption."""

    def __init__(self, path: str, mua: float) -> None:
        with np.load(path) as file:
            self.radii, self.edges = file["rho_edges"], file["t_edges"]
            self.fx = file["fx"]
            self.times = (self.edges[1:] + self.edges[:-1]) / 2
            kept = np.diff(self.edges) * np.exp(-mua * C * self.times / N)
            areas = np.pi * np.diff(self.radii**2)
            self.by_ring = file["r_of_rho_and_t"] * areas[:, None] * kept
            self.by_fx = file["r_of_fx_and_t"].real * kept

    def gated(self, radii: np.ndarray, edges: np.ndarray) -> np.ndarray:
        return merged(merged(self.by_ring, self.radii, radii).T, self.edges, edges).T

    def modulated(self, radii: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        phasors = np.exp(-2j * np.pi * np.outer(self.times, frequencies))
        return merged(self.by_ring, self.radii, radii) @ phasors


def report(name: str, runs: np.ndarray, expected: np.ndarray, unit: str) -> None:
    gap = runs.mean(0) - expected
    scores = gap / (runs.std(0, ddof=1) / len(runs) ** 0.5)
    gap = 100 * gap / expected if unit == "%" else np.degrees(gap)
    print(
        f"  {name:20} {gap.size:3} values: median gap {np.median(abs(gap)):.2f} {unit},"
        f" worst {abs(gap).max():.2f}; in our standard errors, r.m.s. "
        f"{np.sqrt(np.mean(scores**2)):.2f} and worst {abs(scores).max():.1f}"
    )


def compare(path: str, mua: float, photons: float) -> None:
    table, rings = Table(path, mua), jaxmc.Reflectance(radii=RADII)
    tallies = (
        jaxmc.TimeResolved(rings, edges=EDGES, c=C),
        jaxmc.FrequencyResolved(rings, frequencies=FREQUENCIES, c=C),
        jaxmc.SpatialFrequencyReflectance(table.fx),
    )
    lights = [
        jaxmc.simulate(
            key, slab(mua), jaxmc.Pencil(), photons / REPEATS, tallies=tallies
        )
        for key in jax.random.split(jax.random.key(0), REPEATS)
    ]
    gated, waves, by_fx = map(np.array, zip(*(x.tallies for x in lights), strict=True))
    expected, expected_waves = (
        table.gated(RADII, EDGES),
        table.modulated(RADII, FREQUENCIES),
    )
    lit = Table(path, 0).gated(RADII, EDGES) * photons > FEWEST_PHOTONS
    print(f"mua {mua}, {photons:.0e} photons")
    report("rings by gates", gated[:, lit], expected[lit], "%")
    along = (waves * np.exp(-1j * np.angle(expected_waves))).real
    report("amplitude", along, abs(expected_waves), "%")
    report("phase", np.angle(waves / expected_waves), np.zeros(1), "degrees")
    report("spatial frequencies", by_fx, table.by_fx.sum(1), "%")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--mua", type=float, nargs="+", default=[0.01, 0.03])
    parser.add_argument("--photons", type=float, default=1e6)
    args = parser.parse_args()
    jaxmc.use_all_cores()
    for mua in args.mua:
        compare(args.path, mua, args.photons)


if __name__ == "__main__":
    main()
