"""Directions as tuples of components, which `vmap` turns into separate arrays.

z comes last. A slab's walk may keep z alone.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import at_least, at_most, once
from .series import sine_of_pi_times

Vector = tuple[Array, ...]


def on_circle(uniform: Array) -> tuple[Array, Array]:
    """The cosine and sine of a uniform angle."""
    half_turns = 2 * uniform - 1
    from_top = 0.5 - jnp.abs(half_turns)
    sine = sine_of_pi_times(0.5 - jnp.abs(from_top))
    return sine_of_pi_times(from_top), jnp.copysign(sine, half_turns)


def turned_by(turns: Array) -> tuple[Array, Array]:
    """The cosine and sine of 2 pi `turns`."""
    return on_circle(turns - jnp.floor(turns + 0.5) + 0.5)


def sine_of(cosine: Array) -> Array:
    return jnp.sqrt(at_least((1 - cosine) * (1 + cosine), 0))


def deflect(direction: Vector, cosine: Array, uniform: Array) -> Vector:
    """Turns a unit vector through an angle, at a uniform azimuth.

    The new z depends on the old z alone, so keeping x and y changes no path.
    """
    z, sine = direction[-1], sine_of(cosine)
    in_plane, out_of_plane = (sine * once(part) for part in on_circle(once(uniform)))
    tilt = sine_of(z)
    new_z = at_most(at_least(z * cosine + tilt * in_plane, -1), 1)
    if len(direction) == 1:
        return (new_z,)
    x, y, _ = direction
    vertical = x * x + y * y < 1e-30
    scale = jax.lax.rsqrt(jnp.where(vertical, 1, x * x + y * y))
    x, y = jnp.where(vertical, 1, x * scale), y * scale
    radial = tilt * cosine - z * in_plane
    return (radial * x - out_of_plane * y, radial * y + out_of_plane * x, new_z)


def isotropic(first: Array, second: Array) -> Array:
    """A direction, uniform on the sphere, from two uniforms."""
    z = 2 * first - 1
    x, y = on_circle(second)
    return jnp.stack([once(sine_of(z) * x), once(sine_of(z) * y), z])


def normalize(vector: Array) -> Array:
    vector = vector / jnp.max(jnp.abs(vector))  # squares could underflow or overflow
    return vector / jnp.sqrt(jnp.sum(vector**2))


def perpendiculars(axis: Array) -> tuple[Array, Array]:
    """Two unit vectors that complete a unit `axis` to an orthonormal basis."""
    helper = (jnp.arange(3) == jnp.argmin(jnp.abs(axis))).astype(float)
    first = normalize(jnp.cross(axis, helper))
    return first, jnp.cross(axis, first)
