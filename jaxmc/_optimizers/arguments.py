"""Checks of the transformations' arguments."""

from __future__ import annotations  # `help` then shows the short names

import math
from typing import Any

import jax
import numpy as np

from .._internals.tracing import is_traced

# Sample sizes are int32.
LARGEST_SAMPLE_SIZE = 2_000_000_000


def _real_number(name: str, value: Any) -> float:
    if is_traced(value):
        raise TypeError(f"`{name}` must be a concrete number, not a traced one.")
    array = np.asarray(value)
    if array.shape != () or array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    return float(array)


def whole_number(name: str, value: Any, least: int) -> int:
    number = _real_number(name, value)
    if not (number.is_integer() and least <= number <= LARGEST_SAMPLE_SIZE):
        raise ValueError(
            f"`{name}` must be a whole number from {least} to "
            f"{LARGEST_SAMPLE_SIZE:,}, not {value}."
        )
    return int(number)


def positive_number(name: str, value: Any) -> float:
    number = _real_number(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"`{name}` must be positive and finite, not {value}.")
    return number


def positive_scalar(name: str, value: Any) -> jax.Array:
    """Like `positive_number`, but may be traced: a bad value then becomes NaN."""
    if not is_traced(value):
        value = positive_number(name, value)
    scalar = jax.numpy.asarray(value, float)
    return jax.numpy.where(scalar > 0, scalar, math.nan)


def sample_size_range(initial: Any, largest: Any) -> tuple[int, int]:
    initial = whole_number("initial_sample_size", initial, 1)
    return initial, whole_number("max_sample_size", largest, initial)


def require(caller: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is None:
            raise ValueError(
                f"`{caller}` launches photons of its own, and `{name}` is missing: "
                "call `update(grads, state, params, key=key, grad_fn=grad_fn)`."
            )
