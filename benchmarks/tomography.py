"""Diffuse optical tomography with default settings.

    python benchmarks/tomography.py cameras limb modulated dome

Each fit has the total variation of log mua and `strength="auto"`. Run one at a time,
so that compilation and peak memory are its own. Lengths are in mm, and times in ns.
"""

import argparse
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc

DATA_PHOTONS, BATCHES = 50_000_000, 20
ADDED_NOISE = 0.01
BACKGROUND, INCLUSION, START = 0.01, 0.04, 0.015


class Phantom(NamedTuple):
    """A sphere that absorbs four times as much as the tissue around it."""

    forward: Callable[..., Any]
    points: np.ndarray  # the voxels' centers
    center: np.ndarray
    radius: float
    outside: np.ndarray | None = None

    @property
    def mua(self) -> np.ndarray:
        distance = np.linalg.norm(self.points - self.center, axis=-1)
        return np.where(distance < self.radius, INCLUSION, BACKGROUND)


def centers(shape: tuple[int, int, int], spacing: float) -> np.ndarray:
    return np.moveaxis(np.indices(shape) + 0.5, 0, -1) * spacing


def cameras() -> Phantom:
    """A box with nine beams on top, and 12 x 12 cameras on its top and bottom."""
    beams = [jaxmc.Pencil((x, y, 0)) for x in (12, 24, 36) for y in (12, 24, 36)]
    images = [jaxmc.FaceImage(face, pixels=(12, 12)) for face in ("top", "bottom")]

    def forward(key: Any, mua: Any, n_photons: Any) -> Any:
        box = jaxmc.Volume(spacing=2.0, mua=mua, mus=1.0, g=0.0)
        light = jaxmc.simulate(key, box, beams, n_photons, tallies=images)
        return jnp.stack(light.tallies, 1)

    return Phantom(forward, centers((24, 24, 10), 2.0), np.array([28, 20, 10]), 5.5)


def on_body(
    air: np.ndarray, sources: Any, fibers: Any, radius: float, frequency: float | None
) -> Callable[..., Any]:
    """The model of beams and fibers at the skin that is nearest to these points."""

    def body(mua: Any) -> jaxmc.Volume:
        return jaxmc.Volume(spacing=2.0, mua=mua, mus=1.0, g=0.0, n=1.4, outside=air)

    beams = list(map(jaxmc.Pencil, *body(START).nearest_skin(sources)))
    tally: Any = jaxmc.FiberDetector(body(START).nearest_skin(fibers)[0], radius=radius)
    if frequency is not None:
        tally = jaxmc.FrequencyResolved(tally, frequencies=[frequency], c=299.792458)

    def forward(key: Any, mua: Any, n_photons: Any) -> Any:
        return jaxmc.simulate(
            key, body(mua), beams, n_photons, tallies=tally, importance="auto"
        ).tallies

    return forward


def limb(frequency: float | None = None) -> Phantom:
    """A cylinder of radius 18, with 16 sources and 16 fibers by turns on two rings."""
    points = centers((18, 18, 16), 2.0)
    air = np.linalg.norm(points[..., :2] - 18, axis=-1) > 18

    def at(turn: float, z: float, depth: float = 0.0) -> list[float]:
        x, y = np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)
        return [18 + (18 - depth) * x, 18 + (18 - depth) * y, z]

    sources, fibers = (
        [at((i + shift + j / 2) / 8, 10 + 12 * j) for i in range(8) for j in range(2)]
        for shift in (0.1, 0.6)
    )
    forward = on_body(air, sources, fibers, 2.0, frequency)
    return Phantom(forward, points, np.array(at(0.15, 18, depth=10)), 5.0, air)


def modulated() -> Phantom:
    """The same at 200 MHz."""
    return limb(0.2)


def dome() -> Phantom:
    """A dome of radius 40, with 16 sources and 16 fibers on grids of 12 on its top."""
    points, middle = centers((36, 36, 14), 2.0), np.array([36, 36, 40])
    air = np.linalg.norm(points - middle, axis=-1) > 40

    def at(x: float, y: float, depth: float = 0.0) -> np.ndarray:
        z = -((40**2 - x**2 - y**2) ** 0.5)
        return middle + (1 - depth / 40) * np.array([x, y, z])

    rows = (np.array([-18, -6, 6, 18]) + shift for shift in (-3, 3))
    sources, fibers = ([at(x, y) for x in row for y in row] for row in rows)
    forward = on_body(air, sources, fibers, 1.5, None)
    return Phantom(forward, points, at(7, -4, depth=10), 5.0, air)


def simulated(phantom: Phantom, file: Path | None) -> np.ndarray:
    """Batches of the data, whose spread shows their own Monte Carlo error."""
    if file and file.exists():
        return np.load(file)
    forward, size = jax.jit(phantom.forward), DATA_PHOTONS // BATCHES
    keys = jax.random.split(jax.random.key(100), BATCHES)
    batches = np.stack([forward(key, phantom.mua, size) for key in keys])
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, batches)
    return batches


def measured(batches: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The data with noise added, and the deviation of each part of them."""
    exact, generator = batches.mean(0), np.random.default_rng(seed)
    added, own = ADDED_NOISE * np.abs(exact), batches.var(0, ddof=1) / len(batches)
    data = exact + added * generator.normal(size=exact.shape)
    if np.iscomplexobj(exact):
        data, own = data + 1j * added * generator.normal(size=exact.shape), own / 2
    noise = np.sqrt(added**2 + own)
    return data, np.where(noise > 0, noise, noise[noise > 0].min())


def report(phantom: Phantom, fit: jaxmc.Fit) -> str:
    """The center is the centroid of the excess over the median, above half its peak."""
    tissue = np.ones_like(phantom.mua, bool)
    if phantom.outside is not None:
        tissue = ~phantom.outside
    found, truth = np.asarray(fit.params)[tissue], phantom.mua[tissue]
    excess = found - np.median(found)
    excess[excess < excess.max() / 2] = 0
    center = np.average(phantom.points[tissue], 0, excess)
    error, blank = (
        np.linalg.norm(mua - truth) / np.linalg.norm(truth)
        for mua in (found, BACKGROUND)
    )
    line = (
        f"error {error:.1%} (the background alone {blank:.1%}), center "
        f"{np.linalg.norm(center - phantom.center):.1f} mm off, "
        f"peak {found.max():.3f}, mean in the sphere "
        f"{found[truth == INCLUSION].mean():.4f}, {fit.status}, "
        f"misfit {fit.misfit:.2f}, strength {fit.strength:.2g}"
    )
    if fit.standard_error is None:
        return line
    within = np.abs(found - truth) < 2 * np.asarray(fit.standard_error)[tissue]
    return (
        f"{line}\n  within two bars: {within.mean():.0%} of the tissue, "
        f"{within[truth == INCLUSION].mean():.0%} of the sphere"
    )


def run(name: str, phantom: Phantom, options: Any) -> None:
    batches = simulated(phantom, options.data and options.data / f"{name}.npy")
    data, noise = measured(batches, options.seed)
    print(f"  data good to {np.median(noise / np.abs(data)):.1%} in the median")
    jax.clear_caches()
    began, cpu = time.perf_counter(), time.process_time()
    fit = jaxmc.reconstruct(
        *(jax.random.key(options.seed), phantom.forward, data),
        *(np.full(phantom.mua.shape, options.start), options.budget),
        noise=noise,
        penalty=lambda mua: jaxmc.total_variation(
            jnp.log(mua), outside=phantom.outside
        ),
        strength="auto",
    )
    seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{name}\n  {report(phantom, fit)}")
    print(f"  {seconds:.0f} s, {cpu:.0f} CPU s, {memory:.1f} GB", flush=True)


def main() -> None:
    phantoms = {f.__name__: f for f in (cameras, limb, modulated, dome)}
    parser = argparse.ArgumentParser(
        description="\n".join(f"{k}: {f.__doc__}" for k, f in phantoms.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("phantoms", nargs="+", choices=phantoms)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--budget", type=float, default=1e7)
    parser.add_argument("--start", type=float, default=START, help="mua")
    parser.add_argument("--data", type=Path, help="a folder to keep the data in")
    options = parser.parse_args()
    jaxmc.use_all_cores()
    for name in options.phantoms:
        run(name, phantoms[name](), options)


if __name__ == "__main__":
    main()
