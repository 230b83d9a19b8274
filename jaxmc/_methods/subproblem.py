"""The linearized problem that a step solves. It takes no photons."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._jacobians import Linear, Site
from .._losses.penalties import lagged
from .._problem import Problem
from .scales import typical_sizes

# In scales. A linear model of light says little of a longer move.
_LONGEST_MOVE = 4.0
# A search covers at most this much of the way to a bound, where the model may be flat.
_TOWARD_BOUND = 0.75


class Subproblem(NamedTuple):
    """Minimize, over steps u that are measured in scales,

        |r + A u|^2 / 2 + strength * penalty(point + scale * u) + damping * |u|^2 / 2.

    Attributes:
        site: The point and the residual r.
        linear: A, by the unknowns in their own units.
        errors: Rows whose outer products sum to the Monte Carlo covariance of r.
        noise: The deviation of the data in r; if it is not known, up to a factor.
        trial: The point that was last evaluated, near `site.point`.
        most_gain: The most by which the data's loss may be expected to fall.
        is_pooling: Whether the search is over.
        is_last: Whether the fit ends at `trial`, and this step only judges it.
    """

    problem: Problem
    site: Site
    linear: Linear
    errors: Array
    noise: Array
    trial: Array
    strength: Array
    damping: Array
    most_gain: Array
    is_pooling: Array
    is_last: Array

    def scales(self, norms: Array, pull_to_level: float) -> Array:
        """New scales, given the norms of A's columns in the old ones."""
        reach = self.site.scale * jnp.linalg.norm(self.site.level) / norms
        return typical_sizes(
            self.problem, self.site.point, reach, self.site.scale, pull_to_level
        )

    def box(self, scale: Array, may_touch: Array) -> tuple[Array, Array]:
        """The lowest and the highest step."""
        share = jnp.where(may_touch, 1, _TOWARD_BOUND)
        lower = share * (self.problem.lower - self.site.point) / scale
        upper = share * (self.problem.upper - self.site.point) / scale
        return jnp.maximum(lower, -_LONGEST_MOVE), jnp.minimum(upper, _LONGEST_MOVE)

    def moved(self, scale: Array, step: Array) -> Array:
        """The point after a step. One that rounding keeps off a bound is put on it."""
        lower, upper = self.problem.lower, self.problem.upper
        point = self.site.point + scale * step
        near = 8 * jnp.finfo(scale.dtype).eps * jnp.abs(scale * step)
        point = jnp.where(point <= lower + near, lower, point)
        return jnp.where(point >= upper - near, upper, point)

    def penalty(self, scale: Array, step: Array) -> Array:
        return self.problem.penalty(self.moved(scale, step))

    def penalty_near(
        self, scale: Array, step: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        """The penalty's gradient by the step, and the product with its curvature."""
        point = self.moved(scale, step)
        gradient = jax.grad(lambda u: self.problem.penalty(point + scale * u))
        here = jnp.zeros_like(step)
        with lagged(True):
            _, curvature = jax.linearize(gradient, here)
        return gradient(here), curvature


class Step(NamedTuple):
    """A solution of the subproblem.

    Attributes:
        point: Where it leads.
        scale: The scales in which it was taken.
        damping: What it was taken with, relative to A's mean curvature.
        stiffness: The curvature along it, likewise. Less damping hardly shortens it.
        gain: By how much the model expects the objective to fall.
        noise_gain: How much of that our own noise would cause.
        jacobian_gain: The part of that which comes from the Jacobian's noise.
        jitter: A step that our own noise might cause, in the unknowns' units.
        blur: The relative variance that the Jacobian's noise gives such steps, or NaN.
        effects: For each datum, the root sum of squares of what each unknown's move
            does to it, over its size. Light is a product of these effects, so even
            where they cancel, their square is about the error of the linear model.
        strength: What it was taken with.
        imbalance: Over 1 if a stronger penalty would predict the data better.
        is_detour: Whether it is to stand even if the loss rises.
        penalty_is_finite: Whether the penalty had finite derivatives.
    """

    point: Array
    scale: Array
    damping: Array
    stiffness: Array
    gain: Array
    noise_gain: Array
    jacobian_gain: Array
    jitter: Array
    blur: Array
    effects: Array
    strength: Array
    imbalance: Array
    is_detour: Array
    penalty_is_finite: Array

    @staticmethod
    def none(
        point: Array, scale: Array, damping: Array, strength: Array, data: Array
    ) -> "Step":
        """Stands for the step that led to the start."""
        zero = jnp.zeros(())
        return Step(
            *(point, scale, damping, zero, zero, zero, zero, jnp.zeros_like(point)),
            *(zero, jnp.zeros_like(data), strength, zero),
            is_detour=jnp.array(False),
            penalty_is_finite=jnp.array(True),
        )


class Review(NamedTuple):
    """What the last subproblem says of `trial`.

    Attributes:
        residual: The residual that the linear model gives there.
        left_over: How much of its square is our own noise.
        is_stationary: Whether one more step would stay within the noise.
        errors: The unknowns' standard errors, and `correlation` theirs, or None.
        is_amplified: Whether the data's noise would swamp the unknowns.
    """

    residual: Array
    left_over: Array
    is_stationary: Array
    errors: Array
    correlation: Array | None
    is_amplified: Array


class Pace(NamedTuple):
    """How a fit moves through its budget. Sizes are fractions of it.

    Attributes:
        first: The first sample's size.
        growth: Its factor from step to step. This bounds the number of steps.
        haste: The factor after a step that drowned in noise.
        pooling: The size from which the search may end.
        pooled: The least size from then on.
    """

    first: float
    growth: float
    haste: float
    pooling: float
    pooled: float


class AbstractSolver(eqx.Module):
    """Solves subproblems, and carries a pytree `memory` from one to the next."""

    pace: eqx.AbstractVar[Pace]
    # Maps get no covariance. Few photons reach each of their data, so the weights count
    # our noise as it is now, and not as it will be at the end.
    is_for_maps: eqx.AbstractClassVar[bool]

    def init(self, problem: Problem) -> Any:
        return None

    @abc.abstractmethod
    def solve(
        self, key: PRNGKeyArray, sub: Subproblem, memory: Any
    ) -> tuple[Step, Review, Any]:
        """The review holds only if `sub.is_last`."""


def _shown_variance(sub: Subproblem, excess: Array, room: Array) -> Array:
    """Zero unless there is room for at least half of a datum."""
    one = jnp.min(sub.noise, where=sub.noise > 0, initial=1) ** 2
    return jnp.where(room > one / 2, jnp.maximum(excess, 0) / room, 0)


def data_variance(sub: Subproblem, excess: Array, room: Array) -> Array:
    """The square of the factor on `sub.noise`.

    If the noise is not known, it is the `excess` of the squared residual over our own
    noise, divided by the degrees of freedom that the fit leaves. With no `room` for
    that, the data are taken as exact.
    """
    if sub.problem.data.noise_is_known:
        return jnp.ones(())
    return _shown_variance(sub, excess, room)


def variance_for_strength(sub: Subproblem, excess: Array, room: Array) -> Array:
    """As `data_variance`, but the residual may show a given noise to be too large.

    People state their noise with a margin, which would smooth the map too much. They
    are believed to within a factor of three.
    """
    shown = _shown_variance(sub, excess, room)
    return jnp.clip(shown, 1 / 9, 1) if sub.problem.data.noise_is_known else shown
