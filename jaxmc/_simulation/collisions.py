"""The collisions of a walk that is differentiated by `mus`.

Where `mus` is small or zero, too few photons scatter to show its effect. Such a walk
therefore samples collisions at a higher rate, and weights the flights to match. The
surplus collisions are virtual: what a photon scores after one counts toward that
collision's derivative alone, and a second one ends the walk.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._physics.streams import Purpose, side_uniform
from .._scene.geometry import look_up
from .._transport.step import Flight
from .._transport.walk import Optics, Photon, Walk

# Collisions sampled, at least, in a crossing of the medium or an absorption length.
_LEAST_COLLISIONS = 0.25


def oversampled(walk: Walk, photon: Photon, true: Optics) -> Optics:
    """The optics to walk with. They have the true extinction."""
    axes = walk.geometry._axes
    crossings = sum(
        jnp.abs(u) / (look_up(axis.widths, index) * axis.count)
        for axis, index, u in zip(
            axes, photon.cell, photon.direction[-len(axes) :], strict=True
        )
    )
    rate = jnp.maximum(true.mus, _LEAST_COLLISIONS * jnp.maximum(true.mua, crossings))
    return Optics(true.mua + (true.mus - rate), rate, true.g)


def is_virtual(photon: Photon, flight: Flight, true: Optics, sampled: Optics) -> Array:
    """Whether the photon's flight ended in a surplus collision."""
    chance = side_uniform(photon.stream, Purpose.VIRTUAL)
    return flight.scattered & (chance * sampled.mus > true.mus)
