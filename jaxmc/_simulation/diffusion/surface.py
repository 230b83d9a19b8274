"""The cells of the surface: six grids, in `Event`'s order, laid end to end.

A box's grids are its faces, and a slab has only the last two. Skin may lie anywhere,
so with `outside` each grid is the whole volume, and zero off the skin.
"""

import itertools
import math

import jax.numpy as jnp
from jaxtyping import Array

from ..._scene import Geometry
from ..._scene.planes import Plane
from ..._transport.walk import AT_PLANE, BOTTOM, Photon


def tissue_of(geometry: Geometry) -> Array | None:
    """True in the voxels that are not outside, or None if none is."""
    outside = geometry._outside
    return None if outside is None else (outside == 0).reshape(geometry.shape)


def is_bare(tissue: Array, face: int) -> Array:
    """True in the voxels for which this face is skin."""
    beyond = jnp.roll(jnp.pad(tissue, 1), 1 - 2 * (face % 2), face // 2)
    return tissue & ~beyond[1:-1, 1:-1, 1:-1]


def planes_of(geometry: Geometry) -> Plane | None:
    """Those of smooth skin, on the grid."""
    words = geometry._planes
    return None if words is None else Plane.of(words.reshape(geometry.shape))


def skin_areas(geometry: Geometry, tissue: Array) -> list[Array]:
    """On each of the six grids, over a voxel's volume."""
    planes, sides = planes_of(geometry), geometry._sides
    areas = [is_bare(tissue, i).astype(float) / sides[i // 2] for i in range(6)]
    if planes is None:
        return areas
    area, face = planes.area(sides), planes.face(sides)
    return [
        bare * planes.aperture(i) + jnp.where(face == i, area, 0)
        for i, bare in enumerate(areas)
    ]


def grids(geometry: Geometry) -> list[tuple[int, ...]]:
    shape = geometry.shape
    if geometry._outside is not None:
        return [shape] * 6
    return [(*shape[:i], 1, *shape[i + 1 :]) for i in range(len(shape)) for _ in "-+"]


def surface_size(geometry: Geometry) -> int:
    return sum(map(math.prod, grids(geometry)))


def joined(faces: list[Array]) -> Array:
    return jnp.concatenate([face.ravel() for face in faces])


def split(flat: Array, geometry: Geometry) -> list[Array]:
    shapes = grids(geometry)
    starts = list(itertools.accumulate(map(math.prod, shapes[:-1])))
    return list(map(jnp.reshape, jnp.split(flat, starts), shapes))


def surface_cell(geometry: Geometry, photon: Photon, fate: Array) -> Array:
    """Where a photon left, or -1. Past a wall, its own cell is the one beyond."""
    shapes = grids(geometry)
    found, start, crossed = jnp.int32(-1), 0, jnp.int32(1)
    if geometry._planes is not None and photon.passage is not None:
        crossed = (photon.passage.wall != AT_PLANE).astype(jnp.int32)
    for face, grid in enumerate(shapes):
        index = jnp.int32(0)
        for axis, (cell, count) in enumerate(zip(photon.cell, grid, strict=True)):
            if count > 1:
                back = (1 - 2 * (face % 2)) * (axis == face // 2)
                index = index * count + cell + back * crossed
        left = fate == face + BOTTOM + 1 - len(shapes)
        found = jnp.where(left, start + index, found)
        start += math.prod(grid)
    return found
