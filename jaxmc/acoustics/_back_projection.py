"""A first image: the universal back-projection of Xu and Wang (2005)."""

from __future__ import annotations  # `help` then shows the short names

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._checks import DIRECTION, FINITE, RISING, as_floats, require
from .._scene.media import as_shape, common_shape
from ._setting import Grid, Setting


def back_project(
    traces: ArrayLike,
    sensors: ArrayLike,
    times: ArrayLike,
    *,
    shape: Sequence[int],
    spacing: ArrayLike,
    speed: ArrayLike,
    direction: ArrayLike | None = None,
) -> Array:
    """An image of the initial pressure, on a `Volume`'s grid.

    It is exact for sensors that evenly cover a closed sphere, with no limit on their
    band. Any other array gives a picture, and not numbers: fit the traces for those.

    Args:
        traces: Of shape (sensors, times). Any further first axes pass to the result.
        sensors: As for `pressure`, like `times`, `spacing` and `speed`. An element
            counts as its center.
        shape: The number of voxels along x, y and z.
        direction: Where the sensors face: one vector, or one for each. By default they
            face the middle of the grid.
    """
    shape, setting = as_shape("shape", shape, 3), Setting.of(sensors, times, speed)
    common_shape({"shape": shape}, 3)
    require("times", setting.times, RISING)
    grid, centers = Grid.of(shape, spacing), setting.points.mean(1)
    traces, expected = as_floats("traces", traces), (len(centers), len(setting.times))
    if traces.shape[-2:] != expected:
        raise ValueError(
            f"`traces` must end in the shape {expected}, for sensors and times, "
            f"but has {traces.shape}."
        )
    require("traces", traces, FINITE)
    normals = jnp.asarray(grid.size / 2, float)[None] - centers
    if direction is not None:
        given = as_floats("direction", direction)
        if given.shape not in ((3,), centers.shape):
            raise ValueError(
                f"`direction` must have shape (3,) or {centers.shape}, not "
                f"{given.shape}."
            )
        require("direction", given, DIRECTION)
        normals = jnp.broadcast_to(given, centers.shape)
    images = _images(traces.reshape(-1, *expected), setting, normals, grid)
    return images.reshape(*traces.shape[:-2], *shape)


@partial(jax.jit, static_argnames="grid")
def _images(traces: Array, setting: Setting, normals: Array, grid: Grid) -> Array:
    times = setting.times
    rises, runs = (jnp.asarray(jnp.gradient(x, axis=-1)) for x in (traces, times))
    slopes = rises / runs[None, None]
    terms = 2 * (traces - times[None, None] * slopes)

    def add(sums: tuple[Array, Array], sensor: tuple[Array, ...]) -> tuple:
        center, normal, rows = sensor
        x, y, z = grid.offsets(center)
        # Half a voxel keeps the weight finite on a sensor.
        squares = x * x + y * y + z * z
        height = jnp.abs(x * normal[0] + y * normal[1] + z * normal[2])
        height = jnp.nan_to_num(height / jnp.linalg.norm(normal))
        solid_angle = height / (squares + max(grid.sides) ** 2 / 4) ** 1.5
        delays = jnp.sqrt(squares) / setting.speed
        heard = jax.vmap(lambda row: jnp.interp(delays, times, row, 0, 0))(rows)
        return (sums[0] + solid_angle[None] * heard, sums[1] + solid_angle), None

    zeros = jnp.zeros((len(traces), *grid.shape)), jnp.zeros(grid.shape)
    each = setting.points.mean(1), normals, terms.swapaxes(0, 1)
    images, angles = jax.lax.scan(add, zeros, each)[0]
    return images / jnp.where(angles > 0, angles, 1)[None] * setting.spoiler
