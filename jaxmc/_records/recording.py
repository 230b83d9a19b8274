"""`record`: a walk that keeps its detected photons."""

from __future__ import annotations  # `help` then shows the short names

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._checks import (
    Rule,
    as_count,
    as_key,
    as_photon_number,
    forbid_derivative,
    require,
    require_type,
)
from .._count import PhotonCount
from .._internals.tracing import is_compiling, is_traced
from .._scene import AbstractSource, Medium
from .._scene.tallies import Sees, Tally
from .._simulation.light import Status, report
from .._simulation.scene import Scene
from .._simulation.simulate import MAX_STEPS, Importance
from .._transport.devices import call_jitted
from .._transport.walk import Conventions
from . import job
from .collecting import Collected, Task, on_the_host, under_jit
from .recorded import Record
from .thinning import LEAST_CAPACITY, MOST_CAPACITY, Strata

# Each step touches three numbers for each.
MOST_REGIONS = 256
_LABELS = Rule(
    lambda x: (x >= 0) & (x < MOST_REGIONS) & (x == np.floor(x)),
    f"whole numbers from 0 to {MOST_REGIONS - 1}",
)
# In all rows together: 4 GB.
_MOST_NUMBERS = 2**30
_NO_DERIVATIVE = (
    "`record` has no derivative by the scene. Record once, and differentiate "
    "`Record.measure` by its `mua`. For `mus` and `g`, use `simulate` or `tabulate`."
)


def record(
    key: PRNGKeyArray,
    medium: Medium,
    source: AbstractSource | Sequence[AbstractSource],
    n_photons: Any,
    detector: Tally,
    *,
    regions: ArrayLike | None = None,
    importance: Importance = None,
    capacity: float = 1e6,
    max_steps: float = MAX_STEPS,
) -> Record:
    """Keeps the photons that a detector sees, to give its signal at any absorption.

    Record at the least absorption of interest: a lower one is unbiased too, but noisy.

    Args:
        key: As for `simulate`, like `medium`, `source`, `n_photons`, `importance` and
            `max_steps`.
        detector: One tally of the light that leaves.
        regions: Integers from 0, in the medium's shape. By default a volume is one
            region, and a slab has one for each layer.
        capacity: The most photons to keep. Past it, the brightest bins are thinned
            without bias, with a warning. Under `jit` or `vmap`, arrays are this long.

    Example:
        ```python
        skin = jaxmc.Slab(thickness=[0.1, 20], mua=0.01, mus=1.5, g=0.0, n=1.4)
        rings = jaxmc.Reflectance(radii=[1, 2, 4])
        record = jaxmc.record(jax.random.key(0), skin, jaxmc.Pencil(), 1e4, rings)
        print(record.measure([0.5, 0.03]), record.mean_path([0.5, 0.03]))
        ```
    """
    sources = max(len(source), 1) if isinstance(source, list | tuple) else 1
    key, number = as_key(key), as_photon_number(n_photons, least=sources)
    require_type("detector", detector, Tally, "one tally, such as Reflectance()")
    if detector._sees is not Sees.EXIT:
        raise TypeError(
            "`detector` must see the light that leaves, which "
            f"{type(detector._steady).__name__} does not."
        )
    room = as_count("capacity", capacity, LEAST_CAPACITY, MOST_CAPACITY)
    scene = Scene.of(medium, source, [detector], max_steps, importance, Conventions())
    found = recorded(key, scene, number, *labels_of(regions, medium), room)
    if not is_traced(found.status):
        report(found.status, found.truncated)
        if len(found) < found.detected:
            warnings.warn(
                f"The detector saw {float(found.detected):,.0f} photons, which were "
                f"thinned to {len(found):,}. That adds noise but no bias. Raise "
                "`capacity` to keep more.",
                RuntimeWarning,
                stacklevel=2,
            )
    return found


def labels_of(regions: Any, medium: Medium) -> tuple[Array, int]:
    """Flat, or a scalar if there is one region; and the number of regions."""
    shape = medium.shape
    if regions is None:
        regions = np.arange(shape[0]) if len(shape) == 1 else np.zeros(shape, np.int8)
    if is_traced(regions):
        raise TypeError("`regions` must be a plain array, not a traced one.")
    labels = np.asarray(regions)
    if labels.dtype.kind not in "biuf" or labels.shape != shape:
        raise ValueError(
            f"`regions` must be integers in the medium's shape {shape}, but are "
            f"{labels.dtype} of shape {labels.shape}."
        )
    with jax.ensure_compile_time_eval():
        inside = medium._in_tissue(jnp.asarray(labels, float), 0)
    labels = labels if is_traced(inside) else np.asarray(inside)
    require("regions", labels, _LABELS)
    with jax.ensure_compile_time_eval():
        flat = inside.astype(jnp.int32).ravel() if labels.any() else jnp.int32(0)
    return flat, int(labels.max()) + 1


def recorded(
    key: PRNGKeyArray,
    scene: Scene,
    number: Any,
    labels: Array,
    regions: int,
    capacity: int,
) -> Record:
    """`record`, for arguments that are checked."""
    scene = scene._replace(
        optics=forbid_derivative(scene.optics, _NO_DERIVATIVE),
        walk=dataclasses.replace(
            forbid_derivative(scene.walk, _NO_DERIVATIVE), timed=True
        ),
    )
    detector, sources = scene.tallies[0], scene.sources or 1
    recording = job.Recording(detector, labels, jnp.int32(0), regions)
    task, bins = Task(key, scene, recording), detector._sums_shape[0]
    if isinstance(number, int) and scene.importance is None:
        capacity = min(capacity, max(number, LEAST_CAPACITY))
    if capacity * recording.log.columns > _MOST_NUMBERS:
        raise ValueError(
            f"`capacity`: {capacity:,} photons of {recording.log.columns:,} numbers "
            f"each are over {_MOST_NUMBERS:,}. Use a smaller one, or fewer regions or "
            "frequencies."
        )
    share, extra = divmod(number, sources)
    if is_compiling() or is_traced((task, number)):
        more = jnp.arange(sources, dtype=jnp.int32) < jnp.asarray(extra, jnp.int32)
        each = jax.vmap(lambda x: PhotonCount.of(share) + x)(more.astype(jnp.int32))
        strata, launched = Strata(jnp, sources, bins, capacity), each.rounded()
        found = call_jitted(_under_jit, None, task, each, sources, bins, capacity)
    else:
        photons = [share + (i < extra) for i in range(sources)]
        strata, launched = Strata(np, sources, bins, capacity), np.array(photons, float)
        found = _in_order(on_the_host(task, photons, strata))
    return _as_record(found, strata, launched, scene, regions)


def _under_jit(task: Task, photons: PhotonCount, *sizes: int) -> Collected:
    return under_jit(task, photons, Strata(jnp, *sizes))


def _in_order(found: Collected) -> Collected:
    """By source and launch, whichever lanes and devices walked them."""
    rows = found.rows
    source, launch = (job.whole(rows[:, x]) for x in (job.SOURCE, job.LAUNCH))
    fraction = (rows[:, job.PRIORITY] - 1).astype(np.float64)
    order = np.argsort(source * 2.0**32 + launch + fraction, kind="stable")
    return found._replace(rows=rows[order])


def _as_record(
    found: Collected, strata: Strata, launched: Any, scene: Scene, regions: int
) -> Record:
    xp, rows, detector = strata.xp, found.rows, scene.tallies[0]
    source, index = (
        job.whole(rows[:, x]).astype("int32") for x in (job.SOURCE, job.BIN)
    )
    end = job.FIXED_COLUMNS + 3 * regions
    ways = rows[:, job.FIXED_COLUMNS : end].reshape(len(rows), 3, regions)
    is_cut = (found.status == 0) & (found.truncated > 0)
    each = {
        "truncated": found.truncated / launched,
        "status": xp.where(is_cut, int(Status.TRUNCATED), found.status),
    }
    fields = {
        "source": source,
        "bin": xp.where(rows[:, job.PRIORITY] > 0, index, -1),
        "launch": job.whole(rows[:, job.LAUNCH]),
        "weight": strata.weights(rows, found.counts) / xp.maximum(launched, 1)[source],
        "position": rows[:, job.POSITION],
        "direction": rows[:, job.DIRECTION],
        "optical_path": rows[:, job.OPTICAL_PATH],
        "path": ways[:, 0],
        "collisions": ways[:, 1],
        "momentum_transfer": ways[:, 2],
        "detected": found.counts.sum(),
        **{name: x if scene.sources else x[0] for name, x in each.items()},
        "_depth": rows[:, job.DEPTH],
        "_channels": rows[:, end:],
        "_order": _order_of(detector, scene),
    }
    return Record(**jax.device_put(fields), _sums_shape=detector._sums_shape)


def _order_of(detector: Tally, scene: Scene) -> Array:
    """Where each entry of the result lies in the flat sums; then any imaginary part."""
    size = math.prod(detector._sums_shape)
    with jax.ensure_compile_time_eval():
        places = jnp.arange(size, dtype=jnp.int32).reshape(detector._sums_shape)
        # In two parts, as a float32 holds only 24 bits.
        high, low = (
            detector._finish(x.astype(float), scene.walk.geometry)
            for x in divmod(places, 2**16)
        )
        parts = (jnp.real, jnp.imag)[: 1 + jnp.iscomplexobj(high)]
        return jnp.stack(
            [
                f(high).astype(jnp.int32) * 2**16 + f(low).astype(jnp.int32)
                for f in parts
            ]
        )
