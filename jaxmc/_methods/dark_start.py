"""Moves a map of absorption that starts too dark to the side where fits converge.

A photoacoustic datum goes as mua exp(-mua z), which has two branches. From the dark
one, least squares turns the first cells black to shade the rest, and they stay so.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._problem import Problem
from .._simulation.request import Request
from .._simulation.stand_in import StandIn
from .settings import Settings

# Each leaves a quarter, so they mend a start that is 250 times too dark.
MOST_LIGHTENINGS = 4
# Of the data's weight. Noise alone makes a few slopes rise.
_SOME = 0.03


def absorption(problem: Problem, point: Array) -> Array:
    """How far each map that acts on absorption alone lies over its bound."""
    is_map = np.zeros(point.size, bool)
    if problem.model.simulations:
        leaves = problem.model.differentiable(Request(StandIn(), by_mua_alone=True))
        for leaf in (problem.unknowns.layout.slices[i] for i in leaves):
            is_map[leaf] = leaf.stop - leaf.start > 1
    return jnp.where(is_map & (problem.lower >= 0), point - problem.lower, 0)


def is_too_dark(
    slopes: Array, level: Array, residual: Array, settings: Settings
) -> Array:
    """Whether it is far from data of which some rise with absorption, but most do not.

    Args:
        slopes: Of the logarithm of each prediction by that of all `absorption`. In a
            clear medium they are 1, and for light that leaves a body negative.
        level: The weighted size of each datum.
    """
    shares = level**2 / jnp.sum(level**2)
    is_shaded = jnp.sum(shares * slopes) < settings.shaded
    rises = jnp.sum(shares, where=slopes > 0) > _SOME
    is_far = jnp.sum(residual**2) > jnp.sum((2 * settings.far * level) ** 2)
    return is_shaded & rises & is_far
