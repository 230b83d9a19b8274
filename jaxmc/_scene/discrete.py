"""Draws a cell of an array in proportion to its value."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import once
from .geometry import look_up


class Stackable(eqx.Module):
    """Tables that may gain a first axis, of which `row` is read in place."""

    row: Array | None = eqx.field(default=None, kw_only=True)

    @property
    def first(self) -> Array:
        return jnp.int32(0) if self.row is None else self.row


class Row(Stackable):
    values: Array

    def at(self, index: Array) -> Array:
        return look_up(self.values.ravel(), self.first * self.values.shape[-1] + index)


class Discrete(Stackable):
    """A cumulative table for each axis, given the axes before it.

    One table over all cells would lose the faint ones of a large array in float32.
    """

    tables: tuple[Array, ...]

    @staticmethod
    @jax.jit
    def of(weights: Array) -> "Discrete":
        tables = []
        weights = weights / jnp.max(weights)
        while weights.ndim:
            running = jnp.cumsum(weights, axis=-1)
            # A parallel sum can creep up by rounding across cells that hold nothing.
            running = jnp.where(weights > 0, running, 0)
            running = jax.lax.cummax(running, axis=weights.ndim - 1)
            weights = running[..., -1]
            tables.append(running)
        return Discrete(tuple(reversed(tables)))

    def sample(self, uniforms: Array) -> tuple[Array, ...]:
        """One index for each axis, from as many uniforms."""
        cell, row = [], self.first
        for table, uniform in zip(self.tables, uniforms, strict=True):
            count, flat = table.shape[-1], table.ravel()
            target = once(uniform * look_up(flat, row * count + count - 1))
            # Bisects in place: slicing the row out would copy it for every photon.
            below = jnp.int32(0)
            for bit in reversed(range((count - 1).bit_length())):
                trial = jnp.minimum(below + 2**bit, count - 1)
                passed = look_up(flat, row * count + trial - 1) < target
                below = once(jnp.where(passed, trial, below))
            cell.append(below)
            row = row * count + below
        return tuple(cell)
