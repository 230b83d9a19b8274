"""The subproblem of a few unknowns, by the singular values of its matrix."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._jacobians import Linear
from .._jacobians.linear import dot, norm, ratio
from .error_bars import review
from .priors import Prior, level_prior, penalty_prior
from .subproblem import (
    AbstractSolver,
    Pace,
    Review,
    Step,
    Subproblem,
    variance_for_strength,
)

# Factoring takes a tenth of a second here, and grows with the cube.
MOST_UNKNOWNS = 512
# The dampings to choose from, over the least: four to an octave, up to 1e18.
_RAISES = 2.0 ** (np.arange(240) / 4)
_SHORTENINGS = 0.5 ** np.arange(12)
# In scales. A bound this near would cut short even the shortest of those steps.
_NEAR_BOUND = 1e-3


class _Factors(NamedTuple):
    """`[A; R] = U diag(values) right`, where R^T R is the prior's curvature.

    Attributes:
        left: The rows of U that belong to A.
        root: R.
    """

    left: Array
    values: Array
    right: Array
    root: Array


class _Iterate(NamedTuple):
    turns: Array
    step: Array
    cost: Array
    progress: Array
    damping: Array
    factors: _Factors
    held: Array
    is_finite: Array


class DirectSolver(AbstractSolver):
    """Projected Newton iterations within the bounds, on the true penalty.

    Each factors the weighted Jacobian and not its square, which float32 could not hold.

    Attributes:
        pace: Steps are cheap, so a search may take a hundred, and most photons are left
            for pooling.
        longest_step: The root mean square of a step, in scales: the unknowns may
            about triple.
        most_jitter: The same for the step that our own noise would cause. Over a
            quarter of a scale, chance would take unknowns to their bounds.
        most_turns: Of the iteration. A step that is cut short is still downhill.
    """

    pace: Pace = Pace(first=1 / 2000, growth=1.05, haste=2.0, pooling=1 / 100, pooled=0)
    longest_step: float = 2.5
    most_jitter: float = 0.25
    most_turns: int = 20
    is_for_maps: ClassVar[bool] = False

    def solve(
        self, key: PRNGKeyArray, sub: Subproblem, memory: Any
    ) -> tuple[Step, Review, Any]:
        linear = sub.linear
        if linear.matrix is None:
            columns = jax.lax.map(linear.push, jnp.diag(sub.site.scale))
            linear = linear._replace(matrix=columns.T / sub.site.scale[None])
        assert linear.matrix is not None
        scale = sub.scales(norm(linear.matrix, 0) * sub.site.scale, pull_to_level=0.5)
        linear = linear.scaled(scale)
        assert linear.matrix is not None
        matrix = linear.matrix
        sub = sub._replace(linear=linear)
        prior = (
            penalty_prior(sub, scale)
            if sub.problem.has_penalty
            else level_prior(sub, matrix, scale)
        )
        unit = jnp.mean(jnp.sum(matrix**2, 0))
        unit = jnp.where(unit > 0, unit, 1)
        found = self._minimum(sub, matrix, prior, scale, unit)
        left, values, right, root = found.factors
        stretched = jnp.clip(_stretched(linear, found), *sub.box(scale, sub.is_pooling))
        found = found._replace(
            step=jnp.where(jnp.isfinite(prior.cost(stretched)), stretched, found.step)
        )

        # Each direction's part in the residual's errors, and in the gradient's.
        inverse = 1 / (values**2 + found.damping)
        errors = dot(sub.errors, left) * values[None]
        if linear.errors is not None:
            rest = sub.site.residual + dot(matrix, found.step)
            errors = jnp.concatenate([errors, dot(dot(rest, linear.errors), right.T)])
        jitter = dot(errors.sum(0) * inverse, right)
        blurs = jax.vmap(lambda move: _blur(linear, found, move))(
            jnp.stack([found.step, jitter])
        )
        gain = 0.5 * found.damping * jnp.sum(found.step**2) - found.cost
        if (
            not sub.problem.has_penalty
        ):  # The solver's own prior is no part of the loss.
            gain += prior.cost(found.step)
        step = Step(
            point=sub.moved(scale, found.step),
            scale=scale,
            damping=found.damping / unit,
            stiffness=ratio(-2 * found.cost, jnp.sum(found.step**2)) / unit,
            gain=gain,
            noise_gain=0.5 * jnp.sum(errors**2 * inverse[None]),
            jacobian_gain=0.5 * jnp.sum(errors[len(sub.errors) :] ** 2 * inverse[None]),
            jitter=scale * jitter,
            blur=blurs.max(),
            effects=ratio(
                jnp.linalg.norm(matrix * found.step[None], axis=1), sub.site.level
            ),
            strength=sub.strength,
            imbalance=_imbalance(sub, matrix, prior, found),
            is_detour=jnp.array(False),
            penalty_is_finite=found.is_finite | (not sub.problem.has_penalty),
        )
        last = review(sub, scale, found.step, root)
        # A Jacobian that is half noise finds a short step anywhere.
        is_known = ~(blurs[0] > 1)
        return step, last._replace(is_stationary=last.is_stationary & is_known), memory

    def _minimum(
        self, sub: Subproblem, matrix: Array, prior: Prior, scale: Array, unit: Array
    ) -> _Iterate:
        problem, size = sub.problem, len(scale)
        lower, upper = sub.box(scale, may_touch=sub.is_pooling)
        here = jnp.zeros(size)
        eps = float(jnp.finfo(scale.dtype).eps)

        def cost(step: Array, damping: Array) -> Array:
            image = dot(matrix, step)
            total = jnp.sum(image * (sub.site.residual + image / 2))
            total += 0.5 * damping * jnp.sum(step**2)
            total += prior.cost(step)
            return jnp.where(jnp.isfinite(total), total, jnp.inf)

        def turn(last: _Iterate) -> _Iterate:
            residual = sub.site.residual + dot(matrix, last.step)
            pull, root = prior.near(last.step)
            is_finite = jnp.isfinite(pull).all() & jnp.isfinite(root).all()
            pull += last.damping * last.step
            gradient = dot(residual, matrix) + pull
            sinks = (last.step <= lower + _NEAR_BOUND) & (gradient > 0)
            rises = (last.step >= upper - _NEAR_BOUND) & (gradient < 0)
            held = sinks | rises | (problem.lower == problem.upper)
            stacked = jnp.where(held[None], 0, jnp.concatenate([matrix, root]))
            left, values, right = jnp.linalg.svd(
                jnp.nan_to_num(stacked), full_matrices=False
            )
            factors = _Factors(left[: len(matrix)], values, right, root)
            slopes = values * dot(residual, factors.left)
            slopes += dot(right, jnp.where(held, 0, pull))
            # Under this, a singular value is rounding.
            least = size * (4 * eps) ** 2 * jnp.maximum(values[0] ** 2, unit)
            wanted = jnp.maximum(sub.damping * unit, least)
            safe = self._safe_damping(sub, factors, slopes, wanted)
            damping = jnp.where(sub.is_last, least, safe)
            damping = jnp.where(last.turns == 0, damping, last.damping)
            # Each held unknown makes for its bound alone (Bertsekas 1982).
            alone = ratio(
                gradient, jnp.sum(matrix**2, 0) + jnp.sum(root**2, 0) + damping
            )
            direction = -jnp.where(
                held, alone, dot(slopes / (values**2 + damping), right)
            )
            steps = last.step[None] + jnp.outer(
                jnp.asarray(_SHORTENINGS, float), direction
            )
            steps = jnp.clip(steps, lower[None], upper[None])
            costs = jax.vmap(cost, (0, None))(steps, damping)
            best = jnp.argmin(costs)
            progress = jnp.maximum(last.cost - costs[best], 0)
            step = jnp.where(progress > 0, steps[best], last.step)
            is_finite &= last.is_finite
            lowest = jnp.minimum(last.cost, costs[best])
            return _Iterate(
                last.turns + 1,
                step,
                lowest,
                progress,
                damping,
                factors,
                held,
                is_finite,
            )

        def goes_on(last: _Iterate) -> Array:
            # Under this share of the gain, what is left is a hundredth of the step.
            gaining = last.progress > -1e-4 * last.cost
            return (last.turns == 0) | (gaining & (last.turns < self.most_turns))

        square, zero = jnp.zeros((size, size)), jnp.zeros(())
        factors = _Factors(jnp.zeros_like(matrix), here, square, square)
        first = _Iterate(
            jnp.int32(0), here, zero, zero, zero, factors, here != 0, jnp.array(True)
        )
        return jax.lax.while_loop(goes_on, turn, first)

    def _safe_damping(
        self, sub: Subproblem, factors: _Factors, slopes: Array, least: Array
    ) -> Array:
        """The least damping whose step is short, quiet and not too greedy."""
        dampings = least * jnp.asarray(_RAISES, float)
        values = factors.values[None]
        inverse = 1 / (values**2 + dampings[:, None])
        steps = slopes[None] * inverse
        noise = jnp.sum(dot(sub.errors, factors.left) ** 2, 0, keepdims=True)
        is_safe = jnp.mean(steps**2, 1) <= self.longest_step**2
        is_safe &= jnp.mean(noise * (values * inverse) ** 2, 1) <= self.most_jitter**2
        gains = jnp.sum(steps * slopes[None] - (values * steps) ** 2 / 2, 1)
        is_safe &= gains <= sub.most_gain
        return jnp.min(jnp.where(is_safe, dampings, dampings[-1]))


def _stretched(linear: Linear, found: _Iterate) -> Array:
    """The step without the curvature that the Jacobian's noise adds to each direction.

    That estimate is itself noisy, so it may lengthen a direction only fourfold.
    """
    if linear.errors is None:
        return found.step
    left, values, right, _ = found.factors
    images = dot(linear.errors, right.T)
    outside = jnp.sum(images**2, (0, 1)) - jnp.sum(dot(left.T, images) ** 2, (0, 1))
    added = jnp.clip(outside, 0, 0.75 * values**2)
    stretch = added / (values**2 - added + found.damping)
    return found.step + dot(stretch * dot(right, found.step), right)


def _blur(linear: Linear, found: _Iterate, move: Array) -> Array:
    """The Jacobian's noise turns a move, and shortens it by adding to the curvature."""
    if linear.errors is None:
        return jnp.asarray(jnp.nan, float)
    left, values, right, _ = found.factors
    curvatures, move = values**2 + found.damping, jnp.where(found.held, 0, move)
    images = dot(linear.errors, move)
    within = dot(images, left)
    turned = ratio(
        jnp.sum((within * (values / curvatures)[None]) ** 2), jnp.sum(move**2)
    )
    outside = jnp.maximum(jnp.sum(images**2) - jnp.sum(within**2), 0)
    curvature = jnp.sum(curvatures * dot(right, move) ** 2)
    # Noise adds to the curvature, so a bad Jacobian is worse than it looks.
    return turned + ratio(outside, jnp.maximum(curvature - outside, curvature / 4))


def _imbalance(sub: Subproblem, matrix: Array, prior: Prior, found: _Iterate) -> Array:
    """See `strength.py`."""
    if not sub.problem.chooses_strength:
        return jnp.ones(())
    left, values, right, root = found.factors
    inverse = 1 / (values**2 + found.damping)
    pull = dot(right, prior.near(found.step)[0])
    response = left * (values * inverse)[None]
    theirs, ours = response * sub.noise[:, None], dot(sub.errors, response)
    residual = sub.site.residual + dot(matrix, found.step)
    left_over = sub.errors - dot(ours * values[None], left.T)
    room = jnp.sum(sub.noise**2) - jnp.sum(
        theirs * left * values[None] * sub.noise[:, None]
    )
    variance = variance_for_strength(
        sub, jnp.sum(residual**2) - jnp.sum(left_over**2), room
    )
    draws = jnp.concatenate([jnp.sqrt(variance) * theirs, ours])
    return jnp.sum(dot(draws, dot(right, root.T)) ** 2) / jnp.sum(pull**2 * inverse)
