"""What an MCX input asks to have written, and the three files that can hold it."""

import base64
import json
import lzma
import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from ..nifti import nifti_header
from ..text import quoted
from .document import Section, unsupported

_QUANTITIES = {
    "x": "fluence rate in 1/(mm^2 s)",
    "f": "fluence in 1/mm^2",
    "e": "absorbed energy",
}
_FORMATS = ("jnii", "nii", "mc2")
_FASTEST = 1  # noise hardly compresses, and zeros do at any level
CODECS: dict[str, Any] = {
    "zlib": lambda: zlib.compressobj(_FASTEST),
    "gzip": lambda: zlib.compressobj(_FASTEST, wbits=zlib.MAX_WBITS | 16),
    "lzma": lambda: lzma.LZMACompressor(lzma.FORMAT_ALONE, preset=_FASTEST),
}


class Wanted(NamedTuple):
    name: str
    folder: str
    suffix: str
    quantity: str  # x, f or e
    saved: bool
    normalized: int  # 2 leaves the escaping light raw
    escaping: bool


def read_wanted(session: Section) -> Wanted:
    kind = session.text("OutputType", "x")
    if (quantity := kind[:1].lower()) not in _QUANTITIES:
        known = {"l": "path length", "r": "replay or a field at a frequency"}
        what = known.get(quantity, "a Jacobian by replay or adjoint")
        raise unsupported(f"the output type {quoted(kind)}, {what},")
    suffix = session.text("OutputFormat", "jnii").lower()
    if suffix not in _FORMATS:
        raise unsupported(f"the output format {quoted(suffix)} (use jnii, nii or mc2)")
    return Wanted(
        name=session.text("ID", "") or "default",
        folder=session.text("RootPath", ""),
        suffix=suffix,
        quantity=quantity,
        saved=session.switch("DoSaveVolume", True),
        normalized=session.whole("DoNormalize", 0, 2, 1),
        escaping=session.switch("DoSaveRef", False),
    )


def _slices(fields: Sequence[np.ndarray], interleaved: bool) -> Iterator[bytes]:
    """x is fastest, then y, z, the gate and the source. But patterns come before x."""
    for group in [fields] if interleaved else [[field] for field in fields]:
        for gate in range(group[0].shape[3]):
            block = np.stack([field[..., gate] for field in group])
            yield block.astype(block.dtype.newbyteorder("<"), copy=False).tobytes("F")


def write_fields(
    file: IO[bytes],
    fields: Sequence[np.ndarray],
    wanted: Wanted,
    *,
    spacing: float,
    seconds: float,
    interleaved: bool,
    codec: str,
    remark: str,
) -> None:
    """Writes float32 arrays `[x, y, z, gate]`, one for each source or pattern."""
    *voxels, gates = fields[0].shape
    slices = _slices(fields, interleaved)
    if wanted.suffix == "jnii":
        apart = [1, len(fields)] if len(fields) > 1 and not interleaved else []
        shape = [*voxels, gates, *(apart or [len(fields)])]
        steps = [spacing] * 3 + [seconds] + [1] * (len(shape) - 4)
        raw = "" if wanted.normalized else ", not normalized"
        header = {
            "VoxelSize": steps,
            "Description": f"{_QUANTITIES[wanted.quantity]}{raw}. {remark}",
            "Name": wanted.name,
        }
        _write_jnii(file, slices, shape, "single", header, codec)
        return
    if wanted.suffix == "nii":
        shape, steps = [*voxels, gates * len(fields)], [spacing] * 3 + [seconds * 1e6]
        file.write(nifti_header(shape, steps, fields[0].dtype))
    file.writelines(slices)


def write_labels(
    file: IO[bytes], labels: np.ndarray, suffix: str, spacing: float, codec: str
) -> None:
    slices = _slices([labels.astype(np.uint32)[..., None]], False)
    if suffix == "jnii":
        header = {"VoxelSize": [spacing] * 3, "Description": "labels"}
        _write_jnii(file, slices, labels.shape, "uint32", header, codec)
    else:
        file.write(nifti_header([*labels.shape, 1], [spacing] * 4, np.dtype("u4")))
        file.writelines(slices)


def _write_jnii(
    file: IO[bytes],
    slices: Iterable[bytes],
    shape: Sequence[int],
    kind: str,
    header: dict[str, Any],
    codec: str,
) -> None:
    document = {
        "_DataInfo_": {"JNIFTIVersion": "0.5", "Comment": "Created by jaxmc"},
        "NIFTIHeader": {
            "NIIHeaderSize": 348,
            "Dim": shape,
            "DataType": kind,
            "BitDepth": 32,
            "ScaleSlope": 1,
            "ScaleOffset": 0,
            "Unit": {"L": "mm", "T": "s"},
            **header,
            "NIIFormat": "jnifti",
        },
        "NIFTIData": {
            "_ArrayType_": kind,
            "_ArraySize_": shape,
            "_ArrayOrder_": "c",  # for column-major
            "_ArrayZipType_": codec,
            "_ArrayZipSize_": math.prod(shape),
            "_ArrayZipData_": "",
        },
    }
    # The data go between the last two quotes, and so are never held as text.
    start, _, end = json.dumps(document, indent="\t").rpartition('""')
    stream = CODECS[codec]()
    packed = b"".join([*map(stream.compress, slices), stream.flush()])
    file.writelines([f'{start}"'.encode(), base64.b64encode(packed)])
    file.write(f'"{end}\n'.encode())
