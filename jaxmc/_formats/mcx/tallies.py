"""What MCX measures of the light that leaves."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import as_floats
from ..._scene import AbstractExitTally, Event, Geometry
from .run import McxRun


class Detectors(AbstractExitTally):
    """Light counts for the first sphere that holds its exit point.

    If any of the box's `faces` detect, they have one last bin, which comes first.
    """

    position: Array
    radius: Array
    faces: tuple[int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.radius) + bool(self.faces),)

    def bin(self, event: Event, geometry: Geometry) -> Array:
        square = sum((self.position[:, i] - event.position[i]) ** 2 for i in range(3))
        numbers, (none,) = jnp.arange(len(self.radius), dtype=jnp.int32), self.shape
        found = jnp.min(jnp.where(square < self.radius**2, numbers, none), initial=none)
        for face in self.faces:
            axis, upper = divmod(face, 2)
            voxels = event.position[axis] / geometry.size[axis] * geometry.shape[axis]
            is_rim = jnp.abs(voxels - upper * geometry.shape[axis]) < 0.5
            found = jnp.where((event.face == face) & is_rim, none - 1, found)
        return found


def detectors_of(run: McxRun) -> Detectors:
    spheres = run.detectors[:, :3], run.detectors[:, 3]
    position, radius = (as_floats("Detector", part) for part in spheres)
    return Detectors(position, radius, run.detecting_faces)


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
