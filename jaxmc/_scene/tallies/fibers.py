"""Fibers that collect light from the surface."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import FINITE, POSITIVE, Rule, as_floats
from ..geometry import Geometry
from ..skin import touch
from .base import TOP, AbstractExitTally, Detail, Event, Tally

# In voxels. A smooth surface is never further from its staircase.
_FURTHEST_FROM_SKIN = math.sqrt(3) / 2


class FiberDetector(AbstractExitTally):
    """Fibers that touch the surface at right angles. They may overlap.

    On a volume with `outside`, a tip within a voxel of the skin is moved onto it, and
    the fiber stands along the normal of `Volume.nearest_skin`.

    Args:
        position: The center of a fiber's tip, on the surface: shape (3,), or
            (fibers, 3) for a result of shape (fibers,).
        radius: The core's radius: a scalar, or one for each fiber.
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
                f"`position` must have shape (3,) or (fibers, 3), but has {shape}."
            )
        for name in ("radius", "numerical_aperture"):
            if getattr(self, name).shape not in ((), self.shape):
                raise ValueError(
                    f"`{name}` must be a scalar or hold a value for each fiber, but "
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
        """The face that each fiber touches, or -1. An edge counts as top or bottom."""
        faces = jnp.full(self.shape, -1, jnp.int32)
        within = jnp.array(True)
        for i, axis in enumerate(geometry._axes, start=3 - len(geometry._axes)):
            x = axis.snap(self.position[..., i])
            faces = jnp.where(x == 0, 2 * i, faces)
            faces = jnp.where(x == axis.length, 2 * i + 1, faces)
            within &= (x >= 0) & (x <= axis.length)
        return jnp.where(within, faces, -1)

    def _prepared(self, geometry: Geometry) -> Tally:
        return self if geometry._outside is None else _on_skin(self, geometry)

    def _check_against(self, geometry: Geometry) -> Array:
        return jnp.all(self._faces(geometry) >= 0)

    def _details(self, geometry: Geometry) -> list[Detail]:
        axes = (0, 1) if len(geometry.shape) == 1 else (0, 1, 2)
        return [Detail(axes, self.radius.min())]

    def bin(self, event: Event, geometry: Geometry) -> Array:
        normal = jnp.arange(3, dtype=jnp.int32) == event.face // 2
        distance = sum(
            jnp.where(normal[i], 0, (self.position[..., i] - event.position[i]) ** 2)
            for i in range(3)
        )
        sine = jnp.sqrt(jnp.sum(jnp.where(normal, 0, event.direction**2)))
        n = jnp.where(event.face == TOP, geometry.n_above, geometry.n_below)
        return self._numbered(
            (self._faces(geometry) == event.face)
            & (distance < self.radius**2)
            & (n * jnp.minimum(sine, 1) <= self.numerical_aperture)
        )

    def _numbered(self, seen: Array) -> Array:
        fibers = jnp.arange(math.prod(self.shape), dtype=jnp.int32).reshape(self.shape)
        return jnp.where(seen, fibers, -1)


class FibersOnSkin(AbstractExitTally):
    """Each sees the voxel faces that look its way, within its radius of its axis."""

    fibers: FiberDetector
    tips: Array
    outward: Array
    touch: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fibers.shape

    def _check_against(self, geometry: Geometry) -> Array:
        return self.touch

    def _details(self, geometry: Geometry) -> list[Detail]:
        return self.fibers._details(geometry)

    def bin(self, event: Event, geometry: Geometry) -> Array:
        radius, aperture = self.fibers.radius, self.fibers.numerical_aperture
        axis = [self.outward[..., i] for i in range(3)]
        apart = [event.position[i] - self.tips[..., i] for i in range(3)]
        height = sum(map(jnp.multiply, apart, axis))
        aside = sum((x - height * u) ** 2 for x, u in zip(apart, axis, strict=True))
        facing = sum(
            jnp.where(event.face // 2 == i, u * event.direction[i], 0)
            for i, u in enumerate(axis)
        )
        # Skin may fall away by a radius across the core, and by a voxel on its steps.
        reach = radius + jnp.sqrt(sum(a.widths**2 for a in geometry._axes))
        cosine = sum(map(jnp.multiply, event.direction, axis))
        least_cosine = jnp.sqrt(jnp.maximum(1 - (aperture / geometry.n_above) ** 2, 0))
        return self.fibers._numbered(
            (event.face >= 0)
            & (facing > 0)
            & (aside < radius**2)
            & (jnp.abs(height) < reach)
            & ((cosine >= least_cosine) | (aperture >= geometry.n_above))
        )


@eqx.filter_jit
def _on_skin(fibers: FiberDetector, geometry: Geometry) -> FibersOnSkin:
    given = fibers.position
    found = jax.vmap(touch, (None, 0))(geometry, given.reshape(-1, 3))
    return FibersOnSkin(
        fibers,
        tips=found.position.reshape(given.shape),
        outward=-found.inward.reshape(given.shape),
        touch=jnp.all(found.voxels_away <= _FURTHEST_FROM_SKIN),
    )
