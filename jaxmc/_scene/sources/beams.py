"""Sources that are symmetric about an axis."""

import abc
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import DIRECTION, FINITE, NONNEGATIVE, Rule, as_shaped
from ..._physics.directions import normalize, on_circle, perpendiculars
from ..geometry import Geometry, RoundAxis
from .base import DOWN, AbstractSource
from .focus import as_focus, focus_rules, focused

# Pi rounds up in float32.
_HALF_ANGLE = Rule(
    lambda angle: (angle >= 0) & (angle <= math.pi + 1e-6), "from 0 to pi, in radians"
)
_NO_WIDER = Rule(lambda excess: excess <= 0, "zero or less")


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
        # Else half of a tilted beam that is centered on the surface would be buried.
        return self._center(geometry)

    def _round_axis(self, geometry: Geometry) -> RoundAxis | None:
        is_own = type(self).__module__ == __name__
        return self._upright_axis(geometry) if is_own else None

    def _upright_axis(self, geometry: Geometry) -> RoundAxis:
        return RoundAxis(self._center(geometry)[:2], (self.direction[:2] == 0).all())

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

    def __init__(self, position: Any = None, direction: Any = DOWN) -> None:
        self._aim(position, direction)

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._center(geometry), self.direction

    def _anchor(self, geometry: Geometry) -> None:
        return None


class _Spot(_Beam):
    """A beam with a round profile, and one direction at each point of it."""

    n_uniforms: ClassVar[int] = 2
    focus: Array | None

    @abc.abstractmethod
    def _distance(self, uniform: Array) -> Array:
        """A photon's distance from the axis."""

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield from focus_rules(self.focus)

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        offset = self._across(self._distance(uniforms[0]), uniforms[1])
        direction = focused(self.direction, offset, self.focus)
        return self._center(geometry) + offset, direction


class Disk(_Spot):
    """A beam that is uniform over a circle at right angles to it.

    Args:
        position: The circle's center. The default is the middle of the top face.
        direction: Where it points.
        radius: The circle's radius.
        focus: How far along the axis the rays meet, or would without refraction. If
            negative, they diverge from that far behind. None is a collimated beam.
    """

    radius: Array

    def __init__(
        self,
        position: Any = None,
        direction: Any = DOWN,
        *,
        radius: Any,
        focus: Any = None,
    ) -> None:
        self._aim(position, direction)
        self.radius = as_shaped("radius", radius, ())
        self.focus = as_focus(focus)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield "radius", self.radius, NONNEGATIVE

    def _distance(self, uniform: Array) -> Array:
        return self.radius * jnp.sqrt(uniform)


class Ring(_Spot):
    """A beam that is uniform between two circles at right angles to it.

    Args:
        position: The circles' center. The default is the middle of the top face.
        direction: Where it points.
        radius: The outer radius.
        inner_radius: The inner radius. The default is `radius`: a ring of no width.
        focus: How far along the axis the rays meet, or would without refraction. If
            negative, they diverge from that far behind. None is a collimated beam.
    """

    radius: Array
    inner_radius: Array

    def __init__(
        self,
        position: Any = None,
        direction: Any = DOWN,
        *,
        radius: Any,
        inner_radius: Any = None,
        focus: Any = None,
    ) -> None:
        self._aim(position, direction)
        self.radius = as_shaped("radius", radius, ())
        self.inner_radius = as_shaped(
            "inner_radius", radius if inner_radius is None else inner_radius, ()
        )
        self.focus = as_focus(focus)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield "radius", self.radius, NONNEGATIVE
        yield "inner_radius", self.inner_radius, NONNEGATIVE
        with jax.ensure_compile_time_eval():
            excess = self.inner_radius - self.radius
        yield "inner_radius - radius", excess, _NO_WIDER

    def _distance(self, uniform: Array) -> Array:
        return jnp.sqrt((1 - uniform) * self.inner_radius**2 + uniform * self.radius**2)


class GaussianBeam(_Spot):
    """A beam whose irradiance is in proportion to exp(-2 r² / waist²).

    Its rays are straight: there is no diffraction, so a focus is a point.

    Args:
        position: A point on its axis. The default is the middle of the top face.
        direction: Where it points.
        waist: The radius at which the irradiance is 1/e² of its peak, at `position`.
        focus: How far along the axis the rays meet, or would without refraction. If
            negative, they diverge from that far behind. None is a collimated beam.
    """

    waist: Array

    def __init__(
        self,
        position: Any = None,
        direction: Any = DOWN,
        *,
        waist: Any,
        focus: Any = None,
    ) -> None:
        self._aim(position, direction)
        self.waist = as_shaped("waist", waist, ())
        self.focus = as_focus(focus)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield "waist", self.waist, NONNEGATIVE

    def _distance(self, uniform: Array) -> Array:
        return self.waist * jnp.sqrt(-jnp.log(uniform) / 2)


class Cone(_Beam):
    """A point that shines equally in all directions within a cone.

    Args:
        position: The apex. The default is the middle of the top face.
        direction: The cone's axis.
        half_angle: The angle from the axis to the cone's edge, in radians, before
            any refraction. Pi is a whole sphere.
    """

    n_uniforms: ClassVar[int] = 2
    half_angle: Array

    def __init__(
        self, position: Any = None, direction: Any = DOWN, *, half_angle: Any
    ) -> None:
        self._aim(position, direction)
        self.half_angle = as_shaped("half_angle", half_angle, ())

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield "half_angle", self.half_angle, _HALF_ANGLE

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        # 1 - cosine, in a form that keeps a narrow cone's digits.
        drop = 2 * jnp.sin(self.half_angle / 2) ** 2 * uniforms[0]
        across = self._across(jnp.sqrt(drop * (2 - drop)), uniforms[1])
        return self._center(geometry), (1 - drop) * normalize(self.direction) + across

    def _anchor(self, geometry: Geometry) -> None:
        return None


class Fiber(_Beam):
    """A multimode fiber: uniform radiance over its core and within its cone.

    It is the reciprocal of a `FiberDetector`.

    Args:
        position: The center of its tip. The default is the middle of the top face.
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
        direction: Any = DOWN,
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
