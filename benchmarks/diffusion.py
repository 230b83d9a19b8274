"""The bias of `Diffusion`.

python benchmarks/diffusion.py
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from cases import SLAB, phantom

import jaxmc

NAMES = ("mua", "mus", "g")
REPEATS = 8
BLOCK = 4  # voxels along a side, over which a gradient is summed to lower its noise


def with_optics(medium: Any, optics: tuple) -> Any:
    return eqx.tree_at(lambda m: (m.mua, m.mus, m.g), medium, optics)


@eqx.filter_jit
def gradient(
    key: jax.Array, medium: Any, measure: Callable, photons: jax.Array, adjoint: Any
) -> jax.Array:
    def value(optics: tuple) -> jax.Array:
        varied = with_optics(medium, optics)
        return measure(
            jaxmc.simulate(key, varied, jaxmc.Pencil(), photons, adjoint=adjoint)
        )

    optics = tuple(jnp.broadcast_to(getattr(medium, x), medium.shape) for x in NAMES)
    found = jnp.stack(jax.grad(value)(optics))
    if len(medium.shape) == 1:
        return found
    blocks = [n for count in medium.shape for n in (count // BLOCK, BLOCK)]
    return found.reshape(3, *blocks).sum((2, 4, 6)).reshape(3, -1)


def row(
    name: str, medium: Any, measure: Callable, exact: Any = None, photons: float = 1e5
) -> None:
    """Relative L2 errors in percent, and in brackets what noise alone should cause."""

    def estimate(adjoint: Any, photons: float) -> tuple[np.ndarray, np.ndarray]:
        keys, count = jax.random.split(jax.random.key(0), REPEATS), jnp.array(photons)
        runs = np.array([gradient(k, medium, measure, count, adjoint) for k in keys])
        return runs.mean(0), runs.var(0, ddof=1) / REPEATS

    found, variance = estimate(jaxmc.Diffusion(), 2e4)
    if exact is None:
        exact, more = estimate(jaxmc.PathReplay(), photons)
        variance += more
    size = np.linalg.norm(exact, axis=1) / 100
    errors, noises = np.linalg.norm(found - exact, axis=1), variance.sum(1) ** 0.5
    cells = [
        f"{error / s:.0f} ({noise / s:.0f})" if s else "-"
        for error, noise, s in zip(errors, noises, size, strict=True)
    ]
    print("|", " | ".join([name, *cells]), "|", flush=True)


def weighted(light: jaxmc.Light) -> jax.Array:
    return jnp.sum(jnp.array(SLAB["weights"]) * light.fluence)


def reflectance(light: jaxmc.Light) -> jax.Array:
    return light.reflectance


def deep(light: jaxmc.Light) -> jax.Array:
    return light.fluence[..., light.fluence.shape[2] // 2 :].sum()


def bias() -> None:
    for index, case in enumerate(SLAB["cases"]):
        exact = np.array([case["gradient"][name] for name in NAMES])
        name = "Phantom, " + ", ".join(f"{case[x]:g}" for x in ("mus", "g", "n"))
        row(name, phantom(case=index), weighted, exact)

    tissue = {"mua": 0.02, "mus": 5.0, "g": 0.8, "n": 1.4}
    slabs = {
        "Half-space": {"thickness": 1e8},
        "Half-space, mua = 0.5": {"thickness": 1e8, "mua": 0.5},
        "Slab of 0.3": {"thickness": 0.3},
        "Slab of 3 under clear 1": {
            "thickness": [1, 3],
            "mua": [0, 0.02],
            "mus": [0, 5],
        },
    }
    for name, changes in slabs.items():
        row(name, jaxmc.Slab(**tissue | changes), reflectance, photons=2e5)

    gap = np.ones((16, 16, 16))
    gap[:, :, 4:6] = 0
    volumes = {
        "Cube of 12": {"spacing": 0.75},
        "Cube of 12, mua = 0.2": {"spacing": 0.75, "mua": 0.2},
        "Cube of 12, clear gap": {"spacing": 0.75, "mua": 0.02 * gap, "mus": 5 * gap},
        "Cube of 1": {"spacing": 1 / 16},
        "Cube of 64": {"spacing": 4.0},
    }
    for name, changes in volumes.items():
        volume = jaxmc.Volume(shape=gap.shape, **tissue | changes)
        if name != "Cube of 64":  # too little light gets half-way through it
            row(f"{name}: deep fluence", volume, deep)
        row(f"{name}: reflectance", volume, reflectance)


if __name__ == "__main__":
    jaxmc.use_all_cores()
    bias()
