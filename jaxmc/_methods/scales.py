"""The change in each unknown that counts as large, and the box of a step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.numerics import ratio
from .._problem import Problem
from .settings import Settings

# The scale of an unknown on its bound, as a share of its reach.
_ON_BOUND = 0.1


def _sizes(problem: Problem, point: Array) -> Array:
    """Now or at `init`. A start of 0 with no bound under it says nothing of a size."""
    is_unknown = (problem.start == 0) & (problem.lower < 0)
    size = jnp.maximum(jnp.abs(point), jnp.abs(problem.start))
    return jnp.where(is_unknown, jnp.inf, size)


def _distances(problem: Problem, point: Array, settings: Settings) -> Array:
    """To the nearest bound, but at most an unknown's size."""
    distance = jnp.minimum(point - problem.lower, problem.upper - point)
    return jnp.fmin(distance, _sizes(problem, point) / settings.own_size)


def scales(problem: Problem, point: Array, norms: Array, settings: Settings) -> Array:
    """Moré's scales, with Coleman and Li's factor near a bound.

    Args:
        norms: Of the columns of the Jacobian of the predictions' logarithms. Their
            inverse is an unknown's reach.
    """
    distance = _distances(problem, point, settings)
    share = jnp.where(
        distance > 0, jnp.sqrt(jnp.minimum(distance * norms, 1)), _ON_BOUND
    )
    # Only a penalty can move an unknown that no datum sees.
    unseen = jnp.where(point == 0, 1, jnp.abs(point))
    return jnp.where(norms > 0, ratio(share, norms), unseen)


def large_steps(
    problem: Problem, point: Array, scale: Array, norms: Array, settings: Settings
) -> Array:
    """For each unknown, the step that changes it, or with the others all data, by 1."""
    together = jnp.sqrt(ratio(problem.data.count, jnp.sum(norms > 0, dtype=float)))
    own = _distances(problem, point, settings) / scale
    return jnp.maximum(together, jnp.where(jnp.isfinite(own), own, 0))


def box(
    problem: Problem, point: Array, scale: Array, may_touch: Array, settings: Settings
) -> tuple[Array, Array]:
    """The lowest and the highest step, in scales.

    A model may be flat on a bound, so a search stops short of it. Nor is one touched
    on which the penalty is not finite.
    """
    most = settings.longest_move * jnp.maximum(
        _sizes(problem, point), _ON_BOUND * scale
    )

    def limit(bound: Array) -> Array:
        there = jnp.where(jnp.isfinite(bound), bound, point)
        touches = may_touch & jnp.isfinite(problem.penalty(there))
        move = jnp.where(touches, 1, settings.toward_bound) * (bound - point)
        return jnp.clip(move, -most, most) / scale

    lower, upper = jax.lax.map(limit, jnp.stack([problem.lower, problem.upper]))
    return lower, upper
