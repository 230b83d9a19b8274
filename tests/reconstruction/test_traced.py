"""`reconstruct` under `jit` and `vmap`, what it compiles, and methods of one's own."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from noise import DATA_KEY, KEY
from noisy_models import PROFILE, beer, exact_beer, noisy, relative_error

import jaxmc
from jaxmc._reconstruction import traced

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimized")]

START = np.full(24, 0.2)
DATA = exact_beer(PROFILE)


@pytest.mark.parametrize("in_turn", [True, False], ids=["as on a CPU", "as on a GPU"])
def test_a_batch_of_fits_equals_plain_ones_and_keeps_its_faults_apart(
    in_turn, monkeypatch
):
    monkeypatch.setattr(traced, "takes_turns", lambda: in_turn)

    def one(key, data, gain):
        forward = noisy(lambda mua: gain * beer(mua))
        fit = jaxmc.reconstruct(key, forward, data, START, 1e5)
        return fit, fit.status == "converged"

    keys, gains = jax.random.split(KEY, 4), jnp.array([1.0, 3.0, 0.1, 1.0])
    data = jnp.array([DATA, 3 * DATA, DATA, DATA], float).at[3, 5].set(jnp.nan)
    fit, converged = jax.jit(jax.vmap(one))(keys, data, gains)
    statuses = ["converged", "converged", "far_from_data", "invalid"]
    assert np.asarray(fit.status).tolist() == statuses
    assert converged.tolist() == (fit.status[:] == "converged").tolist()
    assert converged.tolist() == [True, True, False, False]
    assert np.isnan(fit.standard_error[2:]).all() and np.isnan(fit.params[3]).all()
    assert (np.asarray(fit.photons_used) <= 1e5).all() and fit.misfit[2] > 0.2
    with pytest.raises(ValueError, match="No fit has the status"):
        assert fit.status == "convergd"

    plain = one(keys[1], data[1], gains[1])[0]
    assert type(plain.status) is str and type(plain.misfit) is float
    assert (np.abs(fit.params[1] - plain.params) < plain.standard_error / 10).all()
    np.testing.assert_allclose(fit.standard_error[1], plain.standard_error, rtol=0.05)
    steps = len(plain.history.loss)
    # The two programs round differently, which may move a sample by a few photons.
    photons = fit.history.photons[1, :steps]
    np.testing.assert_allclose(photons, plain.history.photons, rtol=1e-3)
    assert np.isnan(fit.history.loss[1, steps:]).all()


def test_an_optimizer_under_a_bare_vmap_of_what_the_model_closes_over():
    def one(gain):
        forward = noisy(lambda x: gain * x)
        keywords = {"method": optax.sgd(0.1), "n_photons": 1e4}
        fit = jaxmc.reconstruct(KEY, forward, np.ones(2), np.ones(2), 2e7, **keywords)
        return fit.params, fit.standard_error, fit.history.photons[-1]

    params, errors, photons = jax.vmap(one)(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(params, [[1, 1], [0.5, 0.5]], rtol=0.06)
    assert np.isnan(errors).all() and (photons == 2e7).all()


def test_what_cannot_be_traced_says_so(tmp_path):
    def fit(data=DATA, budget=1e5, **keywords):
        keywords |= {"method": optax.sgd(0.1), "n_photons": 100}
        found = jaxmc.reconstruct(KEY, noisy(beer), data, START, budget, **keywords)
        return found.params.sum()

    with pytest.raises(TypeError, match="`budget` must be a plain number"):
        jax.jit(lambda budget: fit(budget=budget))(1e5)
    with pytest.raises(ValueError, match="`checkpoint` is for plain calls"):
        jax.jit(lambda: fit(checkpoint=tmp_path / "fit.npz"))()
    with pytest.raises(NotImplementedError, match="no derivative through"):
        jax.grad(fit)(jnp.asarray(DATA, float))


GAIN = 1.0


def test_a_second_call_compiles_nothing_yet_sees_a_changed_global(
    monkeypatch, compilations
):
    def forward(key, mua, n_photons):
        return GAIN * noisy(beer)(key, mua, n_photons)

    jaxmc.reconstruct(KEY, forward, DATA, START, 1e5, noise=0.01 * DATA)
    other = DATA_KEY, lambda *given: forward(*given), exact_beer(PROFILE / 2)
    compilations.clear()
    fit = jaxmc.reconstruct(*other, START / 3, 2e5, noise=0.02 * DATA, bounds=(0, 9))
    assert not compilations and relative_error(fit.params, PROFILE / 2) < 0.02

    monkeypatch.setitem(globals(), "GAIN", 2.0)
    fit = jaxmc.reconstruct(KEY, forward, 2 * DATA, START, 1e5, noise=0.01 * DATA)
    assert not compilations and relative_error(fit.params, PROFILE) < 0.03

    mask = np.arange(24) != 23
    data = np.where(mask, 2 * DATA, np.nan)
    with pytest.warns(RuntimeWarning, match=r"no effect.*params\[23\]"):
        fit = jaxmc.reconstruct(
            KEY, forward, data, START, 1e5, noise=DATA / 50, mask=mask
        )
    assert not compilations and relative_error(fit.params[:23], PROFILE[:23]) < 0.03


CACHED = """
import jax, jax.numpy as jnp, jaxmc
jax.config.update("jax_compilation_cache_dir", "compiled")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))

def forward(key, mua, n):
    slab = jaxmc.Slab(thickness=1.0, mua=mua, mus={0}, g=0.0)
    return jaxmc.simulate(key, slab, jaxmc.Pencil(), n).absorbed

jaxmc.reconstruct(jax.random.key(0), forward, {0} / 4, 0.1, 1e4)
print(sum(name.endswith("cache_misses") for name in events))
"""


def test_a_later_process_finds_a_fit_in_the_cache_of_jax(tmp_path):
    def misses(mus):
        command = [sys.executable, "-c", CACHED.format(mus)]
        return int(subprocess.check_output(command, cwd=tmp_path, text=True))

    assert misses(1.0) > 0 and misses(2.0) == 0


class Descent(jaxmc.AbstractMethod):
    rate: float

    def init(self, problem):
        return problem.start

    def cost(self, problem, state):
        return 200

    def step(self, problem, key, state, photons_left):
        loss, gradient = jax.value_and_grad(problem.loss, 1)(key, state, 100)
        return state - self.rate * gradient, 200, {"loss": loss}

    def result(self, problem, state):
        return state


def test_a_method_of_ones_own_runs_plainly_and_under_jit(tmp_path):
    def fit(**keywords):
        problem = KEY, noisy(beer, 0.0), DATA, START, 10_100
        return jaxmc.reconstruct(*problem, **keywords)

    plain = fit(method=Descent(0.5), checkpoint=tmp_path / "fit.npz")
    assert (plain.method, plain.status) == ("Descent", "budget_spent")
    assert plain.photons_used == 10_000 and len(plain.history.loss) == 50
    same = fit(method=optax.sgd(0.5), n_photons=100)
    np.testing.assert_allclose(plain.params, same.params, rtol=1e-5)
    jitted = jax.jit(lambda rate: fit(method=Descent(rate)).params)(0.5)
    np.testing.assert_allclose(jitted, plain.params, rtol=1e-5)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda state: state, r"must return \(state, photons"),
        (lambda state: (state[:3], 200, {"loss": 0.0}), "shapes and types"),
    ],
)
def test_a_faulty_method_is_named(result, message):
    class Faulty(Descent):
        def step(self, problem, key, state, photons_left):
            return result(state)

    with pytest.raises(TypeError, match=message):
        jaxmc.reconstruct(KEY, noisy(beer), DATA, START, 1e4, method=Faulty(0.1))
