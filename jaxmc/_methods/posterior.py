"""The error bars and the verdict, at the end of a Gauss-Newton fit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jacobians.numerics import dot, norm, ratio, rounding
from .._problem import Problem
from .base import Outcome, Reason, first_of, is_far
from .covariance import Spread
from .linearization import Pool
from .noise import has_room, shown_variance
from .residuals import Loss, Weights, shown_noise
from .scales import distances_to_bounds
from .subproblem import Subproblem
from .svd import MOST_UNKNOWNS

# A square that one direction of noise rules passes this many times its mean about once
# in 16,000.
_RARE = 16.0
# A model whose slope changes by less across a bar is linear: its bar is right to 8 %.
_STRAIGHT = 0.01


class Ending(NamedTuple):
    """What the last step knows beside its subproblem.

    Attributes:
        first: The prediction at the start.
        gain: What one more step would gain, and `noise_gain` what our noise would.
        predict: With one key, and few photons.
    """

    weights: Weights
    first: Pool
    gain: Array
    noise_gain: Array
    predict: Callable[[Array], Array]


class _Bars(NamedTuple):
    """Deviations, in scales.

    Attributes:
        errors: From all causes, with the `remaining` step.
        ours: From our noise, and `theirs` from the data's and the priors'.
    """

    errors: Array
    correlation: Array | None
    ours: Array
    theirs: Array
    remaining: Array
    is_open: Array


def _bars(sub: Subproblem, spread: Spread, variance: Array, prior: Array) -> _Bars:
    remaining = (sub.moved(spread.remaining) - sub.point) / sub.scale
    parts = jax.vmap(jnp.multiply)(jnp.stack([1, variance, prior**2]), spread.parts)
    squares = jnp.diagonal(parts, 0, 1, 2) if parts.ndim == 3 else parts
    # A direction whose slope is noise may be off until it makes some move a large one.
    reach = jnp.max(jnp.abs(spread.loose) / sub.large[None], 1)
    loose = ratio(spread.loose, reach[:, None])
    rounded = (rounding() * sub.point / sub.scale) ** 2
    errors = jnp.sqrt(squares.sum(0) + rounded + remaining**2 + jnp.sum(loose**2, 0))
    correlation = None
    if parts.ndim == 3:
        covariance = (
            parts.sum(0) + jnp.outer(remaining, remaining) + dot(loose.T, loose)
        )
        correlation = ratio(ratio(covariance, errors[None]), errors[:, None])
    is_open = spread.is_open | (sub.norms == 0) | (norm(loose) > sub.large / 4)
    ours, theirs = jnp.sqrt(squares[0] + rounded), jnp.sqrt(squares[1] + squares[2])
    return _Bars(errors, correlation, ours, theirs, remaining, is_open)


def linearity_calls(problem: Problem) -> int:
    """Light needs no test: it is a product of the unknowns' effects."""
    return 0 if problem.model.simulations or problem.is_exact else 3


def _widened(sub: Subproblem, bars: _Bars, ending: Ending) -> _Bars:
    """For a model that is not linear across what our noise leaves of a bounded unknown.

    Faint light may show only 1 / x, as it does of a dark layer's absorption. Four bars
    of a share e then reach x / (1 - 4 e), as in Fieller's interval for a ratio.
    """
    problem = sub.problem
    if problem.is_exact:
        return bars
    room = distances_to_bounds(problem, sub.point)
    unsure = jnp.minimum(jnp.hypot(bars.ours, bars.remaining), _RARE**0.5 * bars.ours)
    shares = jnp.where(jnp.isfinite(room) & (sub.norms > 0), unsure / sub.large, 0)
    if linearity_calls(problem):
        move = jnp.minimum(jnp.minimum(shares, 1) * sub.large * sub.scale, room / 2)
        points = sub.point[None] + jnp.outer(jnp.array([-1.0, 0.0, 1.0]), move)
        values = jax.lax.map(ending.predict, points)
        low, middle, high = values * ending.weights.root[None]
        bend = norm(low + high - 2 * middle) - 4 * rounding() * norm(middle)
        shares = jnp.where(bend <= _STRAIGHT * norm(high - low), 0, shares)
    left = 1 - _RARE**0.5 * shares
    return bars._replace(
        errors=ratio(bars.errors, left), is_open=bars.is_open | (left <= 0)
    )


def conclude(sub: Subproblem, spread: Spread, ending: Ending) -> Outcome:
    problem, weights, data = sub.problem, ending.weights, sub.problem.data
    variance, noise = _variance(sub, spread), jnp.sum(sub.noise**2)
    bars = _widened(sub, _bars(sub, spread, variance, weights.prior), ending)
    is_free = problem.lower < problem.upper

    # A step that the data's noise explains is no accident, so it must be well inside.
    scores = ratio(bars.remaining**2, _RARE * bars.ours**2 + bars.theirs**2 / 4)
    # One cell of a large map, such as one on its bound with no noise, has no veto.
    scores = jnp.minimum(scores, MOST_UNKNOWNS + 1)
    is_moving = jnp.mean(scores, where=is_free & ~bars.is_open) > 1
    fitted = variance * jnp.maximum(noise - spread.room, 0)
    is_moving |= ending.gain > _RARE * ending.noise_gain + fitted / 8

    loss = Loss.of(sub.residual, sub.errors)
    squares = jnp.maximum(jnp.sum(sub.residual[: data.size] ** 2) - spread.left_over, 0)
    reference = (
        noise if data.noise_is_known else jnp.sum((weights.root * data.values) ** 2)
    )
    far = is_far(problem, squares - 4 * loss.error, reference)
    reason = first_of(
        (is_free.any() & ~jnp.any(is_free & (sub.norms > 0)), Reason.NO_DERIVATIVE),
        (far, Reason.FAR),
        (_is_worse(sub, ending, loss), Reason.WORSE),
        (is_moving, Reason.UNSETTLED),
        (_could_be_closer(sub, weights, loss), Reason.INEXACT),
        otherwise=Reason.CONVERGED,
    )
    # With no room to show the data's noise, what is left of them stands in for it.
    theirs = spread.parts[1] * jnp.where(variance > 0, variance, squares / noise)
    theirs = jnp.diag(theirs) if theirs.ndim == 2 else theirs
    is_swamped = theirs > jnp.maximum(sub.large, bars.ours) ** 2
    errors = jnp.where(bars.is_open, jnp.inf, bars.errors * sub.scale)
    return Outcome(
        reason=reason,
        misfit=jnp.sqrt(squares / jnp.where(reference > 0, reference, 1)),
        strength=sub.strength,
        errors=jnp.where(far, jnp.nan, jnp.where(is_free, errors, 0)),
        correlation=bars.correlation,
        is_amplified=(jnp.mean(is_swamped, dtype=float) > 0.01) & ~far,
        is_unseen=is_free & (sub.norms == 0),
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
