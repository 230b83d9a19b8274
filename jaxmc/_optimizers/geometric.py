"""A prescribed schedule of sample sizes, which needs no tests."""

import math
from typing import Any

import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from .arguments import positive_number, sample_size_range
from .state import SampleSizeState, count_step, enlarged, initial_state


def geometric_sample_size(
    *, initial_sample_size: float, growth: float, max_sample_size: float = 1e9
) -> optax.GradientTransformationExtraArgs:
    """Gives step k the sample size `initial_sample_size * growth**k`, rounded.

    It leaves the gradient alone and draws none of its own, so chain it with any
    optimizer and step schedule. `update` needs neither `key` nor `grad_fn`.

    Args:
        initial_sample_size: `n_photons` of the first gradient.
        growth: The factor from one step to the next; 1 keeps the sample size fixed.
        max_sample_size: The sample size grows no further.
    """
    initial, largest = sample_size_range(initial_sample_size, max_sample_size)
    # The logarithm is taken in double precision, since `growth` is close to 1.
    rate = math.log(positive_number("growth", growth))
    if rate < 0:
        raise ValueError(f"`growth` must be at least 1, not {growth}.")

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **ignored: Any
    ) -> tuple[PyTree, SampleSizeState]:
        state = count_step(state)
        extra = jnp.round(initial * jnp.expm1(rate * state.steps_taken.astype(float)))
        return updates, state._replace(sample_size=enlarged(initial, extra, largest))

    return optax.GradientTransformationExtraArgs(
        lambda params: initial_state(initial), update
    )
