"""The error bars and the verdict, at the end of a Gauss-Newton fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.numerics import dot, norm, ratio, rounding
from .base import Outcome, Reason, first_of, is_far
from .covariance import Spread
from .linearization import Pool
from .noise import has_room, shown_variance
from .residuals import Loss, Weights, shown_noise
from .subproblem import Subproblem

# A square that one direction of noise rules passes this many times its mean about once
# in 16,000.
_RARE = 16.0


class Ending(NamedTuple):
    """What the last step knows beside its subproblem.

    Attributes:
        first: The prediction at the start.
        gain: What one more step would gain, and `noise_gain` what our noise would.
    """

    weights: Weights
    first: Pool
    gain: Array
    noise_gain: Array


def conclude(sub: Subproblem, spread: Spread, ending: Ending) -> Outcome:
    problem, weights = sub.problem, ending.weights
    data, size = problem.data, problem.data.size
    remaining = (sub.moved(spread.remaining) - sub.point) / sub.scale
    variance = _variance(sub, spread)
    factors = jnp.stack([1, variance, ending.weights.prior**2])
    parts = jnp.tensordot(jnp.diag(factors), spread.parts, 1, precision="highest")
    is_dense = parts.ndim == 3
    ours, theirs, priors = jnp.sqrt(jnp.diagonal(parts, 0, 1, 2) if is_dense else parts)
    ours = jnp.hypot(ours, rounding() * jnp.abs(sub.point) / sub.scale)
    large = sub.large
    typical = jnp.sqrt(
        (variance * jnp.sum(sub.noise**2) + jnp.sum(sub.errors**2)) / data.count
    )
    reach = jnp.max(jnp.abs(spread.loose) / large[None], 1)
    loose = spread.loose * jnp.maximum(ratio(1, reach), typical)[:, None]
    errors = norm(jnp.stack([ours, theirs, priors, remaining, norm(loose)]))
    correlation = None
    if is_dense:
        covariance = (
            parts.sum(0) + jnp.outer(remaining, remaining) + dot(loose.T, loose)
        )
        correlation = ratio(ratio(covariance, errors[None]), errors[:, None])

    is_fixed = problem.lower == problem.upper
    is_unseen = (sub.norms == 0) & ~is_fixed
    is_open = (spread.is_open | is_unseen | (norm(loose) > large / 4)) & ~is_fixed
    counts = ~is_open & ~is_fixed

    def mean(values: Array) -> Array:
        return ratio(
            jnp.sum(values, where=counts, dtype=float), counts.sum(dtype=float)
        )

    # A step that the data's noise explains is no accident, so it must be well inside it.
    allowed = _RARE * ours**2 + (theirs**2 + priors**2) / 4
    fitted = variance * jnp.maximum(jnp.sum(sub.noise**2) - spread.room, 0)
    is_at_rest = (mean(ratio(remaining**2, allowed)) <= 1) & (
        ending.gain <= _RARE * ending.noise_gain + fitted / 8
    )

    loss = Loss.of(sub.residual, sub.errors)
    squares = jnp.sum(sub.residual[:size] ** 2) - spread.left_over
    unit = weights.noise if data.noise_is_known else weights.root * data.values
    reference = jnp.sum(unit**2)
    far = is_far(problem, squares - 4 * loss.error, reference)
    reason = first_of(
        (is_unseen.any() & jnp.all(is_unseen | is_fixed), Reason.NO_DERIVATIVE),
        (far, Reason.FAR),
        (_is_worse(sub, ending, loss), Reason.WORSE),
        (~is_at_rest, Reason.UNSETTLED),
        (_could_be_closer(sub, weights, loss), Reason.INEXACT),
        otherwise=Reason.CONVERGED,
    )
    is_swamped = theirs > jnp.maximum(large, ours)
    return Outcome(
        reason=reason,
        misfit=jnp.sqrt(
            jnp.maximum(squares, 0) / jnp.where(reference > 0, reference, 1)
        ),
        strength=sub.strength,
        errors=jnp.where(far, jnp.nan, jnp.where(is_open, jnp.inf, errors * sub.scale)),
        correlation=correlation,
        is_amplified=(jnp.mean(is_swamped, dtype=float) > 0.01) & ~far,
        is_unseen=is_unseen,
        widening=jnp.sqrt(variance) if data.noise_is_known else jnp.ones(()),
    )


def _variance(sub: Subproblem, spread: Spread) -> Array:
    """The square of the factor on the data's noise.

    A stated noise is raised by Birge's ratio, if chi-square is two deviations too high.
    """
    size = sub.problem.data.size
    rest = spread.rest[:size]
    excess = jnp.sum(rest**2) - spread.left_over
    shown = shown_variance(sub, excess, spread.room)
    if not sub.problem.data.noise_is_known:
        return shown
    products = dot(sub.errors, sub.errors.T)
    each = sub.noise**2 * (sub.noise**2 + 2 * jnp.sum(sub.errors**2, 0))
    share = ratio(spread.room, jnp.sum(sub.noise**2))
    deviation = jnp.sqrt(2 * share * (each.sum() + jnp.sum(products**2)))
    is_high = has_room(sub, spread.room) & (excess > spread.room + 2 * deviation)
    return jnp.where(is_high, shown, 1)


def _is_worse(sub: Subproblem, ending: Ending, loss: Loss) -> Array:
    """Whether the objective is higher than at the start, by more than noise."""
    problem, weights = sub.problem, ending.weights
    first = weights.loss(problem.data, ending.first.prediction)
    penalties = jax.lax.map(
        problem.penalty, jnp.stack([ending.first.center, sub.point])
    )
    prior = jnp.sum((weights.prior * problem.prior(ending.first.center)) ** 2) / 2
    before = first.value + prior + sub.strength * penalties[0]
    after = loss.value + sub.strength * penalties[1]
    noise = (
        4 * jnp.hypot(first.error, loss.error) + first.noise + _RARE * ending.noise_gain
    )
    # The weights move with the prediction, so the start may be better by a little.
    return after > before + noise + jnp.abs(before) / sub.problem.data.count


def _could_be_closer(sub: Subproblem, weights: Weights, loss: Loss) -> Array:
    """Whether a model with an unknown for each datum misses them by more than noise."""
    problem, data = sub.problem, sub.problem.data
    allowed = _RARE * (loss.noise + weights.loss_of_rounding)
    allowed += jnp.sum((weights.root * shown_noise(data)) ** 2) / 2
    if data.noise_is_known:
        allowed += (data.count + 3 * jnp.sqrt(2 * data.count)) / 2  # three deviations
    unknowns = jnp.sum(problem.lower < problem.upper, dtype=float)
    is_plain = (not problem.has_penalty) | (problem.strength == 0)
    is_square = data.count + problem.prior_size <= unknowns
    return is_plain & is_square & (loss.value > allowed)
