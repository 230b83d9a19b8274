"""A forward run that also measures what the diffusion equation is linearized about."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._scene import AbstractExitTally
from ..._scene.tallies import Tally
from ..._transport.forward import Forward, Hit, exit_hits, fly
from ..._transport.job import Deposits
from ..._transport.sums import Deposit
from ..._transport.walk import BOTTOM, Photon, Walk
from .sublayers import Sublayers


def face_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The grid of each face, in `Event`'s order. A slab has only the last two."""
    return [shape[:i] + shape[i + 1 :] for i in range(len(shape)) for _ in range(2)]


def _surface_cell(walk: Walk, photon: Photon, fate: Array) -> Array:
    """Where a photon left, with the faces laid end to end, or -1."""
    shape = walk.geometry.shape
    found, start = jnp.int32(-1), 0
    for face, grid in enumerate(face_shapes(shape)):
        along = photon.cell[: face // 2] + photon.cell[face // 2 + 1 :]
        index = jnp.int32(0)
        for cell, count in zip(along, grid, strict=True):
            index = index * count + cell
        left = fate == face + BOTTOM + 1 - 2 * len(shape)
        found = jnp.where(left, start + index, found)
        start += math.prod(grid)
    return found


class Readings(Forward):
    """Walks the same paths as `Forward`, and adds these sums.

    - `track` gains columns: in a volume the current along each axis, and last, if
      `squares`, the squares of the deposits.
    - `sublayers` holds a slab's track and current on the finer grid.
    - `outflow` holds the power that left each cell of the surface, if a tally needs it.
    - `feeds <name>` holds what each cell gave to each bin, for the tallies in `tabled`.
    """

    sublayers: Sublayers | None
    tabled: tuple[int, ...] = eqx.field(static=True)
    squares: bool = eqx.field(static=True)

    def feeders(self, walk: Walk, tally: Tally | None) -> int:
        """How many cells may feed a tally. `None` stands for any exit tally."""
        shape = walk.geometry.shape
        if tally is None or isinstance(tally, AbstractExitTally):
            return sum(map(math.prod, face_shapes(shape)))
        return math.prod(shape if self.sublayers is None else self.sublayers.shape)

    def shapes(self, walk: Walk) -> dict[Any, tuple[int, ...]]:
        shapes = super().shapes(walk)
        columns = (4 if self.sublayers is None else 1) + self.squares
        shapes["track"] = (shapes["track"][0], columns)
        if self.sublayers is not None:
            shapes["sublayers"] = (math.prod(self.sublayers.shape), 2)
        if self.tallies:
            shapes["outflow"] = (self.feeders(walk, None),)
        for name in self.tabled:
            tally = self.tallies[name]
            entries = math.prod(tally.shape) * self.feeders(walk, tally)
            shapes[f"feeds {name}"] = (entries,)
        return shapes

    def _feeds(
        self, walk: Walk, hits: dict[int, Hit], cell: Array, amount: Array
    ) -> Deposits:
        deposits = {}
        for name, (index, _) in hits.items():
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
        moved, _, cell, _, track, ahead, bins = leg
        deposits = leg.deposits(self.tallies)

        factors = [jnp.ones_like(track)]
        if self.sublayers is None:
            feeder = cell
            factors += photon.direction
        else:
            feeder = self.sublayers.find(photon, ahead)
            both = jnp.stack([track, track * photon.direction[-1]])
            deposits["sublayers"] = Deposit(feeder, both)
        factors += [track] * self.squares
        deposits["track"] = Deposit(cell, track * jnp.stack(factors))
        # By track and not by power, as a cell that absorbs nothing yet may start to.
        return moved, memory, deposits | self._feeds(walk, bins, feeder, track)

    def settle(
        self, walk: Walk, photon: Photon, fate: Array, memory: Array
    ) -> tuple[Array, Deposits]:
        memory, deposits = super().settle(walk, photon, fate, memory)
        if self.tallies:
            cell = _surface_cell(walk, photon, fate)
            bins = exit_hits(self.tallies, walk, photon, fate)
            deposits["outflow"] = Deposit(cell, photon.weight)
            deposits |= self._feeds(walk, bins, cell, photon.weight)
        return memory, deposits
