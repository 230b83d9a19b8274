"""Walks the photons in stretches, each short enough for its log, and gathers the rows.

A plain call gathers them on the host, so that memory follows the detected photons.
Under a transformation, arrays have the size of the capacity.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._simulation.light import Status
from .._simulation.scene import Scene
from .._transport.devices import call_jitted, totals
from .job import PRIORITY, Recording
from .thinning import Strata, in_use_first

# A stretch may be this many times the last, up to a few seconds' walk.
_GROWTH, _LONGEST = 16, 2**22


class Task(NamedTuple):
    key: PRNGKeyArray
    scene: Scene
    job: Recording


class Collected(NamedTuple):
    """Attributes:
    rows: Thinned to the capacity.
    counts: The detected photons of each stratum.
    truncated: For each source, the weight of walks that could not end.
    """

    rows: Any
    counts: Any
    truncated: Any
    status: Any


def _stretch(
    task: Task, source: Array, first: PhotonCount, end: PhotonCount
) -> tuple[Array, Array, Array, Array]:
    """Its rows, how many it should have, the truncated weight and the status."""
    key, scene = task.scene.member(task.key, source)
    optics, setup, status = scene.started(key, end)
    setup, job = setup.through(optics), task.job
    job = Recording(setup.tallies[0], job.labels, source, job.regions)
    found = totals(job, setup.walk, setup.forward_seed, setup.photons, first)
    seen, truncated, broken = found["totals"][0]
    status = jnp.where(broken > 0, int(Status.NOT_FINITE), status)
    return found["rows"], seen, truncated, status


def _next_size(xp: Any, size: Any, seen: Any, room: int, fitted: Any) -> Any:
    """That which would fill half of the log. It is even, as launches come in pairs."""
    factor = xp.minimum(room / 2 / xp.maximum(seen, 1), xp.where(fitted, _GROWTH, 0.5))
    return 2 * xp.clip(xp.floor(size * factor / 2), 1, _LONGEST / 2)


def on_the_host(task: Task, photons: list[int], strata: Strata) -> Collected:
    """`photons` has each source's."""
    pieces, counts = [], np.zeros(strata.size)
    truncated, statuses = np.zeros(len(photons)), np.zeros(len(photons), np.int32)
    for source, count in enumerate(photons):
        done, size = 0, task.job.log.rows // 2
        while done < count and not statuses[source]:
            end = min(done + size, count)
            span = PhotonCount.of(done), PhotonCount.of(end)
            found = call_jitted(_stretch, None, task, jnp.int32(source), *span)
            log, seen, cut, statuses[source] = map(np.asarray, found)
            rows = log[log[:, PRIORITY] > 0]
            fitted = len(rows) == seen
            size = int(_next_size(np, end - done, seen, len(log), fitted))
            if not fitted:
                continue
            done, counts = end, counts + strata.counts(rows)
            truncated[source] += cut
            pieces.append(rows)
            if sum(map(len, pieces)) > 2 * strata.capacity:
                pieces = [strata.thinned(np.concatenate(pieces), counts)]
    rows = np.concatenate(pieces)
    if len(rows) > strata.capacity:
        rows = strata.thinned(rows, counts)
    return Collected(rows, counts, truncated, statuses)


class _Progress(NamedTuple):
    done: PhotonCount
    size: Array
    rows: Array
    filled: Array
    counts: Array
    truncated: Array
    status: Array


def under_jit(task: Task, photons: PhotonCount, strata: Strata) -> Collected:
    """`photons` has each source's."""
    log = task.job.log.on(jax.device_count())
    room = 2 * strata.capacity

    def one_source(last: _Progress, own: Any) -> tuple[_Progress, Any]:
        source, count = own

        def stretch(last: _Progress) -> _Progress:
            end = count - (count - (last.done + last.size))
            found, seen, cut, status = _stretch(task, source, last.done, end)
            fitted = jnp.sum(found[:, PRIORITY] > 0, dtype=float) == seen
            found = in_use_first(jnp.where(fitted, found, 0))
            rows = jax.lax.dynamic_update_slice_in_dim(last.rows, found, last.filled, 0)
            filled = last.filled + jnp.where(fitted, seen, 0).astype(jnp.int32)
            counts = last.counts + strata.counts(found)
            rows = jax.lax.cond(
                filled > room, strata.thinned, lambda x, _: x, rows, counts
            )
            size = (end - last.done).rounded()
            return _Progress(
                done=last.done + (end - last.done).only_if(fitted),
                size=_next_size(jnp, size, seen, len(found), fitted),
                rows=rows,
                filled=jnp.where(filled > room, strata.capacity, filled),
                counts=counts,
                truncated=last.truncated + jnp.where(fitted, cut, 0),
                status=status,
            )

        none = jnp.where(count < 1, int(Status.INVALID_N_PHOTONS), 0).astype(jnp.int32)
        first = last._replace(done=count - count, truncated=jnp.zeros(()), status=none)
        end = jax.lax.while_loop(
            lambda x: (x.done < count) & (x.status == 0), stretch, first
        )
        return end, (end.truncated, end.status)

    zero, longest_log = jnp.int32(0), max(log.rows, task.job.log.on(1).rows)
    start = _Progress(
        *(PhotonCount.of(0), jnp.asarray(task.job.log.rows // 2, float)),
        *(jnp.zeros((room + longest_log, log.columns)), zero),
        *(jnp.zeros(strata.size), jnp.zeros(()), zero),
    )
    sources = jnp.arange(strata.sources, dtype=jnp.int32)
    end, each = jax.lax.scan(one_source, start, (sources, photons))
    rows = jax.lax.cond(
        end.filled > strata.capacity,
        lambda: strata.thinned(end.rows, end.counts)[: strata.capacity],
        lambda: end.rows[: strata.capacity],
    )
    return Collected(rows, end.counts, *each)
