"""Reads a segmentation from a NIfTI file."""

import gzip
import io
import math
import os
import zlib
from typing import Any

import numpy as np

from ..limits import Check, check_voxels
from .placement import Placement

_LONGEST_HEADER = 540  # NIfTI-2's
_LAST_OFFSET = 2**26  # extensions are notes, of kilobytes as a rule
_MOST_LABEL = 2**24  # float32 holds each whole number up to here
# Tools that rescale labels to fill an integer type leave them this near to whole.
_ROUNDING = 1e-2


def read_nifti(path: str | os.PathLike[str]) -> tuple[np.ndarray, tuple[float, ...]]:
    """Reads the labels of a NIfTI-1 or NIfTI-2 file, for `Volume.from_labels`.

    It needs nibabel, which the `io` extra installs.

    Args:
        path: A `.nii` or `.nii.gz` file of whole numbers from 0, in any real type.

    Returns:
        The labels, indexed by the file's own three axes, and a voxel's three sides
        in mm, by its affine if it has one. Its orientation and origin are not applied.

    Raises:
        ValueError: If the file is malformed, too large, or holds other than labels.

    Example:
        ```python
        import nibabel

        image = nibabel.Nifti1Image(np.ones((20, 20, 10), np.uint8), np.eye(4))
        nibabel.save(image, "labels.nii.gz")
        labels, spacing = jaxmc.read_nifti("labels.nii.gz")
        body = jaxmc.Volume.from_labels(
            labels, spacing=spacing, mua=[0, 0.01], mus=[0, 10], g=0.9, outside=0
        )
        ```
    """
    labels, placement = read_labels(path)
    return labels, placement.sides


def read_labels(
    path: str | os.PathLike[str], check: Check | None = None
) -> tuple[np.ndarray, Placement]:
    with open(path, "rb") as file:
        zipped = file.peek(2)[:2] == b"\x1f\x8b"
        stream = gzip.GzipFile(fileobj=file) if zipped else file
        try:
            header = _read_header(stream.read(_LONGEST_HEADER))
            placement = Placement.of(header)
            return as_labels(_read_voxels(stream, header, check)), placement
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            cause = f"its compressed data are cut off or damaged ({error})"
        except ValueError as error:
            cause = str(error)
    raise ValueError(f"{os.fspath(path)}: {cause}")


def _read_header(start: bytes) -> Any:
    try:
        import nibabel
    except ImportError:
        raise ImportError(
            "Reading NIfTI needs nibabel: install it, or jaxmc's `io` extra."
        ) from None
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        if len(start) >= kind.sizeof_hdr:
            header = kind(start[: kind.sizeof_hdr], check=False)
            if header["magic"] == kind.single_magic:
                return header
            if header["magic"] == kind.pair_magic:
                raise ValueError("it is half of a .hdr and .img pair; save it as .nii")
    raise ValueError("it is not a NIfTI file, or is cut off in its header")


def _read_voxels(
    stream: io.BufferedIOBase, header: Any, check: Check | None
) -> np.ndarray:
    """Not left to nibabel, which would accept a file longer than it declares."""
    ndim, *counts = map(int, header["dim"])
    if not 3 <= ndim <= 7 or any(count != 1 for count in counts[3:ndim]):
        raise ValueError(f"labels need 3 axes, but its shape is {counts[:ndim]}")
    shape = counts[:3]
    check_voxels("its header", shape, check)
    try:
        dtype = header.get_data_dtype()
    except KeyError:
        dtype = np.dtype("V")
    if dtype.kind not in "iuf":
        raise ValueError(f"its data type, code {header['datatype']}, is not real")
    # Old tools leave the offset at 0, and put the voxels after the header.
    offset = float(header["vox_offset"]) or header.single_vox_offset
    if not header.single_vox_offset <= offset <= _LAST_OFFSET:
        raise ValueError(f"its voxels cannot start at byte {offset:g}")
    stream.seek(int(offset))
    size = math.prod(shape) * dtype.itemsize
    raw = stream.read(size)
    if len(raw) < size or stream.read(1):
        found = "is cut off before" if len(raw) < size else "holds more than"
        raise ValueError(f"it {found} the {size:,} bytes that its header declares")
    values = np.frombuffer(raw, dtype).reshape(shape, order="F")
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    if math.isfinite(slope) and slope != 0 and (slope, intercept) != (1, 0):
        with np.errstate(all="ignore"):
            return values * slope + intercept
    return values


def as_labels(values: np.ndarray) -> np.ndarray:
    """Whole numbers from 0, in the smallest type that holds them."""
    with np.errstate(invalid="ignore"):
        whole = np.rint(values) if values.dtype.kind == "f" else values
        good = (whole >= 0) & (whole <= _MOST_LABEL)
        if whole is not values:
            good &= abs(values - whole) <= _ROUNDING
    if not good.all():
        place = tuple(map(int, np.unravel_index(np.argmin(good), good.shape)))
        raise ValueError(
            f"labels must be whole numbers from 0, but voxel {place} is "
            f"{values[place]:g}"
        )
    return np.array(whole, np.min_scalar_type(int(whole.max())), order="C")
