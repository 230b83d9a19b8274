"""Times jaxmc beside its peers, by the time that each needs to reach equal noise.

    python benchmarks/speed.py --mcml PATH --umcx PATH --mcx-cl-python PATH

Each peer is optional. Run it on an idle machine. It uses JAX's default device.
"""

import argparse
import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import peers
from cases import GATED, SLAB, VOLUMES, phantom

import jaxmc

# A slab's few layers are strongly correlated, so its variance needs more repeats.
SLAB_REPEATS, VOLUME_REPEATS = 300, 6
# Built with a plain -ffast-math, umcx is faster, but far off near the lit face.
MOST_DISAGREEMENT = 0.05


def seconds(function: Callable[..., Any], *arguments: Any, repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def describe_machine() -> str:
    name, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        text = info.read_text()
        name = text.partition("model name")[2].split("\n")[0].strip("\t: ") or name
        name += " with AVX-512" if "avx512f" in text else " without AVX-512"
    devices = f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}"
    return (
        f"{name}, {os.cpu_count()} cores; devices: {devices}; Python "
        f"{platform.python_version()}, jax {jax.__version__}, jaxmc {jaxmc.__version__}"
    )


def variance_ratio(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Our mean relative variance over theirs, in the brighter half of the lit bins."""
    ours, theirs = (runs / runs.mean(0).sum() for runs in (ours, theirs))
    mean = (ours.mean(0) + theirs.mean(0)) / 2
    bright = mean >= np.median(mean[mean > 0])
    first, second = (
        np.mean(runs.var(0)[bright] / mean[bright] ** 2) for runs in (ours, theirs)
    )
    return float(first / second)


def disagreement(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The relative L2 difference of the profiles in depth or time, each of sum 1."""
    first, second = (
        runs.reshape(-1, runs.shape[-1]).sum(0) / runs.sum() for runs in (ours, theirs)
    )
    return float(np.linalg.norm(first - second) / np.linalg.norm(first))


def compare(name: str, scene: tuple, rivals: dict[str, Any], photons: int) -> None:
    """Prints a case's rows."""
    medium, source, tally = scene
    key = jax.random.key(0)

    def light(mua: jax.Array, key: jax.Array, n_photons: int) -> jax.Array:
        varied = eqx.tree_at(lambda m: m.mua, medium, mua)
        found = jaxmc.simulate(key, varied, source, n_photons, tallies=tally)
        return found.tallies if tally else found.fluence

    # A value for each cell, as in a reconstruction, even where they are all equal.
    mua = jnp.broadcast_to(medium.mua, medium.shape)
    forward = jax.jit(light)
    gradient = jax.jit(jax.value_and_grad(lambda *given: jnp.sum(light(*given) ** 2)))
    first = [seconds(function, mua, key, 10) for function in (forward, gradient)]
    once, both = (seconds(f, mua, key, photons, repeats=3) for f in (forward, gradient))
    rate = photons / once
    print(
        f"{name:12} {rate / 1e3:8.0f}k/s   value and gradient {both / once:.2f} x   "
        f"first calls {first[0]:.1f} s and {first[1]:.1f} s",
        flush=True,
    )

    is_slab = isinstance(medium, jaxmc.Slab)
    repeats = SLAB_REPEATS if is_slab else VOLUME_REPEATS
    keys = jax.random.split(key, repeats if rivals else 0)
    ours = np.array([forward(mua, key, photons // repeats) for key in keys], np.float64)
    if is_slab and rivals:  # MCML gives absorbed power, and the others fluence.
        ours *= np.asarray(mua)
    for rival, run in rivals.items():
        their_rate, theirs = run(photons, repeats)
        if not (gap := disagreement(ours, theirs)) < MOST_DISAGREEMENT:
            print(f"  {rival:10} is left out: its light differs from ours by {gap:.0%}")
            continue
        noise = variance_ratio(ours, theirs)
        print(
            f"  {rival:10} {their_rate / 1e3:8.0f}k/s   our variance {noise:.2f} x   "
            f"to equal noise we are {rate / their_rate / noise:.1f} x as fast",
            flush=True,
        )


def small_steps(steps: int = 200, few: int = 100, many: int = 300_000) -> None:
    """The bulk cost is that of the same step with many photons."""
    data = jnp.array(SLAB["mua"]) * jnp.array(SLAB["cases"][0]["fluence_lit_from_top"])

    def forward(key: jax.Array, mua: jax.Array, n_photons: int) -> jax.Array:
        return jaxmc.qpat(key, phantom(mua), jaxmc.Pencil(), n_photons)

    def descend(keys: jax.Array, n_photons: int) -> jax.Array:
        def step(mua: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
            slope = jax.grad(jaxmc.least_squares, 2)(key, forward, mua, data, n_photons)
            return jnp.maximum(mua - 1e-3 * slope, 0), None

        return jax.lax.scan(step, jnp.array(SLAB["mua"]), keys)[0]

    keys = jax.random.split(jax.random.key(0), steps)
    plain, traced = jax.jit(descend, static_argnums=1), jax.jit(descend)
    one_device = jax.sharding.Mesh(jax.local_devices()[:1], ("photons",))

    def traced_on_one_device() -> jax.Array:
        with jax.set_mesh(one_device):
            return traced(keys, few)

    small = {
        "a plain count": lambda: plain(keys, few),
        "a traced count": lambda: traced(keys, few),
        "a traced count on a mesh of one device": traced_on_one_device,
    }
    runs = [*small.values(), lambda: traced(keys[:1], many)]
    # Taken in turn, as the machine's speed drifts. The first round compiles.
    rounds = [[seconds(run) for run in runs] for _ in range(6)]
    *totals, bulk = np.median(rounds[1:], axis=0)
    print(f"A descent step of {few} photons in `scan`, against their bulk cost:")
    for kind, total in zip(small, totals, strict=True):
        each = total / steps
        print(f"  {kind}: {1e3 * each:.2f} ms, {each / (bulk * few / many):.1f} x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for flag in ("--mcml", "--umcx", "--mcx-cl-python"):
        parser.add_argument(flag, type=os.path.abspath, metavar="PATH")
    parser.add_argument("--untuned", action="store_true", help="skip use_all_cores")
    parser.add_argument("--photons", type=int, default=600_000, help="in a timed run")
    args = parser.parse_args()
    if not args.untuned:
        jaxmc.use_all_cores()
    jax.config.update("jax_enable_compilation_cache", False)
    print(describe_machine())

    def rivals(case: Any, **programs: tuple) -> dict[str, Any]:
        return {
            name: lambda *sizes, run=run, path=path: run(path, case, *sizes)
            for name, (run, path) in programs.items()
            if path
        }

    slab = phantom()
    compare(
        "phantom",
        (slab, jaxmc.Pencil(), None),
        rivals(slab, MCML=(peers.mcml, args.mcml)),
        args.photons,
    )
    for name in ("cube60", "cube60b", "cubesph60b", "volume_qpat"):
        case = VOLUMES[name]
        others = rivals(
            case,
            umcx=(peers.umcx, args.umcx),
            MCX_CL=(peers.mcx_cl, args.mcx_cl_python),
        )
        compare(name, (case.medium(), case.source(), None), others, args.photons)
    scene = GATED.medium(), GATED.source(), GATED.tally()
    others = rivals(GATED, MCX_CL=(peers.mcx_cl, args.mcx_cl_python))
    compare("50 gates", scene, others, args.photons)
    small_steps()


if __name__ == "__main__":
    main()
