"""The finite-volume operator on a grid of voxels."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array


def pad_along(field: Array, axis: int, before: int, after: int) -> Array:
    widths = [(before, after) if i == axis else (0, 0) for i in range(field.ndim)]
    return jnp.pad(field, widths)


def end_of(field: Array, axis: int, end: int) -> Array:
    """The first plane along an axis if `end` is 0, and the last if it is -1."""
    return jax.lax.index_in_dim(field, end % field.shape[axis], axis)


class Stencil(eqx.Module):
    """A symmetric, positive definite matrix: the power that a level `u` loses.

    Attributes:
        sink: What each cell absorbs for each unit of `u`.
        conductances: Of the faces across each axis, the two on the surface included.
    """

    sink: Array
    conductances: tuple[Array, ...]

    def __call__(self, level: Array) -> Array:
        # Differences first: a diagonal would cancel, and lose a weak sink to rounding.
        lost = self.sink * level
        padded = jnp.pad(level, 1)
        for axis, conductance in enumerate(self.conductances):
            count = level.shape[axis]
            for side in (0, 1):
                start = [2 * side if i == axis else 1 for i in range(3)]
                stop = [a + b for a, b in zip(start, level.shape, strict=True)]
                face = jax.lax.slice_in_dim(conductance, side, side + count, axis=axis)
                lost += face * (level - jax.lax.slice(padded, start, stop))
        return lost

    def transposed(self, order: tuple[int, ...]) -> "Stencil":
        """The same operator, for fields whose axes are in this order."""
        conductances = tuple(self.conductances[i].transpose(order) for i in order)
        return Stencil(self.sink.transpose(order), conductances)
