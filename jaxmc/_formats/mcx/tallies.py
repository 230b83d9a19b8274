"""What MCX measures of the light that leaves."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._scene import AbstractExitTally, Event, Geometry


class Spheres(AbstractExitTally):
    """MCX's detectors. Light counts for the first sphere that holds its exit point."""

    position: Array
    radius: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.radius.shape

    def bin(self, event: Event, geometry: Geometry) -> Array:
        square = sum((self.position[:, i] - event.position[i]) ** 2 for i in range(3))
        (count,) = self.shape
        numbers = jnp.arange(count, dtype=jnp.int32)
        return jnp.min(jnp.where(square < self.radius**2, numbers, count))


class VoxelEntered(AbstractExitTally):
    """The light that leaves the tissue, in the voxel beyond the face it crosses."""

    voxels: tuple[int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.voxels

    def bin(self, event: Event, geometry: Geometry) -> Array:
        outward = (event.face % 2).astype(float) - 0.5
        index, inside = jnp.int32(0), jnp.array(True)
        for axis, count in enumerate(self.voxels):
            x = event.position[axis] / geometry.size[axis] * count
            x = jnp.where(event.face // 2 == axis, x + outward, x)
            inside &= (x >= 0) & (x < count)
            index = index * count + x.astype(jnp.int32)
        return jnp.where(inside, index, -1)
