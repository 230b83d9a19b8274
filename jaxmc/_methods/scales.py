"""The change in each unknown that counts as large, and the box of a step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.numerics import ratio
from .._problem import Problem
from .settings import Settings

# The least scale of an unknown by its bound, and of one that starts tiny, as shares of
# its reach. The first can then leave its bound, and the second clears rounding.
_BY_BOUND, _TINY = 0.03, 1e-4


def sizes(point: Array, start: Array) -> Array:
    """Now or at `init`. A start of 0 says nothing of a size."""
    size = jnp.maximum(jnp.abs(point), jnp.abs(start))
    return jnp.where(start == 0, jnp.inf, size)


def distances_to_bounds(problem: Problem, point: Array) -> Array:
    return jnp.minimum(point - problem.lower, problem.upper - point)


def scales(problem: Problem, point: Array, norms: Array, settings: Settings) -> Array:
    """Moré's scales, with Coleman and Li's factor near a bound.

    Args:
        norms: Of the columns of the Jacobian of the predictions' logarithms. Their
            inverse is an unknown's reach.
    """
    by_bound = jnp.clip(
        jnp.sqrt(distances_to_bounds(problem, point) * norms), _BY_BOUND, 1
    )
    by_size = jnp.sqrt(sizes(point, problem.start) * norms / settings.own_size)
    share = jnp.minimum(by_bound, jnp.maximum(by_size, _TINY))
    # Only a penalty can move an unknown that no datum sees.
    unseen = jnp.where(point == 0, 1, jnp.abs(point))
    return jnp.where(norms > 0, ratio(share, norms), unseen)


def joint_step(problem: Problem, norms: Array) -> Array:
    """The step that, if all unknowns take it, changes all data by their size."""
    return jnp.sqrt(ratio(problem.data.count, jnp.sum(norms > 0, dtype=float)))


def large_steps(problem: Problem, point: Array, scale: Array, norms: Array) -> Array:
    """That, or the step that changes an unknown by its own size if it is longer."""
    together = joint_step(problem, norms)
    size = sizes(point, problem.start)
    own = jnp.minimum(distances_to_bounds(problem, point), size) / scale
    return jnp.maximum(together, jnp.where(jnp.isfinite(own), own, 0))


def box(
    problem: Problem, point: Array, scale: Array, may_touch: Array, settings: Settings
) -> tuple[Array, Array]:
    """The lowest and the highest step, in scales.

    A model may be flat on a bound, so a search stops short of it. Nor is one touched
    on which the penalty is not finite.
    """
    most = settings.longest_move * jnp.maximum(sizes(point, problem.start), scale / 10)

    def limit(bound: Array) -> Array:
        there = jnp.where(jnp.isfinite(bound), bound, point)
        touches = may_touch & jnp.isfinite(problem.penalty(there))
        move = jnp.where(touches, 1, settings.toward_bound) * (bound - point)
        return jnp.clip(move, -most, most) / scale

    lower, upper = jax.lax.map(limit, jnp.stack([problem.lower, problem.upper]))
    return lower, upper
