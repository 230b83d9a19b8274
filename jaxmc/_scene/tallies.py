"""Tallies: measurements that `simulate` makes on request.

Each bin holds a fraction of the source's power.
"""

import abc
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._checks import FINITE, POSITIVE, Checked, Rule, as_floats, as_shaped
from .bins import EDGES, Bins, joint_index
from .geometry import Geometry
from .media import as_shape

FACES = ("-x", "+x", "-y", "+y", "top", "bottom")
_TOP, _BOTTOM = FACES.index("top"), FACES.index("bottom")
_ANGLES = Rule(
    lambda edges: (edges[:-1] < math.pi / 2).all(),
    "in radians, with every bin starting below pi / 2",
)


class Event(eqx.Module):
    """One photon leaving the medium, or being partly absorbed. jaxmc makes it.

    Attributes:
        position: Where, of shape (3,).
        direction: The unit direction of travel; after refraction, for an exit.
        face: For an exit, 0 to 5 for the faces -x, +x, -y, +y, top and bottom.
            For absorption, -1.
    """

    position: Array
    direction: Array
    face: Array


class Tally(Checked):
    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""

    @abc.abstractmethod
    def bin(self, event: Event, geometry: Geometry) -> Array:
        """Returns the event's index in the flattened result, or -1 for none.

        An array of indices adds the power to each of them.
        """

    def _check_against(self, geometry: Geometry) -> Array | bool:
        """Raises, or returns false if traced, where the tally cannot fit the medium."""
        return True


class AbstractExitTally(Tally):
    """Subclass this to bin the light that leaves. Specular light is not included.

    Define the property `shape` and the method `bin(event, geometry)`. It returns
    the `Event`'s index in the flattened result, or -1 to leave it out.
    """


class AbstractAbsorptionTally(Tally):
    """Subclass this to bin absorbed power, with the methods of `AbstractExitTally`."""


def _bins(name: str, edges: Any) -> Bins | None:
    return None if edges is None else Bins(name, edges)


def _center(center: Any) -> Array | None:
    return None if center is None else as_shaped("center", center, (2,))


def _radius(event: Event, center: Array | None, geometry: Geometry) -> Array:
    x, y = geometry.top_center[:2] if center is None else center
    return jnp.sqrt((event.position[0] - x) ** 2 + (event.position[1] - y) ** 2)


class _ThroughFace(AbstractExitTally):
    _face: ClassVar[int]
    _radii: Bins | None
    _angles: Bins | None
    center: Array | None

    def _divide(self, radii: Any, angles: Any, center: Any) -> None:
        self._radii, self._angles = _bins("radii", radii), _bins("angles", angles)
        self.center = _center(center)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        if self._radii:
            yield "radii", self._radii.edges, EDGES
        if self._angles:
            yield "angles", self._angles.edges, EDGES
            yield "angles", self._angles.edges, _ANGLES
        if self.center is not None:
            yield "center", self.center, FINITE

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(bins.count for bins in (self._radii, self._angles) if bins)

    def bin(self, event: Event, geometry: Geometry) -> Array:
        indices = []
        if self._radii:
            indices.append(self._radii.find(_radius(event, self.center, geometry)))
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

    _face: ClassVar[int] = _TOP

    def __init__(
        self, *, radii: Any = None, angles: Any = None, center: Any = None
    ) -> None:
        self._divide(radii, angles, center)


class Transmittance(_ThroughFace):
    """Light that leaves by the bottom face, unscattered light included.

    Its arguments are those of `Reflectance`.
    """

    _face: ClassVar[int] = _BOTTOM

    def __init__(
        self, *, radii: Any = None, angles: Any = None, center: Any = None
    ) -> None:
        self._divide(radii, angles, center)


class Absorption(AbstractAbsorptionTally):
    """Absorbed power by radius, depth or both. The bins need not follow the cells.

    Args:
        radii: Edges of rings. The last may be infinite.
        depths: Edges along z, likewise.
        center: The rings' (x, y). The default is the middle of the top face.
    """

    _radii: Bins | None
    _depths: Bins | None
    center: Array | None

    def __init__(
        self, *, radii: Any = None, depths: Any = None, center: Any = None
    ) -> None:
        self._radii, self._depths = _bins("radii", radii), _bins("depths", depths)
        self.center = _center(center)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        for name, bins in (("radii", self._radii), ("depths", self._depths)):
            if bins:
                yield name, bins.edges, EDGES
        if self.center is not None:
            yield "center", self.center, FINITE

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(bins.count for bins in (self._radii, self._depths) if bins)

    def bin(self, event: Event, geometry: Geometry) -> Array:
        indices = []
        if self._radii:
            indices.append(self._radii.find(_radius(event, self.center, geometry)))
        if self._depths:
            indices.append(self._depths.find(jnp.maximum(event.position[2], 0)))
        return joint_index(indices, self.shape)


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

    def bin(self, event: Event, geometry: Geometry) -> Array:
        face = _face_number(self.face)
        fractions = event.position / geometry.size
        along = [fractions[axis] for axis in range(3) if axis != face // 2]
        indices = [
            jnp.clip(fraction * count, 0, count - 1).astype(jnp.int32)
            for fraction, count in zip(along, self.pixels, strict=True)
        ]
        return jnp.where(event.face == face, joint_index(indices, self.pixels), -1)


class FiberDetector(AbstractExitTally):
    """Fibres that touch the surface at right angles. They may overlap.

    Args:
        position: The centre of a fibre's tip, on the surface: shape (3,), or
            (fibres, 3) for a result of shape (fibres,).
        radius: The core's radius: a scalar, or one for each fibre.
        numerical_aperture: n sin(half-angle), with the index n outside. From n up,
            and by default, all angles are accepted.
    """

    position: Array
    radius: Array
    numerical_aperture: Array

    def __init__(
        self, position: Any, *, radius: Any, numerical_aperture: Any = math.inf
    ) -> None:
        self.position = as_floats("position", position)
        self.radius = as_floats("radius", radius)
        self.numerical_aperture = as_floats("numerical_aperture", numerical_aperture)
        shape = self.position.shape
        if len(shape) not in (1, 2) or shape[-1] != 3 or 0 in shape:
            raise ValueError(
                f"`position` must have shape (3,) or (fibres, 3), but has {shape}."
            )
        for name in ("radius", "numerical_aperture"):
            if getattr(self, name).shape not in ((), self.shape):
                raise ValueError(
                    f"`{name}` must be a scalar or hold a value for each fibre, but "
                    f"has shape {getattr(self, name).shape}."
                )

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield "position", self.position, FINITE
        yield "radius", self.radius, POSITIVE
        above_zero = Rule(lambda aperture: aperture > 0, "positive")
        yield "numerical_aperture", self.numerical_aperture, above_zero

    @property
    def shape(self) -> tuple[int, ...]:
        return self.position.shape[:-1]

    def _faces(self, geometry: Geometry) -> Array:
        """The face that each fibre touches, or -1. An edge counts as top or bottom."""
        faces = jnp.full(self.shape, -1, jnp.int32)
        within = jnp.array(True)
        for i, axis in enumerate(geometry._axes, start=3 - len(geometry._axes)):
            x = axis.snap(self.position[..., i])
            faces = jnp.where(x == 0, 2 * i, faces)
            faces = jnp.where(x == axis.length, 2 * i + 1, faces)
            within &= (x >= 0) & (x <= axis.length)
        return jnp.where(within, faces, -1)

    def _check_against(self, geometry: Geometry) -> Array:
        return jnp.all(self._faces(geometry) >= 0)

    def bin(self, event: Event, geometry: Geometry) -> Array:
        normal = jnp.arange(3, dtype=jnp.int32) == event.face // 2
        distance = sum(
            jnp.where(normal[i], 0, (self.position[..., i] - event.position[i]) ** 2)
            for i in range(3)
        )
        sine = jnp.sqrt(jnp.sum(jnp.where(normal, 0, event.direction**2)))
        n = jnp.where(event.face == _TOP, geometry.n_above, geometry.n_below)
        seen = (
            (self._faces(geometry) == event.face)
            & (distance < self.radius**2)
            & (n * jnp.minimum(sine, 1) <= self.numerical_aperture)
        )
        fibers = jnp.arange(math.prod(self.shape), dtype=jnp.int32).reshape(self.shape)
        return jnp.where(seen, fibers, -1)
