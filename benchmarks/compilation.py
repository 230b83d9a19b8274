"""The waits before a first result, each in a fresh process with no cache.

    python benchmarks/compilation.py demo volume --beside PATH/TO/AN/OLDER/CHECKOUT

The checkouts take turns, and the figures are medians.
"""

import argparse
import os
import statistics
import subprocess
import sys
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


def _python(checkout: Path, *arguments: str) -> str:
    paths = os.pathsep.join([str(checkout), str(checkout / "benchmarks")])
    settings = {"PYTHONPATH": paths, "JAX_ENABLE_COMPILATION_CACHE": "false"}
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


def main() -> None:
    cases = {case.__name__: case for case in (demo, volume)}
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
