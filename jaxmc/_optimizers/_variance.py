"""The norm and inner-product tests: a gradient's noise relative to its mean."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ._sampling import GradFn, draw_gradient

# Inner products survive a sketch of this length to about sqrt(2 / length) = 0.6 %.
_SKETCH_LENGTH = 2**16
# A mean lost in its noise counts as this fraction of its standard error.
_LEAST_SIGNAL = 0.25


def measure_variance(
    grad_fn: GradFn,
    key: PRNGKeyArray,
    params: PyTree,
    n_photons: Array,
    repeats: int,
    debias: bool,
) -> tuple[Array, Array]:
    """Estimates V_total and V_parallel from gradients drawn one after another."""
    sketch_key, sample_key = jax.random.split(key)

    def draw(key: PRNGKeyArray) -> Array:
        gradient = draw_gradient(grad_fn, key, params, n_photons)
        floats = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), gradient)
        return _sketch(sketch_key, ravel_pytree(floats)[0])

    samples = jax.lax.map(draw, jax.random.split(sample_key, repeats))
    return _relative_noise(samples, debias)


def _sketch(key: PRNGKeyArray, vector: Array) -> Array:
    """Shortens a long vector by a count sketch, so that all repeats fit in memory."""
    if vector.size <= _SKETCH_LENGTH:
        return vector
    bits = jax.random.bits(key, vector.shape, jnp.uint32)
    signed = jnp.where(bits >> 31 == 1, -vector, vector)
    return jax.ops.segment_sum(signed, bits % _SKETCH_LENGTH, _SKETCH_LENGTH)


def _relative_noise(
    samples: Float[Array, "repeats size"], debias: bool
) -> tuple[Array, Array]:
    repeats = len(samples)
    # V has no unit, and squares of gradients in the user's units may leave float32.
    samples = _ratio(samples, jnp.max(jnp.abs(samples), initial=0.0))
    mean = samples.mean(axis=0, keepdims=True)
    errors = samples - mean
    signal = jnp.sum(mean**2)
    along_mean = jnp.sum(errors * _ratio(mean, jnp.sqrt(signal)), axis=1)
    total = jnp.sum(errors**2) / (repeats - 1)
    parallel = jnp.sum(along_mean**2) / (repeats - 1)
    noise_of_mean = total / repeats
    if debias:
        signal = jnp.maximum(signal - noise_of_mean, _LEAST_SIGNAL**2 * noise_of_mean)
    # Repeats that cancel exactly show no more than that the mean is below its noise.
    signal = jnp.where(signal == 0, noise_of_mean, signal)
    return jnp.sqrt(_ratio(total, signal)), jnp.sqrt(_ratio(parallel, signal))


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divides, taking 0 / 0 as 0."""
    return numerator / jnp.where(denominator == 0, 1.0, denominator)
