"""Tells the user, once, that a long call leaves CPU cores idle."""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax

from .tuning import chosen_devices, usable_cores

_LONG = 2.0  # seconds, after compiling, which more cores would not shorten
_PACKAGE = str(Path(__file__).parents[1] / "_")

_has_spoken = False


def _is_due() -> bool:
    return (
        not _has_spoken
        and chosen_devices() is None
        and jax.default_backend() == "cpu"
        and jax.device_count() == 1
        and jax.sharding.get_abstract_mesh().empty
        and usable_cores() > 1
    )


def mention_if_long(start: float) -> None:
    """For a plain call that has been walking since this `time.monotonic()`."""
    global _has_spoken
    if time.monotonic() - start < _LONG or not _is_due():
        return
    _has_spoken = True
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(
        f"jaxmc is using 1 of {usable_cores()} CPU cores. To use them all, call "
        "jaxmc.use_all_cores() before any other JAX work. To keep to one without this "
        "notice, set JAX_NUM_CPU_DEVICES=1.",
        stacklevel=level,
    )


def watch(result: Any) -> None:
    """Waits for a run that has begun, and speaks as soon as it proves long."""
    start = time.monotonic()
    while _is_due() and not result.is_ready():
        mention_if_long(start)
        time.sleep((time.monotonic() - start) / 100)  # so it is at most 1 % late
