"""What the set-up of devices changes, and how a GPU's pools would spend a run.

    python benchmarks/devices.py set-up   # with and without use_all_cores
    python benchmarks/devices.py many     # small calls on 128 devices
    python benchmarks/devices.py tail     # the GPU's blocks, counted on the CPU

Each arrangement of devices gets a process of its own.
"""

import argparse
import multiprocessing
import time
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
from cases import VOLUMES, phantom

import jaxmc
from jaxmc._transport import pool, settings


def best(clock: Callable[[], float], function: Any, *arguments: Any) -> float:
    times = []
    for _ in range(8):  # the first compiles
        start = clock()
        jax.block_until_ready(function(*arguments))
        times.append(clock() - start)
    return min(times)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as process:
        return process.apply(function, arguments)


def costs(all_cores: bool, photons: int = 100_000) -> dict[str, float]:
    if all_cores:
        jaxmc.use_all_cores()
    key, cube, found = jax.random.key(0), VOLUMES["cube60"], {}
    scenes = {
        "slab": (phantom(), jaxmc.Pencil()),
        "cube60": (cube.medium(), cube.source()),
    }
    for name, scene in scenes.items():
        seconds = best(time.process_time, jaxmc.fluence, key, *scene, photons)
        found[f"{name}, thousands of photons a CPU second"] = photons / seconds / 1e3
    image, kernel = jax.random.uniform(key, (512, 512)) / 256, jnp.ones((5, 5)) / 25
    steps = {
        "matrix products": lambda _, x: x @ image,
        "convolutions": lambda _, x: jax.scipy.signal.convolve(x, kernel, "same"),
    }
    for name, step in steps.items():
        loop = jax.jit(lambda x, step=step: jax.lax.fori_loop(0, 10, step, x))
        found[f"a loop of {name}, ms"] = 1e3 * best(time.perf_counter, loop, image)
    return found


def small_calls(devices: int) -> dict[str, float]:
    jax.config.update("jax_num_cpu_devices", devices)
    jaxmc.use_all_cores()
    key, slab = jax.random.key(0), phantom()

    def plain(key: jax.Array, photons: Any) -> jax.Array:
        return jaxmc.fluence(key, slab, jaxmc.Pencil(), photons)

    calls = {
        "a plain call": plain,
        "a fixed count under jit": jax.jit(plain, static_argnums=1),
        "a traced count": jax.jit(plain),
    }
    return {
        f"100 photons in {name}, ms": 1e3 * best(time.perf_counter, call, key, 100)
        for name, call in calls.items()
    }


def compare(function: Callable[..., Any], **arrangements: Any) -> None:
    columns = [apart(function, each) for each in arrangements.values()]
    print(f"{'':45}", *(f"{name:>15}" for name in arrangements))
    for row in columns[0]:
        print(f"{row:45}", *(f"{column[row]:15.1f}" for column in columns))


def tail(photons: int = 1_000_000) -> None:
    blocks: Counter[pool.Settings] = Counter()

    def counted(moves: Any, chosen: pool.Settings, *rest: Any) -> pool.Pool:
        jax.debug.callback(lambda: blocks.update([chosen]))
        return block(moves, chosen, *rest)

    block, cube = pool._block, VOLUMES["cube60"]
    with (
        mock.patch.object(pool, "_block", counted),
        mock.patch.object(settings, "for_cpu", lambda *x: settings.for_gpu(*x[:2])),
        mock.patch.object(settings, "for_cpu_in_parts", settings.for_gpu),
    ):
        jaxmc.fluence(jax.random.key(0), cube.medium(), cube.source(), photons)
        jax.effects_barrier()
    for chosen, count in blocks.items():
        waits = count // chosen.blocks_per_check + 1
        print(f"{chosen.lanes:6} lanes: {count} blocks, {waits} waits of the host")


def main() -> None:
    parts = {
        "set-up": lambda: compare(costs, plainly=False, use_all_cores=True),
        "many": lambda: compare(small_calls, two_devices=2, on_128=128),
        "tail": tail,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()
