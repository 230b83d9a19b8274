"""The start of a NIfTI-1 file as MCX lays it out. Writing one needs no extra."""

import struct
from collections.abc import Sequence

import numpy as np

_HEADER, _DATA = 348, 352  # the header's size, and where the voxels start
_TYPE_CODES = {"float32": 16, "uint32": 768}
_MILLIMETERS, _MICROSECONDS = 2, 24
LONGEST_AXIS = 2**15 - 1


def nifti_header(
    shape: Sequence[int], steps: Sequence[float], dtype: np.dtype
) -> bytes:
    """For four axes, with `steps` in mm and microseconds, and no orientation."""
    header = bytearray(_DATA)
    struct.pack_into("<i", header, 0, _HEADER)
    struct.pack_into("<8h", header, 40, 4, *shape, 1, 1, 1)
    struct.pack_into("<2h", header, 70, _TYPE_CODES[dtype.name], 8 * dtype.itemsize)
    struct.pack_into("<5f", header, 76, 1, *steps)
    struct.pack_into("<2f", header, 108, _DATA, 1)  # and a scale of 1
    struct.pack_into("<B", header, 123, _MILLIMETERS | _MICROSECONDS)
    struct.pack_into("4s", header, 344, b"n+1")
    return bytes(header)
