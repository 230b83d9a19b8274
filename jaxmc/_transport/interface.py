"""Fresnel's law for a photon that enters the medium, or has just crossed a wall."""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array

from .._physics.arithmetic import once
from .._physics.directions import Vector
from .._physics.fresnel import fresnel, refract
from .._scene.geometry import look_up
from .walk import Photon, Walk


def mirrored(vector: Vector, on_wall: tuple[Array | bool, ...]) -> Vector:
    return tuple(map(lambda x, wall: jnp.where(wall, -x, x), vector, on_wall))


def enter(
    walk: Walk,
    cell: tuple[Array, ...],
    direction: Vector,
    meets: tuple[Array, ...],
    n_before: Array,
) -> tuple[Vector, Array]:
    """The refracted direction of a source's light, and the fraction reflected.

    `meets` marks the axis of the wall by which it enters `cell`, if it does.
    """
    if not (walk.reflects and walk.conventions.specular):
        return direction, jnp.zeros(())
    n_inside = look_up(walk.geometry.n, walk.geometry._flatten(cell))
    bends = reduce(jnp.logical_or, meets) & (n_before != n_inside)
    ratio = jnp.where(bends, n_before / n_inside, 1)
    is_normal = (False,) * (3 - len(meets)) + meets
    cosine = sum(map(jnp.where, is_normal, map(jnp.abs, direction), (0, 0, 0)))
    reflected, refracted = fresnel(jnp.asarray(cosine), ratio)
    return refract(direction, is_normal, ratio, refracted), reflected


def meet_interface(
    walk: Walk, photon: Photon, origin: tuple[Array, ...], n_beyond: Array, draw: Array
) -> tuple[Photon, Array]:
    """Refracts the photon, or sends it back to the cell `origin`.

    Also returns the chance of that. `draw` is a uniform. Nothing happens to a photon
    that is still in `origin`.
    """
    crossed = tuple(map(jnp.not_equal, photon.cell, origin))
    on_wall = (False,) * (len(photon.direction) - len(origin)) + crossed
    n_origin = look_up(walk.geometry.n, walk.flat_cell(photon._replace(cell=origin)))
    # Compared, as a quotient of equal indices may be computed a rounding off 1.
    differ = reduce(jnp.logical_or, crossed) & (n_origin != n_beyond)
    ratio = once(jnp.where(differ, n_origin / n_beyond, 1))
    cosine = sum(map(jnp.where, on_wall, photon.direction, (0, 0, 0)))
    chance, refracted = map(once, fresnel(once(jnp.abs(cosine)), ratio))
    reflected = draw < chance

    def either(back: tuple[Array, ...], on: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(map(lambda x, y: jnp.where(reflected, x, y), back, on))

    passed = refract(photon.direction, on_wall, ratio, refracted)
    return photon._replace(
        cell=either(origin, photon.cell),
        offset=either(mirrored(photon.offset, on_wall), photon.offset),
        direction=either(mirrored(photon.direction, on_wall), passed),
    ), chance
