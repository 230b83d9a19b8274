"""`jaxmc mcml`: its numbers against MCML's, and the care it takes with files."""

import argparse
import dataclasses
import json
import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from noise import DATA

import jaxmc
from jaxmc._commands import mcml as command
from jaxmc._formats.mcml import simulation
from jaxmc._formats.mcml.conventions import BinnedPower, to_output
from jaxmc._formats.mcml.run import Layer
from jaxmc._formats.mcml.simulation import simulate_run

pytestmark = pytest.mark.slow

PUBLISHED = json.loads((DATA / "mcml_published.json").read_text())
COVERED = jaxmc.read_mco(DATA / "covered_tissue.mco")
FIELDS = [field.name for field in dataclasses.fields(jaxmc.McmlOutput)][1:-1]
MCI = (DATA / "covered_tissue.mci").read_text().replace("5000000", "1000")
KEY = jax.random.key(0)


def z_scores(ours, name, theirs, their_photons, bins=...):
    """Differences in a section, in upper bounds of their standard errors.

    A photon gives a bin at most its whole weight, so counts vary no more than
    Poisson's. The ten extra photons cover the skew of nearly empty bins.
    """
    run = ours.run
    shapes = (run.nr, run.nz), (run.nr, run.na), (run.nr, run.na)
    ones = to_output(run, BinnedPower(*map(np.ones, shapes)))
    axes = name.partition("_")[2]
    scale = 1.0
    if axes not in ("", "l"):
        cells = np.prod(shapes[0] if name[0] == "A" else shapes[1])
        scale = (getattr(ones, name) * getattr(ones, name).size / cells)[bins]
    a, b = np.asarray(getattr(ours, name))[bins] / scale, np.asarray(theirs) / scale
    weight = 1 / run.n_photons + 1 / their_photons
    return (a - b) / np.sqrt((np.maximum(a, b) + 10 * weight) * weight)


def worst_z_score(ours, theirs):
    return max(
        np.abs(z_scores(ours, name, getattr(theirs, name), theirs.run.n_photons)).max()
        for name in FIELDS
    )


@pytest.mark.parametrize("case", PUBLISHED)
def test_published_outputs(case):
    spec, bins, values = (PUBLISHED[case][part] for part in ("run", "bins", "values"))
    layers = tuple(Layer(*layer) for layer in spec["layers"])
    run = jaxmc.McmlRun(**spec | {"output": "", "layers": layers, "n_photons": 300_000})
    ours, truncated = simulate_run(KEY, run)
    assert truncated < 1e-5
    assert ours.specular == pytest.approx(values["specular"], rel=1e-5)
    for name in FIELDS:
        axes = name.partition("_")[2]
        index = np.ix_(*(bins[axis] for axis in axes))
        theirs = np.array(values[name])
        if axes == "ra" and case == "wang_example":
            # It predates MCML 1.2.2, which divides by sin(da / 2) and not by da / 2.
            half_step = np.pi / 4 / run.na
            theirs *= half_step / np.sin(half_step)
        z = z_scores(ours, name, theirs, spec["n_photons"], index)
        assert np.abs(z).max() < 5, name


def test_every_bin_under_glass_and_by_angle():
    run = dataclasses.replace(COVERED.run, n_photons=600_003)
    batches = []
    ours, _ = simulate_run(KEY, run, on_batch=batches.append)
    assert sum(batches) == run.n_photons and len(batches) > 1
    assert ours.specular == pytest.approx(COVERED.specular, rel=1e-5)
    assert worst_z_score(ours, COVERED) < 5
    # The comparison can fail: it notices a wrong index on the far side.
    wrong = dataclasses.replace(run, n_below=1.28, n_photons=200_000)
    assert worst_z_score(simulate_run(KEY, wrong)[0], COVERED) > 5


def test_batches_draw_different_photons():
    def reflectance(n_photons):
        run = dataclasses.replace(COVERED.run, n_photons=n_photons)
        batches = []
        return simulate_run(KEY, run, on_batch=batches.append)[0].Rd_ra, batches

    _, (size, *_) = reflectance(300_000)
    (one, _), (two, batches) = reflectance(size), reflectance(2 * size)
    assert batches == [size, size]
    assert not np.allclose(one, two, rtol=1e-3)


def test_glass_alone():
    run = dataclasses.replace(COVERED.run, layers=(Layer(1.5, 0, 0, 0, 1),), n_below=1)
    output, _ = simulate_run(KEY, run)
    assert output.specular == pytest.approx(2 * 0.04 / 1.04)
    assert output.transmittance == pytest.approx(0.96 / 1.04)
    assert output.reflectance == output.absorbed == 0


def test_g_of_one_and_no_thickness():
    # Beer's law, then an empty layer of index 2 whose two faces each reflect 1/9.
    layers = Layer(1, 2, 50, 1, 0.1), Layer(2, 5, 5, 0, 0), Layer(1, 0, 0, 1, 0.1)
    run = dataclasses.replace(COVERED.run, layers=layers, n_below=1, n_photons=200_000)
    output, _ = simulate_run(KEY, run)
    error = 5 * 0.5 / np.sqrt(run.n_photons)
    assert output.transmittance == pytest.approx(0.8 * np.exp(-0.2), abs=error)
    assert output.reflectance == pytest.approx(0.2 * np.exp(-0.4), abs=error)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    return tmp_path / "work"


def with_outputs(*names):
    block = MCI[MCI.index("covered_tissue.mco A") :]
    runs = (block.replace("covered_tissue.mco", name) for name in names)
    return f"1.0\n{len(names)}\n" + "".join(runs)


def mcml(text, *flags):
    Path("in.mci").write_bytes(text if isinstance(text, bytes) else text.encode())
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args(["in.mci", *flags]))


def test_every_run_is_written_with_its_own_photons(folder, capsys):
    assert mcml(with_outputs("a.mco", "b.mco")) == 0
    assert sorted(os.listdir()) == ["a.mco", "b.mco", "in.mci"]
    a, b = jaxmc.read_mco("a.mco"), jaxmc.read_mco("b.mco")
    assert [a.run, b.run] == jaxmc.read_mci("in.mci")
    assert worst_z_score(a, COVERED) < 5 and worst_z_score(b, COVERED) < 5
    assert not np.array_equal(a.A_rz, b.A_rz)
    out, err = capsys.readouterr()
    assert re.fullmatch(r"a.mco: specular 0.0802, .*\nb.mco: .*\n", out) and not err


def test_the_recorded_seed_repeats_a_result(folder, capsys):
    def output(*flags):
        mcml(with_outputs("a.mco"), "--overwrite", "--quiet", *flags)
        return Path("a.mco").read_text()

    first = output()
    assert output().partition("RAT #")[2] != first.partition("RAT #")[2]
    assert output("--seed", re.search(r"--seed (\d+)", first)[1]) == first
    assert capsys.readouterr() == ("", "")
    with pytest.raises(ValueError, match="--seed must be"):
        output("--seed", str(2**32))


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("old.mco", [], "pass --overwrite"),
        ("../new.mco", ["--overwrite"], "pass --allow-outside"),
        ("up/new.mco", [], "pass --allow-outside"),
        ("in.mci", ["--overwrite"], "the input file itself"),
        ("./a.mco", [], "line 3 names the same output"),
        ("nowhere/b.mco", [], "folder that does not exist"),
        (".", ["--overwrite"], "not a regular file"),
        ("results\\b.mco", [], "a Windows path"),
        ("b" * 300, [], "too long"),
    ],
)
def test_a_bad_output_name_stops_all_runs(folder, name, flags, message):
    Path("old.mco").write_text("precious")
    Path("up").symlink_to(folder.parent)
    with pytest.raises(ValueError, match=f"in.mci, line 15: .*{message}"):
        mcml(with_outputs("a.mco", name), *flags)
    assert sorted(os.listdir()) == ["in.mci", "old.mco", "up"]
    assert os.listdir("..") == ["work"]
    assert Path("old.mco").read_text() == "precious"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("9 8 6", "1e6 1e6 1", "line 18: the grid's 1e\\+12 bins need"),
        ("2.5", "2,5", "line 24: .*decimal points"),
        ("b.mco", "é.mco", "line 15: .*UTF-8"),
    ],
)
def test_a_fault_in_the_last_run_stops_the_first(folder, old, new, message):
    text = new.join(with_outputs("a.mco", "b.mco").rsplit(old, 1))
    with pytest.raises(ValueError, match=message):
        mcml(text.encode("latin-1"))
    assert os.listdir() == ["in.mci"]


def test_flags_allow_what_they_name(folder):
    old = folder.parent / "old.mco"
    old.write_text("stale")
    old.chmod(0o640)
    mcml(with_outputs("../old.mco"), "--overwrite", "--allow-outside")
    assert jaxmc.read_mco(old).run.n_photons == 1000
    assert old.stat().st_mode & 0o777 == 0o640


def test_an_interrupted_write_keeps_the_old_file(folder, monkeypatch):
    def interrupted(file, output, remark):
        file.write("A1")
        raise KeyboardInterrupt

    Path("a.mco").write_text("precious")
    monkeypatch.setattr(command, "write_mco", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mcml(with_outputs("a.mco"), "--overwrite")
    assert sorted(os.listdir()) == ["a.mco", "in.mci"]
    assert Path("a.mco").read_text() == "precious"


def test_a_file_that_appears_during_the_run_is_kept(folder, monkeypatch):
    def simulate_while_another_writes(*args, **kwargs):
        Path("a.mco").write_text("precious")
        return simulate_run(*args, **kwargs)

    monkeypatch.setattr(command, "simulate_run", simulate_while_another_writes)
    with pytest.raises(FileExistsError, match="the result is in"):
        mcml(with_outputs("a.mco"))
    assert Path("a.mco").read_text() == "precious"
    (kept,) = folder.glob("jaxmc-*.mco")
    assert jaxmc.read_mco(kept).run.output == "a.mco"


def test_warnings_survive_quiet(folder, capsys):
    text = with_outputs("a.mco").replace("0.02 0.04", "0.03 0.04") + "b.mco A\n"
    assert mcml(text, "--quiet") == 0
    out, err = capsys.readouterr()
    ignored, approximate = err.splitlines()
    assert re.match("warning: in.mci, line 15: .*ignored", ignored) and not out
    assert approximate.startswith("warning: a.mco: A_l is approximate")


def test_truncated_power_is_reported(folder, monkeypatch, capsys):
    def cut_short(*args):
        return walk(*args)[0], 0.25  # a real cut takes a million steps

    walk = simulation._simulate_batch
    monkeypatch.setattr(simulation, "_simulate_batch", cut_short)
    mcml(with_outputs("a.mco"))
    # A quarter of what passes the window.
    assert "a.mco: 0.23 of the power is in no section" in capsys.readouterr().err
    assert "Truncated: 0.23 of the power" in Path("a.mco").read_text()


def test_version_2_in_time_against_a_public_output(tmp_path, monkeypatch):
    """Figures from `sample2.mco` of MCML 2.0, by Wang and Jacques, at 1e6 photons."""
    monkeypatch.chdir(tmp_path)
    Path("in.mci").write_text(
        "mcmli2.0\nair 1 0 0 0\na 1.37 1 100 0.9\nb 1.37 1 10 0\nc 1.37 2 10 0.7\nend\n"
        "out.mco A\nair\na 0.1\nb 0.1\nc 0.2\nair\nend\npencil\n0\n"
        "0.1 0.1 1\n4 3 3 2\nRd_t Rd_rat A_zt\n50000\n1e-4\n1\nend\n"
    )
    flags = dict(seed=1, overwrite=False, allow_outside=False, quiet=True)
    assert command.run(argparse.Namespace(file=Path("in.mci"), **flags)) == 0
    output = jaxmc.read_mco("out.mco")
    by_time, theirs = output.by_time, np.array([0.00488, 0.00619, 0.22679])
    assert (abs(by_time["Rd_t"] - theirs) < 5 * np.sqrt(theirs / 5e4)).all()
    np.testing.assert_allclose(by_time["A_zt"].sum(axis=1), output.A_z, 1e-2)
    # Version 1 has sin(da / 2) for the da / 2 of version 2.
    ratio = np.sin(np.pi / 8) / (np.pi / 8)
    np.testing.assert_allclose(
        by_time["Rd_rat"].sum(axis=2), output.Rd_ra * ratio, 1e-3
    )
