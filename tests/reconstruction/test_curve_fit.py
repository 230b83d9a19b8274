"""`curve_fit` and `prior=`, against SciPy and linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from noise import KEY
from noisy_models import noisy
from scipy import optimize

import jaxmc

pytestmark = pytest.mark.usefixtures("unoptimized")
TIMES = np.linspace(0, 3, 30, dtype=np.float32)


def decay(p, exp=jnp.exp):
    return p[0] * exp(-p[1] * TIMES) + p[2]


def test_a_batch_of_curves_agrees_with_minpack():
    rng = np.random.default_rng(0)
    truths = 10 ** rng.uniform([1, -0.3, -1], [2, 0.5, 0.5], (6, 3))
    data = np.array([rng.normal(decay(p, np.exp), 0.05) for p in truths])

    def one(data):
        return jaxmc.curve_fit(
            decay, data, jnp.array([1.0, 1, 0]), noise=0.05, bounds=None
        )

    fit = jax.jit(jax.vmap(one))(data)
    assert (fit.status == "converged").all() and not np.asarray(fit.photons_used).any()
    for i, truth in enumerate(truths):
        best, covariance = optimize.curve_fit(
            lambda _, *p: decay(p, np.exp),
            TIMES,
            data[i],
            truth,
            np.full(30, 0.05),
            True,
        )
        bars = np.diag(covariance) ** 0.5
        assert (np.abs(fit.params[i] - best) < 0.05 * bars).all()
        # Chance alone may widen them a little.
        np.testing.assert_array_less(0.99, fit.standard_error[i] / bars)
        np.testing.assert_array_less(fit.standard_error[i] / bars, 1.5)


def test_a_misfit_widens_the_bars_and_shows():
    x, rng = np.float32([np.ones(30), TIMES]).T, np.random.default_rng(1)
    data = rng.normal(x @ [2, 1], 0.2)
    fit = jaxmc.curve_fit(lambda p: x @ p, data, np.ones(2), noise=0.1)
    best, (squares,), *_ = np.linalg.lstsq(x, data)
    expected = np.diag(np.linalg.inv(x.T @ x) * squares / 28) ** 0.5
    np.testing.assert_allclose(fit.params, best, rtol=1e-3)
    np.testing.assert_allclose(fit.standard_error, expected, rtol=1e-2)
    assert fit.status == "converged" and "does not explain the misfit" in fit.message
    assert f"misfit is {fit.misfit:.3g}" in repr(fit) and "photons" not in repr(fit)


def test_what_it_says_names_its_own_arguments():
    with pytest.raises(TypeError, match="`model` must be a function"):
        jaxmc.curve_fit(TIMES, TIMES, 1.0)
    with pytest.raises(ValueError, match="but `model` returns"):
        jaxmc.curve_fit(decay, TIMES[1:], np.ones(3))
    for prior, message in (1.0, "`prior` must be a"), (jnp.log, r"`prior\(init\)`"):
        with pytest.raises((TypeError, ValueError), match=message):
            jaxmc.curve_fit(decay, TIMES, np.zeros(3), prior=prior)


@pytest.mark.slow
@pytest.mark.parametrize("size", [512, 513])
def test_a_prior_on_a_gain_reaches_the_bars_of_a_map(size):
    """Only their product is measured, and a penalty on the map says nothing of it."""
    truth = np.linspace(1, 3, size - 1)
    forward = noisy(lambda p: jnp.tile(p["gain"] * p["map"], 2), spread=0.1)
    init = {"gain": 1.0, "map": np.ones(size - 1)}

    def fit(deviation):
        deviation = jnp.array([deviation])
        return jaxmc.reconstruct(
            *(KEY, forward, np.tile(2 * truth, 2), init, 1e6),
            noise=0.01,
            prior=lambda p: (p["gain"] - 2) / deviation[0],
            penalty=lambda p: jaxmc.tikhonov(jnp.log(p["map"])),
            strength=3.0,
        )

    known = fit(0.2)
    gain, bars = known.params["gain"], known.standard_error
    # What is left of the way to the prior's mean, at most a deviation, is in the bars.
    assert known.status == "converged" and abs(gain - 2) < 0.2
    np.testing.assert_allclose(bars["gain"], np.hypot(0.2, gain - 2), rtol=0.1)
    np.testing.assert_allclose(
        bars["map"] / known.params["map"], bars["gain"] / gain, rtol=0.1
    )
    assert all(np.isinf(x).all() for x in fit(np.inf).standard_error.values())


def test_a_prior_is_weighed_against_noise_that_only_the_residuals_show():
    data = np.random.default_rng(2).normal(50, 2, 400)
    fit = jaxmc.curve_fit(
        lambda x: jnp.full(400, x),
        data,
        1.0,
        weights=7.0,
        prior=lambda x: (x - 49.8) / 0.1,
    )
    weights = np.array([400 / data.var(), 100])
    assert fit.params == pytest.approx(
        np.average([data.mean(), 49.8], 0, weights), abs=5e-3
    )
    assert fit.standard_error == pytest.approx(weights.sum() ** -0.5, rel=0.02)


def test_an_optimizer_gets_the_prior_too():
    fit = jaxmc.reconstruct(
        *(KEY, noisy(lambda x: x, 0.0), 1.0, 0.0, 2e4),
        noise=1.0,
        prior=lambda x: x - 2,
        method=optax.sgd(0.2),
        n_photons=100,
    )
    assert fit.params == pytest.approx(1.5, abs=1e-3)
