"""Angular moments of radiance."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import once
from .directions import Vector


def degrees(order: int, *, azimuthal: bool) -> list[int]:
    """The degree l of each entry of `harmonics`."""
    return [
        degree
        for m in range(order + 1 if azimuthal else 1)
        for degree in range(m, order + 1)
        for _ in range(2 if m else 1)
    ]


def harmonics(direction: Vector, order: int, *, azimuthal: bool) -> Array:
    """Real spherical harmonics, or without azimuth the Legendre polynomials of z.

    In Schmidt's normalization, so that the products of two directions' harmonics of
    degree l sum to P_l of the cosine between them.
    """
    z = direction[-1]
    values = []
    real, imaginary = jnp.ones_like(z), jnp.zeros_like(z)  # of (x + iy)^m
    diagonal = 1.0
    for m in range(order + 1 if azimuthal else 1):
        if m:
            x, y, _ = direction
            real, imaginary = real * x - imaginary * y, real * y + imaginary * x
        if m > 1:
            diagonal *= math.sqrt(1 - 1 / (2 * m))
        below, polar = jnp.zeros_like(z), jnp.full_like(z, diagonal)
        for degree in range(m, order + 1):
            values += [polar * real, polar * imaginary] if m else [polar]
            above = (2 * degree + 1) * z * polar - math.sqrt(degree**2 - m**2) * below
            below, polar = polar, once(above / math.sqrt((degree + 1) ** 2 - m**2))
    return jnp.stack(values)
