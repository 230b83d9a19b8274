"""The discrepancy principle: stop once the residuals are as small as the noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.estimate import Estimate
from .._problem import Problem
from .residuals import Loss, expected_counts
from .subproblem import Subproblem


class Discrepancy(NamedTuple):
    """How a sample stands to the noise level.

    Attributes:
        is_reached: Whether it is under that level, and not by luck.
        most_gain: The most that the next step may gain, lest it fit the noise.
        misfit: Its residuals, in units of the noise.
    """

    is_reached: Array
    most_gain: Array
    misfit: Array


def discrepancy(
    problem: Problem, sample: Estimate, sub: Subproblem, is_last: Array
) -> Discrepancy:
    if not problem.stop_at_noise:
        return Discrepancy(jnp.array(False), jnp.asarray(jnp.inf, float), jnp.zeros(()))
    data, root, level = problem.data, problem.data.root, problem.data.loss_of_noise
    if data.poisson:
        root /= jnp.sqrt(expected_counts(data, sample.mean))
    exact = Loss.of(root * (sample.mean - data.values), sample.errors * root[None])
    # After the last sample there is no better one to wait for.
    is_precise = exact.error <= jnp.where(is_last, 0.25, 0.05) * level
    margin = jnp.where(is_precise, 0, 2 * exact.error + exact.noise)
    # It creeps up on a point a little under the level, and always moves a little.
    share = jnp.clip(1 - 0.97 * level / jnp.maximum(exact.value, level / 2), 0.02, 0.9)
    return Discrepancy(
        is_reached=level - exact.value >= margin,
        most_gain=share * jnp.sum(sub.residual**2) / 2,
        misfit=jnp.sqrt(jnp.maximum(2 * exact.value, 0) / data.count),
    )
