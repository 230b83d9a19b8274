"""A lane of a guided walk, in which photons split and play roulette (weight windows).

A launch grows a tree, whose branches run from one split to the next. Its lane walks
them depth first, and keeps the open splits on a stack. So launches stay independent,
and a tree depends on the seed and its number alone. A job of two laps walks a branch
again once all that grew from it is done, and its whole score is known.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._count import PhotonCount
from .._internals.arithmetic import at_least, at_most, once
from .._internals.batching import vary_like
from .._physics.streams import Purpose, open_stream, scramble, side_uniform
from .fate import SURVIVAL, judge
from .job import Deposits, Job
from .lane import (
    STEPS_PER_BLOCK,
    Moves,
    advancing,
    choose,
    idle_photon,
    launched,
    parked,
)
from .walk import IN_TISSUE, NO_WALL, SPENT, SPLIT, WALKING, Passage, Photon, Walk

# A photon whose worth is further from 1 than by this factor is brought back to it.
_WINDOW = 3.0
# Splits in a row. Each at least triples the worth that a weight needs: 4e7 in all.
_DEPTH = 16
# Copies in one split, and in one tree. They bound the cost of a map that is far off.
_MOST_AT_ONCE, _MOST_COPIES = 32, 4096
# What a lane does at the next block. To join is to end a branch whose copies are done.
_WALKS, _BEGINS, _REPEATS, _JOINS = range(4)


class _Split(NamedTuple):
    """What each copy starts from.

    Attributes:
        name: That of the branch that split, from which the copies' streams come.
        left: The copies that are not done, the present one included.
    """

    cell: Any
    offset: Any
    direction: Any
    weight: Array
    path: Array | None
    memory: Any
    steps: Array
    name: Array
    left: Array


class Lane(NamedTuple):
    photon: Photon
    memory: Any
    number: PhotonCount
    laps_left: Array  # of this branch, with the present one; 0 once the tree is done
    steps: Array  # since the launch
    task: Array
    name: Array
    may_split: Array
    copies: Array  # so far in this tree
    depth: Array
    stack: _Split


def _top(lane: Lane) -> _Split:
    row = jnp.maximum(lane.depth - 1, 0)
    return jax.tree.map(lambda x: x.at[row].get(mode="promise_in_bounds"), lane.stack)


def _put(stack: Any, row: Array, values: Any) -> Any:
    """A row of -1 changes nothing. A scatter would keep the walk from being fast."""
    is_row = np.arange(_DEPTH, dtype=np.int32) == row
    return jax.tree.map(
        lambda x, new: jnp.where(is_row.reshape(-1, *[1] * new.ndim), new[None], x),
        stack,
        values,
    )


def _windowed(walk: Walk, photon: Photon, fate: Array) -> tuple[Photon, Array, Array]:
    """After roulette, with the number of copies that it is worth."""
    assert walk.guide is not None
    position = walk.event(photon, fate).position
    importance = walk.guide.importance(
        walk.geometry, photon.cell, position, photon.path
    )
    # One on its way to the skin has no weight yet, and a lane that joins has no photon.
    is_seen = (fate == WALKING) & (photon.weight > 0) & walk.is_inside(photon.cell)
    worth = once(jnp.where(is_seen, photon.weight * importance, 1))
    # By stages, so that a photon can cross a thin part where the map is wrongly low.
    chance = jnp.where(worth < 1 / _WINDOW, at_least(worth, SURVIVAL), 1)
    wins = side_uniform(photon.stream, Purpose.ROULETTE) < chance
    copies = jnp.where(worth > _WINDOW, jnp.floor(at_most(worth, _MOST_AT_ONCE)), 1)
    weight = jnp.where(wins, photon.weight / chance, 0)
    return photon._replace(weight=weight), jnp.where(wins, fate, SPENT), copies


def branching_moves(
    job: Job, walk: Walk, seed: Array, count: PhotonCount
) -> tuple[Moves, list[tuple[Any, ...]]]:
    """As `moves_of`."""

    @jax.jit  # so that it is traced once
    def start(number: PhotonCount, name: Array) -> tuple[Photon, Any, Any]:
        own = seed[0], seed[1] ^ name, seed[2], seed[3] ^ name
        stream = jax.tree.map(once, open_stream(own, number.high, number.low))
        return *launched(job, walk, stream, number, count), stream

    photon, memory, _ = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype),
        jax.eval_shape(start, count, jnp.uint32(0)),
    )

    def idle() -> Lane:
        zero, name = jnp.int32(0), jnp.uint32(0)
        split = _Split._make((*photon[:4], photon.path, memory, zero, name, zero))
        stack = jax.tree.map(lambda x: jnp.zeros((_DEPTH, *x.shape), x.dtype), split)
        lane = Lane(
            *(idle_photon(photon), memory, count - count, zero, zero, zero, name),
            *(zero > 0, zero, zero, stack),
        )
        return vary_like(lane, count)

    def refill(lane: Lane, number: PhotonCount, starts: Array) -> Lane:
        top, is_copy = _top(lane), lane.depth > 0
        name = scramble(scramble(top.name) + top.left.astype(jnp.uint32))
        name = once(jnp.where(is_copy, name, 0))
        photon, memory, stream = start(number, name)
        zero = jnp.zeros(())
        passage = Passage(jnp.int32(IN_TISSUE), jnp.int32(NO_WALL), zero, zero)
        copy = Photon(
            *top[:4], stream, jnp.int32(0), top.path, photon.passage and passage
        )
        photon, memory, steps = choose(
            is_copy,
            (copy, job.inherited(top.memory), top.steps),
            (photon, memory, jnp.int32(0)),
        )
        begins = starts | (lane.task == _BEGINS)
        moves = begins | (lane.task == _REPEATS)
        copies = jnp.where(starts, 0, lane.copies)
        has_room = (copies < _MOST_COPIES) & (lane.depth < _DEPTH)
        return lane._replace(
            photon=choose(moves, photon, lane.photon),
            memory=choose(begins, memory, lane.memory),
            number=number,
            laps_left=jnp.where(begins, job.laps, lane.laps_left),
            steps=jnp.where(moves, steps, lane.steps),
            task=jnp.where(moves, _WALKS, lane.task),
            name=name,
            may_split=jnp.where(begins, has_room, lane.may_split),
            copies=copies,
        )

    def repeat(lane: Lane) -> Lane:
        return refill(lane, lane.number, jnp.array(False))

    def settle(lane: Lane, photon: Photon, memory: Any) -> tuple[Lane, Deposits]:
        steps, busy = lane.steps + STEPS_PER_BLOCK, lane.laps_left > 0
        photon, fate = judge(walk, lane.photon, photon, steps)
        photon, fate, copies = _windowed(walk, photon, fate)
        splits = (copies > 1) & lane.may_split
        fate = jnp.where(splits | (lane.task == _JOINS), SPLIT, fate)
        fate = once(jnp.where(busy, fate, WALKING))
        pushes = splits & (lane.laps_left == job.laps)
        left = jnp.where(pushes, copies.astype(jnp.int32), 0)
        split = _Split(
            *(*photon[:3], photon.weight / copies, photon.path),
            *(memory, steps, lane.name, left),
        )
        # A first lap of two ends only when its copies have.
        seen = jnp.where(pushes & (job.laps > 1), WALKING, fate)
        memory, deposits = job.settle(walk, photon, seen, memory)
        lane = lane._replace(
            photon=choose(fate != WALKING, parked(photon), photon),
            memory=memory,
            steps=steps,
            task=jnp.where(pushes, _BEGINS, _WALKS).astype(jnp.int32),
            copies=lane.copies + left,
        )
        after = _after_one_lap if job.laps == 1 else _after_a_lap_of_two
        lane = after(job, lane, (fate != WALKING) & ~pushes)
        stack = _put(lane.stack, jnp.where(pushes, lane.depth, -1), split)
        depth = lane.depth + pushes.astype(jnp.int32)
        return lane._replace(stack=stack, depth=depth), deposits

    lane = idle()
    state = lane.photon, lane.memory
    examples = [(), (lane, count, lane.steps > 0), (lane,), state, (lane, *state)]
    return Moves(idle, refill, repeat, advancing(job, walk), settle), examples


def _after_one_lap(job: Job, lane: Lane, ends: Array) -> Lane:
    """Goes to the next copy of the latest split that has one."""
    rows = np.arange(_DEPTH, dtype=np.int32)
    has_more = (lane.stack.left > 1) & (rows < lane.depth)
    depth = jnp.where(ends, jnp.max(jnp.where(has_more, rows + 1, 0)), lane.depth)
    left = lane.stack.left - (rows == jnp.where(ends, depth - 1, -1)).astype(jnp.int32)
    return lane._replace(
        laps_left=jnp.where(ends & (depth == 0), 0, lane.laps_left),
        task=jnp.where(ends & (depth > 0), _BEGINS, lane.task),
        depth=depth,
        stack=lane.stack._replace(left=left),
    )


def _after_a_lap_of_two(job: Job, lane: Lane, ends: Array) -> Lane:
    """Repeats the branch, or else hands its score to the one that it split from."""
    repeats = ends & (lane.laps_left > 1) & job.needs_lap(lane.memory)
    is_done, top = ends & ~repeats, _top(lane)
    returns = is_done & (lane.depth > 0)
    joins, joined = returns & (top.left == 1), job.joined(top.memory, lane.memory)
    memory, left = _put(
        (lane.stack.memory, lane.stack.left),
        jnp.where(returns, lane.depth - 1, -1),
        (joined, top.left - 1),
    )
    task = jnp.where(returns, jnp.where(joins, _JOINS, _BEGINS), lane.task)
    laps_left = jnp.where(is_done, jnp.where(returns, 2, 0), lane.laps_left)
    return lane._replace(
        memory=choose(joins, joined, lane.memory),
        laps_left=jnp.where(repeats, 1, laps_left),
        task=jnp.where(repeats, _REPEATS, task),
        may_split=lane.may_split | joins,
        depth=lane.depth - joins.astype(jnp.int32),
        stack=lane.stack._replace(memory=memory, left=left),
    )
