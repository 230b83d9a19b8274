"""Regularized least squares, by products with a matrix and its transpose."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians import Linear
from .._jacobians.linear import ratio

# Turns between the checks of the limits. Each one that finds a breach is a restart.
_CHECK_EVERY = 8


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
    held: Array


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
        lower: With `upper`, the limits of u, which include zero.
    """

    linear: Linear
    stiffness: Callable[[Array], Array]
    diagonal: Array
    held: Array
    lower: Array
    upper: Array

    def solve(
        self,
        data: Array,
        direct: Array,
        most_turns: int,
        tolerance: Array,
        *,
        is_limited: Array,
    ) -> tuple[Array, Array, Array]:
        """Returns u, A u, and twice what it gains.

        If it `is_limited`, an unknown that passes a limit is put back and held there,
        and the others make up for it. Clipping the result would leave that undone.
        """

        def way_back(last: _Iterate) -> Array:
            is_past = (last.step < self.lower) | (last.step > self.upper)
            back = jnp.clip(last.step, self.lower, self.upper) - last.step
            return jnp.where(is_limited & is_past & ~last.held, back, 0)

        def is_solved(last: _Iterate) -> Array:
            return (last.turns > 0) & ~(last.size > tolerance**2 * last.first_size)

        def turn(last: _Iterate) -> _Iterate:
            descent = self.linear.pull(data - last.image) + direct - last.stiff
            rough = jnp.where(last.held, 0, ratio(descent, self.diagonal))
            size = jnp.sum(descent * rough)
            memory = ratio(size - jnp.sum(last.descent * rough), last.size)
            direction = rough + jnp.maximum(memory, 0) * last.direction
            back = way_back(last)
            returns = back.any() & (is_solved(last) | (last.turns % _CHECK_EVERY == 0))
            direction = jnp.where(returns, back, direction)
            image, stiff = self.linear.push(direction), self.stiffness(direction)
            # A penalty that is not convex must not turn the step uphill.
            curvature = jnp.sum(image**2) + jnp.abs(jnp.sum(direction * stiff))
            slope = jnp.sum(descent * direction)
            length = jnp.where(returns, 1, ratio(slope, curvature))
            return _Iterate(
                turns=last.turns + 1,
                step=last.step + length * direction,
                image=last.image + length * image,
                stiff=last.stiff + length * stiff,
                direction=direction,
                descent=descent,
                # An infinite size makes the next turn forget this direction.
                size=jnp.where(returns, jnp.inf, size),
                first_size=jnp.where(last.turns == 0, size, last.first_size),
                gain=last.gain + length * (2 * slope - length * curvature),
                held=last.held | (returns & (back != 0)),
            )

        def goes_on(last: _Iterate) -> Array:
            is_done = is_solved(last) & ~way_back(last).any()
            return ~is_done & (last.turns < most_turns)

        zeros, zero = jnp.zeros_like(direct), jnp.zeros(())
        first = _Iterate(
            *(jnp.int32(0), zeros, jnp.zeros_like(data), zeros, zeros, zeros),
            *(zero, zero, zero, self.held),
        )
        found = jax.lax.while_loop(goes_on, turn, first)
        return found.step, found.image, found.gain
