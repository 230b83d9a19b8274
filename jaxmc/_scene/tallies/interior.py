"""Tallies of the light inside the medium."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._checks import FINITE, Rule
from ..bins import Bins, joint_index
from ..geometry import Geometry
from .base import AbstractAbsorptionTally, Detail, Event, Sees, Tally
from .rings import optional_bins, optional_center, radius_of, reach_of


class Absorption(AbstractAbsorptionTally):
    """Absorbed power by radius, depth or both. The bins need not follow the cells.

    Args:
        radii: Edges of rings. The last may be infinite.
        depths: Edges along z, likewise.
        center: The rings' (x, y). The default is the middle of the top face.
    """

    _radii: Bins | None
    _depths: Bins | None
    center: Array | None

    def __init__(
        self, *, radii: Any = None, depths: Any = None, center: Any = None
    ) -> None:
        self._radii, self._depths = (
            optional_bins("radii", radii),
            optional_bins("depths", depths),
        )
        self.center = optional_center(center)

    def _rules(self) -> Iterator[tuple[str, Any, Rule]]:
        for name, bins in (("radii", self._radii), ("depths", self._depths)):
            if bins:
                yield from bins.rules(name)
        if self.center is not None:
            yield "center", self.center, FINITE

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(bins.count for bins in (self._radii, self._depths) if bins)

    def _details(self, geometry: Geometry) -> list[Detail]:
        along = ((0, 1), self._radii), ((2,), self._depths)
        return [Detail(axes, bins.mean_width) for axes, bins in along if bins]

    def _reach(self, center: Array) -> Array | None:
        return reach_of(self._radii, self.center, center)

    def bin(self, event: Event, geometry: Geometry) -> Array:
        indices = []
        if self._radii:
            indices.append(self._radii.find(radius_of(event, self.center, geometry)))
        if self._depths:
            indices.append(self._depths.find(jnp.maximum(event.position[2], 0)))
        return joint_index(indices, self.shape)


class Fluence(Tally):
    """Each cell's mean fluence, to wrap in `TimeResolved` or `FrequencyResolved`.

    Alone, it repeats `Light.fluence`. Its result has the medium's shape.
    """

    _cells: tuple[int, ...] = eqx.field(static=True)

    def __init__(self) -> None:
        self._cells = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self._cells

    @property
    def _sees(self) -> Sees:
        return Sees.TRACK

    def _prepared(self, geometry: Geometry) -> Tally:
        return _FluenceOf(geometry.shape)

    def _details(self, geometry: Geometry) -> list[Detail]:
        return []

    def _reach(self, center: Array) -> None:
        return None

    def bin(self, event: Event, geometry: Geometry) -> Array:
        if event._cell is not None:
            return event._cell
        return geometry._flatten(geometry._cell_at(event.position, event.direction))

    def _finish(self, sums: Array, geometry: Geometry) -> Array:
        return (sums / geometry._cell_volumes).reshape(self.shape)


class _FluenceOf(Fluence):
    def __init__(self, cells: tuple[int, ...]) -> None:
        self._cells = cells
