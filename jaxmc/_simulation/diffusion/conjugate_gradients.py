"""Preconditioned conjugate gradients that are as right in dim cells as in bright."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._internals.batching import vary_like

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
    apply: _Linear,
    precondition: _Linear,
    right: Array,
    light: Array | None,
    tolerance: float,
) -> Array:
    """Solves `apply(x) = right`, for a symmetric positive matrix of order one.

    A complex symmetric one takes the same steps, with no conjugates (van der Vorst and
    Melissen 1990).

    The error is judged twice: over `light`, as a change of fluence is, and times
    `light`, as the transposed solution is used. If that is None, the solution is taken
    to be a light itself. It is NaN if it does not settle.
    """

    def is_small(error: Array, solution: Array, light: Array) -> Array:
        bright = jnp.maximum(light / light.max(), _DIMMEST)
        weights = bright, _DIMMEST / bright
        first, second = (
            jnp.abs(error * w).sum() > tolerance * jnp.abs(solution * w).sum()
            for w in weights
        )
        return ~(first | second)  # also for NaN, which no more turns would mend

    def turn(light: Array, state: _State) -> _State:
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
            is_small(error, state.solution, light) | (energy == 0),
            state.turns + 1,
        )

    def run(_: object, right: Array) -> Array:
        size = jnp.abs(right).max()  # so that no square overflows or vanishes
        zero = jnp.zeros_like(right)
        unit = right / jnp.where(size > 0, size, 1)
        guess = jnp.abs(precondition(unit)) if light is None else light
        one = jnp.ones((), right.dtype)
        start = _State(zero, unit, zero, one, jnp.array(False), jnp.int32(0))
        end = jax.lax.while_loop(
            lambda state: ~state.settled & (state.turns < _MOST_TURNS),
            partial(turn, guess),
            vary_like(start, (right, guess)),
        )
        return end.solution * jnp.where(end.settled, size, jnp.nan)

    return jax.lax.custom_linear_solve(apply, right, run, symmetric=True)
