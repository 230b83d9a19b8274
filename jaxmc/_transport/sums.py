"""Sums of many small deposits. They are float64, so that a billion lose nothing."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals.adding import add_at_once, add_in_turn


class Deposit(NamedTuple):
    """What one photon adds to a sum. A bin of -1 adds nothing.

    `value` is real, and has the shape of `bin`, followed by any channels. `bin` is
    `None` if the sum has only one. `value` may also be a tuple of the channels, which a
    GPU makes in fewer kernels.
    """

    bin: Array | None
    value: Any

    def stacked(self) -> "Deposit":
        if isinstance(self.value, tuple):
            return Deposit(self.bin, jnp.stack(self.value, -1))
        return self


class Sum(eqx.Module):
    """Lanes share few bins through copies, so that none takes many adds at once.

    It needs JAX's 64-bit types.
    """

    copies: Array  # end to end, and then a spare bin
    shape: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def empty(shape: tuple[int, ...], lanes: int, room: int) -> "Sum":
        """`shape` is the bins, then any channels. Copies fill up to `room` bins."""
        bins, *channels = shape
        count = lanes if bins == 1 else max(1, min(lanes, room // bins))
        count = 1 << (count.bit_length() - 1)
        # XLA does not vectorize across a last axis of length 1.
        kept = (length for length in channels if length > 1)
        return Sum(jnp.zeros((count * bins + 1, *kept), jnp.float64), shape)

    def add(self, deposits: Deposit, *, in_turn: bool) -> "Sum":
        """Adds deposits whose leading axes are steps and lanes."""
        index, value = deposits.stacked()
        channels = self.copies.shape[1:]
        if index is None:
            value = value.astype(jnp.float64)
            value = sum(value[1:], value[0]).reshape(-1, *channels)
            spare = [(0, len(self.copies) - len(value))] + [(0, 0)] * len(channels)
            return Sum(self.copies + jnp.pad(value, spare), self.shape)
        bins = self.shape[0]
        if (count := (len(self.copies) - 1) // bins) > 1:
            lane = jax.lax.broadcasted_iota(jnp.int32, index.shape, 1)
            index = jnp.where(index < 0, -1, index + (lane & (count - 1)) * bins)
        add = add_in_turn if in_turn else add_at_once
        value = value.reshape(index.size, *channels)
        return Sum(add(self.copies, index.ravel(), value), self.shape)

    def result(self) -> Array:
        return self.copies[:-1].reshape(-1, *self.shape).sum(0)
