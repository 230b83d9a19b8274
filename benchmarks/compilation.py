"""First calls and small steps, each in a fresh process with no cache.

    python benchmarks/compilation.py demo step --beside PATH/TO/AN/OLDER/CHECKOUT
    python benchmarks/compilation.py volume chain atlas cached

The checkouts take turns, and the figures are medians.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# Its first step shows as a call of `monitor`.
_VOLUME = """
import os, time
import jax, jax.numpy as jnp, jaxmc
jaxmc.use_all_cores()
import volumes

def leave():
    print(time.perf_counter() - began, flush=True)
    os._exit(0)

data, began = volumes.VOLUME["absorbed"], time.perf_counter()
jaxmc.reconstruct(
    jax.random.key(0), volumes.absorbed, data, volumes.START, 4e6, noise=0.02 * data,
    penalty=lambda x: jaxmc.total_variation(jnp.log(x)), strength="auto",
    monitor=lambda x: jax.debug.callback(leave) or {},
)
"""
_CHAIN = """
import time
import jax, jaxmc
jaxmc.use_all_cores()
from chains import VOLUME, absorbed, descend_volume, strategy_3

def run(key, weights):
    method = jaxmc.precondition(strategy_3(2.0), absorbed, weights=weights)
    return descend_volume(key, method, weights, 2e7)

began = time.perf_counter()
jax.jit(run).lower(jax.random.key(0), 1 / VOLUME["absorbed"]).compile()
print(time.perf_counter() - began)
"""
_ATLAS = f"""
import sys, time
import jax, jax.numpy as jnp, jaxmc
jaxmc.use_all_cores()
sys.path.insert(0, {str(Path(__file__).parent)!r})
from cases import HEAD_MUA, head, head_labels

labels, beam = jnp.asarray(head_labels(), jnp.int32), jaxmc.Pencil((90.5, 108.5, 0))
fiber = jaxmc.FiberDetector(head(labels).nearest_skin((110.5, 108.5, 0))[0], radius=2)

def signal(mua, key):
    n = jnp.array([1, 1.37, 1.37, 1.33, 1.37, 1.37])  # a constant that XLA would fold
    return jaxmc.simulate(key, head(labels, mua, n), beam, 1e6, tallies=fiber).tallies

began = time.perf_counter()
jax.jit(jax.grad(signal)).lower(HEAD_MUA, jax.random.key(0)).compile()
print(time.perf_counter() - began)
"""
_STEP = """
import json, time
import jax, jax.numpy as jnp, jaxmc
jaxmc.use_all_cores()

phantom = json.load(open("tests/data/slab.json"))
case, start = phantom["cases"][0], jnp.array(phantom["mua"])
data = start * jnp.array(case["fluence_lit_from_top"])

def forward(key, mua, n_photons):
    slab = jaxmc.Slab(thickness=0.025, mua=mua, mus=case["mus"], g=case["g"])
    return jaxmc.qpat(key, slab, jaxmc.Pencil(), n_photons)

@jax.jit
def descend(keys, n_photons):
    def step(mua, key):
        slope = jax.grad(jaxmc.least_squares, 2)(key, forward, mua, data, n_photons)
        return jnp.maximum(mua - 1e-3 * slope, 0), None

    return jax.lax.scan(step, start, keys)[0]

keys = jax.random.split(jax.random.key(0), 500)
descend(keys, 100).block_until_ready()
began = time.perf_counter()
descend(keys, 100).block_until_ready()
print(2 * (time.perf_counter() - began))
"""


def _python(checkout: Path, *arguments: str, cache: str = "") -> str:
    paths = os.pathsep.join([str(checkout), str(checkout / "benchmarks")])
    settings = {"PYTHONPATH": paths, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    if cache:
        settings["JAX_ENABLE_COMPILATION_CACHE"] = "true"
        settings["JAX_COMPILATION_CACHE_DIR"] = cache
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    return subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | settings,
        cwd=checkout,
        check=True,
        capture_output=True,
        text=True,
    ).stdout


def demo(checkout: Path) -> float:
    """The whole of `jaxmc demo`."""
    began = time.perf_counter()
    _python(checkout, "-m", "jaxmc", "demo", "--no-figure")
    return time.perf_counter() - began


def volume(checkout: Path) -> float:
    """From the call of `reconstruct` to its first step, with a penalty."""
    return float(_python(checkout, "-c", _VOLUME))


def cached(checkout: Path) -> float:
    """`jaxmc demo` for the second time, with JAX's cache."""
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            began = time.perf_counter()
            _python(checkout, "-m", "jaxmc", "demo", "--no-figure", cache=folder)
        return time.perf_counter() - began


def chain(checkout: Path) -> float:
    """Compiling a preconditioned descent on the volume, in `scan`."""
    return float(_python(checkout, "-c", _CHAIN))


def atlas(checkout: Path) -> float:
    """Compiling a gradient that closes over a head's labels."""
    return float(_python(checkout, "-c", _ATLAS))


def step(checkout: Path) -> float:
    """A thousand steps of 100 photons on the phantom, whose count is traced."""
    return float(_python(checkout, "-c", _STEP))


def main() -> None:
    cases = {x.__name__: x for x in (demo, cached, volume, chain, atlas, step)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="+", choices=cases)
    parser.add_argument("--beside", type=Path, nargs="+", default=[])
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    checkouts = [x.resolve() for x in (Path(__file__).parents[1], *options.beside)]
    for name in options.cases:
        rounds = [list(map(cases[name], checkouts)) for _ in range(options.repeats)]
        for checkout, times in zip(checkouts, zip(*rounds, strict=True), strict=True):
            print(
                f"{name}, {checkout.name}: {statistics.median(times):.1f} s "
                f"({min(times):.1f} to {max(times):.1f})",
                flush=True,
            )


if __name__ == "__main__":
    main()
