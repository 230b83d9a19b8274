"""MCX's walk: a whole stay in a voxel counts at its end, and detected photons are kept.

The first moves some light to later gates. We do the same, so that our volumes can stand
in for MCX's.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._records.job import Recording
from ..._scene import TimeResolved
from ..._transport.forward import Forward, fly
from ..._transport.job import Deposits
from ..._transport.sums import Deposit
from ..._transport.walk import WALKING, Photon, Walk

# A stay that has absorbed this many times the weight that is left is counted at once.
# Left to roulette, it would be noisy.
_MOST_AT_STAKE = 100


class _Memory(NamedTuple):
    specular: Array
    absorbed: Array
    stay: Array  # the weighted length since the photon came into its voxel
    weight: Array  # before roulette
    recorded: Any


class Booking(Forward):
    """`Forward`, with the gates' fluence and one absorbed sum in place of its track.

    Its tallies see only exits. `recording` adds a record's rows from the same walk.
    """

    gated: TimeResolved
    recording: Recording | None

    def shapes(self, walk: Walk) -> dict[Any, tuple[int, ...]]:
        shapes = super().shapes(walk)
        del shapes["track"]
        shapes |= self.recording.shapes(walk) if self.recording else {}
        return shapes | {"stays": self.gated._sums_shape, "absorbed": (1,)}

    def begin(self, walk: Walk, photon: Photon, specular: Array) -> Any:
        zero = jnp.zeros_like(specular)
        recorded = self.recording and self.recording.begin(walk, photon, specular)
        return _Memory(specular, zero, zero, zero, recorded)

    def labeled(self, memory: Any, number: Array, element: Array) -> Any:
        if self.recording is None:
            return memory
        return memory._replace(
            recorded=self.recording.labeled(memory.recorded, number, element)
        )

    def advance(
        self, walk: Walk, photon: Photon, memory: Any
    ) -> tuple[Photon, Any, Deposits]:
        moved, flight, cell, optics, track, *_ = fly(walk, photon, {})
        stay = memory.stay + track
        ends = ~flight.scattered | (optics.mua * stay > _MOST_AT_STAKE * moved.weight)
        assert moved.path is not None
        gate = self.gated._gates.find(moved.path / self.gated.c)
        index = jnp.where(ends & (gate >= 0), cell * self.gated.shape[-1] + gate, -1)
        recorded = memory.recorded
        if self.recording is not None:
            recorded = self.recording.after(photon, flight, cell, optics, recorded)
        memory = memory._replace(
            absorbed=memory.absorbed + optics.mua * track,
            stay=jnp.where(ends, 0, stay),
            weight=moved.weight,
            recorded=recorded,
        )
        return moved, memory, {"stays": Deposit(index, stay)}

    def settle(
        self, walk: Walk, photon: Photon, fate: Array, memory: Any
    ) -> tuple[Any, Deposits]:
        _, deposits = super().settle(walk, photon, fate, memory.specular)
        deposits["absorbed"] = Deposit(None, memory.absorbed)
        if self.recording is not None:
            deposits |= self.recording.settle(walk, photon, fate, memory.recorded)[1]
        # Roulette takes the losers' stays too, so the winners' must make up for them.
        winnings = jnp.where(memory.weight > 0, photon.weight / memory.weight, 0)
        stay = jnp.where(fate == WALKING, memory.stay * winnings, 0)
        return memory._replace(absorbed=jnp.zeros_like(stay), stay=stay), deposits
