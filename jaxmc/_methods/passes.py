"""Solves one linearization several times over, which takes no photons."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .strength import rebalanced
from .subproblem import AbstractSolver, Review, Step, Subproblem

# For each pooled step. An edge of total variation takes about twenty in all to form.
_PASSES = 4


def solve_in_passes(
    solver: AbstractSolver,
    key: PRNGKeyArray,
    sub: Subproblem,
    before: tuple[Step, Any],
    adapts: Array,
) -> tuple[Step, Review, Any]:
    """`solver.solve`, repeated from its own result where a penalty shapes the map.

    With fewer data than unknowns, the detail may rise out of our noise only in the few
    pooled steps. They are too few for the penalty's lagged curvature to settle, or its
    strength. `before` is the last step and the solver's memory, and `adapts` is whether
    the strength may change.
    """
    problem, (step, memory) = sub.problem, before
    is_sparse = problem.data.size < problem.start.size
    if not (solver.is_for_maps and problem.has_penalty and is_sparse):
        return solver.solve(key, sub, memory)

    def again(
        index: Array, found: tuple[Step, Review, Any]
    ) -> tuple[Step, Review, Any]:
        step, _, memory = found
        changed = jnp.where(
            adapts, rebalanced(step.strength, step.imbalance), sub.strength
        )
        onward = sub._replace(
            trial=jnp.where(index == 0, sub.trial, step.point),
            strength=jnp.where(index == 0, sub.strength, changed),
        )
        return solver.solve(jax.random.fold_in(key, index), onward, memory)

    no = jnp.array(False)
    review = Review(sub.site.residual, jnp.zeros(()), no, sub.trial, None, no)
    passes = jnp.where(sub.is_pooling & ~sub.is_last, _PASSES, 1).astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), passes, again, (step, review, memory))
