"""Faces of a volume that are mirrors, or that lead to the opposite face."""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array

from .interface import mirrored
from .walk import MISSED_CELL, NO_WALL, Photon, Walk


def _crossed(walk: Walk, photon: Photon, faces: tuple[int, ...]) -> tuple[Array, ...]:
    """Along each axis, whether the photon has just left the box by one of `faces`."""
    crossed = [jnp.array(False)] * 3
    for face in faces:
        axis, upper = divmod(face, 2)
        beyond = walk.geometry.shape[axis] if upper else -1
        crossed[axis] |= (photon.cell[axis] == beyond) & (
            photon.cell[-1] != MISSED_CELL
        )
    return tuple(crossed)


def return_to_box(walk: Walk, photon: Photon) -> Photon:
    """Brings back a photon that has left by such a face, unless no tissue is there."""
    mirrors = _crossed(walk, photon, walk.conventions.mirror_faces)
    wraps = _crossed(walk, photon, walk.conventions.cyclic_faces)
    cell = tuple(
        jnp.where(mirror, jnp.clip(index, 0, count - 1), index % count)
        for index, count, mirror in zip(
            photon.cell, walk.geometry.shape, mirrors, strict=True
        )
    )
    returns = reduce(jnp.logical_or, mirrors + wraps)
    returned = photon._replace(
        cell=cell,
        offset=mirrored(photon.offset, mirrors),
        direction=mirrored(photon.direction, mirrors),
        idle=jnp.int32(0),  # the horizon ends light that goes round for ever
    )
    if photon.passage is not None:
        returns &= ~walk.geometry._is_outside(cell)
        passage = photon.passage._replace(wall=jnp.int32(NO_WALL))
        returned = returned._replace(passage=passage)
    return photon.replaced_by(returned, where=returns)
