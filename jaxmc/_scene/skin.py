"""Points and normals of the surface between tissue and the voxels outside it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .geometry import Geometry

# The normal is averaged over this many voxels around: enough to span the steps of a
# slope of 15 degrees, and few enough to follow a finger.
_REACH = 4
# A beam on a voxel's edge belongs to no one face, so a point stays this far within it.
_INSET = 0.01
# An averaged normal that grazes the voxel's face would send light past it.
_LEAST_COSINE = 0.2
# Outward. On an edge the first wins, as the box's top and bottom do.
_OUTWARD = np.array([sign * np.eye(3)[axis] for axis in (2, 1, 0) for sign in (-1, 1)])


class Contact(NamedTuple):
    position: Array
    inward: Array
    voxels_away: Array  # from the point that was given


def touch(geometry: Geometry, point: Array) -> Contact:
    """The nearest skin to a point that is within a few voxels of some."""
    sides = jnp.stack([axis.widths for axis in geometry._axes])
    counts = jnp.array(geometry.shape, jnp.int32)
    at = point / sides
    window = np.indices((2 * _REACH + 1,) * 3, np.int32).reshape(3, -1).T - _REACH
    home = jnp.clip(jnp.floor(at), -1, counts.astype(float)).astype(jnp.int32)
    cells = home[None] + window
    from_point = cells.astype(float) + 0.5 - at[None]

    def is_tissue(cells: Array) -> Array:
        within = ((cells >= 0) & (cells < counts[None])).all(1)
        return within & ~geometry._is_outside(tuple(cells.T))

    tissue = is_tissue(cells)

    def nearest_facing(outward: Array) -> tuple[Array, Array, Array]:
        exposed = tissue & ~is_tissue(cells + outward.astype(jnp.int32)[None])
        centers = from_point + outward[None] / 2
        half = (1 - jnp.abs(outward))[None] / 2
        exact, inset = (
            jnp.clip(0, centers - reach, centers + reach)
            for reach in (half, half * (1 - 2 * _INSET))
        )
        lengths = jnp.where(exposed, ((inset * sides[None]) ** 2).sum(1), jnp.inf)
        best = jnp.argmin(lengths)
        return lengths[best], exact[best], inset[best]

    directions = jnp.asarray(_OUTWARD, float)
    lengths, exacts, insets = jax.vmap(nearest_facing)(directions)
    face = jnp.argmin(lengths)
    outward, exact = directions[face], exacts[face]

    around = from_point - exact[None]
    weights = jnp.where(tissue, jnp.maximum(1 - (around**2).sum(1) / _REACH**2, 0), 0)
    inward = (weights[:, None] * around).sum(0) / sides
    inward /= jnp.linalg.norm(inward)
    # Where no tissue rises above the face, it is flat up to its rim, like a box's.
    rises = jnp.any((weights > 0) & (around @ outward > 0))
    # The riser of a step may be nearest, but only its tread faces the normal.
    facing = jnp.where(-directions @ inward > _LEAST_COSINE, lengths, jnp.inf)
    curved, tread = rises & (facing.min() < jnp.inf), jnp.argmin(facing)
    outward = jnp.where(curved, directions[tread], outward)
    found = point + jnp.where(curved, insets[tread], exact) * sides
    return Contact(
        position=jnp.where(outward == 0, found, jnp.round(found / sides) * sides),
        inward=jnp.where(curved, inward, 0 - outward),
        voxels_away=jnp.where(lengths[face] < jnp.inf, jnp.linalg.norm(exact), jnp.inf),
    )


@eqx.filter_jit
def _touch_each(geometry: Geometry, points: Array) -> Contact:
    return jax.vmap(touch, (None, 0))(geometry, points)


def nearest(geometry: Geometry, points: np.ndarray) -> tuple[Array, Array]:
    """The nearest skin to points at any distance, and the normals. None is traced."""
    sides = np.array([axis.widths for axis in geometry._axes], float)
    tissue = np.pad(np.asarray(geometry._outside).reshape(geometry.shape) == 0, 1)
    centers, halves = [], []
    for outward in _OUTWARD:
        beyond = np.roll(tissue, -outward.astype(int), (0, 1, 2))
        centers.append(np.argwhere(tissue & ~beyond) - 0.5 + outward / 2)
        halves.append(np.broadcast_to((1 - np.abs(outward)) / 2, centers[-1].shape))
    center, half = (np.concatenate(parts) * sides for parts in (centers, halves))
    inner = half * (1 - 2 * _INSET)

    def onto_skin(point: np.ndarray) -> np.ndarray:
        apart = np.clip(point, center - inner, center + inner) - point
        face = np.argmin((apart**2).sum(1))
        exact = np.clip(point, center[face] - half[face], center[face] + half[face])
        # A point that lies over the face keeps its place. Else it would be on a rim.
        is_over = (exact == point) | (half[face] == 0)
        return np.where(is_over, exact, point + apart[face])

    found = _touch_each(geometry, jnp.asarray([onto_skin(p) for p in points], float))
    return found.position, found.inward
