"""Keeps compiled programs between commands."""

import atexit
import contextlib
import os
import sys
from pathlib import Path
from typing import Any

import jax

_MOST_BYTES = 256 * 2**20  # a command adds from one to a few megabytes


def _user_cache_folder() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local")
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def trim(folder: Path, most_bytes: int = _MOST_BYTES) -> None:
    """Deletes the programs that were used longest ago, until the rest fit.

    JAX's own limit locks and reads the whole folder for each program that it adds.
    """
    programs = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another command may be trimming too
            status = path.stat()
            used = max(status.st_atime, status.st_mtime)
            programs.append((used, status.st_size, path))
    total = 0
    for _, size, path in sorted(programs, reverse=True):
        total += size
        if total > most_bytes:
            with contextlib.suppress(OSError):
                path.unlink()


def use_compilation_cache() -> None:
    """Gives JAX a folder of bounded size, where the user has no other wish."""
    config: Any = jax.config
    if not config.jax_enable_compilation_cache:
        return
    if config.jax_compilation_cache_dir is None:
        try:
            folder = _user_cache_folder() / "jaxmc"
            # Private, as JAX runs whatever it finds there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # the latter if there is no home folder
            return
        if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            return
        config.update("jax_compilation_cache_dir", str(folder))
        atexit.register(trim, folder)
    # JAX would skip programs that compile in under a second, and those add up.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        config.update("jax_persistent_cache_min_compile_time_secs", 0)
