"""What is fitted: its place in the user's pytree, its start and its bounds."""

import math
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import FINITE, Rule, as_floats
from .._internals.tracing import is_traced
from .layout import Layout, partition_unknowns, rounded

_NUMBER = Rule(lambda x: x == x, "a number or infinite")


class Unknowns:
    """`init` and `bounds` as vectors.

    Attributes:
        start: All leaves of `init`, joined. `lower` and `upper` are its bounds.
    """

    def __init__(self, init: PyTree, bounds: Any) -> None:
        arrays, self._fixed = partition_unknowns(init)
        self.layout = layout = Layout(arrays)
        if not layout.size:
            raise ValueError("`init` holds no floating-point array to fit.")
        start = layout.spread("init", arrays)
        layout.require("init", start, FINITE)

        bounds = (None, None) if bounds is None else bounds
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError(f"`bounds` must be (lower, upper) or None, not {bounds!r}.")
        # Rounded as the unknowns are, so that one can lie exactly on its bound.
        lower = rounded(layout.spread("bounds[0]", bounds[0], -math.inf))
        upper = rounded(layout.spread("bounds[1]", bounds[1], math.inf))
        layout.require("bounds[0]", lower, _NUMBER)
        layout.require("bounds[1]", upper, _NUMBER)
        self._require_order(lower, start, upper)
        self.start = as_floats("init", start)
        self.lower, self.upper = (as_floats("bounds", x) for x in (lower, upper))

    def _require_order(self, lower: Any, start: Any, upper: Any) -> None:
        if is_traced((lower, upper)):
            return
        for index in np.flatnonzero(lower > upper)[:1]:
            raise ValueError(
                f"`bounds` of init{self.layout.place(index)} are the wrong way around: "
                f"({lower[index]:g}, {upper[index]:g})."
            )
        if is_traced(start):
            return
        for index in np.flatnonzero((start < lower) | (start > upper))[:1]:
            raise ValueError(
                f"`init` is outside `bounds`: init{self.layout.place(index)} is "
                f"{start[index]:g}, not in [{lower[index]:g}, {upper[index]:g}]. "
                "For log coefficients and networks, pass `bounds=None`."
            )

    def is_valid(self) -> Array:
        """The checks above, for values that are traced."""
        inside = (self.start >= self.lower) & (self.start <= self.upper)
        return jnp.all(inside & jnp.isfinite(self.start))

    def params(self, point: Any, varied: Collection[int] | None = None) -> PyTree:
        """The user's pytree at `point`. Only the leaves `varied` have derivatives."""
        leaves, structure = jax.tree.flatten(self.layout.unflatten(point))
        if varied is not None:
            held = jax.lax.stop_gradient
            leaves = [x if i in varied else held(x) for i, x in enumerate(leaves)]
        return self.combine(jax.tree.unflatten(structure, leaves))

    def combine(self, arrays: PyTree) -> PyTree:
        return eqx.combine(arrays, self._fixed)
