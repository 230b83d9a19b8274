"""Splits a run's photons over devices."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array

from .._checks import forbid_derivative
from .._count import PhotonCount
from .._internals.linear_map import SECOND_DERIVATIVE
from .._internals.options import quick_options
from .._internals.tracing import is_compiling, is_plain, is_traced, unfolded
from .idle_cores import watch
from .job import Job
from .platforms import run_pool
from .tuning import usable_cores
from .walk import Walk

# A core walks fewer in less time than it takes to start and to meet the others.
_FEWEST_FOR_A_CORE = 128
_FEW_PHOTONS = 2**18  # more fill the widest pool
_FEW_DEVICES, _MANY_DEVICES = 8, 16
# How many of the local devices a walk may use, or None for all.
most_devices = jax.make_user_context(None)
# The ids of those that it may use, likewise.
chosen_devices = jax.make_user_context(None)


def _local_devices() -> list[Any]:
    """Those that a private mesh may have."""
    chosen = jax.config.values["jax_default_device"]  # a device, a platform or None
    devices = jax.local_devices(backend=getattr(chosen, "platform", chosen))
    if devices[0].platform == "cpu" and len(devices) > _MANY_DEVICES:
        devices = devices[: usable_cores()]  # the rest would only wait their turn
    if chosen_devices.value is not None:
        devices = [device for device in devices if device.id in chosen_devices.value]
    return devices[: most_devices.value]


def _fewest_to_split(devices: list[Any]) -> int:
    return _FEWEST_FOR_A_CORE * len(devices) if devices[0].platform == "cpu" else 0


def _mesh(photons: int | None) -> Any:
    """The user's mesh, else one of the local devices, else `None` for no split.

    It is all of them or none, as JAX refuses a program with two sets of devices.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return None if mesh.manual_axes else mesh
    devices = _local_devices()
    if len(devices) == 1 or (photons and photons < _fewest_to_split(devices)):
        return None
    return jax.sharding.Mesh(devices, ("photons",))


def on_devices_of_run(walk: Walk, tree: Any) -> Any:
    """Tells JAX of a private mesh beforehand, for a run that is traced only later."""
    mesh = _mesh(walk.fixed_photons)
    if not isinstance(mesh, jax.sharding.Mesh):
        return tree
    everywhere = jax.NamedSharding(mesh, PartitionSpec())
    return jax.lax.with_sharding_constraint(tree, everywhere)


def planned_photons(number: Any) -> int | None:
    """The count that a program is compiled for, or `None` if it must suit any."""
    if not isinstance(number, int):
        return None
    if is_compiling():
        return number if number < _FEW_PHOTONS else None
    # A plain call is worth a second program only where devices are slow to start.
    devices = _local_devices()
    most = _fewest_to_split(devices) - 1
    return most if len(devices) > _FEW_DEVICES and number <= most else None


def run(job: Job, walk: Walk, seed: Array, count: PhotonCount) -> dict[Any, Array]:
    """The job's sums for each photon launched. With no photons they are NaN."""
    sums = totals(job, walk, seed, count)
    return jax.tree.map(lambda total: total / count.rounded(), sums)


def totals(
    job: Job, walk: Walk, seed: Array, count: PhotonCount, first: Any = 0
) -> dict[Any, Array]:
    """The job's sums over the photons from `first` up to `count`."""
    # JAX would differentiate the loop in forward mode, and miss how the paths change.
    job, walk = forbid_derivative((job, walk), SECOND_DERIVATIVE)
    mesh = _mesh(walk.fixed_photons)
    arrays, static = eqx.partition((job, walk, seed, count, first), eqx.is_array)

    def walk_all(arrays: Any, axes: tuple[Any, ...]) -> dict[Any, Array]:
        job, walk, seed, count, first = eqx.combine(arrays, static)
        walk = eqx.tree_at(
            lambda walk: walk.source, walk, walk.source._prepared(walk.geometry)
        )
        return run_pool(job, walk.packed(), seed, count, axes, first)

    return walk_all(arrays, ()) if mesh is None else _on_mesh(walk_all, mesh)(arrays)


def _on_mesh(function: Callable[[Any, tuple[Any, ...]], Any], mesh: Any) -> Any:
    """`function` gets the axes that it may split its photons along.

    A `vmap` whose members lie along explicit axes keeps those for them.
    """

    def mapped(body: Any, arrays: Any, specs: Any = None, taken: Any = ()) -> Any:
        def inside(arrays: Any) -> Any:
            manual = jax.sharding.get_abstract_mesh().manual_axes
            free = (x for x in manual if x not in taken and mesh.shape[x] > 1)
            return body(arrays, tuple(free))

        # The check may be off, as no derivative is ever taken through this map.
        return jax.shard_map(
            inside,
            mesh=mesh,
            in_specs=(PartitionSpec() if specs is None else specs,),
            out_specs=PartitionSpec(taken) if taken else PartitionSpec(),
            axis_names=set(mesh.axis_names if taken else ()),
            check_vma=False,
        )(arrays)

    if isinstance(mesh, jax.sharding.Mesh) or not mesh.explicit_axes:
        return partial(mapped, function)
    single = jax.custom_batching.custom_vmap(lambda arrays: mapped(function, arrays))

    @single.def_vmap
    def several(size: int, batched: Any, arrays: Any) -> Any:
        def each(arrays: Any, axes: tuple[Any, ...]) -> Any:
            in_axes = jax.tree.map(lambda flag: 0 if flag else None, batched[0])
            return jax.vmap(lambda own: function(own, axes), (in_axes,))(arrays)

        stacks = jax.tree.leaves(eqx.filter(arrays, batched[0]))
        if along := [y for x in stacks if (y := jax.typeof(x).sharding.spec[0])]:
            taken = along[0] if isinstance(along[0], tuple) else (along[0],)
            specs = jax.tree.map(
                lambda flag: PartitionSpec(*[taken] * flag), batched[0]
            )
            found = mapped(each, jax.sharding.reshard(arrays, specs), specs, taken)
        else:
            found = _on_mesh(each, mesh)(arrays)
        return found, jax.tree.map(lambda _: True, found)

    return single


@cache
def _jitted(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """As `eqx.filter_jit`, but it does not wait for the result."""

    def on_leaves(arrays: list[Any], rest: tuple[Any, ...], tree: Any) -> Any:
        return function(*tree.unflatten(eqx.combine(arrays, list(rest))))

    on_leaves.__name__ = function.__name__  # for profiles and the cache's files
    return jax.jit(on_leaves, static_argnums=(1, 2), compiler_options=options)


def call_jitted(
    function: Callable[..., Any], photons: int | None, *arguments: Any
) -> Any:
    """Calls a function that may use the private mesh, and keeps that out of sight.

    Results left on the mesh would make every device repeat the user's eager work.
    """
    leaves, tree = jax.tree.flatten(arguments)
    arrays = [x if eqx.is_array(x) else None for x in leaves]
    rest = tuple(None if eqx.is_array(x) else x for x in leaves)
    options = quick_options() if is_plain() and not is_traced(arrays) else {}
    call = partial(_jitted(function, **options), rest=rest, tree=tree)
    if is_traced(arrays) or not jax.sharding.get_abstract_mesh().empty:
        return call(unfolded(arrays))
    if (mesh := _mesh(photons)) is None:
        if not is_traced(result := call(arrays)):
            watch(jax.tree.leaves(result)[0])
        return result
    result = call(jax.device_put(arrays, jax.NamedSharding(mesh, PartitionSpec())))
    return result if is_traced(result) else jax.device_put(jax.device_get(result))
