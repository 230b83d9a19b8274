"""One step of one photon: a flight to the next collision or wall.

Absorption lowers the weight continuously, so only scattering ends a flight early.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._physics.directions import Vector, deflect
from .._physics.fresnel import fresnel, refract
from .._physics.streams import draw
from .._scene.geometry import look_up
from .walk import CUT_CELL, TINY, Optics, Photon, Walk

# Longer than any flight that ends, and short enough that its square is a float32.
_FAR = 1e15


class Flight(NamedTuple):
    length: Array
    scattered: Array
    cosine: Array  # of the scattering angle, if it scattered


def step(walk: Walk, photon: Photon, optics: Optics) -> tuple[Photon, Flight]:
    """Moves a photon through a cell with these optics. One that has stopped stays."""
    stream, (for_length, for_angle, for_azimuth) = draw(photon.stream, 3)
    walking = walk.is_inside(photon.cell)
    to_walls = _distances_to_walls(walk, photon)
    to_wall = reduce(jnp.minimum, to_walls)
    to_collision = -jnp.log(for_length) / optics.mus
    length = jnp.minimum(to_collision, to_wall)
    cell = photon.cell
    if len(cell) == 1:
        # Along a clear layer, a flight may have no end.
        endless = walking & (length > _FAR) & (optics.mua < 100 / _FAR)
        cell = (jnp.where(endless, CUT_CELL, cell[0]),)
        walking &= ~endless
        length = jnp.minimum(length, _FAR)
    length = jnp.where(walking, length, 0)
    scattered = walking & (to_collision < to_wall)

    # At an edge between walls, one is crossed now and the next by a step of no length.
    hits, unclaimed = [], walking & ~scattered
    for distance in to_walls:
        hits.append(unclaimed & (distance == to_wall))
        unclaimed &= ~hits[-1]
    first = len(photon.direction) - len(cell)
    on_wall = (False,) * first + tuple(hits)
    beyond = tuple(
        index + jnp.where(hit, jnp.where(u > 0, 1, -1), 0).astype(jnp.int32)
        for index, hit, u in zip(cell, hits, photon.direction[first:], strict=True)
    )

    direction, idle = photon.direction, photon.idle
    if walk.reflects:
        beyond, direction, may_leave = _meet_wall(
            walk, photon, beyond, on_wall, for_angle
        )
        depth = (jnp.abs(optics.mua) + optics.mus) * length
        progress = may_leave | (depth * walk.max_steps > 1)
        idle = jnp.where(progress, 0, idle + 1)

    cosine = walk.phase_function.sample(for_angle, optics.g)
    turned = deflect(photon.direction, cosine, for_azimuth)
    moved = Photon(
        cell=beyond,
        offset=_offsets(photon, length, on_wall, direction),
        direction=tuple(
            jnp.where(scattered, new, old)
            for new, old in zip(turned, direction, strict=True)
        ),
        weight=photon.weight * jnp.exp(-optics.mua * length),
        stream=stream,
        idle=idle,
    )
    return moved, Flight(length, scattered, cosine)


def _distances_to_walls(walk: Walk, photon: Photon) -> list[Array]:
    first = len(photon.direction) - len(photon.cell)
    distances = []
    for i, axis in enumerate(walk.geometry.axes):
        offset, u = photon.offset[first + i], photon.direction[first + i]
        along = jnp.where(u > 0, offset, -offset)
        gap = jnp.where(along > 0, look_up(axis.widths, photon.cell[i]), 0) - along
        distances.append(jnp.maximum(gap, TINY) / jnp.abs(u))
    return distances


def _offsets(
    photon: Photon, length: Array, on_wall: tuple[Array | bool, ...], leaving: Vector
) -> Vector:
    first = len(photon.direction) - len(photon.cell)
    offsets = []
    for i, (old, u) in enumerate(zip(photon.offset, photon.direction, strict=True)):
        new = old + length * u
        if i >= first:
            new = jnp.where(old > 0, jnp.maximum(new, TINY), jnp.minimum(new, -TINY))
            new = jnp.where(on_wall[i], jnp.where(leaving[i] > 0, TINY, -TINY), new)
        offsets.append(new)
    return tuple(offsets)


def _meet_wall(
    walk: Walk,
    photon: Photon,
    beyond: tuple[Array, ...],
    on_wall: tuple[Array | bool, ...],
    uniform: Array,
) -> tuple[tuple[Array, ...], Vector, Array]:
    """The cell and direction after Fresnel's law, and whether it could have left."""
    geometry = walk.geometry
    at_wall = reduce(jnp.logical_or, on_wall)
    at_surface = ~walk.is_inside(beyond)
    n_beyond = jnp.where(
        at_surface,
        jnp.where(beyond[-1] < 0, geometry.n_above, geometry.n_below),
        look_up(geometry.n, geometry._flatten(beyond)),
    )
    n_here = look_up(geometry.n, geometry._flatten(photon.cell))
    # Compared, as a quotient of equal indices may be computed a rounding off 1.
    ratio = jnp.where(at_wall & (n_here != n_beyond), n_here / n_beyond, 1)
    pairs = list(zip(photon.direction, on_wall, strict=True))
    cosine = sum(jnp.where(normal, jnp.abs(u), 0) for u, normal in pairs)
    chance, refracted = fresnel(jnp.asarray(cosine), ratio)
    reflected = uniform < chance
    passed = refract(photon.direction, on_wall, ratio, refracted)
    direction = tuple(
        jnp.where(reflected, jnp.where(normal, -u, u), through)
        for (u, normal), through in zip(pairs, passed, strict=True)
    )
    cell = tuple(
        jnp.where(reflected, here, there)
        for here, there in zip(photon.cell, beyond, strict=True)
    )
    return cell, direction, at_surface & (chance < 1)
