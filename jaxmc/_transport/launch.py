"""From a source's ray to a photon in the medium."""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import once
from .._physics.streams import Stream
from .._scene import Geometry
from .._scene.geometry import Axis, look_up
from .aim import Ray
from .interface import enter
from .walk import (
    APPROACHING,
    IN_TISSUE,
    MISSED_CELL,
    NO_WALL,
    RETREATING,
    TINY,
    Passage,
    Photon,
    Walk,
)


def _locate(axis: Axis, x: Array, u: Array, enters: Array) -> tuple[Array, Array]:
    """The cell and the offset along one axis."""
    cell = once(axis.cell_at(x, u))
    above, below = x - axis.edge(cell), axis.edge(cell + 1) - x
    return (
        jnp.where(enters, jnp.where(u > 0, 0, axis.count - 1), cell),
        jnp.where(enters, jnp.where(u > 0, TINY, -TINY), _from_nearer(above, below)),
    )


def _from_nearer(above: Array, below: Array) -> Array:
    return jnp.where(above < below, jnp.maximum(above, TINY), -jnp.maximum(below, TINY))


def _as_placed(
    axis: Axis, ray: Ray, i: int, found: tuple[Array, Array]
) -> tuple[Array, Array]:
    if ray.emission.cell is None or ray.emission.across is None:
        return found
    cell, across = ray.emission.cell[i], ray.emission.across[i]
    width = look_up(axis.widths, cell)
    offset = _from_nearer(across * width, (1 - across) * width)
    return jnp.where(cell >= 0, cell, found[0]), jnp.where(cell >= 0, offset, found[1])


def _phase(geometry: Geometry, ray: Ray, cell: tuple[Array, ...]) -> Array:
    """How a photon comes to the tissue of a body with voxels outside it."""
    start, direction, anchor, *_ = ray.emission
    from_outside, in_air = jnp.array(False), geometry._is_outside(cell)
    for point in (start,) if anchor is None else (start, anchor):
        from_outside |= geometry._is_outside(geometry._cell_at(point, -direction))
        if geometry._planes is not None:
            from_outside |= geometry._enters_plane(point, direction)
    if geometry._planes is not None:
        # Light that a cut cell emits belongs to its tissue.
        in_air |= (geometry._height(cell, ray.position) > 0) & ~ray.is_placed
    retreats = from_outside & ~reduce(jnp.logical_or, ray.meets) & ~ray.is_placed
    phase = jnp.where(retreats, RETREATING, IN_TISSUE)
    return jnp.where(in_air, APPROACHING, phase).astype(jnp.int32)


def launch(walk: Walk, ray: Ray, stream: Stream, weight: Array) -> tuple[Photon, Array]:
    """A new photon, and the weight that the surface reflected."""
    geometry = walk.geometry
    first = 3 - len(geometry._axes)
    position, direction = (
        tuple(map(once, v)) for v in (ray.position, ray.emission.direction)
    )
    located = [
        _as_placed(
            axis,
            ray,
            i,
            _locate(axis, position[first + i], direction[first + i], ray.enters[i]),
        )
        for i, axis in enumerate(geometry._axes)
    ]
    cell, offset = zip(*located, strict=True)

    meets, passage = ray.meets, None
    if geometry._outside is not None:
        phase = jnp.where(ray.reaches, _phase(geometry, ray, cell), IN_TISSUE)
        meets = tuple(flag & (phase == IN_TISSUE) for flag in meets)
        held = jnp.where(phase == IN_TISSUE, 0, weight)
        passage = Passage(phase, jnp.int32(NO_WALL), held, jnp.zeros(()))
        weight = weight - held
        direction = tuple(jnp.where(phase == RETREATING, -u, u) for u in direction)
    direction, specular = enter(walk, cell, direction, meets, ray.n_before)
    specular = jnp.where(ray.broken, jnp.nan, specular)

    path = None
    if walk.timed:
        path = jnp.maximum(ray.distance, 0) * walk.n_of_approach(ray.n_before)
    kept = slice(None) if walk.lateral else slice(2, None)
    photon = Photon(
        cell=(*cell[:-1], jnp.where(ray.reaches, cell[-1], MISSED_CELL)),
        offset=(position[:first] + offset)[kept],
        direction=direction[kept],
        weight=weight * (1 - specular),
        stream=stream,
        idle=jnp.int32(0),
        path=path,
        passage=passage,
    )
    return photon, weight * specular
