"""What befalls a photon that a step has halted at the skin of a body."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .interface import enter, meet_plane, mirrored
from .walk import (
    APPROACHING,
    AT_PLANE,
    IN_TISSUE,
    MISSED_CELL,
    NO_WALL,
    RETREATING,
    Passage,
    Photon,
    Walk,
)


def _across(passage: Passage) -> tuple[Array, ...]:
    return tuple(passage.wall >> 1 == axis for axis in range(3))


def cell_left(photon: Photon) -> tuple[Array, ...]:
    """The cell that a halted photon came from, and else its own."""
    assert photon.passage is not None
    heading = 2 * (photon.passage.wall & 1) - 1
    return tuple(
        index - jnp.where(crossed, heading, 0)
        for index, crossed in zip(photon.cell, _across(photon.passage), strict=True)
    )


def admit(walk: Walk, photon: Photon) -> Photon:
    """Lets a photon that has found the skin into the tissue, or marks it as a miss."""
    passage = photon.passage
    assert passage is not None
    halted, across = passage.wall != NO_WALL, _across(passage)
    turns = halted & (passage.phase == RETREATING)
    turned = photon._replace(
        cell=cell_left(photon),
        offset=mirrored(photon.offset, across),
        direction=tuple(-u for u in photon.direction),
    )
    photon = photon.replaced_by(turned, where=turns)

    arrives = turns | (halted & (passage.phase == APPROACHING))
    enters = arrives & walk.is_inside(photon.cell)
    meets = tuple(enters & flag for flag in across)
    direction, reflected = enter(
        walk, photon.cell, photon.direction, meets, walk.geometry.n_above
    )
    if walk.geometry._planes is not None and walk.reflects:
        direction, reflected = jax.tree.map(
            partial(jnp.where, enters & (passage.wall == AT_PLANE)),
            meet_plane(walk, photon, enters=True),
            (direction, reflected),
        )
    arrived = photon._replace(
        cell=(*photon.cell[:-1], jnp.where(enters, photon.cell[-1], MISSED_CELL)),
        direction=direction,
        weight=passage.held * (1 - reflected),
        idle=jnp.int32(0),
        passage=Passage(
            phase=jnp.int32(IN_TISSUE),
            wall=jnp.int32(NO_WALL),
            held=jnp.zeros(()),
            specular=passage.held * reflected,
        ),
    )
    return photon.replaced_by(arrived, where=arrives)
