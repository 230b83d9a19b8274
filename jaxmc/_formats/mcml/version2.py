"""Reads the grammar of MCML 2.0's input files, which name their media."""

import re
from typing import Any

from ..text import quoted
from .lines import Lines
from .run import (
    TIME_SECTIONS,
    Layer,
    LineNumbers,
    McmlRun,
    checked_layer,
    read_bin_sizes,
    read_output_name,
)

_STEADY_SECTIONS = ("Rd_r", "Rd_a", "Rd_ra", "Td_r", "Td_a", "Td_ra", "A_z", "A_rz")
_SECTIONS = {name.lower(): name for name in (*_STEADY_SECTIONS, *TIME_SECTIONS)}
_TIME_LIMIT = re.compile(r"\d+:\d+", re.ASCII)
# Relative to the depth: past the walk's tolerance for a point on a face.
_OFF_THE_FACE = 1e-5


def read_runs(lines: Lines) -> list[tuple[McmlRun, LineNumbers]]:
    """The runs that follow the version's line."""
    media: dict[str, Layer] = {}
    while not _ends(lines, "a medium (name n mua mus g)"):
        name, values = lines.named_numbers("a medium (name n mua mus g)", 4)
        n, mua, mus, g = values
        layer = checked_layer(lines, Layer(n, mua, mus, g, 0), quoted(name))
        if media.setdefault(name, layer) != layer:
            raise lines.error(f"the medium {quoted(name)} is defined twice")
    runs = [_read_run(lines, media)]
    while not _ends(lines, "another run"):
        runs.append(_read_run(lines, media))
    return runs


def _ends(lines: Lines, what: str) -> bool:
    """Whether the next line is `end`, which is then passed."""
    words = lines.peek()
    if words and words[0].lower() != "end":
        return False
    lines.words(f"{what} or end")
    return True


def _read_run(lines: Lines, media: dict[str, Layer]) -> tuple[McmlRun, LineNumbers]:
    output = read_output_name(lines)
    output_line = lines.line
    n_above, names, layers, n_below = _read_layers(lines, media)
    source = _read_source(lines, names, layers)
    dz, dr, dt = read_bin_sizes(lines, "dz", "dr", "dt")
    nz, nr, nt, na = lines.counts("the numbers of bins (nz nr nt na)", 4)
    grid_line = lines.line
    sections = _read_sections(lines)
    n_photons = _read_photons(lines)
    lines.numbers("the threshold weight", 1)
    lines.numbers("the seed", 1)
    run = McmlRun(
        output=output,
        n_photons=n_photons,
        dz=dz,
        dr=dr,
        nz=nz,
        nr=nr,
        na=na,
        layers=tuple(layers),
        n_above=n_above,
        n_below=n_below,
        version=2,
        dt=dt,
        nt=nt,
        time_sections=tuple(name for name in TIME_SECTIONS if name in sections),
        **source,
    )
    return run, LineNumbers(output_line, grid_line)


def _read_layers(
    lines: Lines, media: dict[str, Layer]
) -> tuple[float, list[str], list[Layer], float]:
    def medium(name: str) -> Layer:
        if name not in media:
            raise lines.error(f"the medium {quoted(name)} is not in the list of media")
        return media[name]

    above = medium(lines.words("the medium above")[0])
    names: list[str] = []
    layers: list[Layer] = []
    while True:
        name, *rest = lines.words("a layer (medium thickness) or the medium below")
        layer, line = medium(name), lines.line
        if layers and _ends(lines, "a layer"):
            return above.n, names, layers, layer.n
        if len(rest) != 1:
            lines.line = line
            raise lines.error(f"expected one thickness after {quoted(name)}, or end")
        layer = layer._replace(thickness=lines.number(rest[0], "the thickness"))
        names.append(name)
        layers.append(checked_layer(lines, layer, f"layer {len(names)}"))


def _read_source(lines: Lines, names: list[str], layers: list[Layer]) -> dict[str, Any]:
    kind = " ".join(lines.words("the source's type")).lower()
    if kind not in ("pencil", "isotropic"):
        raise lines.error(f"expected pencil or isotropic, found {quoted(kind)}")
    word, *medium = lines.words("the source's depth")
    depth = lines.number(word, "the source's depth")
    if depth == 0 and kind == "pencil":
        return {}
    # On a face it is in the upper layer, unless the lower one's medium is named.
    top = 0.0
    for name, layer in zip(names, layers, strict=True):
        bottom = top + layer.thickness
        reaches = depth > 0 and top * (1 - 1e-12) <= depth <= bottom * (1 + 1e-12)
        if reaches and medium in ([], [name]):
            margin = min(_OFF_THE_FACE * depth, layer.thickness / 2)
            depth = min(max(depth, top + margin), bottom - margin)
            return {"isotropic": kind == "isotropic", "source_depth": depth}
        top = bottom
    where = f"a layer of {quoted(' '.join(medium))}" if medium else "the layers"
    raise lines.error(f"the source's depth, {depth:g}, is not inside {where}")


def _read_sections(lines: Lines) -> set[str]:
    words = lines.words("the scored quantities")
    while words[-1] == "\\":
        words = words[:-1] + lines.words("more scored quantities")
    for word in words:
        if word.lower() not in _SECTIONS:
            raise lines.error(f"expected a quantity such as Rd_r, found {quoted(word)}")
    return {_SECTIONS[word.lower()] for word in words}


def _read_photons(lines: Lines) -> int:
    what = "the number of photons"
    *before, last = words = lines.words(what)
    if _TIME_LIMIT.fullmatch(last):
        if not before:
            raise lines.error("a run ended by the clock is not supported; give photons")
        words = before
    if len(words) > 1:
        raise lines.error(f"expected {what}, found {quoted(' '.join(words))}")
    return lines.count(words[0], what)
