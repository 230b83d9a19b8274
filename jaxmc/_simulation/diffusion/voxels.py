"""Diffusion through a volume, by finite volumes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._transport.walk import Walk
from .coefficients import Drive, Response, surface_resistance, transport_coefficient
from .conjugate_gradients import solve
from .preconditioner import Layered
from .stencil import Stencil, end_of, pad_along

# The eigenvectors of a longer axis cost more than the rest of a turn.
_LONGEST_TO_DIAGONALIZE = 256


def _on_faces(halves: Array, axis: int) -> Array:
    return pad_along(halves, axis, 1, 0) + pad_along(halves, axis, 0, 1)


def _on_grid(field: Array, shape: tuple[int, ...]) -> Array:
    return field.reshape(shape) if field.ndim else jnp.broadcast_to(field, shape)


def _stencil(walk: Walk, sides: Array, unit: Array) -> Stencil:
    """For the level `track / (unit n^2)`, and `sides` in that unit of length."""
    geometry = walk.geometry
    n = _on_grid(geometry.n, geometry.shape)
    # A clear cell's D is infinite. But light flies no further than the box's mean
    # chord, 4 V / S, and a D of that size already leaves the surface in control.
    chord = 2 / jnp.sum(unit / geometry.size)
    transport = _on_grid(transport_coefficient(walk.optics), geometry.shape) * unit
    transport = jnp.maximum(transport, 1 / (3 * chord))
    conductances = []
    for axis, side in enumerate(sides):
        halves = 1.5 * side * transport / n**2
        outside = geometry.n_above if axis == 2 else geometry.n_below
        ends = []
        for end, beyond in ((0, outside), (-1, geometry.n_below)):
            inside = end_of(n, axis, end)
            ratio = (inside if geometry.n.ndim else geometry.n) / beyond
            ends.append(surface_resistance(ratio) / inside**2)
        before = jnp.concatenate([ends[0], halves], axis)
        after = jnp.concatenate([halves, ends[1]], axis)
        conductances.append(1 / (side * (before + after)))
    sink = _on_grid(walk.optics.mua, geometry.shape) * unit * n**2
    return Stencil(sink, tuple(conductances))


def _solve(stencil: Stencil, power: Array, light: Array, tolerance: float) -> Array:
    # Tissue is layered along z, so that is the axis to treat exactly if we may choose.
    longest = int(np.argmax(power.shape))
    exact = longest if power.shape[longest] > _LONGEST_TO_DIAGONALIZE else 2
    order = (exact, *(axis for axis in range(3) if axis != exact))
    stencil = stencil.transposed(order)
    power, light = power.transpose(order), light.transpose(order)
    level = solve(stencil, Layered.of(stencil), power, light, tolerance)
    return level.transpose(np.argsort(order))


def respond_in_volume(
    walk: Walk, track: Array, drive: Drive, tolerance: float
) -> Response:
    """`track`, the drive and the response's track have the volume's shape."""
    geometry = walk.geometry
    sides = jnp.stack([axis.widths for axis in geometry._axes])
    unit = sides.min()
    sides = sides / unit
    stencil = _stencil(walk, sides, unit)
    squared = _on_grid(geometry.n, geometry.shape) ** 2

    # The flux along each axis that the drag would stop, if the level stayed as it is.
    stopped = [
        conductance * _on_faces(1.5 * sides[axis] / squared * drive.drag[axis], axis)
        for axis, conductance in enumerate(stencil.conductances)
    ]
    power = drive.power
    for axis, flux in enumerate(stopped):
        count = power.shape[axis]
        power += jax.lax.slice_in_dim(flux, 1, None, axis=axis)
        power -= jax.lax.slice_in_dim(flux, 0, count, axis=axis)
    level = _solve(stencil, power, track, tolerance)

    outflow = []
    for axis, conductance in enumerate(stencil.conductances):
        for end, outward in ((0, -1), (-1, 1)):
            flux = end_of(conductance, axis, end) * end_of(level, axis, end)
            flux -= outward * end_of(stopped[axis], axis, end)
            outflow.append(flux.squeeze(axis))
    return Response(unit * squared * level, outflow)
