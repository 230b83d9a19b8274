"""Preconditioned conjugate gradients that are as right in dim cells as in bright."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._transport.batching import vary_like

# Tissue takes tens of turns, and tissue with clear cavities hundreds.
_MOST_TURNS = 5000
# Of the brightest cell. Below it, float32 holds nothing of the rest's effect.
_DIMMEST = 1e-7

_Linear = Callable[[Array], Array]


class _State(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array
    settled: Array
    turns: Array


def solve(
    apply: _Linear, precondition: _Linear, right: Array, light: Array, tolerance: float
) -> Array:
    """Solves `apply(x) = right`, for a symmetric positive matrix of order one.

    The error is judged twice: over `light`, as a change of fluence is, and times
    `light`, as the transposed solution is used. It is NaN if it does not settle.
    """
    bright = jnp.maximum(light / light.max(), _DIMMEST)
    weights = bright, _DIMMEST / bright

    def is_small(error: Array, solution: Array) -> Array:
        first, second = (
            jnp.abs(error * w).sum() > tolerance * jnp.abs(solution * w).sum()
            for w in weights
        )
        return ~(first | second)  # also for NaN, which no more turns would mend

    def turn(state: _State) -> _State:
        error = precondition(state.residual)
        energy = jnp.sum(error * state.residual)
        direction = error + energy / state.energy * state.direction
        image = apply(direction)
        step = jnp.where(energy == 0, 0, energy / jnp.sum(direction * image))
        return _State(
            state.solution + step * direction,
            state.residual - step * image,
            direction,
            energy,
            is_small(error, state.solution) | (energy == 0),
            state.turns + 1,
        )

    def run(_: object, right: Array) -> Array:
        size = jnp.abs(right).max()  # so that no square overflows or vanishes
        zero = jnp.zeros_like(right)
        unit = right / jnp.where(size > 0, size, 1)
        start = _State(zero, unit, zero, jnp.ones(()), jnp.array(False), jnp.int32(0))
        end = jax.lax.while_loop(
            lambda state: ~state.settled & (state.turns < _MOST_TURNS),
            turn,
            vary_like(start, (right, light)),
        )
        return end.solution * jnp.where(end.settled, size, jnp.nan)

    return jax.lax.custom_linear_solve(apply, right, run, symmetric=True)
