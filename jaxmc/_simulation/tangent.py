"""Forward mode: each photon carries the derivative of the logarithm of its score."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals.arithmetic import once
from .._scene.geometry import look_up
from .._scene.tallies import Sees, Tally
from .._transport.devices import run
from .._transport.forward import exit_hits, fly
from .._transport.job import Deposits, Job
from .._transport.sums import Deposit
from .._transport.walk import SPENT, Optics, Photon, Walk
from .collisions import is_virtual, oversampled
from .cotangents import tallies_read
from .rule import Outputs, Run


class _Memory(NamedTuple):
    slope: Array  # the relative change of all that it scores from here on
    is_real: Array  # whether it has had no virtual collision


class _Tangent(Job):
    tallies: dict[int, Tally]
    change: Optics
    tracks: bool = eqx.field(static=True)

    def shapes(self, walk: Walk) -> dict[Any, tuple[int, ...]]:
        shapes = {str(name): tally._sums_shape for name, tally in self.tallies.items()}
        if self.tracks:
            shapes["track"] = (math.prod(walk.geometry.shape),)
        return shapes | {"fates": (SPENT,)}

    def begin(self, walk: Walk, photon: Photon, specular: Array) -> _Memory:
        return _Memory(jnp.zeros(()), jnp.array(True))

    def advance(
        self, walk: Walk, photon: Photon, memory: _Memory
    ) -> tuple[Photon, _Memory, Deposits]:
        cell = walk.flat_cell(photon)
        true = walk.optics_at(cell)
        by_mus = self.change.mus is not None
        sampled = oversampled(walk, photon, true) if by_mus else true
        leg = fly(walk, photon, self.tallies, sampled)
        moved, flight, track = leg.moved, leg.flight, once(leg.track)
        slope, is_real = memory
        # A photon on its way to the skin has no weight, and feels no cell.
        counts = is_real & (photon.weight > 0) if by_mus else photon.weight > 0
        mua, mus, g = (
            0.0 if field is None else jnp.where(counts, look_up(field, cell), 0)
            for field in self.change
        )

        at_point = track * (slope - (mua + mus) * leg.ahead)
        amounts = {
            Sees.TRACK: at_point,
            Sees.ABSORPTION: true.mua * at_point + mua * track,
        }
        deposits = {
            str(name): hit.deposit(amounts[self.tallies[name]._sees])
            for name, hit in leg.hits.items()
        }
        if self.tracks:
            moment = photon.weight * flight.decay.moment()
            deposits["track"] = Deposit(cell, slope * track - (mua + mus) * moment)

        slope -= (mua + mus) * flight.decay.length
        if self.change.g is not None:
            by_g = jax.grad(walk.phase_function.log_density, 1)(flight.cosine, true.g)
            slope += jnp.where(flight.scattered, g * by_g, 0)
        if by_mus:
            virtual = is_virtual(photon, flight, true, sampled)
            slope = jnp.where(virtual, 0, slope)
            slope += jnp.where(flight.scattered, mus / sampled.mus, 0)
            moved = moved._replace(
                weight=jnp.where(virtual & ~is_real, 0, moved.weight)
            )
            is_real &= ~virtual
        return moved, _Memory(slope, is_real), deposits

    def settle(
        self, walk: Walk, photon: Photon, fate: Array, memory: _Memory
    ) -> tuple[_Memory, Deposits]:
        power = photon.weight * memory.slope
        hits = exit_hits(self.tallies, walk, photon, fate)
        deposits = {str(name): hit.deposit(power) for name, hit in hits.items()}
        deposits["fates"] = Deposit(jnp.where(fate < SPENT, fate, -1), power)
        return memory, deposits


def push_forward(setup: Run, change: Optics, like: Outputs) -> Outputs:
    """Walks the forward run's own photons once more."""
    job = _Tangent(tallies_read(setup.tallies, like), change, like.track is not None)
    sums = run(job, setup.walk, setup.forward_seed, setup.photons)
    return Outputs(
        track=sums.get("track"),
        fates=None if like.fates is None else sums["fates"],
        specular=None,
        tallies={name: sums.get(str(name)) for name in setup.tallies},
    )
