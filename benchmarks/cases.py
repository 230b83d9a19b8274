"""The media that the benchmarks share, as labels and a table that any program takes."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxmc

DATA = Path(__file__).parent.parent / "tests" / "data"
SLAB = json.loads((DATA / "slab.json").read_text())


def phantom(mua: object = SLAB["mua"], case: int = 0) -> jaxmc.Slab:
    optics = {name: SLAB["cases"][case][name] for name in ("mus", "g", "n")}
    return jaxmc.Slab(thickness=np.full(80, 0.025), mua=mua, **optics)


class Voxels(NamedTuple):
    labels: np.ndarray
    table: np.ndarray  # rows of mua, mus, g and n, in 1/mm
    spacing: float
    reflects: bool  # if not, the index only sets the speed of light
    beam: tuple[float, float] | None  # a pencil's x and y, or None to light the face
    gates: int = 1  # over MCX's usual 5 ns

    def medium(self) -> jaxmc.Volume:
        mua, mus, g, n = self.table.T
        return jaxmc.Volume.from_labels(
            self.labels,
            spacing=self.spacing,
            mua=mua,
            mus=mus,
            g=g,
            n=n if self.reflects else 1.0,
        )

    def tally(self) -> jaxmc.TimeResolved | None:
        if self.gates == 1:
            return None
        c = 299.792458 / (1 if self.reflects else self.table[0, 3])
        edges = np.linspace(0, 5, self.gates + 1)
        return jaxmc.TimeResolved(jaxmc.Fluence(), edges=edges, c=c)

    def source(self) -> jaxmc.AbstractSource:
        if self.beam:
            return jaxmc.Pencil((*self.beam, 0))
        x, y, _ = self.spacing * np.array(self.labels.shape)
        return jaxmc.Rectangle((0, 0, 0), (x, 0, 0), (0, y, 0))


def _vessel() -> Voxels:
    with np.load(DATA / "volume_qpat.npz") as file:
        mua, mus, g = np.broadcast_arrays(file["mua"], file["mus"], file["g"])
    rows = np.stack([mua, mus, g, np.ones(mua.shape)], -1).reshape(-1, 4)
    table, labels = np.unique(rows, axis=0, return_inverse=True)
    return Voxels(labels.reshape(mua.shape), table, 0.5, False, None)


def _box(radius: float, *rows: tuple, reflects: bool, at: float = 29.0) -> Voxels:
    distance = np.sqrt(((np.indices((60, 60, 60)) - 29.5) ** 2).sum(0))
    labels = (distance <= radius).astype(int)
    return Voxels(labels, np.array(rows, float), 1.0, reflects, (at, at))


_TISSUE = (0.005, 1, 0.01, 1.37)
VOLUMES = {
    "cube60": _box(0, _TISSUE, reflects=False),
    "cube60b": _box(0, _TISSUE, reflects=True),
    "cubesph60b": _box(15, _TISSUE, (0.002, 5, 0.9, 1), reflects=True),
    "spherebox": _box(
        10, (0.002, 1, 0.01, 1.37), (0.005, 5, 0.9, 1.37), reflects=False
    ),
    "dark spherebox": _box(
        10, (0.002, 1, 0.01, 1.37), (0.05, 5, 0.9, 1.37), reflects=False, at=29.5
    ),
    "volume_qpat": _vessel(),
}
GATED = _box(0, _TISSUE, reflects=False)._replace(gates=50)

# Scalp, skull, clear fluid, gray and white matter: the depth where each begins, in mm.
_HEAD_DEPTHS = 0, 5, 12, 14, 18
HEAD_MUA = np.array([0, 0.019, 0.019, 0.004, 0.02, 0.08])


def head_labels() -> np.ndarray:
    """Ellipsoids in air, on the grid of the Colin27 atlas."""
    shape = np.array([181, 217, 181])
    axes = np.ogrid[tuple(map(slice, shape))]
    labels = np.zeros(shape, np.uint8)
    for depth in _HEAD_DEPTHS:
        pairs = zip(axes, shape, strict=True)
        labels += sum(((x - n // 2) / (n // 2 - 4 - depth)) ** 2 for x, n in pairs) < 1
    return labels


def head(labels: np.ndarray, mua: object = HEAD_MUA, n: object = 1.37) -> jaxmc.Volume:
    mus = np.array([0, 7.8, 7.8, 0.009, 9, 40.9])
    g = np.array([0, 0.89, 0.89, 0.89, 0.89, 0.84])
    return jaxmc.Volume.from_labels(
        labels, spacing=1.0, mua=mua, mus=mus, g=g, n=n, outside=0
    )
