"""Rows that photons leave behind, one after another, where a `Sum` would add them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .sums import Deposit

# Room for the whole trees of two guided launches, the fewest that a run may be cut to.
_FEWEST_ROWS = 8400


class Rows(NamedTuple):
    """The shape of a `Log`. Its devices share the rows."""

    rows: int
    columns: int

    def on(self, devices: int) -> "Rows":
        return Rows(max(self.rows // devices, _FEWEST_ROWS) * devices, self.columns)


class Log(eqx.Module):
    """A deposit's bin only says whether it counts, and its value is a row in pieces.

    Those that find no room are lost.
    """

    rows: Array  # and then a spare one
    filled: Array

    @staticmethod
    def empty(shape: Rows, dtype: Any) -> "Log":
        return Log(jnp.zeros((shape.rows + 1, shape.columns), dtype), jnp.int32(0))

    def add(self, deposits: Deposit, *, in_turn: bool) -> "Log":
        assert deposits.bin is not None
        spare, counts = len(self.rows) - 1, deposits.bin.ravel() >= 0
        pieces = [x.reshape(len(counts), -1) for x in deposits.value]
        if not in_turn:
            ends = self.filled + jnp.cumsum(counts.astype(jnp.int32), dtype=jnp.int32)
            places = jnp.where(counts, ends - 1, spare + 1)
            rows = self.rows.at[places].set(jnp.concatenate(pieces, 1), mode="drop")
            return Log(rows, jnp.minimum(ends[-1], spare))

        lanes, none = jnp.arange(len(counts), dtype=jnp.int32), len(counts)

        def next_from(lane: Array | int) -> Array:
            return jnp.min(jnp.where(counts & (lanes >= lane), lanes, none))

        def write(state: tuple[Array, Log]) -> tuple[Array, Log]:
            lane, log = state
            own = [jax.lax.dynamic_slice_in_dim(x, lane, 1) for x in pieces]
            row = jnp.concatenate(own, 1)
            rows = jax.lax.dynamic_update_slice_in_dim(log.rows, row, log.filled, 0)
            return next_from(lane + 1), Log(rows, jnp.minimum(log.filled + 1, spare))

        # Few lanes have a row to write.
        return jax.lax.while_loop(lambda x: x[0] < none, write, (next_from(0), self))[1]

    def result(self) -> Array:
        """Zeros follow the last row."""
        return self.rows[:-1]
