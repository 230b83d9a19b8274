"""How a photon's walk ends. This is decided between blocks of steps."""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array

from .._physics.arithmetic import once
from .._physics.streams import Purpose, side_uniform
from .interface import meet_interface
from .walk import (
    CUT,
    CUT_CELL,
    MISSED,
    MISSED_CELL,
    SPENT,
    WALKING,
    Photon,
    Walk,
)

_FAINT = 1e-4
_SURVIVAL = 0.1


def _meet_surface(walk: Walk, photon: Photon) -> Photon:
    geometry = walk.geometry
    last_cell = tuple(
        jnp.where(index == -1, 0, jnp.where(index == count, count - 1, index))
        for index, count in zip(photon.cell, geometry.shape, strict=True)
    )
    n_outside = jnp.where(photon.cell[-1] < 0, geometry.n_above, geometry.n_below)
    draw = side_uniform(photon.stream, Purpose.SURFACE)
    met, chance = meet_interface(walk, photon, last_cell, n_outside, draw)
    could_leave = ~walk.is_inside(photon.cell) & (chance < 1)
    return met._replace(idle=jnp.where(could_leave, 0, photon.idle))


def judge(
    walk: Walk, before: Photon, photon: Photon, steps: Array
) -> tuple[Photon, Array]:
    """Applies the surface and roulette, and returns the fate after `steps`."""
    shape = walk.geometry.shape
    if walk.reflects:
        photon = _meet_surface(walk, photon)
    walking = walk.is_inside(photon.cell)

    # A beam that nothing has turned is followed to its end, so Beer's law is exact.
    turns = map(jnp.not_equal, before.direction, photon.direction)
    wandering = reduce(jnp.logical_or, turns) | (steps > sum(shape))
    plays = walking & wandering & (photon.weight < _FAINT)
    wins = side_uniform(photon.stream, Purpose.ROULETTE) < _SURVIVAL
    weight = once(photon.weight * jnp.where(plays, wins.astype(float) / _SURVIVAL, 1))

    # Total reflection can trap light for ever, and waiting for `max_steps` is slow.
    trapped = photon.idle.astype(float) > 8 * sum(shape) + walk.max_steps / 16000
    too_long = steps.astype(float) >= walk.max_steps

    fate = jnp.where(trapped | too_long, CUT, WALKING).astype(jnp.int32)
    for i, (index, count) in enumerate(zip(photon.cell, shape, strict=True)):
        lower_face = 2 * (i + 3 - len(shape))
        fate = jnp.where(index == -1, lower_face, fate)
        fate = jnp.where(index == count, lower_face + 1, fate)
    fate = jnp.where(photon.cell[-1] == CUT_CELL, CUT, fate)
    fate = jnp.where(photon.cell[-1] == MISSED_CELL, MISSED, fate)
    fate = jnp.where(weight > 0, fate, SPENT)  # NaN too
    return photon._replace(weight=weight), once(fate)
