"""What a walk needs to know, and the state of one photon."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._physics.arithmetic import once
from .._physics.directions import Vector
from .._physics.streams import Stream
from .._scene import AbstractPhaseFunction, AbstractSource, Event, Geometry
from .._scene.geometry import look_up

# The least distance from a wall. It keeps the sign of an offset meaningful.
TINY = 1e-30

# A photon walks while its cell is in the medium. These values along z say why
# one has stopped without leaving by a face.
CUT_CELL, MISSED_CELL, NO_CELL = -2, -3, -4

# A photon's fate. 0 to 5 are the faces of `Event`.
WALKING, TOP, BOTTOM, CUT, MISSED, SPENT = -1, 4, 5, 6, 7, 8


class Optics(NamedTuple):
    """Of one cell, or of all: each a scalar or flat."""

    mua: Array
    mus: Array
    g: Array


class Photon(NamedTuple):
    """Vectors are tuples with z last. A slab's may hold z alone."""

    cell: tuple[Array, ...]
    # From the wall last touched: the lower if positive, the upper if negative. So
    # float32 resolves both faces of a layer 1e8 thick. A slab's x and y are plain.
    offset: Vector
    direction: Vector
    weight: Array
    stream: Stream
    idle: Array  # steps in a row that brought its end no nearer

    def replaced_by(self, other: "Photon", *, where: Array) -> "Photon":
        return jax.tree.map(lambda a, b: jnp.where(where, a, b), other, self)


class Walk(eqx.Module):
    """A medium and a source, in the form that the step reads."""

    geometry: Geometry
    optics: Optics
    phase_function: AbstractPhaseFunction
    source: AbstractSource
    max_steps: Array
    reflects: bool = eqx.field(static=True)  # whether any two indices may differ
    lateral: bool = eqx.field(static=True)  # whether x and y are followed
    # The number of photons, if it is fixed in the program that is being compiled.
    fixed_photons: int | None = eqx.field(static=True, default=None)

    def is_inside(self, cell: tuple[Array, ...]) -> Array:
        inside = jnp.array(True)
        for index, count in zip(cell, self.geometry.shape, strict=True):
            inside &= index.astype(jnp.uint32) < count  # negatives wrap round
        return inside

    def flat_cell(self, photon: Photon) -> Array:
        """The cell's index. It means nothing if the photon has stopped."""
        if len(photon.cell) == 1:
            return photon.cell[0]
        return once(self.geometry._flatten(photon.cell))

    def optics_at(self, cell: Array) -> Optics:
        return Optics(*(look_up(field, cell) for field in self.optics))

    def event(self, photon: Photon, face: Array, ahead: Array | float = 0.0) -> Event:
        """The photon as a tally sees it, `ahead` along its direction."""
        position = list(photon.offset)
        first = 3 - len(photon.cell)
        for i, axis in enumerate(self.geometry._axes):
            offset = photon.offset[first + i]
            wall = photon.cell[i] + (offset < 0).astype(jnp.int32)
            position[first + i] = axis.edge(wall) + offset
        moved = [x + ahead * u for x, u in zip(position, photon.direction, strict=True)]
        return Event(jnp.stack(moved), jnp.stack(photon.direction), face)
