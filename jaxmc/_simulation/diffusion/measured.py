"""The light that the equation is linearized about, from the walk's sums."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._scene.tallies import Sees
from ..rule import Outputs, Run
from .denoise import denoise, denoise_current
from .readings import Readings, needs_table, steady_part
from .shares import Cells, by_geometry
from .surface import split
from .voxels import Voxels


class Flow(NamedTuple):
    """Integrals over a volume's voxels, or over a slab's sublayers, by layer.

    That of modulated light has a first axis of real parts, then imaginary ones.
    """

    track: Array
    current: Array  # with an axis for its components, before the grid's


Sums = dict[Any, Array]
# Under the name of each modulated tally, and under None for steady light.
Flows = dict[int | None, Flow]


def flows_of(setup: Run, job: Readings, sums: Sums) -> Flows:
    grid, count = job.grid(setup.walk), 1 + len(setup.walk.geometry.shape)
    steady = sums["track" if job.sublayers is None else "sublayers"]
    columns = steady.T[:count].reshape(count, *grid)
    flows: Flows = {None: Flow(columns[0], columns[1:])}
    for name in job.modulated:
        columns = sums[f"wave {name}"].T.reshape(count, -1, *grid)
        flows[name] = Flow(columns[0], columns[1:].swapaxes(0, 1))
    return flows


def filled_slab(
    setup: Run, job: Readings, outputs: Outputs, flows: Flows, sums: Sums
) -> tuple[Outputs, Flows]:
    """A layer's neighbors saw the same photons, so only an empty one can gain."""
    assert job.sublayers is not None
    raw, squares = sums["track"].T
    filled = jnp.where(
        raw > 0, 0, denoise(raw[None], squares, setup.photons.rounded())[0][0]
    )
    spread = (filled / job.sublayers.thickness)[:, None] * job.sublayers.widths
    steady = flows[None]._replace(track=flows[None].track + spread)
    return outputs._replace(track=raw + filled), flows | {None: steady}


def denoised_volume(
    setup: Run, voxels: Voxels, outputs: Outputs, flows: Flows, sums: Sums
) -> tuple[Outputs, Flows]:
    """Denoises the light, and reads from it the tallies that need no table."""
    geometry, steady = setup.walk.geometry, flows[None]
    rows = flows | {None: Flow(steady.track[None], steady.current[None])}
    raws = [flow.track for flow in rows.values()]
    tracks, trust = denoise(
        jnp.concatenate(raws),
        sums["track"][:, -1].reshape(geometry.shape),
        setup.photons.rounded(),
        voxels.filled,
    )
    starts = list(itertools.accumulate(map(len, raws[:-1])))
    smooth = {
        name: Flow(track, denoise_current(row.current, steady.track, tracks[0], trust))
        for (name, row), track in zip(
            rows.items(), jnp.split(tracks, starts), strict=True
        )
    }

    tallies = dict(outputs.tallies)
    for name, tally in setup.tallies.items():
        inner = steady_part(tally)
        if inner._timed or needs_table(tally):
            continue
        read, key = by_geometry(inner, geometry), None if inner is tally else name

        def value(track: Array, raw: Array, measured: Array | None) -> Array:
            outflow = []
            if measured is not None:
                # What a cell borrowed leaks as diffuse light does.
                borrowed = voxels.leak(track - trust * raw)
                own = zip(
                    voxels.beside_surface(trust),
                    split(measured, geometry),
                    borrowed,
                    strict=True,
                )
                outflow = [share * flux + more for share, flux, more in own]
            return read(Cells(track, track, outflow))  # noqa: B023

        measured = None
        if tally._sees is Sees.EXIT:
            measured = (
                sums["outflow"][None] if key is None else sums[f"outflow {key}"].T
            )
        values = jax.vmap(value)(smooth[key].track, rows[key].track, measured)
        tallies[name] = values.T.reshape(tally._sums_shape)

    smooth[None] = Flow(tracks[0], smooth[None].current[0])
    return outputs._replace(track=tracks[0].ravel(), tallies=tallies), smooth
