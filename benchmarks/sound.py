"""`jaxmc.acoustics.pressure`: its errors, time and memory.

    python benchmarks/sound.py ball cost
    python benchmarks/sound.py ring --k-wave-python PATH

Lengths are in mm, and times in µs. Errors are relative, in the L2 norm.
"""

import resource
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from choosing import parser_of, run_chosen

from jaxmc import acoustics

SIDE, SPEED = 0.2, 1.5
ON_GRID = {"spacing": SIDE, "speed": SPEED}
_K_WAVE = """
import numpy as np
from kwave.kgrid import kWaveGrid
from kwave.kmedium import kWaveMedium
from kwave.ksensor import kSensor
from kwave.ksource import kSource
from kwave.kspaceFirstOrder import kspaceFirstOrder
given = np.load("in.npz")
grid, source = kWaveGrid(list(given["p0"].shape), [given["side"] * 1e-3] * 3), kSource()
grid.setTime(len(given["times"]), given["times"][1] * 1e-6)
source.p0, medium = given["p0"], kWaveMedium(sound_speed=given["speed"] * 1e3)
sensor = kSensor(mask=given["mask"])
found = kspaceFirstOrder(grid, medium, source, sensor, pml_size=12, smooth_p0=False)
np.save("out.npy", found["p"])
"""


def gaussian(count: int, center: Any, widths: Any) -> np.ndarray:
    points = np.moveaxis(np.indices((count,) * 3) + 0.5, 0, -1) * SIDE
    return np.exp(-np.sum(((points - center) / widths) ** 2, -1) / 2)


def ball(options: Any) -> None:
    """A Gaussian ball against its exact pressure, from 0.3 to 100 mm away."""
    center, distances = (
        np.array([3.13, 3.2, 3.27]),
        np.array([0.3, 3, 10, 100])[:, None],
    )
    sensors, times = center + distances * (0.6, 0.48, 0.64), np.arange(0, 70, 0.02)
    for voxels in 1, 1.5, 2, 3:
        width = voxels * SIDE
        waves = distances - SPEED * times, distances + SPEED * times
        exact = sum(s * np.exp(-((s / width) ** 2) / 2) for s in waves) / (
            2 * distances
        )
        found = acoustics.pressure(
            gaussian(32, center, width), sensors, times, **ON_GRID
        )
        errors = np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)
        print(f"  a deviation of {voxels} voxels:", *(f"{x:.2%}" for x in errors))


def ring(options: Any) -> None:
    """Two blobs in a ring of 32 sensors, beside k-wave-python's NumPy solver."""
    p0 = gaussian(40, (3.2, 4.1, 4.5), 0.35) + gaussian(
        40, (5, 3.8, 3), (0.3, 0.7, 0.4)
    )
    # It has sensors only at its grid's points, and lists them in the order of those.
    mask = np.zeros(p0.shape, bool)
    places = acoustics.ring_array(32, radius=3.7, center=(4, 4.1, 4)) // SIDE
    mask[tuple(places.astype(int).T)] = True
    times = np.arange(140) * 0.04
    with tempfile.TemporaryDirectory() as folder:
        given = {"p0": p0, "mask": mask, "times": times, "side": SIDE, "speed": SPEED}
        np.savez(Path(folder, "in.npz"), **given)
        subprocess.run([options.k_wave_python, "-c", _K_WAVE], cwd=folder, check=True)
        theirs = np.load(Path(folder, "out.npy"))
    ours = acoustics.pressure(p0, (np.argwhere(mask) + 0.5) * SIDE, times, **ON_GRID)
    errors = np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1)
    print(f"  median {np.median(errors):.2%}, largest {errors.max():.2%}")


def cost(options: Any) -> None:
    """A value and its gradient, for 256 sensors, 2,000 samples and 64^3 voxels."""
    sensors = acoustics.ring_array(256, radius=40, center=(6.4,) * 3)

    @jax.jit
    @jax.value_and_grad
    def both(p0: Any) -> Any:
        return (
            acoustics.pressure(p0, sensors, np.arange(2000) / 40, **ON_GRID) ** 2
        ).sum()

    p0, seconds = gaussian(64, 6.4, 1.0), []
    for _ in range(6):
        began = time.perf_counter()
        jax.block_until_ready(both(p0))
        seconds.append(time.perf_counter() - began)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    first, later = seconds[0], np.median(seconds[1:])
    print(f"  {later:.1f} s, or {first:.1f} s with compilation; {memory:.2f} GB")


def main() -> None:
    parser = parser_of(ball, ring, cost)
    parser.add_argument("--k-wave-python", help="the Python of an environment with it")
    options = parser.parse_args()
    if "ring" in options.experiments and not options.k_wave_python:
        parser.error("`ring` needs --k-wave-python")
    run_chosen(options)


if __name__ == "__main__":
    main()
