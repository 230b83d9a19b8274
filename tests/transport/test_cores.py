"""How many cores a run takes, and the notice about those that it leaves idle."""

import os
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest
from noise import KEY

import jaxmc
from jaxmc._transport import devices, idle_cores, tuning


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000\n"}, 64),
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "5000 100000\n"}, 1),
        ("0::/", {"cpu.max": "9900000 100000\n"}, 64),
        ("0::/pod/job", {"pod/cpu.max": "8 1", "pod/job/cpu.max": "max 1"}, 8),
        ("0::/pod/job", {"other/cpu.max": "8 1"}, 64),
        (
            "3:memory:/a\n2:cpu,cpuacct:/docker/hidden",
            {"cpu/cpu.cfs_quota_us": "400\n", "cpu/cpu.cfs_period_us": "100\n"},
            4,
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "9"}, 64),
        ("0::/", {"cpu.max": ""}, 64),
        ("no groups", {}, 64),
    ],
)
def test_a_quota_limits_the_cores(monkeypatch, tmp_path, groups, files, cores):
    for name, text in (files | {"groups": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(tuning, "_MEMBERSHIPS", tmp_path / "groups")
    monkeypatch.setattr(tuning, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert tuning.usable_cores.__wrapped__() == cores


@pytest.mark.parametrize(
    ("platform", "count", "cores", "photons", "used"),
    [
        ("cpu", 2, 2, 100, 2),  # one program serves every count
        ("cpu", 128, 128, 1000, 1),
        ("cpu", 128, 128, 10**6, 128),
        ("cpu", 128, 4, 10**6, 4),
        ("gpu", 32, 4, 100, 32),
    ],
)
def test_each_core_gets_enough_photons(
    monkeypatch, platform, count, cores, photons, used
):
    machine = [SimpleNamespace(platform=platform)] * count
    monkeypatch.setattr(jax, "local_devices", lambda backend: machine)
    monkeypatch.setattr(jax.sharding, "Mesh", lambda chosen, names: len(chosen))
    monkeypatch.setattr(devices, "usable_cores", lambda: cores)
    assert (devices._mesh(devices.planned_photons(photons)) or 1) == used


def light(key, mua, n_photons):
    slab = jaxmc.Slab(thickness=0.2, mua=mua, mus=5.0, g=0.5)
    return jaxmc.qpat(key, slab, jaxmc.Pencil(), n_photons)


def test_a_long_call_mentions_idle_cores_once(monkeypatch):
    def notices(n_photons):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            light(KEY, jnp.ones(6), n_photons)
        return caught

    monkeypatch.setattr(idle_cores, "_has_spoken", False)
    monkeypatch.setattr(idle_cores, "usable_cores", lambda: 8)
    with monkeypatch.context() as by_default:
        by_default.setattr(idle_cores, "chosen_devices", lambda: None)
        assert not notices(10)  # however long it compiles
    monkeypatch.setattr(idle_cores, "_LONG", 0)
    assert not notices(3e5)  # as one device was asked for
    monkeypatch.setattr(idle_cores, "chosen_devices", lambda: None)
    (notice,) = notices(3e5)
    assert "1 of 8 CPU cores" in str(notice.message) and notice.filename == __file__
    assert not notices(3e5)
