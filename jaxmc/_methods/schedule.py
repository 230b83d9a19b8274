"""How the Gauss-Newton methods share out their budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._jacobians import Allowance
from .._jacobians.estimate import Estimate, estimate, split
from .._problem import Problem

# Of a prediction, so that it shows its own noise.
FEWEST_BATCHES = 4
# For one walk: a smaller one spends most of its time waiting for its last photon.
_EFFICIENT_WALK = 512
# Shares of the budget. The first sample leaves room for a hundred steps of search.
# The largest is what a crash may lose. The last evaluates the point that is returned,
# and adds under 2 % to the error bars.
_FIRST, _LARGEST, _LAST = 1 / 4096, 1 / 8, 1 / 32
# The wait for Ctrl-C, unless a vast budget would then take too many steps.
_LONGEST_STEP, _MOST_LARGE_STEPS = 2.0**23, 1000


class Plan(NamedTuple):
    """The photons of one step.

    Attributes:
        sample: For the prediction.
        jacobian: For derivatives.
        is_last: Whether it only evaluates the point that is returned.
    """

    sample: Array
    jacobian: Allowance
    is_last: Array


def least_call(problem: Problem) -> int:
    """Enough for a `forward` that shares them among its walks, if about equally."""
    return 1 if problem.is_exact else max(16, 4 * problem.model.walks)


def first_sample(problem: Problem) -> Array:
    """Under a photon for each datum or unknown, a step's algebra is all of its work."""
    budget, size = problem.photons.rounded(), max(problem.data.size, problem.start.size)
    return jnp.minimum(
        jnp.clip(size, budget * _FIRST, budget / 128), largest_sample(problem)
    )


def largest_sample(problem: Problem) -> Array:
    budget = problem.photons.rounded()
    return jnp.clip(_LONGEST_STEP, budget / _MOST_LARGE_STEPS, budget * _LARGEST)


def is_large(problem: Problem, photons: Array) -> Array:
    """Whether their noise is within a few times that of the whole budget."""
    return photons >= _LAST * problem.photons.rounded()


def exact_plan(photons_left: PhotonCount, calls: int, is_there: Array) -> Plan:
    """For a model with no noise, whose budget counts calls and need not be spent."""
    one, left = jnp.ones(()), photons_left.rounded()
    allowance = Allowance(calls * one, left / 2, one, one)
    return Plan(one, allowance, is_there | (left < 4 * (1 + calls)))


def sample(
    problem: Problem, key: PRNGKeyArray, point: Array, plan: Plan, like: Estimate
) -> tuple[Estimate, PhotonCount]:
    """The prediction of a plan, and its exact cost."""
    batches, size = split(plan.sample, FEWEST_BATCHES, plan.jacobian.efficient_call)
    batches = jnp.int32(1) if problem.is_exact else batches

    def batch(index: Array) -> Array:
        return problem.predict(jax.random.fold_in(key, index), point, size)

    fresh = estimate(batch, batches, size.astype(float), like)
    return fresh, PhotonCount.of(size).times(batches)


def plan(
    problem: Problem,
    photons_left: PhotonCount,
    size: Array,
    wanted: Array,
    calls: int,
    least: Array,
) -> Plan:
    """Fits a sample of `size`, and the `wanted` photons of a Jacobian, into the rest.

    Args:
        calls: The fewest of a Jacobian.
        least: The fewest photons of a call.
    """
    smallest, cheapest = least * FEWEST_BATCHES, least * calls
    step = smallest + cheapest
    size = jnp.maximum(jnp.minimum(size, largest_sample(problem)), smallest)
    wanted = jnp.where(wanted > 0, jnp.maximum(wanted, cheapest), 0)
    # Rounded down by more than float32 could have rounded it up.
    left = jnp.maximum(jnp.floor(photons_left.rounded() * (1 - 2.0**-20)), step)
    reserve = jnp.minimum(_LAST * problem.photons.rounded(), largest_sample(problem))
    reserve = jnp.maximum(reserve, 2 * step)
    is_last = left < 1.25 * reserve + step
    room = jnp.where(is_last, left, left - reserve)
    takes_all = is_last | (room < 1.25 * (size + wanted))
    shrunk = jnp.clip(wanted * room / (size + wanted), cheapest, room - smallest)
    jacobian = jnp.where(takes_all & (wanted > 0), jnp.floor(shrunk), wanted)
    sample = jnp.where(takes_all, room - jacobian, size)
    efficient = jnp.maximum(least, first_sample(problem) / FEWEST_BATCHES)
    efficient = jnp.maximum(efficient, _EFFICIENT_WALK * max(problem.model.walks, 1))
    most = jacobian + (room - sample - jacobian) / 10  # for retries
    return Plan(sample, Allowance(jacobian, most, least, efficient), is_last)
