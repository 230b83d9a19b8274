"""Plain operations, in the form that XLA compiles well inside the walk."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def once(x: Array) -> Array:
    """`x`, computed once however many results use it.

    XLA repeats cheap operations for each result, but never a division. It cannot see
    that this divisor is 1. LLVM can, and removes it.
    """
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    return jax.lax.div(x, ((bits | 1) & 1).astype(x.dtype))


# One instruction each. `jnp.minimum` takes three, to pass on a NaN from either side;
# these pass on that of `x` alone.


def at_most(x: Array, limit: Array | float) -> Array:
    return jnp.where(limit < x, limit, x)


def at_least(x: Array, limit: Array | float) -> Array:
    return jnp.where(limit > x, limit, x)
