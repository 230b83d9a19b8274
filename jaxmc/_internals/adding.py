"""Two ways to add `values[i]` to `total[index[i]]`.

The last row of `total` is spare: what a stray index brings goes there, or nowhere.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

_ADDS_PER_TURN = 8


def add_at_once(total: Array, index: Array, values: Array) -> Array:
    # Idle lanes and first laps deposit zeros, for which a GPU's threads would queue.
    index = jnp.where(jnp.any(values != 0, tuple(range(1, values.ndim))), index, -1)
    values = values.astype(total.dtype)
    return total.at[index].add(values, mode="drop", wrap_negative_indices=False)


@jax.custom_batching.custom_vmap
def add_in_turn(total: Array, index: Array, values: Array) -> Array:
    """A plain loop. Unlike a scatter, XLA can compile it into the walk's own."""
    index = index.astype(jnp.uint32)  # negatives wrap round, and slices clip them
    read = partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
    write = partial(jax.lax.dynamic_update_slice_in_dim, allow_negative_indices=False)

    def turn(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        for i in range(_ADDS_PER_TURN):
            at, value = row[0][i], row[1][i : i + 1].astype(total.dtype)
            total = write(total, read(total, at, 1) + value, at, 0)
        return total, None

    rows = [x.reshape(-1, _ADDS_PER_TURN, *x.shape[1:]) for x in (index, values)]
    return jax.lax.scan(turn, total, (rows[0], rows[1]))[0]


@add_in_turn.def_vmap
def _add_batch_in_turn(
    size: int, batched: list[bool], *arguments: Array
) -> tuple[Array, bool]:
    """Lays the members end to end. JAX's own rule would scatter at every turn."""
    total, index, values = (
        x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
        for x, is_batched in zip(arguments, batched, strict=True)
    )
    bins = total.shape[1]
    if size * bins >= 2**31:
        return jax.vmap(add_at_once)(total, index, values), True
    starts = bins * jnp.arange(size, dtype=jnp.int32)[:, None]
    index = jnp.where((index >= 0) & (index < bins), starts + index, -1)
    joined = (jax.lax.collapse(x, 0, 2) for x in (total, index, values))
    return add_in_turn(*joined).reshape(total.shape), True
