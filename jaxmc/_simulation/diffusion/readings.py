"""A forward run that also measures what the diffusion equation is linearized about."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._physics.directions import turned_by
from ..._scene import (
    FaceImage,
    FiberDetector,
    FrequencyResolved,
    Geometry,
    SpatialFrequencyReflectance,
)
from ..._scene.tallies import FibersOnSkin, Sees, Tally
from ..._transport.forward import Forward, Hit, exit_hits, fly
from ..._transport.job import Deposits
from ..._transport.sums import Deposit
from ..._transport.walk import Photon, Walk
from .sublayers import Sublayers
from .surface import surface_cell, surface_size


def steady_part(tally: Tally) -> Tally:
    return tally.tally if isinstance(tally, FrequencyResolved) else tally


def is_local(tally: Tally) -> bool:
    """Whether each bin sees a patch of the surface whose place is known."""
    return type(steady_part(tally)) in (FaceImage, FiberDetector, FibersOnSkin)


def is_striped(tally: Tally) -> bool:
    return type(tally) is SpatialFrequencyReflectance


def needs_table(tally: Tally) -> bool:
    """Whether the walk must find out which cells feed which bins."""
    tally = steady_part(tally)
    return not (is_local(tally) or is_striped(tally) or tally._sees is Sees.TRACK)


def stripes_at(
    tally: SpatialFrequencyReflectance, x: Array, geometry: Geometry
) -> tuple[Array, Array]:
    """The cosine and the sine of each stripe's phase, along a new first axis."""
    center = geometry.top_center if tally.center is None else tally.center
    return turned_by(jnp.multiply.outer(tally.frequencies, x - center[0]))


class Readings(Forward):
    """Walks the same paths as `Forward`, and adds these sums.

    - `track` gains columns: in a volume the current along each axis, and last, if
      `squares`, the squares of the deposits.
    - `sublayers` holds a slab's track and current on the finer grid.
    - `outflow` holds the power that left each cell of the surface, if a tally needs it.
    - `feeds <name>` holds what each cell gave to each bin, for the tallies in `tabled`.
    - `wave <name>` holds the track and the current, and `outflow <name>` the outflow,
      times the phasors of each modulated tally.
    - `stripes <name>` holds a slab's track and current along z times the cosine of each
      spatial frequency, and its current along x times the sine.
    """

    sublayers: Sublayers | None
    tabled: tuple[int, ...] = eqx.field(static=True)
    squares: bool = eqx.field(static=True)

    @property
    def modulated(self) -> dict[int, FrequencyResolved]:
        pairs = self.tallies.items()
        return {name: x for name, x in pairs if isinstance(x, FrequencyResolved)}

    @property
    def striped(self) -> dict[int, Any]:
        """A slab has no grid along x, so its equation is solved for each wave."""
        is_slab = self.sublayers is not None
        return {k: x for k, x in self.tallies.items() if is_slab and is_striped(x)}

    @property
    def _sees_exits(self) -> bool:
        return any(tally._sees is Sees.EXIT for tally in self.tallies.values())

    def grid(self, walk: Walk) -> tuple[int, ...]:
        """That of the equation."""
        return walk.geometry.shape if self.sublayers is None else self.sublayers.shape

    def feeders(self, walk: Walk, tally: Tally) -> int:
        """How many cells may feed a tally."""
        is_exit = tally._sees is Sees.EXIT
        return surface_size(walk.geometry) if is_exit else math.prod(self.grid(walk))

    def shapes(self, walk: Walk) -> dict[Any, tuple[int, ...]]:
        shapes, cells = super().shapes(walk), math.prod(self.grid(walk))
        columns = (4 if self.sublayers is None else 1) + self.squares
        shapes["track"] = (shapes["track"][0], columns)
        if self.sublayers is not None:
            shapes["sublayers"] = (cells, 2)
        if self._sees_exits:
            shapes["outflow"] = (surface_size(walk.geometry),)
        for name in self.tabled:
            tally = self.tallies[name]
            entries = tally._sums_shape[0] * self.feeders(walk, tally)
            shapes[f"feeds {name}"] = (entries,)
        for name, tally in self.modulated.items():
            parts = 2 * len(tally.frequencies)
            shapes[f"wave {name}"] = (cells, (1 + len(walk.geometry.shape)) * parts)
            if self.squares and tally._sees is Sees.EXIT:
                shapes[f"outflow {name}"] = (surface_size(walk.geometry), parts)
        for name, tally in self.striped.items():
            shapes[f"stripes {name}"] = (cells, 3 * len(tally.frequencies))
        return shapes

    def _feeds(
        self, walk: Walk, hits: dict[int, Hit], cell: Array, amount: Array
    ) -> Deposits:
        deposits = {}
        for name, (index, *_) in hits.items():
            if name in self.tabled:
                entry = index * self.feeders(walk, self.tallies[name]) + cell
                deposits[f"feeds {name}"] = Deposit(
                    jnp.where(index >= 0, entry, -1),
                    jnp.broadcast_to(amount, index.shape),
                )
        return deposits

    def advance(
        self, walk: Walk, photon: Photon, memory: Array
    ) -> tuple[Photon, Array, Deposits]:
        leg = fly(walk, photon, self.tallies)
        deposits, track = leg.deposits(self.tallies), leg.track
        heading = photon.direction[-len(walk.geometry.shape) :]
        flow = [track, *(track * part for part in heading)]
        if self.sublayers is None:
            feeder, columns = leg.cell, flow
        else:
            feeder, columns = self.sublayers.find(photon, leg.ahead), [track]
            deposits["sublayers"] = Deposit(feeder, jnp.stack(flow))
        squares = [track**2] * self.squares
        deposits["track"] = Deposit(leg.cell, jnp.stack(columns + squares))
        for name, tally in self.modulated.items():
            phasors = tally._phasors(walk.event(photon, jnp.int32(-1), leg.ahead))
            parts = jnp.concatenate([part * phasors for part in flow])
            deposits[f"wave {name}"] = Deposit(feeder, parts)
        for name, tally in self.striped.items():
            x = walk.event(photon, jnp.int32(-1), leg.ahead).position[0]
            cosine, sine = stripes_at(tally, x, walk.geometry)
            rows = [
                *(part * cosine for part in flow),
                track * photon.direction[0] * sine,
            ]
            deposits[f"stripes {name}"] = Deposit(feeder, jnp.concatenate(rows))
        # By track and not by power, as a cell that absorbs nothing yet may start to.
        return leg.moved, memory, deposits | self._feeds(walk, leg.hits, feeder, track)

    def settle(
        self, walk: Walk, photon: Photon, fate: Array, memory: Array
    ) -> tuple[Array, Deposits]:
        memory, deposits = super().settle(walk, photon, fate, memory)
        if not self._sees_exits:
            return memory, deposits
        cell = surface_cell(walk.geometry, photon, fate)
        hits = exit_hits(self.tallies, walk, photon, fate)
        deposits["outflow"] = Deposit(cell, photon.weight)
        for name, tally in self.modulated.items():
            if self.squares and tally._sees is Sees.EXIT:
                phasors = tally._phasors(walk.event(photon, fate))
                deposits[f"outflow {name}"] = Deposit(cell, photon.weight * phasors)
        return memory, deposits | self._feeds(walk, hits, cell, photon.weight)
