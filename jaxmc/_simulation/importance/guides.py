"""Checks `importance`, and scales it so that a guided launch has a known cost."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._checks import POSITIVE, as_floats, require
from ..._internals.tracing import is_traced
from ..._scene import Medium, TimeResolved
from ..._scene.tallies import Tally
from ..._transport.guide import Blocks, Guide
from ..._transport.lane import STEPS_PER_BLOCK
from ..._transport.probe import entering_photons
from ..._transport.walk import Photon, Walk
from .blocks import BlockMesh
from .mesh import Mesh
from .rings import RingMesh
from .targets import adjoint_source

AUTO = "auto"

# Importance that every cell has, so that what no map asks for keeps its photons too.
_FLOOR = 0.5
# The steps that splitting adds, over those of photons that all had a weight of 1.
# The time to equal noise changes little from 2 to 8. Tallies take the most, as a budget
# counts launches. A fluence takes the least, as its bright parts gain nothing.
_EFFORT_FOR_TALLIES, _EFFORT_FOR_FLUENCE = 6, 2
# A late gate's light has faded by at most e to this power, for floats' sake.
_MOST_FADING = 25.0


def as_importance(
    importance: Any, medium: Medium, sources: int | None
) -> tuple[Any, Any]:
    """None, `AUTO`, or a flat map for all sources or for each; and if it is valid."""
    if importance is None or (isinstance(importance, str) and importance == AUTO):
        return importance, True
    if isinstance(importance, str | bool):
        raise ValueError(
            '`importance` must be None, "auto" or a map of the cells, not '
            f"{importance!r}."
        )
    values, shape = as_floats("importance", importance), medium.shape
    if values.shape not in (shape, (sources, *shape)):
        each = f", or {(sources, *shape)} for a map for each source" if sources else ""
        raise ValueError(
            f"`importance` must have the medium's shape {shape}{each}, but has shape "
            f"{values.shape}."
        )
    with jax.ensure_compile_time_eval():
        values = jax.lax.stop_gradient(values)
        values = medium._in_tissue(values, 1)
        require("importance", values, POSITIVE)
        valid = POSITIVE.holds(values).all() if is_traced(values) else True
        return values.reshape(*values.shape[: -len(shape)], -1), valid


def guide_of(walk: Walk, tallies: list[Tally], importance: Any) -> Guide:
    """For a walk with its optics and one source. No derivative passes through it."""
    photons, weights = entering_photons(walk)
    is_auto = isinstance(importance, str)
    mesh = _mesh(walk, photons, weights, tallies if is_auto else [])
    positions = jax.vmap(lambda x: walk.event(x, jnp.int32(-1)).position)(photons)
    cells = jax.vmap(mesh.grid.index, (None, 0, 0))(
        walk.geometry, photons.cell, positions
    )
    source = jax.ops.segment_sum(weights, cells, mesh.volumes.size).reshape(
        mesh.volumes.shape
    )
    # A photon takes a step for each collision and each wall.
    walls = sum(0.5 / axis.widths for axis in walk.geometry._axes)
    pace = walk.optics.mus + walls

    effort = _EFFORT_FOR_TALLIES if tallies else _EFFORT_FOR_FLUENCE

    def scaled(mua: Array) -> Array:
        sink = mesh.integral(mua)
        fluence = mesh.solve(sink, source)
        power = jnp.sum(fluence * (sink + sum(mesh.leaks.values())))
        if is_auto:
            target = adjoint_source(mesh, walk.geometry, tallies, fluence)
            values = mesh.solve(sink, target).ravel()
            guided = jnp.sum(
                fluence * mesh.integral(pace) * values.reshape(fluence.shape)
            )
            at_launch = values[cells]
        else:
            values = importance / importance.max()
            guided = jnp.sum(fluence * mesh.integral(pace * values))
            at_launch = values[jax.vmap(walk.flat_cell)(photons)]
        plain = jnp.sum(fluence * mesh.integral(pace)) + STEPS_PER_BLOCK * power
        # To split at the launch would gain no more than further launches.
        factor = jnp.minimum(
            effort * plain / guided, weights.sum() / jnp.sum(weights * at_launch)
        )
        values = _FLOOR + factor * values
        # Invalid optics, or a source that no trial ray finds, leave the walk unguided.
        return jnp.where(jnp.isfinite(values).all(), values, 1)

    if not is_auto:
        return Guide(
            Blocks((1,) * len(walk.geometry.shape)), (scaled(walk.optics.mua),)
        )
    gates = [x for x in tallies if isinstance(x, TimeResolved)]
    if not gates:
        return Guide(mesh.grid, (scaled(walk.optics.mua),))
    rate, horizon = _for_late_gates(walk, mesh, gates)
    both = jnp.broadcast_arrays(
        walk.optics.mua, jnp.maximum(walk.optics.mua - rate * walk.geometry.n, 0)
    )
    early, late = jax.lax.map(scaled, jnp.stack(both)) / 2
    return Guide(mesh.grid, (early, late), (rate,), horizon)


def _mesh(walk: Walk, photons: Photon, weights: Array, tallies: list[Tally]) -> Mesh:
    if len(walk.geometry.shape) == 3:
        return BlockMesh(walk)
    places = jax.vmap(lambda x: walk.event(x, jnp.int32(-1)).position)(photons)
    places = jnp.where(
        weights[:, None] > 0, jnp.pad(places, [(0, 0), (3 - places.shape[1], 0)]), 0
    )
    middle = jnp.sum(weights[:, None] * places, 0) / weights.sum()
    reaches = [
        x for tally in tallies if (x := tally._steady._reach(middle[:2])) is not None
    ]
    if not reaches:
        return RingMesh(walk, middle, None)
    width = jnp.max(
        jnp.linalg.norm(places[:, :2] - middle[None, :2], axis=1),
        where=weights > 0,
        initial=0,
    )
    return RingMesh(walk, middle, jnp.maximum(jnp.stack(reaches).max(), width))


def _for_late_gates(
    walk: Walk, mesh: Mesh, gates: list[TimeResolved]
) -> tuple[Array, Array]:
    """The rate at which a second map grows with the path, and the last gate's path.

    It makes up for the absorption that all paths share, which would leave late gates
    few photons.
    """
    paths = [
        x.c * jnp.max(x.edges, where=jnp.isfinite(x.edges), initial=0) for x in gates
    ]
    horizon, geometry = jnp.stack(paths).max(), walk.geometry
    is_left_out = mesh.is_clear
    if geometry._outside is not None:
        is_left_out |= geometry._outside == 1
    rate = jnp.min(jnp.where(is_left_out, np.inf, walk.optics.mua / geometry.n))
    # Two factors of e remain, so that light far past the last gate is not sought.
    fading = jnp.clip(jnp.nan_to_num(rate * horizon, posinf=0) - 2, 0, _MOST_FADING)
    return jnp.where(horizon > 0, fading / horizon, 0), horizon
