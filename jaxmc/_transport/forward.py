"""The forward run: track lengths, the fates of photons, and tallies."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._physics.harmonics import degrees, harmonics
from .._physics.streams import Purpose, side_uniform
from .._scene import Event
from .._scene.tallies import Sees, Tally
from .job import Deposits, Job
from .step import Flight, step
from .sums import Deposit
from .walk import BOTTOM, SPENT, WALKING, Optics, Photon, Walk


class Hit(NamedTuple):
    """Where a tally puts an event's power, and the factors on its channels and bins."""

    bins: Array
    weights: Array | None
    shares: Array | None

    def deposit(self, power: Array) -> Deposit:
        value = power if self.weights is None else power * self.weights
        if self.shares is not None:
            return Deposit(self.bins, jnp.multiply.outer(self.shares, value))
        return Deposit(
            self.bins, jnp.broadcast_to(value, self.bins.shape + value.shape)
        )


def _hit(tally: Tally, event: Event, walk: Walk) -> Hit:
    parts = tally._bins, tally._weights, tally._shares
    return Hit(*(part(event, walk.geometry) for part in parts))  # type: ignore[arg-type]


def exit_hits(
    tallies: dict[int, Tally], walk: Walk, photon: Photon, fate: Array
) -> dict[int, Hit]:
    """Where each exit tally puts a photon with this fate."""
    left, hits = (fate >= 0) & (fate <= BOTTOM), {}
    for name, tally in tallies.items():
        if tally._sees is Sees.EXIT:
            hit = _hit(tally, walk.event(photon, fate), walk)
            hits[name] = hit._replace(bins=jnp.where(left, hit.bins, -1))
    return hits


class Leg(NamedTuple):
    """One step, as tallies and jobs see it."""

    moved: Photon
    flight: Flight
    cell: Array
    optics: Optics
    track: Array  # weighted length
    ahead: Array  # how far along it one random point lies, where the tallies look
    hits: dict[int, Hit]

    def deposits(self, tallies: dict[int, Tally]) -> Deposits:
        amounts = {
            Sees.TRACK: self.track,
            Sees.ABSORPTION: self.optics.mua * self.track,
        }
        return {
            str(name): hit.deposit(amounts[tallies[name]._sees])
            for name, hit in self.hits.items()
        }


def fly(
    walk: Walk, photon: Photon, tallies: dict[int, Tally], optics: Optics | None = None
) -> Leg:
    """Takes a step, with the optics of the photon's cell unless others are given."""
    cell = walk.flat_cell(photon)
    optics = walk.optics_at(cell) if optics is None else optics
    moved, flight = step(walk, photon, optics)
    ahead = flight.decay.point(side_uniform(photon.stream, Purpose.ABSORPTION))
    hits = {
        name: _hit(tally, walk.event(photon, jnp.int32(-1), ahead), walk)
        for name, tally in tallies.items()
        if tally._sees is not Sees.EXIT
    }
    track = photon.weight * flight.decay.track()
    return Leg(moved, flight, cell, optics, track, ahead, hits)


def moment_degrees(walk: Walk, order: int) -> list[int]:
    """The degree of each angular moment. A slab's need no azimuth."""
    return degrees(order, azimuthal=len(walk.geometry._axes) == 3)


def moments(walk: Walk, photon: Photon, order: int) -> Array:
    return harmonics(photon.direction, order, azimuthal=len(walk.geometry._axes) == 3)


class Forward(Job):
    """Sums weighted track length in each cell, with its moments up to `order`."""

    tallies: dict[int, Tally]
    order: int = eqx.field(static=True)

    def shapes(self, walk: Walk) -> dict[Any, tuple[int, ...]]:
        cells = math.prod(walk.geometry.shape)
        return {
            "track": (cells, len(moment_degrees(walk, self.order))),
            "fates": (SPENT,),
            "specular": (1,),
            **{str(k): tally._sums_shape for k, tally in self.tallies.items()},
        }

    def begin(self, walk: Walk, photon: Photon, specular: Array) -> Array:
        return specular

    def inherited(self, memory: Array) -> Array:
        return jnp.zeros_like(memory)

    def advance(
        self, walk: Walk, photon: Photon, memory: Array
    ) -> tuple[Photon, Array, Deposits]:
        leg = fly(walk, photon, self.tallies)
        track = Deposit(leg.cell, leg.track * moments(walk, photon, self.order))
        return leg.moved, memory, leg.deposits(self.tallies) | {"track": track}

    def settle(
        self, walk: Walk, photon: Photon, fate: Array, memory: Array
    ) -> tuple[Array, Deposits]:
        hits = exit_hits(self.tallies, walk, photon, fate)
        deposits = {str(name): hit.deposit(photon.weight) for name, hit in hits.items()}
        specular = (
            memory if photon.passage is None else memory + photon.passage.specular
        )
        deposits["fates"] = Deposit(jnp.where(fate < SPENT, fate, -1), photon.weight)
        specular = jnp.where(fate == WALKING, 0, specular)
        is_sound = jnp.isfinite(photon.weight + photon.direction[-1])
        deposits["specular"] = Deposit(None, jnp.where(is_sound, specular, jnp.nan))
        return memory, deposits
