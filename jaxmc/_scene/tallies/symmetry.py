"""Light that is the same all round a vertical axis, as a round beam's is in a slab.

Turning a photon about the axis gives one that is just as likely. So a small detector
may count every photon on its ring, by the share of the ring that it covers.
"""

import jax.numpy as jnp
from jaxtyping import Array

from ..._internals.arithmetic import at_least, at_most, once
from ..._physics.directions import turned_by
from ..._physics.series import turns_of_haversine

Pair = tuple[Array, Array]

# A length under this counts as none, and its square is still a float.
_TINY = 1e-18


def _length(vector: Pair) -> Array:
    return at_least(jnp.sqrt(vector[0] ** 2 + vector[1] ** 2), _TINY)


def covered_share(point: Pair, center: Pair, radius: Array) -> Array:
    """Of the ring through `point`, by a circle. Both are measured from the axis."""
    ring, away = once(_length(point)), _length(center)
    haversine = (radius - (ring - away)) * (radius + (ring - away)) / (4 * ring * away)
    return once(2 * turns_of_haversine(at_most(at_least(haversine, 0), 1)))


def turn_toward(point: Pair, center: Pair, share: Array) -> Pair:
    """The cosine and sine of a turn that puts `point` evenly on that share of its ring.

    Its own azimuth is the uniform number that says where.
    """
    x, y = (part / _length(point) for part in point)
    azimuth = jnp.copysign(turns_of_haversine(at_most(at_least((1 - x) / 2, 0), 1)), y)
    is_on_axis = _length(center) <= _TINY
    toward = (
        jnp.where(is_on_axis, 1, center[0] / _length(center)),
        center[1] / _length(center),
    )
    return turned(turned(turned_by(share * azimuth), toward), (x, -y))


def turned(vector: Pair, turn: Pair) -> Pair:
    (x, y), (cosine, sine) = vector, turn
    return cosine * x - sine * y, sine * x + cosine * y
