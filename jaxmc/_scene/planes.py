"""Smooth skin: a plane in each voxel that it cuts (Yan and Fang 2020).

A plane is one word of four signed bytes, so a step reads it in one look-up. Lengths are
in voxels.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

_UNIT = 127
# The words of voxels that hold only tissue, and none.
FULL, VOID = -_UNIT << 24, _UNIT << 24
# A source this little under the skin is on it: a mask gives the skin no better.
ON_SKIN = 0.25
# A smaller part of a normal would lose a volume's digits.
_LEAST_PART = 0.02


class Plane(NamedTuple):
    """Attributes:
    normal: Outward. It is zero in a voxel that is not cut.
    height: Of the voxel's center over the plane.
    """

    normal: tuple[Array, ...]
    height: Array

    @staticmethod
    def of(word: Array) -> "Plane":
        parts = [(word << 24 - 8 * i >> 24).astype(float) / _UNIT for i in range(4)]
        return Plane(tuple(parts[:3]), parts[3])

    def word(self) -> Array:
        parts = (jnp.clip(x, -1, 1) * _UNIT for x in (*self.normal, self.height))
        x, y, z, height = (jnp.round(part).astype(jnp.int32) for part in parts)
        return x & 255 | (y & 255) << 8 | (z & 255) << 16 | height << 24

    @property
    def is_cut(self) -> Array:
        x, y, z = self.normal
        return (x != 0) | (y != 0) | (z != 0)

    def along(self, vector: list[Array]) -> Array:
        """The product of the normal with a vector."""
        x, y, z = map(jnp.multiply, self.normal, vector)
        return x + y + z

    def unit_normal(self, sides: list[Array]) -> tuple[Array, ...]:
        """In space, where voxels have these sides."""
        x, y, z = map(jnp.divide, self.normal, sides)
        length = jnp.sqrt(x * x + y * y + z * z)
        return tuple(part / jnp.where(length > 0, length, 1) for part in (x, y, z))

    def face(self, sides: list[Array]) -> Array:
        """The face of `Event` that looks most nearly its way. A tie goes to z."""
        normal = self.unit_normal(sides)
        x, y, z = map(jnp.abs, normal)
        axis = jnp.where(
            z + _LEAST_PART >= jnp.maximum(x, y), 2, jnp.where(y > x, 1, 0)
        )
        part = jnp.where(
            axis == 2, normal[2], jnp.where(axis == 1, normal[1], normal[0])
        )
        return (2 * axis + jnp.where(part > 0, 1, 0)).astype(jnp.int32)

    @property
    def filled(self) -> Array:
        """The share of the voxel that is tissue."""
        return _share_under(self.normal, self.height)

    def aperture(self, face: int) -> Array:
        """The same of one of its faces."""
        axis, upper = divmod(face, 2)
        height = self.height + (upper - 0.5) * self.normal[axis]
        return _share_under(self.normal[:axis] + self.normal[axis + 1 :], height)

    def area(self, sides: list[Array]) -> Array:
        """That within the voxel, over its volume, by the divergence theorem."""
        parts = [self.aperture(2 * i) - self.aperture(2 * i + 1) for i in range(3)]
        x, y, z = map(jnp.divide, parts, sides)
        return jnp.sqrt(x * x + y * y + z * z)


def _share_under(normal: tuple[Array, ...], height: Array) -> Array:
    """Of a unit square or cube, by inclusion and exclusion of its corners."""
    parts, count = [jnp.maximum(jnp.abs(x), _LEAST_PART) for x in normal], len(normal)
    depth = sum(parts) / 2 - jnp.abs(height)
    total = jnp.zeros_like(height)
    for size in range(count):
        for corner in itertools.combinations(parts, size):
            total += (-1) ** size * jnp.maximum(depth - sum(corner), 0) ** count
    smaller = total / (math.factorial(count) * math.prod(parts))
    return jnp.where(height > 0, smaller, 1 - smaller)
