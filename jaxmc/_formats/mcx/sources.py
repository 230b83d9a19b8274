"""Reads `Optode.Source`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._checks import as_floats
from ..._scene import (
    AbstractSource,
    Cone,
    Disk,
    GaussianBeam,
    IsotropicPoint,
    Pattern,
    Pencil,
    Rectangle,
    Ring,
    Slit,
)
from ..._scene.geometry import ON_PLANE
from ..text import quoted
from .document import Files, Section, unsupported
from .domain import Domain
from .images import MOST_PIXELS, fringes, pixels_of, read_patterns
from .rays import AsBorn, Brick, Fan, Line, PencilArray, Sector, SkewSlit

_KEYS = (
    "Type Pos Dir Param1 Param2 Weight Pattern SrcNum ID Frequency AngleInverseCDF "
    "IQUV WaveLength"
)
_NUDGE = 1e-4  # voxels: far below any noise, and far above float32's rounding
_PARALLEL = 1e-6  # the sine below which float32 cannot tell two directions apart


class Emitter(NamedTuple):
    """A source, and the weight that MCX's photons start with."""

    source: AbstractSource
    position: np.ndarray
    weight: float
    image: np.ndarray | None  # a further factor, over the source's face

    @property
    def lit_share(self) -> float:
        """The share of its face that shines."""
        return 1.0 if self.image is None else float((self.image > 0).mean())

    def power(self, share_photons: bool) -> float:
        """A photon's mean weight. Alone, a pattern starts none on its dark pixels."""
        mean = 1.0 if self.image is None else float(self.image.mean(dtype=float))
        return mean if share_photons else self.weight * mean / self.lit_share


class _Row(NamedTuple):
    """One source's numbers. `position` and `focus` are in mm, the others as written."""

    position: np.ndarray
    direction: np.ndarray
    first: np.ndarray
    second: np.ndarray
    focus: float | None
    spacing: float

    @property
    def edges(self) -> np.ndarray:
        return self.spacing * np.array([self.first[:3], self.second[:3]])


def _arrays(*values: Any) -> list[Any]:
    return [None if x is None else as_floats("Optode.Source", x) for x in values]


def _unit(vector: np.ndarray, what: str) -> np.ndarray:
    if not (length := math.hypot(*vector)) > 0:
        raise ValueError(f"{what} must not be zero")
    return vector / length


def _across(edge: np.ndarray, direction: np.ndarray) -> np.ndarray:
    normal = np.cross(_unit(edge, "Param1"), direction)
    if math.hypot(*normal) < _PARALLEL:
        raise ValueError("Dir must not be along Param1")
    return _unit(normal, "Dir")


def _frame(direction: np.ndarray) -> np.ndarray:
    """Where MCX's azimuths 0 and 90 degrees point."""
    x, y, z = direction
    if (tilt := math.hypot(x, y)) < _PARALLEL:
        return np.eye(3)[:2]
    return np.array([[x * z, y * z, -(tilt**2)], [-y, x, 0]]) / tilt


def _fan(row: _Row, width: float, *, rayleigh: bool = False) -> AbstractSource:
    position, direction, angle = _arrays(*row[:2], width)
    return Fan(position, direction, angle, rayleigh)


def _cone(row: _Row) -> AbstractSource:
    if row.first[1] > 0:
        return _fan(row, row.first[0])
    half_angle = abs(math.remainder(row.first[0], 2 * math.pi))
    return Cone(row.position, row.direction, half_angle=half_angle)


def _gaussian(row: _Row) -> AbstractSource:
    waist, wavelength = abs(row.first[:2]) * row.spacing
    if row.focus is not None and math.isfinite(row.focus) and waist > 0:
        waist = math.hypot(waist, row.focus * wavelength / (math.pi * waist))
    return AsBorn(GaussianBeam(*row[:2], waist=waist, focus=row.focus))


def _radii(row: _Row) -> tuple[float, float]:
    outer, inner = abs(row.first[:2]) * row.spacing
    # MCX keeps the area between the two, even if they come in the wrong order.
    return inner, math.sqrt(inner**2 + abs(outer**2 - inner**2))


def _disk(row: _Row) -> AbstractSource:
    inner, outer = _radii(row)
    if inner == 0:
        return AsBorn(Disk(*row[:2], radius=outer, focus=row.focus))
    return AsBorn(Ring(*row[:2], radius=outer, inner_radius=inner, focus=row.focus))


def _ring(row: _Row) -> AbstractSource:
    if max(row.first[2:]) <= 0:
        return _disk(row)
    shape = _frame(row.direction), _radii(row), row.first[2:]
    return Sector(*_arrays(*row[:2], *shape, row.focus))


def _planar(row: _Row) -> AbstractSource:
    edge1, edge2 = row.edges
    return Rectangle(row.position, edge1, edge2, row.direction, focus=row.focus)


def _pencil_array(row: _Row) -> AbstractSource:
    counts = np.array([row.first[3], row.second[3]])
    if (counts < 0).any() or (counts % 1).any():
        raise ValueError("Param1[3] and Param2[3] must be whole numbers from 0")
    return PencilArray(*_arrays(*row[:2], row.edges, np.maximum(counts, 1), row.focus))


def _slit(row: _Row) -> AbstractSource:
    edge, spread = row.edges[0], row.second[:2]
    if spread.max() <= 0:
        return _planar(row._replace(second=np.zeros(4)))
    across, along = _across(edge, row.direction), _unit(edge, "Param1")
    if row.focus is None and abs(along @ row.direction) < _PARALLEL:
        end = row.position + edge
        return Slit(row.position, end, row.direction, spread=abs(spread))
    spreads = spread[0] * across, spread[1] * along
    return SkewSlit(*_arrays(*row[:2], edge, spreads, row.focus))


def _line(row: _Row) -> AbstractSource:
    along = _unit(row.first[:3], "Param1")
    axes, half_angle = _frame(along), math.pi
    if row.second[0] > 0:
        across, half_angle = _across(along, row.direction), row.second[0]
        axes = np.array([np.cross(across, along), across])
    return Line(*_arrays(row.position, row.edges[0], axes, half_angle))


_Maker = Callable[[_Row], AbstractSource]
_UNFOCUSED: dict[str, _Maker] = {
    "pencil": lambda row: Pencil(*row[:2]),
    "isotropic": lambda row: IsotropicPoint(row.position),
    "cone": _cone,
    "arcsine": lambda row: _fan(row, math.pi),
    "zgaussian": lambda row: _fan(row, row.first[0], rayleigh=True),
    "line": _line,
}
_EVEN: dict[str, _Maker] = _UNFOCUSED | {
    "gaussian": _gaussian,
    "disk": _disk,
    "ring": _ring,
    "planar": _planar,
    "pencilarray": _pencil_array,
    "slit": _slit,
}
_IMAGES = ("pattern", "pattern3d", "fourier", "fourierx", "fourierx2d")


def _projected(kind: str, row: _Row, image: np.ndarray) -> AbstractSource:
    if kind == "pattern3d":
        return Brick(*_arrays(*row[:2], row.spacing, image, row.focus))
    edge1, edge2 = row.edges
    if kind.startswith("fourierx"):
        edge2 = np.cross(row.direction, _unit(edge1, "Param1"))
        edge2 *= row.first[3] * row.spacing
    corner, direction = row[:2]
    return Pattern(corner, edge1, edge2, direction, image=image, focus=row.focus)


def _above(image: np.ndarray, least: float) -> np.ndarray:
    """MCX launches no photon that is too faint to walk."""
    if image.max() <= least:
        raise ValueError("no pixel is brighter than Session.MinEnergy")
    return np.where(image > least, image, np.float32(0))


def _as_born(position: np.ndarray) -> np.ndarray:
    """To MCX a point on or near a wall is within a voxel, and not on any surface."""
    wall = np.rint(position)
    margin = _NUDGE + 2 * ON_PLANE * abs(wall)
    side = np.where(position.astype(np.float32) >= wall, 1, -1)
    return np.where(abs(position - wall) < margin, wall + side * margin, position)


def _read_rows(source: Section) -> list[np.ndarray]:
    parts = {"Pos": source.rows("Pos", 3, 4), "Dir": source.rows("Dir", 3, 4)}
    for key in ("Param1", "Param2"):
        parts[key] = source.rows(key, 0, 4, [])
    count = max(map(len, parts.values()))
    for key, rows in parts.items():
        if len(rows) != count and (len(rows) > 1 or rows.any()):
            raise source.error(key, f"{count} lists, one for each source")
        if key != "Dir" and not np.isfinite(rows).all():
            raise source.error(key, "finite")
    if source.has("Weight"):
        parts["Pos"][0, 3] = source.number("Weight")
    if (parts["Pos"][:, 3] < 0).any():
        raise unsupported("a source of negative weight (Optode.Source.Pos[3])")
    return [np.broadcast_to(rows, (count, 4)) for rows in parts.values()]


def read_lamps(
    source: Section, domain: Domain, files: Files, least_weight: float
) -> tuple[list[Emitter], bool]:
    """The sources, and whether they are patterns that share their photons in MCX."""
    source.refuse(
        AngleInverseCDF="a tabulated launch angle",
        Frequency="a modulated source",
    )
    source.expect(_KEYS)
    kind = source.text("Type", "pencil").lower()
    if kind not in _EVEN and kind not in _IMAGES:
        raise unsupported(f"the source type {quoted(kind)}")
    positions, directions, firsts, seconds = _read_rows(source)
    patterns = []
    if kind.startswith("pattern"):
        patterns = read_patterns(
            source, pixels_of(source, kind, firsts, seconds), files
        )
    if not patterns and source.whole("SrcNum", 0, 1e6, 1) > 1:
        raise source.error("SrcNum", "1, unless the source is a pattern")
    if len(patterns) > 1 and len(positions) > 1:
        raise source.error("SrcNum", "1, as there are several positions")

    lengths = directions[:, 3] * domain.spacing
    focuses = np.isfinite(lengths) & (lengths != 0)
    lamps, pixels = [], 0
    for i, (position, direction) in enumerate(zip(positions, directions, strict=True)):
        # Infinity, not None, gives a collimated source the form of the others.
        focus = (lengths[i] if focuses[i] else math.inf) if focuses.any() else None
        try:
            row = _Row(
                position=_as_born(position[:3] - domain.origin) * domain.spacing,
                direction=_unit(direction[:3], "Dir"),
                first=firsts[i],
                second=seconds[i],
                focus=focus,
                spacing=domain.spacing,
            )
            images: list[Any] = [*patterns] or [None]
            if kind.startswith("fourier"):
                images = [fringes(kind, row.first, row.second)]
            weight = float(position[3]) or 1.0
            if len(images) == 1 and images[0] is not None and least_weight > 0:
                images = [_above(images[0], least_weight / weight)]
            for image in images:
                pixels += 0 if image is None else image.size
                if pixels > MOST_PIXELS:
                    raise ValueError(f"the patterns have over {MOST_PIXELS:,} pixels")
                made = (
                    _EVEN[kind](row) if image is None else _projected(kind, row, image)
                )
                if kind not in _UNFOCUSED and not lengths[i] > -math.inf:
                    made = AsBorn(made, "lambertian" if lengths[i] < 0 else "isotropic")
                lamps.append(Emitter(made, row.position, weight, image))
        except ValueError as error:
            number = f" {i + 1}" * (len(positions) > 1)
            raise ValueError(f"{source.name}{number} ({kind}): {error}") from None
    return lamps, len(patterns) > 1
