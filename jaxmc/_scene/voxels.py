"""A volume's arrays from the user's: their shape, mask, skin and labels."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import FINITE, Rule, as_floats, forbid_derivative, require
from .._internals.painting import now_unless_traced, paint
from .._internals.tracing import eagerly, is_traced
from .media import as_shape, common_shape
from .planes import FULL, VOID
from .smoothing import Skin, from_distance, from_mask


def as_mask(outside: Any) -> Array:
    if getattr(outside, "dtype", None) != np.bool_:
        if is_traced(outside):
            raise TypeError(f"`outside` must hold booleans, not {outside.dtype}.")
        outside = np.asarray(as_floats("outside", outside))
        require("outside", outside, Rule(lambda x: x * x == x, "true or false"))
    with jax.ensure_compile_time_eval():
        return jnp.asarray(outside, bool)


def voxels_of(shapes: dict[str, Any], shape: Any) -> tuple[int, ...] | None:
    """The shape that the fields broadcast to, if any is an array."""
    given = {} if shape is None else {"shape": as_shape("shape", shape, 3)}
    full = list(given.values()) or [x for x in shapes.values() if len(x) == 3]
    common = tuple(map(max, zip(*full, strict=True)))
    for name, own in shapes.items():
        if len(own) == 2:
            raise ValueError(
                f"`{name}` must be a scalar or a 3-D array, but has shape {own}. To "
                f"extrude a plane [x, z] along y, give {name}[:, None] and `shape`."
            )
        fits = all(a in (1, b) for a, b in zip(own[::-1], common[::-1], strict=False))
        if fits and (len(own) == 3 or (len(own) == 1 and given)):
            shapes = shapes | {name: common}
    return common_shape(shapes | given, 3)


def spread(field: Array, shape: tuple[int, ...]) -> Array:
    if field.shape in ((), shape):
        return field
    with now_unless_traced(field):
        return jnp.broadcast_to(field, shape)


def skin_of(outside: Array, distance: Array | None) -> Skin | None:
    """None if the steps are all there is to it."""
    is_known = not is_traced((outside, distance))
    with eagerly(unless=not is_known):
        skin = (
            from_mask(outside) if distance is None else from_distance(outside, distance)
        )
        if is_known and (skin.words == jnp.where(outside, VOID, FULL)).all():
            return None
    return skin


def as_distance(distance: Any, shape: tuple[int, ...]) -> Array:
    distance = as_floats("signed_distance", distance)
    if not distance.ndim:
        raise ValueError("`signed_distance` must be a 3-D array, not a scalar.")
    require("signed_distance", distance, FINITE)
    message = "jaxmc has no derivative by `signed_distance`. Use finite differences."
    return spread(forbid_derivative(distance, message), shape)


def require_same_skin(outside: Array, skin: Skin, distance: Array) -> None:
    if is_traced((outside, distance)):
        return
    differs = np.asarray(outside) != (np.asarray(distance) > 0)
    differs &= np.isin(np.asarray(skin.words), (FULL, VOID))
    if differs.any():
        raise ValueError(
            f"`signed_distance` and `outside` disagree in {differs.sum():,} voxels "
            "that are off the skin. The distance must be positive outside."
        )


def in_tissue(
    field: Array, outside: Array | None, skin: Skin | None, blank: Any
) -> Array:
    if outside is None or field.ndim == 0:
        return field
    with jax.ensure_compile_time_eval():
        if skin is not None:
            # A voxel with no host is void.
            take = partial(paint, rows=jnp.maximum(skin.hosts, 0))
            rows = field.reshape(*field.shape[:-3], -1)
            field = take(rows) if rows.ndim == 1 else jnp.stack(list(map(take, rows)))
            outside = skin.words == VOID
        blank = jnp.asarray(blank, field.dtype)
        return jnp.where(jnp.broadcast_to(outside, field.shape), blank, field)


def may_hold_air(mus: Array, n: Array) -> bool:
    return bool(
        n.ndim or (mus.ndim and not is_traced(mus) and not np.all(np.asarray(mus)))
    )


def as_labels(outside: Any) -> np.ndarray:
    if is_traced(outside):
        raise TypeError("`outside` must be plain labels, not traced ones.")
    labels = np.asarray(outside)
    if labels.ndim > 1 or labels.dtype.kind not in "iuf" or (labels % 1 != 0).any():
        raise ValueError(
            "`outside` must be a label or a list of labels, such as 0, not "
            f"{labels.dtype} of shape {labels.shape}."
        )
    return labels.ravel()
