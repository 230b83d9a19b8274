"""The loop: a fixed pool of lanes, each relaunched when its photon ends."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._count import PhotonCount
from .._internals.arithmetic import once
from .._internals.batching import any_in_batch, vary_like
from .job import Deposits
from .lane import STEPS_PER_BLOCK, Lane, Moves, choose
from .log import Log
from .sums import Sum

Sums = dict[Any, Sum | Log]


class Settings(NamedTuple):
    """How a platform runs the pool. No result depends on these, beyond rounding."""

    lanes: int
    room: int  # bins that copies of a small sum may fill
    checks_per_round: int  # between the meetings of several devices
    blocks_per_check: int = 1  # of the loop's condition
    adds_in_turn: bool = False
    # Each is then one GPU kernel. A step that is a loop's body also copies its state.
    unrolled_steps: int = 0
    tail: "Settings | None" = None  # a narrower pool, for the last photons


class Share(NamedTuple):
    """The photons `first`, `first + stride`, ... below `end`."""

    first: PhotonCount
    stride: Array
    end: PhotonCount


class Pool(NamedTuple):
    lanes: Lane
    share: Share | None  # those still to launch; none in the tail
    sums: Sums


def _running_count(flags: Array) -> Array:
    if len(flags) > 32:
        return jnp.cumsum(flags.astype(jnp.int32), dtype=jnp.int32)
    # XLA's cumulative sum is slow on the CPU, and these fit in one word.
    bits = np.uint32(1) << np.arange(len(flags), dtype=np.uint32)
    word = jnp.where(flags, bits, 0).sum(dtype=jnp.uint32)
    return jax.lax.population_count(word & (bits | (bits - 1))).astype(jnp.int32)


def _refill(moves: Moves, pool: Pool) -> Pool:
    if pool.share is None:
        return pool._replace(lanes=jax.vmap(moves.repeat)(pool.lanes))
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
    state, unrolled = (lanes.photon, lanes.memory), settings.unrolled_steps
    if unrolled:
        # The steps overwrite their state. This copy of it needs no kernel of its own.
        kept = lanes.photon._replace(direction=tuple(map(once, lanes.photon.direction)))
        lanes, state = jax.lax.optimization_barrier(
            (lanes._replace(photon=kept), state)
        )

    def wanted(result: Any, deposits: Deposits) -> tuple[Any, Deposits]:
        return result, {name: x for name, x in deposits.items() if name in sums}

    def add(sums: Sums, deposits: Deposits) -> Sums:
        return sums | {
            name: sums[name].add(deposits[name], in_turn=settings.adds_in_turn)
            for name in deposits
        }

    def advance(state: Any, _: None) -> Any:
        after = wanted(*jax.vmap(moves.advance)(*state))
        if not unrolled:
            return after[0], {name: x.stacked() for name, x in after[1].items()}
        # Or XLA would mix unrolled steps, and repeat much of each in the next.
        return jax.lax.optimization_barrier(after)

    # Deposits are recorded and added together: an add at each step is slower.
    steps = unrolled or STEPS_PER_BLOCK

    def stretch(_: Array, carry: Any) -> Any:
        state, deposits = jax.lax.scan(
            advance, carry[0], length=steps, unroll=bool(unrolled)
        )
        return state, add(carry[1], deposits)

    state, sums = jax.lax.fori_loop(0, STEPS_PER_BLOCK // steps, stretch, (state, sums))
    lanes, deposits = wanted(*jax.vmap(moves.settle)(lanes, *state))
    return Pool(lanes, share, add(sums, jax.tree.map(lambda x: x[None], deposits)))


def empty_pool(moves: Moves, settings: Settings, sums: Sums, share: Share) -> Pool:
    lanes = jax.vmap(moves.idle, axis_size=settings.lanes)()
    return vary_like(Pool(lanes, share, sums), share)


def has_work(settings: Settings, pool: Pool) -> Array:
    """Whether more is left than the tail's pool, if there is one, can take over."""
    busy = pool.lanes.laps_left > 0
    if settings.tail is None:
        crowded = jnp.any(busy)
    else:
        crowded = jnp.sum(busy, dtype=jnp.int32) > settings.tail.lanes
    if pool.share is None:
        return any_in_batch(crowded)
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


def narrowed(pool: Pool, lanes: int) -> Pool:
    """The busy lanes, which must be no more than `lanes`, and copies of an idle one."""
    busy = pool.lanes.laps_left > 0
    ranks = jnp.where(busy, _running_count(busy) - 1, lanes)
    places = jnp.full(lanes, jax.lax.argmin(busy, 0, jnp.int32))
    places = places.at[ranks].set(jnp.arange(len(busy), dtype=jnp.int32), mode="drop")
    kept = jax.tree.map(lambda x: x.at[places].get(mode="clip"), pool.lanes)
    return Pool(kept, None, pool.sums)
