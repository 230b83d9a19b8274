"""The images that MCX's wide sources project, indexed along `Param1`, then `Param2`."""

import math

import numpy as np

from .arrays import as_listed, declared_shape, read_array
from .document import REQUIRED, Files, Section, read_binary, unsupported

MOST_PIXELS = 2**26  # of all sources together
# Steps in place of a sine weaken it by (pi / pixels a cycle)^2 / 6: by 1e-4 as a
# rule, and by 0.16 % at the most cycles.
_PIXELS_A_CYCLE, _MOST_ALONG_AN_EDGE, _MOST_CYCLES = 128, 4096, 128


def _phases(cycles: float, start: float) -> np.ndarray:
    """At the pixels' centers, along one edge."""
    if abs(cycles) > _MOST_CYCLES:
        raise unsupported(f"a fringe pattern of more than {_MOST_CYCLES} cycles")
    count = min(_PIXELS_A_CYCLE * math.ceil(abs(cycles)), _MOST_ALONG_AN_EDGE) or 1
    return 2 * np.pi * (cycles * (np.arange(count) + 0.5) / count + start)


def fringes(kind: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The weights of the three Fourier sources, from their two lists of parameters."""
    if kind == "fourierx2d":
        u, v = _phases(second[0], second[2]), _phases(second[1], second[3])
        return _checked((1 + np.outer(np.sin(u), np.sin(v))) / 2)
    along_u, along_v, phase, flatness = second
    if kind == "fourier":
        along_u, phase = divmod(first[3], 1)
        along_v, flatness = divmod(second[3], 1)
    wave = np.cos(np.add.outer(_phases(along_u, phase), _phases(along_v, 0)))
    return _checked((1 + (1 - flatness) * wave) / 2)


def _checked(image: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        image = image.astype(np.float32)
    if not np.isfinite(image).all() or not image.any():
        raise ValueError("a pattern must be finite, and not all zero")
    if (image < 0).any():
        raise unsupported("a pattern with negative weights")
    return image


def pixels_of(
    source: Section, kind: str, firsts: np.ndarray, seconds: np.ndarray
) -> tuple[int, ...]:
    """The shape of a source's patterns."""
    axes = [("Param1", firsts[:, 3]), ("Param2", seconds[:, 3])]
    demand = "an edge, then the pattern's pixels along it"
    if kind == "pattern3d":
        axes, demand = (
            [("Param1", x) for x in firsts.T[:3]],
            "the pattern's three sizes",
        )
    for key, counts in axes:
        if counts[0] < 1 or counts[0] % 1 or np.ptp(counts):
            raise source.error(key, demand)
    return tuple(int(counts[0]) for _, counts in axes)


def read_patterns(
    source: Section, pixels: tuple[int, ...], files: Files
) -> list[np.ndarray]:
    """One image, or `SrcNum` of them."""
    pattern, number = source.section("Pattern"), source.whole("SrcNum", 0, 1e6, 1) or 1
    shape = declared_shape(pattern) if pattern.has("_ArraySize_") else ()
    if len(shape) == len(pixels) + 1 and shape[0] > 1 and shape[-1] > 1:
        number = shape[0]
    count, sizes = number * math.prod(pixels), " x ".join(map(str, (number, *pixels)))
    keys = "Param1[3], Param2[3]" if len(pixels) == 2 else "Param1"
    declared = f"{sizes} pixels (SrcNum, {keys})"
    if count > MOST_PIXELS:
        raise ValueError(f"the limit is {MOST_PIXELS:,}, but there are {declared}")
    if shape:
        if math.prod(shape) != count:
            raise pattern.error("_ArraySize_", f"that of {declared}")
        flat = read_array(pattern)
    elif isinstance(pattern.get("Data", REQUIRED), list):
        flat = as_listed(pattern, "Data", count, np.dtype("f4"))
    else:
        flat = read_binary(
            files.find(pattern, "Data"), np.dtype("<f4"), count, declared
        )
    # The pattern's number is the fastest axis, and the edge Param1 the next.
    return [_checked(image) for image in flat.reshape(*pixels[::-1], number).T]
