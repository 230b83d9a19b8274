"""The places and the response of common arrays."""

from __future__ import annotations  # `help` then shows the short names

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._checks import DIRECTION, FINITE, NONNEGATIVE, POSITIVE, Rule, as_shaped, require
from .._internals.tracing import is_traced
from .._scene.media import as_shape

# In all elements: 400 MB.
_MOST_POINTS = 2**24
_ARC = Rule(lambda x: (x > 0) & (x <= 2 * math.pi + 1e-6), "up to 2 pi, in radians")


def _plain(name: str, value: Any, shape: tuple[int, ...], rule: Rule) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"`{name}` must be plain numbers. Move the array that you get.")
    require(name, as_shaped(name, value, shape), rule)
    return np.asarray(value, float)


def _count(count: Any) -> int:
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"`count` must be a positive integer, not {count!r}.")
    return int(count)


def _frame(**two: Any) -> list[np.ndarray]:
    """Two directions as unit vectors at right angles, and their cross product."""
    first, second = (_plain(name, x, (3,), DIRECTION) for name, x in two.items())
    first, second = first / np.linalg.norm(first), second / np.linalg.norm(second)
    if abs(first @ second) > 1e-4:
        raise ValueError(
            " and ".join(f"`{x}`" for x in two) + " must be at right angles."
        )
    return [first, second, np.cross(first, second)]


def _centered(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2


def _elements(
    centers: np.ndarray, along: np.ndarray, across: np.ndarray, element: Any, step: Any
) -> np.ndarray:
    if element is None:
        return centers
    if step is None:
        raise ValueError("`element` needs a `step`, such as the voxels' side.")
    sides = _plain("element", element, (2,), NONNEGATIVE)
    counts = np.maximum(np.ceil(sides / _plain("step", step, (), POSITIVE) - 1e-6), 1)
    if len(centers) * counts.prod() > _MOST_POINTS:
        raise ValueError(f"`step` gives the elements over {_MOST_POINTS:,} points.")
    rows = (_centered(int(n)) * side / n for n, side in zip(counts, sides, strict=True))
    first, second = (x.reshape(-1, 1) for x in np.meshgrid(*rows))
    return centers[:, None] + first * along[..., None, :] + second * across


def planar_array(
    counts: tuple[int, int],
    *,
    pitch: ArrayLike,
    center: Any,
    direction: Any = (0, 0, 1),
    along: Any = (1, 0, 0),
    element: tuple[float, float] | None = None,
    step: float | None = None,
) -> np.ndarray:
    """A grid of sensors, for `pressure`. The second index runs fastest.

    Args:
        counts: The elements along the array, and across it.
        pitch: The distance between their centers: one number, or two.
        center: That of the array.
        direction: Where it faces.
        along: The direction of its first index. The second is `direction` x `along`.
        element: Its width along the array and its height across, or None for a point.
        step: The most that the points on an element may be apart. The voxels' side is
            enough, and each point costs as much as a sensor.
    """
    rows = map(_centered, as_shape("counts", counts, 2))
    pitches = _plain("pitch", pitch, np.shape(pitch) and (2,), POSITIVE) * np.ones(2)
    _, *axes = _frame(direction=direction, along=along)
    places = np.stack(np.meshgrid(*rows, indexing="ij"), -1).reshape(-1, 2) * pitches
    centers = _plain("center", center, (3,), FINITE) + places @ np.stack(axes)
    return _elements(centers, axes[0], axes[1], element, step)


def linear_array(
    count: int,
    *,
    pitch: float,
    center: Any,
    direction: Any = (0, 0, 1),
    along: Any = (1, 0, 0),
    element: tuple[float, float] | None = None,
    step: float | None = None,
) -> np.ndarray:
    """A row of `count` sensors. Its other arguments are those of `planar_array`."""
    return planar_array(
        (_count(count), 1),
        pitch=pitch,
        center=center,
        direction=direction,
        along=along,
        element=element,
        step=step,
    )


def ring_array(
    count: int,
    *,
    radius: float,
    center: Any,
    axis: Any = (0, 1, 0),
    toward: Any = (0, 0, 1),
    arc: float = 2 * math.pi,
    element: tuple[float, float] | None = None,
    step: float | None = None,
) -> np.ndarray:
    """Sensors that share an arc equally, and face its center.

    Args:
        count: How many. They run round `axis` by the right-hand rule.
        radius: That of the ring, like `center` and `axis`.
        toward: The direction from the center to the middle of the arc.
        arc: The angle that they cover, in radians.
        element: As for `planar_array`, like `step`. Its height is along `axis`.
    """
    angles = _centered(_count(count))[:, None] * _plain("arc", arc, (), _ARC) / count
    normal, first, second = _frame(axis=axis, toward=toward)
    outward = np.cos(angles) * first + np.sin(angles) * second
    centers = _plain("center", center, (3,), FINITE)
    centers = centers + _plain("radius", radius, (), POSITIVE) * outward
    return _elements(centers, np.cross(normal, outward), normal, element, step)


def gaussian_response(
    center: ArrayLike, bandwidth: ArrayLike
) -> Callable[[Array], Array]:
    """A gain with no delay that is 1 at the frequency `center`, for `pressure`.

    Args:
        center: That frequency.
        bandwidth: The full width at half the gain, as a share of it: 0.7 for 70 %.
    """
    middle, share = (
        as_shaped("center", center, ()),
        as_shaped("bandwidth", bandwidth, ()),
    )
    require("center", middle, POSITIVE)
    require(
        "bandwidth", share, Rule(lambda x: (x > 0) & (x <= 4), "a share, such as 0.7")
    )
    return lambda f: jnp.exp2(-((2 * (jnp.abs(f) / middle - 1) / share) ** 2))
