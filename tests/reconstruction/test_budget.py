"""What `reconstruct` promises of every method: its budget, its errors, its bar."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from noise import KEY, SEED
from noisy_models import PROFILE, beer, exact_beer, noisy, relative_error

import jaxmc
from jaxmc._reconstruction import host

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimized")]
START = np.full(24, 0.2)
DATA = exact_beer(PROFILE)
FORWARD = jax.jit(noisy(beer))
CHEAP = {"method": optax.sgd(0.5), "n_photons": 100}


def strategy_3(**keywords):
    return jaxmc.adaptive_sgd(
        strategy=3, lipschitz=2.0, gamma=2.0, initial_sample_size=50, **keywords
    )


def metered(launched):
    """A model that reports the photons of each pass as it runs."""

    def report(n_photons):
        launched.append(int(n_photons))

    @jax.custom_vjp
    def meter(value, n_photons):
        jax.debug.callback(report, n_photons)
        return value

    def backward(n_photons, cotangent):
        jax.debug.callback(report, n_photons)
        return cotangent, None

    meter.defvjp(lambda value, n: (meter(value, n), n), backward)
    return lambda key, mua, n: meter(noisy(beer)(key, mua, n), n)


@pytest.mark.filterwarnings("ignore:far_from_data")
@pytest.mark.parametrize(
    "method",
    [
        jaxmc.GaussNewton(),
        jaxmc.MatrixFree(),
        jaxmc.estimate_lipschitz(strategy_3(repeats=5)),
    ],
)
def test_every_photon_is_counted(method):
    launched, profile = [], np.resize(PROFILE, 40)
    problem = metered(launched), exact_beer(profile), np.full(40, 0.2)
    fit = jaxmc.reconstruct(KEY, *problem, 30_011, method=method)
    jax.effects_barrier()
    assert 27_000 < sum(launched) == fit.photons_used <= 30_011


@pytest.mark.filterwarnings("ignore:far_from_data")
@pytest.mark.parametrize("method", [jaxmc.GaussNewton(), jaxmc.MatrixFree()])
def test_any_budget_is_kept_or_refused(method):
    profile = np.resize(PROFILE, 40)
    problem = FORWARD, exact_beer(profile), np.full(40, 0.2)
    with pytest.raises(ValueError, match=r"`budget` is 40.* needs") as refusal:
        jaxmc.reconstruct(KEY, *problem, 40, method=method)
    least = int(re.search(r"needs (\d+)", str(refusal.value))[1])
    for budget in [least, *np.random.default_rng(0).integers(least, 5 * least, 3)]:
        fit = jaxmc.reconstruct(KEY, *problem, budget, method=method)
        assert 0.9 * budget < fit.photons_used <= budget


def test_a_budget_past_32_bits_is_exact():
    method = optax.sgd(0.5)
    fit = jaxmc.reconstruct(
        KEY, FORWARD, DATA, START, 1e11 + 5, method=method, n_photons=10**9 + 1
    )
    assert fit.photons_used == 49 * 2 * (10**9 + 1)
    np.testing.assert_array_equal(np.diff(fit.history.photons), 2 * (10**9 + 1))


def test_an_optimizer_takes_its_own_steps_on_the_plain_sum():
    fit = jaxmc.reconstruct(
        *(KEY, noisy(beer, 0.0), DATA, START, 2000),
        method=optax.sgd(0.3),
        n_photons=100,
        bounds=(0.15, None),
    )
    mua = jnp.asarray(START, float)
    step = jax.jit(jax.value_and_grad(lambda x: jnp.sum((beer(x) - DATA) ** 2) / 2))
    for loss in fit.history.loss:
        expected, gradient = step(mua)
        mua = jnp.maximum(mua - 0.3 * gradient, 0.15)
        np.testing.assert_allclose(loss, expected, rtol=1e-4)
    np.testing.assert_allclose(fit.params, mua, rtol=1e-5)
    assert len(fit.history.loss) == 10 and fit.at_bounds.any()


def test_an_adaptive_chain_grows_its_sample_and_is_traced_once():
    traces = []

    def forward(key, mua, n_photons):
        traces.append(None)
        return FORWARD(key, mua, n_photons)

    def monitor(mua):
        return {"error": jnp.linalg.norm(mua - PROFILE)}

    method = optax.chain(strategy_3(repeats=20), optax.keep_params_nonnegative())
    fit = jaxmc.reconstruct(
        KEY, forward, DATA, START, 3e7, method=method, monitor=monitor
    )
    history = fit.history
    assert fit.status == "budget_spent" and relative_error(fit.params, PROFILE) < 0.03
    assert history.sample_size[-1] > history.sample_size[0] == 50
    steps = 2 * np.cumsum(history.sample_size)
    np.testing.assert_array_equal(history.photons, steps + history.test_photons)
    np.testing.assert_allclose(
        history.error[-1], monitor(fit.params)["error"], rtol=1e-5
    )
    assert len(traces) <= 3  # For the shapes, the step and the test.


@jax.numpy_dtype_promotion("standard")  # Adam needs it.
def test_an_optimizer_stops_at_the_noise_and_takes_poisson_counts():
    counts = np.random.default_rng(0).poisson(1e3 * DATA)
    fit = jaxmc.reconstruct(
        *(KEY, noisy(lambda mua: 1e3 * beer(mua)), counts, START, 1e8),
        method=optax.adam(3e-3),
        n_photons=1e4,
        noise="poisson",
        stop_at_noise=True,
    )
    assert fit.status == "noise_level" and relative_error(fit.params, PROFILE) < 0.25


@pytest.mark.parametrize("budget", [2e3, 2e5])  # Before and after it overflows.
def test_a_diverging_optimizer_says_so(budget):
    with pytest.warns(RuntimeWarning, match="diverged"):
        fit = jaxmc.reconstruct(
            *(KEY, noisy(lambda x: x), DATA, START, budget),
            method=optax.sgd(4.0),
            n_photons=100,
            bounds=None,
        )
    assert fit.status == "diverged" and np.isfinite(fit.params).all()


def test_the_progress_bar(capsys):
    jaxmc.reconstruct(KEY, FORWARD, DATA, START, 1e4)
    assert capsys.readouterr() == ("", "")
    jaxmc.reconstruct(KEY, FORWARD, DATA, START, 1e4, progress=True)
    assert re.search(r"100%.*photons/s, loss", "".join(capsys.readouterr()))


def spoiled(values, value):
    return np.where(np.arange(24) == 3, value, values)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, "`key`"),
        ({"forward": None}, "`forward` must be a function"),
        ({"forward": lambda key, p, n: jnp.zeros(24, int)}, "floating-point"),
        ({"forward": lambda key, p, n: p * jnp.nan}, "NaN or infinity at `init`"),
        ({"forward": lambda key, p, n: jnp.sqrt(p - p)}, "derivative.*`init`"),
        ({"data": DATA[:5]}, r"`data` has shape \(5,\).*\(24,\)"),
        ({"data": DATA[:, None]}, "`data` has shape"),
        ({"data": {"a": DATA}}, "`data`"),
        ({"data": None}, "`data`"),
        ({"data": spoiled(DATA, np.nan)}, r"`mask`.*data\[3\] is nan"),
        ({"data": DATA * 1j}, "`data` must hold real numbers"),
        ({"init": spoiled(START, np.nan)}, r"init\[3\] is nan"),
        ({"init": spoiled(START, -1)}, r"`init` is outside `bounds`: init\[3\]"),
        ({"init": {}}, "`init` holds no"),
        ({"budget": 0}, "`budget`"),
        ({"budget": np.nan}, "`budget`"),
        ({"budget": np.inf}, "`budget`"),
        ({"budget": "2e6"}, "`budget`"),
        ({"bounds": 0}, "`bounds` must be"),
        ({"bounds": (1, 0)}, "wrong way around"),
        ({"bounds": (np.nan, 1)}, r"`bounds\[0\]`"),
        ({"bounds": (0, np.ones(3))}, r"`bounds\[1\]` has shape"),
        ({"noise": 0.0}, "`noise` must be finite and positive"),
        ({"noise": "gauss"}, "`noise`"),
        ({"noise": 1.0, "weights": 1.0}, "not both"),
        ({"noise": "poisson", "data": -DATA}, "counts"),
        ({"weights": -1.0}, "`weights`"),
        ({"mask": False}, "leave none"),
        ({"mask": np.arange(24)}, "`mask` must be true or false"),
        ({"stop_at_noise": True}, "needs the data's `noise`"),
        ({"penalty": 0.1}, "`penalty` must be a function"),
        ({"penalty": lambda mua: mua}, "`penalty` must return a finite scalar"),
        ({"monitor": jnp.sum}, "`monitor` must return a dict"),
        ({"monitor": lambda mua: {"loss": mua}}, "`monitor` returns"),
        ({"key": START, "init": KEY}, "`key`.*swapped"),
        ({"init": KEY}, "`init`.*JAX key.*swapped"),
        ({"key": FORWARD, "forward": KEY}, "`key`.*not PjitFunction.*swapped"),
        ({"forward": lambda p, key, n: FORWARD(key, p, n)}, r"\(params, key, n_"),
        ({"forward": lambda key, n, p: FORWARD(key, p, n)}, r"\(key, n_photons, p"),
        (
            {"forward": lambda *given: FORWARD(*given).astype(complex)},
            "`data` must be comp",
        ),
        ({"strength": 2.0}, "`strength` multiplies `penalty`"),
        ({"strength": "auto"}, "needs a `penalty`"),
        ({"strength": "best", "penalty": jnp.sum}, "`strength` must be a number or"),
        ({"strength": -1, "penalty": jnp.sum}, "`strength` must be finite"),
        (
            {"strength": "auto", "penalty": jnp.sum, "method": strategy_3()},
            "needs `GaussNewton`",
        ),
        ({"penalty": lambda mua: jnp.linalg.norm(mua - mua[0])}, "`penalty`.*`init`"),
        ({"method": "adam"}, "`method` must be"),
        ({"method": jaxmc.GaussNewton}, "`method` must be"),
        ({"n_photons": 100}, "`n_photons` is for Optax"),
        ({"method": optax.adam(0.1)}, "Pass `n_photons`"),
        ({"method": optax.adam(0.1), "n_photons": 1}, "`n_photons` must be from 2"),
        ({"method": optax.adam(0.1), "n_photons": 1e5}, "one gradient costs 200000"),
        ({"method": strategy_3(), "n_photons": 100}, "drop `n_photons`"),
        ({"method": optax.lbfgs(), "n_photons": 100}, "line search"),
        ({"checkpoint": "no/such/folder/fit.npz"}, "`checkpoint`.*cannot be written"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"key": KEY, "forward": FORWARD, "data": DATA, "init": START, "budget": 1e5}
    with pytest.raises((ValueError, TypeError), match=message):
        jaxmc.reconstruct(**good | change)


def test_lists_and_old_keys_give_the_same_fit():
    plain = jaxmc.reconstruct(KEY, FORWARD, DATA, START, 10_000)
    other = jaxmc.reconstruct(
        jax.random.PRNGKey(SEED), FORWARD, DATA.tolist(), [0.2] * 24, np.float64(1e4)
    )
    np.testing.assert_array_equal(other.params, plain.params)


def test_a_medium_or_parameters_in_place_of_a_key_are_named():
    slab = jaxmc.Slab(thickness=1.0, mua=0.1, mus=1.0, g=0.0)
    for function in (jaxmc.simulate, jaxmc.fluence, jaxmc.qpat):
        with pytest.raises(TypeError, match=r"`key`.*not Slab.*swapped"):
            function(slab, KEY, jaxmc.Pencil(), 100)
    with pytest.raises(TypeError, match=r"`mua`.*JAX key.*swapped"):
        jaxmc.Slab(thickness=1.0, mua=KEY, mus=1.0, g=0.0)
    with pytest.raises(TypeError, match="comes before `params`"):
        jaxmc.least_squares(KEY, START, FORWARD, DATA, 100)


def test_a_model_that_ignores_its_key_gets_a_warning():
    def forward(key, mua, n_photons):
        return FORWARD(jax.random.key(0), mua, n_photons)

    with pytest.warns(RuntimeWarning, match="ignores its key"):
        jaxmc.reconstruct(KEY, forward, DATA, START, 2e3, **CHEAP)


def test_a_history_keeps_no_buffer_alive():
    kept = []
    after = host._Run.after

    def remembered(*arguments):
        kept.append(after(*arguments))
        return kept[-1]

    with mock.patch.object(host._Run, "after", remembered):
        jaxmc.reconstruct(KEY, FORWARD, DATA, START, 2e3, **CHEAP)
    assert all(column.base is None for column in kept[-1].rows[-1].values())
