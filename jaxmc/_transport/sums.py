"""Sums of many small deposits that lose nothing in float32."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .adding import add_at_once, add_in_turn


class Deposit(NamedTuple):
    """What one photon adds to a sum. A bin of -1 adds nothing.

    `value` has the shape of `bin`, followed by any channels. `bin` is `None` if the
    sum has only one.
    """

    bin: Array | None
    value: Array


class Sum(eqx.Module):
    """Deposits go to a stage, which `flushed` moves to the total while it is small.

    Lanes share few bins through several copies of them, so that none takes many
    deposits in a row.
    """

    stage: Array
    total: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def empty(shape: tuple[int, ...], lanes: int, room: int) -> "Sum":
        """`shape` is the bins, then any channels. Copies fill up to `room` bins."""
        bins, *channels = shape
        copies = lanes if bins == 1 else max(1, min(lanes, room // bins))
        # XLA does not vectorize across a last axis of length 1.
        zeros = jnp.zeros((copies * bins, *(count for count in channels if count > 1)))
        return Sum(zeros, zeros, shape)

    def add(self, deposits: Deposit, *, in_turn: bool = False) -> "Sum":
        """Adds deposits whose leading axes are steps and lanes."""
        index, value = deposits
        if index is None:
            return Sum(self.stage + value.sum(0), self.total, self.shape)
        bins = self.shape[0]
        copies = len(self.stage) // bins
        if copies > 1:
            lane = jax.lax.broadcasted_iota(jnp.int32, index.shape, 1)
            index = jnp.where(index < 0, -1, index + lane % copies * bins)
        value = value.reshape(index.size, *self.stage.shape[1:])
        add = add_in_turn if in_turn else add_at_once
        stage = add(self.stage, index.ravel(), value)
        return Sum(stage, self.total, self.shape)

    def flushed(self) -> "Sum":
        """What rounding keeps out of the total stays in the stage (Kahan's sum)."""
        total = self.total + self.stage
        return Sum(self.stage - (total - self.total), total, self.shape)

    def result(self) -> Array:
        return (self.total + self.stage).reshape(-1, *self.shape).sum(0)
