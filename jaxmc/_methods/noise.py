"""What noise does to a step, and how much of it the residuals show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._jacobians.numerics import dot, ratio, white
from .subproblem import AbstractSystem, Solution, Subproblem


class Response(NamedTuple):
    """Attributes:
    gain: What our noise alone would gain, with that of the Jacobian.
    ours: Rows of steps from it, whose outer products sum to their covariance.
    theirs: Likewise from the data's noise, at a factor of 1.
    left_over: The sum of squares of our noise that no unknown absorbs.
    room: The same of the data's.
    roughness: `E[v^T P v]` for the steps v from each of the two.
    pull: `g^T H^-1 g` for the penalty's gradient g.
    """

    gain: Array
    ours: Array
    theirs: Array
    left_over: Array
    room: Array
    roughness: Array
    pull: Array


def respond(
    key: PRNGKeyArray,
    system: type[AbstractSystem],
    sub: Subproblem,
    surprise: Array,
    radius: Array,
) -> tuple[Response, Solution]:
    """Solves with noise for data. Also undoes a `surprise`, within `radius`.

    They share one loop, since each would compile the Jacobian's products anew.
    """
    problem, zeros = sub.problem, jnp.zeros_like(sub.point)
    pull, curvature = sub.penalty
    here = system.of(sub, curvature, sub.is_free)
    count = min(system.draws, max(2**22 // surprise.size, 1))
    errors, size = sub.linear.errors, problem.data.size
    lengths = len(sub.errors), surprise.size, 0 if errors is None else len(errors)
    noise = white(key, count, sum(lengths)) / count**0.5
    ours, theirs, jacobians = jnp.split(noise, np.cumsum(lengths[:2]), 1)

    none = jnp.zeros((count, zeros.size))
    data, direct = [-surprise[None], dot(ours, sub.errors)], [zeros[None], none]
    if errors is not None:
        rest = sub.residual + here.solve(-sub.residual, -pull).image
        direct[1] = dot(jacobians, dot(rest, errors))
    if problem.chooses_strength or not problem.data.noise_is_known:
        data, direct = [*data, theirs * sub.noise[None]], [*direct, none]
    if problem.chooses_strength:
        data, direct = [*data, 0 * surprise[None]], [*direct, pull[None]]
    rows = jnp.concatenate(data)
    radii = jnp.full(len(rows), jnp.inf).at[0].set(radius)
    found = here.solve_each(rows, jnp.concatenate(direct), radii)

    first, second = slice(1, 1 + count), slice(1 + count, 1 + 2 * count)
    rough = jnp.sum(found.step * (found.stiff - jax.vmap(sub.damped)(found.step)), 1)
    response = Response(
        gain=found.gain[first].sum(),
        ours=found.step[first],
        theirs=found.step[second],
        left_over=jnp.sum((rows - found.image)[first, :size] ** 2),
        room=jnp.sum(((rows - found.image) * rows)[second, :size]),
        roughness=jnp.stack([rough[first].sum(), rough[second].sum()]),
        pull=2 * found.gain[-1],
    )
    return response, Solution(*(x[0] for x in found))


def shown_variance(sub: Subproblem, excess: Array, room: Array) -> Array:
    """The square of the factor on `sub.noise` that the residuals show.

    It is the `excess` of their squares over our own noise, divided by the `room` that
    the fit leaves: its degrees of freedom. With none, the data are taken as exact.
    """
    return jnp.where(has_room(sub, room), ratio(jnp.maximum(excess, 0), room), 0)


def has_room(sub: Subproblem, room: Array) -> Array:
    """For at least half of a datum."""
    problem = sub.problem
    spare = (
        problem.data.count + problem.prior_size - jnp.sum(sub.norms > 0, dtype=float)
    )
    least = jnp.min(sub.noise, where=sub.noise > 0, initial=1) ** 2
    is_loose = (spare > 0) | problem.has_penalty | (room > jnp.sum(sub.noise**2) / 2)
    return (room > least / 2) & is_loose
