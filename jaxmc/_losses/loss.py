"""A least-squares loss that Monte Carlo noise does not bias."""

from __future__ import annotations  # `help` then shows the short names

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._checks import FINITE, NONNEGATIVE, as_floats, as_key, halves, require
from .._internals.tracing import is_compiling, is_traced


def like_prediction(name: str, values: Any, prediction: Any) -> list[Array]:
    """One array of `values` for each of the prediction. A list may be an array."""
    structure: Any = jax.tree.structure(prediction)
    try:
        parts = structure.flatten_up_to(values)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{name}` must have the structure that `forward` returns: {structure}."
        ) from None
    return [as_floats(name, part) for part in parts]


def _weights_like(weights: Any, prediction: Any) -> list[Array]:
    predicted = jax.tree.leaves(prediction)
    weights = 1.0 if weights is None else weights
    if jax.tree.leaves(weights) and jnp.isscalar(weights):
        return [as_floats("weights", weights)] * len(predicted)
    return like_prediction("weights", weights, prediction)


def _term(first: Array, second: Array, data: Array, weights: Array) -> Array:
    if data.shape != first.shape:
        raise ValueError(
            f"`data` has shape {data.shape}, but `forward` returns {first.shape}."
        )
    require("weights", weights, NONNEGATIVE)
    with jax.ensure_compile_time_eval():
        try:
            weights = jnp.broadcast_to(weights, data.shape)
        except ValueError:
            raise ValueError(
                f"`weights` has shape {weights.shape}, but `data` has {data.shape}."
            ) from None
        data = jnp.where((weights == 0) & ~jnp.isfinite(data), 0, data)
    require("data", data, FINITE)
    spoiler = jnp.where(weights >= 0, 1, jnp.nan)  # traced weights cannot raise
    return 0.5 * jnp.sum(spoiler * weights * (first - data) * (second - data))


def two_predictions(
    key: PRNGKeyArray,
    forward: Callable[[PRNGKeyArray, Any, Any], Any],
    params: Any,
    n_photons: Any,
) -> tuple[Any, Any]:
    """Independent predictions, from half of the photons each."""
    keys, counts = jax.random.split(as_key(key)), halves(n_photons)
    if not callable(forward):
        raise TypeError(
            "`forward` must be a function (key, params, n_photons), not "
            f"{type(forward).__name__}. It comes before `params`."
        )
    # A loop compiles the model once. Plain counts stay plain, so that faults can raise.
    if is_traced(counts):
        both = jax.lax.map(
            lambda half: forward(half[0], params, half[1]), (keys, jnp.stack(counts))
        )
    elif counts[0] == counts[1] and is_compiling():
        both = jax.lax.map(lambda key: forward(key, params, counts[0]), keys)
    else:
        return forward(keys[0], params, counts[0]), forward(keys[1], params, counts[1])
    first, second = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
    return first, second


def least_squares(
    key: PRNGKeyArray,
    forward: Callable[[PRNGKeyArray, Any, Any], Any],
    params: Any,
    data: Any,
    n_photons: Any,
    weights: Any = None,
) -> Array:
    """An estimate of `0.5 * sum(weights * (forward - data)**2)` for the exact model.

    Squaring one noisy residual would add its variance to the loss, and pull a fit
    toward quiet models. This multiplies two independent residuals, so its value and
    gradient are unbiased. Near the solution the value can be negative.

    Args:
        key: A JAX key.
        forward: An unbiased model, `forward(key, params, n_photons)`. It returns an
            array, or any pytree of them.
        params: Passed to `forward`.
        data: In the shape of its result.
        n_photons: Shared between two calls of `forward`.
        weights: A scalar, or values that broadcast to `data`. Where one is 0, the
            datum may be NaN.

    Example:
        ```python
        def forward(key, x, n_photons):  # A cheap stand-in for a light model.
            return x + jax.random.normal(key) / n_photons**0.5


        key, x, data = jax.random.key(0), 1.0, 3.0
        slope = jax.grad(jaxmc.least_squares, 2)(key, forward, x, data, 1e4)
        assert abs(slope + 2) < 0.1
        ```
    """
    first, second = two_predictions(key, forward, params, n_photons)
    terms = map(
        _term,
        map(jnp.asarray, jax.tree.leaves(first)),
        jax.tree.leaves(second),
        like_prediction("data", data, first),
        _weights_like(weights, first),
    )
    return jnp.asarray(sum(terms))
