"""Builds the pool when JAX lowers it, as only then is the platform known.

Until then a run is one primitive, which holds a lane's moves as jaxprs. It also hides
the float64 sums from transformations, which would cut them to 32 bits.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._count import PhotonCount
from .._internals.batching import any_in_batch, vary_like
from .._internals.deferred import deferred
from .._internals.jaxprs import as_function, opened
from .._internals.one_function import as_one_function, has_obstacles, is_switched_on
from . import settings as choose
from .branching import branching_moves
from .job import Job
from .lane import Moves, moves_of
from .log import Log, Rows
from .pool import Pool, Settings, Share, Sums, empty_pool, has_work, narrowed, work
from .sums import Sum
from .walk import Walk

# One core walks fewer in less time than the devices would take to meet.
_FEWEST_TO_SPLIT = 256


class _Plan(NamedTuple):
    """The static part of a run."""

    operands: Any  # the tree of the count, the first number and the moves' constants
    results: tuple[Any, ...]  # the tree of each move's results
    shapes: tuple[tuple[Any, tuple[int, ...]], ...]  # of the sums, by name
    dtype: Any
    photons: int | None  # on each device, if known
    mesh_axes: tuple[Any, ...]
    steers: tuple[bool, ...]  # for each operand, whether it may change a photon's path
    # For each `vmap` round the run, innermost first: its size and its `in_axes`.
    batches: tuple[tuple[int, tuple[int | None, ...]], ...] = ()


def _call(program: Any, constants: list[Any], tree: Any, *arguments: Any) -> Any:
    results = as_function(program)(*constants, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(tree, results)


def run_pool(
    job: Job,
    walk: Walk,
    seed: Array,
    count: PhotonCount,
    mesh_axes: tuple[Any, ...] = (),
    skipped: Any = 0,
) -> dict[Any, Array]:
    """The job's sums over photons `skipped` to `count`, split along these mesh axes."""
    count = vary_like(count, (job, walk, seed, count))
    build = moves_of if walk.guide is None else branching_moves
    moves, examples = build(job, walk, seed, count)
    traces = (opened(f, *x) for f, x in zip(moves, examples, strict=True))
    programs, constants, results = zip(*traces, strict=True)
    operands, tree = jax.tree.flatten((count, PhotonCount.of(skipped), constants))
    devices = math.prod(map(jax.lax.axis_size, mesh_axes))
    photons = walk.fixed_photons and walk.fixed_photons // devices
    shapes = tuple(
        (name, shape.on(devices) if isinstance(shape, Rows) else shape)
        for name, shape in job.shapes(walk).items()
    )
    recorded = set(map(id, jax.tree.leaves(job)))
    steers = tuple(id(operand) not in recorded for operand in operands)
    plan = _Plan(tree, results, shapes, jnp.zeros(()).dtype, photons, mesh_axes, steers)
    sums = _pool(*operands, programs=programs, plan=plan)
    return {name: total for (name, _), total in zip(shapes, sums, strict=True)}


def _run(
    platform: str, settings: Settings, programs: Any, plan: _Plan, *operands: Array
) -> list[Array]:
    count, first, constants = jax.tree.unflatten(plan.operands, operands)
    parts = zip(programs, constants, plan.results, strict=True)
    moves = Moves(*(partial(_call, *each) for each in parts))
    axes = plan.mesh_axes
    whole = as_one_function if settings.adds_in_turn else lambda function: function

    devices = math.prod(map(jax.lax.axis_size, axes))

    def empty(shape: tuple[int, ...]) -> Sum | Log:
        if isinstance(shape, Rows):
            return Log.empty(Rows(shape.rows // devices, shape.columns), plan.dtype)
        return Sum.empty(shape, settings.lanes, settings.room)

    def start(share: Share) -> Pool:
        sums = {name: empty(shape) for name, shape in plan.shapes}
        return empty_pool(moves, settings, sums, share)

    def finish(pool: Pool, run: Callable[[Settings, Pool], Pool]) -> Sums:
        pool = run(settings, pool)
        if settings.tail is not None:
            pool = run(settings.tail, narrowed(pool, settings.tail.lanes))
        return pool.sums

    def results(sums: Sums) -> list[Array]:
        return [sums[name].result().astype(plan.dtype) for name, _ in plan.shapes]

    if not axes:
        at_one_go = partial(work, moves, one_round=False)
        share = Share(first, jnp.int32(1), count)
        return results(whole(lambda: finish(start(share), at_one_go))())

    splits = any_in_batch(count >= _FEWEST_TO_SPLIT)

    def over_devices(collective: Callable[..., Any], value: Any) -> Any:
        return jax.lax.cond(splits, lambda: collective(value, axes), lambda: value)

    def in_rounds(settings: Settings, pool: Pool) -> Pool:
        """XLA aborts if one device waits 40 s for another, so none gets far ahead."""

        @whole
        def one_round(pool: Pool) -> tuple[Array, Pool]:
            pool = work(moves, settings, pool, one_round=True)
            return has_work(settings, pool).astype(jnp.int32), pool

        def meet(state: tuple[Array, Array, Pool]) -> tuple[Array, Array, Pool]:
            done, due, pool = state
            more, pool = one_round(pool)
            return done + 1, due + over_devices(jax.lax.pmax, more), pool

        # Given a single flag, XLA copies the walk dozens of times to seek a trip count.
        start = jnp.int32(0), jnp.int32(1), pool
        return jax.lax.while_loop(lambda s: s[0] != s[1], meet, start)[2]

    place = jnp.where(splits, jax.lax.axis_index(axes), 0)
    stride = jnp.where(splits, jnp.int32(jax.lax.axis_size(axes)), 1)

    def placed(own: Array, shape: tuple[int, ...]) -> Array:
        """Each device's rows of a log get their own part of the whole."""
        if own.shape == shape:
            return own
        zeros = jnp.zeros(shape, own.dtype)
        return jax.lax.dynamic_update_slice_in_dim(zeros, own, place * len(own), 0)

    def together() -> list[Array]:
        pool = whole(start)(Share(first + place, stride, count))
        own = zip(results(finish(pool, in_rounds)), plan.shapes, strict=True)
        return over_devices(jax.lax.psum, [placed(x, shape) for x, (_, shape) in own])

    if platform != "cpu":
        return together()
    # XLA's CPU runtime may overlap the collectives of two walks, and then crashes. It
    # keeps apart operations that share scratch memory, as two whole walks do.
    walks = jax.lax.optimization_barrier(jnp.array(True))
    nothing = [jnp.zeros(shape, plan.dtype) for _, shape in plan.shapes]
    return jax.lax.cond(walks, together, lambda: nothing)


def _one_by_one(
    run: Callable[..., Any], in_axes: tuple[int | None, ...], *operands: Array
) -> list[Array]:
    """`vmap`'s results, from a loop over the members."""
    stacks = {
        i: jnp.moveaxis(operands[i], axis, 0)
        for i, axis in enumerate(in_axes)
        if axis is not None
    }
    return jax.lax.map(
        lambda own: run(*(own.get(i, x) for i, x in enumerate(operands))), stacks
    )


def _build(platform: str, operands: Sequence[Any], programs: Any, plan: _Plan) -> Any:
    """The whole run's jaxpr."""

    def takes_turns(in_axes: tuple[int | None, ...]) -> bool:
        """A core gains nothing from members side by side, unless they share photons."""
        pairs = zip(plan.steers, in_axes, strict=True)
        return platform == "cpu" and any(s and axis is not None for s, axis in pairs)

    members = math.prod(size for size, axes in plan.batches if not takes_turns(axes))

    def traced(settings: Settings) -> Any:
        run: Callable[..., Any] = partial(_run, platform, settings, programs, plan)
        for size, in_axes in plan.batches:
            if takes_turns(in_axes):
                run = partial(_one_by_one, run, in_axes)
            else:
                run = jax.vmap(run, in_axes, axis_size=size)
        with jax.enable_x64(True):
            return jax.make_jaxpr(run)(*operands)

    if platform != "cpu":
        return traced(choose.for_gpu(plan.photons, members))
    if is_switched_on():
        table = max(x.size for x in operands)
        program = traced(choose.for_cpu(plan.photons, members, table))
        if not has_obstacles(program):
            return program
    return traced(choose.for_cpu_in_parts(plan.photons, members))


def _result_types(count: Any, *_: Any, programs: Any, plan: _Plan) -> Any:
    def zeros(count: Array) -> list[Array]:
        return vary_like([jnp.zeros(s, plan.dtype) for _, s in plan.shapes], count)

    for size, in_axes in plan.batches:
        zeros = jax.vmap(zeros, in_axes[0], axis_size=size)
    effects = set().union(*(program.effects for program in programs))
    return jax.make_jaxpr(zeros)(count).out_avals, effects


def _batched(size: int, axes: Any, *, programs: Any, plan: _Plan) -> dict[str, Any]:
    plan = plan._replace(batches=(*plan.batches, (size, axes)))
    return {"programs": programs, "plan": plan}


def _pruned(used: Sequence[bool], *, programs: Any, plan: _Plan) -> dict[str, Any]:
    """A sum that nobody reads is never added up."""
    plan = plan._replace(shapes=tuple(itertools.compress(plan.shapes, used)))
    return {"programs": programs, "plan": plan}


_pool = deferred(
    "jaxmc_pool", build=_build, types=_result_types, batched=_batched, pruned=_pruned
)
