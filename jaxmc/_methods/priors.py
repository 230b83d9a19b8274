"""What holds a few unknowns where the data do not, as a function of the step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.linear import dot
from .scales import levels
from .subproblem import Subproblem


class Prior(NamedTuple):
    """Attributes:
    cost: Its value at a step, less that at none.
    near: Its gradient at a step, and R, where R^T R is its curvature.
    """

    cost: Callable[[Array], Array]
    near: Callable[[Array], tuple[Array, Array]]


def penalty_prior(sub: Subproblem, scale: Array) -> Prior:
    """The user's penalty."""
    here, strength = jnp.zeros_like(scale), sub.strength

    def near(step: Array) -> tuple[Array, Array]:
        gradient, product = sub.penalty_near(scale, step)
        curvature = jax.vmap(product)(jnp.eye(len(step)))
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(curvature))
        # Where the penalty is not convex, the magnitude keeps the step downhill.
        root = jnp.sqrt(strength * jnp.abs(values))[:, None] * vectors.T
        return strength * gradient, jnp.where(jnp.isfinite(curvature), root, jnp.nan)

    first = sub.penalty(scale, here)
    return Prior(lambda step: strength * (sub.penalty(scale, step) - first), near)


def level_prior(sub: Subproblem, matrix: Array, scale: Array) -> Prior:
    """Each unknown lies within about one scale of its leaf's level.

    This is weighed against our own noise alone, direction by direction. If that noise
    moves a direction by j scales, the level draws it by the share j^2 / (1 + j^2):
    by far less than its error bar where photons determine it, and not at all as the
    budget grows. Where they do not, it keeps the fit from sliding along a valley.
    """
    left, values, right = jnp.linalg.svd(jnp.nan_to_num(matrix), full_matrices=False)
    noise = jnp.linalg.norm(dot(sub.errors, left), axis=0)
    is_seen = values > jnp.finfo(values.dtype).eps * values[0]
    root = jnp.where(is_seen, noise, 0)[:, None] * right
    root = jnp.pad(root, ((0, len(scale) - len(root)), (0, 0)))
    offset = dot(root, (sub.site.point - levels(sub.problem, sub.site.point)) / scale)

    def cost(step: Array) -> Array:
        image = dot(root, step)
        return jnp.sum(image * (offset + image / 2))

    return Prior(cost, lambda step: (dot(offset + dot(root, step), root), root))
