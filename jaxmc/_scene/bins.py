"""Bins given by their edges."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import Rule, as_floats
from .._internals.arithmetic import at_least, at_most, once
from .._internals.tracing import is_traced
from .geometry import THINNEST, search

_SLACK = 2  # roundings by which even edges may differ from exact ones
_MOST_STEPS = 2**16  # from 0 to an even edge; rounding stays far below a bin's width

_RISING = Rule(
    lambda edges: (edges[1:] > edges[:-1]).all() & (edges[0] > -math.inf),
    "bin edges that rise",
)
_RISING_FROM_ZERO = Rule(
    lambda edges: _RISING.holds(edges) & (edges[0] >= 0),
    "bin edges that rise from 0 or more",
)
_RESOLVED = Rule(
    lambda edges: (
        edges[1:] - edges[:-1] >= THINNEST * np.finfo(edges.dtype).eps * edges[:-1]
    ).all(),
    f"at least {THINNEST} roundings apart (3e-5 of their value in float32)",
)


class Bins(eqx.Module):
    """Each bin holds its lower edge. The last edge may be infinite."""

    edges: Array
    even: bool = eqx.field(static=True)

    def __init__(self, name: str, edges: Any) -> None:
        self.edges = as_floats(name, edges)
        if self.edges.ndim != 1 or self.edges.size < 2:
            raise ValueError(
                f"`{name}` must be a 1-D array of two or more bin edges, but has "
                f"shape {self.edges.shape}."
            )
        self.even = not is_traced(self.edges) and _is_even(np.asarray(self.edges))

    @property
    def count(self) -> int:
        return self.edges.shape[-1] - 1

    @property
    def mean_width(self) -> Array:
        """Of the bins that end, or infinity if there is no edge but 0 to resolve."""
        last = jnp.where(self.edges[-1] < math.inf, self.edges[-1], self.edges[-2])
        span = jnp.where(last > self.edges[0], last - self.edges[0], last)
        return jnp.where(span > 0, span / self.count, math.inf)

    def rules(
        self, name: str, *, signed: bool = False
    ) -> Iterator[tuple[str, Any, Rule]]:
        yield name, self.edges, _RISING if signed else _RISING_FROM_ZERO
        if not self.even and self.count <= _MOST_STEPS // 4:
            # Among more bins than that, noise outweighs the rounding of their edges.
            yield name, self.edges, _RESOLVED

    def find(self, value: Array) -> Array:
        """The bin's index, or -1."""
        edges = self.edges
        if self.even:
            # No look-up and no cast, as XLA vectorizes neither. Each edge moves down
            # by more than any rounding, so that its bin still holds it.
            value = once(value * (1 + 4 * _SLACK * float(jnp.finfo(edges.dtype).eps)))
            steps = (value - edges[0]) * ((self.count - 1) / (edges[-2] - edges[0]))
            index = _as_index(jnp.floor(at_most(at_least(steps, 0), self.count - 1)))
        else:
            index = search(edges, value) - 1
        return jnp.where((value >= edges[0]) & (value < edges[-1]), index, -1)


def _as_index(whole: Array) -> Array:
    # From 2^23 on, the last bit of a float32 is worth 1.
    bits = jax.lax.bitcast_convert_type(whole.astype(jnp.float32) + 2.0**23, jnp.int32)
    return bits & (2**23 - 1)


def _is_even(edges: np.ndarray) -> bool:
    """Whether a division finds the bin. The last bin may have any width."""
    lower = edges[:-1].astype(np.float64)
    if lower.size < 2 or not (np.abs(lower) < math.inf).all():
        return False
    ideal, step = np.linspace(lower[0], lower[-1], lower.size, retstep=True)
    close = np.abs(lower - ideal) <= _SLACK * np.finfo(edges.dtype).eps * ideal
    return bool(close.all() and lower[-1] <= _MOST_STEPS * step)


def joint_index(indices: list[Array], counts: tuple[int, ...]) -> Array:
    """The flat index in C order, or -1 if any index is."""
    flat, found = jnp.int32(0), jnp.array(True)
    for index, count in zip(indices, counts, strict=True):
        flat, found = flat * count + index, found & (index >= 0)
    return jnp.where(found, flat, -1)
