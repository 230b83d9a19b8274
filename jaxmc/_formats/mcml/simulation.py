"""Simulates one run of an MCML file."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._checks import as_floats
from ..._internals.options import for_plain_calls
from ..._scene import (
    Absorption,
    AbstractSource,
    Pencil,
    Reflectance,
    Slab,
    TimeResolved,
    Transmittance,
)
from ..._simulation.simulate import simulate_with
from ..._transport.walk import Conventions
from .conventions import BinnedPower, specular_reflectance, starts_with_glass, to_output
from .mco import McmlOutput
from .run import McmlRun, axes_of, shape_of

_LIGHT_SPEED = 0.0299792458  # cm/ps
_TALLIES: dict[str, Any] = {"A": Absorption, "Rd": Reflectance, "Td": Transmittance}


def count_bins(run: McmlRun) -> int:
    """The number of bins in the run's tallies."""
    timed = sum(math.prod(shape_of(run, name)) for name in run.time_sections)
    return run.nr * (run.nz + 2 * run.na) + timed


def _time_tally(run: McmlRun, name: str) -> TimeResolved:
    edges = {"r": "radii", "a": "angles", "z": "depths"}
    bins = {edges[axis]: getattr(run, edges[axis]) for axis in axes_of(name)[:-1]}
    tally = _TALLIES[name.partition("_")[0]](**bins)
    return TimeResolved(tally, edges=run.times, c=_LIGHT_SPEED)


@for_plain_calls(jax.jit)
def _simulate_batch(
    key: jax.Array,
    index: int,
    medium: Slab,
    source: AbstractSource,
    tallies: Any,
    size: int,
    conventions: Conventions,
) -> tuple[Any, jax.Array]:
    key = jax.random.fold_in(key, index)
    light = simulate_with(conventions, key, medium, source, size, tallies=tallies)
    return light.tallies, light.truncated


def _with_one_index_if_equal(run: McmlRun) -> Slab:
    """A traced array of equal indices would cost Fresnel's law at each step."""
    first, *others = {layer.n for layer in run.layers}
    if others:
        return run.medium
    return eqx.tree_at(lambda slab: slab.n, run.medium, as_floats("n", first))


def _batch_sizes(run: McmlRun) -> list[int]:
    # Set by the run alone, never by the clock, so that a seed gives one result.
    # A batch must be worth the cost of clearing and summing the grid.
    size = max(min(run.n_photons // 20, 1_000_000), 50_000, count_bins(run) // 10)
    whole, rest = divmod(run.n_photons, size)
    return [size] * whole + [rest] * (rest > 0)


def simulate_run(
    key: jax.Array, run: McmlRun, *, on_batch: Callable[[int], object] = lambda _: None
) -> tuple[McmlOutput, float]:
    """The run's output, and the fraction of the power that unfinished walks carried.

    `on_batch` is told the number of photons in each batch as it ends.
    """
    power = BinnedPower(
        absorbed=np.zeros((run.nr, run.nz)),
        reflected=np.zeros((run.nr, run.na)),
        transmitted=np.zeros((run.nr, run.na)),
    )
    by_time = {name: np.zeros(shape_of(run, name)) for name in run.time_sections}
    source, source_power = run.source, 1.0
    if starts_with_glass(run):
        # Both faces of the glass count as specular, so the walk starts below it.
        source_power = 1 - specular_reflectance(run)
        if len(run.layers) == 1:
            power.transmitted[0, 0] = source_power
            on_batch(run.n_photons)
            return to_output(run, power), 0.0
        source = Pencil(position=(0, 0, run.layers[0].thickness))

    medium = _with_one_index_if_equal(run)
    angles = run.angles if run.na > 1 else None  # one bin needs no arctangent
    tallies = (
        Absorption(radii=run.radii, depths=run.depths),
        Reflectance(radii=run.radii, angles=angles),
        Transmittance(radii=run.radii, angles=angles),
        *(_time_tally(run, name) for name in by_time),
    )
    conventions = Conventions(specular=not starts_with_glass(run))
    truncated = 0.0
    for index, size in enumerate(_batch_sizes(run)):
        binned, cut = _simulate_batch(
            key, index, medium, source, tallies, size, conventions
        )
        share = source_power * size / run.n_photons
        for total, part in zip([*power, *by_time.values()], binned, strict=True):
            total += share * np.asarray(part, np.float64).reshape(total.shape)
        truncated += share * float(cut)
        on_batch(size)
    return to_output(run, power, by_time), truncated
