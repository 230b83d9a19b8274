"""How the Gauss-Newton methods share out their budget."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._count import PhotonCount
from .._problem import Problem
from .sample import SMALLEST_SAMPLE

# Kept back to evaluate the point that is returned. It adds under 2 % to the error bars.
_LAST_SHARE = 1 / 32
# The largest sample: what a crash may lose, and the wait for Ctrl-C. A vast budget
# gets larger ones, or it would take too many steps.
_LARGEST_SHARE, _LONGEST_STEP, _MOST_LARGE_STEPS = 1 / 8, 2.0**23, 1000


class Plan(NamedTuple):
    """The photons of one step.

    Attributes:
        sample: For the prediction.
        jacobian: For derivatives, which in need may take `most`.
        is_last: Whether it only evaluates the point that is returned.
    """

    sample: Array
    jacobian: Array
    most: Array
    is_last: Array


def largest_sample(problem: Problem) -> Array:
    budget = problem.photons.rounded()
    size = jnp.clip(_LONGEST_STEP, budget / _MOST_LARGE_STEPS, budget * _LARGEST_SHARE)
    return jnp.maximum(size, SMALLEST_SAMPLE)


def plan(
    problem: Problem,
    photons_left: PhotonCount,
    size: Array,
    wanted: Array,
    fewest: int,
    grain: Array,
) -> Plan:
    """Fits a sample of `size`, and the `wanted` photons of a Jacobian, into the rest.

    Args:
        fewest: The least that a Jacobian costs, if it costs any.
        grain: Multiplies that, and the smallest sample.
    """
    smallest, cheapest = grain * SMALLEST_SAMPLE, grain * fewest
    least = smallest + cheapest
    size = jnp.maximum(size, smallest)
    wanted = jnp.where(wanted > 0, jnp.maximum(wanted, cheapest), 0)
    # Rounded down by more than float32 could have rounded it up.
    left = photons_left.rounded()
    left = jnp.maximum(jnp.floor(left * (1 - 2.0**-20)), least)
    reserve = jnp.maximum(_LAST_SHARE * problem.photons.rounded(), 2 * least)
    reserve = jnp.minimum(reserve, jnp.maximum(largest_sample(problem), 2 * least))
    is_last = left < 1.25 * reserve + least
    room = jnp.where(is_last, left, left - reserve)
    takes_all = is_last | (room < 1.25 * (size + wanted))
    shrunk = jnp.maximum(wanted * room / (size + wanted), jnp.minimum(wanted, room / 3))
    shrunk = jnp.clip(shrunk, cheapest, room - smallest)
    jacobian = jnp.where(takes_all & (wanted > 0), jnp.floor(shrunk), wanted)
    sample = jnp.where(takes_all, room - jacobian, size)
    # Retries may take a tenth of what is left.
    return Plan(sample, jacobian, jacobian + (room - sample - jacobian) / 10, is_last)
