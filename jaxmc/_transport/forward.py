"""The forward run: track lengths, the fates of photons, and tallies."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._physics.attenuation import Decay
from .._physics.harmonics import degrees, harmonics
from .._physics.streams import Purpose, side_uniform
from .._scene import AbstractAbsorptionTally, AbstractExitTally, Event
from .._scene.tallies import Tally
from .job import Deposits, Job
from .step import step
from .sums import Deposit
from .walk import BOTTOM, SPENT, WALKING, Photon, Walk


def _bin(tally: Tally, event: Event, walk: Walk) -> Array:
    index = jnp.asarray(tally.bin(event, walk.geometry))
    if not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(
            f"`{type(tally).__name__}.bin` must return integers, not {index.dtype}."
        )
    inside = (index >= 0) & (index < math.prod(tally.shape))
    return jnp.where(inside, index, -1).astype(jnp.int32)


def exit_bins(
    tallies: dict[int, Tally], walk: Walk, photon: Photon, fate: Array
) -> dict[int, Array]:
    """The bins of each exit tally that a photon with this fate falls in."""
    left = (fate >= 0) & (fate <= BOTTOM)
    return {
        name: jnp.where(left, _bin(tally, walk.event(photon, fate), walk), -1)
        for name, tally in tallies.items()
        if isinstance(tally, AbstractExitTally)
    }


def absorption_bins(
    tallies: dict[int, Tally], walk: Walk, photon: Photon, decay: Decay
) -> tuple[dict[int, Array], Array]:
    """The bins of one random point of a flight, and how far along it lies."""
    uniform = side_uniform(photon.stream, Purpose.ABSORPTION)
    ahead = decay.point(uniform)
    return {
        name: _bin(tally, walk.event(photon, jnp.int32(-1), ahead), walk)
        for name, tally in tallies.items()
        if isinstance(tally, AbstractAbsorptionTally)
    }, ahead


def _deposits(bins: dict[int, Array], power: Array) -> Deposits:
    return {
        str(name): Deposit(index, jnp.broadcast_to(power, index.shape))
        for name, index in bins.items()
    }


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
            **{str(k): (math.prod(tally.shape),) for k, tally in self.tallies.items()},
        }

    def begin(self, walk: Walk, photon: Photon, specular: Array) -> Array:
        return specular

    def advance(
        self, walk: Walk, photon: Photon, memory: Array
    ) -> tuple[Photon, Array, Deposits]:
        cell = walk.flat_cell(photon)
        optics = walk.optics_at(cell)
        moved, flight = step(walk, photon, optics)
        track = photon.weight * flight.decay.track()
        bins, _ = absorption_bins(self.tallies, walk, photon, flight.decay)
        deposits = _deposits(bins, optics.mua * track)
        deposits["track"] = Deposit(cell, track * moments(walk, photon, self.order))
        return moved, memory, deposits

    def settle(
        self, walk: Walk, photon: Photon, fate: Array, memory: Array
    ) -> tuple[Array, Deposits]:
        deposits = _deposits(exit_bins(self.tallies, walk, photon, fate), photon.weight)
        deposits["fates"] = Deposit(jnp.where(fate < SPENT, fate, -1), photon.weight)
        deposits["specular"] = Deposit(None, jnp.where(fate == WALKING, 0, memory))
        return memory, deposits
