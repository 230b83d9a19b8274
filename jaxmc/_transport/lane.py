"""One lane of the pool: what happens to it between blocks, and at each step.

A photon's path depends on the seed and its number alone, never on its lane or device.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._count import PhotonCount
from .._internals.batching import vary_like
from .._physics.streams import Stream, open_stream, scramble
from .aim import aim
from .fate import judge
from .job import Deposits, Job
from .launch import launch
from .walk import NO_CELL, NO_WALL, WALKING, Photon, Walk

# Roulette is played between blocks, so this is the same on every platform.
STEPS_PER_BLOCK = 16


class Lane(NamedTuple):
    photon: Photon
    memory: Any
    number: PhotonCount
    laps_left: Array  # the present one included
    steps: Array  # 0 between laps


class Moves(NamedTuple):
    """All that the pool does to a lane. It reads the first four fields of `Lane`."""

    idle: Callable[[], Any]
    refill: Callable[[Any, PhotonCount, Array], Any]
    repeat: Callable[[Any], Any]  # a refill with no new photons
    advance: Callable[[Photon, Any], tuple[tuple[Photon, Any], Deposits]]
    settle: Callable[[Any, Photon, Any], tuple[Any, Deposits]]


def choose(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), new, old)


def _launch_weight(number: PhotonCount, count: PhotonCount) -> Array:
    """1 plus or minus up to 1/64, in pairs that sum to exactly 2.

    Equal deposits would all round the same way, and bias a float32 sum.
    """
    shift = (scramble(number.low >> 1) >> 15).astype(float) * 2.0**-23
    is_second = number.low & 1 == 1
    return 1 + jnp.where(is_second, -shift, jnp.where(number + 1 < count, shift, 0))


def parked(photon: Photon) -> Photon:
    """At no wall, where each block would refract it until its direction overflowed."""
    if (passage := photon.passage) is not None:
        wall = jnp.full_like(passage.wall, NO_WALL)
        photon = photon._replace(passage=passage._replace(wall=wall))
    return photon._replace(
        cell=(*photon.cell[:-1], jnp.full_like(photon.cell[-1], NO_CELL))
    )


def idle_photon(zeros: Photon) -> Photon:
    # A direction of zero would put NaN in the deposits of lanes that never start.
    return parked(zeros._replace(direction=tuple(map(jnp.ones_like, zeros.direction))))


def launched(
    job: Job, walk: Walk, stream: Stream, number: PhotonCount, count: PhotonCount
) -> tuple[Photon, Any]:
    """A new photon, and its memory."""
    ray, stream = aim(walk.geometry, walk.source, stream)
    photon, specular = launch(walk, ray, stream, _launch_weight(number, count))
    element = jnp.asarray(ray.emission.element, jnp.int32)
    return photon, job.labeled(job.begin(walk, photon, specular), number.low, element)


def advancing(job: Job, walk: Walk) -> Callable[..., Any]:
    def advance(photon: Photon, memory: Any) -> tuple[tuple[Photon, Any], Deposits]:
        photon, memory, deposits = job.advance(walk, photon, memory)
        return (photon, memory), deposits

    return advance


def moves_of(
    job: Job, walk: Walk, seed: Array, count: PhotonCount
) -> tuple[Moves, list[tuple[Any, ...]]]:
    """A job's moves, and an example of the arguments of each."""

    @jax.jit  # so that it is traced once
    def start(number: PhotonCount) -> Lane:
        stream = open_stream(seed, number.high, number.low)
        photon, memory = launched(job, walk, stream, number, count)
        return Lane(photon, memory, number, jnp.int32(job.laps), jnp.int32(0))

    shapes = jax.eval_shape(start, count)

    def idle() -> Lane:
        lane = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return vary_like(lane._replace(photon=idle_photon(lane.photon)), count)

    def on_next_lap(lane: Lane, new: Lane) -> Lane:
        repeats = (lane.laps_left > 0) & (lane.steps == 0)
        return lane._replace(photon=choose(repeats, new.photon, lane.photon))

    def refill(lane: Lane, number: PhotonCount, starts: Array) -> Lane:
        new = start(number)
        return choose(starts, new, on_next_lap(lane, new) if job.laps > 1 else lane)

    def repeat(lane: Lane) -> Lane:
        return on_next_lap(lane, start(lane.number)) if job.laps > 1 else lane

    def settle(lane: Lane, photon: Photon, memory: Any) -> tuple[Lane, Deposits]:
        steps = lane.steps + STEPS_PER_BLOCK
        photon, fate = judge(walk, lane.photon, photon, steps)
        busy = lane.laps_left > 0
        fate = jnp.where(busy, fate, WALKING)
        memory, deposits = job.settle(walk, photon, fate, memory)
        ended = fate != WALKING
        laps_after = jnp.where(job.needs_lap(memory), lane.laps_left - 1, 0)
        return Lane(
            photon=choose(ended, parked(photon), photon),
            memory=memory,
            number=lane.number,
            laps_left=jnp.where(ended, laps_after, lane.laps_left),
            steps=jnp.where(ended | ~busy, 0, steps),
        ), deposits

    lane = idle()
    state = lane.photon, lane.memory
    examples = [(), (lane, count, lane.steps > 0), (lane,), state, (lane, *state)]
    return Moves(idle, refill, repeat, advancing(job, walk), settle), examples
