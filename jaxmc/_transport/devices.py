"""Splits a run's photons over devices."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array

from .._checks import forbid_derivative, is_traced
from .._count import PhotonCount
from .job import Job
from .platforms import FEWEST_TO_SPLIT, run_pool
from .walk import Walk

_SECOND_DERIVATIVE = (
    "jaxmc supplies first derivatives by mua, mus and g, but no second derivative. "
    "Use the Gauss-Newton matrix from jax.jacrev, or differences of gradients."
)
# How many of the local devices a walk may use, or None for all.
most_devices = jax.make_user_context(None)


def _mesh(photons: int | None = None) -> Any:
    """The user's mesh, else one of all local devices, else `None` for no split."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return None if mesh.manual_axes else mesh
    if photons and photons < FEWEST_TO_SPLIT and jax.default_backend() == "cpu":
        return None
    devices = jax.local_devices()[: most_devices.value]
    return jax.sharding.Mesh(devices, ("photons",)) if len(devices) > 1 else None


def run(job: Job, walk: Walk, seed: Array, count: PhotonCount) -> dict[Any, Array]:
    """The job's sums for each photon launched. With no photons they are NaN."""
    # JAX would differentiate the loop forwards, and miss how the paths change.
    job, walk = forbid_derivative((job, walk), _SECOND_DERIVATIVE)
    mesh = _mesh(walk.fixed_photons)
    arrays, static = eqx.partition((job, walk, seed, count), eqx.is_array)

    def walk_all(arrays: Any) -> dict[Any, Array]:
        job, walk, seed, count = eqx.combine(arrays, static)
        walk = eqx.tree_at(
            lambda walk: walk.source, walk, walk.source._prepared(walk.geometry)
        )
        splits = mesh is not None and mesh.size > 1
        return run_pool(job, walk, seed, count, mesh.axis_names if splits else ())

    if mesh is None:
        sums = walk_all(arrays)
    else:
        everywhere = PartitionSpec()
        # The check may be off, as no derivative is ever taken through this map.
        sums = jax.shard_map(
            walk_all,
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
