"""The `.npz` files that jaxmc keeps results in: versioned, atomic, free of pickle."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

Arrays = dict[str, np.ndarray]


class Format(NamedTuple):
    """A kind of file, and its newest version."""

    kind: str
    version: int

    def write(
        self, path: Path, header: dict[str, Any], groups: dict[str, Arrays]
    ) -> None:
        """Replaces `path` in one step, so that a crash leaves the old or the new."""
        arrays = {
            f"{group}/{name}": array
            for group, members in groups.items()
            for name, array in members.items()
        }
        header = header | {"kind": self.kind, "arrays": list(arrays)}
        arrays["format_version"] = np.asarray(self.version)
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

    def read(self, path: Path) -> tuple[int, dict[str, Any], dict[str, Arrays]]:
        """Reads a whole file, so that each array's checksum is tested.

        Returns its format version, its header and its groups of arrays.
        """
        with path.open("rb") as file:
            try:
                with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                    version = int(archive["format_version"])
                    if (kind := _kind(archive)) != self.kind:
                        raise ValueError(f"it holds a {kind}")
                    if 1 <= version <= self.version:
                        return version, *_contents(archive)
            except (
                *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
                *(KeyError, ValueError, TypeError, AttributeError),
            ) as error:
                raise self.damaged(path, error) from None
        raise ValueError(
            f"{path} has format version {version}, but this jaxmc reads versions up to "
            f"{self.version}. Upgrade jaxmc to read it."
        )

    def damaged(self, path: Path, error: Exception) -> ValueError:
        return ValueError(
            f"{path} is damaged, or is not a {self.kind} saved by jaxmc ({error}). "
            "It was left as it is."
        )


def _kind(archive: Any) -> str:
    """The fits of earlier releases do not say."""
    header = json.loads(str(archive["header"])) if "header" in archive else {}
    return str(header.get("kind", "fit"))


def _contents(archive: Any) -> tuple[dict[str, Any], dict[str, Arrays]]:
    if (name := archive.zip.testzip()) is not None:
        raise ValueError(f"wrong checksum for {name}")
    header = json.loads(str(archive["header"]))
    groups: dict[str, Arrays] = {}
    for entry in header["arrays"]:
        group, _, name = entry.partition("/")
        groups.setdefault(group, {})[name] = archive[entry]
    return header, groups


def encode_tree(structure: Any) -> Any:
    """As JSON. With other than built-in containers, it becomes a dict by path."""
    numbered = jax.tree.unflatten(structure, range(structure.num_leaves))
    try:
        return _encode(numbered)
    except TypeError:
        pairs = jax.tree.leaves_with_path(numbered)
        return _encode({jax.tree_util.keystr(path): i for path, i in pairs})


def _encode(node: Any) -> Any:
    """JSON for a tree of built-in containers whose leaves are numbered."""
    if node is None or type(node) is int:
        return node
    if type(node) is dict and all(type(k) in (str, int, float) for k in node):
        return {"dict": [[key, _encode(child)] for key, child in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_encode(child) for child in node]}
    raise TypeError(type(node))


def decode_tree(node: Any, leaves: list[Any]) -> PyTree:
    if not isinstance(node, dict):
        return None if node is None else leaves[node]
    ((kind, children),) = node.items()
    if kind == "dict":
        return {key: decode_tree(child, leaves) for key, child in children}
    return {"list": list, "tuple": tuple}[kind](
        decode_tree(c, leaves) for c in children
    )
