"""Prints a value and a gradient under one arrangement of devices, for test_devices."""

import json
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, PartitionSpec

import jaxmc
from jaxmc._transport import settings

MUA = np.linspace(0.1, 1, 6, dtype=np.float32)


def measure(mua, key, n_photons=3001):
    medium = jaxmc.Slab(thickness=0.2, mua=mua, mus=5.0, g=0.5)
    return jnp.sum(jaxmc.qpat(key, medium, jaxmc.Pencil(), n_photons) ** 2)


def guided(mua, key):
    def deepest(mua):
        medium = jaxmc.Slab(thickness=1.0, mua=mua, mus=2.0, g=0.0)
        return jaxmc.fluence(key, medium, jaxmc.Pencil(), 3001, importance="auto")[-1]

    return jnp.hstack(jax.jit(jax.value_and_grad(deepest))(mua))


def recorded(mua, key):
    medium = jaxmc.Slab(thickness=0.2, mua=mua, mus=5.0, g=0.5)
    record = jaxmc.record(key, medium, jaxmc.Pencil(), 3001, jaxmc.Reflectance())
    return jnp.append(record.mean_path(), len(record) / 1000)


def both(mua, key):
    value, gradient = jax.value_and_grad(measure)(mua, key)
    _, push = jax.linearize(lambda mua: measure(mua, key), mua)
    return jnp.append(gradient, jnp.stack([value, push(mua)]))


def on_mesh(shape, kind):
    names = ("a", "b")[: len(shape)]
    devices = np.reshape(jax.devices()[: np.prod(shape)], shape)
    return jax.set_mesh(
        jax.sharding.Mesh(devices, names, axis_types=(kind,) * len(shape))
    )


def in_short_rounds(photons, members, table):
    """A GPU's pools, shrunk so that devices refill, meet often and end apart."""
    short = {"checks_per_round": 1, "blocks_per_check": 1}
    wide = settings.for_gpu(None, members)
    return wide._replace(lanes=256, tail=wide.tail._replace(lanes=64, **short), **short)


def locally():
    jax.config.update("jax_num_cpu_devices", 4)
    key = jax.random.key(0)
    results = {"four private devices": both(MUA, key), "guided": guided(MUA, key)}
    results["recorded"] = recorded(MUA, key)
    eager = jaxmc.fluence(
        key, jaxmc.Slab(thickness=1, mua=1, mus=0, g=0), jaxmc.Pencil(), 9
    )
    assert len(eager.devices()) == 1
    assert jax.sharding.get_abstract_mesh().empty
    for count, is_split in ((100, False), (3001, True)):
        program = jax.jit(jax.grad(measure), static_argnums=2).lower(MUA, key, count)
        assert ("all_reduce" in program.as_text()) == is_split
        assert "xla_cpu_small_call" in program.as_text()  # or it is 3 times slower
    # A run that is too small to split must mix with one that is split.
    small, large = jax.jit(lambda n: (measure(MUA, key, 100), measure(MUA, key, n)))(
        100
    )
    np.testing.assert_allclose(small, large, rtol=2e-5)
    like_gpus = mock.patch.object(settings, "for_cpu", in_short_rounds)
    with on_mesh((2, 1), AxisType.Explicit), like_gpus:
        results["an explicit mesh of two"] = both(MUA, jax.random.key(0))
    with on_mesh((2, 2), AxisType.Explicit):
        members = jax.device_put(np.stack([2 * MUA, MUA]), PartitionSpec("a"))
        each = jax.jit(jax.vmap(lambda mua: both(mua, jax.random.key(0))))(members)
        results["a vmap along an explicit axis"] = np.asarray(each)[1]
    with on_mesh((2,), AxisType.Auto):
        split, whole = PartitionSpec("a"), PartitionSpec()

        @jax.shard_map(in_specs=(whole, split), out_specs=whole)
        def mean(mua, seeds):
            return jax.lax.pmean(measure(mua, jax.random.key(seeds[0])), "a")

        seeds = np.zeros(2, np.int32)
        value, gradient = jax.jit(jax.value_and_grad(mean))(MUA, seeds)
        slope = jax.jit(lambda x: jax.jvp(lambda y: mean(y, seeds), (x,), (x,))[1])(MUA)
        results["inside a shard_map"] = np.append(gradient, [value, slope])
    return results


def distributed(rank, port):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    with jax.set_mesh(jax.make_mesh((2,), ("photons",))):
        return {"two processes": jax.jit(both)(MUA, jax.random.key(0))}


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)  # the walks are short
    results = distributed(*sys.argv[1:]) if sys.argv[1:] else locally()
    print(json.dumps({k: np.asarray(v).tolist() for k, v in results.items()}))
