"""What a walk needs to know, and the state of one photon."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import once
from .._physics.directions import Vector
from .._physics.streams import Stream
from .._scene import AbstractPhaseFunction, AbstractSource, Event, Geometry
from .._scene.geometry import look_up
from .guide import Guide

# The least distance from a wall. It keeps the sign of an offset meaningful.
TINY = 1e-30
_CELLS_IN_CACHE = 2**11  # four fields of as many fill a core's first cache

# A photon walks while its cell is in the medium. These values along z say why
# one has stopped without leaving by a face.
CUT_CELL, MISSED_CELL, NO_CELL = -2, -3, -4

# A photon's fate. 0 to 5 are the faces of `Event`.
WALKING, TOP, BOTTOM, CUT, MISSED, SPENT, SPLIT = -1, 4, 5, 6, 7, 8, 9


class Optics(NamedTuple):
    """Of one cell, or of all: each a scalar or flat."""

    mua: Array
    mus: Array
    g: Array


# A photon on its way to the skin flies straight, with no weight. One that a source on
# the skin has started within the tissue first retreats along its ray.
IN_TISSUE, APPROACHING, RETREATING = 0, 1, 2
# Besides the faces of `Event`, a photon may wait at its cell's plane of smooth skin.
NO_WALL, AT_PLANE = -1, 6


class Passage(NamedTuple):
    """What a photon must know in a volume with voxels `outside`."""

    phase: Array
    wall: Array  # the face of `Event` at which it waits for the block's end, if any
    held: Array  # its weight, until it enters
    specular: Array  # what the skin then reflected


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
    path: Array | None = None  # length times index, if the walk is timed
    passage: Passage | None = None

    def replaced_by(self, other: "Photon", *, where: Array) -> "Photon":
        return jax.tree.map(lambda a, b: jnp.where(where, a, b), other, self)


class Conventions(eqx.Module):
    """Physics that other simulators let their users switch off."""

    # Fresnel's law at inner walls and the skin, and at each of the box's faces.
    reflects_inside: bool = eqx.field(static=True, default=True)
    reflecting_faces: tuple[bool, ...] = eqx.field(static=True, default=(True,) * 6)
    # The numbers of a volume's faces that return all light: on this side, or opposite.
    mirror_faces: tuple[int, ...] = eqx.field(static=True, default=())
    cyclic_faces: tuple[int, ...] = eqx.field(static=True, default=())
    # Whether a source's light is refracted, and partly reflected, where it enters.
    specular: bool = eqx.field(static=True, default=True)
    # The index that the clock goes by before that, if not the one outside.
    n_of_approach: float | None = eqx.field(static=True, default=None)
    roulette: bool = eqx.field(static=True, default=True)
    # The optical path at which a photon ends. Its power is counted nowhere.
    horizon: Array | None = None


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
    timed: bool = eqx.field(static=True, default=False)  # whether paths are measured
    conventions: Conventions = eqx.field(default_factory=Conventions)
    # The fields that differ between cells, side by side, if `packed` made them so.
    rows: Array | None = None
    guide: Guide | None = None

    def _fields(self) -> tuple[Array, ...]:
        return (*self.optics, self.geometry.n)

    def packed(self) -> "Walk":
        """The same walk, whose step misses the cache once and not for each field."""
        varied = [field for field in self._fields() if field.size > _CELLS_IN_CACHE]
        if len(varied) < 2:
            return self
        return dataclasses.replace(self, rows=jnp.stack(varied, 1).ravel())

    def _field_at(self, which: int, cell: Array) -> Array:
        fields = self._fields()
        if self.rows is None or not fields[which].ndim:
            return look_up(fields[which], cell)
        columns = [i for i, field in enumerate(fields) if field.ndim]
        return look_up(self.rows, cell * len(columns) + columns.index(which))

    def n_of_approach(self, n_outside: Array) -> Array | float:
        given = self.conventions.n_of_approach
        return n_outside if given is None else given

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
        return Optics(*(self._field_at(i, cell) for i in range(len(self.optics))))

    def index_at(self, cell: Array) -> Array:
        return self._field_at(len(self.optics), cell)

    def event(self, photon: Photon, face: Array, ahead: Array | None = None) -> Event:
        """The photon as a tally sees it: at its exit, or `ahead` within its cell."""
        position = list(photon.offset)
        first = len(position) - len(photon.cell)
        for i, axis in enumerate(self.geometry._axes):
            offset = photon.offset[first + i]
            wall = photon.cell[i] + (offset < 0).astype(jnp.int32)
            position[first + i] = axis.edge(wall) + offset
        path, cell = photon.path, None
        if ahead is not None:
            along = zip(position, photon.direction, strict=True)
            position, cell = [x + ahead * u for x, u in along], self.flat_cell(photon)
            if path is not None:
                path += ahead * self.index_at(cell)
        return Event(jnp.stack(position), jnp.stack(photon.direction), face, path, cell)
