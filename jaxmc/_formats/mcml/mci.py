"""Reads MCML's input files."""

import os
import warnings

from ..text import quoted
from . import version2
from .lines import Lines
from .run import LineNumbers, McmlRun, read_run


def read_mci(path: str | os.PathLike[str]) -> list[McmlRun]:
    """Reads an MCML input file (`.mci`, version 1 or 2).

    Args:
        path: The file. Its encoding and line ends are detected.

    Returns:
        Its runs, in order. Each has a `source`, and a `Slab` in cm as its `medium`.

    Raises:
        ValueError: If the file is malformed. The message gives the line and the cause.
    """
    return [run for run, _ in read_numbered_runs(path)]


def read_numbered_runs(
    path: str | os.PathLike[str],
) -> list[tuple[McmlRun, LineNumbers]]:
    """As `read_mci`, with the place of each run in the file."""
    lines = Lines(path)
    if lines.peek()[:1] and lines.peek()[0].lower().startswith("mcmli2"):
        lines.words("the file version")
        return version2.read_runs(lines)
    _read_version(lines)
    (n_runs,) = lines.counts("the number of runs", 1)
    declared = f"the run count on line {lines.line} is {n_runs}"
    runs = []
    for number in range(1, n_runs + 1):
        if not lines.peek():
            raise lines.error(
                f"the file ends before run {number}, but {declared}; is it cut off?"
            )
        runs.append(read_run(lines))
    if lines.peek():
        # Not an error: lowering the count is how MCML's users switch runs off.
        lines.words("another run")
        ignored = lines.error(f"this and all later lines are ignored, as {declared}")
        warnings.warn(str(ignored), stacklevel=3)
    return runs


def _read_version(lines: Lines) -> None:
    what = "the file version (1.0)"
    version = " ".join(lines.peek()).lower()
    if version in ("a1", "b1") or version.startswith("mcmlo"):
        lines.words(what)
        raise lines.error("this is an output file (.mco), not an input file (.mci)")
    (number,) = lines.numbers(what, 1)
    if not 1 <= number < 2:
        raise lines.error(f"found version {quoted(version)}; expected 1.0 or mcmli2.0")
