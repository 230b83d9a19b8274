"""Paints MCX's shapes. Each has its own rule for its edges and for the origin."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..limits import Check, check_voxels
from ..text import quoted
from .document import Section, shown

_MOST_TAG = 2**16 - 1
_VOXELS_AT_ONCE = 2**20
Vector = tuple[np.ndarray, ...]
Inside = Callable[[Vector], Any]  # of the voxels' centers


def _dot(first: Any, second: Any) -> Any:
    return sum(a * b for a, b in zip(first, second, strict=True))


def _from(point: np.ndarray, centers: Vector) -> Vector:
    return tuple(center - x for center, x in zip(centers, point, strict=True))


def _between(low: np.ndarray, high: np.ndarray) -> Inside:
    def inside(centers: Vector) -> Any:
        x, y, z = ((c >= low[i]) & (c <= high[i]) for i, c in enumerate(centers))
        return x & y & z

    return inside


def _sphere(shape: Section, origin: np.ndarray) -> Inside:
    center, radius = shape.numbers("O", 3), shape.number("R")  # MCX omits the origin
    return lambda c: _dot(_from(center, c), _from(center, c)) <= radius**2


def _box(shape: Section, origin: np.ndarray) -> Inside:
    low = shape.numbers("O", 3) - origin
    return _between(low, low + shape.numbers("Size", 3))


def _subgrid(shape: Section, origin: np.ndarray) -> Inside:
    low = np.trunc(shape.numbers("O", 3)) - 0.5 - origin
    return _between(low, low + np.trunc(shape.numbers("Size", 3)))


def _cylinder(shape: Section, origin: np.ndarray) -> Inside:
    start, radius = shape.numbers("C0", 3), shape.number("R")
    axis = shape.numbers("C1", 3) - start
    if (square := _dot(axis, axis)) == 0:
        raise shape.error("C1", "another point than C0")

    def inside(centers: Vector) -> Any:
        # With no root and no division, a center on the wall is found exactly.
        offset = _from(start - origin, centers)
        along = _dot(offset, axis)
        near = (_dot(offset, offset) - radius**2) * square <= along**2
        return near & (along >= 0) & (along <= square)

    return inside


def _upper_space(shape: Section, origin: np.ndarray) -> Inside:
    *normal, level = shape.numbers("Coef", 4)
    return lambda centers: _dot(centers, normal) > level


_SOLIDS = {
    "Sphere": _sphere,
    "Box": _box,
    "Subgrid": _subgrid,
    "Cylinder": _cylinder,
    "UpperSpace": _upper_space,
}
_SHEETS = [axis + kind for kind in ("Layers", "Slabs") for axis in "XYZ"]
_NAMES = {n.lower(): n for n in ("Name", "Origin", "Grid", *_SOLIDS, *_SHEETS)}


def _tag(shape: Section) -> int:
    return shape.whole("Tag", 0, _MOST_TAG, 0)


def _fill(labels: np.ndarray, inside: Inside, tag: int) -> None:
    x, y, z = np.ix_(*(np.arange(count) + 0.5 for count in labels.shape))
    step = max(1, _VOXELS_AT_ONCE // labels[0].size)
    for start in range(0, len(labels), step):
        part = slice(start, start + step)
        labels[part][inside((x[part], y, z))] = tag


def _sheets(entry: Section, name: str) -> Iterator[tuple[slice, int]]:
    if name.endswith("Layers"):
        for first, last, tag in np.trunc(entry.rows(name, 3, 3)).astype(int):
            if not 0 <= tag <= _MOST_TAG:
                raise entry.error(name, f"layers with tags from 0 to {_MOST_TAG}")
            yield _span(entry, name, first - 1, last, first > last), tag
    else:
        shape = entry.section(name)
        for low, high in shape.rows("Bound", 2, 2):
            yield _span(shape, "Bound", low - 0.5, high, low > high), _tag(shape)


def _span(section: Section, key: str, low: float, high: float, swapped: bool) -> slice:
    if swapped:
        raise section.error(key, "in rising order")
    return slice(int(max(low, 0)), int(max(high, 0)))


def paint(
    shapes: Any,
    labels: np.ndarray | tuple[int, ...] | None,
    origin: float,
    check: Check,
) -> np.ndarray:
    """A list of shapes, painted over some labels or over zeros of some shape."""
    if not isinstance(shapes, list):
        raise ValueError(f"Shapes must be a list, but is {shown(shapes)}")
    if isinstance(labels, tuple):
        if not any(isinstance(tree, dict) and "grid" in tree for tree in shapes):
            check(labels)
        labels = np.zeros(labels, np.uint16)
    elif labels is not None:
        labels = labels.astype(np.promote_types(labels.dtype, np.uint16))
    corner = np.full(3, origin)
    for number, tree in enumerate(shapes):
        entry = Section(f"Shapes[{number}]", tree)
        if len(tree) != 1 or (name := _NAMES.get(*tree)) is None:
            found = quoted(", ".join(tree))
            raise ValueError(f"{entry.name} must name one known shape, not {found}")
        if name == "Name":
            continue
        if name == "Origin":
            corner = entry.numbers(name, 3)
        elif name == "Grid":
            grid = entry.section(name)
            check_voxels(grid.path("Size"), size := grid.counts("Size", 3), check)
            labels = np.full(size, _tag(grid), np.uint16)
        elif labels is None:
            break
        elif name in _SOLIDS:
            solid = entry.section(name)
            _fill(labels, _SOLIDS[name](solid, corner), _tag(solid))
        else:
            for span, tag in _sheets(entry, name):
                np.moveaxis(labels, "XYZ".index(name[0]), 0)[span] = tag
    if labels is None:
        raise ValueError("Shapes needs Domain.Dim, or a Grid before the other shapes")
    return labels
