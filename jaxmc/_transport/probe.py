"""Trial rays, which tell whether a source meets the medium, and how precisely."""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals.batching import vary_like
from .._physics.streams import Stream, open_stream
from .._scene import AbstractSource, Geometry, HenyeyGreenstein
from .._scene.geometry import THINNEST, Axis, look_up
from .aim import Ray, aim
from .launch import launch
from .step import step
from .walk import APPROACHING, NO_WALL, Optics, Photon, Walk

_BATCH = 32
# Rays that show a wide source to a coarse diffusion equation.
_SAMPLE = 512
# Rays that must cross the voxels around a body cost a hundred times more.
_RAYS, _RAYS_AT_A_BODY = 2**20, 2**16
# Roundings by which two ways to compute the depth of a plane may differ.
_SAME_DEPTH = 4


class Trial(NamedTuple):
    """What the first rays to meet the medium showed. Vectors are along x, y and z."""

    reaches: Array
    rounding: Array  # the least, of where they start in the medium
    spread: Array  # of those places
    near_wall: Array  # whether rounding decides which side of one a ray starts on
    in_thin_layer: Array
    distance: Array  # the least, from the source to the medium


def _in_a_void(geometry: Geometry, source: AbstractSource) -> Walk:
    zero = jnp.zeros(())
    optics = Optics(zero, zero, zero)
    return Walk(geometry, optics, HenyeyGreenstein(), source, zero, False, True)


def _trial_ray(walk: Walk, number: Array) -> tuple[Ray, Stream]:
    stream = open_stream(jnp.arange(4, dtype=jnp.uint32), jnp.uint32(0), number)
    return aim(walk.geometry, walk.source, stream)


def _at_the_tissue(walk: Walk, ray: Ray, stream: Stream) -> Photon:
    """Its cell is not inside if it finds none."""

    def is_in_the_air(photon: Photon) -> Array:
        assert photon.passage is not None
        return (photon.passage.phase == APPROACHING) & (photon.passage.wall == NO_WALL)

    start = vary_like(launch(walk, ray, stream, jnp.ones(()))[0], walk)
    if start.passage is None:
        return start
    return jax.lax.while_loop(
        is_in_the_air, lambda p: step(walk, p, walk.optics)[0], start
    )


def entering_photons(walk: Walk) -> tuple[Photon, Array]:
    """A sample of where the source's light enters, with a weight of 0 for a miss."""
    void = _in_a_void(walk.geometry, walk.source._prepared(walk.geometry))
    numbers = jnp.arange(_SAMPLE if walk.source._draws else 1, dtype=jnp.uint32)
    photons = jax.vmap(lambda x: _at_the_tissue(void, *_trial_ray(void, x)))(numbers)
    return photons, void.is_inside(photons.cell).astype(float)


def _is_in_thin_layer(axis: Axis, z: Array) -> Array:
    """Whether `z` is in a layer too thin for it, or could mean either of two planes."""
    if axis.edges is None:
        return jnp.array(False)  # equal cells are never so thin
    rounding = jnp.finfo(z.dtype).eps * jnp.abs(z)
    lower, upper = (axis.cell_at(z, jnp.array(heading)) for heading in (-1.0, 1.0))
    widths = jnp.minimum(look_up(axis.widths, lower), look_up(axis.widths, upper))
    off_plane = jnp.abs(axis.edges - z).min() > _SAME_DEPTH * rounding
    thin = (widths < THINNEST * rounding) & off_plane & (z < axis.length)
    return thin | (upper - lower > 1)


def _examine(geometry: Geometry, source: AbstractSource, ray: Ray) -> Trial:
    first = 3 - len(geometry._axes)
    enters = jnp.stack([jnp.array(False)] * first + list(ray.enters))
    # The wall that a ray enters by is exact, however far off it starts.
    largest = jnp.maximum(
        jnp.where(enters, 0, abs(ray.emission.position)), abs(ray.position)
    )
    near_wall = [jnp.array(False)] * first
    for axis, x in zip(geometry._axes, ray.position[first:], strict=True):
        lower, upper = (axis.cell_at(x, jnp.array(heading)) for heading in (-1.0, 1.0))
        near = (lower != upper) | (axis.snap(x) == axis.length)
        is_meant = (x == axis.edge(upper)) | (x == axis.length)
        near_wall.append(near & ~(is_meant & (source._draws == 0)))
    buried = ~reduce(jnp.logical_or, ray.enters) & ~ray.is_placed
    return Trial(
        reaches=ray.reaches,
        rounding=jnp.finfo(largest.dtype).eps * largest,
        spread=ray.position,
        near_wall=jnp.stack(near_wall) & ~enters & ~ray.is_placed,
        in_thin_layer=buried & _is_in_thin_layer(geometry._axes[-1], ray.position[2]),
        distance=jnp.maximum(ray.distance, 0),
    )


def _summed_up(rays: Trial, broken: Array) -> Trial:
    def least(values: Array) -> Array:
        counts = jnp.expand_dims(rays.reaches, range(1, values.ndim))
        found = jnp.min(values, 0, where=counts, initial=math.inf)
        return jnp.where(rays.reaches.any(), found, 0)

    return Trial(
        reaches=(rays.reaches | broken).any(),  # the walk reports a broken source
        rounding=least(rays.rounding),
        spread=-least(-rays.spread) - least(rays.spread),
        near_wall=(rays.near_wall & rays.reaches[:, None]).any(0),
        in_thin_layer=(rays.in_thin_layer & rays.reaches).any(),
        distance=least(rays.distance),
    )


def try_rays(geometry: Geometry, source: AbstractSource) -> Trial:
    """Tries up to a million rays, and stops at the first batch to meet the medium.

    A run's own photons cannot tell: a few may all miss by chance.
    """
    source = source._prepared(geometry)
    void = _in_a_void(geometry, source)
    most = _RAYS if geometry._outside is None else _RAYS_AT_A_BODY
    most = most if source._draws else _BATCH

    def one(number: Array) -> tuple[Trial, Array]:
        ray, stream = _trial_ray(void, number)
        if geometry._outside is not None:
            end = _at_the_tissue(void, ray, stream)
            ray = ray._replace(reaches=void.is_inside(end.cell))
        return _examine(geometry, source, ray), ray.broken

    def try_batch(state: tuple[Array, Trial]) -> tuple[Array, Trial]:
        numbers = state[0] + jnp.arange(_BATCH, dtype=jnp.uint32)
        return state[0] + _BATCH, _summed_up(*jax.vmap(one)(numbers))

    no, zeros = jnp.array(False), jnp.zeros(3)
    nothing = Trial(no, zeros, zeros, jnp.zeros(3, bool), no, jnp.zeros(()))
    return jax.lax.while_loop(
        lambda state: (state[0] < most) & ~state[1].reaches,
        try_batch,
        vary_like((jnp.uint32(0), nothing), (geometry, source)),
    )[1]
