"""Fibers that collect light from the surface."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._checks import FINITE, POSITIVE, Rule, as_floats
from ..._internals.tracing import is_traced
from ..._physics.directions import normalize
from ..geometry import Geometry, RoundAxis
from ..skin import nearest, touch
from .base import TOP, AbstractExitTally, Detail, Event, Tally
from .symmetry import Pair, covered_share, turn_toward, turned

# In voxels. A smooth surface is never further from its staircase.
_FURTHEST_FROM_SKIN = math.sqrt(3) / 2
_DIRECTIONS = Rule(
    lambda x: (abs(x) < math.inf).all() & (x != 0).any(-1).all(), "finite and not zero"
)


class FiberDetector(AbstractExitTally):
    """Fibers that touch the surface. They may overlap.

    On a volume with `outside`, a tip within a voxel of the skin is moved onto it, and
    the fiber stands along the normal of `Volume.nearest_skin`. On a slab under an
    upright round source, a fiber counts all of the light at its distance, by the share
    of that ring which it covers. That has the same mean, and far less noise.

    Args:
        position: The center of a fiber's tip, on the surface: shape (3,), or
            (fibers, 3) for a result of shape (fibers,).
        radius: The core's radius: a scalar, or one for each fiber.
        numerical_aperture: n sin(half-angle), with the index n outside. From n up,
            and by default, all angles are accepted.
        direction: The axis, which points into the medium as that of a `Fiber` does:
            shape (3,), or one for each fiber. The default is at right angles to the
            surface. A tilted fiber sees the surface within `radius` of its axis.
    """

    position: Array
    radius: Array
    numerical_aperture: Array
    direction: Array | None
    _axis: RoundAxis | None

    def __init__(
        self,
        position: Any,
        *,
        radius: Any,
        numerical_aperture: Any = math.inf,
        direction: Any = None,
    ) -> None:
        self.position = as_floats("position", position)
        self.radius = as_floats("radius", radius)
        self.numerical_aperture = as_floats("numerical_aperture", numerical_aperture)
        self.direction = (
            None if direction is None else as_floats("direction", direction)
        )
        self._axis, shape = None, self.position.shape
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
        if self.direction is not None and self.direction.shape not in ((3,), shape):
            raise ValueError(
                "`direction` must have shape (3,) or that of `position`, but has "
                f"{self.direction.shape}."
            )

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        yield "position", self.position, FINITE
        yield "radius", self.radius, POSITIVE
        above_zero = Rule(lambda aperture: aperture > 0, "positive")
        yield "numerical_aperture", self.numerical_aperture, above_zero
        if self.direction is not None:
            yield "direction", self.direction, _DIRECTIONS

    @property
    def shape(self) -> tuple[int, ...]:
        return self.position.shape[:-1]

    @property
    def _fibers(self) -> tuple[Array, Array]:
        radii = jnp.broadcast_to(self.radius, self.shape)
        return self.position.reshape(-1, 3), radii.ravel()

    def _reach(self, center: Array) -> Array:
        tips, radii = self._fibers
        return jnp.max(jnp.linalg.norm(tips[:, :2] - center[None], axis=1) + radii)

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

    def _about(self, axis: RoundAxis) -> Tally:
        if type(self) is not FiberDetector:
            return self  # A user's subclass may bin in any way.
        return eqx.tree_at(lambda x: x._axis, self, axis, is_leaf=lambda x: x is None)

    def _check_against(self, geometry: Geometry) -> Array:
        faces = self._faces(geometry)
        sign = jnp.where(faces % 2 == 1, 1.0, -1.0)
        normal = jax.nn.one_hot(faces // 2, 3) * sign[..., None]
        return self._tilted_into(normal, jnp.all(faces >= 0))

    def _tilted_into(self, normal: Array, touch: Array) -> Array:
        """`touch`, if each fiber also points into a surface of this outward normal."""
        if self.direction is None:
            return touch
        enters = jnp.all(jnp.sum(self._outward * normal, -1) > 0)
        if not is_traced((enters, touch)) and touch and not enters:
            raise ValueError(
                "`tallies`: the `direction` of a FiberDetector must point into the "
                "medium, as that of a Fiber does. z runs into it from the top."
            )
        return touch & enters

    @property
    def _outward(self) -> Array:
        """The unit axis of each tilted fiber."""
        assert self.direction is not None
        rows = jnp.broadcast_to(self.direction, self.position.shape).reshape(-1, 3)
        return -jax.vmap(normalize)(rows).reshape(self.position.shape)

    def _details(self, geometry: Geometry) -> list[Detail]:
        axes = (0, 1) if len(geometry.shape) == 1 else (0, 1, 2)
        return [Detail(axes, self.radius.min())]

    def _about_axis(self, event: Event) -> tuple[Pair, Pair, Array]:
        """The event and the tips from the axis, and the share of its ring near each."""
        assert self._axis is not None
        x, y = self._axis.center
        point = event.position[0] - x, event.position[1] - y
        tips = self.position[..., 0] - x, self.position[..., 1] - y
        slant = 1 if self.direction is None else jnp.abs(self._outward[..., 2])
        return point, tips, covered_share(point, tips, self.radius / slant)

    def _shares(self, event: Event, geometry: Geometry) -> Array | None:
        if self._axis is None:
            return None
        return jnp.where(self._axis.holds, self._about_axis(event)[2], 1)

    def _as_seen(self, event: Event, chosen: Array) -> Event:
        """Turned about the axis, into that fiber."""
        if self._axis is None:
            return event
        point, tips, share = self._about_axis(event)
        x, y, share = (jnp.sum(jnp.where(chosen, v.ravel(), 0)) for v in (*tips, share))
        turn = turn_toward(point, (x, y), share)
        place = self._axis.center + jnp.stack(turned(point, turn))
        heading = jnp.stack(turned((event.direction[0], event.direction[1]), turn))
        position, direction = (
            jnp.where(self._axis.holds, jnp.append(new, old[2]), old)
            for new, old in ((place, event.position), (heading, event.direction))
        )
        return Event(position, direction, event.face, event._path)

    def bin(self, event: Event, geometry: Geometry) -> Array:
        n = jnp.where(event.face == TOP, geometry.n_above, geometry.n_below)
        test = self._upright if self.direction is None else self._tilted
        return self._numbered((self._faces(geometry) == event.face) & test(event, n))

    def _upright(self, event: Event, n: Array) -> Array:
        normal = jnp.arange(3, dtype=jnp.int32) == event.face // 2
        distance = sum(
            jnp.where(normal[i], 0, (self.position[..., i] - event.position[i]) ** 2)
            for i in range(3)
        )
        is_under = distance < self.radius**2
        if self._axis is not None:
            is_under = jnp.where(
                self._axis.holds, self._about_axis(event)[2] > 0, is_under
            )
        sine = jnp.sqrt(jnp.sum(jnp.where(normal, 0, event.direction**2)))
        return is_under & (n * jnp.minimum(sine, 1) <= self.numerical_aperture)

    def _tilted(self, event: Event, n: Array) -> Array:
        apart = [event.position[i] - self.position[..., i] for i in range(3)]
        heading = list(event.direction)
        if self._axis is not None:
            point, tips, share = self._about_axis(event)
            turn = turn_toward(point, tips, share)
            moved, aimed = turned(point, turn), turned((heading[0], heading[1]), turn)
            for i in range(2):
                apart[i] = jnp.where(self._axis.holds, moved[i] - tips[i], apart[i])
                heading[i] = jnp.where(self._axis.holds, aimed[i], heading[i])
        return self._accepts(self._outward, apart, heading, n)[0]

    def _accepts(
        self, outward: Array, apart: list[Array], heading: list[Array], n: Array
    ) -> tuple[Array, Array]:
        """Whether a ray is within a core and its cone, and its height over the tip."""
        axis = [outward[..., i] for i in range(3)]
        height = sum(map(jnp.multiply, apart, axis), start=jnp.zeros(()))
        aside = sum((x - height * u) ** 2 for x, u in zip(apart, axis, strict=True))
        cosine, aperture = (
            sum(map(jnp.multiply, heading, axis)),
            self.numerical_aperture,
        )
        least_cosine = jnp.sqrt(jnp.maximum(1 - (aperture / n) ** 2, 0))
        # A step of the skin may send light past an upright fiber's plane.
        takes_all = (aperture >= n) & (self.direction is None)
        return (aside < self.radius**2) & ((cosine >= least_cosine) | takes_all), height

    def _numbered(self, seen: Array) -> Array:
        fibers = jnp.arange(math.prod(self.shape), dtype=jnp.int32).reshape(self.shape)
        return jnp.where(seen, fibers, -1)


class FibersOnSkin(AbstractExitTally):
    """Each sees the skin that looks its way, within its radius of its axis."""

    fibers: FiberDetector
    tips: Array
    outward: Array
    touch: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.fibers.shape

    @property
    def _fibers(self) -> tuple[Array, Array]:
        return self.tips.reshape(-1, 3), self.fibers._fibers[1]

    def _check_against(self, geometry: Geometry) -> Array:
        return self.fibers._tilted_into(self.outward, self.touch.all())

    def _details(self, geometry: Geometry) -> list[Detail]:
        return self.fibers._details(geometry)

    def bin(self, event: Event, geometry: Geometry) -> Array:
        fibers = self.fibers
        axis = self.outward if fibers.direction is None else fibers._outward
        apart = [event.position[i] - self.tips[..., i] for i in range(3)]
        seen, height = fibers._accepts(
            axis, apart, list(event.direction), geometry.n_above
        )
        # On smooth skin, a face says only roughly where the light's own plane looks.
        looks = axis if geometry._planes is None else self.outward
        facing = sum(
            jnp.where(event.face // 2 == i, looks[..., i], 0) for i in range(3)
        )
        facing = jnp.where(event.face % 2 == 1, facing, -facing)
        # Skin may fall away by a radius across the core, and by a voxel on its steps.
        reach = fibers.radius + jnp.sqrt(sum(a.widths**2 for a in geometry._axes))
        if fibers.direction is not None:
            reach /= jnp.sum(axis * self.outward, -1)
        return fibers._numbered(
            seen & (event.face >= 0) & (facing > 0) & (jnp.abs(height) < reach)
        )


@eqx.filter_jit
def _on_skin(fibers: FiberDetector, geometry: Geometry) -> FibersOnSkin:
    given = fibers.position
    found = jax.vmap(touch, (None, 0))(geometry, given.reshape(-1, 3))
    return FibersOnSkin(
        fibers,
        tips=found.position.reshape(given.shape),
        outward=-found.inward.reshape(given.shape),
        touch=found.voxels_away <= _FURTHEST_FROM_SKIN,
    )


def stray_fiber(given: FiberDetector, prepared: Tally, geometry: Geometry) -> str:
    """Says which is the first that is off the surface, and by how far."""
    on_skin = isinstance(prepared, FibersOnSkin)
    touches = prepared.touch if on_skin else given._faces(geometry) >= 0  # type: ignore[attr-defined]
    strays = np.flatnonzero(~np.asarray(touches))
    point, size = (
        np.asarray(given._fibers[0][strays[0]], float),
        np.asarray(geometry.size),
    )
    if on_skin:
        distance = np.linalg.norm(np.asarray(nearest(geometry, point[None])[0]) - point)
    else:
        beyond = np.maximum(-point, point - size)[-len(geometry.shape) :]
        distance = np.linalg.norm(np.maximum(beyond, 0)) or -beyond.max()
    name = f"position[{strays[0]}]" if given.shape else "position"
    others = f", and {len(strays) - 1} more are off it" * (len(strays) > 1)
    place = ", ".join(f"{x:g}" for x in point)
    return f"{name}, ({place}), is {distance:.3g} from it{others}"
