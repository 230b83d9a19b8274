"""How a photon's walk ends. This is decided between blocks of steps."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import once
from .._physics.streams import Purpose, side_uniform
from .faces import return_to_box
from .interface import meet_interface, meet_plane
from .skin import admit, cell_left
from .walk import (
    AT_PLANE,
    CUT,
    CUT_CELL,
    IN_TISSUE,
    MISSED,
    MISSED_CELL,
    NO_WALL,
    SPENT,
    WALKING,
    Photon,
    Walk,
)

_FAINT = 1e-4
SURVIVAL = 0.1


def _face_left(walk: Walk, photon: Photon) -> Array:
    """The face of `Event` by which it has left the tissue, or `WALKING`."""
    if photon.passage is not None:
        wall, geometry = photon.passage.wall, walk.geometry
        if geometry._planes is not None:
            face = geometry._plane(walk.flat_cell(photon)).face(geometry._sides)
            wall = jnp.where(wall == AT_PLANE, face, wall)
        return jnp.where(wall == NO_WALL, WALKING, wall)
    shape, face = walk.geometry.shape, jnp.int32(WALKING)
    for i, (index, count) in enumerate(zip(photon.cell, shape, strict=True)):
        lower_face = 2 * (i + 3 - len(shape))
        face = jnp.where(index == -1, lower_face, face)
        face = jnp.where(index == count, lower_face + 1, face)
    return face


def _may_reflect(walk: Walk, photon: Photon) -> Array:
    faces = walk.conventions.reflecting_faces
    switches = sum(int(reflects) << face for face, reflects in enumerate(faces))
    at_face = (switches >> jnp.maximum(_face_left(walk, photon), 0)) & 1 == 1
    inside = walk.is_inside(photon.cell)
    return jnp.where(inside, walk.conventions.reflects_inside, at_face)


def _meet_surface(walk: Walk, photon: Photon) -> Photon:
    geometry, conventions = walk.geometry, walk.conventions
    if photon.passage is None:
        at_surface = ~walk.is_inside(photon.cell)
        last_cell = tuple(
            jnp.where(index == -1, 0, jnp.where(index == count, count - 1, index))
            for index, count in zip(photon.cell, geometry.shape, strict=True)
        )
    else:
        at_surface, last_cell = photon.passage.wall != NO_WALL, cell_left(photon)
    n_outside = jnp.where(photon.cell[-1] < 0, geometry.n_above, geometry.n_below)
    draw = side_uniform(photon.stream, Purpose.SURFACE)
    crossed = tuple(map(jnp.not_equal, photon.cell, last_cell))
    n_inside = walk.index_at(once(geometry._flatten(last_cell)))
    indices = n_inside, jnp.where(reduce(jnp.logical_or, crossed), n_outside, n_inside)
    met, chance = meet_interface(photon, last_cell, crossed, indices, draw)
    if geometry._planes is not None and photon.passage is not None:
        direction, chance = jax.tree.map(
            partial(jnp.where, photon.passage.wall == AT_PLANE),
            meet_plane(walk, photon, enters=False, draw=draw),
            (met.direction, chance),
        )
        met = met._replace(direction=direction)
    met = met._replace(idle=jnp.where(at_surface & (chance < 1), 0, photon.idle))
    if (passage := photon.passage) is not None:
        wall = jnp.where(draw < chance, NO_WALL, passage.wall)
        met = met._replace(passage=passage._replace(wall=wall))
    if conventions.reflects_inside and all(conventions.reflecting_faces):
        return met
    return photon.replaced_by(met, where=_may_reflect(walk, photon))


def judge(
    walk: Walk, before: Photon, photon: Photon, steps: Array
) -> tuple[Photon, Array]:
    """Applies the surface and roulette, and returns the fate after `steps`."""
    shape, conventions = walk.geometry.shape, walk.conventions
    if photon.passage is not None:
        photon = admit(walk, photon)
    if conventions.mirror_faces or conventions.cyclic_faces:
        photon = return_to_box(walk, photon)
    if walk.reflects and (
        conventions.reflects_inside or any(conventions.reflecting_faces)
    ):
        photon = _meet_surface(walk, photon)
    face = _face_left(walk, photon)
    walking = walk.is_inside(photon.cell)
    if photon.passage is not None:
        walking &= (face == WALKING) & (photon.passage.phase == IN_TISSUE)

    # A beam that nothing has turned is followed to its end, so Beer's law is exact.
    turns = map(jnp.not_equal, before.direction, photon.direction)
    wandering = reduce(jnp.logical_or, turns) | (steps > sum(shape))
    plays = walking & wandering & (photon.weight < _FAINT)
    if walk.guide is not None or not conventions.roulette:  # A guide has its own.
        plays = jnp.array(False)
    wins = side_uniform(photon.stream, Purpose.ROULETTE) < SURVIVAL
    weight = once(photon.weight * jnp.where(plays, wins.astype(float) / SURVIVAL, 1))

    # Total reflection can trap light for ever, and waiting for `max_steps` is slow.
    trapped = photon.idle.astype(float) > 8 * sum(shape) + walk.max_steps / 16000
    too_long = steps.astype(float) >= walk.max_steps

    fate = jnp.where(trapped | too_long, CUT, WALKING).astype(jnp.int32)
    fate = jnp.where(face == WALKING, fate, face)
    fate = jnp.where(photon.cell[-1] == CUT_CELL, CUT, fate)
    fate = jnp.where(photon.cell[-1] == MISSED_CELL, MISSED, fate)
    carried = weight if photon.passage is None else weight + photon.passage.held
    fate = jnp.where(carried > 0, fate, SPENT)  # NaN too
    weight = jnp.where(fate == WALKING, weight, carried)
    return photon._replace(weight=weight), once(fate)
