"""MCX's two files of detected photons."""

import struct
from typing import IO, Any

import numpy as np

from .detected import Detection
from .domain import PROPERTIES
from .jdata import annotated, write_text
from .run import McxRun
from .simulation import Result


def _header(run: McxRun, detection: Detection, result: Result) -> dict[str, Any]:
    """In the order of a `.mch` file's."""
    assert result.photons is not None
    return {
        "Version": 1,
        "MediaNum": len(run.domain.media) - 1,
        "DetNum": len(run.detectors),
        "ColumnNum": sum(x.shape[1] for x in result.photons.fields.values()),
        "TotalPhoton": run.n_photons,
        "DetectedPhoton": result.photons.detected,
        "SavedPhoton": result.photons.saved,
        "LengthUnit": run.domain.spacing,
        "SeedByte": 0,
        "Normalizer": result.normalizer,
        "Repeat": 1,
        "SrcNum": 1,
        "SaveDetFlag": detection.flag,
        "TotalSource": len(run.lamps),
    }


def write_mch(
    file: IO[bytes], run: McxRun, detection: Detection, result: Result
) -> None:
    assert result.photons is not None
    header = _header(run, detection, result)
    # A count has 32 bits, and readers multiply that of the launches by the repeats.
    header["Repeat"] = repeats = -(-header["TotalPhoton"] // (2**32 - 1))
    header["TotalPhoton"] //= repeats
    header["DetectedPhoton"] = min(header["DetectedPhoton"], 2**32 - 1)
    file.write(struct.pack("<4s7IfIfi3Ii", b"MCXH", *header.values(), 0))
    file.write(result.photons.table.astype("<f4").tobytes())


def write_jdt(
    file: IO[bytes], run: McxRun, detection: Detection, result: Result, codec: str
) -> None:
    assert result.photons is not None
    fields = dict(result.photons.fields)
    if len(run.lamps) > 1 and "detid" in fields:
        numbers = fields["detid"]
        fields["detid"] = np.where(numbers < 0, numbers, numbers & 0xFFFF)
        fields["srcid"] = np.maximum(numbers >> 16, 0)

    def array(values: np.ndarray) -> dict[str, Any]:
        kind, dtype = (
            ("single", "<f4") if values.dtype.kind == "f" else ("uint32", "<u4")
        )
        return annotated([values.astype(dtype).tobytes()], values.shape, kind, codec)

    media = [
        dict(zip(PROPERTIES, row, strict=True)) for row in run.domain.media.tolist()
    ]
    data = {
        "Info": _header(run, detection, result) | {"Media": media},
        "PhotonData": {name: array(values) for name, values in fields.items()},
    }
    write_text(file, {"MCXData": data})
