"""Derivatives by the strengths of a source's elements, in which light is linear.

Their photons come from an evened source, so that a dark element has some too. Forward
mode weighs each by its element's change. Reverse mode adds its score to its element.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals.linear_map import linear_map, spoiled_by
from .._scene.geometry import look_up
from .._scene.tallies import Sees, Tally
from .._transport.devices import on_devices_of_run, run
from .._transport.forward import Forward, fly
from .._transport.job import Deposits, Job
from .._transport.sums import Deposit
from .._transport.walk import WALKING, Photon, Walk
from .cotangents import tallies_read, worth_of_fate, worth_of_hits
from .rule import Outputs, Run


class _Weighted(Forward):
    """Its memory is that of `Forward`, and the factor of the photon's element."""

    factors: Array

    def labeled(self, memory: Array, number: Array, element: Array) -> Any:
        return memory, look_up(self.factors, element)

    def inherited(self, memory: Any) -> Any:
        return super().inherited(memory[0]), memory[1]

    def advance(self, walk: Walk, photon: Photon, memory: Any) -> Any:
        moved, _, deposits = super().advance(walk, photon, memory[0])
        return moved, memory, _times(memory[1], deposits)

    def settle(self, walk: Walk, photon: Photon, fate: Array, memory: Any) -> Any:
        _, deposits = super().settle(walk, photon, fate, memory[0])
        return memory, _times(memory[1], deposits)


def _times(factor: Array, deposits: Deposits) -> Deposits:
    return {name: Deposit(x.bin, factor * x.value) for name, x in deposits.items()}


class _Memory(NamedTuple):
    specular: Array
    score: Array
    element: Array


class _Scores(Job):
    tallies: dict[int, Tally]
    cotangent: Outputs
    elements: int = eqx.field(static=True)

    def shapes(self, walk: Walk) -> dict[Any, tuple[int, ...]]:
        return {"scores": (self.elements,)}

    def begin(self, walk: Walk, photon: Photon, specular: Array) -> _Memory:
        return _Memory(specular, jnp.zeros(()), jnp.int32(0))

    def labeled(self, memory: _Memory, number: Array, element: Array) -> _Memory:
        return memory._replace(element=element)

    def inherited(self, memory: _Memory) -> _Memory:
        return _Memory(jnp.zeros(()), jnp.zeros(()), memory.element)

    def advance(
        self, walk: Walk, photon: Photon, memory: _Memory
    ) -> tuple[Photon, _Memory, Deposits]:
        leg, by_cell = fly(walk, photon, self.tallies), self.cotangent.track
        worth = jnp.zeros(()) if by_cell is None else look_up(by_cell, leg.cell)
        for sees, factor in ((Sees.TRACK, 1.0), (Sees.ABSORPTION, leg.optics.mua)):
            found = worth_of_hits(self.tallies, self.cotangent, leg.hits, sees)
            worth += 0 if found is None else factor * found
        return leg.moved, memory._replace(score=memory.score + worth * leg.track), {}

    def settle(
        self, walk: Walk, photon: Photon, fate: Array, memory: _Memory
    ) -> tuple[_Memory, Deposits]:
        worth = worth_of_fate(self.tallies, self.cotangent, walk, photon, fate)
        score = memory.score + worth * photon.weight
        if self.cotangent.specular is not None:
            late = 0 if photon.passage is None else photon.passage.specular
            score += self.cotangent.specular * (memory.specular + late)
        element = jnp.where(fate == WALKING, -1, memory.element)
        return memory, {"scores": Deposit(element, score)}


def _evened(setup: Run) -> tuple[Walk, Array]:
    """Its walk, and one over each element's chance."""
    walk = dataclasses.replace(setup.walk, source=setup.walk.source._evened())
    if setup.guiding is not None:
        guide = setup.guiding(walk, list(setup.tallies.values()))
        walk = dataclasses.replace(walk, guide=guide)
    chances = walk.source._strengths()
    return walk, jnp.where(chances > 0, chances.sum() / chances, 0)


def _push(change: Array, like: Outputs, rest: tuple[Run, Array]) -> Outputs:
    setup, (walk, factors) = rest[0], _evened(rest[0])
    job = _Weighted(tallies_read(setup.tallies, like), 0, change * factors)
    sums = run(job, walk, setup.forward_seed, setup.photons)
    found = Outputs(
        track=None if like.track is None else sums["track"][:, 0],
        fates=None if like.fates is None else sums["fates"],
        specular=None if like.specular is None else sums["specular"][0],
        tallies={name: sums.get(str(name)) for name in setup.tallies},
    )
    return spoiled_by(change, found)


def _pull(cotangent: Outputs, like: Array, rest: tuple[Run, Array]) -> Array:
    (setup, seed), (walk, factors) = rest, _evened(rest[0])
    job = _Scores(tallies_read(setup.tallies, cotangent), cotangent, like.size)
    return spoiled_by(
        cotangent, run(job, walk, seed, setup.photons)["scores"] * factors
    )


@eqx.filter_custom_jvp
def by_photons(outputs: Outputs, setup: Run, seed: Array) -> Outputs:
    """`outputs`, with a derivative by `setup.strengths`. `seed` is reverse mode's."""
    return outputs


@by_photons.def_jvp
def _by_photons_jvp(primals: Any, tangents: Any) -> tuple[Outputs, Outputs]:
    (outputs, setup, seed), (others, change, _) = primals, tangents
    if change.strengths is None:
        return outputs, others
    change = on_devices_of_run(setup.walk, change.strengths)
    own = linear_map(_push, _pull, change, outputs, (setup, seed))
    return outputs, jax.tree.map(lambda a, b: a if b is None else a + b, own, others)


def at_unit_power(outputs: Outputs, strengths: Array) -> Outputs:
    """Adds the derivative of the source's scaling, which the rules leave out."""
    total = strengths.sum()
    one = 1 + (total - jax.lax.stop_gradient(total))
    return jax.tree.map(lambda x: x / one, outputs)
