"""Lets the walk's loops run well inside a user's `vmap` or `shard_map`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds for any member.

    A loop with a batched condition would copy all its tallies at every turn.
    """
    return flag


@any_in_batch.def_vmap
def _any_in_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(flags, 0)), False


@jax.custom_batching.custom_vmap
def any_in_this_lane(flag: Array) -> Array:
    """The same for one lane's flag. The pool's own `vmap` keeps the lanes apart."""
    return flag


@any_in_this_lane.def_vmap
def _any_in_each_lane(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_in_batch(flags), True


def _varying_axes(array: Array) -> frozenset[Any]:
    return jax.typeof(array).manual_axis_type.varying


def vary_like(tree: Any, others: Any) -> Any:
    """Marks `tree` as differing across every mesh axis that any of `others` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    arrays = filter(eqx.is_array, jax.tree.leaves(others))
    axes = frozenset().union(*map(_varying_axes, arrays))

    def vary(leaf: Any) -> Any:
        missing = tuple(axes - _varying_axes(leaf)) if eqx.is_array(leaf) else ()
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(vary, tree)
