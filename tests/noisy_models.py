"""Cheap stand-ins for a light model, whose exact answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

PROFILE = 0.1 + 0.4 * np.exp(-(np.linspace(-2, 3, 24) ** 2))


def beer(mua, thickness=0.2):
    """The power that a beam leaves at the centers of absorbing layers."""
    return mua * jnp.exp(-(jnp.cumsum(mua, -1) - mua / 2) * thickness)


def white_noise(key, size):
    """Nearly normal, from an integer hash: JAX's own takes a second to compile."""
    words = jax.random.key_data(key)
    bits = jnp.arange(size, dtype=jnp.uint32)
    for word in words:
        bits = (bits ^ word) * np.uint32(2654435761)
        bits = (bits ^ (bits >> 15)) * np.uint32(2246822519)
        bits ^= bits >> 13
    total = sum((bits >> shift & 255).astype(float) for shift in (0, 8, 16, 24))
    return (total - 510) / (65535 / 3) ** 0.5


def noisy(exact, spread=2.0):
    """A `forward` whose relative noise is `spread / sqrt(n_photons)`."""

    def forward(key, params, n_photons):
        flat, restore = ravel_pytree(exact(params))
        size = spread / jnp.sqrt(jnp.asarray(n_photons, float))
        return restore(flat * (1 + size * white_noise(key, flat.size)))

    return forward


def exact_beer(mua):
    return np.asarray(beer(jnp.asarray(mua, float)), np.float64)


def relative_error(found, truth):
    found, truth = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (found, truth)
    )
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)
