"""Reads photoacoustic traces in the format of IPASC (Gröhl et al. 2022)."""

import dataclasses
import os
import re
import warnings
from typing import Any

import numpy as np

# How many of each make a meter, or a second.
_LENGTHS = {"m": 1.0, "cm": 1e2, "mm": 1e3, "um": 1e6, "µm": 1e6}
_TIMES = {"s": 1.0, "ms": 1e3, "us": 1e6, "µs": 1e6, "ns": 1e9}
# 8 GB as floats.
_MOST_NUMBERS = 2**31
_TRACES, _DETECTORS = "binary_time_series_data", "meta_data_device/detectors"
_RATE, _WAVELENGTHS = "meta_data/ad_sampling_rate", "meta_data/acquisition_wavelengths"
_SPEED, _KIND = "meta_data/speed_of_sound", "meta_data/dimensionality"


@dataclasses.dataclass(frozen=True)
class IpascScan:
    """What `read_ipasc` found, in the units that it was asked for.

    Attributes:
        traces: Of shape (measurements, wavelengths, sensors, times). No gain or pulse
            energy is applied.
        sensors: Their positions in the device's own frame, of shape (sensors, 3).
        directions: Where they face, or None.
        times: From the first sample.
        wavelengths: Always in nm, or None.
        speed: That of sound, as a number or a map, or None.
    """

    traces: np.ndarray
    sensors: np.ndarray
    directions: np.ndarray | None
    times: np.ndarray
    wavelengths: np.ndarray | None
    speed: np.ndarray | None


def read_ipasc(
    path: str | os.PathLike[str], *, length_unit: str = "mm", time_unit: str = "us"
) -> IpascScan:
    """Reads an IPASC file of photoacoustic traces, such as PACFISH writes.

    It needs h5py, which the `io` extra installs.

    Args:
        path: An HDF5 file.
        length_unit: `"m"`, `"cm"`, `"mm"` or `"um"`.
        time_unit: `"s"`, `"ms"`, `"us"` or `"ns"`.

    Raises:
        ValueError: If the file is malformed or too large, or lacks a field, by name.
    """
    for name, unit, known in (
        ("length", length_unit, _LENGTHS),
        ("time", time_unit, _TIMES),
    ):
        if unit not in known:
            raise ValueError(
                f"`{name}_unit` must be one of {list(known)}, not {unit!r}."
            )
    try:
        import h5py
    except ImportError:
        raise ImportError(
            "Reading IPASC files needs h5py: install it, or jaxmc's `io` extra."
        ) from None
    with open(path, "rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                return _scan(file, _LENGTHS[length_unit], _TIMES[time_unit])
        except OSError as error:
            cause = f"it is not an HDF5 file, or is damaged ({error})."
        except ValueError as error:
            cause = str(error)
    raise ValueError(f"{os.fspath(path)}: {cause}")


def _text(entry: Any) -> str | None:
    if getattr(entry, "dtype", np.dtype(float)).kind not in "OS" or entry.size != 1:
        return None
    value = np.ravel(entry[()])[0]
    return value.decode(errors="replace").strip() if isinstance(value, bytes) else None


def _optional(file: Any, name: str) -> np.ndarray | None:
    entry = file.get(name)
    if entry is None or _text(entry) == "None":  # which is how PACFISH writes it
        return None
    if not hasattr(entry, "dtype") or entry.dtype.kind not in "iuf":
        raise ValueError(f"`{name}` must hold real numbers.")
    if not entry.size:
        return None
    if entry.size > _MOST_NUMBERS:
        raise ValueError(
            f"`{name}` has {entry.size:,} numbers, over {_MOST_NUMBERS:,}."
        )
    values = np.asarray(entry[()])
    if not np.isfinite(values).all():
        raise ValueError(f"`{name}` holds a NaN or an infinity.")
    return values


def _required(file: Any, name: str, size: int | None = None) -> np.ndarray:
    values = _optional(file, name)
    if values is None:
        raise ValueError(f"it has no `{name}`.")
    if size not in (None, values.size):
        raise ValueError(f"`{name}` has {values.size} numbers, not {size}.")
    return values if size is None else values.ravel().astype(float)


def _detectors(file: Any) -> tuple[np.ndarray, np.ndarray | None]:
    def in_order(name: str) -> list[Any]:
        return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"(\d+)", name))]

    group = file.get(_DETECTORS)
    if not hasattr(group, "keys") or not len(group):
        raise ValueError(f"it has no `{_DETECTORS}`.")
    stems = [f"{_DETECTORS}/{name}/detector_" for name in sorted(group, key=in_order)]
    positions = np.stack([_required(file, stem + "position", 3) for stem in stems])
    if any(_optional(file, stem + "orientation") is None for stem in stems):
        return positions, None
    return positions, np.stack([_required(file, x + "orientation", 3) for x in stems])


def _wavelengths(file: Any) -> np.ndarray | None:
    values = _optional(file, _WAVELENGTHS)
    if values is None:
        warnings.warn(f"The file has no `{_WAVELENGTHS}`.", stacklevel=4)
        return None
    values = values.ravel().astype(float)
    if ((values > 1e-7) & (values < 1e-4)).all():
        return np.round(values * 1e9, 3)
    if ((values > 100) & (values < 1e5)).all():
        message = f"`{_WAVELENGTHS}` should be in meters, and were taken as nm."
        warnings.warn(message, stacklevel=4)
        return values
    raise ValueError(f"`{_WAVELENGTHS}` must be in meters, but are {values}.")


def _traces(file: Any, sensors: int, wavelengths: np.ndarray | None) -> np.ndarray:
    traces = _required(file, _TRACES)
    stored, colors = traces.shape, None if wavelengths is None else len(wavelengths)
    # PACFISH drops the axes of length 1 when it loads a file, and users save that.
    if sensors == 1 and traces.ndim < 4 and stored[:1] != (1,):
        traces = traces[None]
    if traces.ndim == 3 and colors == 1:
        traces = traces[:, :, None]
    if 2 <= traces.ndim <= 4:
        traces = np.expand_dims(traces, tuple(range(traces.ndim, 4)))
    if (
        traces.ndim != 4
        or len(traces) != sensors
        or colors not in (None, traces.shape[2])
    ):
        raise ValueError(
            f"`{_TRACES}` has shape {stored}, but must be ({sensors} detectors, "
            f"samples, {colors or 'any'} wavelengths, measurements)."
        )
    floats = np.promote_types(traces.dtype, np.float32)
    return np.ascontiguousarray(traces.transpose(3, 2, 0, 1), floats)


def _scan(file: Any, meter: float, second: float) -> IpascScan:
    if (kind := _text(file.get(_KIND))) and kind.lower() not in ("time", "none"):
        raise ValueError(f"`{_KIND}` is {kind!r}, but traces have 'time'.")
    (rate,) = _required(file, _RATE, 1)
    if rate < 1e3:  # Light's sound is of 100 kHz and up.
        raise ValueError(f"`{_RATE}` must be in Hz, but is {rate:g}.")
    (positions, directions), wavelengths = _detectors(file), _wavelengths(file)
    traces, speed = _traces(file, len(positions), wavelengths), _optional(file, _SPEED)
    return IpascScan(
        traces=traces,
        sensors=positions * meter,
        directions=directions,
        times=np.arange(traces.shape[-1]) * (second / rate),
        wavelengths=wavelengths,
        speed=None if speed is None else np.squeeze(speed) * (meter / second),
    )
