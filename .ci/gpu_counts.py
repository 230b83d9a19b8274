"""Compiles the walk for an NVIDIA A100, and fails if XLA made a poor program of it.

It needs JAX's CUDA plugin and a CUDA toolkit, but no GPU. Nothing is run, so these are
counts and not speeds.
"""

import argparse
import json
import re
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import jaxmc
from jaxmc._transport.lane import STEPS_PER_BLOCK
from jaxmc._transport.settings import for_gpu

# Before the first array, or the plugin would look for a GPU and its libraries.
jax.config.update("jax_platforms", "cpu")

MOST_LAUNCHES = 2.5  # a step
# NVIDIA's figures for the 40 GB card, under the names of XLA's GpuDeviceInfoProto.
A100 = {
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "clock_rate_ghz": 1.41,
    "core_count": 108,
    "cuda_compute_capability": "{major: 8}",
    "device_memory_size": 40 * 2**30,
    "fpus_per_core": 64,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 1555 * 10**9,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "threads_per_warp": 32,
}
CUBE, PENCIL = (60, 60, 60), jaxmc.Pencil((29, 29, 0))
GATES = {"edges": np.linspace(0, 5, 11), "c": 299.792458}


def slab(key: Any, mua: Any, photons: Any) -> Any:
    medium = jaxmc.Slab(thickness=0.025, mua=mua, mus=10, g=0.9)
    return jaxmc.simulate(key, medium, jaxmc.Pencil(), photons)


def cube(key: Any, mua: Any, photons: Any, tallies: Any = None) -> Any:
    medium = jaxmc.Volume(spacing=1, mua=mua, mus=1, g=0.01)
    return jaxmc.simulate(key, medium, PENCIL, photons, tallies=tallies)


def gated_cube(key: Any, mua: Any, photons: Any) -> Any:
    return cube(key, mua, photons, jaxmc.TimeResolved(jaxmc.Fluence(), **GATES))


def body(
    key: Any, mua: Any, photons: Any, smooth: bool = False, **keywords: Any
) -> Any:
    air = np.linalg.norm(np.indices(CUBE) - 29.5, axis=0) > 28
    medium = jaxmc.Volume(
        spacing=1, mua=mua, mus=1, g=0.8, n=1.37, outside=air, smooth=smooth
    )
    fibers = jaxmc.FiberDetector([(40, 30, 4), (20, 30, 4)], radius=2)
    tally = jaxmc.TimeResolved(fibers, **GATES)
    return jaxmc.simulate(key, medium, PENCIL, photons, tallies=tally, **keywords)


def recorded(key: Any, mua: Any, photons: Any) -> Any:
    medium, layers = (
        jaxmc.Volume(spacing=1, mua=mua, mus=1, g=0.8),
        np.indices(CUBE)[2] // 15,
    )
    fibers = jaxmc.FiberDetector([(40, 30, 0), (20, 30, 0)], radius=2)
    return jaxmc.record(
        key, medium, PENCIL, photons, fibers, regions=layers, capacity=1e4
    )


def tissues(key: Any, table: Any, photons: Any) -> Any:
    mua, mus, g = table
    ball = np.linalg.norm(np.indices(CUBE) - 29.5, axis=0) < 15
    medium = jaxmc.Volume.from_labels(
        ball.astype(int), spacing=1, mua=mua, mus=mus, g=g, n=[1.37, 1]
    )
    return jaxmc.simulate(key, medium, PENCIL, photons)


def with_gradient(model: Callable[..., Any], reading: str) -> Callable[..., Any]:
    def loss(*arguments: Any) -> Any:
        return (getattr(model(*arguments), reading) ** 2).sum()

    return jax.value_and_grad(loss, argnums=1)


class Case(NamedTuple):
    model: Callable[..., Any]
    shape: tuple[int, ...] = CUBE
    gpus: int = 1
    most: float = MOST_LAUNCHES
    most_in_tail: float = MOST_LAUNCHES
    adds: bool = True


CASES = {
    "cube-gradient": Case(with_gradient(cube, "fluence")),
    "gated-cube": Case(gated_cube),
    "body-gradient": Case(with_gradient(body, "tallies")),
    # These three are over the limit, and are held to what they take.
    "guided-gradient": Case(
        with_gradient(partial(body, importance="auto"), "tallies"),
        most=2.75,
        most_in_tail=2.75,
    ),
    "smooth-gradient": Case(
        with_gradient(partial(body, smooth=True), "tallies"),
        most=3.75,
        most_in_tail=2.75,
    ),
    "record": Case(recorded, adds=False),
    # Where the index varies, XLA splits the narrow pool's step into two kernels.
    "tissues-gradient": Case(
        with_gradient(tissues, "fluence"), (3, 2), most_in_tail=3.25
    ),
    "slab": Case(slab, (80,)),
    "two-gpus": Case(slab, (80,), gpus=2),
}


class Program:
    """Optimized HLO, as the lines of each computation."""

    _BOOKKEEPING = re.compile(
        r"parameter|constant|bitcast|tuple|get-tuple-element|opt-barrier|.*-done"
    )

    def __init__(self, text: str) -> None:
        self.lines: dict[str, list[str]] = {}
        for line in text.splitlines():
            if header := re.match(r"(?:ENTRY )?%(\S+) \(", line):
                current = self.lines[header[1]] = []
            elif re.match(r" +(ROOT )?%\S+ = ", line):
                current.append(line)

    @staticmethod
    def _opcode(line: str) -> str:
        return re.findall(r" ([a-z][a-z-]*)\(", line)[0]

    @staticmethod
    def _trips(line: str) -> int | None:
        settings = json.loads(line.partition("backend_config=")[2] or "{}")
        counted = settings.get("known_trip_count")
        return counted and int(counted["n"])

    def _inside(self, line: str, *, skip: str | None = None) -> Counter[str]:
        """What the computations that a line names launch, with every branch taken."""
        names = set(re.findall(r"%([\w.-]+)", re.sub(rf"{skip}=\S+", "", line)))
        inner = (each for name in names for each in self.lines.get(name, ()))
        return sum(map(self._launches, inner), Counter())

    def _launches(self, line: str) -> Counter[str]:
        opcode = self._opcode(line)
        if opcode == "while" and (trips := self._trips(line)):
            once = self._inside(line, skip="condition")  # the host counts the turns
            return Counter({kind: trips * count for kind, count in once.items()})
        if opcode in ("while", "conditional"):
            return self._inside(line) + Counter(wait=1)
        if opcode == "call":
            return self._inside(line)
        return Counter(() if self._BOOKKEEPING.fullmatch(opcode) else [opcode])

    def walks(self) -> list[tuple[int, int]]:
        """The lanes, and the launches in a turn, of each loop with one wait a turn."""
        found = []
        for line in (each for lines in self.lines.values() for each in lines):
            is_open = self._opcode(line) == "while" and not self._trips(line)
            if is_open and not (turn := self._inside(line))["wait"]:
                lengths = re.findall(r"f32\[(\d+)\]", line)
                if len(re.findall(r"u32\[\d{4,}\]", line)) < 4:
                    continue  # It has no pool's random streams.
                found.append((int(max(lengths, key=lengths.count)), turn.total()))
        return found


def compile_for_gpu(case: Case) -> tuple[str, str, float]:
    """The optimized HLO, the PTX, and the seconds from Python to machine code."""
    figures = " ".join(f"{name}: {value}" for name, value in A100.items())
    card = f'platform_name: "CUDA" gpu_device_info {{{figures}}}'
    machine = topologies.get_topology_desc(
        platform="cuda", target_config=card, topology=f"1x1x{case.gpus}"
    )
    mesh = jax.sharding.Mesh(machine.devices, ("photons",))
    on_all = jax.NamedSharding(mesh, jax.P())
    examples = jax.random.key(0), np.zeros(case.shape, np.float32), np.int32(0)
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_all) for x in examples]
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            lowered = jax.jit(case.model).lower(*types)
        built = lowered.compile({"xla_dump_to": folder, "xla_dump_emitter_re": "ptx"})
        seconds = time.perf_counter() - start
        ptx = "".join(file.read_text() for file in Path(folder).glob("*.ptx"))
    return built.as_text() or "", ptx, seconds


def faults(name: str) -> list[str]:
    """Prints a case's counts, and returns what is wrong with them."""
    hlo, ptx, seconds = compile_for_gpu(CASES[name])
    atomics = re.findall(r"\b(?:atom|red)(\.\S+)", ptx)
    swaps, adds = (sum(word in x for x in atomics) for word in (".cas.", ".add.f64"))
    print(f"{name}: {seconds:.1f} s, {adds} native adds, {swaps} compare-and-swaps")
    wide = for_gpu(None, 1)
    pools = {pool.lanes: pool for pool in (wide, wide.tail) if pool}
    walks = Program(hlo).walks()
    if {lanes for lanes, _ in walks} != set(pools):
        return [f"its loops are not the GPU's pools: {walks}"]
    found = (
        ["it adds by compare-and-swap"]
        if swaps or (CASES[name].adds and not adds)
        else []
    )
    for lanes, launches in walks:
        steps = pools[lanes].blocks_per_check * STEPS_PER_BLOCK
        each = launches / steps
        print(f"  {lanes:6} lanes: {each:.2f} launches a step, {steps} steps a wait")
        most = CASES[name].most if lanes == wide.lanes else CASES[name].most_in_tail
        if not 1 <= each <= most:
            found.append(f"a step of {lanes} lanes takes {each:.2f} launches")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}")
    names = parser.parse_args().cases or CASES
    if unknown := set(names) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    jax.config.update("jax_enable_compilation_cache", False)
    print(f"jax {jax.__version__}")
    found = [f"{name}: {fault}" for name in names for fault in faults(name)]
    sys.exit("\n".join(found) or 0)


if __name__ == "__main__":
    main()
