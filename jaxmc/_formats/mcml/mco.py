"""Reads and writes MCML's output files."""

import array
import dataclasses
import math
import os
from collections.abc import Iterator
from typing import IO

import numpy as np

from ..text import quoted
from .lines import Lines
from .run import TIME_SECTIONS, McmlRun, read_bin_sizes, read_run, shape_of

# Each array's quantity, axes and unit, in the file's order.
_ARRAYS = {
    "A_l": ("Absorption", ("layer",), "-"),
    "A_z": ("Absorption", ("z",), "1/cm"),
    "Rd_r": ("Diffuse reflectance", ("r",), "1/cm2"),
    "Rd_a": ("Diffuse reflectance", ("angle",), "1/sr"),
    "Tt_r": ("Transmittance", ("r",), "1/cm2"),
    "Tt_a": ("Transmittance", ("angle",), "1/sr"),
    "A_rz": ("Absorption", ("r", "z"), "1/cm3"),
    "Rd_ra": ("Diffuse reflectance", ("r", "angle"), "1/(cm2 sr)"),
    "Tt_ra": ("Transmittance", ("r", "angle"), "1/(cm2 sr)"),
}
_TIMES = "InTime"  # ours: it starts the sections that only version 2 has
# Scripts find the totals by these labels, so they count as part of the format.
_TOTALS = {
    "specular": "Specular reflectance",
    "reflectance": "Diffuse reflectance",
    "absorbed": "Absorbed fraction",
    "transmittance": "Transmittance",
}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class McmlOutput:
    """An MCML output file, as float64 NumPy arrays with the file's names and units.

    The last radial bin and the last depth bin also hold all that falls past the grid.

    Attributes:
        run: The input that the file records.
        specular: The specular reflectance.
        reflectance: The diffuse reflectance.
        absorbed: The absorbed fraction.
        transmittance: The transmittance, unscattered light included.
        A_l: The absorbed fraction by layer.
        A_z: Absorption by depth, `(nz,)`, in 1/cm.
        Rd_r: Diffuse reflectance by radius, `(nr,)`, in 1/cm².
        Rd_a: Diffuse reflectance by angle, `(na,)`, in 1/sr.
        Tt_r: Transmittance by radius, `(nr,)`, in 1/cm².
        Tt_a: Transmittance by angle, `(na,)`, in 1/sr.
        A_rz: Absorption by radius and depth, `(nr, nz)`, in 1/cm³.
        Rd_ra: Diffuse reflectance by radius and angle, `(nr, na)`, in 1/(cm² sr).
        Tt_ra: Transmittance by radius and angle, `(nr, na)`, in 1/(cm² sr).
        by_time: The time-resolved sections that a version 2 input asked jaxmc for,
            by name. Each has `nt` bins on its last axis, and is per ps.
    """

    run: McmlRun
    specular: float
    reflectance: float
    absorbed: float
    transmittance: float
    A_l: np.ndarray
    A_z: np.ndarray
    Rd_r: np.ndarray
    Rd_a: np.ndarray
    Tt_r: np.ndarray
    Tt_a: np.ndarray
    A_rz: np.ndarray
    Rd_ra: np.ndarray
    Tt_ra: np.ndarray
    by_time: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)


def read_mco(path: str | os.PathLike[str]) -> McmlOutput:
    """Reads an MCML output file (`.mco`, version 1).

    Args:
        path: The file. Its encoding and line ends are detected.

    Returns:
        Its totals, its arrays, and the run that made them.

    Raises:
        ValueError: If the file is malformed or cut off. The message gives the line
            and the cause.
    """
    lines = Lines(path)
    _read_version(lines)
    if (words := lines.words("the InParm section")) != ["InParm"]:
        raise lines.error(f"expected InParm, found {quoted(' '.join(words))}")
    run, _ = read_run(lines)

    sizes = {"layer": len(run.layers), "z": run.nz, "r": run.nr, "angle": run.na}
    shapes: dict[str, tuple[int, ...]] = {"RAT": (len(_TOTALS),)}
    for name, (_, axes, _) in _ARRAYS.items():
        shapes[name] = tuple(sizes[axis] for axis in axes)

    sections: dict = {}
    while missing := [name for name in shapes if name not in sections]:
        name = " ".join(lines.words(f"the {missing[0]} section"))
        if name not in missing:
            raise lines.error(f"expected section {missing[0]}, found {quoted(name)}")
        sections[name] = _read_section(lines, name, shapes[name])
    by_time: dict[str, np.ndarray] = {}
    if lines.peek() == [_TIMES]:
        run, by_time = _read_times(lines, run)
    if lines.peek():
        words = lines.words("the end")
        raise lines.error(f"found {quoted(' '.join(words))} after the last section")
    totals = dict(zip(_TOTALS, sections.pop("RAT").tolist(), strict=True))
    return McmlOutput(run=run, **totals, **sections, by_time=by_time)


def _read_times(lines: Lines, run: McmlRun) -> tuple[McmlRun, dict[str, np.ndarray]]:
    lines.words(_TIMES)
    (dt,), (nt,) = read_bin_sizes(lines, "dt"), lines.counts("nt", 1)
    names = tuple(lines.words("the names of the time-resolved sections"))
    run = dataclasses.replace(run, dt=dt, nt=nt, time_sections=names)
    sections = {}
    for name in names:
        if lines.words(f"the {name} section") != [name] or name not in TIME_SECTIONS:
            raise lines.error(f"expected a time-resolved section, {quoted(name)}")
        sections[name] = _read_section(lines, name, shape_of(run, name))
    return run, sections


def _read_version(lines: Lines) -> None:
    version = " ".join(lines.words("the file version (A1)"))
    if version.lower().startswith("mcmlo"):
        raise lines.error("this is a version 2 file; only version 1 is supported")
    # Asked for binary output, MCML writes B1 and then the same text.
    if version.upper() not in ("A1", "B1"):
        raise lines.error(
            f"an MCML output file (.mco) starts with A1, found {quoted(version)}"
        )


def _read_section(lines: Lines, name: str, shape: tuple[int, ...]) -> np.ndarray:
    size = math.prod(shape)
    values = array.array("d")
    last_words: list[str] = []
    while len(values) < size:
        words = lines.words(f"value {len(values) + 1} of the {size} in {name}")
        if words[0] in _ARRAYS:
            break
        values.extend([lines.number(word, name) for word in words])
        last_words = [*last_words, *words][-2:]
    if len(values) != size:
        raise lines.error(
            f"{name} has {len(values)} values up to here, but InParm implies {size}"
        )
    if lines.ends_in_a_word and not lines.peek():
        # What is left of 1.2345E-06 may still be a number, and a far larger one.
        before, last = last_words[0], last_words[-1]
        exponent = last.upper().partition("E")[2]
        if len(exponent) < max(3, len(before.upper().partition("E")[2])):
            raise lines.error(f"the file is cut off in its last number, {quoted(last)}")
    return np.array(values).reshape(shape)


def write_mco(file: IO[str], output: McmlOutput, *, remark: str) -> None:
    """Writes an output file, with a one-line `remark` where MCML gives its run time.

    Many readers count lines, so comments and blank lines stand where MCML has them.
    """
    names = list(_ARRAYS)
    file.write(
        "A1 \t# File format.\n\n"
        "####\n"
        "# Sections, in order:\n"
        "# InParm, RAT,\n"
        f"# {', '.join(names[:6])},\n"
        f"# {', '.join(names[6:])}\n"
        "####\n\n"
        f"# {remark}\n\n"
    )
    file.writelines(_run_lines(output.run))
    file.write("RAT #Fractions of the incident power.\n")
    for name, label in _TOTALS.items():
        file.write(f"{getattr(output, name):<14.6G} \t#{label} [-]\n")
    file.write("\n")
    for name in names:
        file.writelines(_array_lines(name, getattr(output, name)))
    if output.by_time:
        file.write(
            f"\n{_TIMES}\n{_exact(output.run.dt)}\t# dt [ps]\n{output.run.nt}\t# nt\n"
            f"{' '.join(output.by_time)}\n"
        )
    for name, values in output.by_time.items():
        file.write(f"\n{name} #Per ps. The time index runs fastest.\n")
        np.savetxt(file, values.reshape(-1, 1), "%12.4E")


def _run_lines(run: McmlRun) -> Iterator[str]:
    yield "InParm \t\t\t# The run's input, in cm and 1/cm.\n"
    yield f"{run.output} \tA\t\t# output name and format\n"
    yield f"{run.n_photons} \t\t\t# photons\n"
    yield f"{_exact(run.dz, run.dr)}\t\t# dz, dr\n"
    yield f"{run.nz}\t{run.nr}\t{run.na}\t# bins in z, r and angle\n\n"
    yield f"{len(run.layers)}\t\t\t\t\t# layers\n"
    yield "#n\tmua\tmus\tg\td\n"
    yield f"{_exact(run.n_above)}\t\t\t\t\t# index above\n"
    for number, layer in enumerate(run.layers, start=1):
        yield f"{_exact(*layer)}\t# layer {number}\n"
    yield f"{_exact(run.n_below)}\t\t\t\t\t# index below\n\n"


def _exact(*values: float) -> str:
    """MCML's six digits, or more where those would change the value."""
    return "\t".join(f"{x:G}" if float(f"{x:G}") == x else repr(x) for x in values)


def _array_lines(name: str, values: np.ndarray) -> Iterator[str]:
    quantity, axes, unit = _ARRAYS[name]
    title = f"{quantity} by {' and '.join(axes)}. [{unit}]"
    if values.ndim == 1:
        yield f"{name} #{title}\n"
        style = "%12.4G\n" if name == "A_l" else "%12.4E\n"
        yield from (style % value for value in values)
    else:
        yield (
            f"# {title}\n"
            f"# Shape: {values.shape[0]} by {values.shape[1]}.\n"
            f"# The {axes[1]} index runs fastest.\n"
            "# Five values to a line.\n"
            "# The last r bin also holds all that falls past the grid.\n"
            f"{name}\n"
        )
        flat = values.ravel()
        for start in range(0, flat.size, 5):
            row = tuple(flat[start : start + 5].tolist())
            yield "%12.4E " * len(row) % row + "\n" * (len(row) == 5)
    yield "\n"
