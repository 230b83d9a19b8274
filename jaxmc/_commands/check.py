"""`jaxmc check`: tests this machine's results against known answers."""

import argparse
import math
import platform
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .. import __version__
from .._scene import AbstractSource, Geometry, Pencil, Slab, Volume
from .._simulation import Light, simulate

_SECONDS = 4.0  # of walking, for each problem
_RUNS = 32
_FEWEST_PHOTONS, _MOST_PHOTONS = 2**11, 2**32  # in a run
# In standard errors. With 32 runs, a right result is this far off once in a million.
_FARTHEST = 6
# A result whose relative standard error is larger shows too little to pass.
_NOISIEST = 0.02

Problem = Callable[[PRNGKeyArray, Array], list[Array]]


class Answer(NamedTuple):
    name: str
    value: float
    tolerance: float  # how far off the answer itself, or rounding, may be


class _DiffuseLight(AbstractSource):
    """Of one radiance in all directions, on all of the top face."""

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        x, y, sine_squared, turn = uniforms
        sine, angle = jnp.sqrt(sine_squared), 2 * jnp.pi * turn
        position = 2 * geometry.top_center * jnp.stack([x, y, 0 * x])
        across = sine * jnp.cos(angle), sine * jnp.sin(angle)
        return position, jnp.stack([*across, jnp.sqrt(1 - sine_squared)])


@jax.jit
def _lit_slab(slab: Slab, key: PRNGKeyArray, photons: Array) -> Light:
    return simulate(key, slab, Pencil(), photons)


def _absorber(key: PRNGKeyArray, photons: Array) -> list[Array]:
    """Every photon adds to the same sums, which must lose none of them."""
    light = _lit_slab(Slab(thickness=1, mua=1, mus=0, g=0), key, photons)
    return [light.transmittance, light.absorbed]


def _turbid_slab(key: PRNGKeyArray, photons: Array) -> list[Array]:
    light = _lit_slab(Slab(thickness=0.02, mua=10, mus=90, g=0.75), key, photons)
    return [light.reflectance, light.transmittance]


@jax.jit
def _white_cube(key: PRNGKeyArray, photons: Array) -> list[Array]:
    """Diffuse light's mean path is 4 n^2 volume / surface, however it scatters.

    That path is also the rate at which a little absorption dims the light that leaves.
    By a cube's symmetry, one lit face stands for all six.
    """

    def leaving(mua: Array) -> tuple[Array, Array]:
        cube = Volume(spacing=0.25, mua=mua, mus=5, g=0.5, n=1.4)
        light = simulate(key, cube, _DiffuseLight(), photons)
        power = light.reflectance + light.transmittance + light.side_loss
        return power, light.fluence.mean()

    slopes, path = jax.grad(leaving, has_aux=True)(jnp.zeros((4, 4, 4)))
    return [path, slopes.sum()]


@jax.jit
def _cube60(key: PRNGKeyArray, photons: Array) -> list[Array]:
    cube = Volume(spacing=1, mua=jnp.full((60, 60, 60), 0.005), mus=1, g=0.01)
    return [simulate(key, cube, Pencil((29, 29, 0)), photons).absorbed]


_MEAN_PATH = 4 * 1.4**2 / 6
PROBLEMS: dict[str, tuple[Problem, list[Answer]]] = {
    "A clear absorber, against Beer's law": (
        _absorber,
        [
            Answer("transmittance", math.exp(-1), 2e-6),
            Answer("absorbed", 1 - math.exp(-1), 2e-6),
        ],
    ),
    "A turbid slab, against van de Hulst (1980)": (
        _turbid_slab,
        [Answer("reflectance", 0.09739, 3e-5), Answer("transmittance", 0.66096, 3e-5)],
    ),
    "A white cube in diffuse light, against the law of the mean path": (
        _white_cube,
        [
            Answer("mean path", _MEAN_PATH, 1e-4),
            Answer("gradient by mua", -_MEAN_PATH, 1e-4),
        ],
    ),
    "MCX's cube60, against umcx": (_cube60, [Answer("absorbed", 0.177, 1e-3)]),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command takes no arguments."""


def _seconds(problem: Problem, photons: float) -> float:
    start = time.perf_counter()
    jax.block_until_ready(problem(jax.random.key(_RUNS), jnp.float32(photons)))
    return time.perf_counter() - start


def _photons_for(problem: Problem, seconds: float) -> tuple[int, float]:
    """A count whose run takes `seconds`, or up to twice that, and its time."""
    photons = _FEWEST_PHOTONS
    while (taken := _seconds(problem, photons)) < seconds and photons < _MOST_PHOTONS:
        photons *= 2
    return photons, taken


def _judge(answer: Answer, samples: np.ndarray) -> bool:
    mean, error = samples.mean(), samples.std(ddof=1) / math.sqrt(len(samples))
    is_near = abs(mean - answer.value) <= _FARTHEST * error + answer.tolerance
    is_right = bool(is_near and error <= _NOISIEST * abs(answer.value))
    print(
        f"  {answer.name:16}{mean:10.6f} +- {error:.6f}   known {answer.value:9.6f}   "
        + ("ok" if is_right else "WRONG"),
        flush=True,
    )
    return is_right


def run(args: argparse.Namespace) -> int:
    """Prints the device, each result and the speed. Returns 1 if a result is wrong."""
    devices = jax.local_devices()
    print(
        f"device    {len(devices)} x {devices[0].device_kind} ({devices[0].platform})\n"
        f"system    {platform.system()} {platform.machine()}, "
        f"{' '.join(devices[0].client.platform_version.split())}\n"
        f"versions  jaxmc {__version__}, jax {jax.__version__}, "
        f"jaxlib {jaxlib.__version__}, Python {platform.python_version()}\n",
        flush=True,
    )
    verdicts: list[bool] = []
    for title, (problem, answers) in PROBLEMS.items():
        print(title, flush=True)
        _seconds(problem, 1)  # compiles
        photons, _ = _photons_for(problem, _SECONDS / _RUNS)
        keys = jax.random.split(jax.random.key(0), _RUNS)
        runs = [problem(key, jnp.float32(photons)) for key in keys]
        verdicts += map(_judge, answers, np.array(runs, np.float64).T)
    # One long run, as a short one mostly waits for its last photon.
    photons, taken = _photons_for(_cube60, _SECONDS / 2)
    print(f"\nspeed     {photons / taken:,.0f} photons a second on cube60")
    if wrong := verdicts.count(False):
        print(f"result    {wrong} of {len(verdicts)} WRONG: do not trust this set-up")
    else:
        print(f"result    all {len(verdicts)} right")
    return int(wrong > 0)
