"""Tallies of the light that leaves by one face."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import FINITE, Rule, as_row
from ..._physics.directions import turned_by
from ..bins import Bins, joint_index
from ..geometry import Geometry
from ..media import as_shape
from .base import BOTTOM, FACES, TOP, AbstractExitTally, Detail, Event
from .rings import optional_bins, optional_center, radius_of, reach_of

_ANGLES = Rule(
    lambda edges: (edges[:-1] < math.pi / 2).all(),
    "in radians, with every bin starting below pi / 2",
)


class _ThroughFace(AbstractExitTally):
    _face: ClassVar[int]
    _radii: Bins | None
    _angles: Bins | None
    center: Array | None

    def _divide(self, radii: Any, angles: Any, center: Any) -> None:
        self._radii, self._angles = (
            optional_bins("radii", radii),
            optional_bins("angles", angles),
        )
        self.center = optional_center(center)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        if self._radii:
            yield from self._radii.rules("radii")
        if self._angles:
            yield from self._angles.rules("angles")
            yield "angles", self._angles.edges, _ANGLES
        if self.center is not None:
            yield "center", self.center, FINITE

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(bins.count for bins in (self._radii, self._angles) if bins)

    def _details(self, geometry: Geometry) -> list[Detail]:
        return [Detail((0, 1), self._radii.mean_width)] if self._radii else []

    def _reach(self, center: Array) -> Array | None:
        return reach_of(self._radii, self.center, center)

    def bin(self, event: Event, geometry: Geometry) -> Array:
        indices = []
        if self._radii:
            indices.append(self._radii.find(radius_of(event, self.center, geometry)))
        if self._angles:
            x, y, z = event.direction
            angle = jnp.arctan2(jnp.sqrt(x * x + y * y), jnp.abs(z))
            # Rounding must not push grazing light past an edge at pi / 2.
            indices.append(self._angles.find(jnp.minimum(angle, 1.57079)))
        return jnp.where(event.face == self._face, joint_index(indices, self.shape), -1)


class Reflectance(_ThroughFace):
    """Diffuse light that leaves by the top face, by radius, angle or both.

    Args:
        radii: Edges of rings. The last may be infinite.
        angles: Edges of the angle to the normal, outside the medium, in radians.
        center: The rings' (x, y). The default is the middle of the face.
    """

    _face: ClassVar[int] = TOP

    def __init__(
        self, *, radii: Any = None, angles: Any = None, center: Any = None
    ) -> None:
        self._divide(radii, angles, center)


class Transmittance(_ThroughFace):
    """Light that leaves by the bottom face, unscattered light included.

    Its arguments are those of `Reflectance`.
    """

    _face: ClassVar[int] = BOTTOM

    def __init__(
        self, *, radii: Any = None, angles: Any = None, center: Any = None
    ) -> None:
        self._divide(radii, angles, center)


class SpatialFrequencyReflectance(AbstractExitTally):
    """Diffuse light that leaves by the top face, times cos(2 pi f (x - center)).

    For a `Pencil` on a slab, this is the reflectance under light that varies along x
    as a sine wave of frequency f, as in spatial frequency domain imaging.

    Args:
        frequencies: A 1-D array, in cycles for each unit of length.
        center: The (x, y) of the wave's crest. The default is the middle of the face.
    """

    frequencies: Array
    center: Array | None

    def __init__(self, frequencies: Any, *, center: Any = None) -> None:
        self.frequencies = as_row("frequencies", frequencies)
        self.center = optional_center(center)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield "frequencies", self.frequencies, FINITE
        if self.center is not None:
            yield "center", self.center, FINITE

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frequencies.shape

    @property
    def _sums_shape(self) -> tuple[int, ...]:
        return (1, *self.shape)

    def _details(self, geometry: Geometry) -> list[Detail]:
        return [Detail((0,), 1 / (2 * math.pi * jnp.abs(self.frequencies).max()))]

    def _reach(self, center: Array) -> None:
        return None

    def bin(self, event: Event, geometry: Geometry) -> Array:
        return jnp.where(event.face == TOP, 0, -1)

    def _weights(self, event: Event, geometry: Geometry) -> Array:
        center = geometry.top_center if self.center is None else self.center
        return turned_by(self.frequencies * (event.position[0] - center[0]))[0]


def _face_number(face: str) -> int:
    if face not in FACES:
        raise ValueError(f"`face` must be one of {FACES}, not {face!r}.")
    return FACES.index(face)


class FaceImage(AbstractExitTally):
    """The light that leaves a face of a volume, by pixel.

    The image's axes are the face's two, in the order x, y, z.

    Args:
        face: `"top"`, `"bottom"`, `"-x"`, `"+x"`, `"-y"` or `"+y"`.
        pixels: The number of pixels along each of the two axes.
    """

    face: str = eqx.field(static=True)
    pixels: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, face: str = "top", *, pixels: tuple[int, int]) -> None:
        _face_number(face)
        self.face, self.pixels = face, as_shape("pixels", pixels, 2)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels

    def _check_against(self, geometry: Geometry) -> bool:
        if len(geometry.shape) != 3:
            raise ValueError(
                "`FaceImage` needs a Volume, as a slab's faces have no edges. Use "
                "Reflectance or Transmittance."
            )
        return True

    def _details(self, geometry: Geometry) -> list[Detail]:
        axes = [axis for axis in range(3) if axis != _face_number(self.face) // 2]
        return [
            Detail((axis,), geometry.size[axis] / count)
            for axis, count in zip(axes, self.pixels, strict=True)
            if count > 1
        ]

    def bin(self, event: Event, geometry: Geometry) -> Array:
        face = _face_number(self.face)
        fractions = event.position / geometry.size
        along = [fractions[axis] for axis in range(3) if axis != face // 2]
        indices = [
            jnp.clip(fraction * count, 0, count - 1).astype(jnp.int32)
            for fraction, count in zip(along, self.pixels, strict=True)
        ]
        return jnp.where(event.face == face, joint_index(indices, self.pixels), -1)
