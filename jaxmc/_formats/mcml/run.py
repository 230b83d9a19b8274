"""One run of MCML: the block of parameters that `.mci` and `.mco` files share."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._scene import AbstractSource, IsotropicPoint, Pencil, Slab
from ..text import quoted
from .lines import Lines, starts_as_number

# Products of a few such values still fit in single precision.
_SMALLEST, _LARGEST = 1e-12, 1e20
_NEAREST_TO_ONE = 1 - 2**-24  # in single precision
_FORMATS = ("A", "ASCII", "B", "BINARY")  # MCML writes text for each of them
TIME_SECTIONS = (
    *(f"A_{axes}t" for axes in ("", "z", "rz")),
    *(f"{face}_{axes}t" for face in ("Rd", "Td") for axes in ("", "r", "a", "ra")),
)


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
        version: The file's, 1 or 2. Only version 2 sets the rest.
        isotropic: Whether the source is a point, and not a pencil.
        source_depth: Where it starts.
        dt: The length of a time bin, in ps.
        nt: The number of time bins.
        time_sections: The time-resolved quantities that it asks for, such as `Rd_t`.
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
    version: int = 1
    isotropic: bool = False
    source_depth: float = 0.0
    dt: float = 1.0
    nt: int = 1
    time_sections: tuple[str, ...] = ()

    @property
    def source(self) -> AbstractSource:
        """A `Pencil` or an `IsotropicPoint`, on the z axis."""
        position = (0, 0, self.source_depth)
        return IsotropicPoint(position) if self.isotropic else Pencil(position)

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

    @property
    def times(self) -> np.ndarray:
        """The `nt + 1` edges of the time bins, in ps. The last is infinite."""
        return np.append(self.dt * np.arange(self.nt), np.inf)


def axes_of(section: str) -> str:
    """The letters of a time-resolved section's axes."""
    return section.partition("_")[2]


def shape_of(run: McmlRun, section: str) -> tuple[int, ...]:
    return tuple(getattr(run, f"n{axis}") for axis in axes_of(section))


def read_run(lines: Lines) -> tuple[McmlRun, LineNumbers]:
    """Reads and checks the run at the cursor."""
    output, output_line = _find_output_name(lines)
    (n_photons,) = lines.counts("the number of photons", 1)
    dz, dr = read_bin_sizes(lines, "dz", "dr")
    nz, nr, na = lines.counts("the numbers of bins (nz nr na)", 3)
    grid_line = lines.line

    (n_layers,) = lines.counts("the number of layers", 1)
    declared = f"the layer count on line {lines.line} is {n_layers}"
    n_above = _read_index(lines, "the index above")
    layers = tuple(_read_layer(lines, i + 1, declared) for i in range(n_layers))
    if lines.peek_numbers() == len(Layer._fields):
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


def _names_output(words: list[str]) -> bool:
    """A name and a format. After a name with a suffix, a remark may follow."""
    if len(words) < 2 or words[1].upper() not in _FORMATS:
        return False
    return len(words) == 2 or "." in words[0]


def _find_output_name(lines: Lines) -> tuple[str, int]:
    """The name and its line. MCML's GPU ports allow lines of words around it."""
    found = [(lines.words("the output name"), lines.line)]
    while (words := lines.peek()) and (
        _names_output(words) or not starts_as_number(words[0])
    ):
        found.append((lines.words("the output name"), lines.line))
    named = [pair for pair in found if _names_output(pair[0])]
    named = named or [(w, line) for w, line in found if len(w) == 1 and "." in w[0]]
    if len(named) > 1:
        lines.line = named[1][1]
        raise lines.error(f"line {named[0][1]} already names this run's output")
    words, lines.line = (named or found)[-1]
    return _output_name(lines, words), lines.line


def read_output_name(lines: Lines) -> str:
    return _output_name(lines, lines.words("the output name"))


def _output_name(lines: Lines, words: list[str]) -> str:
    if len(words) > 1 and not _names_output(words):
        raise lines.error(
            "expected an output name without spaces and then A, "
            f"found {quoted(' '.join(words))}"
        )
    return words[0]


def read_bin_sizes(lines: Lines, *names: str) -> list[float]:
    sizes = lines.numbers(f"the bin sizes ({' '.join(names)})", len(names))
    for name, size in zip(names, sizes, strict=True):
        _check_range(lines, name, size, _SMALLEST)
    return sizes


def _read_index(lines: Lines, what: str) -> float:
    (n,) = lines.numbers(what, 1)
    _check_range(lines, what, n, _SMALLEST)
    return n


def _read_layer(lines: Lines, number: int, declared: str) -> Layer:
    what = f"layer {number} (n mua mus g d)"
    words = lines.peek()
    if lines.peek_numbers() == 1 and len(words) != 5 and "," not in words[0]:
        lines.number(lines.words(what)[0], what)
        raise lines.error(f"expected {what}, found one number; {declared}")
    layer = Layer(*lines.numbers(what, len(Layer._fields)))
    return checked_layer(lines, layer, f"layer {number}")


def checked_layer(lines: Lines, layer: Layer, name: str) -> Layer:
    _check_range(lines, f"n of {name}", layer.n, _SMALLEST)
    _check_range(lines, f"mua of {name}", layer.mua, 0)
    _check_range(lines, f"mus of {name}", layer.mus, 0)
    _check_range(lines, f"the thickness of {name}", layer.thickness, 0)
    if not -1 < layer.g <= 1:
        raise lines.error(
            f"g of {name} must be above -1 and at most 1, found {layer.g}"
        )
    return layer


def _check_range(lines: Lines, what: str, value: float, smallest: float) -> None:
    if not smallest <= value <= _LARGEST:
        raise lines.error(
            f"{what} must be from {smallest:g} to {_LARGEST:g}, found {value:g}"
        )
