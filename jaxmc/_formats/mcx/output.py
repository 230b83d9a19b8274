"""What an MCX input asks to have written, and the files that can hold it."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..nifti import nifti_header
from ..nifti.header import is_simulated
from ..text import quoted
from .document import Section, unsupported
from .domain import Domain
from .jdata import annotated, write_binary, write_text

_QUANTITIES = {
    "x": "fluence rate in 1/(mm^2 s)",
    "f": "fluence in 1/mm^2",
    "e": "absorbed energy",
}
_FORMATS = ("jnii", "bnii", "nii", "mc2")
# An earlier simulation says so within this many bytes.
_HEAD = 1024


class Wanted(NamedTuple):
    name: str
    folder: str
    suffix: str
    quantity: str  # x, f or e
    saved: bool
    normalized: int  # 2 leaves the escaping light raw
    escaping: bool

    @property
    def is_jdata(self) -> bool:
        return self.suffix in ("jnii", "bnii")


def read_wanted(session: Section) -> Wanted:
    kind = session.text("OutputType", "x")
    if (quantity := kind[:1].lower()) not in _QUANTITIES:
        known = {"l": "path length", "r": "replay or a field at a frequency"}
        what = known.get(quantity, "a Jacobian by replay or adjoint")
        raise unsupported(f"the output type {quoted(kind)}, {what},")
    suffix = session.text("OutputFormat", "jnii").lower()
    if suffix not in _FORMATS:
        raise unsupported(
            f"the output format {quoted(suffix)} (use jnii, bnii, nii or mc2)"
        )
    return Wanted(
        name=session.text("ID", "") or "default",
        folder=session.text("RootPath", ""),
        suffix=suffix,
        quantity=quantity,
        saved=session.switch("DoSaveVolume", True),
        normalized=session.whole("DoNormalize", 0, 2, 1),
        escaping=session.switch("DoSaveRef", False),
    )


def holds_a_scan(path: Path) -> bool:
    """Whether it is a volume that no simulation wrote."""
    with path.open("rb") as file:
        start = file.read(_HEAD)
    is_signed = b"Created by jaxmc" in start or b"Created by MCX" in start
    return bool(start) and not (is_signed or is_simulated(start))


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
    domain: Domain,
    seconds: float,
    interleaved: bool,
    codec: str,
    remark: str,
) -> None:
    """Writes float32 arrays `[x, y, z, gate]`, one for each source or pattern."""
    *voxels, gates = fields[0].shape
    slices, spacing = _slices(fields, interleaved), domain.spacing
    if wanted.is_jdata:
        apart = [1, len(fields)] if len(fields) > 1 and not interleaved else []
        shape = [*voxels, gates, *(apart or [len(fields)])]
        steps = [spacing] * 3 + [seconds] + [1] * (len(shape) - 4)
        raw = "" if wanted.normalized else ", not normalized"
        header = {
            "VoxelSize": steps,
            "Description": f"{_QUANTITIES[wanted.quantity]}{raw}. {remark}",
            "Name": wanted.name,
        }
        _write_jnii(file, slices, shape, "single", header, codec, wanted.suffix)
        return
    if wanted.suffix == "nii":
        shape, steps = [*voxels, gates * len(fields)], [spacing] * 3 + [seconds * 1e6]
        file.write(nifti_header(shape, steps, fields[0].dtype, domain.placement))
    file.writelines(slices)


def write_labels(file: IO[bytes], domain: Domain, suffix: str, codec: str) -> None:
    assert domain.labels is not None
    shape, steps = domain.labels.shape, [domain.spacing] * 4
    slices = _slices([domain.labels.astype(np.uint32)[..., None]], False)
    if suffix == "nii":
        file.write(nifti_header([*shape, 1], steps, np.dtype("u4"), domain.placement))
        file.writelines(slices)
    else:
        header = {"VoxelSize": steps[:3], "Description": "labels"}
        _write_jnii(file, slices, shape, "uint32", header, codec, suffix)


def _write_jnii(
    file: IO[bytes],
    slices: Iterable[bytes],
    shape: Sequence[int],
    kind: str,
    header: dict[str, Any],
    codec: str,
    suffix: str,
) -> None:
    document = {
        "_DataInfo_": {"JNIFTIVersion": "0.5", "Comment": "Created by jaxmc"},
        "NIFTIHeader": {
            "NIIHeaderSize": 348,
            "Dim": list(shape),
            "DataType": kind,
            "BitDepth": 32,
            "ScaleSlope": 1,
            "ScaleOffset": 0,
            "Unit": {"L": "mm", "T": "s"},
            **header,
            "NIIFormat": "jnifti",
        },
        # That order is column-major.
        "NIFTIData": annotated(slices, shape, kind, codec, _ArrayOrder_="c"),
    }
    (write_binary if suffix == "bnii" else write_text)(file, document)
