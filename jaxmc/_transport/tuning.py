"""Makes a JAX device of each core."""

import functools
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import jax

_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The files that hold a quota and its period, in versions 2 and 1 of control groups.
_QUOTA_FILES = [["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]]


def _control_groups() -> Iterator[Path]:
    """The folders of this process's CPU groups, and of all groups above them."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(path.lstrip("/"))
                for each in (group, *group.parents):
                    yield _GROUPS / controllers / each
                    yield _GROUPS / "cpu" / each


def _quotas() -> Iterator[float]:
    """The limits on this process's CPU time, in cores."""
    for folder in _control_groups():
        for names in _QUOTA_FILES:
            with suppress(OSError, ValueError):  # no such file, or a quota of "max"
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    yield quota / period


@functools.cache
def usable_cores() -> int:
    """The cores that this process may run on, within any container's quota."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return math.ceil(min([cores, *_quotas()]))


def chosen_devices() -> int | None:
    """The number of CPU devices, if the user or `use_all_cores` has set it."""
    if (devices := jax.config.values["jax_num_cpu_devices"]) >= 1:
        return devices
    flags = os.environ.get("XLA_FLAGS", "")
    counts = re.findall(r"host_platform_device_count=(\d+)", flags)
    return int(counts[-1]) if counts else None


def use_all_cores() -> None:
    """Makes a JAX device of each CPU core, within any container's quota.

    Call it once, before any other JAX work. Without it a walk uses one core. It leaves
    alone a number of devices that you have set, and a GPU stays the default device.

    Raises:
        RuntimeError: If JAX has already started with its one default CPU device.
    """
    if (devices := chosen_devices()) is None:
        try:
            jax.config.update("jax_num_cpu_devices", devices := usable_cores())
        except RuntimeError:
            raise RuntimeError(
                "`use_all_cores` came too late, as JAX has already started. Call it "
                "straight after the imports, before making any array or key."
            ) from None
    # With a thread for each device and no more, a queue of unawaited runs deadlocks:
    # one thread waits for room in the queue, and the rest for it to join their sum.
    if devices > 1:
        os.environ.setdefault("PJRT_NPROC", str(2 * max(devices, usable_cores())))
