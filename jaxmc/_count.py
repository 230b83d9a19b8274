"""Photon counts that stay exact without 64-bit types."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._internals.tracing import is_traced

_WORD = 2**32
# Far above any real count, and low enough that adding two cannot overflow.
_LARGEST = 2**62


class PhotonCount(eqx.Module):
    """A count in two 32-bit words.

    `int(count)` reads it, and `np.asarray(count)` reads a batch. Traced or not, it
    adds to, subtracts and compares with other counts and plain numbers.
    """

    high: Array
    low: Array

    @staticmethod
    def of(number: Any) -> "PhotonCount":
        """Rounds a number down to a count. Negative numbers and NaN give zero."""
        if isinstance(number, PhotonCount):
            return number
        if not isinstance(number, jax.Array):
            # Split here: JAX would cut a Python or NumPy number to 32 bits.
            number = np.asarray(number).item()
            whole = math.floor(min(number, _LARGEST)) if number > 0 else 0
            return PhotonCount(*(jnp.uint32(word) for word in divmod(whole, _WORD)))
        number = jnp.where(number > 0, number, 0)
        if jnp.issubdtype(number.dtype, jnp.floating):
            number = jnp.minimum(number.astype(float), float(_LARGEST))
            high = jnp.floor(number / float(_WORD))
            low = number - high * float(_WORD)
        else:
            high = number >> 32 if number.itemsize > 4 else jnp.zeros_like(number)
            low = number
        return PhotonCount(high.astype(jnp.uint32), low.astype(jnp.uint32))

    def __add__(self, other: Any) -> "PhotonCount":
        other = PhotonCount.of(other)
        low = self.low + other.low
        carry = (low < self.low).astype(jnp.uint32)
        return PhotonCount(self.high + other.high + carry, low)

    def __sub__(self, other: Any) -> "PhotonCount":
        """The difference, or zero if `other` is the larger."""
        other = PhotonCount.of(other)
        borrow = (self.low < other.low).astype(jnp.uint32)
        difference = PhotonCount(self.high - other.high - borrow, self.low - other.low)
        return difference.only_if(other <= self)

    def __rsub__(self, other: Any) -> "PhotonCount":
        return PhotonCount.of(other) - self

    def __mul__(self, times: int) -> "PhotonCount":
        """Multiplies by a static integer, by doubling and adding."""
        if times == 0:
            return self - self
        if times == 1:
            return self
        even = (self + self) * (times // 2)
        return even + self if times % 2 else even

    def times(self, factor: Array) -> "PhotonCount":
        """Multiplies by a traced integer."""
        zero = self - self
        return jax.lax.fori_loop(0 * factor, factor, lambda _, sum: sum + self, zero)

    def __le__(self, other: Any) -> Array:
        other = PhotonCount.of(other)
        tied = self.high == other.high
        return jnp.where(tied, self.low <= other.low, self.high < other.high)

    def __ge__(self, other: Any) -> Array:
        return PhotonCount.of(other) <= self

    def __lt__(self, other: Any) -> Array:
        return ~(self >= other)

    def __gt__(self, other: Any) -> Array:
        return ~(self <= other)

    def only_if(self, condition: Array) -> "PhotonCount":
        """This count where `condition` holds, and zero elsewhere."""
        return jax.tree.map(lambda word: jnp.where(condition, word, 0), self)

    def halved(self) -> "PhotonCount":
        """Half of this count, rounded down."""
        return PhotonCount(self.high >> 1, (self.high << 31) | (self.low >> 1))

    def rounded(self) -> Array:
        """The nearest float, traced or not."""
        return self.high.astype(float) * float(_WORD) + self.low.astype(float)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        high, low = (np.asarray(word, np.int64) for word in (self.high, self.low))
        return np.asarray(high * _WORD + low, dtype)

    def __int__(self) -> int:
        return int(np.asarray(self))

    def __float__(self) -> float:
        return float(int(self))

    def __repr__(self) -> str:
        if is_traced(self.low):
            return "PhotonCount(traced)"
        return f"PhotonCount({np.asarray(self)})"


def gradient_cost(n_photons: Array) -> PhotonCount:
    """The photons of a forward and a backward pass."""
    return PhotonCount.of(n_photons) * 2
