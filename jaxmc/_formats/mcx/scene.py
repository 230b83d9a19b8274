"""`read_mcx`."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..._scene import AbstractExitTally, AbstractSource, Volume
from .document import Files, Section, note, unsupported
from .inp import parse_file
from .run import McxRun, as_volume, read_run
from .tallies import detectors_of


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class McxScene:
    """An MCX input, for `simulate`. Lengths are in mm from the grid's corner.

    Attributes:
        medium: A `Volume` whose `mua`, `mus` and `g` hold a value for each voxel.
            Label 0 is its `outside`.
        sources: A list, with one source for each position or each pattern.
        weights: The share of the power that MCX gives each source.
        detectors: A tally with a bin for each detector, and a last one for all faces
            that detect; or None if there are neither.
        labels: The voxels' labels, or None for a volume of floats.
        gates: The edges of the time gates in ns, for `TimeResolved`.
        n_photons: The number of photons that the file asks for.
    """

    medium: Volume
    sources: list[AbstractSource]
    weights: np.ndarray
    detectors: AbstractExitTally | None
    labels: np.ndarray | None
    gates: np.ndarray
    n_photons: int


def read_mcx(path: str | os.PathLike[str]) -> McxScene:
    """Reads an MCX input file (`.json` or `.inp`), and the files that it names.

    `simulate` applies Fresnel's law wherever the index changes. So for a file that
    turns reflection off, the medium has one index, inside and out. A warning tells of
    any convention that a `Volume` cannot hold.

    Args:
        path: The file. Those that it names are looked for in the working folder, as
            in MCX, and then beside it.

    Returns:
        Its medium, sources and detectors.

    Raises:
        ValueError: If the file is malformed, is too large, or asks for what jaxmc
            does not simulate. The message names the key.

    Example:
        ```python
        with open("cube.json", "w") as file:
            file.write('''{
              "Forward": {"T1": 5e-9, "Dt": 5e-9},
              "Domain": {"Media": [[0, 0, 1, 1], [0.01, 1, 0, 1.37]]},
              "Shapes": [{"Grid": {"Tag": 1, "Size": [20, 20, 10]}}],
              "Optode": {"Source": {"Pos": [11, 11, 1], "Dir": [0, 0, 1]}}
            }''')
        scene = jaxmc.read_mcx("cube.json")
        medium, sources = scene.medium, scene.sources  # for `simulate`
        ```
    """
    raw = Path(path).read_bytes()
    try:
        run = read_run(
            Section("", parse_file(raw, Path(path))), Files(Path(), Path(path).parent)
        )
        if {"m", "c"} & set(run.faces):
            raise unsupported("in a Volume, a mirror or cyclic face (Session.BCFlags)")
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    domain = run.domain
    maps = {
        name: np.broadcast_to(domain.properties[name], domain.outside.shape)
        for name in ("mua", "mus", "g")
    }
    weights = np.array([lamp.power(run.share_photons) for lamp in run.lamps])
    return McxScene(
        medium=as_volume(domain, **maps, **_indices(run)),
        sources=[lamp.source for lamp in run.lamps],
        weights=weights / weights.sum(),
        detectors=detectors_of(run) if run.detects else None,
        labels=domain.labels,
        gates=run.gates.edges,
        n_photons=run.n_photons,
    )


def _indices(run: McxRun) -> dict[str, Any]:
    """Changes that make `simulate` reflect where MCX does, as far as indices can."""
    n, outside = run.domain.properties["n"], run.domain.outside
    if n.ndim == 0 and n == run.domain.n_outside:
        return {}
    if any((kind == "r") != run.mismatch for kind in run.faces):
        note("a Volume's faces all reflect or all absorb: DoMismatch overrules BCFlags")
    if run.mismatch:
        if not run.specular and _starts_outside(run):
            note(
                "with DoSpecular 0, MCX neither reflects nor refracts the light that "
                "enters from outside, but `simulate` does both"
            )
        return {}
    if run.specular and _starts_outside(run):
        note("without DoMismatch the medium has one index, so DoSpecular is ignored")
    if n.ndim:
        n = n[~outside].mean(dtype=float)
        note(
            f"without DoMismatch the medium has one index, the mean {n:.4g}: times of "
            "flight differ from MCX's, and steady light does not"
        )
    return {"n": n, "n_outside": n}


def _starts_outside(run: McxRun) -> bool:
    """Judged by each source's `Pos`."""
    outside = run.domain.outside
    for lamp in run.lamps:
        voxel = np.floor(lamp.position / run.domain.spacing)
        if (voxel < 0).any() or (voxel >= outside.shape).any():
            return True
        if outside[tuple(voxel.astype(int))]:
            return True
    return False
