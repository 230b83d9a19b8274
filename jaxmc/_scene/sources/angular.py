"""A source whose intensity by angle comes from a table."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import NONNEGATIVE, RISING, Rule, as_row, as_shaped
from ..._physics.directions import normalize
from ..discrete import Discrete, Row
from ..geometry import Geometry, RoundAxis
from .base import DOWN, SOME_LIGHT, AbstractSource
from .beams import _Beam

# The table is cut into at least so many cones, each of one intensity.
_CONES = 1024
# Pi rounds up in float32.
_ANGLES = Rule(lambda x: (x >= 0) & (x <= math.pi + 1e-6), "from 0 to pi, in radians")


class Lamp(_Beam):
    """A point or a disk with a measured angular profile, such as an LED or a bundle.

    Args:
        position: Its center. The default is the middle of the top face.
        direction: Its axis.
        angles: Rising angles from the axis, in radians, before any refraction.
        intensity: The relative power per solid angle at each, as a data sheet gives it.
            It is linear between them, and zero beyond. `cos(angles)` is Lambert's law.
        radius: That of the disk, at right angles to the axis.
    """

    n_uniforms: ClassVar[int] = 5
    angles: Array
    intensity: Array
    radius: Array

    def __init__(
        self,
        position: Any = None,
        direction: Any = DOWN,
        *,
        angles: Any,
        intensity: Any,
        radius: Any = 0.0,
    ) -> None:
        self._aim(position, direction)
        self.angles = as_row("angles", angles)
        intensity = as_shaped("intensity", intensity, self.angles.shape)
        with jax.ensure_compile_time_eval():  # The cosine of pi / 2 may round below 0.
            is_zero = jnp.abs(intensity) < 1e-6 * intensity.max()
            self.intensity = jnp.where(is_zero, jnp.maximum(intensity, 0), intensity)
        self.radius = as_shaped("radius", radius, ())

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield from super()._rules()
        yield "angles", self.angles, _ANGLES
        yield "angles", self.angles, RISING
        yield "intensity", self.intensity, NONNEGATIVE
        yield "intensity", self.intensity, SOME_LIGHT
        yield "radius", self.radius, NONNEGATIVE

    def _round_axis(self, geometry: Geometry) -> RoundAxis | None:
        return self._upright_axis(geometry) if type(self) is Lamp else None

    def _prepared(self, geometry: Geometry) -> AbstractSource:
        gaps = len(self.angles) - 1
        parts = -(-_CONES // gaps)
        steps = jnp.arange(gaps * parts + 1, dtype=float) / parts
        edges = jnp.interp(steps, jnp.arange(gaps + 1, dtype=float), self.angles)
        middles, widths = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)
        powers = jnp.interp(middles, self.angles, self.intensity) * jnp.sin(middles)
        return _Cones(
            self, Discrete.of(powers * widths), Row(2 * jnp.sin(edges / 2) ** 2)
        )

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._prepared(geometry).sample(uniforms, geometry)


class _Cones(AbstractSource):
    n_uniforms: ClassVar[int] = 5
    lamp: Lamp
    cones: Discrete
    drops: Row  # 1 - cosine, at their edges

    def _anchor(self, geometry: Geometry) -> Array | None:
        return self.lamp._anchor(geometry)

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        lamp, (cone,) = self.lamp, self.cones.sample(uniforms[:1])
        low, high = self.drops.at(cone), self.drops.at(cone + 1)
        drop = jnp.minimum(low + uniforms[1] * (high - low), 2)
        across = lamp._across(jnp.sqrt(drop * (2 - drop)), uniforms[2])
        offset = lamp._across(lamp.radius * jnp.sqrt(uniforms[3]), uniforms[4])
        direction = (1 - drop) * normalize(lamp.direction) + across
        return lamp._center(geometry) + offset, direction
