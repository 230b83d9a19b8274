"""Prints the bias and the speed of `Diffusion`, for docs/gradients.md.

python benchmarks/diffusion.py [bias] [speed]
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from cases import SLAB, VOLUMES, phantom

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


def seconds(function: Callable, *arguments: Any) -> float:
    """The best of five calls."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return min(times)


def speed(shape: tuple[int, ...], turns: int, adjoint: Any) -> None:
    """Times the vessel phantom, resampled to `shape`."""
    case = VOLUMES["volume_qpat"]
    fields = (case.table[case.labels, column] for column in (0, 1))
    mua, mus = (jax.image.resize(field, shape, "nearest") for field in fields)
    spacing = case.spacing * np.divide(case.labels.shape, shape)

    def model(mua: jax.Array) -> jax.Array:
        volume = jaxmc.Volume(spacing=spacing, mua=mua, mus=mus, g=0.8)
        return jaxmc.fluence(
            jax.random.key(0), volume, case.source(), 1e5, adjoint=adjoint
        )

    def products(push: Callable, start: jax.Array) -> jax.Array:
        def turn(_: int, change: jax.Array) -> jax.Array:
            (back,) = jax.linear_transpose(push, change)(push(change))
            return start + back / jnp.abs(back).max()

        return jax.lax.fori_loop(0, turns, turn, start)

    linearize = jax.jit(partial(jax.linearize, model))
    arguments = linearize(mua)[1], jax.random.normal(jax.random.key(0), shape)
    start = time.process_time()
    compiled = jax.jit(products).lower(*arguments).compile()
    compiling = time.process_time() - start
    each = seconds(compiled, *arguments) / (2 * turns)
    memory = compiled.memory_analysis()
    kept = memory.temp_size_in_bytes + memory.argument_size_in_bytes
    slower = seconds(linearize, mua) / seconds(jax.jit(model), mua)
    print(
        f"{shape}: {1e3 * each:.1f} ms a product, {1e9 * each / mua.size:.0f} ns and "
        f"{kept / mua.size:.0f} bytes a voxel; {compiling:.1f} CPU s to compile both; "
        f"linearizing takes {slower:.1f} walks",
        flush=True,
    )


if __name__ == "__main__":
    jaxmc.use_all_cores()
    parts = sys.argv[1:] or ["bias", "speed"]
    if "bias" in parts:
        bias()
    if "speed" in parts:
        speed((32, 32, 24), 20, jaxmc.Diffusion())
        speed((128, 128, 128), 1, jaxmc.Diffusion())
