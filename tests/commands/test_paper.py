"""The phantom, the `paper` command, and the paper's method on real light."""

import argparse
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from noisy_models import noisy

import jaxmc
from jaxmc._commands import paper as command
from jaxmc._commands.phantom import Phantom, load_phantom

pytestmark = pytest.mark.slow


def paper(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args([str(word) for word in words]))


@pytest.fixture
def compilations():
    """Grows by one whenever JAX lowers a program, whether or not it is cached."""
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_phantom_is_the_documented_profile():
    phantom = load_phantom(mus=4, g=0)
    z = (np.arange(80) + 0.5) * 0.025
    mua = 0.1 + 0.3 * np.exp(-(((z - 0.5) / 0.15) ** 2)) + 0.2 * ((z > 1.1) & (z < 1.4))
    np.testing.assert_allclose(phantom.depths, z, rtol=1e-5)
    np.testing.assert_allclose(phantom.mua, mua, rtol=1e-5)
    assert phantom.error(phantom.mua + 0.1) == pytest.approx(0.5 * 0.1**2 * 2, 1e-4)
    # What is neither reflected nor transmitted, by adding-doubling.
    absorbed = 1 - 0.5699649 - 0.0436417
    assert np.sum(phantom.qpat_data) * 0.025 == pytest.approx(absorbed, 1e-4)
    with pytest.raises(ValueError, match="mus, g, n"):
        load_phantom(mus=5)


def test_a_cell_keeps_to_its_budget_and_reports_both_counts(tmp_path, capsys):
    options = "--only", 5, "--budget", "12e3", "--repeats", 5, "--output", tmp_path
    assert paper("table2", *options) == 0
    printed = capsys.readouterr().out
    with np.load(tmp_path / "table2-5.npz") as file:
        result = dict(file)
    photons = result["photons"]
    assert 12e3 - photons[-1] < result["step_photons"] == photons.sum() <= 12e3
    assert result["test_photons"] == 5 * photons[::10].sum()
    total = result["step_photons"] + result["test_photons"]
    assert f"{total:,} with the tests" in printed
    assert "stand-in" in printed and "3.56e-07" in printed
    np.testing.assert_allclose(
        result["step_size"], 1 / (1 + result["v_total"]) / 2.5, rtol=1e-5
    )
    assert result["error"][-1] < load_phantom().error(0.2) / 10
    assert json.loads(str(result["settings"]))["mus"] == 4
    assert (tmp_path / "table2.png").read_bytes().startswith(b"\x89PNG")

    before = (tmp_path / "table2-5.npz").read_bytes()
    assert paper("table2", *options, "--seed", 1) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "table2-5.npz").read_bytes() == before
    assert paper("table2", *options, "--seed", 1, "--budget", 200, "--overwrite") == 0
    with np.load(tmp_path / "table2-5.npz") as other:
        assert other["error"][0] != result["error"][0]


@pytest.mark.parametrize(("lipschitz", "status"), [(2, 0), (0.4, 1)])
def test_baseline_is_plain_descent_and_reports_divergence(
    lipschitz, status, tmp_path, monkeypatch, capsys
):
    def linear_model(phantom, key, mua, n_photons, *, adjoint):
        assert adjoint == jaxmc.AdjointMC(order=0)
        return phantom.umot_data + (mua - phantom.mua)

    monkeypatch.setattr(Phantom, "umot", linear_model)
    # 60 steps, which take two calls of the compiled loop.
    options = "--budget", 243_000, "--lipschitz", lipschitz, "--output", tmp_path
    monkeypatch.setattr("jaxmc._commands.paper.figure.save_figure", lambda *args: None)
    assert paper("umot-baseline", *options) == status
    assert ("further from the truth" in capsys.readouterr().out) == bool(status)
    with np.load(tmp_path / "umot-baseline-1.npz") as result:
        np.testing.assert_array_equal(result["photons"], [4000] * 60)
        assert result["test_photons"] == 0
        expected = float(load_phantom().error(0.1)) * (1 - 1 / lipschitz) ** 2
        assert result["error"][0] == pytest.approx(expected, rel=1e-4)


def test_only_the_unbiased_loss_finds_the_truth_through_noise(tmp_path, monkeypatch):
    def noisy_model(phantom, key, mua, n_photons, *, adjoint):
        noise = 0.5 * jax.random.normal(key, mua.shape)
        return phantom.qpat_data - phantom.mua + mua * (1 + noise)

    monkeypatch.setattr(Phantom, "qpat", noisy_model)
    monkeypatch.setattr("jaxmc._commands.paper.figure.save_figure", lambda *args: None)
    # The square's expectation is least at truth / (1 + 0.5**2).
    for flags, ratio in [((), 0.8), (("--unbiased",), 1.0)]:
        assert paper("qpat-baseline", *flags, "--output", tmp_path, "--overwrite") == 0
        with np.load(tmp_path / "qpat-baseline-1.npz") as result:
            ratios = result["mua"] / np.asarray(load_phantom().mua)
        assert abs(ratios.mean() - ratio) < 5 * ratios.std() / 80**0.5 < 0.1


def test_preconditioned_descent_finds_faint_layers_within_the_whole_budget(
    tmp_path, monkeypatch, capsys
):
    def fading_model(phantom, key, mua, n_photons):
        return noisy(lambda mua: phantom.qpat_data * mua / phantom.mua)(
            key, mua, n_photons
        )

    monkeypatch.setattr(Phantom, "qpat", fading_model)
    monkeypatch.setattr("jaxmc._commands.paper.figure.save_figure", lambda *args: None)
    options = "--only", 3, "--budget", "2e5", "--output", tmp_path
    assert paper("table2", "--preconditioned", *options) == 0
    assert "gamma 2, preconditioned" in capsys.readouterr().out
    with np.load(tmp_path / "table2-3.npz") as result:
        assert 1.9e5 < result["step_photons"] + result["test_photons"] <= 2e5
        error = load_phantom().error(result["mua"])
        assert error == pytest.approx(result["error"][-1], rel=1e-3)
        # F_mua, if each layer had the relative noise of all forward photons pooled.
        pooled = load_phantom().error(0.0) * 4 / (result["step_photons"] / 2)
    assert error < 6 * pooled


def test_bad_options_are_refused_before_any_work(tmp_path, capsys):
    folder = tmp_path / "new"
    for option, value in [("--only", 4), ("--budget", 199)]:
        assert paper("qpat", option, value, "--output", folder) == 2
        assert option in capsys.readouterr().err
    for option, value in [("--budget", "nan"), ("--seed", -1), ("--lipschitz", 0)]:
        with pytest.raises(SystemExit):
            paper("qpat", option, value, "--output", folder)
        assert f"argument {option}" in capsys.readouterr().err
    assert not folder.exists()


def test_a_descent_whose_sample_grows_compiles_nothing_more(compilations):
    phantom = load_phantom(mus=4, g=0.9)
    optimizer = optax.chain(
        jaxmc.geometric_sample_size(initial_sample_size=100, growth=1.08),
        optax.sgd(0.3),
        optax.keep_params_nonnegative(),
    )

    @jax.jit
    def step(key, mua, state):
        key, step_key = jax.random.split(key)
        grads = jax.grad(jaxmc.least_squares, argnums=2)(
            step_key, phantom.qpat, mua, phantom.qpat_data, jaxmc.sample_size(state)
        )
        updates, state = optimizer.update(grads, state, mua)
        return key, mua + updates, state

    mua = jnp.full_like(phantom.mua, 0.2)
    carry = step(jax.random.key(0), mua, optimizer.init(mua))
    assert compilations
    compilations.clear()
    for _ in range(40):
        carry = step(*carry)
    assert not compilations
    assert jaxmc.sample_size(carry[2]) > 2000
    assert phantom.error(carry[1]) < phantom.error(mua) / 100
