"""What a photon is worth, for splitting and roulette."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._physics.series import exp_of_minus
from .._scene import Geometry
from .._scene.geometry import look_up, search

Cell = tuple[Array, ...]


class AbstractGrid(eqx.Module):
    """The cells of a map of importance, which need not be the medium's."""

    @abc.abstractmethod
    def index(self, geometry: Geometry, cell: Cell, position: Array) -> Array:
        """The flat index at a photon. A stray one gives some index."""


class Blocks(AbstractGrid):
    """Boxes of so many of the medium's cells along each axis."""

    factors: tuple[int, ...] = eqx.field(static=True)

    def index(self, geometry: Geometry, cell: Cell, position: Array) -> Array:
        index = jnp.uint32(0)
        for at, count, factor in zip(cell, geometry.shape, self.factors, strict=True):
            index = index * -(-count // factor) + at.astype(jnp.uint32) // factor
        return index.astype(jnp.int32)


class Rings(AbstractGrid):
    """Rings about a vertical axis in a slab. The first and last of each have no end.

    Attributes:
        radii: The edges between rings, and `depths` those between their planes.
    """

    center: Array
    radii: Array
    depths: Array

    def index(self, geometry: Geometry, cell: Cell, position: Array) -> Array:
        plane = search(self.depths, position[-1])
        if not self.radii.size:
            return plane
        x, y = (position[i] - self.center[i] for i in range(2))
        return search(self.radii**2, x * x + y * y) * (len(self.depths) + 1) + plane


class Guide(eqx.Module):
    """Importance, as a sum of maps that each grow as exp(rate x optical path).

    Attributes:
        maps: Flat. The first does not grow.
        rates: Of the others, which stop growing at the path `horizon`.
    """

    grid: AbstractGrid
    maps: tuple[Array, ...]
    rates: tuple[Array, ...] = ()
    horizon: Array | None = None

    def importance(
        self, geometry: Geometry, cell: Cell, position: Array, path: Array | None
    ) -> Array:
        index = self.grid.index(geometry, cell, position)
        total = look_up(self.maps[0], index)
        for values, rate in zip(self.maps[1:], self.rates, strict=True):
            assert path is not None and self.horizon is not None
            growth = exp_of_minus(-rate * jnp.minimum(path, self.horizon))
            total += growth * look_up(values, index)
        return total
