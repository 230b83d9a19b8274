"""The source of the adjoint equation: each bin of the tallies, over its own signal.

That asks for equal relative noise in all of them (FW-CADIS; Wagner, Peplow and Mosher
2014).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._scene import Event, Geometry
from ..._scene.tallies import Sees, Tally
from .mesh import Mesh


def adjoint_source(
    mesh: Mesh, geometry: Geometry, tallies: list[Tally], fluence: Array
) -> Array:
    """Each tally counts alike. With none that the mesh can see, the fluence does."""
    parts = [_of_tally(mesh, geometry, x._steady, fluence) for x in tallies]
    total = sum(parts, start=jnp.zeros_like(fluence))
    return jnp.where(total.any(), total, _of_cells(mesh, geometry, fluence))


def _of_cells(mesh: Mesh, geometry: Geometry, fluence: Array) -> Array:
    if len(geometry.shape) == 3:
        return mesh.volumes / mesh.volumes.sum() / fluence
    layers = geometry._axes[0].cell_at(mesh.points[2], jnp.ones(()))
    return _shared(layers[..., None], geometry.shape[0], mesh.volumes, fluence)


def _of_tally(mesh: Mesh, geometry: Geometry, tally: Tally, fluence: Array) -> Array:
    if tally._sees is Sees.TRACK:
        return _of_cells(mesh, geometry, fluence)
    if (fibers := tally._fibers) is not None:
        return _of_fibers(mesh, *fibers, fluence)

    def bins(face: int, points: Array, direction: Array) -> Array:
        def find(point: Array) -> Array:
            return tally._bins(Event(point, direction, jnp.int32(face)), geometry)

        found = jax.vmap(find)(points.reshape(3, -1).T)
        return found.reshape(*fluence.shape, -1)

    count = tally._sums_shape[0]
    if tally._sees is Sees.ABSORPTION:
        return _shared(
            bins(-1, mesh.points, jnp.eye(3)[2]), count, mesh.volumes, fluence
        )
    found = []
    for face in mesh.leaks:
        axis, sign = face // 2, 2 * (face % 2) - 1
        wall = jnp.minimum(
            mesh.points[axis] + sign * mesh.halves[axis], geometry.size[axis]
        )
        found.append(
            bins(face, mesh.points.at[axis].set(wall), sign * jnp.eye(3)[axis])
        )
    leaks = jnp.stack(list(mesh.leaks.values()))
    return _shared(jnp.stack(found), count, leaks, fluence[None]).sum(0)


def _shared(bins: Array, count: int, responses: Array, fluence: Array) -> Array:
    """Each cell feeds the `bins` along its last axis, with its response to fluence."""
    bins = jnp.where(responses[..., None] > 0, bins, -1)
    light = jnp.broadcast_to((responses * fluence)[..., None], bins.shape)
    signals = jax.ops.segment_sum(light.ravel(), bins.ravel(), count)
    shares = jnp.where(bins >= 0, responses[..., None] / signals[bins], 0).sum(-1)
    return shares / jnp.maximum(jnp.sum(signals > 0, dtype=float), 1)


def _of_fibers(mesh: Mesh, tips: Array, radii: Array, fluence: Array) -> Array:
    """By their places, as one may be far smaller than a cell."""

    def add(total: Array, fiber: tuple[Array, Array]) -> tuple[Array, None]:
        apart = jnp.abs(mesh.centers - mesh.coordinates(fiber[0]).reshape(3, 1, 1, 1))
        is_under = (apart <= 1.01 * mesh.halves + fiber[1] / 2).all(0)
        response = jnp.where(is_under, mesh.volumes, 0)
        return total + jnp.where(
            response > 0, response / jnp.sum(response * fluence), 0
        ), None

    return jax.lax.scan(add, 0 * fluence, (tips, radii))[0] / len(tips)
