"""A weight that decays as exp(-mua s) along a flight."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import at_most, once
from .series import exp_of_minus

# Below this optical depth the closed forms cancel or are 0 / 0, and series take over.
_THIN = 0.1


class Decay(NamedTuple):
    length: Array
    mua: Array  # may be negative
    remaining: Array  # the fraction of the weight, at the end

    @staticmethod
    def over(length: Array, mua: Array) -> "Decay":
        return Decay(length, mua, once(exp_of_minus(mua * length)))

    def track(self) -> Array:
        """The integral of exp(-mua s) along the flight."""
        x = self.mua * self.length
        series = 1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120))))
        closed = (1 - self.remaining) / self.mua
        return jnp.where(jnp.abs(x) < _THIN, self.length * series, closed)

    def moment(self) -> Array:
        """The integral of s exp(-mua s): minus the derivative of `track` by `mua`."""
        x = self.mua * self.length
        series = 1 / 2 - x * (1 / 3 - x * (1 / 8 - x * (1 / 30 - x * (1 / 144))))
        closed = (1 - (1 + x) * self.remaining) / self.mua**2
        return jnp.where(jnp.abs(x) < _THIN, self.length**2 * series, closed)

    def point(self, uniform: Array) -> Array:
        """A distance along the flight, with density in proportion to exp(-mua s)."""
        track = once(uniform * self.track())
        x = self.mua * track
        series = 1 + x * (1 / 2 + x * (1 / 3 + x * (1 / 4 + x * (1 / 5))))
        closed = -jnp.log(1 - at_most(x, 1)) / self.mua
        distance = jnp.where(jnp.abs(x) < _THIN, track * series, closed)
        return once(at_most(distance, self.length))
