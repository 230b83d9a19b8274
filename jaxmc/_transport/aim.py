"""Where a source's ray starts in the medium's box, and which wall it comes through."""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import once
from .._physics.directions import normalize
from .._physics.streams import Stream, draw
from .._scene import AbstractSource, Geometry
from .._scene.geometry import look_up
from .._scene.sources.base import Emission


class Ray(NamedTuple):
    emission: Emission  # with a unit direction
    position: Array  # where it starts in the medium
    distance: Array  # from the emission to there, negative if it was moved back
    enters: tuple[Array, ...]  # across which of the box's axes, if from outside
    meets: tuple[Array, ...]  # the same, or across which plane with a clear cell behind
    n_before: Array  # the index that it comes from, if it meets either
    reaches: Array  # the box
    broken: Array

    @property
    def is_placed(self) -> Array:
        """Whether the source gave its cell."""
        cell = self.emission.cell
        return jnp.array(False) if cell is None else cell[0] >= 0


def _span(geometry: Geometry, position: Array, direction: Array) -> tuple[Array, ...]:
    """How far along a line it leaves the box, then where it enters along each axis."""
    nears, far = [], jnp.array(math.inf)
    for i, axis in enumerate(geometry._axes, start=3 - len(geometry._axes)):
        x, u = axis.snap(position[i]), direction[i]
        low, high = -x / u, (axis.length - x) / u
        open_wide = jnp.where((x >= 0) & (x <= axis.length), math.inf, -math.inf)
        nears.append(jnp.where(u == 0, -open_wide, jnp.minimum(low, high)))
        far = jnp.minimum(far, jnp.where(u == 0, open_wide, jnp.maximum(low, high)))
    return far, *nears


def _only_last(flags: list[Array]) -> tuple[Array, ...]:
    """An edge counts as the top or bottom face."""
    kept, unclaimed = [], jnp.array(True)
    for flag in reversed(flags):
        kept.append(unclaimed & flag)
        unclaimed &= ~flag
    return tuple(reversed(kept))


def _into_box(geometry: Geometry, emission: Emission) -> Ray:
    position, direction = emission.position, emission.direction
    far, *nears = _span(geometry, position, direction)
    near = reduce(jnp.maximum, nears)
    from_outside = near >= 0
    if emission.anchor is not None:
        anchor_far, *anchor_nears = _span(geometry, emission.anchor, direction)
        anchor_near = reduce(jnp.maximum, anchor_nears)
        from_outside |= (anchor_near >= 0) & (anchor_near < anchor_far)
    from_outside &= near < far
    inside = geometry._in_box(position)
    if emission.cell is not None:
        from_outside &= emission.cell[0] < 0
        inside |= emission.cell[0] >= 0

    enters = _only_last([from_outside & (distance == near) for distance in nears])
    distance = jnp.where(from_outside, near, 0)
    broken = ~jnp.isfinite(sum(position) + sum(direction))
    return Ray(
        emission=emission,
        position=position + distance * direction,
        distance=distance,
        enters=enters,
        meets=enters,
        n_before=jnp.where(direction[2] > 0, geometry.n_above, geometry.n_below),
        reaches=(from_outside | inside) & ~broken,
        broken=broken,
    )


def _out_of_clear_cell(geometry: Geometry, ray: Ray) -> Ray:
    """A beam on a plane with a clear cell behind it shines through that plane."""
    start, direction, anchor, *_ = ray.emission
    center = start if anchor is None else anchor
    first = 3 - len(geometry._axes)

    def index_of(cell: tuple[Array, ...]) -> Array:
        return look_up(geometry.n, geometry._flatten(cell))

    ahead, behind = (geometry._cell_at(center, u) for u in (direction, -direction))
    found = []
    for i in range(len(ahead)):
        beside = (*ahead[:i], behind[i], *ahead[i + 1 :])
        differs = ~geometry._is_clear(ahead) | (index_of(beside) != index_of(ahead))
        found.append((ahead[i] != behind[i]) & geometry._is_clear(beside) & differs)
    across = _only_last(found)

    distance = jnp.zeros(())
    planes = list(
        map(lambda a, *c: a.edge(jnp.maximum(*c)), geometry._axes, ahead, behind)
    )
    for i, plane in enumerate(planes):
        gap = (plane - start[first + i]) / direction[first + i]
        distance = jnp.where(across[i], gap, distance)
    moved = start + distance * direction
    moved = jnp.stack([*moved[:first], *map(jnp.where, across, planes, moved[first:])])

    back, on = (geometry._cell_at(moved, u) for u in (-direction, direction))
    before = tuple(map(jnp.where, across, back, on))
    applies = (
        reduce(jnp.logical_or, across)
        & ~reduce(jnp.logical_or, ray.enters)
        & ~ray.is_placed
        & geometry._in_box(center)
        & geometry._in_box(moved)
        & geometry._is_clear(before)
        & (
            (distance <= 0)
            | geometry._is_clear(geometry._cell_at(start, -direction))
            | reduce(
                jnp.logical_and, map(jnp.equal, geometry._cell_at(start, direction), on)
            )
        )
    )
    return ray._replace(
        position=jnp.where(applies, moved, ray.position),
        distance=jnp.where(applies, distance, ray.distance),
        meets=tuple(
            jnp.where(applies, *p) for p in zip(across, ray.meets, strict=True)
        ),
        n_before=jnp.where(applies, index_of(before), ray.n_before),
        reaches=ray.reaches | applies,
    )


def aim(
    geometry: Geometry, source: AbstractSource, stream: Stream
) -> tuple[Ray, Stream]:
    stream, uniforms = draw(jax.tree.map(once, stream), source._draws)
    emission = source._emit(jnp.array([once(u) for u in uniforms], float), geometry)
    ray = _into_box(
        geometry, emission._replace(direction=normalize(emission.direction))
    )
    if geometry._clear is not None:
        ray = _out_of_clear_cell(geometry, ray)
    return ray, stream
