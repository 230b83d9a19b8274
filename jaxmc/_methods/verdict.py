"""Whether a Gauss-Newton fit has reached its data, and whether it has converged."""

import jax.numpy as jnp
from jaxtyping import Array

from .._problem import Problem
from .base import Outcome, Reason, first_of, is_far
from .sample import Sample
from .subproblem import Review
from .weighting import Weighting, loss_of

# A sum of squares that one direction of noise rules passes this many times its mean
# about once in 16,000.
_RARE = 16.0
# The share of single data that may pass it, since their noise is roughly known.
_MOST_STRAYS = 0.002


def verdict(
    problem: Problem,
    weighting: Weighting,
    pooled: Sample,
    evaluated: Sample,
    review: Review,
    strength: Array,
) -> Outcome:
    """Judges the point of `evaluated`, which `review` describes from `pooled`."""
    data = problem.data
    found, errors = (
        weighting.residual(data, evaluated.mean),
        weighting.errors(evaluated),
    )
    own, pooled_errors = loss_of(found, errors), weighting.errors(pooled)
    rounding = weighting.loss_of_rounding
    # The evaluation must bear out the linear model, up to our noise and a little of
    # the residual itself. If it does not, it is all that is known.
    surprise = 0.5 * jnp.sum((found - review.residual) ** 2)
    is_borne_out = surprise <= _RARE * (own.noise + rounding) + 0.01 * own.value
    modeled = loss_of(review.residual, pooled_errors)
    squares = jnp.sum(review.residual**2) - review.left_over
    squares = jnp.where(is_borne_out, squares, 2 * own.value)
    doubt = 4 * jnp.where(is_borne_out, modeled.error, own.error)  # two of its errors
    unit = weighting.noise if data.noise_is_known else weighting.root * data.values
    reference = jnp.sum(unit**2)

    at_rest = review.is_stationary & is_borne_out
    far = is_far(problem, squares - doubt, reference)
    inexact = _could_be_closer(
        problem, weighting, pooled, review, modeled.noise + rounding
    )
    reason = first_of(
        (far, Reason.FAR),
        (~at_rest, Reason.UNSETTLED),
        (inexact, Reason.INEXACT),
        otherwise=Reason.CONVERGED,
    )
    return Outcome(
        reason=reason,
        misfit=jnp.sqrt(
            jnp.maximum(squares, 0) / jnp.where(reference > 0, reference, 1)
        ),
        strength=strength,
        errors=jnp.where(far, jnp.nan, review.errors),
        correlation=review.correlation,
        is_amplified=review.is_amplified & ~far,
    )


def _could_be_closer(
    problem: Problem, weighting: Weighting, pooled: Sample, review: Review, noise: Array
) -> Array:
    """Whether a model with an unknown for each datum misses them by more than noise."""
    data = problem.data
    # Data of a sign that the model never has are noise, which it is right not to fit.
    signs = jnp.sign(data.values)
    is_noise = jnp.concatenate(
        [
            jnp.where(
                signs[leaf] > 0,
                jnp.all(pooled.mean[leaf] <= 0),
                jnp.all(pooled.mean[leaf] >= 0),
            )
            & (signs[leaf] != 0)
            & jnp.any(pooled.mean[leaf] != 0)
            for leaf, _ in data.leaves
        ]
    )
    squares = jnp.where(is_noise, 0, review.residual**2)
    # Each datum's own noise, and its share of all of ours, which the fit spreads about.
    each = (weighting.root * pooled.deviation) ** 2 + 2 * noise / data.count
    allowed = _RARE * noise
    if data.noise_is_known:
        each += weighting.noise**2
        allowed += (data.count + 3 * jnp.sqrt(2 * data.count)) / 2  # three deviations
    # In a map, a few wrong cells would be lost in the noise of the rest.
    strays = jnp.sum(squares > _RARE * each, where=pooled.mean != 0).astype(float)
    misses = (squares.sum() / 2 > allowed) | (strays > _MOST_STRAYS * data.count + 1)
    unknowns = jnp.sum(problem.lower < problem.upper).astype(float)
    is_plain = (not problem.has_penalty) | (problem.strength == 0)
    return is_plain & (data.count <= unknowns) & misses
