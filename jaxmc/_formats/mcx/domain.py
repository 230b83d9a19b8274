"""The volume and its media."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._checks import NONNEGATIVE, POSITIVE, Rule
from ..limits import Check, check_voxels
from ..nifti.labels import as_labels, read_labels
from ..nifti.placement import Placement
from ..text import quoted
from .arrays import declared_shape, read_array
from .document import REQUIRED, Files, Section, note, parse, read_binary, unsupported
from .shapes import paint

PROPERTIES = ("mua", "mus", "g", "n")
# Each format's type, and how many of the properties a voxel holds.
_FORMATS = {
    "byte": ("<u1", 0),
    "short": ("<u2", 0),
    "integer": ("<u4", 0),
    "mua_float": ("<f4", 1),
    "muamus_float": ("<f4", 2),
    "asgn_float": ("<f4", 4),
}
_KEYS = (
    "Dim Media VolumeFile MediaFormat OriginType LengthUnit Step CacheBoxP0 CacheBoxP1 "
    "InverseCDF MieScatter VoxelSize"
)
_NEAREST_TO_ONE = 1 - 2**-24  # in single precision
_SMALLEST_VOXEL, _LARGEST_VOXEL = 1e-9, 1e9  # mm; the cube is still a float32


class Domain(NamedTuple):
    """Lengths are in mm. A property that is the same in all tissue is a scalar."""

    spacing: float
    origin: float  # the corner's coordinates in the file
    outside: np.ndarray
    properties: dict[str, np.ndarray]
    n_outside: float
    labels: np.ndarray | None
    media: np.ndarray  # rows of the properties
    placement: Placement | None  # that of a NIfTI file


class GivenVoxels:
    """A volume that is in memory, in the place of `Shapes`."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values


def read_domain(
    root: Section,
    files: Files,
    check: Check,
    *,
    z_fastest: bool = False,
    more_shapes: Any = None,
) -> Domain:
    domain = root.section("Domain")
    domain.refuse(
        MieScatter="polarized light",
        InverseCDF="a tabulated phase function",
        VoxelSize="a grid of uneven voxels",
    )
    domain.expect(_KEYS)
    origin = 0.0 if domain.switch("OriginType", False) else 1.0
    media = _read_media(domain)
    voxels, placement = _read_voxels(root, files, check, origin, z_fastest)
    if more_shapes is not None:
        if voxels.ndim == 4:
            raise ValueError("--shapes can paint only a volume of labels")
        voxels = paint(more_shapes, voxels, origin, check)
    if voxels.shape[:3].count(1) == 1:
        raise unsupported("the 2D walk, which MCX uses if one axis has length 1,")
    read = _from_labels if voxels.ndim == 3 else _from_floats
    outside, properties = read(voxels, media)
    if outside.all():
        raise ValueError("the volume has no tissue: every voxel is label 0")
    return Domain(
        spacing=_read_spacing(domain, placement and placement.sides),
        origin=origin,
        outside=outside,
        properties={k: _scalar_if_even(v, outside) for k, v in properties.items()},
        n_outside=float(media[0, 3]),
        labels=voxels if voxels.ndim == 3 else None,
        media=media,
        placement=placement,
    )


def _read_spacing(domain: Section, sides: tuple[float, ...] | None) -> float:
    key, spacing = "LengthUnit", domain.number("LengthUnit", 1)
    steps = domain.numbers("Step", 3, [1, 1, 1])
    if np.ptp(steps):
        raise domain.error("Step", "three equal numbers")
    if spacing == 1 and steps[0] != 1:
        key, spacing = "Step", float(steps[0])
    if not _SMALLEST_VOXEL <= spacing <= _LARGEST_VOXEL:
        raise domain.error(key, f"from {_SMALLEST_VOXEL:g} to {_LARGEST_VOXEL:g} mm")
    if sides is None:
        return spacing
    voxel = f"the voxels of VolumeFile are {' x '.join(f'{x:g}' for x in sides)} mm"
    if domain.has(key):
        if not np.allclose(sides, spacing, rtol=1e-4, atol=0):
            note(f"{voxel}, but {domain.path(key)} makes them {spacing:g} mm")
        return spacing
    if not np.allclose(sides, sides[0], rtol=1e-4, atol=0):
        raise ValueError(f"{voxel}, but MCX's are cubes")
    if domain.has("Step") and not np.isclose(sides[0], 1, rtol=1e-4):
        note(f"{voxel}, which counts, but Domain.Step is 1")
    return sides[0]


def _read_media(domain: Section) -> np.ndarray:
    listed = domain.get("Media", REQUIRED)
    if not isinstance(listed, list) or len(listed) < 2:
        raise domain.error("Media", "a list of the outside and at least one tissue")
    rows = []
    for label, row in enumerate(listed):
        if isinstance(row, list) and len(row) == len(PROPERTIES):
            row = dict(zip(PROPERTIES, row, strict=True))
        medium = Section(domain.path(f"Media[{label}]"), row)
        rows.append([medium.number(name) for name in PROPERTIES])
    media = np.array(rows, np.float32)
    media[0, :3] = 0  # only its index matters
    return _checked(media, lambda place: f"Domain.Media[{place[0]}]")


def _checked(values: np.ndarray, name: Any) -> np.ndarray:
    """Checks rows of the first few properties, and takes out what a `Volume` lacks."""
    rules = (
        NONNEGATIVE,
        NONNEGATIVE,
        Rule(lambda x: abs(x) <= 1, "from -1 to 1"),
        POSITIVE,
    )
    columns = np.moveaxis(values, -1, 0)
    for key, column, (rule, demand) in zip(PROPERTIES, columns, rules, strict=False):
        if not (holds := rule(column)).all():
            place = tuple(map(int, np.unravel_index(np.argmin(holds), holds.shape)))
            raise ValueError(
                f"{key} of {name(place)} must be {demand}, but is {column[place]:g}"
            )
    return values


def _without_straight_scattering(columns: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Scattering with g = 1 deflects nothing, and a `Volume` does not allow it."""
    mua, mus, g, n = columns
    straight = g > _NEAREST_TO_ONE
    g = np.where(straight, 0, np.maximum(g, -_NEAREST_TO_ONE))
    return {"mua": mua, "mus": np.where(straight, 0, mus), "g": g, "n": n}


def _from_labels(labels: np.ndarray, media: np.ndarray) -> tuple[np.ndarray, Any]:
    if (highest := labels.max()) >= len(media):
        raise ValueError(
            f"the volume has label {highest}, but Domain.Media ends at {len(media) - 1}"
        )
    table = _without_straight_scattering(list(media.T))
    return labels == 0, {name: column[labels] for name, column in table.items()}


def _from_floats(values: np.ndarray, media: np.ndarray) -> tuple[np.ndarray, Any]:
    outside = np.isnan(values[..., :2]).any(axis=-1)
    given = values.shape[-1]
    with np.errstate(over="ignore"):
        values = np.where(outside[..., None], media[0, :given], values)
        values = _checked(values.astype(np.float32), lambda place: f"voxel {place}")
    columns = [*np.moveaxis(values, -1, 0), *media[1, given:]]
    return outside, _without_straight_scattering(columns)


def _scalar_if_even(field: np.ndarray, outside: np.ndarray) -> np.ndarray:
    if np.ndim(field) == 0:
        return np.asarray(field)
    first = field[np.unravel_index(np.argmin(outside), outside.shape)]
    return np.asarray(first) if ((field == first) | outside).all() else field


def _read_format(domain: Section) -> tuple[str, np.dtype, int]:
    name = domain.text("MediaFormat", "byte").lower()
    if name == "svmc":
        raise unsupported("a volume of split voxels (Domain.MediaFormat svmc)")
    if name not in _FORMATS:
        raise unsupported(f"Domain.MediaFormat {quoted(name)}")
    return name, np.dtype(_FORMATS[name][0]), _FORMATS[name][1]


def _read_voxels(
    root: Section, files: Files, check: Check, origin: float, z_fastest: bool
) -> tuple[np.ndarray, Placement | None]:
    """Labels with three axes or floats with four, and any place in the file."""
    domain = root.section("Domain")
    name, dtype, floats = _read_format(domain)
    if isinstance(given := root.get("Shapes"), GivenVoxels):
        check_voxels("`vol`", given.values.shape[:3], check)
        return given.values if floats else as_labels(given.values), None
    if domain.has("VolumeFile") and root.has("Shapes"):
        raise ValueError("give either Domain.VolumeFile or Shapes, and not both")
    if not (domain.has("VolumeFile") or root.has("Shapes")):
        raise ValueError(
            "there is no volume: Domain.VolumeFile and Shapes are both empty"
        )
    if domain.has("VolumeFile"):
        path = files.find(domain, "VolumeFile")
        if path.name.lower().endswith((".nii", ".nii.gz")):
            if floats:
                raise domain.error("MediaFormat", "one of labels, for a NIfTI file")
            labels, placement = read_labels(path, check)
            if domain.has("Dim") and (dim := domain.counts("Dim", 3)) != labels.shape:
                note(f"Domain.Dim is {dim}, but VolumeFile's {labels.shape} counts")
            return labels, placement
        if ".json" not in path.name.lower():
            shape, each = _read_dim(domain), max(floats, 1)
            check(shape)
            declared = f"Domain.Dim and the format {name}"
            flat = read_binary(path, dtype, math.prod(shape) * each, declared)
            if z_fastest:
                voxels = flat.reshape(*shape, each)
            else:
                voxels = flat.reshape(*shape[::-1], each).transpose(2, 1, 0, 3)
            return np.ascontiguousarray(voxels if floats else voxels[..., 0]), None
        try:
            root = Section("", parse(path.read_bytes()))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    shapes = root.get("Shapes", REQUIRED)
    if isinstance(shapes, dict) and "_arraysize_" in shapes:
        return _read_annotated(root.section("Shapes"), name, floats, check), None
    if floats:
        raise domain.error("MediaFormat", "one of labels, for a list of shapes")
    return paint(
        shapes, _read_dim(domain) if domain.has("Dim") else None, origin, check
    ), None


def _read_dim(domain: Section) -> tuple[int, ...]:
    check_voxels("Domain.Dim", shape := domain.counts("Dim", 3))
    return shape


def _read_annotated(array: Section, name: str, floats: int, check: Check) -> np.ndarray:
    shape, each = declared_shape(array), max(floats, 1)
    if len(shape) < 3 or math.prod(shape[3:]) != each:
        axes = f"[nx, ny, nz{f', {each}' * (each > 1)}]"
        raise array.error("_ArraySize_", f"{axes}, as Domain.MediaFormat is {name}")
    check_voxels(array.path("_ArraySize_"), shape[:3], check)
    if array.text("_ArrayOrder_", "r").lower().startswith("c"):
        note("as in MCX, Shapes is read with z fastest, in spite of its _ArrayOrder_")
    values = read_array(array).reshape(*shape[:3], each)
    if floats and values.dtype.kind != "f":
        raise array.error("_ArrayType_", f"single, as Domain.MediaFormat is {name}")
    return values if floats else as_labels(values[..., 0])
