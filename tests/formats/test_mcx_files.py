"""The reader of MCX's inputs, without any photons."""

import base64
import gzip
import itertools
import json
import lzma
import math
import random
import re
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mcx_inputs import INPUT, LABELS, MEDIA, annotated, changed, nifti, save

import jaxmc

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("in_a_folder"),
]


def read(**changes):
    return jaxmc.read_mcx(save(changed(**changes)))


def read_volume(raw, name="volume.bin", **changes):
    return read(Shapes=None, Domain__VolumeFile=save(raw, name), **changes)


def test_a_scene_is_in_millimeters_from_the_corner():
    scene = read(
        Shapes=annotated(LABELS),
        Domain__OriginType=None,
        Source__Pos=[[2.5, 3.5, 1.5], [3.5, 3.5, 0.5, 3]],
        Source__Dir=[[0, 0, 2], [0, 3, 4]],
        Optode__Detector=[{"Pos": [2, 3, 1], "R": 2}],
        Forward={"T0": 1e-9, "T1": 2.1e-9, "Dt": 0.5e-9},
    )
    medium, tissue = scene.medium, LABELS > 0
    np.testing.assert_array_equal(scene.labels, LABELS)
    np.testing.assert_array_equal(medium.outside, ~tissue)
    for column, name in enumerate(("mua", "mus", "g", "n")):
        field = np.broadcast_to(getattr(medium, name), LABELS.shape)
        np.testing.assert_allclose(
            field[tissue], np.float32(MEDIA)[LABELS[tissue], column]
        )
    assert (medium.spacing, medium.n_outside, scene.n_photons) == (0.5, 1, 1000)
    positions = [source.position for source in scene.sources]
    np.testing.assert_allclose(positions, [[0.75, 1.25, 0.25], [1.25, 1.25, -0.25]])
    np.testing.assert_allclose(scene.sources[1].direction, [0, 0.6, 0.8])
    np.testing.assert_allclose(scene.weights, [0.25, 0.75])
    np.testing.assert_allclose(scene.gates, [1, 1.5, 2])
    np.testing.assert_allclose(scene.detectors.position, [[0.5, 1, 0]])
    np.testing.assert_allclose(scene.detectors.radius, [1])


def test_conventions_that_a_volume_lacks_are_told():
    medium = read(Session__DoMismatch=0).medium
    assert medium.n == medium.n_outside == np.float32(1.4)
    two_indices = {
        "Domain__Media": [*MEDIA[:2], [0, 1, 0, 1.5]],
        "Shapes": annotated(LABELS),
    }
    for message, changes in {
        "times of flight": two_indices | {"Session": {"DoMismatch": 0}},
        "overrules BCFlags": {"Session__BCFlags": "aarraa"},
        "DoSpecular 0": {"Session": {}, "Source__Pos": [2, 2, -1]},
        "unknown key 'lenghtunit'": {"Domain__LenghtUnit": 2},
        "is repeated": {"Domain__LENGTHUNIT": 2},
    }.items():
        with pytest.warns(UserWarning, match=message):
            read(**changes)


def in_cylinder(c):
    along = (c - (1, 1, 0)) @ (0.6, 0, 0.8)
    return (
        0 <= along <= 5
        and np.linalg.norm(np.cross(c - (1, 1, 0), (0.6, 0, 0.8))) <= 1.2
    )


# Whether a shape holds a voxel's center, if the grid's corner is (1, 1, 1).
SHAPES = {
    "Sphere": (
        {"O": [2.5, 2.5, 1.5], "R": 2},
        lambda c: math.dist(c, (2.5, 2.5, 1.5)) <= 2,
    ),
    "Box": (
        {"O": [2.5, 1, 2], "Size": [2, 2, 9]},
        lambda c: 1.5 <= c[0] <= 3.5 and c[1] < 2 and c[2] > 1,
    ),
    "Subgrid": (
        {"O": [3, 2, 3], "Size": [2, 1, 0]},
        lambda c: 1 < c[0] < 4 and c[1] < 2 and 1 < c[2] < 2,
    ),
    "Cylinder": ({"C0": [2, 2, 1], "C1": [5, 2, 5], "R": 1.2}, in_cylinder),
    "UpperSpace": ({"Coef": [1, -1, 0, 1]}, lambda c: c[0] - c[1] > 1),
    "XSlabs": ({"Bound": [[2, 3.7], [6, 9]]}, lambda c: 1 < c[0] < 3 or c[0] > 5),
    "YSlabs": ({"Bound": [0, 2]}, lambda c: c[1] < 2),
    "YLayers": ([2, 3, 2], lambda c: 1 < c[1] < 3),
    "ZLayers": ([[1, 3, 2], [2, 2, 1]], lambda c: c[2] < 1 or 2 < c[2] < 3),
}


@pytest.mark.parametrize("name", SHAPES)
def test_shapes(name):
    shape, holds = SHAPES[name]
    shape = shape | {"Tag": 2} if isinstance(shape, dict) else shape
    expected = [1 + holds(np.add(index, 0.5)) for index in np.ndindex(6, 5, 4)]
    by_type = read(Shapes=[*INPUT["Shapes"], {name: shape}], Domain__OriginType=0)
    by_entry = read(Shapes=[{"Origin": [1, 1, 1]}, *INPUT["Shapes"], {name: shape}])
    assert (
        by_type.labels.ravel().tolist() == by_entry.labels.ravel().tolist() == expected
    )


def test_each_way_to_hold_labels():
    plain = {"_ArrayType_": "uint8", "_ArraySize_": [6, 5, 4]}
    arrays = [
        annotated(LABELS.astype(np.uint16), "gzip", gzip.compress),
        annotated(LABELS.astype("f4"), "lzma", lambda x: lzma.compress(x, 2)),
        annotated(LABELS.astype(np.int64), "base64", bytes),
        plain | {"_ArrayData_": LABELS.ravel().tolist()},
        plain | {"_ArrayData_": base64.b64encode(LABELS.tobytes()).decode()},
    ]
    scenes = [read(Shapes=array, Domain__Dim=[9, 9, 9]) for array in arrays]
    scenes.append(read_volume({"Shapes": arrays[0]}, "shapes.json"))
    for name, dtype in {"byte": "u1", "short": "u2", "integer": "u4"}.items():
        raw = LABELS.astype(dtype).tobytes("F")
        scenes.append(read_volume(raw, Domain__MediaFormat=name))
    scenes.append(read_volume(nifti(), "head.nii", Domain__LengthUnit=None))
    assert scenes[-1].medium.spacing == 0.25
    for scene in scenes:
        np.testing.assert_array_equal(scene.labels, LABELS)


@pytest.mark.parametrize(("name", "count"), [("mua", 1), ("muamus", 2), ("asgn", 4)])
def test_float_volumes(name, count):
    values = np.random.default_rng(1).uniform(0.1, 0.9, (6, 5, 4, 4)).astype("f4")
    values[..., count:] = MEDIA[1][count:]
    values[LABELS == 0, 0] = np.nan
    given, named = values[..., :count], {"Domain__MediaFormat": f"{name}_float"}
    raw = np.moveaxis(given, -1, 0).tobytes("F")
    for scene in (read(Shapes=annotated(given), **named), read_volume(raw, **named)):
        np.testing.assert_array_equal(scene.medium.outside, LABELS == 0)
        for column, key in enumerate(("mua", "mus", "g", "n")):
            field = np.broadcast_to(getattr(scene.medium, key), LABELS.shape)
            np.testing.assert_array_equal(field[LABELS > 0], values[LABELS > 0, column])


def test_scattering_straight_on_is_none():
    medium = read(Domain__Media=[MEDIA[0], [0.1, 5, 1, 1]]).medium
    assert not np.any(medium.mus) and np.all(medium.mua == np.float32(0.1))


RICH = changed(
    Shapes=annotated(LABELS),
    Optode__Detector=[{"Pos": [2, 3, 0], "R": 2}],
    Source__Type="disk",
    Source__Param1=[1],
)
TEXT = json.dumps(RICH, indent=1)
WAYS_TO_SAVE = {
    "crlf, in base64 too": TEXT.replace("\\n", "\n").replace("\n", "\r\n"),
    "utf-8 mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "latin-1": TEXT.replace("{", '{"Help": "in µm",', 1).encode("latin-1"),
    "capitals": re.sub(r'"\w+":', lambda key: key[0].upper(), TEXT),
    "true": changed(RICH, Domain__OriginType=True, Session__Photons=1e3),
    "one detector": changed(RICH, Optode__Detector={"Pos": [[2, 3, 0]], "R": 2}),
    "named media": changed(
        RICH,
        Domain__Media=[
            dict(zip(("mua", "mus", "g", "n"), m, strict=True)) for m in MEDIA
        ],
    ),
    "step": changed(RICH, Domain__LengthUnit=None, Domain__Step=[0.5] * 3),
    "dotted key": changed(RICH, Domain__LengthUnit=None) | {"Domain.LengthUnit": 0.5},
    "empty name": changed(RICH, Domain__VolumeFile=""),
}


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_files_as_people_save_them(way):
    def summary(scene):
        parts = scene.medium.mua, scene.medium.spacing, scene.detectors.position
        return [np.asarray(x).tolist() for x in parts], repr(scene.sources)

    clean = jaxmc.read_mcx(save(RICH))
    assert summary(jaxmc.read_mcx(save(WAYS_TO_SAVE[way]))) == summary(clean)


def test_a_named_file_is_found_beside_the_input():
    Path("folder").mkdir()
    save(LABELS.tobytes("F"), "folder/volume.bin")
    path = save(
        changed(Shapes=None, Domain__VolumeFile=".\\volume.bin"), "folder/in.json"
    )
    np.testing.assert_array_equal(jaxmc.read_mcx(path).labels, LABELS)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Domain__MieScatter": [{"radius": 1}]}, "polarized light .* not supported"),
        ({"Domain__MediaFormat": "svmc"}, "split voxels .* not supported"),
        ({"Domain__MediaFormat": "mixlabel"}, "'mixlabel' is not supported"),
        ({"Domain__InverseCDF": [0.0]}, "phase function .* not supported"),
        ({"Domain__VoxelSize": {"Dx": [1]}}, "uneven voxels .* not supported"),
        ({"Source__Frequency": 1e8}, "modulated source .* not supported"),
        ({"Source__AngleInverseCDF": [0.1]}, "launch angle .* not supported"),
        ({"Source__Type": "hyperboloid"}, "'hyperboloid' is not supported"),
        ({"Session__BCFlags": "__m"}, "mirror or cyclic face .* not supported"),
        ({"Session__BCFlags": "cccccc"}, "cyclic face .* not supported"),
        ({"Shapes": annotated(LABELS[:1])}, "2D walk.* not supported"),
        ({"Shapes": annotated(LABELS, "lz4")}, "'lz4' .* not supported"),
        ({"Shapes": annotated(LABELS, pack=bytes)}, "is not zlib data"),
        ({"Shapes": annotated(LABELS + 1)}, "has label 3, but Domain.Media ends at 2"),
        ({"Shapes": annotated(LABELS / 2)}, r"whole numbers from 0, but voxel \("),
        ({"Shapes": annotated(LABELS * 0)}, "no tissue"),
        ({"Shapes": [{"Torus": {}}]}, r"Shapes\[0\] must name one known shape"),
        ({"Shapes": None}, "there is no volume"),
        ({"Shapes": None, "Domain__VolumeFile": "no.bin"}, "'no.bin', which is no"),
        ({"Domain__Media": [MEDIA[0], [-1, 1, 0, 1]]}, r"mua of Domain.Media\[1\]"),
        ({"Domain__LengthUnit": "0,5"}, "Domain.LengthUnit must be a number"),
        ({"Forward__Dt": 0}, "Forward.Dt must"),
        ({"Forward__T0": 1}, "Forward.T1 must"),
        ({"Source__Dir": [0, 0, 0]}, "Dir must not be zero"),
        ({"Source__Pos": [[1, 1, 0], [2, 2, 0]]}, "Source.Dir must be 2 lists"),
        ({"Source__ID": 2}, "Source.ID must be a whole number from -1 to 1"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=f"^in.json: .*{message}"):
        read(**changes)


def test_faults_of_the_text_are_named():
    for text, message in {
        TEXT.replace('"LengthUnit": 0.5', '"LengthUnit": null'): "but is 'null'",
        TEXT.replace('"R": 2', '"R": 2,'): "must not end in a comma",
        "// a phantom\n" + TEXT: "line 1, column 1: JSON has no comments",
        "```json\n" + TEXT: "at '```json'",
        TEXT[:-1]: "it is cut off",
        " ": "it is empty",
    }.items():
        with pytest.raises(ValueError, match=message):
            jaxmc.read_mcx(save(text))


def test_a_binary_volume_must_have_its_declared_size():
    for size in (119, 240):
        with pytest.raises(ValueError, match=f"has {size} bytes, but .* need 120"):
            read_volume(bytes(size))


ODD = [
    *[None, True, 0, -1, 1, 2.5, 1e-300, 1e17, 1e300, 10**30, math.nan, math.inf],
    *["", "_NaN_", "-_Inf_", "a\0b", "x" * 5000, [], [[]], {}, [1, 2], [[1, 2, 3], 4]],
]
KINDS = "cone gaussian ring slit line pencilarray pattern fourier fourierx fourierx2d"


def slots(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


def test_any_input_gives_a_scene_or_our_error():
    rng, results = random.Random(0), 0
    shapes = [{k: v[0]} for k, v in SHAPES.items()] + [{"ZLayers": [1, 1, 1]}]
    for kind in itertools.islice(itertools.cycle(KINDS.split()), 400):
        source = {"Type": kind, "Param1": [2, 0, 0, 1], "Param2": [0.5, 2, 0, 1]}
        source |= {"Pos": [1, 1, 0, 1], "Dir": [0, 0, 1, 9], "Pattern": {"Data": [1]}}
        volume = rng.choice([shapes, RICH["Shapes"]])
        tree = changed(RICH, Source=source, Shapes=volume)
        for _ in range(rng.randint(1, 2)):
            node, key = rng.choice(list(slots(tree)))
            node[key] = json.loads(json.dumps(rng.choice(ODD)))
        try:
            with warnings.catch_warnings(action="error"):
                warnings.simplefilter("ignore", UserWarning)
                scene = jaxmc.read_mcx(save(tree))
        except ValueError as error:
            assert re.fullmatch(r"in.json: .{10,300}", str(error)), tree
            assert re.search(
                r"Domain|Optode|Session|Forward|Shapes|volume|patter|supported",
                str(error),
            )
            continue
        results += 1
        assert np.isfinite(scene.medium.mua).all() and np.isclose(
            scene.weights.sum(), 1
        )
    assert 40 < results < 300


INP = """1e3 # photons
5 # seed
2.5 2.5 0.5 1 # position, and the origin
0 0 1
0.e+00 5.e-9 5.e-9
volume.bin  labels
0.5 6 1 6
0.5 5 1 5
0.5 4 1 4

2 # media
1 0.5 0.02 1.4 # mus g mua n
2\t0 0.1 1.4
2 1.0
1 2 0
3 2 0 1.5
disk
1 0 0 0
0 0 0 0
"""


def test_the_older_input_is_the_same_scene():
    warnings.filterwarnings("ignore", "with DoSpecular 0")
    detectors = [{"Pos": [1, 2, 0], "R": 1}, {"Pos": [3, 2, 0], "R": 1.5}]
    disk = {"Source__Type": "disk", "Source__Param1": [1], "Session__DoSpecular": 0}
    expected = read_volume(LABELS.tobytes("F"), Optode__Detector=detectors, **disk)
    for raw in INP, INP.replace("\n", "\r\n").encode("utf-16"):
        found = jaxmc.read_mcx(save(raw, "run.inp"))
        jax.tree.map(np.testing.assert_array_equal, vars(found), vars(expected))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 0.5 0.02", "1 0,5 0,02", "line 12 must hold mus, g, mua and n of medium 1"),
        ("2 1.0", "1 1.0", "line 16 must hold the source's type"),
        ("2 # media", "3", "line 14 must hold mus"),
        ("0 0 0 0\n", "", "ends before the source's param2"),
    ],
)
def test_a_fault_of_the_older_input_is_named(old, new, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.read_mcx(save(INP.replace(old, new, 1), "run.inp"))


def test_faces_that_detect_have_a_last_bin():
    detectors = read(Session__BCFlags="______001000").detectors
    box = read().medium._geometry()
    events = [(0, 4), (1, 4), (2, 5)]
    found = [
        detectors._bins(
            jaxmc.Event(jnp.array([1.0, 1, z]), jnp.ones(3), jnp.int32(x)), box
        )
        for z, x in events
    ]
    assert found == [0, -1, -1]


def test_a_pattern_leaves_out_pixels_under_the_least_energy():
    sheet = {"Source__Type": "pattern", "Source__Param1": [2, 0, 0, 2]}
    sheet |= {"Source__Param2": [0, 2, 0, 1], "Source__Pattern": {"Data": [0.01, 1]}}
    assert read(Session__MinEnergy=0.1, **sheet).sources[0].image.tolist() == [[0], [1]]
