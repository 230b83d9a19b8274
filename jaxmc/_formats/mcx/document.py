"""MCX's JSON, in which keys match in any letter case."""

import json
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..text import as_text, quoted

Tree = dict[str, Any]
REQUIRED: Any = object()
_NOT_FINITE = {"_NaN_": math.nan, "_Inf_": math.inf, "-_Inf_": -math.inf}
_LARGEST = 1e18  # its square is still a float32


def _fold(pairs: list[tuple[str, Any]]) -> Tree:
    """Of keys that repeat, MCX takes the first."""
    tree: Tree = {}
    for key, value in pairs:
        if tree.setdefault(key.lower(), value) != value:
            note(f"the key {quoted(key)} is repeated; as in MCX, the first one counts")
    return tree


def note(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def unsupported(what: str) -> ValueError:
    return ValueError(f"{what} is not supported")


def _cause(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos :].strip()
    if not after:
        return "it is cut off" if before else "it is empty"
    if after.startswith(("//", "/*", "#", "%")):
        return "JSON has no comments"
    if re.match(r",\s*[]}]", before[-1:] * (after[0] != ",") + after):
        return "a list or an object must not end in a comma"
    return f"{error.msg}, at {quoted(after.splitlines()[0])}"


def parse(raw: bytes) -> Tree:
    """The object that a file holds, with its keys in lower case."""
    try:
        # MCX's strings hold raw line breaks.
        tree = json.loads(as_text(raw), strict=False, object_pairs_hook=_fold)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise ValueError(f"not valid JSON at {place}: {_cause(error)}") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    if not isinstance(tree, dict):
        raise ValueError("the JSON must be one object, in braces")
    # MCX also finds a key at the top, under its whole name.
    for name in [key for key in tree if "." in key]:
        tree = merged(nested(name, tree.pop(name)), tree)
    return tree


def nested(path: str, value: Any) -> Tree:
    """The tree that has only this value, under a name such as `Session.ID`."""
    for key in reversed(path.lower().split(".", 2)):
        value = {key: value}
    return value


def merged(tree: Tree, changes: Tree) -> Tree:
    """`tree` with the keys of `changes`. A volume or a pattern is replaced whole."""
    result = dict(tree)
    for key, new in changes.items():
        old = tree.get(key)
        joins = isinstance(old, dict) and isinstance(new, dict)
        whole = key in ("shapes", "pattern") or not joins
        result[key] = new if whole else merged(tree[key], new)
    return result


def shown(value: Any) -> str:
    return quoted(value if isinstance(value, str) else json.dumps(value))


def _as_number(value: Any) -> float | None:
    if isinstance(value, str):
        return _NOT_FINITE.get(value)
    if not isinstance(value, int | float):
        return None
    return None if _LARGEST < abs(value) < math.inf else float(value)


class Section:
    """An object of the file. Its errors name the key."""

    def __init__(self, name: str, tree: Any) -> None:
        if not isinstance(tree, dict):
            raise ValueError(f"{name} must be an object, but is {shown(tree)}")
        self.name, self.tree = name, tree

    def path(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def error(self, key: str, demand: str) -> ValueError:
        value = shown(self.get(key))
        return ValueError(f"{self.path(key)} must be {demand}, but is {value}")

    def get(self, key: str, default: Any = None) -> Any:
        """A null is not a missing key: MATLAB and JavaScript save NaN as null."""
        if (value := self.tree.get(key.lower(), default)) is REQUIRED:
            raise ValueError(f"{self.path(key)} is missing")
        return value

    def has(self, key: str) -> bool:
        return self.get(key) not in (None, "", [], {})

    def section(self, key: str, default: Any = REQUIRED) -> "Section":
        return Section(self.path(key), self.get(key, default))

    def text(self, key: str, default: str = REQUIRED) -> str:
        if not isinstance(value := self.get(key, default), str):
            raise self.error(key, "text")
        return value

    def number(self, key: str, default: float = REQUIRED) -> float:
        value = _as_number(self.get(key, default))
        if value is None or not math.isfinite(value):
            raise self.error(key, f"a number of at most {_LARGEST:g} in size")
        return value

    def whole(self, key: str, low: float, high: float, default: int = REQUIRED) -> int:
        value = self.number(key, default)
        if not (low <= value <= high and value.is_integer()):
            raise self.error(key, f"a whole number from {low:.9g} to {high:.9g}")
        return int(value)

    def switch(self, key: str, default: bool) -> bool:
        return bool(self.whole(key, 0, 1, default))

    def rows(
        self, key: str, least: int, most: int, default: Any = REQUIRED
    ) -> np.ndarray:
        """One list of numbers or several, padded with zeros to the length `most`.

        The first `least` of each are finite.
        """
        value = self.get(key, default)
        value = value if isinstance(value, list) else [value]
        rows = value if value and isinstance(value[0], list) else [value]
        count = f"{least}" if least == most else f"{least} to {most}"
        result = np.zeros((len(rows), most))
        for row, out in zip(rows, result, strict=True):
            numbers = list(map(_as_number, row)) if isinstance(row, list) else [None]
            if None in numbers or not least <= len(numbers) <= most:
                raise self.error(key, f"a list of {count} numbers")
            out[: len(numbers)] = numbers
        if not np.isfinite(result[:, :least]).all():
            raise self.error(key, "finite")
        return result

    def numbers(self, key: str, size: int, default: Any = REQUIRED) -> np.ndarray:
        rows = self.rows(key, size, size, default)
        if len(rows) > 1:
            raise self.error(key, f"one list of {size} numbers")
        return rows[0]

    def counts(self, key: str, size: int) -> tuple[int, ...]:
        numbers = self.numbers(key, size)
        if (numbers % 1).any():
            raise self.error(key, "whole numbers")
        return tuple(map(int, numbers))

    def refuse(self, **features: str) -> None:
        """Raises if one of these keys is there, and names what it asks for."""
        for key, feature in features.items():
            if self.has(key) and self.get(key) != 0:
                raise unsupported(f"{feature} ({self.path(key)})")

    def expect(self, keys: str) -> None:
        """Warns of any other key, which may be one of these misspelled."""
        for key in sorted(self.tree.keys() - set(keys.lower().split())):
            note(f"{self.name} has the unknown key {quoted(key)}, which is ignored")


class Files:
    """Finds the files that an input names, and remembers them."""

    def __init__(self, *folders: Path) -> None:
        self.folders, self.used = folders, list[Path]()

    def find(self, section: Section, key: str) -> Path:
        name = section.text(key)
        for folder in self.folders:
            # A name from Windows has backslashes.
            for path in (folder / name, folder / name.replace("\\", "/")):
                if len(name) < 1024 and name.isprintable() and path.is_file():
                    self.used.append(path)
                    return path
        raise ValueError(f"{section.path(key)} names {quoted(name)}, which is no file")


def read_binary(path: Path, dtype: np.dtype, count: int, declared: str) -> np.ndarray:
    """The numbers of a file that has no header."""
    size, wanted = path.stat().st_size, count * dtype.itemsize
    if size != wanted:
        raise ValueError(f"{path} has {size:,} bytes, but {declared} need {wanted:,}")
    return np.fromfile(path, dtype, count)
