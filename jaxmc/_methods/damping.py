"""How `precondition` damps its steps: each direction by its noise, and all by length.

Steps are measured in the unknowns' scales.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.linear import dot, ratio
from .._problem import Layout
from .curvature import Spectrum
from .refresh import Metric

# Damped by 1 + variance / _ROOM, an unknown jitters with a variance of under half of
# _ROOM times the step size: by a fifth of its scale at a step of 1 / 2.
_ROOM = 0.4**2
# A cell of a large map jitters alone, which bends the light far less.
_ROOM_OF_CELL = 0.6**2
# A direction that is spread over many unknowns may have this many doublings more room.
_WIDENINGS = 8
# A mean step counts as far as it exceeds this many of its standard errors.
_STANDARD_ERRORS = 2
# A cell that photons seldom reach has more noise than its few gradients show. It is
# damped by this power of the share that are not zero.
_SELDOM_REACHED = 2
# Of a leaf's root mean square step. A linear model holds no further.
_LONGEST = 1.0
# Of one unknown's step. A rare photon's gradient must not throw it far. Towards zero a
# bound stops it anyway, and clipping that side as closely would bias the steps.
_LONGEST_MOVE, _LONGEST_FALL = 4.0, 64.0
# The common damping falls by this at each step, and rises by it until a step is short.
_RAISE = 4.0


def damping_for_noise(
    metric: Metric, gradients: Array, known: Array
) -> tuple[Array, Array]:
    """The damping of each direction, and the mean variance of an undamped step.

    Args:
        gradients: Earlier ones, of which the first `known` count. Damping that saw the
            present gradient would bias the step.
    """
    curvature, gradients = metric.curvature, gradients * metric.scale[None]
    if isinstance(curvature, Spectrum):
        return _along_directions(curvature, gradients, known)
    stiffness = curvature.diagonal + jnp.sum(curvature.root**2, 0)
    mean, variance = _moments(ratio(gradients, stiffness[None]), known)
    count = known.astype(float)
    # Far from its optimum, an unknown's noise is in proportion to its step.
    sure = mean**2 - ratio(_STANDARD_ERRORS**2 * variance, count)
    reached = (jnp.sum(gradients != 0, 0).astype(float) + 1) / (count + 1)
    factor = (
        1 + variance / jnp.maximum(_ROOM_OF_CELL, sure)
    ) / reached**_SELDOM_REACHED
    soft = _along_directions(curvature.soft, gradients, known)[0]
    return jnp.concatenate([stiffness * (factor - 1), soft]), jnp.mean(variance)


def _along_directions(
    spectrum: Spectrum, gradients: Array, known: Array
) -> tuple[Array, Array]:
    vectors, values = spectrum
    _, variance = _moments(ratio(dot(gradients, vectors.T), values[None]), known)
    return values * variance / _widest_room(vectors, variance), jnp.mean(variance)


def _moments(steps: Array, known: Array) -> tuple[Array, Array]:
    """The variance is from differences, so that a steady descent is not noise."""
    steps, count = (
        jnp.clip(steps, -1e9, 1e9),
        known.astype(float),
    )  # Squares stay finite.
    is_known = jnp.arange(1, len(steps), dtype=jnp.int32) < known
    jumps = jnp.where(is_known[:, None], jnp.diff(steps, axis=0), 0)
    variance = jnp.sum(jumps**2, 0) / (2 * jnp.maximum(count - 1, 1))
    return ratio(steps.sum(0), count), variance


def _widest_room(vectors: Array, variance: Array) -> Array:
    """The most room for each direction that keeps each unknown's jitter to `_ROOM`."""
    rooms = _ROOM * 2 ** jnp.arange(_WIDENINGS + 1, dtype=float)
    jitter = dot(variance[None] / (1 + variance[None] / rooms[:, None]), vectors**2)
    return jnp.max(jnp.where(jitter.max(1) <= _ROOM, rooms, _ROOM))


def solve(metric: Metric, damping: Array, gradient: Array, point: Array) -> Array:
    """The step for a flat gradient. It is zero before the first refresh."""
    step = metric.curvature.inverse(damping)(metric.scale * gradient)
    most = jnp.where(step * point > 0, _LONGEST_FALL, _LONGEST_MOVE)
    return jnp.where(metric.grain > 0, jnp.clip(step, -most, most), 0 * gradient)


def limited_step(
    metric: Metric,
    layout: Layout,
    own: Array,
    last: Array,
    gradient: Array,
    point: Array,
) -> tuple[Array, Array]:
    """A step that is short enough, and the common damping that it took beside `own`."""

    def attempt(common: Array) -> tuple[Array, Array, Array]:
        step = solve(metric, own + common, gradient, point)
        squares = jnp.where(metric.held, 0, jnp.minimum(step**2, _LONGEST_MOVE**2))
        # Each leaf is judged alone, or a scalar would be lost beside a map.
        means = jnp.stack([squares[leaf].mean() for leaf in layout.leaves()])
        return step, common, means.max() > _LONGEST**2

    # A damping of 0 could not be raised.
    tiny = jnp.finfo(point.dtype).eps ** 2 * jnp.max(jnp.abs(metric.scale * gradient))
    return jax.lax.while_loop(
        lambda tried: tried[2] & (tried[1] > 0),
        lambda tried: attempt(_RAISE * tried[1]),
        attempt(jnp.fmax(last / _RAISE, tiny)),
    )[:2]
