"""Writes JData: annotated arrays, in JSON or in its binary form."""

import base64
import json
import lzma
import math
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

_FASTEST = 1  # noise hardly compresses, and zeros do at any level
CODECS: dict[str, Any] = {
    "zlib": lambda: zlib.compressobj(_FASTEST),
    "gzip": lambda: zlib.compressobj(_FASTEST, wbits=zlib.MAX_WBITS | 16),
    "lzma": lambda: lzma.LZMACompressor(lzma.FORMAT_ALONE, preset=_FASTEST),
    "base64": None,
}


def annotated(
    slices: Iterable[bytes], shape: Sequence[int], kind: str, codec: str, **more: str
) -> dict[str, Any]:
    packed = slices
    if CODECS[codec]:
        stream = CODECS[codec]()
        packed = [*map(stream.compress, slices), stream.flush()]
    return {
        "_ArrayType_": kind,
        "_ArraySize_": list(shape),
        **more,
        "_ArrayZipType_": codec,
        "_ArrayZipSize_": math.prod(shape),
        "_ArrayZipData_": b"".join(packed),
    }


def write_text(file: IO[bytes], document: Any) -> None:
    file.writelines([*_as_text(document, "\n"), b"\n"])


def _as_text(value: Any, indent: str) -> Iterator[bytes]:
    """In pieces, so that an array is never held as a string."""
    if isinstance(value, bytes):
        yield from (b'"', base64.b64encode(value), b'"')
    elif isinstance(value, dict):
        for i, (key, item) in enumerate(value.items()):
            yield f"{',' if i else '{'}{indent}\t{json.dumps(key)}: ".encode()
            yield from _as_text(item, indent + "\t")
        yield f"{indent}}}".encode()
    else:
        yield json.dumps(value).encode()


def write_binary(file: IO[bytes], document: Any) -> None:
    """BJData, whose numbers are little-endian."""
    file.writelines(_as_binary(document))


def _counted(raw: bytes) -> Iterator[bytes]:
    yield from (struct.pack("<cq", b"L", len(raw)), raw)


def _as_binary(value: Any) -> Iterator[bytes]:
    if isinstance(value, dict):
        yield b"{"
        for key, item in value.items():
            yield from (*_counted(key.encode()), *_as_binary(item))
        yield b"}"
    elif isinstance(value, list):
        yield from (b"[", *(x for item in value for x in _as_binary(item)), b"]")
    elif isinstance(value, bytes):
        yield from (b"[$U#", *_counted(value))
    elif isinstance(value, str):
        yield from (b"S", *_counted(value.encode()))
    else:
        is_whole = isinstance(value, int)
        yield struct.pack(*(("<cq", b"L") if is_whole else ("<cd", b"D")), value)
