"""Path replay (Vicini, Speierer and Jakob 2021), with score functions for mus and g.

The first lap finds a photon's whole score under the cotangent. The second retraces it,
and credits each flight with the score still to come.
"""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._count import PhotonCount
from .._internals.arithmetic import once
from .._internals.batching import any_in_this_lane
from .._scene.geometry import look_up
from .._scene.tallies import Sees, Tally
from .._transport.devices import run
from .._transport.forward import fly
from .._transport.job import Deposits, Job
from .._transport.sums import Deposit
from .._transport.walk import WALKING, Optics, Photon, Walk
from .collisions import is_virtual, oversampled
from .cotangents import tallies_read, worth_of_fate, worth_of_hits
from .photon_rule import AbstractPhotonRule
from .rule import Outputs, Run
from .strengths import by_photons
from .tangent import push_forward


class _Memory(NamedTuple):
    replaying: Array
    so_far: Array  # the score of this lap, up to any virtual collision
    total: Array  # the same for the whole first lap
    is_virtual: Array  # whether it has had one
    after_virtual: Array  # the first lap's score from then on
    was_born_virtual: Array | None  # of a copy in a guided walk


class _Replay(Job):
    laps: ClassVar[int] = 2

    tallies: dict[int, Tally]
    cotangent: Outputs
    wanted: tuple[str, ...] = eqx.field(static=True)

    def shapes(self, walk: Walk) -> dict[Any, tuple[int, ...]]:
        return {"gradient": (math.prod(walk.geometry.shape), len(self.wanted))}

    def begin(self, walk: Walk, photon: Photon, specular: Array) -> _Memory:
        no, zero = jnp.array(False), jnp.zeros(())
        return _Memory(no, zero, zero, no, zero, None if walk.guide is None else no)

    def inherited(self, memory: _Memory) -> _Memory:
        zero, is_virtual = jnp.zeros(()), memory.is_virtual
        return _Memory(jnp.array(False), zero, zero, is_virtual, zero, is_virtual)

    def joined(self, memory: _Memory, copy: _Memory) -> _Memory:
        score = jnp.where(memory.is_virtual, copy.after_virtual, copy.total)
        return self._scored(memory, score)

    def _scored(self, memory: _Memory, score: Array) -> _Memory:
        if "mus" not in self.wanted:
            return memory._replace(so_far=memory.so_far + score)
        return memory._replace(
            so_far=memory.so_far + jnp.where(memory.is_virtual, 0, score),
            after_virtual=memory.after_virtual + jnp.where(memory.is_virtual, score, 0),
        )

    def advance(
        self, walk: Walk, photon: Photon, memory: _Memory
    ) -> tuple[Photon, _Memory, Deposits]:
        cell = walk.flat_cell(photon)
        true = sampled = walk.optics_at(cell)
        if "mus" in self.wanted:
            sampled = oversampled(walk, photon, true)
        leg = fly(walk, photon, self.tallies, sampled)
        moved, flight, track = leg.moved, leg.flight, once(leg.track)

        moment = photon.weight * flight.decay.moment()
        score = lost = direct = jnp.zeros(())
        if self.cotangent.track is not None:
            worth = look_up(self.cotangent.track, cell)
            score, lost = worth * track, worth * moment
        for sees, factor in ((Sees.TRACK, 1.0), (Sees.ABSORPTION, true.mua)):
            at_point = worth_of_hits(self.tallies, self.cotangent, leg.hits, sees)
            if at_point is not None:
                score += factor * at_point * track
                lost += factor * at_point * track * leg.ahead
                direct = at_point * track if sees is Sees.ABSORPTION else direct
        memory = self._scored(memory, score)

        # What more extinction would take: from this flight's score, and from the rest.
        to_come = jnp.where(moved.weight > 0, memory.total - memory.so_far, 0)
        lost += flight.decay.length * to_come
        gradients = {"mua": direct - lost}
        if "g" in self.wanted:
            slope = jax.grad(walk.phase_function.log_density, 1)(flight.cosine, true.g)
            gradients["g"] = jnp.where(flight.scattered, slope * to_come, 0)
        if "mus" in self.wanted:
            virtual = is_virtual(photon, flight, true, sampled)
            gained = jnp.where(
                virtual & (moved.weight > 0), memory.after_virtual, to_come
            )
            gradients["mus"] = (
                jnp.where(flight.scattered, gained / sampled.mus, 0) - lost
            )
            ends = virtual & (memory.is_virtual | memory.replaying)
            moved = moved._replace(weight=jnp.where(ends, 0, moved.weight))
            memory = memory._replace(is_virtual=memory.is_virtual | virtual)
        values = (gradients[name] for name in self.wanted)
        deposit = Deposit(
            cell, tuple(jnp.where(memory.replaying, x, 0) for x in values)
        )
        return moved, memory, {"gradient": deposit}

    def settle(
        self, walk: Walk, photon: Photon, fate: Array, memory: _Memory
    ) -> tuple[_Memory, Deposits]:
        worth = worth_of_fate(self.tallies, self.cotangent, walk, photon, fate)
        whole = self._scored(memory, worth * photon.weight)
        ended = fate != WALKING
        return memory._replace(
            replaying=memory.replaying ^ ended,
            so_far=jnp.where(ended, 0, memory.so_far),
            total=jnp.where(ended & ~memory.replaying, whole.so_far, memory.total),
            is_virtual=memory.is_virtual & ~ended,
            after_virtual=whole.after_virtual,
        ), {}

    def needs_lap(self, memory: _Memory) -> Array | bool:
        """Most photons reach no detector, and so have nothing to credit."""
        by_exits = all(tally._sees is Sees.EXIT for tally in self.tallies.values())
        # All that it scored is credited to the virtual collision before it.
        is_real = memory.was_born_virtual is None or ~memory.was_born_virtual
        if self.cotangent.track is not None or not by_exits:
            return is_real
        # The rows of a Jacobian must agree, or they could not share their photons.
        scored = (memory.total != 0) | (memory.after_virtual != 0)
        return is_real & any_in_this_lane(scored)


class PathReplay(AbstractPhotonRule):
    """Unbiased derivatives by `mua`, `mus` and `g`, through every output of `simulate`.

    The backward pass walks `n_photons / 2` new photons twice each, so its memory does
    not grow with their number or their paths. The rows of `jax.jacrev` share them.
    Forward mode walks the forward run's own photons once more, for all the columns of
    `jax.jacfwd`.
    """

    def _push_forward(self, setup: Run, change: Optics, like: Outputs) -> Outputs:
        return push_forward(setup, change, like)

    def _pull_back(
        self, setup: Run, moments: Array, cotangent: Outputs, wanted: list[str]
    ) -> dict[str, Array]:
        job = _Replay(tallies_read(setup.tallies, cotangent), cotangent, tuple(wanted))
        gradient = run(job, setup.walk, *self._replayed(setup))["gradient"]
        return {name: gradient[:, i] for i, name in enumerate(wanted)}

    def _replayed(self, setup: Run) -> tuple[Array, PhotonCount]:
        """The seed and the number of the photons."""
        half = setup.photons.halved()
        count = half + setup.photons.only_if(half < 1)  # one photon still gives one
        return setup.backward_seed, count


class OwnPathReplay(PathReplay):
    """Replays the forward run's own photons, for the rows of a Jacobian.

    The result is the derivative of one sample, which conserves energy as the light
    does. Independent photons would not, and their noise would swamp the directions in
    which large effects cancel. It would bias a cotangent that depends on the sample.
    """

    def _forward_photons(self, n_photons: Any) -> Any:
        # Each is walked three times, for the price of two passes.
        return n_photons - n_photons // 3

    def _replayed(self, setup: Run) -> tuple[Array, PhotonCount]:
        return setup.forward_seed, setup.photons

    def _with_strengths(self, outputs: Outputs, setup: Run) -> Outputs:
        return by_photons(outputs, setup, setup.forward_seed)
