"""Whether a run fits, from its volume's declared shape."""

import math
from collections.abc import Sequence

import jax

from ..._scene.media import MOST_CELLS
from ..limits import memory_limit
from ..nifti.header import LONGEST_AXIS
from .output import Wanted

# The float64 sums of each device and their total; then a batch's result, and ours.
_BYTES_PER_BIN_AND_DEVICE, _BYTES_PER_BIN, _BYTES_PER_OUTPUT_BIN = 8, 20, 4
# The labels, the mask and four properties, as read and then on the device.
_BYTES_PER_VOXEL = 40


def check_size(
    wanted: Wanted, shape: Sequence[int], gates: int, outputs: int = 1
) -> None:
    voxels = math.prod(shape)
    bins = voxels * (gates if wanted.saved else 1)
    if bins > MOST_CELLS:
        raise ValueError(
            f"the voxels times the gates are {bins:,}, but the limit is {MOST_CELLS:,}"
        )
    if wanted.suffix == "nii" and gates * outputs > LONGEST_AXIS:
        raise ValueError(f"a .nii file holds at most {LONGEST_AXIS:,} gates in all")
    sums = bins * (1 + wanted.escaping)
    each = _BYTES_PER_BIN + _BYTES_PER_BIN_AND_DEVICE * jax.local_device_count()
    needed = sums * each + bins * _BYTES_PER_OUTPUT_BIN * outputs
    _require(needed + voxels * _BYTES_PER_VOXEL, memory_limit(), "memory")
    on_device = sums * (_BYTES_PER_BIN_AND_DEVICE + _BYTES_PER_OUTPUT_BIN)
    for device in jax.local_devices():
        limit = (device.memory_stats() or {}).get("bytes_limit", math.inf)
        _require(on_device, limit, f"the memory of {device}")


def _require(needed: float, limit: float, what: str) -> None:
    if needed > limit:
        raise ValueError(
            f"the output needs about {needed / 1e9:.3g} GB of {what}, and "
            f"{limit / 1e9:.3g} GB can be used; use fewer gates or voxels"
        )
