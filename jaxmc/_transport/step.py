"""One step of one photon: a flight to the next collision or wall.

Absorption lowers the weight continuously, so only scattering ends a flight early.
A photon stops at the outer surface or the skin, and `judge` reflects it: a medium of
one index then has no Fresnel's law in its step.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import at_least, at_most, once
from .._physics.attenuation import Decay
from .._physics.directions import deflect
from .._physics.series import log
from .._physics.streams import draw_for_step
from .._scene.geometry import look_up
from .._scene.planes import FULL, VOID
from .interface import meet_interface
from .walk import (
    APPROACHING,
    AT_PLANE,
    CUT_CELL,
    IN_TISSUE,
    NO_WALL,
    TINY,
    Optics,
    Photon,
    Walk,
)

# Longer than any flight that ends, and short enough that its square is a float32.
_FAR = 1e15


class Flight(NamedTuple):
    decay: Decay
    scattered: Array
    cosine: Array  # of the scattering angle, if it scattered


def step(walk: Walk, photon: Photon, optics: Optics) -> tuple[Photon, Flight]:
    """Moves a photon through a cell with these optics. One that has stopped stays."""
    stream, (for_length, for_angle, for_azimuth) = draw_for_step(photon.stream)
    walking = walk.is_inside(photon.cell)
    to_walls = _distances_to_walls(walk, photon)
    to_collision = once(jnp.abs(log(for_length) * (1 / optics.mus)))
    if photon.passage is not None:
        walking &= photon.passage.wall == NO_WALL
        in_tissue = photon.passage.phase == IN_TISSUE
        to_collision = jnp.where(in_tissue, to_collision, jnp.inf)
    length = reduce(at_most, [*reversed(to_walls), to_collision])
    to_skin = [] if walk.geometry._planes is None else [_to_plane(walk, photon)]
    length = reduce(at_most, to_skin, length)
    if len(photon.cell) == 1:
        # Along a clear layer, a flight may have no end.
        endless = walking & (length > _FAR) & (optics.mua < 100 / _FAR)
        photon = photon._replace(cell=(jnp.where(endless, CUT_CELL, photon.cell[0]),))
        walking &= ~endless
    reach = once(jnp.where(walking, length, -1))
    length = at_least(reach, 0)
    if len(photon.cell) == 1:
        length = at_most(length, _FAR)
    *hits, scattered = _first_equal(reach, [*to_skin, *to_walls, to_collision])
    at_plane = hits.pop(0) if to_skin else None
    moved = _fly(photon, length, hits)

    goes_on = walk.is_inside(moved.cell)
    if photon.passage is not None:
        moved = _halted_at_skin(walk, moved, hits, at_plane)
        assert moved.passage is not None
        goes_on = in_tissue & (moved.passage.wall == NO_WALL) & goes_on
    if walk.geometry.n.ndim and walk.conventions.reflects_inside:
        here, beyond = map(walk.flat_cell, (photon, moved))
        beyond = once(jnp.where(goes_on, beyond, here))
        # A second use keeps that index out of the look-up, which is not vectorized.
        draw = jnp.where(beyond == here, 1, for_angle)
        indices = walk.index_at(here), walk.index_at(beyond)
        moved, _ = meet_interface(moved, photon.cell, tuple(hits), indices, draw)
    if walk.reflects:
        depth = (jnp.abs(optics.mua) + optics.mus) * length
        idle = photon.idle + (reach >= 0).astype(jnp.int32)
        moved = moved._replace(idle=jnp.where(depth * walk.max_steps > 1, 0, idle))

    cosine = once(walk.phase_function._cosine(for_angle, optics.g))
    turned = deflect(photon.direction, cosine, for_azimuth)
    weight = photon.weight
    if photon.path is not None:
        n = _index_of_clock(walk, photon)
        moved = moved._replace(path=photon.path + n * length)
        if (horizon := walk.conventions.horizon) is not None:
            left = at_least((horizon - photon.path) / at_least(n, TINY), 0)
            weight, length = jnp.where(length > left, 0, weight), at_most(length, left)
    decay = Decay.over(length, optics.mua)
    return moved._replace(
        direction=tuple(map(jnp.where, [scattered] * 3, turned, moved.direction)),
        # LLVM would unroll anything shorter than these two, and leave it unvectorized.
        weight=jnp.where(reach > 0, at_least(weight * decay.remaining, 0), weight),
        stream=jax.tree.map(partial(jnp.where, reach >= 0), stream, photon.stream),
    ), Flight(decay, scattered, cosine)


def _first_equal(value: Array, candidates: list[Array]) -> list[Array]:
    """A flag for each candidate, of which at most one is set.

    At an edge between walls, one is crossed now and the next by a step of no length.
    """
    first = jnp.int32(-1)
    for i, candidate in reversed(list(enumerate(candidates))):
        first = jnp.where(candidate == value, i, first)
    first = once(first)
    return [first == i for i in range(len(candidates))]


def _index_of_clock(walk: Walk, photon: Photon) -> Array:
    n = walk.index_at(walk.flat_cell(photon))
    if photon.passage is None:
        return n
    phase, n_outside = photon.passage.phase, walk.n_of_approach(walk.geometry.n_above)
    return jnp.where(
        phase == IN_TISSUE, n, jnp.where(phase == APPROACHING, n_outside, 0)
    )


def _halted_at_skin(
    walk: Walk, moved: Photon, hits: list[Array], at_plane: Array | None
) -> Photon:
    """Notes the wall, if the photon has left the box or crossed the skin by it."""
    passage, geometry, cell = moved.passage, walk.geometry, walk.flat_cell(moved)
    assert passage is not None and geometry._outside is not None
    approaches, wall = passage.phase == APPROACHING, passage.wall
    if geometry._planes is None or at_plane is None:
        halts = (look_up(geometry._outside, cell) == 1) != approaches
    else:
        halts = look_up(geometry._planes, cell) == jnp.where(approaches, FULL, VOID)
        wall = jnp.where(at_plane, AT_PLANE, wall)
    halts |= ~walk.is_inside(moved.cell)
    for i, (hit, u) in enumerate(zip(hits, moved.direction, strict=True)):
        wall = jnp.where(hit & halts, 2 * i + (u > 0).astype(jnp.int32), wall)
    return moved._replace(passage=passage._replace(wall=once(wall)))


def _to_plane(walk: Walk, photon: Photon) -> Array:
    """Neighboring planes do not quite meet. One that it has passed is met at once."""
    assert photon.passage is not None
    plane, sides = walk.geometry._plane(walk.flat_cell(photon)), walk.geometry._sides
    offset = [
        x * (1 / side) - jnp.where(x > 0, 0.5, -0.5)
        for x, side in zip(photon.offset, sides, strict=True)
    ]
    rate = plane.along(
        [u * (1 / x) for u, x in zip(photon.direction, sides, strict=True)]
    )
    nears = jnp.where(photon.passage.phase == APPROACHING, rate < 0, rate > 0)
    distance = at_least(-(plane.height + plane.along(offset)) / rate, 0)
    return once(jnp.where(nears, distance, jnp.inf))


def _distances_to_walls(walk: Walk, photon: Photon) -> list[Array]:
    first = len(photon.direction) - len(photon.cell)
    distances = []
    for i, axis in enumerate(walk.geometry._axes):
        offset, u = photon.offset[first + i], photon.direction[first + i]
        along = jnp.where(u > 0, offset, -offset)
        gap = jnp.where(along > 0, look_up(axis.widths, photon.cell[i]), 0) - along
        distances.append(at_least(gap, TINY) / jnp.abs(u))
    return distances


def _fly(photon: Photon, length: Array, hits: list[Array]) -> Photon:
    """Moves straight on, and into the next cell along the axis whose wall it hits."""
    cell = list(photon.cell)
    offset = [
        x + length * u for x, u in zip(photon.offset, photon.direction, strict=True)
    ]
    for i in range(-len(cell), 0):
        rising = photon.direction[i] > 0
        cell[i] += jnp.where(hits[i], jnp.where(rising, 1, -1), 0).astype(jnp.int32)
        within = jnp.where(
            photon.offset[i] > 0, at_least(offset[i], TINY), at_most(offset[i], -TINY)
        )
        offset[i] = jnp.where(hits[i], jnp.where(rising, TINY, -TINY), within)
    return photon._replace(cell=tuple(cell), offset=tuple(offset))
