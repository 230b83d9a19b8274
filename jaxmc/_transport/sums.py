"""Sums of many small deposits that lose nothing in float32."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array


class Deposit(NamedTuple):
    """What one photon adds to a sum. An index of -1 adds nothing.

    `value` has the shape of `index`, followed by any channels. With no index, the sum
    has one bin.
    """

    index: Array | None
    value: Array


class Sum(eqx.Module):
    """Deposits go to a stage, which `flushed` moves to the total while it is small.

    Lanes share few bins through several copies of them, so that none takes many
    deposits in a row.
    """

    stage: Array
    total: Array
    bins: int = eqx.field(static=True)

    @staticmethod
    def empty(shape: tuple[int, ...], lanes: int, room: int) -> "Sum":
        """`shape` is the bins, then any channels. Copies fill up to `room` bins."""
        bins, *channels = shape
        copies = lanes if bins == 1 else max(1, min(lanes, room // bins))
        zeros = jnp.zeros((copies * bins, *channels))
        return Sum(zeros, zeros, bins)

    def add(self, deposits: Deposit) -> "Sum":
        """Adds deposits whose leading axes are steps and lanes."""
        index, value = deposits
        if index is None:
            return Sum(self.stage + value.sum(0), self.total, self.bins)
        copies = len(self.stage) // self.bins
        if copies > 1:
            lane = jax.lax.broadcasted_iota(jnp.int32, index.shape, 1)
            index = jnp.where(index < 0, -1, index + lane % copies * self.bins)
        stage = self.stage.at[index.ravel()].add(
            value.reshape(index.size, *self.stage.shape[1:]),
            mode="drop",
            wrap_negative_indices=False,
        )
        return Sum(stage, self.total, self.bins)

    def flushed(self) -> "Sum":
        """What rounding keeps out of the total stays in the stage, as in Kahan's sum."""
        total = self.total + self.stage
        return Sum(self.stage - (total - self.total), total, self.bins)

    def result(self) -> Array:
        whole = self.total + self.stage
        return whole.reshape(-1, self.bins, *whole.shape[1:]).sum(0)
