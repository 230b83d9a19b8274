"""The start of a NIfTI-1 file as MCX lays it out. Writing one needs no extra."""

import struct
from collections.abc import Sequence

import numpy as np

from .placement import Placement

_HEADER, _DATA = 348, 352  # the header's size, and where the voxels start
_TYPE_CODES = {"float32": 16, "uint32": 768}
_MILLIMETERS, _MICROSECONDS = 2, 24
_DESCRIPTION = b"Created by jaxmc"
LONGEST_AXIS = 2**15 - 1


def nifti_header(
    shape: Sequence[int],
    steps: Sequence[float],
    dtype: np.dtype,
    placement: Placement | None,
) -> bytes:
    """For four axes, with `steps` in mm and microseconds. It lies at `placement`."""
    header = bytearray(_DATA)
    struct.pack_into("<i", header, 0, _HEADER)
    struct.pack_into("<8h", header, 40, 4, *shape, 1, 1, 1)
    struct.pack_into("<2h", header, 70, _TYPE_CODES[dtype.name], 8 * dtype.itemsize)
    struct.pack_into("<5f", header, 76, 1, *steps)
    struct.pack_into("<2f", header, 108, _DATA, 1)  # and a scale of 1
    struct.pack_into("<B", header, 123, _MILLIMETERS | _MICROSECONDS)
    struct.pack_into("80s", header, 148, _DESCRIPTION)
    if placement is not None and any(placement.codes):
        struct.pack_into("<4f", header, 76, placement.handedness, *placement.sides)
        numbers = *placement.codes, *placement.quaternion, *placement.rows
        struct.pack_into("<2h18f", header, 252, *numbers)
    struct.pack_into("4s", header, 344, b"n+1")
    return bytes(header)


def is_simulated(start: bytes) -> bool:
    """Whether we wrote it. MCX and jaxmc 0.2.0 sign none, but their form is rare."""
    if len(start) < _HEADER or start[344:347] != b"n+1":
        return False
    has_four_axes, has_no_place = start[40:42] == b"\4\0", not any(start[252:256])
    has_their_units = start[123] == _MILLIMETERS | _MICROSECONDS
    is_signed = start[148:].startswith(_DESCRIPTION)
    return is_signed or (has_four_axes and has_no_place and has_their_units)
