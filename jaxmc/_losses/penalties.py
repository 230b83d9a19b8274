"""Penalties that approximate integrals, so a finer grid leaves their strength alone."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._checks import POSITIVE, as_floats, require

# While this is true, only a penalty's curvature is meant. It is then a quadratic about
# the present field, and so stays convex in whatever the field is a function of. That of
# `total_variation` has its weights held (Vogel and Oman 1996): the true one is almost
# zero across an edge, where Newton's step would overshoot.
lagged = jax.make_user_context(False)


def tikhonov(
    field: Any, spacing: Any = 1.0, *, order: Literal[0, 1] = 1, outside: Any = None
) -> Array:
    """Half the integral of the field's squared gradient, which favors smoothness.

    Args:
        field: A value for each cell, with any number of axes.
        spacing: The cells' size: a number, one for each axis, or for a field with
            one axis the thickness of each layer.
        order: With 0, the field itself is squared in place of its gradient. Subtract
            a prior guess from it first.
        outside: True for cells to leave out, such as the air around a body. Their
            values do not matter, and nor do jumps across their faces.

    Example:
        ```python
        assert jaxmc.tikhonov(jnp.array([0.0, 0.0, 2.0, 2.0])) == 2
        ```
    """
    if order not in (0, 1):
        raise ValueError(f"`order` must be 0 or 1, not {order!r}.")
    field, widths = _on_grid(field, spacing)
    field, inside = _without(outside, field)
    if lagged.value:
        field -= jax.lax.stop_gradient(field)
    if order == 0:
        return 0.5 * jnp.sum(field**2 * _volumes(widths))
    slopes, volumes = _slopes(field, widths, inside)
    return 0.5 * jnp.sum(sum(slope**2 for slope in slopes) * volumes)


def total_variation(
    field: Any, spacing: Any = 1.0, *, smoothing: Any = 0.01, outside: Any = None
) -> Array:
    """The integral of the length of the field's gradient, which spares sharp edges.

    Args:
        field: As for `tikhonov`, like `spacing` and `outside`.
        smoothing: Jumps between cells that are under this fraction of the field's
            root mean square count quadratically, which makes the penalty smooth.

    Example:
        ```python
        jump = jaxmc.total_variation(jnp.array([0.0, 0.0, 2.0, 2.0]))
        assert abs(jump - 2) < 0.02
        ```
    """
    smoothing = as_floats("smoothing", smoothing)
    require("smoothing", smoothing, POSITIVE)
    field, widths = _on_grid(field, spacing)
    field, inside = _without(outside, field)
    # The penalty is proportional to the field, whose squares might leave float32.
    unit = jax.lax.stop_gradient(jnp.max(jnp.abs(field)))
    is_zero = unit == 0
    unit = jnp.where(is_zero, 1.0, unit)
    field = field / unit
    slopes, volumes = _slopes(field, widths, inside)
    filled = (
        1.0 if inside is None else jnp.maximum(inside.sum(dtype=float), 1) / field.size
    )
    level = jnp.sqrt(jnp.where(is_zero, 1.0, jnp.mean(field**2) / filled))
    distance = volumes ** (1 / field.ndim)
    squares = sum((slope * distance) ** 2 for slope in slopes)
    corner = smoothing * level
    length = jnp.sqrt(squares + corner**2)
    jumps = squares / (length + corner)
    if lagged.value:
        held = jax.lax.stop_gradient
        changes = sum(
            (x * distance) ** 2 for x in _slopes(field - held(field), widths, inside)[0]
        )
        jumps = held(jumps) + changes / (2 * held(length))
    return unit * jnp.sum(jumps * (volumes / distance))


def _on_grid(field: Any, spacing: Any) -> tuple[Array, list[Array]]:
    """The field, and the cells' width along each axis."""
    field, spacing = as_floats("field", field), as_floats("spacing", spacing)
    if not field.ndim or not field.size:
        raise ValueError(
            f"`field` must be an array of cells, but has shape {field.shape}."
        )
    require("spacing", spacing, POSITIVE)
    if field.ndim == 1 and spacing.shape in ((), (1,), field.shape):
        return field, [jnp.broadcast_to(spacing, field.shape)]
    if spacing.shape not in ((), (field.ndim,)):
        raise ValueError(
            f"`spacing` has shape {spacing.shape}, but `field` has {field.shape}. Give "
            "a number, one for each axis, or the thickness of each layer."
        )
    return field, list(jnp.broadcast_to(spacing, (field.ndim,)))


def _without(outside: Any, field: Array) -> tuple[Array, Array | None]:
    """The field with zeros outside, and the cells that count."""
    if outside is None:
        return field, None
    outside = jnp.asarray(outside)
    if outside.dtype != bool:
        raise TypeError(f"`outside` must be a boolean array, not {outside.dtype}.")
    if outside.shape != field.shape:
        raise ValueError(
            f"`outside` has shape {outside.shape}, but `field` has {field.shape}."
        )
    return jnp.where(outside, 0, field), ~outside


def _volumes(widths: list[Array]) -> Array:
    return jnp.prod(jnp.stack(widths), axis=0)


def _slopes(
    field: Array, widths: list[Array], inside: Array | None
) -> tuple[list[Array], Array]:
    """Forward differences along each axis, and the volume that each stands for."""

    def jumps(axis: int) -> Array:
        if inside is None:
            return jnp.diff(field, axis=axis)
        low = jax.lax.slice_in_dim(inside, 0, -1, axis=axis)
        high = jax.lax.slice_in_dim(inside, 1, None, axis=axis)
        return jnp.where(low & high, jnp.diff(field, axis=axis), 0)

    if field.ndim == 1:
        distance = (widths[0][1:] + widths[0][:-1]) / 2
        return [jumps(0) / distance], distance
    slopes = [
        jnp.pad(jumps(axis), [(0, int(i == axis)) for i in range(field.ndim)]) / width
        for axis, width in enumerate(widths)
    ]
    return slopes, _volumes(widths)
