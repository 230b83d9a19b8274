"""The loop: a fixed pool of lanes, each relaunched when its photon ends.

A photon's path depends on the seed and its number alone, never on its lane or device.
"""

import abc
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._count import PhotonCount
from .._physics.arithmetic import once
from .._physics.streams import open_stream, scramble
from .batching import any_in_batch, vary_like
from .fate import judge
from .launch import launch
from .sums import Deposit, Sum
from .walk import NO_CELL, WALKING, Photon, Walk

# Roulette is played between blocks, so this is the same on every platform.
STEPS_PER_BLOCK = 16
# Before jax 0.12, XLA does not vectorize shorter loops.
_FEWEST_LANES = 8 if jax.__version_info__ >= (0, 12) else 64
_SHORTEST_STAGE, _LONGEST_STAGE = 2**17, 2**23  # in deposits

Deposits = dict[Any, Deposit]


class PoolSize(NamedTuple):
    lanes: int
    blocks_per_check: int  # a GPU's host waits for each of the loop's conditions
    room: int  # bins that copies of a small sum may fill
    adds_in_turn: bool = False

    def fitted_to(self, photons: int) -> "PoolSize":
        """Narrower for a small run, where most lanes would wait for the last photon."""
        wanted = max(1 << (photons // 4).bit_length(), _FEWEST_LANES)
        return self._replace(lanes=min(self.lanes, wanted))


# With no scatter the whole run is one function. Few lanes are then as fast as many,
# and a small run has few that wait for its last photon.
CPU_POOL = PoolSize(lanes=16, blocks_per_check=1, room=2**12, adds_in_turn=True)
UNTUNED_CPU_POOL = PoolSize(lanes=256, blocks_per_check=1, room=2**12)
GPU_POOL = PoolSize(lanes=2**16, blocks_per_check=4, room=2**18)


class Job(eqx.Module):
    """What a run records. Its methods see one photon, and that lane's `memory`."""

    laps: ClassVar[int] = 1  # how many times each photon is walked

    @abc.abstractmethod
    def shapes(self, walk: Walk) -> dict[Any, tuple[int, ...]]:
        """Each sum's bins and channels, under the name that its deposits have."""

    @abc.abstractmethod
    def begin(self, walk: Walk, photon: Photon, specular: Array) -> Any:
        """The memory of a new photon."""

    @abc.abstractmethod
    def advance(
        self, walk: Walk, photon: Photon, memory: Any
    ) -> tuple[Photon, Any, Deposits]:
        """Takes one step."""

    def settle(
        self, walk: Walk, photon: Photon, fate: Array, memory: Any
    ) -> tuple[Any, Deposits]:
        """Follows each block. If a lap has ended, the memory starts the next."""
        return memory, {}


class Share(NamedTuple):
    """The photons `first`, `first + stride`, ... below `end`."""

    seed: Array
    end: PhotonCount
    first: Array
    stride: int


class _Lane(NamedTuple):
    photon: Photon
    memory: Any
    number: PhotonCount
    laps_left: Array  # the present one included
    steps: Array  # 0 between laps


class _Pool(NamedTuple):
    lanes: _Lane
    next_number: PhotonCount
    sums: dict[Any, Sum]


def _choose(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), new, old)


def _launch_weight(number: PhotonCount, count: PhotonCount) -> Array:
    """1 plus or minus up to 1/64, in pairs that sum to exactly 2.

    Equal deposits would all round the same way, and bias a float32 sum.
    """
    shift = (scramble(number.low >> 1) >> 15).astype(float) * 2.0**-23
    is_second = number.low & 1 == 1
    return 1 + jnp.where(is_second, -shift, jnp.where(number + 1 < count, shift, 0))


def _start(job: Job, walk: Walk, share: Share, number: PhotonCount) -> _Lane:
    stream = open_stream(share.seed, number.high, number.low)
    photon, specular = launch(walk, stream, _launch_weight(number, share.end))
    memory = job.begin(walk, photon, specular)
    return _Lane(photon, memory, number, jnp.int32(job.laps), jnp.int32(0))


def _parked(photon: Photon) -> Photon:
    return photon._replace(
        cell=(*photon.cell[:-1], jnp.full_like(photon.cell[-1], NO_CELL))
    )


def _running_count(flags: Array) -> Array:
    if len(flags) > 32:
        return jnp.cumsum(flags.astype(jnp.int32), dtype=jnp.int32)
    # XLA's cumulative sum is slow on the CPU, and these fit in one word.
    bits = np.uint32(1) << np.arange(len(flags), dtype=np.uint32)
    word = jnp.where(flags, bits, 0).sum(dtype=jnp.uint32)
    return jax.lax.population_count(word & (bits | (bits - 1))).astype(jnp.int32)


def _refill(job: Job, walk: Walk, share: Share, pool: _Pool) -> _Pool:
    free = pool.lanes.laps_left == 0
    taken = _running_count(free)

    def refill(lane: _Lane, free: Array, rank: Array) -> _Lane:
        number = _choose(free, pool.next_number + rank * share.stride, lane.number)
        number = jax.tree.map(once, number)
        starts = once((free & (number < share.end)).astype(jnp.int32)) == 1
        new = _start(job, walk, share, number)
        if job.laps > 1:
            repeats = ~free & (lane.steps == 0)
            lane = lane._replace(photon=_choose(repeats, new.photon, lane.photon))
        return _choose(starts, new, lane)

    lanes = jax.vmap(refill)(pool.lanes, free, taken - 1)
    next_number = pool.next_number + taken[-1] * share.stride
    return _Pool(lanes, next_number, pool.sums)


def _block(job: Job, walk: Walk, share: Share, size: PoolSize, pool: _Pool) -> _Pool:
    lanes, next_number, sums = _refill(job, walk, share, pool)

    def advance(state: tuple[Photon, Any], _: None) -> tuple[Any, Deposits]:
        photon, memory, deposits = jax.vmap(partial(job.advance, walk))(*state)
        return (photon, memory), deposits

    def settle(lane: _Lane, photon: Photon, memory: Any) -> tuple[_Lane, Deposits]:
        steps = lane.steps + STEPS_PER_BLOCK
        photon, fate = judge(walk, lane.photon, photon, steps)
        busy = lane.laps_left > 0
        fate = jnp.where(busy, fate, WALKING)
        memory, deposits = job.settle(walk, photon, fate, memory)
        ended = fate != WALKING
        return _Lane(
            photon=_choose(ended, _parked(photon), photon),
            memory=memory,
            number=lane.number,
            laps_left=lane.laps_left - ended.astype(jnp.int32),
            steps=jnp.where(ended | ~busy, 0, steps),
        ), deposits

    # Deposits are recorded and added once a block: a scatter in the scan is slower.
    state, on_the_way = jax.lax.scan(
        advance, (lanes.photon, lanes.memory), length=STEPS_PER_BLOCK
    )
    lanes, at_the_end = jax.vmap(settle)(lanes, *state)
    deposits = on_the_way | jax.tree.map(lambda leaf: leaf[None], at_the_end)
    sums = {
        name: total.add(deposits[name], in_turn=size.adds_in_turn)
        for name, total in sums.items()
    }
    return _Pool(lanes, next_number, sums)


def _empty_pool(job: Job, walk: Walk, share: Share, size: PoolSize) -> _Pool:
    lane = jax.eval_shape(lambda: _start(job, walk, share, share.end))
    lanes = jax.tree.map(lambda x: jnp.zeros((size.lanes, *x.shape), x.dtype), lane)
    # A direction of zero would put NaN in the deposits of lanes that never start.
    direction = tuple(map(jnp.ones_like, lanes.photon.direction))
    photon = _parked(lanes.photon._replace(direction=direction))
    sums = {
        name: Sum.empty(shape, size.lanes, size.room)
        for name, shape in job.shapes(walk).items()
    }
    return _Pool(lanes._replace(photon=photon), PhotonCount.of(share.first), sums)


def _run_stages(job: Job, walk: Walk, share: Share, size: PoolSize) -> dict[Any, Array]:
    block = partial(_block, job, walk, share, size)
    # A flush touches every bin, so a large grid has longer stages.
    most_bins = max(shape[0] for shape in job.shapes(walk).values())
    deposits_per_check = size.lanes * STEPS_PER_BLOCK * size.blocks_per_check
    deposits = min(max(4 * most_bins, _SHORTEST_STAGE), _LONGEST_STAGE)
    checks = max(1, deposits // deposits_per_check)

    def has_work(pool: _Pool) -> Array:
        busy = jnp.any(pool.lanes.laps_left > 0)
        return any_in_batch(busy | (pool.next_number < share.end))

    def between_checks(state: tuple[int, _Pool]) -> tuple[int, _Pool]:
        done, pool = state
        repeats = size.blocks_per_check
        return done + 1, jax.lax.fori_loop(0, repeats, lambda _, p: block(p), pool)

    def stage(pool: _Pool) -> _Pool:
        _, pool = jax.lax.while_loop(
            lambda state: (state[0] < checks) & has_work(state[1]),
            between_checks,
            (0, pool),
        )
        return pool._replace(sums={k: v.flushed() for k, v in pool.sums.items()})

    pool = vary_like(_empty_pool(job, walk, share, size), (job, walk, share))
    pool = jax.lax.while_loop(has_work, stage, pool)
    return {name: total.result() for name, total in pool.sums.items()}


def run_pool(job: Job, walk: Walk, share: Share, size: PoolSize) -> dict[Any, Array]:
    """Walks a share of the photons on one device, and returns the job's sums."""

    def turn(state: tuple[Array, Any]) -> tuple[Array, Any]:
        # Reading the state keeps XLA from moving the run out of this loop.
        end = share.end.only_if(state[0])
        return ~state[0], _run_stages(job, walk, share._replace(end=end), size)

    # A loop of one turn. XLA compiles it as one function, set-up included, where it
    # would pass the set-up's many small parts from thread to thread.
    zeros = {name: jnp.zeros(shape) for name, shape in job.shapes(walk).items()}
    start = vary_like((any_in_batch(share.end > 0), zeros), (job, walk, share))
    return jax.lax.while_loop(lambda state: state[0], turn, start)[1]
