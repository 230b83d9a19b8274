"""Time and memory against the number of photons and of voxels.

    python benchmarks/scale.py [--umcx PATH]

Each row is a process of its own, so that its peak memory is its alone.
"""

import argparse
import os
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import peers
from cases import VOLUMES
from speed import describe_machine, seconds

import jaxmc


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def absorber(n_photons: int) -> str:
    """A glass plate, so that Beer's law is met at random and not by construction."""
    medium = jaxmc.Slab(thickness=1.0, mua=1.0, mus=0.0, g=0.0, n=1.5)
    mirror, kept = 0.04, np.exp(-1.0)
    exact = (1 - mirror) * (1 - kept) / (1 - mirror * kept)
    # Nearly all the variance is in whether the far face reflects.
    error = (1 - mirror) * kept * (1 - kept) * np.sqrt(mirror / n_photons)
    found = []

    def run(count: int) -> None:
        light = jaxmc.simulate(jax.random.key(0), medium, jaxmc.Pencil(), count)
        found.append(float(light.absorbed))

    run(10)
    time = seconds(run, n_photons)
    return (
        f"{n_photons:.0e} photons: {1e9 * time / n_photons:6.1f} ns each; absorbed is "
        f"off by {found[-1] - exact:+.1e}, and its standard error is {error:.1e}"
    )


def cube(side: int, gradient: bool, n_photons: int = 300_000) -> str:
    """cube60's medium on a finer grid."""

    def total(mua: jax.Array, count: int) -> jax.Array:
        medium = jaxmc.Volume(spacing=60 / side, mua=mua, mus=1.0, g=0.01)
        return jaxmc.qpat(jax.random.key(0), medium, jaxmc.Pencil(), count).sum()

    run = jax.jit(jax.value_and_grad(total) if gradient else total)
    mua = jnp.full((side,) * 3, 0.005)
    seconds(run, mua, 10)
    time = np.median([seconds(run, mua, n_photons) for _ in range(3)])
    kind = "value and gradient" if gradient else "value"
    return f"{side}^3 voxels, {kind}: {1e6 * time / n_photons:.1f} µs a photon"


def umcx_cube(program: str, side: int, n_photons: int = 300_000) -> str:
    labels, middle = np.zeros((side,) * 3, np.uint8), (side / 2, side / 2)
    case = VOLUMES["cube60"]._replace(labels=labels, spacing=60 / side, beam=middle)
    rate, _ = peers.umcx(program, case, n_photons, repeats=0)
    return f"{side}^3 voxels, umcx: {1e6 / rate:.1f} µs a photon"


SIDES = 60, 128, 256
ROWS = [(absorber, 10**power) for power in range(5, 10)] + [
    (cube, side, gradient) for side in SIDES for gradient in (False, True)
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--row", type=int, help="run this row alone")
    parser.add_argument("--umcx", type=os.path.abspath, metavar="PATH")
    args = parser.parse_args()
    jaxmc.use_all_cores()
    if args.row is None:
        print(describe_machine(), flush=True)
        for row in range(len(ROWS)):
            subprocess.run([sys.executable, __file__, "--row", str(row)], check=True)
        for side in SIDES if args.umcx else ():
            print(umcx_cube(args.umcx, side))
    else:
        measure, *arguments = ROWS[args.row]
        print(f"{measure(*arguments)}; peak {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
