"""MCX's way to fill time gates: a whole stay in a voxel counts at its end.

That moves some light to later gates. The command does the same, so that its volumes
can stand in for MCX's.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._scene import Absorption, Fluence, TimeResolved
from ..._simulation.rule import AbstractAdjoint, Outputs, Run
from ..._transport.devices import run
from ..._transport.forward import Forward, fly
from ..._transport.job import Deposits
from ..._transport.sums import Deposit
from ..._transport.walk import WALKING, Optics, Photon, Walk

# The places of `tallies` in a run.
_ABSORBED, _FLUENCE = 0, 1
# A stay that has absorbed this many times the weight that is left is counted at once.
# Left to roulette, it would be noisy.
_MOST_AT_STAKE = 100


def tallies(edges: Any, c: float) -> list[Any]:
    """What `Booking` fills in its own way. Exit tallies may follow these."""
    return [Absorption(), TimeResolved(Fluence(), edges=edges, c=c)]


class _Memory(NamedTuple):
    specular: Array
    absorbed: Array
    stay: Array  # the weighted length since the photon came into its voxel
    weight: Array  # before roulette


class _Stays(Forward):
    """`Forward`, with the gates' fluence and one absorbed sum in place of its track."""

    gated: TimeResolved

    def shapes(self, walk: Walk) -> dict[Any, tuple[int, ...]]:
        shapes = super().shapes(walk)
        del shapes["track"]
        return shapes | {"stays": self.gated._sums_shape, "absorbed": (1,)}

    def begin(self, walk: Walk, photon: Photon, specular: Array) -> Any:
        zero = jnp.zeros_like(specular)
        return _Memory(specular, zero, zero, zero)

    def advance(
        self, walk: Walk, photon: Photon, memory: Any
    ) -> tuple[Photon, Any, Deposits]:
        moved, flight, cell, optics, track, *_ = fly(walk, photon, {})
        stay = memory.stay + track
        ends = ~flight.scattered | (optics.mua * stay > _MOST_AT_STAKE * moved.weight)
        assert moved.path is not None
        gate = self.gated._gates.find(moved.path / self.gated.c)
        index = jnp.where(ends & (gate >= 0), cell * self.gated.shape[-1] + gate, -1)
        memory = memory._replace(
            absorbed=memory.absorbed + optics.mua * track,
            stay=jnp.where(ends, 0, stay),
            weight=moved.weight,
        )
        return moved, memory, {"stays": Deposit(index, stay)}

    def settle(
        self, walk: Walk, photon: Photon, fate: Array, memory: Any
    ) -> tuple[Any, Deposits]:
        _, deposits = super().settle(walk, photon, fate, memory.specular)
        deposits["absorbed"] = Deposit(None, memory.absorbed)
        # Roulette takes the losers' stays too, so the winners' must make up for them.
        winnings = jnp.where(memory.weight > 0, photon.weight / memory.weight, 0)
        stay = jnp.where(fate == WALKING, memory.stay * winnings, 0)
        return memory._replace(absorbed=jnp.zeros_like(stay), stay=stay), deposits


class Booking(AbstractAdjoint):
    """A forward run with `tallies`. It has no derivative, and no steady fluence."""

    def _transport(self, optics: Optics, setup: Run) -> Outputs:
        setup = setup.through(optics)
        exits = {k: tally for k, tally in setup.tallies.items() if k > _FLUENCE}
        job = _Stays(exits, 0, setup.tallies[_FLUENCE])  # type: ignore[arg-type]
        sums = run(job, setup.walk, setup.forward_seed, setup.photons)
        results = {k: sums[str(k)] for k in exits}
        results |= {_ABSORBED: sums["absorbed"], _FLUENCE: sums["stays"]}
        track = jnp.zeros(math.prod(setup.walk.geometry.shape))
        return Outputs(track, sums["fates"], sums["specular"][0], results)
