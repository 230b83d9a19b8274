"""One key gives one result on any devices; large counts; lowering for a GPU."""

import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import on_devices
import pytest
from noise import KEY

import jaxmc
from jaxmc._transport import devices, platforms, settings, tuning
from jaxmc._transport.sums import Deposit, Sum

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimized")]

SETTINGS = ("XLA_FLAGS", "JAX_NUM_CPU_DEVICES")
UNTUNED = {name: value for name, value in os.environ.items() if name not in SETTINGS}


def start(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, env=UNTUNED, stdout=subprocess.PIPE, text=True)


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.fixture(scope="module")
def on_one_device():
    return on_devices.both(on_devices.MUA, jax.random.key(0))


def test_meshes_change_nothing(on_one_device):
    (results,) = finish(start(on_devices.__file__))
    alone = on_devices.guided(on_devices.MUA, jax.random.key(0))
    np.testing.assert_allclose(results.pop("guided"), alone, rtol=2e-3)
    alone = on_devices.recorded(on_devices.MUA, jax.random.key(0))
    np.testing.assert_allclose(results.pop("recorded"), alone, rtol=2e-4)
    assert len(results) == 4
    for name, found in results.items():
        np.testing.assert_allclose(found, on_one_device, rtol=2e-4, err_msg=name)


def test_two_processes_change_nothing(on_one_device):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
    for results in finish(*(start(on_devices.__file__, i, port) for i in range(2))):
        np.testing.assert_allclose(results["two processes"], on_one_device, rtol=2e-4)


def test_importing_changes_no_setting_and_use_all_cores_must_come_first():
    script = """
import json, os, jax
before = dict(jax.config.values), dict(os.environ)
import jaxmc
unchanged = before == (dict(jax.config.values), dict(os.environ))
jaxmc.use_all_cores()
unchanged &= "XLA_FLAGS" not in os.environ
slab = jaxmc.Slab(thickness=1, mua=0.1, mus=40, g=0.9)
run = jax.jit(lambda key, n: jaxmc.fluence(key, slab, jaxmc.Pencil(), n))
# A long queue of unawaited runs must not deadlock the devices.
keys = jax.random.split(jax.random.key(0), 500)
jax.block_until_ready([run(key, 300) for key in keys])
jaxmc.use_all_cores()
print(json.dumps([unchanged, jax.device_count("cpu")]))
"""
    late = """
import jax, jaxmc, pytest
jax.numpy.zeros(1)
with pytest.raises(RuntimeError, match="too late"):
    jaxmc.use_all_cores()
print("true")
"""
    cores = tuning.usable_cores()
    assert finish(start("-c", script), start("-c", late)) == [[True, cores], True]


def test_the_gpu_settings_give_the_same_result(on_one_device, monkeypatch):
    monkeypatch.setattr(settings, "for_cpu", lambda *x: settings.for_gpu(*x[:2]))
    key = jax.random.key(0)
    monkeypatch.setattr(devices, "_FEW_PHOTONS", 0)  # so the pool has its full width
    lowered = jax.jit(lambda mua: on_devices.both(mua, key)).lower(on_devices.MUA)
    assert f"tensor<{settings.for_gpu(None, 1).tail.lanes}xf32>" in lowered.as_text()
    found = lowered.compile()(on_devices.MUA)
    np.testing.assert_allclose(found, on_one_device, rtol=2e-4)


def test_an_export_has_each_platforms_own_pool():
    def loss(mua, key, n_photons):
        medium = jaxmc.Volume(spacing=1, mua=mua, mus=mua, g=0.5, n=1.4)
        image = jaxmc.FaceImage(pixels=(2, 2))
        light = jaxmc.simulate(
            key, medium, jaxmc.Disk(radius=1), n_photons, tallies=image
        )
        fixed = jaxmc.Volume(spacing=1, mua=mua, mus=1, g=0.5)
        other = jaxmc.qpat(key, fixed, jaxmc.Pencil(), 9, adjoint=jaxmc.AdjointMC(1))
        return light.tallies.sum() + other.sum()

    export = jax.export.export(
        jax.jit(jax.value_and_grad(loss)), platforms=["cpu", "cuda"]
    )
    module = export(jnp.ones((3, 3, 3)), KEY, 100).mlir_module()
    assert f"tensor<{settings.for_gpu(None, 1).lanes}xf32>" in module
    assert "xla_cpu_small_call" in module and "callback" not in module


def test_photon_numbers_carry_past_two_to_the_32(monkeypatch):
    """Starts a run just short of its end, so that it need not take an hour."""
    skipped = 2**32 - 50

    def near_the_end(*arguments):
        return platforms.run_pool(*arguments[:-1], skipped)

    monkeypatch.setattr(devices, "run_pool", near_the_end)
    clear = jaxmc.Slab(thickness=[1] * 7, mua=0, mus=0, g=0)  # no other test's shape
    for count in (2**32 + 100, np.int64(2**32 + 1001), float(2**32 + 7)):
        light = jaxmc.simulate(KEY, clear, jaxmc.Pencil(), count)
        walked = float(light.transmittance) * count
        assert walked == pytest.approx(count - skipped, abs=0.01)


@pytest.mark.parametrize("in_turn", [False, True])
def test_sums_lose_nothing_beside_a_large_total(in_turn):
    def add(total, value):
        values = jnp.full((2, 4), value, jnp.float32)
        return total.add(Deposit(jnp.zeros((2, 4), jnp.int32), values), in_turn=in_turn)

    with jax.enable_x64(True):
        total = add(Sum.empty((2,), lanes=4, room=0), 2**30)
        total = jax.lax.fori_loop(0, 1000, lambda _, s: add(s, 2**-10), total)
        assert float(total.result()[0]) == 8 * (2**30 + 1000 * 2**-10)
