"""The sources of MCX that no public one equals. `sources.py` checks their fields."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._physics.directions import isotropic, normalize, on_circle, perpendiculars
from ..._scene import AbstractSource, Geometry
from ..._scene.discrete import Discrete
from ..._scene.sources.focus import focused

Ray = tuple[Array, Array]


def _turned(axis: Array, cosine: Array, sine: Array, uniform: Array) -> Array:
    first, second = perpendiculars(axis)
    x, y = on_circle(uniform)
    return cosine * axis + sine * (x * first + y * second)


class AsBorn(AbstractSource):
    """A source in which each photon starts where it is drawn, in tissue or not.

    It may also shine in all directions, or by Lambert's law about its own.
    """

    source: AbstractSource
    emission: str = eqx.field(static=True, default="beam")

    @property
    def n_uniforms(self) -> int:  # type: ignore[override]
        return self.source.n_uniforms + 2 * (self.emission != "beam")

    def _prepared(self, geometry: Geometry) -> AbstractSource:
        return AsBorn(self.source._prepared(geometry), self.emission)

    def sample(self, uniforms: Array, geometry: Geometry) -> Ray:
        used = self.source.n_uniforms
        position, direction = self.source.sample(uniforms[:used], geometry)
        if self.emission == "beam":
            return position, direction
        polar, azimuth = uniforms[used:]
        if self.emission == "isotropic":
            return position, isotropic(polar, azimuth)
        cosine, sine = jnp.sqrt(1 - polar), jnp.sqrt(polar)
        return position, _turned(normalize(direction), cosine, sine, azimuth)


class Fan(AbstractSource):
    """A point whose polar angle is uniform up to `width`.

    With `rayleigh`, each photon's `width` is scaled by a deviate of Rayleigh's law.
    """

    n_uniforms: ClassVar[int] = 3
    position: Array
    direction: Array
    width: Array
    rayleigh: bool = eqx.field(static=True)

    def sample(self, uniforms: Array, geometry: Geometry) -> Ray:
        angle = self.width * uniforms[0]
        if self.rayleigh:
            angle *= jnp.sqrt(-2 * jnp.log(uniforms[2]))
        turned = _turned(self.direction, jnp.cos(angle), jnp.sin(angle), uniforms[1])
        return self.position, turned


class Sector(AbstractSource):
    """The part of a ring between two azimuths, from `axes[0]` toward `axes[1]`."""

    n_uniforms: ClassVar[int] = 2
    position: Array
    direction: Array
    axes: Array
    radii: Array
    azimuths: Array
    focus: Array | None

    def sample(self, uniforms: Array, geometry: Geometry) -> Ray:
        (inner, outer), (first, last) = self.radii, self.azimuths
        radius = jnp.sqrt(inner**2 + uniforms[0] * (outer**2 - inner**2))
        angle = first + uniforms[1] * (last - first)
        offset = jnp.cos(angle) * self.axes[0] + jnp.sin(angle) * self.axes[1]
        offset *= radius
        return self.position + offset, focused(self.direction, offset, self.focus)


class PencilArray(AbstractSource):
    """Pencils evenly spaced along two edges, with the ends included."""

    n_uniforms: ClassVar[int] = 2
    corner: Array
    direction: Array
    edges: Array
    counts: Array
    focus: Array | None

    def sample(self, uniforms: Array, geometry: Geometry) -> Ray:
        last = self.counts - 1
        along = jnp.minimum(jnp.floor(uniforms * self.counts), last)
        along /= jnp.maximum(last, 1)
        offset = along[0] * self.edges[0] + along[1] * self.edges[1]
        from_center = offset - self.edges.sum(axis=0) / 2
        return self.corner + offset, focused(self.direction, from_center, self.focus)


class Brick(AbstractSource):
    """A pattern that fills a box, with its voxels drawn from `cells`."""

    n_uniforms: ClassVar[int] = 6
    corner: Array
    direction: Array
    side: Array
    image: Array
    focus: Array | None
    cells: Discrete | None = None

    def _prepared(self, geometry: Geometry) -> "Brick":
        return dataclasses.replace(self, cells=Discrete.of(self.image))

    def sample(self, uniforms: Array, geometry: Geometry) -> Ray:
        cell = (self.cells or Discrete.of(self.image)).sample(uniforms[:3])
        offset = (jnp.stack(cell).astype(float) + uniforms[3:]) * self.side
        from_center = offset - jnp.array(self.image.shape, float) * self.side / 2
        return self.corner + offset, focused(self.direction, from_center, self.focus)


class Line(AbstractSource):
    """A line that shines at right angles to itself, within an angle of `axes[0]`."""

    n_uniforms: ClassVar[int] = 2
    start: Array
    edge: Array
    axes: Array
    half_angle: Array

    def sample(self, uniforms: Array, geometry: Geometry) -> Ray:
        angle = self.half_angle * (2 * uniforms[1] - 1)
        direction = jnp.cos(angle) * self.axes[0] + jnp.sin(angle) * self.axes[1]
        return self.start + uniforms[0] * self.edge, direction


class SkewSlit(AbstractSource):
    """A slit whose direction gains a normal deviate times each of two `spreads`.

    Unlike a `Slit`'s, they need not be at right angles to it, and act before the focus.
    """

    n_uniforms: ClassVar[int] = 3
    start: Array
    direction: Array
    edge: Array
    spreads: Array
    focus: Array | None

    def sample(self, uniforms: Array, geometry: Geometry) -> Ray:
        x, y = on_circle(uniforms[1])
        tilt = x * self.spreads[0] + y * self.spreads[1]
        direction = self.direction + jnp.sqrt(-2 * jnp.log(uniforms[2])) * tilt
        direction = focused(direction, (uniforms[0] - 0.5) * self.edge, self.focus)
        return self.start + uniforms[0] * self.edge, direction
