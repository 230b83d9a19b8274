"""Decides where an input file may make the command write, and writes there safely."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

from .text import quoted


def check_destination(
    name: str, *, inputs: Collection[Path], overwrite: bool, allow_outside: bool
) -> Path:
    """The real path of an output name, or a `ValueError` if it can't be written."""
    output = f"the output {quoted(name)}"
    if "\ufffd" in name or not name.isprintable():
        raise ValueError(
            f"{output} has an unreadable character; rename it or save the file as UTF-8"
        )
    if "\\" in name and os.sep != "\\":
        raise ValueError(f"{output} is a Windows path; separate folders with /")
    # Links are followed first: they, too, can lead out of the working folder.
    path = Path(os.path.realpath(name))
    if not (allow_outside or path.is_relative_to(Path.cwd().resolve())):
        raise ValueError(
            f"{output} is outside the working folder; "
            "pass --allow-outside to write there"
        )
    if not path.parent.is_dir():
        raise ValueError(f"{output} is in a folder that does not exist")
    if path.exists() or path.is_symlink():
        if not path.is_file():
            raise ValueError(f"{output} exists and is not a regular file")
        if any(map(path.samefile, inputs)):
            raise ValueError(f"{output} is the input file itself")
        if not overwrite:
            raise ValueError(f"{output} exists; pass --overwrite to replace it")
        if not os.access(path, os.W_OK):
            raise ValueError(f"{output} is read-only")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise ValueError(f"{output} is in a folder that is read-only")
    return path


@contextlib.contextmanager
def open_atomically(
    path: Path, *, overwrite: bool, binary: bool = False
) -> Iterator[IO[Any]]:
    """A file that appears at `path` whole or not at all."""
    partial = path.with_name(f"jaxmc-{secrets.token_hex(4)}.partial")
    try:
        with partial.open(
            "x" + "b" * binary, encoding=None if binary else "utf-8"
        ) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
    if path.exists():
        if not overwrite:
            kept = partial.rename(partial.with_suffix(path.suffix))
            raise FileExistsError(
                f"{path} appeared during the run; the result is in {kept} instead"
            )
        shutil.copymode(path, partial)
    partial.replace(path)
