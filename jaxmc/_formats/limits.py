"""How much a file may ask for."""

import contextlib
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from .._scene.media import MOST_CELLS, MOST_CELLS_ALONG_AN_AXIS

# It raises if a run on a volume of this shape would be too large.
Check = Callable[[Sequence[int]], None]


def check_voxels(what: str, shape: Sequence[int], more: Check | None = None) -> None:
    """Refuses a volume from its declared shape, before any of it is read."""
    size = f"{what} declares {' x '.join(f'{count:.9g}' for count in shape)} voxels"
    if min(shape) < 1:
        raise ValueError(f"{size}, but each axis needs at least 1")
    if math.prod(shape) > MOST_CELLS or max(shape) > MOST_CELLS_ALONG_AN_AXIS:
        raise ValueError(
            f"{size}, but the limit is {MOST_CELLS:,} in all and "
            f"{MOST_CELLS_ALONG_AN_AXIS:,} along an axis"
        )
    if more is not None:
        more(shape)


def memory_limit() -> int:
    """The machine's memory in bytes, or less by a container's limit or `ulimit`."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource  # which Windows lacks

        pages = Path("/proc/self/statm").read_text().split()
        for kind, used in (
            (resource.RLIMIT_AS, pages[0]),
            (resource.RLIMIT_DATA, pages[5]),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(limit - int(used) * resource.getpagesize(), 0))
    return min(limits, default=8 * 10**9)  # Windows has neither source
