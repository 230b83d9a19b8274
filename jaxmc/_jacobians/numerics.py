"""Arithmetic that holds in single precision."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray


def rounding() -> float:
    """The relative error of a result that took a few dozen operations."""
    return 8 * float(jnp.finfo(jnp.result_type(float)).eps)


def norm(array: Array, axis: int = 0) -> Array:
    """The Euclidean norm of numbers whose squares may leave float32."""
    largest = jnp.max(jnp.abs(array), axis, keepdims=True, initial=0)
    unit = jnp.where(largest > 0, largest, 1)
    return jnp.squeeze(unit, axis) * jnp.sqrt(jnp.sum((array / unit) ** 2, axis))


def ratio(numerator: Any, denominator: Array) -> Array:
    """Divides, and gives zero where the denominator is."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


def dot(left: Array, right: Array) -> Array:
    """A product in full precision, which a GPU would not give by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def white(key: PRNGKeyArray, *shape: int) -> Array:
    """Noise of unit variance for Hutchinson's estimates. Signs alone could cancel."""
    return jax.random.uniform(key, shape, float, -(3**0.5), 3**0.5)


def choose(condition: Any, chosen: Any, other: Any) -> Any:
    """`jnp.where` for two pytrees. That would compile a kernel for each leaf."""

    def alike(a: Any, b: Any) -> Array:
        shape = jnp.broadcast_shapes(jnp.shape(a), jnp.shape(b))
        return jnp.broadcast_to(jnp.asarray(a, jnp.result_type(a, b)), shape)

    both = jax.tree.map(alike, chosen, other), jax.tree.map(alike, other, chosen)
    return jax.lax.cond(condition, lambda: both[0], lambda: both[1])
