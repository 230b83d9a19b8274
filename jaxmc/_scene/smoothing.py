"""Finds the planes of smooth skin, from a mask or from a signed distance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array

from .planes import FULL, VOID, Plane

# Of the two blurs, in voxels. The first hides single steps and keeps a finger's shape.
# The second also hides their beats, which on a slope are about ten voxels long.
_NARROW, _WIDE = 1.5, 4.0
# The wide blur counts fully where it puts no center further than this on the wrong
# side, and not at all from twice as far.
_MISPLACED = 0.04
# A distance has a slope of 1. It is less where the blur reaches a second surface.
_LEAST_SLOPE = 0.7
# How far around a voxel the mask is compared with a box, or with the wide blur.
_REACH = 3
# A plane this near a voxel's corner or wall does not cut it.
_MARGIN = 0.02


class Skin(NamedTuple):
    """Attributes:
    words: Each voxel's plane.
    hosts: The flat index of the voxel whose properties it has.
    """

    words: Array
    hosts: Array


def _shifted(field: Array, axis: int, reach: int, mode: str) -> list[Array]:
    widths = [(reach, reach) if i == axis else (0, 0) for i in range(3)]
    padded, count = jnp.pad(field, widths, mode), field.shape[axis]
    starts = range(2 * reach + 1)
    return [jax.lax.slice_in_dim(padded, i, i + count, axis=axis) for i in starts]


def _blurred(field: Array, sigma: float) -> Array:
    reach = math.ceil(3.5 * sigma)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    for axis in range(3):
        terms = zip(weights, _shifted(field, axis, reach, "edge"), strict=True)
        field = sum(float(w / weights.sum()) * x for w, x in terms)  # type: ignore[assignment]
    return field


def _slopes(field: Array) -> Array:
    return jnp.stack(
        [
            jnp.asarray(jnp.gradient(field, axis=axis))
            if count > 1
            else jnp.zeros_like(field)
            for axis, count in enumerate(field.shape)
        ]
    )


def _over(join: Callable[..., Array], field: Array, *axes: int) -> Array:
    for axis in axes:
        field = join(jnp.stack(_shifted(field, axis, _REACH, "constant")), 0)
    return field


def _is_box(mask: Array) -> Array:
    """Whether it is one around each voxel: if its extents multiply to its count."""

    def total(stack: Array, axis: int) -> Array:
        return jnp.sum(stack, axis, jnp.int16)

    ones = mask.astype(jnp.int16)
    x, y, z = (
        _over(total, _over(jnp.max, ones, (i + 1) % 3, (i + 2) % 3), i)
        for i in range(3)
    )
    return x * y * z == _over(total, ones, 0, 1, 2)


def _hosts(outside: Array) -> Array:
    """The nearest voxel of tissue within three steps, or -1."""
    numbers = jnp.arange(outside.size, dtype=jnp.int32).reshape(outside.shape)

    def spread(_: Array, known: Array) -> Array:
        found = known
        for axis in range(3):
            for neighbor in _shifted(known, axis, 1, "edge")[::2]:
                found = jnp.where(found < 0, neighbor, found)
        return found

    return jax.lax.fori_loop(0, 3, spread, jnp.where(outside, -1, numbers))


def _skin(
    outside: Array, is_void: Array, slopes: Array, height: Array, may_cut: Array
) -> Skin:
    normal, hosts = slopes / jnp.linalg.norm(slopes, axis=0)[None], _hosts(outside)
    is_cut = jnp.abs(height) < jnp.abs(normal).sum(0) / 2 - _MARGIN
    whole = jnp.where(is_void, VOID, FULL).astype(jnp.int32)
    words = jnp.where(is_cut & may_cut, Plane(tuple(normal), height).word(), whole)
    return Skin(jnp.where(hosts < 0, VOID, words), hosts)


@jax.jit
def from_distance(outside: Array, distance: Array) -> Skin:
    """Any smooth function that is zero on the skin will do for the distance."""
    slopes = _slopes(distance)
    height = distance / jnp.linalg.norm(slopes, axis=0)
    return _skin(outside, distance > 0, slopes, height, jnp.array(True))


def _distance(outside: Array, sigma: float) -> tuple[Array, Array, Array]:
    """From the skin, with its slopes, and whether the blur resolves the skin there.

    A blurred step is the normal distribution of the distance from it. A blur also moves
    curved skin, by its variance. Two show by how much (Richardson's extrapolation).
    """
    once = _blurred(outside.astype(float), sigma)
    near, far = (
        width * sigma * ndtri(jnp.clip(field, 1e-4, 1 - 1e-4))
        for width, field in ((1, once), (2**0.5, _blurred(once, sigma)))
    )
    is_resolved = jnp.linalg.norm(_slopes(near), axis=0) > _LEAST_SLOPE
    return 2 * near - far, _slopes(far), is_resolved


@jax.jit
def from_mask(outside: Array) -> Skin:
    """By the widest blur that keeps the mask. Thin parts and boxes keep their steps."""
    height, slopes, is_resolved = _distance(outside, _NARROW)
    wide, wide_slopes, _ = _distance(outside, _WIDE)
    misplaced = _over(jnp.max, jnp.where(outside, -wide, wide), 0, 1, 2)
    share = _blurred(jnp.clip(2 - misplaced / _MISPLACED, 0, 1), _NARROW)
    share = jnp.clip(2 * share - 1, 0, 1)
    height += share * (wide - height)
    slopes += share[None] * (wide_slopes - slopes)
    may_cut = is_resolved & ~_is_box(outside) & ~_is_box(~outside)
    return _skin(outside, outside, slopes, height, may_cut)
