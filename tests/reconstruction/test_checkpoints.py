"""Fits that are saved, interrupted, killed and resumed."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from noise import DATA_KEY, KEY
from noisy_models import PROFILE, beer, exact_beer, noisy, relative_error

import jaxmc
from jaxmc._reconstruction import host

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimized")]
TESTS = Path(__file__).parents[1]
TRUTH = np.resize(PROFILE, 40)
PROBLEM = {
    "key": KEY,
    "forward": jax.jit(noisy(beer)),
    "data": exact_beer(TRUTH),
    "init": np.full(40, 0.2),
    "budget": 1e6,
}
METHODS = {
    "dense": {},
    "matrix-free": {"method": jaxmc.MatrixFree()},
    "optax": {
        "method": optax.chain(
            jaxmc.geometric_sample_size(initial_sample_size=500, growth=1.01),
            optax.add_noise(1e-9, 0.5, jax.random.key(1)),  # A key in the state.
            optax.adam(1e-2),
        )
    },
}


def assert_same(fit, other):
    assert repr(fit) == repr(other) and list(fit.history) == list(other.history)
    for name in (
        "params",
        "at_bounds",
        "covariance",
        "standard_error",
        "misfit",
        "strength",
    ):
        jax.tree.map(
            np.testing.assert_array_equal, getattr(fit, name), getattr(other, name)
        )
    np.testing.assert_equal(dict(fit.history), dict(other.history))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "checkpoint.npz"
    return jaxmc.reconstruct(**PROBLEM, checkpoint=path), path


@pytest.mark.parametrize("name", METHODS)
@jax.numpy_dtype_promotion("standard")  # Adam needs it.
def test_ctrl_c_leaves_the_fit_so_far_and_it_resumes(name, tmp_path, monkeypatch):
    problem, path = PROBLEM | METHODS[name], tmp_path / "fit.npz"
    unbroken = jaxmc.reconstruct(**problem)

    def press(bar, *_, **__):
        if bar.n > 3e5:
            raise KeyboardInterrupt  # A background job would ignore the signal itself.

    with (
        monkeypatch.context() as patch,
        pytest.warns(RuntimeWarning, match="interrupted"),
    ):
        patch.setattr("tqdm.tqdm.set_postfix_str", press)
        part = jaxmc.reconstruct(**problem, checkpoint=path, progress=True)
    steps = len(part.history.loss)
    assert part.status == "interrupted" and 3e5 < part.photons_used < 9e5
    np.testing.assert_array_equal(part.history.loss, unbroken.history.loss[:steps])
    np.testing.assert_allclose(part.params, TRUTH, rtol=0.3)
    assert_same(jaxmc.Fit.load(path), part)
    assert_same(jaxmc.reconstruct(**problem, checkpoint=path), unbroken)


# The child writes after each step, and at its fifth write is killed: between writes,
# or with half of the new file on the disk.
CHILD = """
import io, os, signal, sys
import numpy as np
import conftest, jaxmc
from reconstruction import test_checkpoints
from jaxmc._reconstruction import checkpoint, host

host._WRITING_SHARE = float("inf")
writes, savez, write = [], np.savez, checkpoint.Checkpoint.write

def dying_savez(file, **arrays):
    savez(whole := io.BytesIO(), **arrays)
    file.write(whole.getvalue()[: whole.tell() // 2])
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)

def counted_write(*arguments):
    writes.append(None)
    if len(writes) == 5 and sys.argv[2] == "between":
        os.kill(os.getpid(), signal.SIGKILL)
    if len(writes) == 5:
        np.savez = dying_savez
    write(*arguments)

checkpoint.Checkpoint.write = counted_write
conftest.jax.config.update("jax_disable_most_optimizations", True)
jaxmc.reconstruct(**test_checkpoints.PROBLEM, checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_fit_killed_twice_ends_as_an_unbroken_one(finished, tmp_path):
    path = tmp_path / "fit.npz"
    for moment, steps in (("between", 4), ("during", 8)):
        command = [sys.executable, "-c", CHILD, str(path), moment]
        child = subprocess.run(command, cwd=TESTS, capture_output=True, timeout=300)
        assert child.returncode == -signal.SIGKILL, child.stderr.decode()
        assert len(jaxmc.Fit.load(path).history.loss) == steps
    # The torn file is beside the good one, and so is the lock that no run holds.
    assert len(list(tmp_path.iterdir())) == 3
    assert_same(jaxmc.reconstruct(**PROBLEM, checkpoint=path), finished[0])


def test_a_finished_checkpoint_gives_its_fit_again(finished):
    fit, path = finished
    before = path.read_bytes()
    assert_same(jaxmc.reconstruct(**PROBLEM, checkpoint=path), fit)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"key": DATA_KEY}, "key"),
        ({"data": PROBLEM["data"] * 1.001}, "data"),
        ({"init": np.full(40, 0.3)}, "init"),
        ({"budget": 2e6}, "budget"),
        ({"bounds": (0, 5)}, "bounds"),
        ({"noise": 0.1}, "noise"),
        ({"method": jaxmc.MatrixFree()}, "method"),
        ({"forward": jax.jit(noisy(lambda mua: beer(mua, 0.21)))}, "forward"),
        ({"penalty": jaxmc.tikhonov}, "forward`, `penalty"),
        ({"penalty": jaxmc.tikhonov, "strength": 2.0}, "strength"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused(finished, change, name):
    path = finished[1]
    before = path.read_bytes()
    with pytest.raises(
        ValueError, match=f"another problem: it has a different `{name}`"
    ):
        jaxmc.reconstruct(**PROBLEM | change, checkpoint=path)
    assert path.read_bytes() == before


def test_constants_inside_the_model_and_the_optimizer_are_part_of_the_problem(tmp_path):
    def fit(gain, rate):
        forward = jax.jit(noisy(lambda mua: beer(mua) * jnp.asarray(gain, float)))
        method = {"method": optax.sgd(rate), "n_photons": 1e4}
        problem = PROBLEM | {"forward": forward, "checkpoint": tmp_path / "fit.npz"}
        return jaxmc.reconstruct(**problem, **method)

    fit(np.ones(40), 0.5)
    for other in (np.linspace(1, 1.01, 40), 0.5), (np.ones(40), 0.4):
        with pytest.raises(ValueError, match="another problem"):
            fit(*other)


def test_damaged_files_are_refused_and_left_alone(finished, tmp_path):
    fit, good = finished[0], finished[1].read_bytes()
    path, generator = tmp_path / "fit.npz", np.random.default_rng(0)
    for content in (b"", b"not a fit", good[:100], good[:-30]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            jaxmc.reconstruct(**PROBLEM, checkpoint=path)
        assert path.read_bytes() == content
    # A flipped bit is either noticed, or lies where it means nothing.
    for place in generator.integers(len(good), size=150):
        content = bytearray(good)
        content[place] ^= 1 << generator.integers(8)
        path.write_bytes(content)
        try:
            loaded = jaxmc.Fit.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            assert_same(loaded, fit)


def test_other_files_are_refused(finished, tmp_path):
    path = tmp_path / "fit.npz"
    np.savez(path, format_version=4)
    with pytest.raises(ValueError, match=r"version 4.*Upgrade"):
        jaxmc.Fit.load(path)
    np.savez(path, format_version=1, header=np.array({}, dtype=object))
    with pytest.raises(ValueError, match="damaged"):  # It would need pickle.
        jaxmc.Fit.load(path)
    finished[0].save(path)
    with pytest.raises(ValueError, match="cannot be resumed"):
        jaxmc.reconstruct(**PROBLEM, checkpoint=path)


class Tissue(eqx.Module):
    mua: jax.Array
    name: str = "skin"


def test_pytrees_and_modules_survive_saving(tmp_path):
    path, half = tmp_path / "fit", jnp.full(20, 0.2)

    def fit(init):
        def joined(params):
            return beer(
                jnp.concatenate(jax.tree.leaves(eqx.filter(params, eqx.is_array)))
            )

        found = jaxmc.reconstruct(**PROBLEM | {"forward": noisy(joined), "init": init})
        found.save(path)
        return found

    assert_same(fit({"a": (half, None), "b": [half]}), jaxmc.Fit.load(path))
    init = [Tissue(half), half]
    found = fit(init)
    assert eqx.tree_equal(jaxmc.Fit.load(path, like=init).params, found.params)
    by_path = jaxmc.Fit.load(path).params
    np.testing.assert_array_equal(by_path["[0].mua"], found.params[0].mua)
    with pytest.raises(ValueError, match="`like`"):
        jaxmc.Fit.load(path, like=half)


def test_a_file_of_format_version_1_still_loads():
    # Written by jaxmc 0.1.0: a fit of `noisy(lambda params: params)` to these values.
    fit = jaxmc.Fit.load(TESTS / "data" / "fit_version_1.npz")
    np.testing.assert_allclose(fit.params["mua"], [0.1, 0.4], rtol=0.02)
    np.testing.assert_allclose(fit.params["gain"], 3.0, rtol=0.02)
    assert (fit.status, fit.method) == ("converged", "GaussNewton")
    assert fit.photons_used == fit.history.photons[-1] <= 100_000
    assert 0 < fit.standard_error["gain"] < 0.06
    assert (fit.misfit, fit.strength) == (None, 1.0)


def test_a_file_of_format_version_2_still_loads():
    fit = jaxmc.Fit.load(TESTS / "data" / "fit_version_2.npz")
    found = (
        *fit.params["mua"],
        fit.params["gain"],
        fit.standard_error["gain"],
        fit.misfit,
    )
    expected = 0.1013333, 0.39556858, 3.0204728, 0.02296575, 0.0289233
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert (fit.status, fit.photons_used, len(fit.history.loss)) == (
        "converged",
        99_995,
        22,
    )


VERSION_1 = {
    "gauss_newton": METHODS["dense"],
    "matrix_free": METHODS["matrix-free"],
    "optax": METHODS["optax"],
    "lipschitz": {
        "method": jaxmc.estimate_lipschitz(
            jaxmc.adaptive_sgd(
                strategy=3, lipschitz=1.0, gamma=2.0, initial_sample_size=500, repeats=5
            )
        )
    },
}


class Own(jaxmc.AbstractMethod):
    def init(self, problem):
        return problem.start

    def cost(self, problem, state):
        return 20_000

    def step(self, problem, key, state, photons_left):
        loss, gradient = jax.value_and_grad(problem.loss, 1)(key, state, 10_000)
        return state - 0.5 * gradient, 20_000, {"loss": loss}

    def result(self, problem, state):
        return state


MAP = np.resize(PROFILE, (26, 20))
STRATEGY = jaxmc.adaptive_sgd(
    strategy=3,
    lipschitz=2.0,
    gamma=2.0,
    initial_sample_size=200,
    test_every=50,
    repeats=10,
)
VERSION_2 = VERSION_1 | {
    "preconditioned": {
        "method": optax.chain(
            jaxmc.precondition(STRATEGY, PROBLEM["forward"]),
            optax.keep_params_nonnegative(),
            jaxmc.track_average(),
        )
    },
    "own": {"method": Own()},
    "map": {
        "data": np.round(exact_beer(MAP), 4),
        "init": np.full(MAP.shape, 0.2),
        "noise": 0.002,
        "penalty": jaxmc.tikhonov,
        "strength": "auto",
    },
}
STORED = PROBLEM | {"key": jax.random.key(0)}  # The old files were written with it.


def copy_of(version, name, folder):
    file = TESTS / "data" / f"checkpoint_version_{version}_{name}.npz"
    return Path(shutil.copy(file, folder))


@pytest.mark.parametrize(
    ("version", "name"), [*((1, x) for x in VERSION_1), *((2, x) for x in VERSION_2)]
)
@jax.numpy_dtype_promotion("standard")  # Adam needs it.
def test_an_old_checkpoint_loads_whole_and_resumes(version, name, tmp_path):
    path, truth = copy_of(version, name, tmp_path), MAP if name == "map" else TRUTH
    part, stored = jaxmc.Fit.load(path), dict(np.load(path))
    np.testing.assert_array_equal(part.params.ravel(), stored["fit/params"])
    assert {f"history/{column}" for column in part.history} == {
        entry for entry in stored if entry.startswith("history/")
    }
    assert part.status == "interrupted" and 3e5 < part.photons_used < 7e5

    with pytest.warns(RuntimeWarning, match="could not be compared"):
        fit = jaxmc.reconstruct(**STORED | VERSION_2[name], checkpoint=path)
    steps = len(part.history.loss)
    for column, values in part.history.items():
        np.testing.assert_array_equal(fit.history[column][:steps], values)
    assert part.photons_used < fit.history.photons[steps] and fit.photons_used > 9.8e5
    assert fit.photons_used == fit.history.photons[-1] <= 1e6
    # It goes on from the stored parameters, where `init` would give the first loss.
    assert abs(fit.history.loss[steps]) < 0.2 * fit.history.loss[0]
    assert relative_error(fit.params, truth) < 1.2 * relative_error(part.params, truth)
    assert fit.status == (
        "budget_spent" if fit.method in ("Optax", "Own") else "converged"
    )
    assert_same(jaxmc.Fit.load(path), fit)


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_checkpoint_knows_its_problem_and_its_end(version, tmp_path):
    path = copy_of(version, "finished", tmp_path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="a different `data`"):
        jaxmc.reconstruct(**STORED | {"data": PROBLEM["data"] * 2}, checkpoint=path)
    with pytest.warns(RuntimeWarning, match="could not be compared"):
        assert_same(jaxmc.reconstruct(**STORED, checkpoint=path), jaxmc.Fit.load(path))
    assert path.read_bytes() == before


def test_a_checkpoint_notices_a_change_of_adjoint(tmp_path):
    def fit(adjoint):
        def forward(key, mua, n_photons):
            slab = jaxmc.Slab(thickness=1.0, mua=mua, mus=1.0, g=0.0)
            return jaxmc.qpat(key, slab, jaxmc.Pencil(), n_photons, adjoint=adjoint)

        keywords = {"method": optax.sgd(0.1), "n_photons": 100}
        problem = PROBLEM["key"], forward, [0.3], [0.3], 1e3
        jaxmc.reconstruct(*problem, checkpoint=tmp_path / "fit.npz", **keywords)

    fit(jaxmc.Diffusion())
    with pytest.raises(ValueError, match="a different `adjoint`"):
        fit(jaxmc.PathReplay())


def test_a_second_fit_on_one_checkpoint_is_told(tmp_path, monkeypatch):
    def start_another(*_):
        jaxmc.reconstruct(**PROBLEM, checkpoint=tmp_path / "fit.npz")

    monkeypatch.setattr(host, "_first_carry", start_another)
    with pytest.raises(ValueError, match="is in use by another fit"):
        start_another()
    assert not list(tmp_path.iterdir())
