"""How MCML turns the power in each bin into the numbers of an output file."""

import math
from typing import NamedTuple

import numpy as np

from .mco import McmlOutput
from .run import McmlRun, axes_of


class BinnedPower(NamedTuple):
    """Fractions of the incident power, on a run's grid."""

    absorbed: np.ndarray  # (nr, nz)
    reflected: np.ndarray  # (nr, na)
    transmitted: np.ndarray  # (nr, na)


def starts_with_glass(run: McmlRun) -> bool:
    """Whether the first layer is clear, which version 1 treats apart."""
    return run.version == 1 and run.layers[0].mua == 0 and run.layers[0].mus == 0


def specular_reflectance(run: McmlRun) -> float:
    """The beam's loss at the top face, or at both faces of a first layer of glass."""
    if run.source_depth > 0:
        return 0.0
    indices = [run.n_above, *(layer.n for layer in run.layers), run.n_below]
    faces = range(2 if starts_with_glass(run) else 1)
    # For lossless faces in a row, the odds of reflection R / (1 - R) add up.
    odds = sum(
        (indices[i] - indices[i + 1]) ** 2 / (4 * indices[i] * indices[i + 1])
        for i in faces
    )
    return odds / (1 + odds)


def _bottoms(run: McmlRun) -> np.ndarray:
    return np.cumsum([layer.thickness for layer in run.layers])


def grid_resolves_layers(run: McmlRun) -> bool:
    """Whether `A_l`, which is summed from whole depth bins, is right for each layer."""
    bottoms = _bottoms(run) / run.dz
    tops = np.append(0, bottoms[:-1])
    owners = _layer_of_each_bin(run)
    for index, layer in enumerate(run.layers):
        if layer.mua * layer.thickness > 0:
            # The bins that the layer reaches into, allowing for rounded input.
            first = min(int(tops[index] + 1e-4), run.nz - 1)
            last = min(int(max(bottoms[index] - 1e-4, first)), run.nz - 1)
            if owners[first] != index or owners[last] != index:
                return False
    return True


def _layer_of_each_bin(run: McmlRun) -> np.ndarray:
    centers = (np.arange(run.nz) + 0.5) * run.dz
    return np.searchsorted(_bottoms(run)[:-1], centers, side="right")


def _per_picosecond(run: McmlRun, name: str, power: np.ndarray) -> np.ndarray:
    """Divides a time-resolved section by its bins' sizes, as version 2 does."""
    step = np.pi / 2 / run.na
    sizes = {
        "r": 2 * np.pi * (np.arange(run.nr) + 0.5) * run.dr**2,
        "a": np.pi * np.sin(2 * (np.arange(run.na) + 0.5) * step) * step,
        "z": np.full(run.nz, run.dz),
        "t": np.full(run.nt, run.dt),
    }
    return power / math.prod(np.ix_(*(sizes[axis] for axis in axes_of(name))))


def to_output(
    run: McmlRun, power: BinnedPower, by_time: dict[str, np.ndarray] | None = None
) -> McmlOutput:
    """Divides by the bins' sizes as MCML does, with its midpoint rule for angles."""
    ring_area = 2 * np.pi * (np.arange(run.nr) + 0.5) * run.dr**2
    step = np.pi / 2 / run.na
    angle = (np.arange(run.na) + 0.5) * step
    solid_angle = 2 * np.pi * np.sin(angle) * step
    # The two-dimensional arrays are radiances: they are also divided by the cosine.
    projected_solid_angle = 2 * np.pi * np.sin(2 * angle) * np.sin(step / 2)
    etendue = np.outer(ring_area, projected_solid_angle)

    by_depth = power.absorbed.sum(axis=0)
    return McmlOutput(
        run=run,
        specular=specular_reflectance(run),
        reflectance=float(power.reflected.sum()),
        absorbed=float(by_depth.sum()),
        transmittance=float(power.transmitted.sum()),
        A_l=np.bincount(_layer_of_each_bin(run), by_depth, len(run.layers)),
        A_z=by_depth / run.dz,
        Rd_r=power.reflected.sum(axis=1) / ring_area,
        Rd_a=power.reflected.sum(axis=0) / solid_angle,
        Tt_r=power.transmitted.sum(axis=1) / ring_area,
        Tt_a=power.transmitted.sum(axis=0) / solid_angle,
        A_rz=power.absorbed / (ring_area[:, None] * run.dz),
        Rd_ra=power.reflected / etendue,
        Tt_ra=power.transmitted / etendue,
        by_time={k: _per_picosecond(run, k, v) for k, v in (by_time or {}).items()},
    )
