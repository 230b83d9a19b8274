"""NIfTI files, and volumes that are too large to read."""

import gzip
import random
import re
import tracemalloc
import warnings
import zlib

import nibabel
import numpy as np
import pytest
from mcx_inputs import LABELS, annotated, changed, nifti, save

import jaxmc

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("in_a_folder"),
]


def test_nifti_files_as_tools_save_them():
    sides = (0.5, 1, 2)
    for raw in [
        nifti(sides=sides),
        gzip.compress(nifti(sides=(-0.5, 1, 2))),
        nifti(LABELS.astype("i2"), sides=sides, order=">"),
        nifti(LABELS.astype("f8"), nibabel.Nifti2Image, sides),
        nifti(LABELS.astype("f4"), sides=sides, dtype="i2"),  # scaled to fill the type
        nifti(LABELS[..., None], sides=sides),
        nifti(sides=(500, 1000, 2000), xyzt_units=3 + 8),
        nifti(sides=sides, vox_offset=0),
    ]:
        labels, spacing = jaxmc.read_nifti(save(raw, "head.nii"))
        np.testing.assert_array_equal(labels, LABELS)
        assert spacing == sides
    for raw, message in {
        nifti(LABELS / 2): "whole numbers",
        nifti(np.stack([LABELS] * 2, -1)): "need 3 axes",
        nifti(pixdim=0, sform_code=0): "voxel size must be positive",
        nifti(magic="ni1"): "half of a .hdr",
        nifti()[:-1]: "cut off before the 120 bytes",
        gzip.compress(nifti())[:-20]: "cut off or damaged",
        b"text": "not a NIfTI file",
    }.items():
        with pytest.raises(ValueError, match=f"^head.nii: .*{message}"):
            jaxmc.read_nifti(save(raw, "head.nii"))


def test_large_files_are_refused_in_little_memory():
    zeros, huge = bytes(30_000_000), [2000, 2000, 2000]
    cases = [
        (
            changed(Shapes=annotated(LABELS, pack=lambda _: zlib.compress(zeros, 1))),
            "more than",
        ),
        (changed(Shapes=annotated(LABELS) | {"_ArraySize_": huge}), "the limit"),
        (changed(Shapes=[{"Grid": {"Size": huge}}]), "the limit"),
        (changed(Shapes=[{"Name": ""}], Domain__Dim=huge), "the limit"),
        (changed(Forward__T1=1), "1,048,576 gates"),
        (gzip.compress(nifti() + zeros, 1), "more than"),
        (nifti(dim=[3, *huge, 1, 1, 1, 1]), "the limit"),
        (nifti(vox_offset=2e9), "cannot start"),
    ]
    for content, message in cases:
        reader = jaxmc.read_mcx if isinstance(content, dict) else jaxmc.read_nifti
        path = save(content)
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match=message):
                reader(path)
            assert tracemalloc.get_traced_memory()[1] < 5e6
        finally:
            tracemalloc.stop()


def test_any_bytes_give_labels_or_our_error():
    warnings.filterwarnings("ignore", "a NIfTI file")
    rng, results, clean = random.Random(0), 0, nifti()
    for _ in range(600):
        raw = bytearray(clean)
        for _ in range(rng.randint(1, 6)):
            raw[rng.randrange(rng.choice([124, len(raw)]))] = rng.choice(
                [0, 1, 127, 255]
            )
        raw = gzip.compress(raw, 1) if rng.random() < 0.3 else bytes(raw)
        raw = raw[: rng.randrange(len(raw))] if rng.random() < 0.1 else raw
        try:
            labels, spacing = jaxmc.read_nifti(save(raw, "head.nii"))
        except ValueError as error:
            assert re.match(r"head.nii: (it|labels)", str(error))
            continue
        results += 1
        assert labels.size == LABELS.size and min(spacing) > 0
    assert 60 < results < 500


def test_a_nifti_files_affine_gives_its_voxels():
    image = nibabel.Nifti1Image(LABELS, np.eye(4))
    image.set_sform(np.diag([0.5, 0.5, 0.5, 1]), code=1)
    nibabel.save(image, "stale.nii")
    with pytest.warns(UserWarning, match="the affine counts"):
        assert jaxmc.read_nifti("stale.nii")[1] == (0.5, 0.5, 0.5)
    image = nibabel.Nifti1Image(LABELS, np.eye(4))
    image.header.set_zooms((2, 2, 2))
    nibabel.save(image, "blank.nii")
    with pytest.warns(UserWarning, match="the pixdim counts"):
        assert jaxmc.read_nifti("blank.nii")[1] == (2, 2, 2)
    nibabel.save(
        nibabel.Nifti1Image(LABELS, np.eye(4) + np.eye(4, k=2) / 4 * [0, 0, 1, 0]),
        "a.nii",
    )
    with pytest.warns(UserWarning, match="sheared"):
        jaxmc.read_nifti("a.nii")
