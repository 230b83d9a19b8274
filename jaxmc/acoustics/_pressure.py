"""Pressure traces, by a sum over spheres about each sensor.

Each voxel is a round blob psi, whose spectrum is flat up to near the grid's limit. At
the distance r, such a blob's pressure is exactly

    (k(r - c t) + k(r + c t)) / 2 r,    k(s) = s psi(s).

So a trace is the convolution of k with the voxels' p0 / 2 r, binned by their distance.
"""

from __future__ import annotations  # `help` then shows the short names

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._checks import FINITE, as_floats, require
from ._setting import Grid, Setting

# In a voxel's side. Linear interpolation is then within 2 % at the grid's limit.
_BINS = 8
# Where the spectrum starts and ends its fall, over the grid's limit. A wider fall
# would let aliases through, and a narrower one would ring for longer.
_PASSED, _STOPPED = 0.7, 1.3
# In voxels: past this a blob's pulse is under 1e-4 of its peak.
_REACH = 24
# In voxels of travel, for a response to ring before and after a trace.
_RINGING = 512


def pressure(
    p0: ArrayLike,
    sensors: ArrayLike,
    times: ArrayLike,
    *,
    spacing: ArrayLike,
    speed: ArrayLike,
    response: Callable[[Array], Array] | None = None,
) -> Array:
    """The pressure that sensors record, of shape (sensors, times).

    It is linear in `p0`, and works under `jit`, `vmap` and both modes of derivative.
    Its time goes as the voxels times the sensors' points. It holds for waves of three
    voxels or longer, by a voxel's longest side.

    Args:
        p0: The initial pressure on a `Volume`'s grid, whose corner is at the origin.
            Any further first axes, such as wavelengths, pass to the result.
        sensors: Positions anywhere, of shape (sensors, 3). Elements of finite size are
            (sensors, points, 3), and give the mean over their points.
        times: From the pulse.
        spacing: A voxel's side, or its three sides.
        speed: That of sound.
        response: The sensors' gain, real or complex, as a function of an array of
            frequencies. A delay of t is `exp(-2j pi f t)`.

    Example:
        ```python
        p0 = np.zeros((20, 20, 20))
        p0[8:12, :, 8:12] = 1
        probe = jaxmc.acoustics.linear_array(16, pitch=0.3, center=(2, 2, -1))
        times = np.linspace(0, 5, 200)
        traces = jaxmc.acoustics.pressure(p0, probe, times, spacing=0.2, speed=1.5)
        ```
    """
    p0 = as_floats("p0", p0)
    if p0.ndim < 3 or not p0.size:
        raise ValueError(
            f"`p0` must end in the three axes of a volume, but has shape {p0.shape}."
        )
    require("p0", p0, FINITE)
    grid, setting = Grid.of(p0.shape[-3:], spacing), Setting.of(sensors, times, speed)
    gains = None
    if response is not None:
        step = max(grid.sides) / _BINS
        count = _fast_length(_span(grid) + 2 * _RINGING * _BINS)
        with jax.ensure_compile_time_eval():  # so that `response` may use NumPy
            gains = _gains(response, jnp.fft.rfftfreq(count) * setting.speed / step)
    traces = _traces(p0.reshape(-1, math.prod(grid.shape)).T, setting, gains, grid)
    return traces.reshape(*p0.shape[:-3], *traces.shape[1:])


def _gains(response: Any, frequencies: Array) -> Array:
    if not callable(response):
        raise TypeError(
            "`response` must be a function of frequency, such as "
            f"gaussian_response(5, 0.7), not {type(response).__name__}."
        )
    gains = jnp.asarray(response(frequencies))
    if gains.shape != frequencies.shape:
        raise ValueError(
            f"`response` must return a gain for each frequency, of shape "
            f"{frequencies.shape}, not {gains.shape}."
        )
    require("response(frequencies)", jnp.abs(gains), FINITE)
    return gains.astype(complex)


def _fast_length(count: int) -> int:
    return 2 ** math.ceil(math.log2(count))


def _span(grid: Grid) -> int:
    """The bins across the grid, with a blob's reach at each end."""
    return (math.ceil(np.linalg.norm(grid.size) / max(grid.sides)) + 2 * _REACH) * _BINS


def _pulse(count: int) -> np.ndarray:
    """The transform of k(-s), by bins, for a blob of unit integral."""
    frequencies = np.fft.rfftfreq(count)
    fall = np.clip((2 * _BINS * frequencies - _PASSED) / (_STOPPED - _PASSED), 0, 1)
    # The last factor undoes the sharing of a voxel between two bins.
    return 1j * frequencies * np.cos(np.pi * fall / 2) ** 2 / np.sinc(frequencies) ** 2


@partial(jax.jit, static_argnames="grid")
def _traces(p0: Array, setting: Setting, gains: Array | None, grid: Grid) -> Array:
    """From (voxels, images) to (images, sensors, times). Lengths here are in bins."""
    step, span = max(grid.sides) / _BINS, _span(grid)
    count, volume = _fast_length(span), math.prod(grid.sides) / step**3
    pulse = jnp.asarray(volume * _pulse(count), complex)[:, None]
    center = jnp.asarray(grid.size / 2, float)

    @jax.checkpoint
    def at_point(point: Array) -> Array:
        middle = jnp.linalg.norm(jax.lax.stop_gradient(point) - center) / step
        first = jnp.maximum(jnp.floor(middle) - span // 2, -_REACH * _BINS)
        x, y, z = (offset / step for offset in grid.offsets(point))
        # A voxel on the sensor has a finite limit, which this is near to.
        distances = jnp.sqrt(x * x + y * y + z * z + 1e-2).ravel()
        bins = jnp.floor(distances - first)
        upper = distances - first - bins
        shares = jnp.stack([1 - upper, upper], 1) / (2 * distances[:, None])
        terms = shares[..., None] * p0[:, None]
        sums = jax.ops.segment_sum(terms, bins.astype(jnp.int32), count)
        binned = sums[:, 0] + jnp.roll(sums[:, 1], 1, 0)
        trace = _causal(_filtered(binned, pulse, count), first)
        if gains is not None:
            trace = jnp.pad(trace[:span], [(_RINGING * _BINS, 0), (0, 0)])
            trace = _filtered(trace, gains[:, None], 2 * (len(gains) - 1))
            first -= _RINGING * _BINS
        return _interpolated(trace, setting.times * setting.speed / step - first)

    def at_element(points: Array) -> Array:
        def add(total: Array, point: Array) -> tuple[Array, None]:
            return total + at_point(point), None

        zeros = jnp.zeros((len(setting.times), p0.shape[1]))
        return jax.lax.scan(add, zeros, points)[0] / len(points)

    return jax.lax.map(at_element, setting.points).transpose(2, 0, 1) * setting.spoiler


def _filtered(signals: Array, gains: Array, count: int) -> Array:
    return jnp.fft.irfft(jnp.fft.rfft(signals, count, 0) * gains, count, 0)


def _causal(outgoing: Array, first: Array) -> Array:
    """Adds the wave that first ran inward, and leaves nothing before the pulse."""
    places = jnp.arange(len(outgoing), dtype=jnp.int32) + first.astype(jnp.int32)
    mirror = -places - first.astype(jnp.int32)
    inward = jnp.where(mirror[:, None] >= 0, outgoing.at[mirror].get(mode="clip"), 0)
    return jnp.where(places[:, None] >= 0, outgoing + inward, 0)


def _interpolated(trace: Array, places: Array) -> Array:
    """Linearly, and zero off its ends."""
    places, trace = (
        jnp.clip(places + 1, 0, len(trace) + 1),
        jnp.pad(trace, [(1, 2), (0, 0)]),
    )
    below = jnp.floor(places)
    index, upper = below.astype(jnp.int32), (places - below)[:, None]
    return (1 - upper) * trace[index] + upper * trace[index + 1]
