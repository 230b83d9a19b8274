"""Chooses the penalty's strength, by the risk of the linearized problem.

The expected error of the fit's prediction is, up to a constant,

    |r|^2 + 2 trace(A H^-1 A^T C),    H = A^T A + P,

for the residual r, the covariance C of the data's noise and ours, and the penalty's
curvature P (Stein 1981). If the data's is not known, it comes from the residual, as in
generalized cross-validation. With g the penalty's gradient, the risk's derivative by
the logarithm of the strength is twice

    g^T H^-1 g - E[v^T P v],    v = H^-1 A^T z,

for noise z of covariance C.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._jacobians.numerics import rounding, white
from .._problem import Problem
from .noise import Response

# The imbalance holds only near the strength at which it was found.
_LARGEST_CHANGE = 3.0
# Of an unknown's size: about the contrast between neighboring tissues.
_CONTRAST = 0.3


def first_strength(
    problem: Problem,
    key: PRNGKeyArray,
    point: Array,
    scale: Array,
    variance: Array | float,
) -> Array:
    """That at which a random contrast costs each unknown one `variance`."""
    size = jnp.where(point == 0, scale, jnp.minimum(scale, jnp.abs(point)))
    move = _CONTRAST * size * jnp.sign(white(key, point.size))
    ends = jnp.stack([point + move, point - move])
    # Half way to a bound, where a penalty of logarithms would be infinite.
    ends = jnp.clip(
        ends, (point + problem.lower)[None] / 2, (point + problem.upper)[None] / 2
    )
    values = jax.lax.map(problem.penalty, jnp.stack([point, *ends]))
    cost = jnp.abs(values[1:].mean() - values[0])
    return jnp.where(cost > 0, jnp.maximum(variance, rounding()) * point.size / cost, 1)


def rebalanced(
    problem: Problem, strength: Array, response: Response, variance: Array
) -> Array:
    """A step toward balance. Half of the whole, since the imbalance is noisy."""
    if problem.data.noise_is_known:
        # People state their noise with a margin, which would smooth the map too much.
        variance = jnp.clip(variance, 1 / 9, 1)
    imbalance = (
        response.roughness[0] + variance * response.roughness[1]
    ) / response.pull
    factor = jnp.clip(jnp.sqrt(imbalance), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    return strength * jnp.where(jnp.isnan(factor), 1, factor)
