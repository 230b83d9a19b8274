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
    """A deposit's bin only says whether it counts. Those that find no room are lost."""

    rows: Array  # and then a spare one
    filled: Array

    @staticmethod
    def empty(shape: Rows, dtype: Any) -> "Log":
        return Log(jnp.zeros((shape.rows + 1, shape.columns), dtype), jnp.int32(0))

    def add(self, deposits: Deposit, *, in_turn: bool) -> "Log":
        assert deposits.bin is not None
        spare, columns = len(self.rows) - 1, self.rows.shape[1]
        counts, values = deposits.bin.ravel() >= 0, deposits.value.reshape(-1, columns)
        if not in_turn:
            ends = self.filled + jnp.cumsum(counts.astype(jnp.int32), dtype=jnp.int32)
            places = jnp.where(counts, ends - 1, spare + 1)
            rows = self.rows.at[places].set(values, mode="drop")
            return Log(rows, jnp.minimum(ends[-1], spare))

        def write(log: Log, entry: tuple[Array, Array]) -> tuple[Log, None]:
            place = jnp.where(entry[0], log.filled, spare)
            rows = jax.lax.dynamic_update_index_in_dim(log.rows, entry[1], place, 0)
            filled = jnp.minimum(log.filled + entry[0].astype(jnp.int32), spare)
            return Log(rows, filled), None

        return jax.lax.scan(write, self, (counts, values))[0]

    def result(self) -> Array:
        """Zeros follow the last row."""
        return self.rows[:-1]
