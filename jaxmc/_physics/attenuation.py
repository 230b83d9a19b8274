"""Integrals of a weight that decays as exp(-mua s) along a flight.

Each has a series for thin flights, where the closed form cancels or is 0 / 0.
`mua` may be negative.
"""

import jax.numpy as jnp
from jaxtyping import Array

_THIN = 0.1


def track_length(mua: Array, length: Array) -> Array:
    """The integral of exp(-mua s) from 0 to `length`."""
    x = mua * length
    thin = jnp.abs(x) < _THIN
    series = 1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120))))
    return jnp.where(thin, length * series, (1 - jnp.exp(-x)) / jnp.where(thin, 1, mua))


def track_moment(mua: Array, length: Array) -> Array:
    """The integral of s exp(-mua s): minus the derivative of `track_length`."""
    x = mua * length
    thin = jnp.abs(x) < _THIN
    series = 1 / 2 - x * (1 / 3 - x * (1 / 8 - x * (1 / 30 - x * (1 / 144))))
    closed = (1 - (1 + x) * jnp.exp(-x)) / jnp.where(thin, 1, mua) ** 2
    return jnp.where(thin, length**2 * series, closed)


def absorption_point(mua: Array, length: Array, uniform: Array) -> Array:
    """A distance along the flight, with density in proportion to exp(-mua s)."""
    track = uniform * track_length(mua, length)
    x = mua * track
    thin = jnp.abs(x) < _THIN
    series = 1 + x * (1 / 2 + x * (1 / 3 + x * (1 / 4 + x * (1 / 5))))
    closed = -jnp.log(1 - x) / jnp.where(thin, 1, mua)
    return jnp.minimum(jnp.where(thin, track * series, closed), length)
