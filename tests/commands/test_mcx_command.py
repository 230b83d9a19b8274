"""`jaxmc mcx`: its numbers against MCX's and Beer's, its files, and its flags."""

import json
import re
import struct
import sys
import tracemalloc
from pathlib import Path

import jdata
import nibabel
import numpy as np
import pytest
from mcx_inputs import changed, save
from noise import DATA

from jaxmc._commands import main as commands
from jaxmc._commands import mcx as command
from jaxmc._formats.mcx import gpus, sizes

pytestmark = pytest.mark.slow


@pytest.fixture
def mcx(in_a_folder, monkeypatch, capsys):
    """Runs the executable's function, and returns its status, output and errors."""
    monkeypatch.setattr(commands, "use_compilation_cache", lambda: None)
    monkeypatch.setattr(commands.gc, "freeze", lambda: None)

    def run(*flags):
        words = [w for f in flags for w in ([f] if "{" in f else f.split())]
        monkeypatch.setattr(sys, "argv", ["jaxmc-mcx", *words])
        return commands.mcx_main(), *capsys.readouterr()

    return run


def absorbed(result):
    status, out, err = result
    assert status == 0, err
    return [float(x) / 100 for x in re.findall(r"absorbed: (\d+\.\d{5})%\n", out)]


def test_an_absorbed_share_of_mcx(mcx):
    """It is cube60b's, from umcx at 2e6 photons, as nearly all light leaves by -z."""
    share = 0.2724
    (ours,) = absorbed(mcx("-Q cube60 -b 0 -B aarraa -n 3e4 -S 0"))
    assert abs(ours - share) < 5 * np.sqrt(share * (1 - share) / 3e4)
    assert not list(Path().iterdir())


SIDE, SHAPE = 0.4, (7, 6, 5)
MUA = np.random.default_rng(0).uniform(0.1, 1, SHAPE)


def as_simpa_writes(**changes):
    """A clear medium, lit by a pencil in the voxel (2, 3), from half a voxel above."""
    np.stack([MUA, np.full(SHAPE, 1e-10)], axis=-1, dtype=np.float32).tofile("v.bin")
    source = {"Type": "pencilarray", "Pos": [3.5, 4.5, 0.5], "Dir": [0.0, 0.0, 1.0]}
    media = [
        {"mua": 0, "mus": 0, "g": 1, "n": 1},
        {"mua": 1, "mus": 1, "g": 0.9, "n": 1},
    ]
    tree = {
        "Session": {
            "ID": str(Path("v_output").absolute()),
            "DoAutoThread": 1,
            "Photons": 1e3,
            "DoMismatch": 0,
        },
        "Forward": {"T0": 0, "T1": 5e-09, "Dt": 5e-09},
        "Optode": {"Source": source | {"Param1": [0] * 4, "Param2": [0] * 4}},
        "Domain": {
            "OriginType": 0,
            "LengthUnit": SIDE,
            "Media": media,
            "MediaFormat": "muamus_float",
            "Dim": SHAPE,
            "VolumeFile": str(Path("v.bin").absolute()),
        },
    }
    return "-f " + save(json.dumps(changed(tree, **changes), indent="\t")) + " -a 1"


def beer(x, y):
    """The energy that each voxel takes from a pencil."""
    energy = np.zeros(SHAPE)
    energy[x, y] = -np.diff(np.exp(-np.cumsum([0, *MUA[x, y]]) * SIDE))
    return energy


def written(suffix="jnii"):
    path = Path(f"v_output.{suffix}")
    if suffix == "mc2":
        return np.fromfile(path, "<f4").reshape((*SHAPE, -1), order="F")
    return (
        jdata.load(str(path))["NIFTIData"] if suffix == "jnii" else nibabel.load(path)
    )


def test_the_exchange_with_simpa(mcx):
    shares = absorbed(mcx(as_simpa_writes(), "-O F -F jnii"))
    fluence = written()
    assert fluence.shape == (*SHAPE, 1, 1)
    np.testing.assert_allclose(fluence[..., 0, 0], beer(2, 3) / MUA / SIDE**3, 1e-4)
    np.testing.assert_allclose(shares, beer(2, 3).sum(), 1e-4)


def test_quantities_and_formats(mcx):
    energy, file = beer(2, 3), as_simpa_writes()
    fluence = energy / MUA / SIDE**3
    for flags, expected in {
        "": fluence / 5e-9,
        "-O flux": fluence,  # only the first letter counts
        "-O e": energy,
        "-O e -U 0 -n 200 -r 3": 600 * energy,
        "-U 0": 1000 * energy / (MUA * SIDE),
    }.items():
        absorbed(mcx(file, "-F mc2", flags))
        np.testing.assert_allclose(written("mc2")[..., 0], expected, 1e-4)
    absorbed(mcx(file, "-O e -F nii"))
    image = written("nii")
    np.testing.assert_allclose(image.get_fdata(), energy[..., None], 1e-4)
    np.testing.assert_allclose(image.header.get_zooms(), [SIDE] * 3 + [5e-3])
    assert image.header.get_xyzt_units() == ("mm", "usec")
    for codec in ("gzip", "lzma"):
        absorbed(mcx(file, "-O e -Z", codec))
        np.testing.assert_allclose(written()[..., 0, 0], energy, 1e-4)


def test_several_sources(mcx):
    file = as_simpa_writes(
        Source__Pos=[[3.5, 4.5, 0.5], [1, 2, 1, 3]], Source__Dir=[[0, 0, 1]] * 2
    )
    parts = np.stack([beer(2, 3) / 4, beer(0, 1) * 3 / 4], axis=-1)
    np.testing.assert_allclose(absorbed(mcx(file, "-O e")), parts.sum(), 1e-3)
    np.testing.assert_allclose(written()[..., 0, 0], parts.sum(axis=-1), 2e-3)
    absorbed(mcx(file, "-O e --srcid -1"))
    np.testing.assert_allclose(written()[..., 0, 0, :], 2 * parts, 2e-3)
    absorbed(mcx(file, "-O e --srcid 2"))
    np.testing.assert_allclose(written()[..., 0, 0], beer(0, 1), 2e-3)


def test_photons_that_miss_are_drawn_again(mcx):
    half = as_simpa_writes(Source__Param1=[50, 0, 0, 2])
    result = mcx(half, "-O e -E 7")
    absorbed(result)
    np.testing.assert_allclose(written()[..., 0, 0], beer(2, 3), 1e-4)
    assert 900 < int(re.search(r"simulated (\d+)", result[1])[1]) < 1100
    assert mcx(half, "-O e -E 7")[1].split()[1] == result[1].split()[1]
    status, _, err = mcx(as_simpa_writes(Source__Dir=[0, 0, -1]))
    assert status == 2 and "no light of the source meets the tissue" in err


def test_patterns_that_share_photons(mcx):
    source = {"Type": "pattern", "Pos": [3, 4, 0], "Dir": [0, 0, 1], "SrcNum": 2}
    source |= {"Param1": [2, 0, 0, 2], "Param2": [0, 1, 0, 1]}
    file = as_simpa_writes(Source=source | {"Pattern": {"Data": [5, 0, 0, 1]}})
    expected = np.stack([beer(2, 3), beer(3, 3)])
    shares = absorbed(mcx(file, "-O e -F mc2"))
    np.testing.assert_allclose(shares, expected.sum(axis=(1, 2, 3)), 1e-2)
    np.testing.assert_allclose(
        written("mc2").ravel("F"), expected.ravel("F"), atol=5e-3
    )


def test_mirror_and_cyclic_faces_until_the_last_gate(mcx):
    """A pencil goes round along x, and one along z turns at a mirror and leaves."""
    laps = 2.5  # the light ends in the middle of the voxel x = 3
    seconds = laps * SHAPE[0] * SIDE / 299.792458e9
    file = as_simpa_writes(
        Source__Pos=[[1, 2.5, 2.5], [3.5, 4.5, 1]],
        Source__Dir=[[1, 0, 0], [0, 0, 1]],
        Forward={"T0": 0, "T1": seconds, "Dt": seconds},
    )
    row, column = MUA[:, 1, 1] * SIDE, MUA[2, 3] * SIDE
    depths = 2 * row.sum() + row[:3].sum() + row[3] / 2, 2 * column.sum()
    for number, depth in enumerate(depths, start=1):
        shares = absorbed(mcx(file, f"-B caacam --srcid {number}"))
        np.testing.assert_allclose(shares, -np.expm1(-depth), 1e-4)


def test_a_body_with_gates_equals_mcx_cl(mcx):
    reference = np.load(DATA / "mcx_cl_body.npz")
    save(reference["labels"].tobytes("F"), "volume.bin")
    count = 50_000
    absorbed(mcx("-f", str(reference["input"]), f"-n {count} -s out -F mc2"))
    ours = np.fromfile("out.mc2", "<f4").reshape(reference["mean"].shape, order="F")
    error = reference["deviation"] * np.sqrt(1 / count + 1 / reference["photons"])
    lit = error < 0.1 * abs(reference["mean"])
    z = (ours - reference["mean"])[lit] / error[lit]
    assert (lit & (ours < 0)).sum() > 50 and lit[..., 1].sum() > 300
    assert np.sqrt(np.mean(z**2)) < 1.3 and abs(z).max() < 7


def test_the_mask_and_the_flags_that_shape_it(mcx):
    shapes = '{"Shapes": [{"ZLayers": [2, 3, 2]}]}'
    expected = np.ones((6, 5, 4))
    expected[..., 1:3] = 2
    flags = "-f", json.dumps(changed()), "-P", shapes, "-M -A -G 1 -W 1,1 -t 64 -l"
    assert mcx(*flags, "--root new/folder -s a")[0] == 0
    mask = jdata.load("new/folder/a_vol.jnii")["NIFTIData"]
    np.testing.assert_array_equal(mask, expected)
    assert mcx(*flags, "-F nii -j", '{"domain": {"LengthUnit": 3}}')[0] == 0
    image = nibabel.load("out_vol.nii")
    np.testing.assert_array_equal(image.get_fdata()[..., 0], expected)
    assert image.header.get_zooms()[0] == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-E out_detp.jdat", "replay of a file of photons"),
        ("-O j", "a Jacobian"),
        ("-F hdr", "output format 'hdr'"),
        ("-G x", "-G must be a number"),
        ("--bc aarraz", "BCFlags must be"),
        ("--gscatter 10", "--gscatter"),
        ("-K 97", "split voxels"),
        ("-n 0", "-n must be from 1"),
        ("-b 2", "DoMismatch must be"),
        ("-s no/out", "folder that does not exist"),
        (
            '-j {"Forward":{"Dt":1e-14}} '
            '-P {"Shapes":[{"Grid":{"Tag":1,"Size":[9,9,9]}}]}',
            "times the gates",
        ),
        ("--photons 5", "unrecognized arguments"),
    ],
)
def test_refusals_come_before_any_work(mcx, compilations, flags, message):
    status, out, err = mcx("-f", save(changed()), *flags.split())
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert not compilations and [path.name for path in Path().iterdir()] == ["in.json"]


def test_an_output_is_whole_or_absent(mcx, monkeypatch):
    def fail(file, *_, **__):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    file = as_simpa_writes(Optode__Detector=[{"Pos": [1, 1, 1], "R": 1}])
    status, _, err = mcx(file, "-D P")
    assert status == 0 and "Progress" in err
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(command, "write_fields", fail)
    assert mcx(file, "-O e")[0] == 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    Path("v.bin").rename("v.mc2")
    err = mcx(file, "-j", '{"Domain": {"VolumeFile": "v.mc2"}}', "-s v -F mc2")[2]
    assert "is the input file itself" in err


def test_detected_photons_in_both_files(mcx):
    detector = [{"Pos": [3.5, 4.5, 6], "R": 1}]
    file = as_simpa_writes(Optode__Detector=detector)
    absorbed(mcx(file, "-a 1 -H 1e3 --savedetflag XV -Z 2"))
    assert (
        Path("v_output_detp.jdt").read_text() == Path("v_output_detp.jdat").read_text()
    )
    stored = jdata.load("v_output_detp.jdat")["MCXData"]
    assert (
        list(stored["PhotonData"]) == ["p", "v"] and stored["Info"]["SaveDetFlag"] == 48
    )
    np.testing.assert_allclose(
        stored["PhotonData"]["p"], [[2.5, 3.5, 5]] * 1000, atol=1e-4
    )
    np.testing.assert_allclose(stored["PhotonData"]["v"], [[0, 0, 1]] * 1000, atol=1e-4)

    absorbed(mcx(file, "-a 1 -w 49 -F nii"))
    raw = Path("v_output.mch").read_bytes()
    header = struct.unpack("<4s7If", raw[:36])
    assert header == (b"MCXH", 1, 1, 1, 7, 1000, 1000, 1000, np.float32(SIDE))
    rows = np.frombuffer(raw[64:], "<f4").reshape(1000, 7)
    np.testing.assert_allclose(rows, [[1, 2.5, 3.5, 5, 0, 0, 1]] * 1000, atol=1e-4)


def test_a_mask_keeps_its_place_and_a_scan_elsewhere_is_kept(mcx, tmp_path_factory):
    affine = np.array([[0, -2, 0, 30], [2, 0, 0, -9], [0, 0, -2, 5], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(np.ones((6, 5, 4), np.uint8), affine)
    image.set_qform(affine, 1)
    nibabel.save(image, "head.nii")
    domain = {"Domain__VolumeFile": "head.nii", "Domain__LengthUnit": None}
    file = save(changed(Shapes=None, Domain__Dim=[4, 5, 6], **domain))
    name = tmp_path_factory.mktemp("elsewhere") / "a"
    for _ in range(2):  # The second replaces the first.
        status, _, err = mcx(f"-f {file} -M -F nii -s {name}")
        assert status == 0 and "Domain.Dim is (4, 5, 6)" in err
    written = nibabel.load(f"{name}_vol.nii")
    np.testing.assert_allclose(
        [written.get_sform(), written.get_qform()], [affine] * 2, atol=1e-5
    )
    nibabel.save(image, f"{name}_vol.nii")
    assert "is no earlier simulation's" in mcx(f"-f {file} -M -F nii -s {name}")[2]
    assert nibabel.load(f"{name}_vol.nii").ndim == 3


def test_shapes_of_the_json_flag_are_painted_over_into_a_binary_file(mcx):
    shapes = '{"Shapes": [{"ZLayers": [2, 3, 2]}]}'
    assert (
        mcx("-f", save(changed()), "-j", shapes, "-M -F bnii --internalsrc 0")[0] == 0
    )
    mask = jdata.load("out_vol.bnii")["NIFTIData"]
    np.testing.assert_array_equal(mask, np.broadcast_to([1, 2, 2, 1], (6, 5, 4)))


def test_a_beam_just_before_a_surface_meets_it_and_the_last_gate_is_whole(mcx):
    """Light crosses 20 mm of air in 67 ps, and is absorbed within the next 5."""
    scene = changed(
        Shapes=[{"Grid": {"Tag": 1, "Size": [2, 2, 64]}}, {"ZLayers": [41, 64, 2]}],
        Domain__Media=[[0, 0, 1, 1], [0, 0, 1, 1], [9, 0, 1, 1.5]],
        Session={"Photons": 2e4, "RNGSeed": 1},
        Source__Pos=[0.5, 0.5, 39.9999],
    )
    assert absorbed(mcx("-f", save(scene), "-S 0")) == [pytest.approx(0.96, abs=0.007)]
    early = changed(
        scene, Source__Pos=[0.5, 0.5, 0], Forward={"T1": 6e-11, "Dt": 4e-11}
    )
    assert absorbed(mcx("-f", save(early), "-S 0")) == [pytest.approx(0.96, abs=0.007)]


def test_a_run_too_large_is_refused_before_its_volume_is_built(mcx, monkeypatch):
    tracemalloc.start()
    for side, limit, message in (
        (640, 10**12, "times the gates"),
        (130, 10**9, "GB of memory"),
    ):
        monkeypatch.setattr(sizes, "memory_limit", lambda limit=limit: limit)
        grid = [{"Grid": {"Tag": 1, "Size": [side] * 3}}]
        status, _, err = mcx("-f", save(changed(Shapes=grid, Forward__Dt=5e-11)))
        assert (status, err.count("\n")) == (2, 1) and message in err
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 130**3


def test_gpus_by_number_and_by_mask():
    found = [gpus.gpu_numbers("-G", x) for x in (1, "2", "1101", "01", 0)]
    assert found == [(0,), (1,), (0, 1, 3), (1,), None]
