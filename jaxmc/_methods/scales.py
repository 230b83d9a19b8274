"""The change in each unknown that counts as large. It gives steps their unit."""

import jax.numpy as jnp
from jaxtyping import Array

from .._problem import Problem


def levels(problem: Problem, point: Array) -> Array:
    """For each positive leaf, the multiple of `init` with its mean. Others stay."""
    parts = []
    for leaf in problem.unknowns.layout.leaves():
        now, start = point[leaf], problem.start[leaf]
        # A leaf may mix quantities, such as mua and mus, so `init` gives the pattern.
        pattern = jnp.where(start > 0, start, jnp.where(start.any(), start.mean(), 1))
        multiple = jnp.mean(now / pattern)
        is_signed = jnp.any(problem.lower[leaf] < 0)
        parts.append(jnp.where(is_signed, now, multiple * pattern))
    return jnp.concatenate(parts)


def typical_sizes(
    problem: Problem, point: Array, reach: Array, last: Array, pull_to_level: float
) -> Array:
    """For a positive unknown, its value drawn toward its leaf's level.

    Args:
        reach: For each unknown, the change that would alter the data by their own
            size. It stands in for values that say nothing of their scale, such as 0.
        last: The sizes so far. `reach` may raise them only fourfold at a time, as an
            unknown that hardly acts yet, such as a logarithm, may soon act strongly.
        pull_to_level: From 0 to 1. Without any, an unknown at 0 could never leave it.
    """
    parts, level = [], levels(problem, point)
    for leaf in problem.unknowns.layout.leaves():
        now = jnp.abs(point[leaf])
        nearest = jnp.min(reach[leaf])
        felt = nearest / jnp.linalg.norm(nearest / reach[leaf])
        felt = jnp.where(jnp.isfinite(felt), felt, 1)
        signed = jnp.maximum(
            now, jnp.maximum(jnp.mean(now), jnp.minimum(felt, 4 * jnp.mean(last[leaf])))
        )
        positive = (1 - pull_to_level) * now + pull_to_level * level[leaf]
        # A leaf at or near 0 must be able to leave it.
        positive = jnp.where(
            level[leaf].any(), jnp.maximum(positive, felt / 1000), felt / 4
        )
        parts.append(jnp.where(jnp.any(problem.lower[leaf] < 0), signed, positive))
    width = problem.upper - problem.lower
    sizes = jnp.concatenate(parts)
    return jnp.where(width > 0, jnp.minimum(sizes, width), sizes)
