"""Splits a run's photons over devices."""

import os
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
from .pool import Job, Share, run_pool
from .walk import Walk

_SECOND_DERIVATIVE = (
    "jaxmc supplies first derivatives by mua, mus and g, but no second derivative. "
    "Use the Gauss-Newton matrix from jax.jacrev, or differences of gradients."
)


def _mesh() -> Any:
    """The user's mesh, else one of all local devices, else `None` for no split."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return None if mesh.manual_axes else mesh
    devices = jax.local_devices()
    return jax.sharding.Mesh(devices, ("photons",)) if len(devices) > 1 else None


def run(job: Job, walk: Walk, seed: Array, count: PhotonCount) -> dict[Any, Array]:
    """The job's sums for each photon launched. With no photons they are NaN."""
    # JAX would differentiate the loop forwards, and miss how the paths change.
    job, walk = forbid_derivative((job, walk), _SECOND_DERIVATIVE)
    size = pool.CPU_POOL if jax.default_backend() == "cpu" else pool.GPU_POOL
    mesh = _mesh()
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


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def use_all_cores() -> None:
    """Makes a JAX device of each CPU core, and tunes XLA for the walk.

    Call it once, before any other JAX work. Without it a walk uses one core. It leaves
    alone a number of devices or an XLA flag that you have set, and a GPU stays the
    default device.

    Raises:
        RuntimeError: If JAX has already started.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    devices = jax.config.values["jax_num_cpu_devices"]
    if devices < 1 and "host_platform_device_count" not in flags:
        try:
            jax.config.update("jax_num_cpu_devices", _usable_cores())
        except RuntimeError:
            raise RuntimeError(
                "`use_all_cores` came too late, as JAX has already started. Call it "
                "straight after the imports, before making any array or key."
            ) from None
    # With a thread for each device and no more, a queue of unawaited runs deadlocks:
    # one thread waits for room in the queue, and the rest for it to join their sum.
    threads = 2 * max(devices, _usable_cores())
    if devices != 1:
        os.environ.setdefault("PJRT_NPROC", str(threads))
    wanted = {
        # By default XLA aborts if a device finishes 40 s after another.
        "--xla_cpu_collective_call_terminate_timeout_seconds": str(10**6),
        "--xla_cpu_prefer_vector_width": "512",
        # Compiles the block's scan as one function, with no dispatch between steps.
        "--xla_backend_extra_options": (
            "xla_cpu_small_while_loop_byte_threshold=100000000"
        ),
    }
    added = [f"{name}={value}" for name, value in wanted.items() if name not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()
