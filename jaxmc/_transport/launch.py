"""From a source's ray to a photon in the medium."""

import math
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._physics.arithmetic import once
from .._physics.directions import normalize
from .._physics.fresnel import fresnel, refract
from .._physics.streams import Stream, draw, open_stream
from .._scene import AbstractSource, Geometry
from .._scene.geometry import Axis, look_up
from .batching import vary_like
from .walk import MISSED_CELL, TINY, Photon, Walk

_PROBE_BATCH = 32
_PROBE_RAYS = 2**20


class _Ray(NamedTuple):
    position: Array  # where it starts in the medium
    direction: Array
    enters: tuple[Array, ...]  # across which axis, if from outside
    reaches: Array
    broken: Array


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


def _aim(
    geometry: Geometry, source: AbstractSource, stream: Stream
) -> tuple[_Ray, Stream]:
    stream, uniforms = draw(jax.tree.map(once, stream), source.n_uniforms)
    sample = source.sample(jnp.array([once(u) for u in uniforms], float), geometry)
    position, direction = (jnp.asarray(part, float) for part in sample)
    if position.shape != (3,) or direction.shape != (3,):
        raise ValueError(
            f"`{type(source).__name__}.sample` must return a position and a direction "
            f"of shape (3,), not {position.shape} and {direction.shape}."
        )
    direction = normalize(direction)
    far, *nears = _span(geometry, position, direction)
    near = reduce(jnp.maximum, nears)
    from_outside = near >= 0
    if (anchor := source._anchor(geometry)) is not None:
        anchor_far, *anchor_nears = _span(geometry, anchor, direction)
        anchor_near = reduce(jnp.maximum, anchor_nears)
        from_outside |= (anchor_near >= 0) & (anchor_near < anchor_far)
    from_outside &= near < far

    enters, unclaimed = [], from_outside
    for distance in reversed(nears):  # an edge counts as the top or bottom face
        enters.append(unclaimed & (distance == near))
        unclaimed &= ~enters[-1]
    broken = ~jnp.isfinite(sum(position) + sum(direction))
    ray = _Ray(
        position=position + jnp.where(from_outside, near, 0) * direction,
        direction=direction,
        enters=tuple(reversed(enters)),
        reaches=(from_outside | geometry.contains(position)) & ~broken,
        broken=broken,
    )
    return ray, stream


def _locate(axis: Axis, x: Array, u: Array, enters: Array) -> tuple[Array, Array]:
    """The cell and the offset along one axis."""
    cell = once(axis.cell_at(x, u))
    above, below = x - axis.edge(cell), axis.edge(cell + 1) - x
    offset = jnp.where(
        above < below, jnp.maximum(above, TINY), -jnp.maximum(below, TINY)
    )
    return (
        jnp.where(enters, jnp.where(u > 0, 0, axis.count - 1), cell),
        jnp.where(enters, jnp.where(u > 0, TINY, -TINY), offset),
    )


def launch(walk: Walk, stream: Stream, weight: Array) -> tuple[Photon, Array]:
    """A new photon, and the weight that the surface reflected."""
    geometry = walk.geometry
    ray, stream = _aim(geometry, walk.source, stream)
    first = 3 - len(geometry._axes)
    position, direction = (tuple(map(once, v)) for v in (ray.position, ray.direction))
    located = map(
        _locate, geometry._axes, position[first:], direction[first:], ray.enters
    )
    cell, offset = zip(*located, strict=True)

    specular = jnp.zeros(())
    if walk.reflects:
        n_outside = jnp.where(direction[2] > 0, geometry.n_above, geometry.n_below)
        n_inside = look_up(geometry.n, geometry._flatten(cell))
        bends = reduce(jnp.logical_or, ray.enters) & (n_outside != n_inside)
        ratio = jnp.where(bends, n_outside / n_inside, 1)
        is_normal = (False,) * first + ray.enters
        cosine = sum(map(jnp.where, is_normal, jnp.abs(ray.direction), (0, 0, 0)))
        specular, refracted = fresnel(jnp.asarray(cosine), ratio)
        direction = refract(direction, is_normal, ratio, refracted)
    specular = jnp.where(ray.broken, jnp.nan, specular)

    kept = slice(None) if walk.lateral else slice(2, None)
    photon = Photon(
        cell=(*cell[:-1], jnp.where(ray.reaches, cell[-1], MISSED_CELL)),
        offset=(position[:first] + offset)[kept],
        direction=direction[kept],
        weight=weight * (1 - specular),
        stream=stream,
        idle=jnp.int32(0),
    )
    return photon, weight * specular


@eqx.filter_jit
def can_reach(geometry: Geometry, source: AbstractSource) -> Array:
    """Whether any of a million rays meets the medium. It stops at the first that does.

    A run's own photons cannot tell: a few may all miss by chance.
    """
    source = source._prepared(geometry)

    def reaches(number: Array) -> Array:
        stream = open_stream(jnp.arange(4, dtype=jnp.uint32), jnp.uint32(0), number)
        ray, _ = _aim(geometry, source, stream)
        return ray.reaches | ray.broken  # the walk reports a broken source

    def try_batch(state: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers = state[0] + jnp.arange(_PROBE_BATCH, dtype=jnp.uint32)
        return state[0] + _PROBE_BATCH, state[1] | jax.vmap(reaches)(numbers).any()

    start = vary_like((jnp.uint32(0), jnp.array(False)), (geometry, source))
    return jax.lax.while_loop(
        lambda state: (state[0] < _PROBE_RAYS) & ~state[1], try_batch, start
    )[1]
