"""The `.npz` files of fits and checkpoints: versioned, atomic, and free of pickle."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

FORMAT_VERSION = 3

Arrays = dict[str, np.ndarray]


def write_archive(
    path: Path, header: dict[str, Any], groups: dict[str, Arrays]
) -> None:
    """Replaces `path` in one step, so that a crash leaves the old file or the new."""
    arrays = {
        f"{group}/{name}": array
        for group, members in groups.items()
        for name, array in members.items()
    }
    header = header | {"arrays": list(arrays)}
    arrays["format_version"] = np.asarray(FORMAT_VERSION)
    arrays["header"] = np.asarray(json.dumps(header))
    path = path.resolve()  # A link keeps pointing at its file.
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read_archive(path: Path) -> tuple[int, dict[str, Any], dict[str, Arrays]]:
    """Reads a whole file, so that each array's checksum is tested.

    Returns its format version, its header and its groups of arrays.
    """
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                version = int(archive["format_version"])
                if 1 <= version <= FORMAT_VERSION:
                    return version, *_contents(archive)
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
            *(KeyError, ValueError, TypeError),
        ) as error:
            raise damaged(path, error) from None
    raise ValueError(
        f"{path} has format version {version}, but this jaxmc reads versions up to "
        f"{FORMAT_VERSION}. Upgrade jaxmc to read it."
    )


def _contents(archive: Any) -> tuple[dict[str, Any], dict[str, Arrays]]:
    if (name := archive.zip.testzip()) is not None:
        raise ValueError(f"wrong checksum for {name}")
    header = json.loads(str(archive["header"]))
    groups: dict[str, Arrays] = {}
    for entry in header["arrays"]:
        group, _, name = entry.partition("/")
        groups.setdefault(group, {})[name] = archive[entry]
    return header, groups


def damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is damaged, or is not a fit saved by jaxmc ({error}). "
        "It was left as it is."
    )
