"""One run of MCML: the block of parameters that `.mci` and `.mco` files share."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._scene import Slab
from .lines import Lines, quoted

# Products of a few such values still fit in single precision.
_SMALLEST, _LARGEST = 1e-12, 1e20
_NEAREST_TO_ONE = 1 - 2**-24  # in single precision


class Layer(NamedTuple):
    """A layer's line, in the file's order."""

    n: float
    mua: float
    mus: float
    g: float
    thickness: float


class LineNumbers(NamedTuple):
    """Where a run stands in its file, for errors that are found after reading."""

    output: int
    grid: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class McmlRun:
    """One run of an MCML file. Lengths are in cm, and coefficients in 1/cm.

    Attributes:
        output: The name of the output file.
        n_photons: The number of photons.
        dz: The height of a depth bin.
        dr: The width of a radial bin.
        nz: The number of depth bins.
        nr: The number of radial bins.
        na: The number of angular bins.
        layers: A named tuple `(n, mua, mus, g, thickness)` for each layer, as written.
        n_above: The refractive index above the first layer.
        n_below: The refractive index below the last layer.
    """

    output: str
    n_photons: int
    dz: float
    dr: float
    nz: int
    nr: int
    na: int
    layers: tuple[Layer, ...]
    n_above: float
    n_below: float

    @property
    def medium(self) -> Slab:
        """The layers as a `Slab`, with one value of each property for each layer."""
        n, mua, mus, g, thickness = np.array(self.layers).T
        # MCML allows two limits that a Slab does not. Scattering with g = 1 deflects
        # nothing, and a layer of no thickness acts only through its index.
        undeflected = g > _NEAREST_TO_ONE
        return Slab(
            thickness=np.maximum(thickness, _SMALLEST),
            mua=mua,
            mus=np.where(undeflected, 0.0, mus),
            g=np.where(undeflected, 0.0, np.maximum(g, -_NEAREST_TO_ONE)),
            n=n,
            n_above=self.n_above,
            n_below=self.n_below,
        )

    @property
    def radii(self) -> np.ndarray:
        """The `nr + 1` edges of the radial bins. The last is infinite."""
        return np.append(self.dr * np.arange(self.nr), np.inf)

    @property
    def depths(self) -> np.ndarray:
        """The `nz + 1` edges of the depth bins. The last is infinite."""
        return np.append(self.dz * np.arange(self.nz), np.inf)

    @property
    def angles(self) -> np.ndarray:
        """The `na + 1` edges of the angular bins, in radians from the normal."""
        return np.linspace(0, np.pi / 2, self.na + 1)


def read_run(lines: Lines) -> tuple[McmlRun, LineNumbers]:
    """Reads and checks the run at the cursor."""
    output = _read_output_name(lines)
    output_line = lines.line
    (n_photons,) = lines.counts("the number of photons", 1)
    dz, dr = lines.numbers("the bin sizes (dz dr)", 2)
    _check_range(lines, "dz", dz, _SMALLEST)
    _check_range(lines, "dr", dr, _SMALLEST)
    nz, nr, na = lines.counts("the numbers of bins (nz nr na)", 3)
    grid_line = lines.line

    (n_layers,) = lines.counts("the number of layers", 1)
    declared = f"the layer count on line {lines.line} is {n_layers}"
    n_above = _read_index(lines, "the index above")
    layers = tuple(_read_layer(lines, i + 1, declared) for i in range(n_layers))
    if len(lines.peek()) == len(Layer._fields):
        lines.words("the index below")
        raise lines.error(f"expected the index below, found a layer; {declared}")
    n_below = _read_index(lines, "the index below")

    run = McmlRun(
        output=output,
        n_photons=n_photons,
        dz=dz,
        dr=dr,
        nz=nz,
        nr=nr,
        na=na,
        layers=layers,
        n_above=n_above,
        n_below=n_below,
    )
    return run, LineNumbers(output_line, grid_line)


def _read_output_name(lines: Lines) -> str:
    name, *rest = lines.words("the output name")
    kind = " ".join(rest).upper()
    if kind in ("B", "BINARY"):
        raise lines.error("binary output (B) is not supported; ask for text with A")
    if kind not in ("", "A", "ASCII"):
        raise lines.error(
            "expected an output name without spaces and then A, "
            f"found {quoted(' '.join([name, *rest]))}"
        )
    return name


def _read_index(lines: Lines, what: str) -> float:
    (n,) = lines.numbers(what, 1)
    _check_range(lines, what, n, _SMALLEST)
    return n


def _read_layer(lines: Lines, number: int, declared: str) -> Layer:
    what = f"layer {number} (n mua mus g d)"
    if len(lines.peek()) == 1:
        lines.number(lines.words(what)[0], what)
        raise lines.error(f"expected {what}, found one number; {declared}")
    layer = Layer(*lines.numbers(what, len(Layer._fields)))
    _check_range(lines, f"n of layer {number}", layer.n, _SMALLEST)
    _check_range(lines, f"mua of layer {number}", layer.mua, 0)
    _check_range(lines, f"mus of layer {number}", layer.mus, 0)
    _check_range(lines, f"the thickness of layer {number}", layer.thickness, 0)
    if not -1 < layer.g <= 1:
        raise lines.error(
            f"g of layer {number} must be above -1 and at most 1, found {layer.g}"
        )
    return layer


def _check_range(lines: Lines, what: str, value: float, smallest: float) -> None:
    if not smallest <= value <= _LARGEST:
        raise lines.error(
            f"{what} must be from {smallest:g} to {_LARGEST:g}, found {value:g}"
        )
