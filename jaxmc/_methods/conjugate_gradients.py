"""Regularized least squares, by products with a matrix and its transpose."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians import Linear
from .._jacobians.linear import ratio


class _Iterate(NamedTuple):
    turns: Array
    step: Array
    image: Array
    stiff: Array
    direction: Array
    descent: Array
    size: Array
    first_size: Array
    gain: Array


class NormalEquations(NamedTuple):
    """`(A^T A + K) u = A^T data + direct`, with `u` zero where it is `held`.

    Lineax would take the product with A^T A as exact. Here each product holds an
    inexact solve, so the residual is kept among the data and pulled back afresh
    (CGLS), each step's length is a true minimum, and directions follow Polak and
    Ribiere's rule, which forgives such errors.

    Attributes:
        linear: A.
        stiffness: The product with K.
        diagonal: About that of the whole matrix, to precondition it.
    """

    linear: Linear
    stiffness: Callable[[Array], Array]
    diagonal: Array
    held: Array

    def solve(
        self, data: Array, direct: Array, most_turns: int, tolerance: Array
    ) -> tuple[Array, Array, Array]:
        """Returns u, A u, and the product of u with the right-hand side."""

        def turn(last: _Iterate) -> _Iterate:
            descent = self.linear.pull(data - last.image) + direct - last.stiff
            rough = jnp.where(self.held, 0, ratio(descent, self.diagonal))
            size = jnp.sum(descent * rough)
            memory = ratio(size - jnp.sum(last.descent * rough), last.size)
            direction = rough + jnp.maximum(memory, 0) * last.direction
            image, stiff = self.linear.push(direction), self.stiffness(direction)
            # A penalty that is not convex must not turn the step uphill.
            curvature = jnp.sum(image**2) + jnp.abs(jnp.sum(direction * stiff))
            slope = jnp.sum(descent * direction)
            length = ratio(slope, curvature)
            return _Iterate(
                turns=last.turns + 1,
                step=last.step + length * direction,
                image=last.image + length * image,
                stiff=last.stiff + length * stiff,
                direction=direction,
                descent=descent,
                size=size,
                first_size=jnp.where(last.turns == 0, size, last.first_size),
                gain=last.gain + length * slope,
            )

        def goes_on(last: _Iterate) -> Array:
            is_large = last.size > tolerance**2 * last.first_size
            return (last.turns == 0) | (is_large & (last.turns < most_turns))

        zeros, zero = jnp.zeros_like(direct), jnp.zeros(())
        first = _Iterate(
            jnp.int32(0),
            zeros,
            jnp.zeros_like(data),
            zeros,
            zeros,
            zeros,
            zero,
            zero,
            zero,
        )
        found = jax.lax.while_loop(goes_on, turn, first)
        return found.step, found.image, found.gain
