"""Times jaxmc beside its peers, by the time that each needs to reach equal noise.

    python benchmarks/speed.py --mcml PATH --umcx PATH --mcx-cl-python PATH

Each peer is optional, and cases may be named. Run it on an idle machine. It uses JAX's
default device. The programs take turns, and each figure is the median of five rounds.
"""

import argparse
import os
import platform
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import peers
from cases import GATED, HEAD_MUA, VOLUMES, head, head_labels, phantom

import jaxmc

# A slab's few layers are strongly correlated, so its variance needs more repeats.
SLAB_REPEATS, VOLUME_REPEATS = 300, 6
# Built with a plain -ffast-math, umcx is faster, but far off near the lit face.
MOST_DISAGREEMENT = 0.05
ROUNDS = 5


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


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

    def plainly(n_photons: int) -> jaxmc.Light:
        varied = eqx.tree_at(lambda m: m.mua, medium, mua)
        return jaxmc.simulate(key, varied, source, n_photons, tallies=tally)

    plainly(10)
    is_slab = isinstance(medium, jaxmc.Slab)
    repeats = SLAB_REPEATS if is_slab else VOLUME_REPEATS
    rounds, theirs = [], {}
    for turn in range(ROUNDS):
        times = [seconds(f, mua, key, photons) for f in (forward, gradient)]
        rates = [photons / x for x in (*times, seconds(plainly, photons))]
        for rival, run in rivals.items():
            rate, runs = run(photons // 3, 0 if turn else repeats)
            theirs.setdefault(rival, runs)
            rates.append(rate)
        rounds.append(rates)
    jitted, both, plain, *others = np.transpose(rounds)
    print(
        f"{name}: {np.median(jitted) / 1e3:.0f}k/s, and {np.median(plain) / 1e3:.0f}k/s"
        f" in a plain call; value and gradient {np.median(jitted / both):.1f} x; first "
        f"calls {first[0]:.1f} s and {first[1]:.1f} s",
        flush=True,
    )

    keys = jax.random.split(key, repeats if rivals else 0)
    ours = np.array(
        [forward(mua, x, photons // 3 // repeats) for x in keys], np.float64
    )
    if is_slab and rivals:  # MCML gives absorbed power, and the others fluence.
        ours *= np.asarray(mua)
    for (rival, runs), rates in zip(theirs.items(), others, strict=True):
        if not (gap := disagreement(ours, runs)) < MOST_DISAGREEMENT:
            print(f"  {rival} is left out: its light differs from ours by {gap:.0%}")
            continue
        noise = variance_ratio(ours, runs)
        leads = [np.median(x / rates) / noise for x in (jitted, plain)]
        print(
            f"  {rival}: {np.median(rates) / 1e3:.0f}k/s; our variance {noise:.2f} x; "
            f"our lead is {leads[0]:.1f} x, and {leads[1]:.1f} x in a plain call",
            flush=True,
        )


def detectors_alone(photons: int) -> None:
    """On a head, against the same call with the fluence."""
    labels = head_labels()
    above = [(x, 108.5, 0) for x in (90.5, 110.5, 120.5)]
    spots, inward = head(labels).nearest_skin(above)
    beam = jaxmc.Pencil(spots[0] - inward[0], inward[0])
    fibers, key = jaxmc.FiberDetector(spots[1:], radius=2.0), jax.random.key(0)

    def light(mua: np.ndarray) -> jaxmc.Light:
        return jaxmc.simulate(key, head(labels, mua), beam, photons, tallies=fibers)

    runs = jax.jit(light), jax.jit(lambda mua: light(mua).tallies)
    rounds = [[seconds(run, HEAD_MUA) for run in runs] for _ in range(1 + ROUNDS)]
    whole, alone = np.transpose(rounds[1:])
    print(
        f"head: {np.median(whole):.1f} s with the fluence, and the detectors alone "
        f"{np.median(whole / alone):.2f} x as fast"
    )


def main() -> None:
    names = "phantom cube60 cube60b cubesph60b volume_qpat gates head".split()  # noqa: SIM905
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(names)}")
    for flag in ("--mcml", "--umcx", "--mcx-cl-python"):
        parser.add_argument(flag, type=os.path.abspath, metavar="PATH")
    parser.add_argument("--untuned", action="store_true", help="skip use_all_cores")
    parser.add_argument("--photons", type=int, default=600_000, help="in a timed run")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(names):
        parser.error(f"no such case: {', '.join(unknown)}")
    if not args.untuned:
        jaxmc.use_all_cores()
    jax.config.update("jax_enable_compilation_cache", False)
    print(describe_machine())

    for name in args.cases or names:
        if name == "head":
            detectors_alone(args.photons)
            continue
        programs = {"MCX-CL": (peers.mcx_cl, args.mcx_cl_python)}
        if name == "phantom":
            case, programs = phantom(), {"MCML": (peers.mcml, args.mcml)}
            scene = case, jaxmc.Pencil(), None
        else:
            case = GATED if name == "gates" else VOLUMES[name]
            scene = case.medium(), case.source(), case.tally()
        if name in VOLUMES:
            programs["umcx"] = peers.umcx, args.umcx
        rivals = {
            rival: partial(run, path, case)
            for rival, (run, path) in programs.items()
            if path
        }
        compare(name, scene, rivals, args.photons)


if __name__ == "__main__":
    main()
