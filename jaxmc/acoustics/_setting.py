"""The grid, the sensors and the clock, checked."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import FINITE, POSITIVE, as_floats, as_row, as_shaped, require
from .._internals.tracing import is_traced


class Setting(NamedTuple):
    """Attributes:
    points: The sensors', of shape (sensors, points, 3).
    spoiler: 1, or NaN if a traced argument is invalid.
    """

    points: Array
    times: Array
    speed: Array
    spoiler: Array

    @staticmethod
    def of(sensors: Any, times: Any, speed: Any) -> "Setting":
        points = as_floats("sensors", sensors)
        if points.ndim not in (2, 3) or points.shape[-1] != 3 or not points.size:
            raise ValueError(
                "`sensors` must have shape (sensors, 3), or (sensors, points, 3) for "
                f"elements of finite size, but has {points.shape}."
            )
        times, speed = as_row("times", times), as_shaped("speed", speed, ())
        rules = (
            ("sensors", points, FINITE),
            ("times", times, FINITE),
            ("speed", speed, POSITIVE),
        )
        valid = jnp.array(True)
        for name, value, rule in rules:
            require(name, value, rule)
            valid &= jnp.all(rule.holds(value))
        return Setting(
            points.reshape(len(points), -1, 3),
            times,
            speed,
            jnp.where(valid, 1, jnp.nan),
        )


class Grid(NamedTuple):
    shape: tuple[int, ...]
    sides: tuple[float, ...]

    @staticmethod
    def of(shape: tuple[int, ...], spacing: Any) -> "Grid":
        if is_traced(spacing):
            raise TypeError("`spacing` must be plain numbers, not traced ones.")
        sides = np.asarray(as_floats("spacing", spacing))
        if sides.shape not in ((), (3,)):
            raise ValueError(
                "`spacing` must be a scalar or three numbers, but has shape "
                f"{sides.shape}."
            )
        require("spacing", sides, POSITIVE)
        return Grid(shape, tuple(np.broadcast_to(sides, 3).tolist()))

    @property
    def size(self) -> np.ndarray:
        return np.multiply(self.shape, self.sides)

    def offsets(self, point: Array) -> list[Array]:
        """From a point to the voxels' centers, as three arrays that broadcast."""
        pairs = enumerate(zip(self.shape, self.sides, strict=True))
        rows = [
            (jnp.arange(n, dtype=float) + 0.5) * side - point[i]
            for i, (n, side) in pairs
        ]
        return jnp.meshgrid(*rows, indexing="ij", sparse=True)
