"""Reflection and refraction of unpolarized light at a change of index."""

import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import at_least


def fresnel(cosine: Array, ratio: Array) -> tuple[Array, Array]:
    """The reflected fraction, and the cosine of the refracted ray.

    `cosine` is that of the angle of incidence, and `ratio` is the index that the light
    is in over the index that it meets.
    """
    squared = 1 - ratio**2 * (1 - cosine) * (1 + cosine)
    refracted = jnp.sqrt(at_least(squared, 0))
    s_wave = (ratio * cosine - refracted) / (ratio * cosine + refracted)
    p_wave = (cosine - ratio * refracted) / (cosine + ratio * refracted)
    reflected = jnp.where(squared > 0, (s_wave**2 + p_wave**2) / 2, 1)
    matched = ratio == 1
    return jnp.where(matched, 0, reflected), jnp.where(matched, cosine, refracted)


def refract(
    direction: tuple[Array, ...],
    is_normal: tuple[Array | bool, ...],
    ratio: Array,
    refracted: Array,
) -> tuple[Array, ...]:
    """Snell's law at a wall across the axis that `is_normal` marks."""
    return tuple(
        jnp.where(normal, jnp.copysign(refracted, component), ratio * component)
        for component, normal in zip(direction, is_normal, strict=True)
    )
