"""Rings about a vertical axis, which several tallies share."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import as_shaped
from ..bins import Bins
from ..geometry import Geometry
from .base import Event


def optional_bins(name: str, edges: Any) -> Bins | None:
    return None if edges is None else Bins(name, edges)


def optional_center(center: Any) -> Array | None:
    return None if center is None else as_shaped("center", center, (2,))


def radius_of(event: Event, center: Array | None, geometry: Geometry) -> Array:
    x, y = geometry.top_center[:2] if center is None else center
    return jnp.sqrt((event.position[0] - x) ** 2 + (event.position[1] - y) ** 2)


def reach_of(radii: Bins | None, center: Array | None, origin: Array) -> Array | None:
    """On a slab, the distance from `origin` to the furthest edge that is finite."""
    if radii is None:
        return None
    last = jnp.max(radii.edges, where=jnp.isfinite(radii.edges), initial=0)
    return last + jnp.linalg.norm(origin if center is None else origin - center)
