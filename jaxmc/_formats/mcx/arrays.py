"""JData's annotated arrays. Not left to jdata, which unpacks without a limit."""

import base64
import lzma
import math
import zlib
from typing import Any

import numpy as np

from ..text import quoted
from .document import REQUIRED, Section, unsupported

_INTEGERS = [f"{sign}int{bits}" for sign in ("u", "") for bits in (8, 16, 32, 64)]
_TYPES = {"single": "float32", "double": "float64"} | {t: t for t in _INTEGERS}
_ZLIB_OR_GZIP = zlib.MAX_WBITS | 32
_LZMA_MEMORY = 2**28  # four times what its highest preset needs


def declared_shape(array: Section) -> tuple[int, ...]:
    size = array.get("_ArraySize_", REQUIRED)
    shape = array.counts("_ArraySize_", len(size) if isinstance(size, list) else 1)
    if not 1 <= len(shape) <= 4 or min(shape) < 1:
        raise array.error("_ArraySize_", "1 to 4 positive numbers")
    return shape


def read_array(array: Section) -> np.ndarray:
    """The values, flat. The caller has held `declared_shape` to its limit."""
    count = math.prod(declared_shape(array))
    if (name := array.text("_ArrayType_").lower()) not in _TYPES:
        raise array.error("_ArrayType_", "a type such as uint8 or single")
    dtype = np.dtype(_TYPES[name]).newbyteorder("<")
    array.refuse(_ArrayIsSparse_="a sparse array", _ArrayIsComplex_="a complex array")
    zipped = array.has("_ArrayZipData_")
    key = "_ArrayZipData_" if zipped else "_ArrayData_"
    if isinstance(array.get(key, REQUIRED), list):
        return as_listed(array, key, count, dtype)
    text = "".join(array.text(key).split()).rstrip("=")
    try:
        raw = base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except ValueError:
        raise array.error(key, "base64") from None
    size = count * dtype.itemsize
    if zipped:
        raw = _unpack(array, raw, size)
    if len(raw) != size:
        raise ValueError(
            f"{array.path(key)} holds {'more' if len(raw) > size else 'less'} than "
            f"the {size:,} bytes that _ArraySize_ and _ArrayType_ declare"
        )
    return np.frombuffer(raw, dtype)


def as_listed(section: Section, key: str, count: int, dtype: np.dtype) -> np.ndarray:
    """A flat list of `count` numbers, which need not fit the declared type."""
    listed = [math.nan if item == "_NaN_" else item for item in section.get(key)]
    values = np.array(listed if set(map(type, listed)) <= {int, float} else [])
    if len(values) != count or values.dtype.kind not in "iuf":
        raise section.error(key, f"a flat list of {count:,} numbers")
    return values.astype(float) if dtype.kind == "f" else values


def _unpack(array: Section, packed: bytes, size: int) -> bytes:
    """At most one byte more than `size`."""
    codec = array.text("_ArrayZipType_").lower()
    if codec == "base64":
        return packed
    stream: Any
    if codec in ("zlib", "gzip"):
        stream = zlib.decompressobj(_ZLIB_OR_GZIP)
    elif codec == "lzma":
        stream = lzma.LZMADecompressor(memlimit=_LZMA_MEMORY)
    else:
        raise unsupported(f"the compression {quoted(codec)} (use zlib, gzip or lzma)")
    damaged = f"{array.path('_ArrayZipData_')} is cut off, or is not {codec} data"
    try:
        raw = stream.decompress(packed, size + 1)
    except (zlib.error, lzma.LZMAError):
        raise ValueError(damaged) from None
    if len(raw) <= size and not stream.eof:
        raise ValueError(damaged)
    return raw
