"""Where a NIfTI file puts its voxels."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

_MILLIMETERS = {0: 1.0, 1: 1e3, 2: 1.0, 3: 1e-3}  # by code: none, m, mm, micrometers
# Affines are often stored with few digits.
_SAME = 1e-3
_QUATERNION = "quatern_b quatern_c quatern_d qoffset_x qoffset_y qoffset_z"


class Placement(NamedTuple):
    """Lengths are in mm.

    Attributes:
        codes: Those of the quaternion's form and of the affine. 0 is none.
        handedness: The sign of the quaternion's third axis.
        quaternion: Its three parts, and then its offset.
        rows: The affine's first three, end to end.
    """

    sides: tuple[float, ...]
    codes: tuple[int, int]
    handedness: float
    quaternion: tuple[float, ...]
    rows: tuple[float, ...]

    @staticmethod
    def of(header: Any) -> "Placement":
        unit = _MILLIMETERS.get(int(header["xyzt_units"]) % 8, math.nan)
        sides = np.abs(header["pixdim"][1:4].astype(float)) * unit
        rows = np.array([header[f"srow_{axis}"] for axis in "xyz"], float) * unit
        codes = int(header["qform_code"]), int(header["sform_code"])
        lengths = np.linalg.norm(rows[:, :3], axis=0)
        if codes[1] > 0 and np.isfinite(rows).all() and lengths.all():
            axes = rows[:, :3] / lengths
            if not np.allclose(axes.T @ axes, np.eye(3), atol=_SAME):
                _warn(
                    "its affine is sheared, but its voxels are taken as upright boxes"
                )
            if not np.allclose(lengths, sides, rtol=_SAME, atol=0):
                # The identity is what people give when they have no affine.
                is_blank = sides.all() and np.array_equal(rows / unit, np.eye(3, 4))
                _warn(
                    f"its voxels are {lengths.round(6).tolist()} mm by its affine and "
                    f"{sides.round(6).tolist()} by its pixdim; the "
                    f"{'pixdim' if is_blank else 'affine'} counts"
                )
                sides, codes = (sides, (0, 0)) if is_blank else (lengths, codes)
        else:
            codes = codes[0], 0
        if not all(0 < side < math.inf for side in sides):
            raise ValueError(
                f"its voxel size must be positive, but is {tuple(sides.tolist())} mm"
            )
        parts = np.array([header[x] for x in _QUATERNION.split()], float)
        quaternion = *parts[:3], *parts[3:] * unit
        handedness = -1.0 if header["pixdim"][0] < 0 else 1.0
        return Placement(
            tuple(sides.tolist()), codes, handedness, quaternion, tuple(rows.flat)
        )


def _warn(message: str) -> None:
    warnings.warn(f"a NIfTI file: {message}", stacklevel=5)
