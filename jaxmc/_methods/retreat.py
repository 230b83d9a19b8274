"""Lightens a map that starts too dark, before its detail is fitted.

In photoacoustics, more absorption brightens a cell's own datum and dims those behind
it. Where the dimming wins, least squares uses the first cells as shades, and they turn
black for good. From a clear medium it converges.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians import Site
from .._problem import Problem
from .._simulation.request import Request
from .._simulation.stand_in import StandIn

# Four retreats, each to a quarter, mend a start that is 250 times too dark.
MOST_RETREATS, _KEPT = 4, 0.25
# A datum's response to the map's level is 1 in a clear medium. Under this, shading has
# undone most of it.
_SHADED = 0.25
# Of the data's weight. With fewer that brighten, the level has only one way to go.
_FEW = 0.02
# The residuals over the data. A nearer start is better than any retreat.
_FAR = 0.5


def darkness(problem: Problem, point: Array) -> Array:
    """How far each map that acts on absorption alone lies over its bound of 0."""
    leaves = problem.model.differentiable(Request(StandIn(), by_mua_alone=True))
    parts = []
    for index, leaf in enumerate(problem.unknowns.layout.slices):
        is_map = index in leaves and leaf.stop - leaf.start > 1
        is_amount = (problem.lower[leaf] >= 0) & is_map
        parts.append(jnp.where(is_amount, point[leaf] - problem.lower[leaf], 0))
    return jnp.concatenate(parts)


def is_too_dark(site: Site, response: Array) -> Array:
    """`response` is that of the residuals to `darkness`."""
    whole = jnp.sum(site.level**2)
    # In units of each datum, whatever its sign.
    gains = response * site.level * jnp.where(site.prediction < 0, -1, 1)
    brightening = jnp.sum(site.level**2, where=gains > _SHADED * site.level**2)
    is_shaded = (gains.sum() < _SHADED * whole) & (brightening > _FEW * whole)
    return is_shaded & (jnp.sum(site.residual**2) > _FAR**2 * whole)


def retreated(point: Array, darkness: Array) -> Array:
    return point - (1 - _KEPT) * darkness
