"""The MCML readers, the writer and the bin conventions, without any photons."""

import codecs
import dataclasses
import io
import random
import re
import warnings

import numpy as np
import pytest
from noise import DATA

import jaxmc
from jaxmc._formats.mcml.conventions import BinnedPower, grid_resolves_layers, to_output
from jaxmc._formats.mcml.mco import write_mco

MCI = (DATA / "covered_tissue.mci").read_text()
MCO = (DATA / "covered_tissue.mco").read_text()
FIELDS = [field.name for field in dataclasses.fields(jaxmc.McmlOutput)][1:-1]
SECOND_RUN = "deep.mco A\n1e3\n20E-4 .5\n1 2 3\n1\n1\n1.4 00 +9. -0.2 1.0E+8\n1\n"
MCI_2 = """mcmli2.0
air    1    0    0   0
skin   1.4  2.5  30  0.8  # name n mua mus g
fat    1.45 0.8  12  0.3
end
first.mco A
air
skin 0.06
fat  0.15
air
end
pencil
0
0.02 0.04 0.5
9 8 7 6
Rd_r A_z
1e5 1:30
1e-4
1
second.mco A
air
skin 0.06
fat  0.15
skin
end
isotropic
0.06 fat
0.02 0.04 0.5
9 8 7 6
td_rat \\
A_t
2000
1e-4
1
end
"""


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "file"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def edited(text, old, new):
    assert text.count(old) == 1
    return text.replace(old, new)


def assert_same_output(a, b, rtol=0.0):
    assert a.run == b.run
    for name in FIELDS:
        np.testing.assert_allclose(getattr(a, name), getattr(b, name), rtol=rtol)


def test_read_mci(saved):
    first, second = jaxmc.read_mci(saved(edited(MCI, "1      ", "2") + SECOND_RUN))
    assert (first.output, first.n_photons) == ("covered_tissue.mco", 5_000_000)
    assert (first.dz, first.dr, first.nz, first.nr, first.na) == (0.02, 0.04, 9, 8, 6)
    medium = first.medium
    assert isinstance(medium, jaxmc.Slab)
    np.testing.assert_allclose(medium.n, [1.7, 1.33, 1.45], rtol=1e-6)
    np.testing.assert_allclose(medium.mua, [0, 2.5, 0.8], rtol=1e-6)
    np.testing.assert_allclose(medium.mus, [0, 30, 12], rtol=1e-6)
    np.testing.assert_allclose(medium.g, [0, 0.8, 0.3], rtol=1e-6)
    np.testing.assert_allclose(medium.thickness, [0.04, 0.06, 0.15], rtol=1e-6)
    np.testing.assert_allclose([medium.n_above, medium.n_below], [1, 1.33], rtol=1e-6)

    assert second.n_photons == 1000
    assert second.layers == ((1.4, 0, 9, -0.2, 1e8),)
    np.testing.assert_array_equal(second.depths, [0, np.inf])
    np.testing.assert_array_equal(second.radii, [0, 0.5, np.inf])
    np.testing.assert_allclose(np.degrees(second.angles), [0, 30, 60, 90])


def test_runs_past_the_count_are_ignored_aloud(saved):
    with pytest.warns(UserWarning, match="line 19: .* ignored, as the run count"):
        assert len(jaxmc.read_mci(saved(MCI + SECOND_RUN))) == 1


def test_read_mco():
    output = jaxmc.read_mco(DATA / "covered_tissue.mco")
    assert output.run == jaxmc.read_mci(DATA / "covered_tissue.mci")[0]
    assert (output.specular, output.reflectance) == (0.0802026, 0.120503)
    assert (output.absorbed, output.transmittance) == (0.446881, 0.352414)
    np.testing.assert_array_equal(output.A_l, [0, 0.2705, 0.1764])
    assert output.Rd_r[1] == 1.4351
    assert output.A_rz.shape == (8, 9)
    assert output.Rd_ra.shape == output.Tt_ra.shape == (8, 6)
    assert not output.A_rz[:, :2].any() and output.A_rz[:, 2:].all()  # the window


WAYS_TO_SAVE = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-le unmarked": lambda text: text.encode("utf-16-le"),
    "utf-16-be unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "latin-1": lambda text: text.replace("#", "# µ\x85 é\f 3").encode("latin-1"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "blank lines": lambda text: text.replace("\n", "\n \t\n\n  "),
    "no comments": lambda text: re.sub("#.*", "", text),
    "1e6": lambda text: edited(text, "5000000", "5e6"),
    "lower-case a": lambda text: re.sub(r"(\.mco\s+)A", r"\1a", text),
    "no format": lambda text: re.sub(r"(\.mco\s+)A", r"\1", text),
    "binary, which is text": lambda text: re.sub(r"(\.mco\s+)A", r"\1B", text),
    "words before a run": lambda text: re.sub(
        r"\n(\S+mco\s+A)", r"\nInParam\n\1", text
    ),
    "words around a name": lambda text: re.sub(
        r"\n(\S+mco\s+A.*)", r"\ndata for run 1\n\1\nsee notes.txt", text
    ),
    "remarks without a mark": lambda text: re.sub(
        r"(?m)^(5000000|0.02\s0.04|1.33)\s*#", r"\1 (cm) // ", text
    ),
    "no last newline": lambda text: text.rstrip(),
    "dos end of file": lambda text: text + "\x1a",
}


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_files_as_people_save_them(saved, way):
    save = WAYS_TO_SAVE[way]
    assert jaxmc.read_mci(saved(save(MCI))) == jaxmc.read_mci(saved(MCI))
    assert_same_output(jaxmc.read_mco(saved(save(MCO))), jaxmc.read_mco(saved(MCO)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.0                         # version", "2.0", "line 4: .*version '2.0'"),
        ("1.0                         # version", "A1", "line 4: .*an output file"),
        ("1      ", "2", "line 18: .*before run 2, but the run count on line 5"),
        (".mco A", ".mco A\nother.mco A", "line 8: line 7 already names"),
        ("0.02 0.04", "0.02 0.04 mm", "line 9: .*no unit or factor"),
        (".mco A", " two.mco A", "line 7: .*without spaces"),
        ("5000000", "5,000,000", "line 8: .*no commas"),
        ("5000000", "5 000 000", "line 8: expected 1 number"),
        ("5000000", "500.000", "line 8: .*ambiguous"),
        ("5000000", "5 million", "line 8: .*comment starts with #"),
        ("5000000", "0", "line 8: the number of photons must"),
        ("5000000", "1e999", "line 8: .*too large"),
        ("0.02 0.04", "0,02 0,04", "line 9: .*decimal points"),
        ("0.02 0.04", "0.02,0.04", "line 9: .*no commas"),
        ("0.02 0.04", "0.02 0", "line 9: dr must"),
        ("9 8 6", "9 8.5 6", "line 10: .*whole"),
        ("9 8 6", "9 8", "line 10: expected 3 numbers"),
        ("\n3 ", "\n2 ", "line 17: .*found a layer; the layer count on line 12 is 2"),
        ("\n3 ", "\n4 ", "line 18: expected layer 4.*the layer count on line 12 is 4"),
        ("2.5 ", "-2.5", "line 16: mua of layer 2"),
        ("2.5 ", "nan", "line 16: expected a number"),
        ("30 ", "1e39", "line 16: mus of layer 2"),
        ("0.3 ", "1.3", "line 17: g of layer 3"),
        ("0.15", "-0.15", "line 17: the thickness of layer 3"),
        ("1.33        ", "0", "line 18: the index below must"),
    ],
)
def test_bad_input_file(saved, old, new, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.read_mci(saved(edited(MCI, old, new)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("A1 ", "mcmloA2.0", "line 1: .*version 2"),
        ("A1 ", "1.0", "line 1: .*starts with A1"),
        ("InParm \t", "\0\1\2", "line 12: .*binary data"),
        ("0.120503", "0,120503", "line 28: .*decimal points"),
        ("  4.5260E+00\n", "", "line 47: A_z has 8 values .* implies 9"),
        ("  4.5260E+00\n", "1\n2\n", "line 47: expected section Rd_r"),
        ("9\t8\t6", "1e12 1e12 1e12", "line 48: A_z has 9 values"),
    ],
)
def test_bad_output_file(saved, old, new, message):
    with pytest.raises(ValueError, match=message):
        jaxmc.read_mco(saved(edited(MCO, old, new)))


def test_every_cut_is_noticed(saved):
    # A cut within the index below leaves a valid file, which no reader can tell.
    for end in range(MCI.rindex("1.33") + 1):
        with pytest.raises(ValueError, match=r"line \d+: "):
            jaxmc.read_mci(saved(MCI[:end]))
    last = len(MCO.rstrip())
    for end in [*range(0, last, 17), *range(last - 30, last)]:
        with pytest.raises(ValueError, match=r"line \d+: "):
            jaxmc.read_mco(saved(MCO[:end]))


ODD_WORDS = [
    *["", "0", "-0", "-1", "1", "2", "1e12", "1e20", "1e-60", "1e400", "9" * 5000],
    *["0.99999999999", "-0.99999999999", "nan", "inf", "1_0", "\u0663", "²", ".", "e"],
    *["1,5", "#", "\n", "\r", "\0", "\ufeff", "A", "B", "RAT", "A_z", "InParm"],
]


def mutated(rng, text):
    if rng.random() < 0.05:
        return rng.choice([b"", b"\xff\xfe", b"1\n1\n"]) + rng.randbytes(40)
    parts = re.split(r"(\s+)", re.sub("#.*", "", text))
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(len(parts), rng.choice([100, 10_000])))
        parts[at] = rng.choice(ODD_WORDS if rng.random() < 0.7 else parts)
    raw = "".join(parts).encode(rng.choice(["utf-8", "utf-8", "utf-16"]))
    if rng.random() < 0.2:
        at = rng.randrange(len(raw))
        raw = raw[:at] + rng.randbytes(rng.randrange(3)) + raw[at + 1 :]
    return raw


@pytest.mark.parametrize(
    ("suffix", "text"),
    [("mci", MCI), ("mci", MCI_2), ("mco", MCO)],
    ids=["1", "2", "mco"],
)
def test_any_text_gives_a_result_or_our_error(saved, suffix, text):
    rng = random.Random(0)
    results = 0
    for _ in range(1000):
        path = saved(mutated(rng, text))
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                result = getattr(jaxmc, f"read_{suffix}")(path)
        except ValueError as error:
            assert re.fullmatch(rf"{re.escape(str(path))}, line \d+: .+", str(error))
            assert str(error).isprintable() and len(str(error)) < len(str(path)) + 250
            continue
        results += 1
        if suffix == "mci":
            assert np.isfinite(result[0].medium.mua).all()
        else:
            assert all(np.isfinite(getattr(result, name)).all() for name in FIELDS)
    assert 30 < results < 900


def test_version_2(saved):
    first, second = jaxmc.read_mci(saved(MCI_2))
    assert first.layers == ((1.4, 2.5, 30, 0.8, 0.06), (1.45, 0.8, 12, 0.3, 0.15))
    assert (first.n_photons, first.nz, first.nr, first.na) == (100_000, 9, 8, 6)
    assert isinstance(first.source, jaxmc.Pencil) and not first.source.position.any()
    assert (first.time_sections, second.time_sections) == ((), ("A_t", "Td_rat"))
    assert (second.output, second.n_above, second.n_below) == ("second.mco", 1, 1.4)
    np.testing.assert_array_equal(second.times, [0, 0.5, 1, 1.5, 2, 2.5, 3, np.inf])
    assert isinstance(second.source, jaxmc.IsotropicPoint)
    assert 0.06 < second.source.position[2] < 0.06001
    upper = jaxmc.read_mci(saved(edited(MCI_2, "0.06 fat", "0.06")))[1]
    assert 0.05999 < upper.source_depth < 0.06
    for old, new, message in [
        ("1e5 1:30", "1:30", "line 17: a run ended by the clock"),
        ("0.06 fat", "0.03 fat", "line 27: .*not inside a layer of 'fat'"),
        ("0.06 fat", "0", "line 27: .*not inside the layers"),
        ("fat    1.45", "lard 1.45", "line 9: the medium 'fat' is not in the list"),
        ("Rd_r A_z", "Rd_x", "line 16: expected a quantity"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxmc.read_mci(saved(edited(MCI_2, old, new)))
    for end in range(len(MCI_2) - 1):
        with pytest.raises(ValueError, match=r"line \d+: "):
            jaxmc.read_mci(saved(MCI_2[:end]))


def written(output):
    file = io.StringIO()
    write_mco(file, output, remark="A remark.")
    return file.getvalue()


def test_writer_differs_from_mcml_only_in_comments():
    ours = written(jaxmc.read_mco(DATA / "covered_tissue.mco"))
    assert re.sub(r"[ \t]*#.*", "#", ours) == re.sub(r"[ \t]*#.*", "#", MCO)


def test_writer_keeps_every_digit_of_the_input(saved):
    output = jaxmc.read_mco(saved(edited(MCO, "1.45\t", "1.450000123\t")))
    assert output.run.layers[2].n == 1.450000123
    assert_same_output(jaxmc.read_mco(saved(written(output))), output)


def test_normalization_is_mcmls():
    # MCML's 2D arrays, divided by our scales, must give back all its other numbers.
    theirs = jaxmc.read_mco(DATA / "covered_tissue.mco")
    names = ["A_rz", "Rd_ra", "Tt_ra"]
    ones = BinnedPower(*(np.ones_like(getattr(theirs, name)) for name in names))
    scales = to_output(theirs.run, ones)
    power = BinnedPower(*(getattr(theirs, n) / getattr(scales, n) for n in names))
    assert_same_output(to_output(theirs.run, power), theirs, rtol=4e-4)


@pytest.mark.parametrize(
    ("dz", "nz", "resolved"),
    [(0.02, 9, True), (0.02, 6, True), (0.02, 5, False), (0.03, 99, False)],
)
def test_whether_depth_bins_span_layers(dz, nz, resolved):
    (run,) = jaxmc.read_mci(DATA / "covered_tissue.mci")
    assert grid_resolves_layers(dataclasses.replace(run, dz=dz, nz=nz)) == resolved
