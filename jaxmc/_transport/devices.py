"""Splits a run's photons over devices."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array

from .._checks import forbid_derivative, is_traced
from .._count import PhotonCount
from . import pool
from .pool import Job, PoolSize, Share, run_pool
from .tuning import compiles_whole_loops
from .walk import Walk

_SECOND_DERIVATIVE = (
    "jaxmc supplies first derivatives by mua, mus and g, but no second derivative. "
    "Use the Gauss-Newton matrix from jax.jacrev, or differences of gradients."
)
# One core walks fewer in less time than its threads would take to meet.
_FEWEST_TO_SPLIT = 256
# How many of the local devices a walk may use, or None for all.
most_devices = jax.make_user_context(None)


def _mesh(photons: int | None = None) -> Any:
    """The user's mesh, else one of all local devices, else `None` for no split."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return None if mesh.manual_axes else mesh
    if photons and photons < _FEWEST_TO_SPLIT and jax.default_backend() == "cpu":
        return None
    devices = jax.local_devices()[: most_devices.value]
    return jax.sharding.Mesh(devices, ("photons",)) if len(devices) > 1 else None


def _pool_size(walk: Walk) -> PoolSize:
    if jax.default_backend() != "cpu":
        return pool.GPU_POOL
    if not compiles_whole_loops():
        # XLA spreads each look-up in a large grid over threads, at a fixed cost.
        size = pool.UNTUNED_CPU_POOL
        return size if len(walk.geometry.shape) == 1 else size._replace(lanes=512)
    # LLVM vectorizes a loop as short as one vector only if its body is simple.
    is_simple = not walk.lateral and not walk.geometry.n.ndim
    return pool.CPU_POOL._replace(lanes=8) if is_simple else pool.CPU_POOL


def run(job: Job, walk: Walk, seed: Array, count: PhotonCount) -> dict[Any, Array]:
    """The job's sums for each photon launched. With no photons they are NaN."""
    # JAX would differentiate the loop forwards, and miss how the paths change.
    job, walk = forbid_derivative((job, walk), _SECOND_DERIVATIVE)
    size = _pool_size(walk)
    mesh = _mesh(walk.fixed_photons)
    if walk.fixed_photons:
        size = size.fitted_to(walk.fixed_photons // (1 if mesh is None else mesh.size))
    arrays, static = eqx.partition((job, walk, seed, count), eqx.is_array)

    def walk_share(arrays: Any) -> dict[Any, Array]:
        job, walk, seed, count = eqx.combine(arrays, static)
        walk = eqx.tree_at(
            lambda walk: walk.source, walk, walk.source._prepared(walk.geometry)
        )
        if mesh is None:
            return run_pool(job, walk, Share(seed, count, jnp.int32(0), 1), size)
        share = Share(seed, count, jax.lax.axis_index(mesh.axis_names), mesh.size)
        return jax.lax.psum(run_pool(job, walk, share, size), mesh.axis_names)

    if mesh is None:
        sums = walk_share(arrays)
    else:
        everywhere = PartitionSpec()
        # The check may be off, as no derivative is ever taken through this map.
        sums = jax.shard_map(
            walk_share,
            mesh=mesh,
            in_specs=everywhere,
            out_specs=everywhere,
            check_vma=False,
        )(arrays)
    return jax.tree.map(lambda total: total / count.rounded(), sums)


def on_one_device(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls a function that may use the private mesh, and keeps that out of sight.

    Results left on the mesh would make every device repeat the user's eager work.
    """
    if is_traced(arguments) or not jax.sharding.get_abstract_mesh().empty:
        return function(*arguments)
    if (mesh := _mesh()) is None:
        return function(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    arrays = jax.device_put(arrays, jax.NamedSharding(mesh, PartitionSpec()))
    result = function(*eqx.combine(arrays, rest))
    return result if is_traced(result) else jax.device_put(jax.device_get(result))
