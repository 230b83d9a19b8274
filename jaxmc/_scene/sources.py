"""Light sources. Each has unit power."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .._checks import (
    DIRECTION,
    FINITE,
    NONNEGATIVE,
    Checked,
    Rule,
    as_floats,
    as_shaped,
)
from .._physics.directions import isotropic, normalize, on_circle, perpendiculars
from .discrete import Discrete
from .geometry import ON_PLANE, Geometry

_DOWN = (0.0, 0.0, 1.0)
_SOME_LIGHT = Rule(lambda power: (power > 0).any(), "above zero somewhere")


class AbstractSource(Checked):
    """Subclass this to add a source.

    Attributes:
        n_uniforms: How many random numbers `sample` gets. Set it on the class.
    """

    n_uniforms: ClassVar[int] = 4

    @abc.abstractmethod
    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        """Returns one photon's position and direction, each of shape (3,).

        A photon that starts on or outside the surface shines from outside. The
        direction need not be a unit vector.

        Args:
            uniforms: `n_uniforms` independent random numbers in (0, 1).
            geometry: The medium's size and indices.
        """

    def _prepared(self, geometry: Geometry) -> "AbstractSource":
        """The source with any tables built, once, outside the walk's loop."""
        return self

    def _anchor(self, geometry: Geometry) -> Array | None:
        """A point that settles for all photons whether they come from outside."""
        return None


class _Beam(AbstractSource):
    position: Array | None
    direction: Array

    def _aim(self, position: Any, direction: Any) -> None:
        self.position = (
            None if position is None else as_shaped("position", position, (3,))
        )
        self.direction = as_shaped("direction", direction, (3,))

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        if self.position is not None:
            yield "position", self.position, FINITE
        yield "direction", self.direction, DIRECTION

    def _center(self, geometry: Geometry) -> Array:
        return geometry.top_center if self.position is None else self.position

    def _anchor(self, geometry: Geometry) -> Array | None:
        # Else half of a tilted beam that is centred on the surface would be buried.
        return self._center(geometry)

    def _across(self, distance: Array, uniform: Array) -> Array:
        """A vector of this length at right angles to the beam."""
        first, second = perpendiculars(normalize(self.direction))
        cosine, sine = on_circle(uniform)
        return distance * (cosine * first + sine * second)


class Pencil(_Beam):
    """A beam of no width.

    Args:
        position: Where it starts. The default is the middle of the top face.
        direction: Where it points.
    """

    n_uniforms: ClassVar[int] = 0

    def __init__(self, position: Any = None, direction: Any = _DOWN) -> None:
        self._aim(position, direction)

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._center(geometry), self.direction

    def _anchor(self, geometry: Geometry) -> None:
        return None


class Disk(_Beam):
    """A collimated beam, uniform over a circle at right angles to it.

    Args:
        position: The circle's centre. The default is the middle of the top face.
        direction: Where it points.
        radius: The circle's radius.
    """

    n_uniforms: ClassVar[int] = 2
    radius: Array

    def __init__(
        self, position: Any = None, direction: Any = _DOWN, *, radius: Any
    ) -> None:
        self._aim(position, direction)
        self.radius = as_shaped("radius", radius, ())

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield "radius", self.radius, NONNEGATIVE

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        offset = self._across(self.radius * jnp.sqrt(uniforms[0]), uniforms[1])
        return self._center(geometry) + offset, self.direction


class GaussianBeam(_Beam):
    """A collimated beam whose irradiance is in proportion to exp(-2 r² / waist²).

    Args:
        position: A point on its axis. The default is the middle of the top face.
        direction: Where it points.
        waist: The radius at which the irradiance is 1/e² of its peak.
    """

    n_uniforms: ClassVar[int] = 2
    waist: Array

    def __init__(
        self, position: Any = None, direction: Any = _DOWN, *, waist: Any
    ) -> None:
        self._aim(position, direction)
        self.waist = as_shaped("waist", waist, ())

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield "waist", self.waist, NONNEGATIVE

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        distance = self.waist * jnp.sqrt(-jnp.log(uniforms[0]) / 2)
        offset = self._across(distance, uniforms[1])
        return self._center(geometry) + offset, self.direction


class Fiber(_Beam):
    """A multimode fibre: uniform radiance over its core and within its cone.

    It is the reciprocal of a `FiberDetector`.

    Args:
        position: The centre of its tip. The default is the middle of the top face.
        direction: Its axis.
        radius: The core's radius.
        numerical_aperture: n sin(half-angle), with the index n at the tip: that
            outside, unless the tip is buried. From n up it fills a hemisphere.
    """

    radius: Array
    numerical_aperture: Array

    def __init__(
        self,
        position: Any = None,
        direction: Any = _DOWN,
        *,
        radius: Any,
        numerical_aperture: Any,
    ) -> None:
        self._aim(position, direction)
        self.radius = as_shaped("radius", radius, ())
        self.numerical_aperture = as_shaped(
            "numerical_aperture", numerical_aperture, ()
        )

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield "radius", self.radius, NONNEGATIVE
        yield "numerical_aperture", self.numerical_aperture, NONNEGATIVE

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        center, axis = self._center(geometry), normalize(self.direction)
        n = geometry.refractive_index(center, axis)
        sine = jnp.minimum(self.numerical_aperture / n, 1) * jnp.sqrt(uniforms[2])
        return (
            center + self._across(self.radius * jnp.sqrt(uniforms[0]), uniforms[1]),
            jnp.sqrt(1 - sine**2) * axis + self._across(sine, uniforms[3]),
        )


class IsotropicPoint(AbstractSource):
    """A point that shines equally in all directions.

    Args:
        position: The point.
    """

    n_uniforms: ClassVar[int] = 2
    position: Array

    def __init__(self, position: Any) -> None:
        self.position = as_shaped("position", position, (3,))

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield "position", self.position, FINITE

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self.position, isotropic(uniforms[0], uniforms[1])


class _Sheet(AbstractSource):
    corner: Array
    edge1: Array
    edge2: Array
    direction: Array

    def _span(self, corner: Any, edge1: Any, edge2: Any, direction: Any) -> None:
        self.corner = as_shaped("corner", corner, (3,))
        self.edge1 = as_shaped("edge1", edge1, (3,))
        self.edge2 = as_shaped("edge2", edge2, (3,))
        self.direction = as_shaped("direction", direction, (3,))

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield "corner", self.corner, FINITE
        yield "edge1", self.edge1, FINITE
        yield "edge2", self.edge2, FINITE
        yield "direction", self.direction, DIRECTION

    def _ray(self, along1: Array, along2: Array) -> tuple[Array, Array]:
        return self.corner + along1 * self.edge1 + along2 * self.edge2, self.direction


class Rectangle(_Sheet):
    """A collimated beam, uniform over a rectangle or any parallelogram.

    Args:
        corner: One corner.
        edge1: The vector from there along one side.
        edge2: The vector along the other.
        direction: Where the light goes.
    """

    n_uniforms: ClassVar[int] = 2

    def __init__(
        self, corner: Any, edge1: Any, edge2: Any, direction: Any = _DOWN
    ) -> None:
        self._span(corner, edge1, edge2, direction)

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._ray(uniforms[0], uniforms[1])


class Pattern(_Sheet):
    """An image projected from a rectangle, scaled to unit power.

    Args:
        corner: The outer corner of pixel `[0, 0]`.
        edge1: The side along which the image's first index runs.
        edge2: The side along which its second runs.
        direction: Where the light goes.
        image: The pixels' relative power, a 2-D array.
    """

    image: Array

    def __init__(
        self, corner: Any, edge1: Any, edge2: Any, direction: Any = _DOWN, *, image: Any
    ) -> None:
        self._span(corner, edge1, edge2, direction)
        self.image = as_floats("image", image)
        if self.image.ndim != 2:
            raise ValueError(f"`image` must be 2-D, but has shape {self.image.shape}.")

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield "image", self.image, NONNEGATIVE
        yield "image", self.image, _SOME_LIGHT

    def _prepared(self, geometry: Geometry) -> AbstractSource:
        return _Pixels(self, Discrete.of(self.image))

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._prepared(geometry).sample(uniforms, geometry)


class _Pixels(AbstractSource):
    pattern: Pattern
    pixels: Discrete

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        row, column = self.pixels.sample(uniforms[:2])
        rows, columns = self.pattern.image.shape
        return self.pattern._ray(
            (row.astype(float) + uniforms[2]) / rows,
            (column.astype(float) + uniforms[3]) / columns,
        )


class EmittingVolume(AbstractSource):
    """Cells that glow, each uniformly and in all directions, scaled to unit power.

    In a slab the light starts on the z axis.

    Args:
        power: Each cell's relative power, in the medium's shape. For a density,
            multiply by the layers' thickness.
    """

    n_uniforms: ClassVar[int] = 8
    power: Array

    def __init__(self, power: Any) -> None:
        self.power = as_floats("power", power)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield "power", self.power, NONNEGATIVE
        yield "power", self.power, _SOME_LIGHT

    def _prepared(self, geometry: Geometry) -> AbstractSource:
        if self.power.shape != geometry.shape:
            raise ValueError(
                f"`power` has shape {self.power.shape}, but the medium has "
                f"{geometry.shape}."
            )
        return _Cells(Discrete.of(self.power))

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._prepared(geometry).sample(uniforms, geometry)


class _Cells(AbstractSource):
    n_uniforms: ClassVar[int] = 8
    cells: Discrete

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        ndim = len(geometry._axes)
        cell = self.cells.sample(uniforms[:ndim])
        position = [jnp.zeros(())] * (3 - ndim)
        for i, (axis, index) in enumerate(zip(geometry._axes, cell, strict=True)):
            low, high = axis.edge(index), axis.edge(index + 1)
            # Off the walls, where a photon would count as in the next cell.
            inner = low * (1 + 2 * ON_PLANE), high * (1 - 2 * ON_PLANE)
            position.append(jnp.clip(low + uniforms[3 + i] * (high - low), *inner))
        return jnp.stack(position), isotropic(uniforms[6], uniforms[7])
