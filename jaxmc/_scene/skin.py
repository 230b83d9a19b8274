"""Points and normals of the surface between tissue and the voxels outside it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .geometry import Geometry
from .planes import FULL, Plane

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

    tissue = whole = is_tissue(cells)
    if geometry._planes is not None:
        planes = geometry._plane(geometry._flatten(tuple(cells.T)))
        whole = tissue & ~planes.is_cut

    def nearest_facing(outward: Array) -> tuple[Array, Array, Array]:
        exposed = whole & ~is_tissue(cells + outward.astype(jnp.int32)[None])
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
    on_steps = Contact(
        position=jnp.where(outward == 0, found, jnp.round(found / sides) * sides),
        inward=jnp.where(curved, inward, 0 - outward),
        voxels_away=jnp.where(lengths[face] < jnp.inf, jnp.linalg.norm(exact), jnp.inf),
    )
    if geometry._planes is None:
        return on_steps
    smooth = _touch_planes(planes, tissue & ~whole, from_point, sides)
    smooth = smooth._replace(position=point + smooth.position)
    is_nearer = smooth.voxels_away < on_steps.voxels_away
    return jax.tree.map(lambda a, b: jnp.where(is_nearer, a, b), smooth, on_steps)


def _feet(planes: Plane, centers: Array, sides: Array) -> tuple[Array, Array]:
    """In each voxel, where the origin falls on its plane, and the squared way there.

    `centers` are in voxels, and so are the feet.
    """
    normals, column = jnp.stack(planes.normal, 1), sides[None]
    heights = planes.height - jnp.sum(normals * centers, 1)
    down = -normals / column**2 / jnp.sum((normals / column) ** 2, 1, keepdims=True)
    exact = heights[:, None] * down
    feet = jnp.clip(exact, centers - 0.5, centers + 0.5)
    return feet, jnp.sum((exact**2 + (feet - exact) ** 2) * column**2, 1)


def _touch_planes(planes: Plane, cut: Array, centers: Array, sides: Array) -> Contact:
    """With its position from the point. `centers` are in voxels from there too."""
    feet, lengths = _feet(planes, centers, sides)
    best = jnp.argmin(jnp.where(cut, lengths, jnp.inf))
    foot = feet[best]
    # A plane has the normal of its voxel's center, so its neighbors' are blended in.
    weights = jnp.maximum(1 - jnp.abs(centers - foot[None]) / 2, 0).prod(1)
    normals = jnp.stack(planes.normal, 1)
    inward = -jnp.sum(jnp.where(cut, weights, 0)[:, None] * normals, 0) / sides
    height = planes.height[best] + jnp.sum(normals[best] * (foot - centers[best]))
    foot -= height * normals[best]
    away = jnp.where(cut.any(), jnp.linalg.norm(foot), jnp.inf)
    return Contact(foot * sides, inward / jnp.linalg.norm(inward), away)


@eqx.filter_jit
def _touch_each(geometry: Geometry, points: Array) -> Contact:
    return jax.vmap(touch, (None, 0))(geometry, points)


def nearest(geometry: Geometry, points: np.ndarray) -> tuple[Array, Array]:
    """The nearest skin to points at any distance, and the normals. None is traced."""
    sides = np.array([axis.widths for axis in geometry._axes], float)
    tissue = np.pad(np.asarray(geometry._outside).reshape(geometry.shape) == 0, 1)
    words = np.where(tissue[1:-1, 1:-1, 1:-1], FULL, 0)
    if geometry._planes is not None:
        words = np.asarray(geometry._planes).reshape(geometry.shape)
    whole, centers, halves = np.pad(words == FULL, 1), [], []
    cut = np.argwhere(tissue & ~whole) - 1
    planes = Plane.of(jnp.asarray(words[tuple(cut.T)], jnp.int32))
    for outward in _OUTWARD:
        beyond = np.roll(tissue, -outward.astype(int), (0, 1, 2))
        centers.append(np.argwhere(whole & ~beyond) - 0.5 + outward / 2)
        halves.append(np.broadcast_to((1 - np.abs(outward)) / 2, centers[-1].shape))
    center, half = (np.concatenate(parts) * sides for parts in (centers, halves))
    inner = half * (1 - 2 * _INSET)

    def onto_steps(point: np.ndarray) -> np.ndarray:
        apart = np.clip(point, center - inner, center + inner) - point
        face = np.argmin((apart**2).sum(1))
        exact = np.clip(point, center[face] - half[face], center[face] + half[face])
        # A point that lies over the face keeps its place. Else it would be on a rim.
        is_over = (exact == point) | (half[face] == 0)
        return np.where(is_over, exact, point + apart[face])

    def onto_skin(point: np.ndarray) -> np.ndarray:
        found = [onto_steps(point)] if len(center) else []
        if len(cut):
            middles = jnp.asarray(cut + 0.5 - point / sides, float)
            feet, lengths = _feet(planes, middles, jnp.asarray(sides, float))
            found.append(point + sides * np.asarray(feet[np.argmin(lengths)]))
        return min(found, key=lambda x: np.sum((x - point) ** 2))

    found = _touch_each(geometry, jnp.asarray([onto_skin(p) for p in points], float))
    return found.position, found.inward
