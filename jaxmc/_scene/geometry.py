"""Where a medium's cells are, and their refractive indices."""

import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import once
from .planes import ON_SKIN, Plane

# A point this close to a plane, relative to its coordinate, is on it. Float32 sums
# of thicknesses miss the depth that the user means by a few parts in ten million.
ON_PLANE = 4e-6
# At 0 a coordinate gives no scale. A rounding of the medium's length stands in, up to
# that of a length of 8, so that a half-space has a surface too.
_AT_ZERO, _LONGEST_SCALE = 2.0**-23, 8.0
# In roundings of its far side: a position within a thinner layer or bin is over 0.4 %
# of its width astray.
THINNEST = 256
_SHORT_TABLE = 8
_BY_ROW = jax.lax.GatherDimensionNumbers((), (0,), (0,))


def look_up(field: Array, index: Array) -> Array:
    """A cell's value. Scalar fields cost nothing, and a stray index gets some row."""
    if field.ndim == 0:
        return field
    if len(field) <= _SHORT_TABLE:
        # Unlike a gather, this is vectorized on the CPU.
        value = jnp.broadcast_to(field[0], index.shape)
        for row in range(1, len(field)):
            value = jnp.where(index >= row, field[row], value)
        return once(value)
    # XLA's gather always clips, and an unsigned index needs that at one end only.
    rows = index.astype(jnp.uint32)[..., None]
    return jax.lax.gather(field, rows, _BY_ROW, (1,), mode="promise_in_bounds")


def search(edges: Array, value: Array) -> Array:
    """How many of the sorted `edges` are at or below `value`."""
    found = jnp.searchsorted(edges, value, side="right", method="scan_unrolled")
    return found.astype(jnp.int32)


class RoundAxis(NamedTuple):
    """The (x, y) of a vertical axis, and whether light is the same all round it."""

    center: Array
    holds: Array


class Axis(eqx.Module):
    """A row of cells from 0. `edges` is `None` if they share one scalar width."""

    widths: Array
    edges: Array | None
    count: int = eqx.field(static=True)

    def __init__(self, widths: Array, count: int) -> None:
        self.widths, self.count = widths, count
        self.edges = jnp.pad(jnp.cumsum(widths), (1, 0)) if widths.ndim else None

    def edge(self, index: Array | int) -> Array:
        index = jnp.asarray(index, jnp.int32)
        if self.edges is None:
            return index.astype(float) * self.widths
        return look_up(self.edges, index)

    @property
    def length(self) -> Array:
        return self.edge(self.count)

    @jax.jit  # so that it is traced once
    def snap(self, x: Array) -> Array:
        """Puts a coordinate that means an outer face exactly on it."""
        near = jnp.abs(x - self.length) <= ON_PLANE * self.length
        slack = _AT_ZERO * jnp.minimum(self.length, _LONGEST_SCALE)
        slack = jnp.minimum(slack, self.edge(1) / THINNEST)
        return jnp.where(near, self.length, jnp.where(jnp.abs(x) <= slack, 0, x))

    @jax.jit
    def cell_at(self, x: Array, heading: Array) -> Array:
        """The nearest cell. On a plane, it is the one that `heading` points into."""
        x = x * jnp.where(heading < 0, 1 - ON_PLANE, 1 + ON_PLANE)
        if self.edges is None:
            return jnp.clip(x / self.widths, 0, self.count - 1).astype(jnp.int32)
        return jnp.clip(search(self.edges, x) - 1, 0, self.count - 1)


class Geometry(eqx.Module):
    """What a source or a tally may know of the medium. jaxmc makes it.

    It leaves out `mua`, `mus` and `g`: gradients by those would miss their effect on
    a source.
    """

    _axes: tuple[Axis, ...]  # z alone for a slab
    n: Array  # flat, or a scalar
    n_above: Array
    n_below: Array  # and beside a volume
    # Flat, and 1 in the cells that are so. None if there are none, or none that matter.
    _outside: Array | None = None
    _clear: Array | None = None
    # Of smooth skin, flat. `_outside` is then where a cell holds no tissue at all.
    _planes: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells: `(layers,)` or `(nx, ny, nz)`."""
        return tuple(axis.count for axis in self._axes)

    @property
    def size(self) -> Array:
        """The lengths along x, y and z. A slab's first two are infinite."""
        lengths = [axis.length for axis in self._axes]
        return jnp.stack([jnp.array(math.inf)] * (3 - len(lengths)) + lengths)

    @property
    def top_center(self) -> Array:
        """The middle of the face z = 0, which for a slab is the origin."""
        if len(self._axes) == 1:
            return jnp.zeros(3)
        return self.size * jnp.array([0.5, 0.5, 0.0])

    def contains(self, position: Array) -> Array:
        """Whether a point is inside the medium, and not on its surface."""
        inside = self._in_box(position)
        if self._outside is not None:
            for heading in itertools.product((-1.0, 1.0), repeat=3):
                inside &= ~self._is_outside(self._cell_at(position, jnp.array(heading)))
        if self._planes is not None:
            cell = self._cell_at(position, jnp.ones(3))
            inside &= self._height(cell, position) < -ON_SKIN
        return inside

    def _in_box(self, position: Array) -> Array:
        inside = jnp.array(True)
        for axis, x in zip(self._axes, position[-len(self._axes) :], strict=True):
            inside &= (axis.snap(x) > 0) & (axis.snap(x) < axis.length)
        return inside

    def refractive_index(self, position: Array, direction: Array) -> Array:
        """The index that light starts in at a point.

        On the surface it is that outside. On a plane between cells it is that ahead,
        unless the cell behind is clear.
        """
        above = self._axes[-1].snap(position[2]) <= 0
        outside = jnp.where(above, self.n_above, self.n_below)
        inside = look_up(self.n, self._flatten(self._cell_at(position, direction)))
        if self._clear is not None:
            behind = self._cell_at(position, -direction)
            n_behind = look_up(self.n, self._flatten(behind))
            inside = jnp.where(self._is_clear(behind), n_behind, inside)
        is_inside = self.contains(position)
        if self._planes is not None:
            is_inside &= ~self._enters_plane(position, direction)
        return jnp.where(is_inside, inside, outside)

    def _is_outside(self, cell: tuple[Array, ...]) -> Array:
        assert self._outside is not None
        return look_up(self._outside, self._flatten(cell)) == 1

    @property
    def _sides(self) -> list[Array]:
        return [axis.widths for axis in self._axes]

    def _plane(self, index: Array) -> Plane:
        assert self._planes is not None
        return Plane.of(look_up(self._planes, index))

    def _height(self, cell: tuple[Array, ...], position: Array) -> Array:
        """Of a point over a cell's plane, in voxels."""
        plane = self._plane(self._flatten(cell))
        pairs = enumerate(zip(cell, self._sides, strict=True))
        offset = [
            position[i] / side - (at.astype(float) + 0.5) for i, (at, side) in pairs
        ]
        return plane.height + plane.along(offset)

    def _enters_plane(self, position: Array, direction: Array) -> Array:
        """Whether a ray starts on smooth skin, and heads into it."""
        heading = direction / jnp.stack(self._sides)
        back = position - ON_SKIN * direction / jnp.linalg.norm(heading)
        enters = jnp.array(False)
        for point in position, back:
            cell = self._cell_at(point, -direction)
            is_inward = self._plane(self._flatten(cell)).along(list(heading)) < 0
            enters |= is_inward & (self._height(cell, position) > -ON_SKIN)
        return enters

    @property
    def _filled(self) -> Array | float:
        """The share of each cell that is tissue, where the skin is smooth. Flat."""
        return 1.0 if self._planes is None else Plane.of(self._planes).filled

    def _is_clear(self, cell: tuple[Array, ...]) -> Array:
        assert self._clear is not None
        return look_up(self._clear, self._flatten(cell)) == 1

    def _cell_at(self, position: Array, direction: Array) -> tuple[Array, ...]:
        first = 3 - len(self._axes)
        return tuple(
            axis.cell_at(position[i], direction[i])
            for i, axis in enumerate(self._axes, start=first)
        )

    def _flatten(self, cell: tuple[Array, ...]) -> Array:
        index = cell[0]
        for axis, along in zip(self._axes[1:], cell[1:], strict=True):
            index = index * axis.count + along
        return index

    @property
    def _cell_volumes(self) -> Array:
        """A scalar, or each layer's thickness."""
        return math.prod((axis.widths for axis in self._axes), start=jnp.ones(()))
