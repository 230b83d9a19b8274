"""The Poisson likelihood of photon counts."""

from __future__ import annotations  # `help` then shows the short names

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._checks import NONNEGATIVE, require
from .loss import like_prediction, two_predictions

# Under this fraction of its count, the logarithm of a prediction goes on as a straight
# line. A bin that no simulated photon reached then has a finite loss and gradient.
_LINEAR_BELOW = 0.01


def poisson_loss(
    key: PRNGKeyArray,
    forward: Callable[[PRNGKeyArray, Any, Any], Any],
    params: Any,
    data: Any,
    n_photons: Any,
) -> Array:
    """The negative log-likelihood of counts, `sum(f - data - data * log(f / data))`.

    **It is biased**, as no finite sample gives a logarithm without bias. If a
    prediction `f` from `n_photons` has relative variance `v`, its term is too high
    by about `data * v / 2`, and a descent ends with `f` too high by the fraction
    `2 * v`. Both fall as `1 / n_photons`. As in `least_squares`, the model's
    derivative and the factor on it come from independent halves of the photons.

    Args:
        key: A JAX key.
        forward: An unbiased model of the expected counts, background included.
        params: Passed to `forward`.
        data: The counts, in the shape of its result.
        n_photons: Shared between two calls of `forward`.

    Example:
        ```python
        def expected(key, x, n_photons):  # A cheap stand-in for a light model.
            return x + jax.random.normal(key) / n_photons**0.5


        key, x, counts = jax.random.key(0), 50.0, 100.0
        slope = jax.grad(jaxmc.poisson_loss, 2)(key, expected, x, counts, 1e4)
        assert abs(slope + 1) < 0.1
        ```
    """
    first, second = two_predictions(key, forward, params, n_photons)
    terms = map(
        _term,
        map(jnp.asarray, jax.tree.leaves(first)),
        map(jnp.asarray, jax.tree.leaves(second)),
        like_prediction("data", data, first),
    )
    return jnp.asarray(sum(terms))


def _term(first: Array, second: Array, counts: Array) -> Array:
    if counts.shape != first.shape:
        raise ValueError(
            f"`data` has shape {counts.shape}, but `forward` returns {first.shape}."
        )
    require("data", counts, NONNEGATIVE)
    spoiler = jnp.where(counts >= 0, 1, jnp.nan)  # traced counts cannot raise
    divisor = jnp.where(counts > 0, counts, 1)

    def slope(prediction: Array) -> Array:
        return 1 - jnp.sign(counts) / jnp.maximum(prediction / divisor, _LINEAR_BELOW)

    one, other = jax.lax.stop_gradient((first, second))
    mean = (one + other) / 2
    ratio = jnp.maximum(mean / divisor, _LINEAR_BELOW)
    logarithm = jnp.log(ratio) + (mean / divisor - ratio) / _LINEAR_BELOW
    value = mean - counts - counts * logarithm
    # Zero in value, and the carrier of the gradient.
    crossed = ((first - one) * slope(other) + (second - other) * slope(one)) / 2
    return jnp.sum(spoiler * (value + crossed))
