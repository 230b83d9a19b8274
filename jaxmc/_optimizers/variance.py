"""The norm and inner-product tests: a gradient's noise relative to its mean."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .sampling import GradFn, draw_gradient, is_float, scales

# Inner products survive a sketch of this length to about sqrt(2 / length) = 0.6 %.
_SKETCH_LENGTH = 2**16
# A mean lost in its noise counts as this fraction of its standard error.
_LEAST_SIGNAL = 0.25
# How far aside a test of zeros looks, as a fraction of each parameter's scale: just
# enough to survive rounding in bfloat16.
_NUDGE = 0.01


def measure_variance(
    grad_fn: GradFn,
    key: PRNGKeyArray,
    params: PyTree,
    n_photons: Array,
    repeats: int,
    debias: bool,
) -> tuple[Array, Array, Array]:
    """Estimates V_total and V_parallel from gradients drawn one after another.

    The third result says that the test was dark: no photon added to any gradient.
    """
    sketch_key, sample_key = jax.random.split(key)
    floats, rest = eqx.partition(params, is_float)
    nudges = optax.tree.scale(_NUDGE, scales(floats))

    def draw(all_zero: Array, inputs: tuple[Array, Array]) -> tuple[Array, Any]:
        key, last = inputs
        # An exact optimum gives zeros too, but not at a point beside it. The last draw
        # looks there, so that telling the two apart costs no photons.
        aside = last & all_zero

        def moved(leaf: Array, nudge: Array) -> Array:
            return jnp.where(aside, leaf + nudge.astype(jnp.result_type(leaf)), leaf)

        point = eqx.combine(jax.tree.map(moved, floats, nudges), rest)
        gradient = draw_gradient(grad_fn, key, point, n_photons)
        vector = ravel_pytree(jax.tree.map(lambda g: jnp.asarray(g, float), gradient))[
            0
        ]
        sample = jnp.where(aside, 0.0, _sketch(sketch_key, vector))
        # NaN from beyond a bound shows no slope; at `params` it must reach V.
        lit = jnp.any(jnp.where(aside, jnp.abs(vector) > 0, vector != 0))
        return all_zero & ~lit, sample

    inputs = jax.random.split(sample_key, repeats), jnp.arange(repeats) == repeats - 1
    dark, samples = jax.lax.scan(draw, jnp.asarray(True), inputs)
    v_total, v_parallel = _relative_noise(samples, debias)
    # Darkness counts as the least light there can be: one nonzero gradient in the test.
    faint = repeats**0.5 / (_LEAST_SIGNAL if debias else 1.0)
    return jnp.where(dark, faint, v_total), jnp.where(dark, faint, v_parallel), dark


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
