"""Small MCX inputs, for the tests of the readers and of the command."""

import base64
import copy
import json
import zlib

import nibabel
import numpy as np

LABELS = np.random.default_rng(0).integers(0, 3, (6, 5, 4)).astype(np.uint8)
MEDIA = [[0, 0, 1, 1], [0.02, 1, 0.5, 1.4], [0.1, 2, 0, 1.4]]
INPUT = {
    "Session": {"ID": "out", "Photons": 1000, "RNGSeed": 5, "DoSpecular": 1},
    "Forward": {"T0": 0, "T1": 5e-9, "Dt": 5e-9},
    "Domain": {"OriginType": 1, "LengthUnit": 0.5, "Dim": [6, 5, 4], "Media": MEDIA},
    "Optode": {"Source": {"Pos": [2.5, 2.5, 0.5], "Dir": [0, 0, 1]}},
    "Shapes": [{"Grid": {"Tag": 1, "Size": [6, 5, 4]}}],
}
_TYPES = {"float32": "single", "float64": "double"}


def changed(tree=INPUT, **changes):
    """A copy, in which `Domain__Dim=x` sets `Domain.Dim`, and None removes a key."""
    tree = copy.deepcopy(tree)
    for path, value in changes.items():
        *parents, key = path.replace("Source", "Optode__Source").split("__")
        node = tree
        for parent in parents:
            node = node[parent]
        node[key] = copy.deepcopy(value)
        if value is None:
            del node[key]
    return tree


def save(content, name="in.json"):
    """In the working folder."""
    content = json.dumps(content, indent=1) if isinstance(content, dict) else content
    with open(name, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return name


def annotated(array, codec="zlib", pack=zlib.compress):
    return {
        "_ArrayType_": _TYPES.get(array.dtype.name, array.dtype.name),
        "_ArraySize_": list(array.shape),
        "_ArrayZipType_": codec,
        "_ArrayZipData_": base64.encodebytes(
            pack(np.asarray(array).tobytes())
        ).decode(),
    }


def nifti(
    labels=LABELS, kind=nibabel.Nifti1Image, sides=(0.25,) * 3, order="<", **fields
):
    header = kind.header_class(endianness=order)
    image = kind(
        labels, np.diag([*sides, 1]), header, dtype=fields.pop("dtype", labels.dtype)
    )
    raw = image.to_bytes()
    header = kind.header_class(raw[: header.sizeof_hdr], check=False)
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock + raw[header.sizeof_hdr :]
