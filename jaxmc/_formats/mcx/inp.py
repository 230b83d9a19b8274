"""MCX's older input: one line for each group of numbers, and the rest is a remark."""

import math
import re
from pathlib import Path
from typing import Any

from ..text import as_text, quoted
from .document import Tree, merged, note, parse

# Fortran and MATLAB write them too.
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|[-+]?inf|nan", re.I | re.A)
# As many as MCX holds.
_MOST_ROWS = 4000


class _Lines:
    def __init__(self, raw: bytes) -> None:
        lines = (
            re.split(r"(?:^|(?<=[\s\d]))[#%]", x)[0].strip()
            for x in as_text(raw).splitlines()
        )
        self._left = [(i, x) for i, x in enumerate(lines, start=1) if x][::-1]
        self._number = 0

    @property
    def have_ended(self) -> bool:
        return not self._left

    def text(self, what: str) -> str:
        if self.have_ended:
            raise ValueError(f"the file ends before {what}")
        self._number, line = self._left.pop()
        return line

    def name(self, what: str) -> str:
        """In quotes, or else the line's first word."""
        line = self.text(what)
        return (
            found[2]
            if (found := re.match(r"(['\"])(.*?)\1", line))
            else line.split()[0]
        )

    def numbers(self, what: str, least: int, most: int | None = None) -> list[float]:
        line = self.text(what)
        found: list[Any] = []
        for word in line.split():
            if not _NUMBER.fullmatch(word):
                # A word that starts as a number is a mistyped one, and no remark.
                found += [None] * bool(re.match(r"[-+\u2212\u2013]?[.,]?\d", word))
                break
            found.append(float(word.lower().replace("d", "e")))
        most = most or least
        if None in found or not least <= len(found) <= most:
            count = f"{least} to {most}" if most > least else least
            raise self.error(f"{what} ({count} plain numbers)", quoted(line))
        return found

    def count(self, what: str, value: float, least: int) -> int:
        if not (least <= value <= _MOST_ROWS and value == math.floor(value)):
            raise self.error(f"{what}, from {least} to {_MOST_ROWS}", f"{value:g}")
        return int(value)

    def error(self, demand: str, found: str) -> ValueError:
        return ValueError(f"line {self._number} must hold {demand}, but is {found}")


def parse_file(raw: bytes, path: Path) -> Tree:
    """As in MCX, any name without `.json` may be of the older kind."""
    if ".json" in path.name.lower() or not re.search(r"^\s*[-+.\d#%]", as_text(raw)):
        return parse(raw)
    return merged({"session": {"id": str(path)}}, _parse_inp(raw))


def _parse_inp(raw: bytes) -> Tree:
    """As the JSON that would say the same."""
    lines = _Lines(raw)
    (photons,), (seed,) = lines.numbers("the photons", 1), lines.numbers("the seed", 1)
    position = lines.numbers("the source's position", 3, 4)
    source: Tree = {"pos": position[:3], "dir": lines.numbers("its direction", 3, 4)}
    gates = lines.numbers("the gates' start, end and step", 3)
    volume = lines.name("the volume's file")
    axes = [
        lines.numbers(f"the voxel's side, count and range along {x}", 4) for x in "xyz"
    ]
    media: list[Any] = [[0, 0, 1, 1]]
    for i in range(
        lines.count("the media", lines.numbers("the media's count", 1)[0], 1)
    ):
        mus, g, mua, n = lines.numbers(f"mus, g, mua and n of medium {i + 1}", 4)
        media.append([mua, mus, g, n])
    count, radius = lines.numbers("the detectors' count and radius", 2)
    rows = range(lines.count("the detectors", count, 0))
    places = [[*lines.numbers(f"detector {i + 1}", 3, 4), radius] for i in rows]
    return {
        "session": {"photons": photons, "rngseed": seed},
        "forward": dict(zip(("t0", "t1", "dt"), gates, strict=True)),
        "domain": {
            "origintype": int(any(position[3:])),
            "volumefile": volume,
            "step": [axis[0] for axis in axes],
            "dim": [axis[1] for axis in axes],
            "media": media,
        },
        "optode": {
            "source": source | _kind_of_source(lines),
            "detector": [{"pos": x[:3], "r": x[3]} for x in places],
        },
    }


def _kind_of_source(lines: _Lines) -> Tree:
    if lines.have_ended:
        return {}
    kind = lines.name("the source's type")
    if _NUMBER.fullmatch(kind):
        raise lines.error("the source's type, after the last detector", kind)
    source: Tree = {"type": kind}
    for key in ("param1", "param2") if not lines.have_ended else ():
        source[key] = lines.numbers(f"the source's {key}", 4)
    if kind.lower().startswith("pattern"):
        source["pattern"] = {"data": lines.name("the pattern's file")}
    if not lines.have_ended:
        note(f"the lines from {quoted(lines.text(''))} on are ignored")
    return source
