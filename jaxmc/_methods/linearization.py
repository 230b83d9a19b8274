"""Builds a step's subproblem from a prediction and its Jacobian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._jacobians import Linear, Site
from .._jacobians.estimate import Estimate
from .._jacobians.numerics import norm, ratio, white
from .._problem import Problem
from .residuals import Loss, Weights
from .scales import joint_step, large_steps, scales
from .settings import Settings
from .strength import first_strength
from .subproblem import Penalty, Subproblem

# They give the norm of a column to a quarter.
_PROBES = 8


class Pool(NamedTuple):
    """Samples at nearby points, which average to one at their mean point."""

    prediction: Estimate
    center: Array

    def including(self, older: "Pool", share: Array) -> "Pool":
        faded = older.prediction.faded(share)
        both = self.prediction.including(faded)
        move = faded.photons / both.photons * (older.center - self.center)
        return Pool(both, self.center + move)


def with_prior(problem: Problem, rows: Array, value: Any = 0.0) -> Array:
    """Appends an entry for each of the prior's residuals."""
    shape = *rows.shape[:-1], problem.prior_size
    return jnp.concatenate([rows, jnp.full(shape, value, float)], -1)


def site_of(
    problem: Problem,
    point: Array,
    scale: Array,
    prediction: Array,
    weights: Weights,
    fell_short: Array,
) -> Site:
    slope = weights.slope(prediction)
    return Site(
        point=point,
        scale=scale,
        prediction=prediction,
        deviation=ratio(weights.ours, slope),
        latest=prediction,
        knee=weights.knee,
        size=jnp.hypot(problem.data.modulus(prediction), weights.knee),
        slope=slope,
        residual=weights.residual(problem.data, prediction),
        fell_short=fell_short,
    )


def subproblem(
    key: PRNGKeyArray,
    problem: Problem,
    site: Site,
    linear: Linear,
    pool: Pool,
    weights: Weights,
    last: tuple[Array, Array],
    along: Array,
    settings: Settings,
) -> tuple[Subproblem, Array, Array]:
    """Also the norms behind its scales, and the predictions' slope `along` a move.

    Args:
        linear: The predictions' Jacobian.
        last: Those norms as they were, and the strength: NaN if it is to be guessed.
    """
    data, point, keys = problem.data, site.point, jax.random.split(key, 3)
    moves = jnp.stack([point - pool.center, along])
    carried, slopes = jax.lax.map(linear.push, moves)
    residual = site.residual + site.slope * carried
    residual = jnp.concatenate([residual, weights.prior * problem.prior(point)])
    errors = with_prior(problem, weights.errors(pool.prediction))
    linear = _with_prior_rows(problem, linear, point)
    slope = with_prior(problem, site.slope, weights.prior)
    relative = with_prior(problem, jnp.where(data.used, 1 / site.size, 0), 1.0)
    rows = jnp.stack([relative, slope, slope * with_prior(problem, weights.ours)])
    (norms, weighted, noisy), gradient = linear.probed(
        white(keys[0], _PROBES, residual.size), rows, slope * residual
    )
    norms = jnp.maximum(norms, settings.scale_memory * last[0])
    scale = scales(problem, point, norms, settings)
    large = large_steps(problem, point, scale, norms)

    # Without a bound, an unknown's size may be only an offset, as a position's is.
    is_bounded = jnp.isfinite(problem.lower) | jnp.isfinite(problem.upper)
    allowed = jnp.where(is_bounded, large, joint_step(problem, norms))

    strength = last[1]
    if problem.chooses_strength:
        ours = 2 * Loss.of(residual, errors).noise / data.count
        guess = first_strength(
            problem, keys[1], point, scale, 1.0 if data.noise_is_known else ours
        )
        strength = jnp.where(strength > 0, strength, guess)
    penalty, stiffness = Penalty.near(problem, point, scale, strength), 0 * scale
    if penalty.curvature is not None:
        # The norms of a sparse matrix's rows, from 16 probes, are about its diagonal.
        stiffness = (
            norm(jax.lax.map(penalty.curvature, white(keys[2], 16, point.size))) / 4
        )
    sub = Subproblem(
        problem=problem,
        point=point,
        scale=scale,
        large=large,
        linear=linear.scaled(slope, scale),
        norms=weighted * scale,
        residual=residual,
        errors=errors,
        noise=with_prior(problem, weights.noise),
        strength=strength,
        penalty=penalty,
        stiffness=stiffness,
        gradient=scale * gradient + penalty.pull,
        # Noise of the size n moves a direction by at most n / (2 F).
        damping=ratio(noisy, 2 * settings.jitter * allowed * weighted),
    )
    return sub, norms, slopes


def _with_prior_rows(problem: Problem, linear: Linear, point: Array) -> Linear:
    if not problem.prior_size:
        return linear
    size, (_, push) = problem.data.size, jax.linearize(problem.prior, point)
    if linear.matrix is None:
        pull = jax.linear_transpose(push, point)
        return Linear(
            lambda x: jnp.concatenate([linear.push(x), push(x)]),
            lambda y: linear.pull(y[:size]) + pull(y[size:])[0],
        )
    rows, errors = jax.vmap(push)(jnp.eye(point.size)).T, linear.errors
    if errors is not None:
        errors = jnp.pad(errors, ((0, 0), (0, len(rows)), (0, 0)))
    return Linear.of(jnp.concatenate([linear.matrix, rows]), errors)
