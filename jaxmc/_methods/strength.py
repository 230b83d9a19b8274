"""Chooses the penalty's strength, by the risk of the linearized problem.

The expected error of the fit's prediction is, up to a constant,

    |r|^2 + 2 trace(A H^-1 A^T C),    H = A^T A + P,

for the residual r, the covariance C of the data's noise and ours, and the penalty's
curvature P (Stein 1981). If the data's is not known, it comes from the residual, as in
generalized cross-validation. With g the penalty's gradient, the risk's derivative by
the logarithm of the strength is twice

    g^T H^-1 g - E[v^T P v],    v = H^-1 A^T z,

for noise z of covariance C.
 A solver reports the second term over the first as `imbalance`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._problem import Problem
from .weighting import Loss, rounding

# The imbalance holds only near the strength at which it was found.
_LARGEST_CHANGE = 3.0
# In scales: about the contrast between neighboring tissues.
_CONTRAST = 0.3


def first_strength(
    problem: Problem, key: PRNGKeyArray, point: Array, scale: Array, loss: Loss
) -> Array:
    """That at which a random contrast costs each unknown one variance of the noise.

    If the data's noise is not known, ours stands in for it.
    """
    move = _CONTRAST * scale * jax.random.rademacher(key, point.shape, point.dtype)
    ends = jnp.stack([point + move, point - move])
    # Half way to a bound, where a penalty of logarithms would be infinite.
    ends = jnp.clip(
        ends, (point + problem.lower)[None] / 2, (point + problem.upper)[None] / 2
    )
    cost = jnp.abs(jax.vmap(problem.penalty)(ends).mean() - problem.penalty(point))
    variance = jnp.maximum(2 * loss.noise / problem.data.count, rounding())
    variance = jnp.where(problem.data.noise_is_known, 1, variance)
    return jnp.where(cost > 0, variance * point.size / cost, 1)


def rebalanced(strength: Array, imbalance: Array) -> Array:
    """A step toward balance. Half of the whole, since the imbalance is noisy."""
    factor = jnp.clip(jnp.sqrt(imbalance), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    return strength * jnp.where(jnp.isnan(factor), 1, factor)
