"""Fresnel's law for a photon that enters the medium, or has just crossed a wall."""

from functools import reduce

import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import once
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


def meet_plane(
    walk: Walk, photon: Photon, *, enters: bool, draw: Array | float = 2.0
) -> tuple[Vector, Array]:
    """Its direction after its cell's smooth skin, and the chance of reflection."""
    geometry, cell = walk.geometry, walk.flat_cell(photon)
    normal = geometry._plane(cell).unit_normal(geometry._sides)
    n_inside, n_outside = walk.index_at(cell), geometry.n_above
    ratio = n_outside / n_inside if enters else n_inside / n_outside
    ratio = once(jnp.where(n_inside == n_outside, 1, ratio))
    x, y, z = map(jnp.multiply, normal, photon.direction)
    cosine = once(jnp.minimum(jnp.abs(x + y + z), 1))
    chance, refracted = fresnel(cosine, ratio)
    scale = jnp.where(draw < chance, 1, ratio)
    turn = jnp.where(draw < chance, -cosine, refracted) - scale * cosine
    turn = once(-turn if enters else turn)
    pairs = zip(photon.direction, normal, strict=True)
    return tuple(scale * u + turn * part for u, part in pairs), chance


def meet_interface(
    photon: Photon,
    origin: tuple[Array, ...],
    crossed: tuple[Array, ...],
    indices: tuple[Array, Array],
    draw: Array,
) -> tuple[Photon, Array]:
    """Refracts the photon, or sends it back to the cell `origin`.

    Also returns the chance of that. `crossed` marks the axis of the wall, `indices`
    are those before and beyond it, and `draw` is a uniform. Nothing happens to a photon
    whose indices are equal, as they must be if it has crossed no wall.
    """
    on_wall = (False,) * (len(photon.direction) - len(origin)) + crossed
    # Compared, as a quotient of equal indices may be computed a rounding off 1.
    # The draw is always below 2. Without it the ratio keeps a look-up's shape, which
    # splits a GPU's step into two kernels.
    differ = (indices[0] != indices[1]) & (draw < 2)
    ratio = once(jnp.where(differ, indices[0] / indices[1], 1))
    cosine = once(jnp.abs(sum(map(jnp.where, on_wall, photon.direction, (0, 0, 0)))))
    chance, refracted = fresnel(cosine, ratio)
    onward = once(jnp.where(draw < chance, -cosine, refracted))  # the new cosine
    reflected = onward < 0
    scale = jnp.where(reflected, 1, ratio)
    return photon._replace(
        cell=tuple(map(jnp.where, [reflected] * 3, origin, photon.cell)),
        offset=mirrored(photon.offset, tuple(reflected & wall for wall in on_wall)),
        direction=tuple(
            jnp.where(wall, jnp.where(u > 0, onward, -onward), scale * u)
            for u, wall in zip(photon.direction, on_wall, strict=True)
        ),
    ), chance
