"""The loop: a fixed pool of lanes, each relaunched when its photon ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._count import PhotonCount
from .._physics.arithmetic import once
from .batching import any_in_batch, vary_like
from .lane import STEPS_PER_BLOCK, Lane, Moves, choose
from .sums import Sum


class Settings(NamedTuple):
    """How a platform runs the pool. No result depends on these, beyond rounding."""

    lanes: int
    room: int  # bins that copies of a small sum may fill
    checks_per_round: int  # between the meetings of several devices
    blocks_per_check: int = 1  # of the loop's condition
    adds_in_turn: bool = False
    unrolled_steps: int = 1
    tail: "Settings | None" = None  # a narrower pool, for the last photons


class Share(NamedTuple):
    """The photons `first`, `first + stride`, ... below `end`."""

    first: PhotonCount
    stride: Array
    end: PhotonCount


class Pool(NamedTuple):
    lanes: Lane
    share: Share  # those still to launch
    sums: dict[Any, Sum]


def _running_count(flags: Array) -> Array:
    if len(flags) > 32:
        return jnp.cumsum(flags.astype(jnp.int32), dtype=jnp.int32)
    # XLA's cumulative sum is slow on the CPU, and these fit in one word.
    bits = np.uint32(1) << np.arange(len(flags), dtype=np.uint32)
    word = jnp.where(flags, bits, 0).sum(dtype=jnp.uint32)
    return jax.lax.population_count(word & (bits | (bits - 1))).astype(jnp.int32)


def _refill(moves: Moves, pool: Pool) -> Pool:
    first, stride, end = pool.share
    free = pool.lanes.laps_left == 0
    taken = _running_count(free)

    def refill(lane: Lane, free: Array, rank: Array) -> Lane:
        number = jax.tree.map(once, choose(free, first + rank * stride, lane.number))
        starts = once((free & (number < end)).astype(jnp.int32)) == 1
        return moves.refill(lane, number, starts)

    lanes = jax.vmap(refill)(pool.lanes, free, taken - 1)
    return Pool(lanes, Share(first + taken[-1] * stride, stride, end), pool.sums)


def _block(moves: Moves, settings: Settings, pool: Pool) -> Pool:
    lanes, share, sums = _refill(moves, pool)

    def advance(state: Any, _: None) -> Any:
        return jax.vmap(moves.advance)(*state)

    # Deposits are recorded and added once a block: a scatter in the scan is slower.
    state, on_the_way = jax.lax.scan(
        advance, (lanes.photon, lanes.memory), length=STEPS_PER_BLOCK
    )
    lanes, at_the_end = jax.vmap(moves.settle)(lanes, *state)
    deposits = on_the_way | jax.tree.map(lambda leaf: leaf[None], at_the_end)
    sums = {
        name: total.add(deposits[name], in_turn=settings.adds_in_turn)
        for name, total in sums.items()
    }
    return Pool(lanes, share, sums)


def empty_pool(
    moves: Moves, settings: Settings, shapes: dict[Any, tuple[int, ...]], share: Share
) -> Pool:
    lanes = jax.vmap(moves.idle, axis_size=settings.lanes)()
    sums = {
        name: Sum.empty(shape, settings.lanes, settings.room)
        for name, shape in shapes.items()
    }
    return vary_like(Pool(lanes, share, sums), share)


def has_work(settings: Settings, pool: Pool) -> Array:
    """Whether more is left than the tail's pool, if there is one, can take over."""
    busy = pool.lanes.laps_left > 0
    if settings.tail is None:
        crowded = jnp.any(busy)
    else:
        crowded = jnp.sum(busy, dtype=jnp.int32) > settings.tail.lanes
    return any_in_batch(crowded | (pool.share.first < pool.share.end))


def work(moves: Moves, settings: Settings, pool: Pool, *, one_round: bool) -> Pool:
    """Runs blocks while the pool has work."""

    def goes_on(state: tuple[Array, Pool]) -> Array:
        checks, pool = state
        in_time = checks < settings.checks_per_round if one_round else True
        return in_time & has_work(settings, pool)

    def between_checks(state: tuple[Array, Pool]) -> tuple[Array, Pool]:
        checks, pool = state
        return checks + int(one_round), jax.lax.fori_loop(
            0, settings.blocks_per_check, lambda _, p: _block(moves, settings, p), pool
        )

    return jax.lax.while_loop(goes_on, between_checks, (jnp.int32(0), pool))[1]


def narrowed(moves: Moves, lanes: int, pool: Pool) -> Pool:
    """The busy lanes, which must be no more than `lanes`, and then idle ones."""
    taken = _running_count(pool.lanes.laps_left > 0)
    ranks = jnp.arange(1, lanes + 1, dtype=jnp.int32)
    places = jnp.searchsorted(taken, ranks, method="scan_unrolled")

    def pick(place: Array) -> Lane:
        lane = jax.tree.map(lambda x: x.at[place].get(mode="clip"), pool.lanes)
        return choose(place < len(taken), lane, moves.idle())

    return pool._replace(lanes=jax.vmap(pick)(places))
