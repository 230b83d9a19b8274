"""What a fit says of itself: its status, its misfit and its error bars."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, SEED
from noisy_models import PROFILE, beer, exact_beer, noisy, relative_error, white_noise

import jaxmc

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimized")]


def without_derivative(function):
    """As a thickness or an index has none."""
    guarded = jax.custom_jvp(function)

    @guarded.defjvp
    def refuse(primals, tangents):
        raise NotImplementedError

    return guarded


def test_the_width_of_a_difference_follows_the_model_and_not_the_unknown():
    """A peak of 513 points: too many to replay. Its center may be anywhere."""
    offsets = np.linspace(-20, 20, 513)
    slope = np.exp(-((offsets / 5) ** 2)) * 2 * offsets / 25

    for center, unit in (500.0, 1.0), (0.0, 1e-4), (-2.0, 1.0), (0.0, 1e4):
        x, width = jnp.asarray(center + unit * offsets, float), jnp.asarray([5 * unit])

        def forward(key, center, n_photons, x=x, width=width):
            noise = white_noise(key, 513) / jnp.sqrt(n_photons.astype(float))
            return jnp.exp(-(((x - center) / width) ** 2)) + noise

        data, init = np.exp(-((offsets / 5) ** 2)), center + 2 * unit
        fit = jaxmc.reconstruct(KEY, forward, data, init, 1e6, noise=0.1, bounds=None)
        assert fit.status == "converged" and abs(fit.params - center) < 0.01 * unit
        expected = 0.1 * unit / np.linalg.norm(slope)
        np.testing.assert_allclose(fit.standard_error, expected, rtol=0.05)


@pytest.mark.parametrize(
    "method", [jaxmc.GaussNewton(), jaxmc.MatrixFree()], ids=lambda m: type(m).__name__
)
def test_an_unknown_with_no_derivative_stands_beside_others(method):
    def model(params):
        thickness = without_derivative(lambda x: x)(params["thickness"])
        return beer(params["mua"], thickness), params["mua"][:1]

    truth = {"mua": jnp.asarray(PROFILE, float), "thickness": jnp.asarray(0.2)}
    data = model(truth)[0], truth["mua"][:1], model(truth)[0][-1:] / truth["mua"][-1]

    def extended(params):
        signal, first = model(params)
        return signal, first, signal[-1:] / params["mua"][-1]

    init = {"mua": np.full(24, 0.2), "thickness": 0.5}
    fit = jaxmc.reconstruct(KEY, noisy(extended), data, init, 1e6, method=method)
    assert fit.status == "converged"
    error = fit.standard_error["thickness"]
    assert abs(fit.params["thickness"] - 0.2) < 4.5 * error < 0.01


def test_complex_data_count_as_two_numbers_with_the_noise_of_each():
    generator = np.random.default_rng(0)
    matrix = generator.normal(size=(40, 3, 2)) @ [1, 1j]
    data = matrix @ [1.0, 2.0, 3.0] + 0.1 * generator.normal(size=(40, 2)) @ [1, 1j]

    def forward(key, x, n_photons):
        exact = noisy(lambda x: x, spread=0.1)(key, x, n_photons)
        return jnp.asarray(matrix, complex) @ exact.astype(complex)

    fit = jaxmc.reconstruct(KEY, forward, data, np.ones(3), 1e6, noise=0.1)
    design, both = (np.concatenate([x.real, x.imag]) for x in (matrix, data))
    best, (squares,), *_ = np.linalg.lstsq(design, both)
    np.testing.assert_allclose(fit.params, best, atol=2e-3)
    covariance = 0.01 * np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(
        fit.standard_error, np.diag(covariance) ** 0.5, rtol=0.02
    )
    np.testing.assert_allclose(fit.misfit, np.sqrt(squares / 80) / 0.1, rtol=0.01)


@pytest.mark.filterwarnings("ignore:far_from_data")
def test_the_misfit_is_relative_to_the_data_of_either_sign():
    """The model is held at a known distance. Our own noise is a third of that."""
    wave = np.sin(np.arange(200.0))
    for exact in (2 + wave, wave):
        forward = noisy(lambda x, exact=exact: x * jnp.asarray(exact, float), spread=10)
        for bound, status in (0.9, "converged"), (0.7, "far_from_data"):
            fit = jaxmc.reconstruct(KEY, forward, exact, 0.5, 1e5, bounds=(0, bound))
            assert fit.status == status
            np.testing.assert_allclose(fit.misfit, 1 - bound, rtol=0.1)


def test_a_model_that_could_fit_exactly_and_does_not_has_not_converged():
    # Two shares of the light that sum to more than all of it.
    forward = noisy(lambda x: jnp.exp(-x[0]) * jnp.stack([x[1], 1]) / (1 + x[1]))
    for excess in (1.14, 1.02):
        with pytest.warns(RuntimeWarning, match="unknown for each datum.*`penalty`"):
            fit = jaxmc.reconstruct(KEY, forward, [excess / 2] * 2, [1.0, 2.0], 1e6)
        assert fit.status == "far_from_data"
        np.testing.assert_allclose(fit.misfit, 1 - 1 / excess, rtol=0.3)


@pytest.mark.filterwarnings("ignore:far_from_data")
def test_converged_means_that_the_returned_point_is_right_at_any_budget():
    forward = noisy(lambda x: jnp.exp(-jnp.cumsum(x)), spread=0.01)
    truth, statuses = np.array([0.5, 4.0, 0.1]), set()
    for seed, budget in enumerate(np.geomspace(1200, 1e5, 10), 10 * SEED):
        problem = forward, np.exp(-np.cumsum(truth)), np.full(3, 1e-3), budget
        fit = jaxmc.reconstruct(jax.random.key(seed), *problem)
        statuses.add(fit.status)
        if fit.status == "converged":
            assert (np.abs(fit.params - truth) < 5 * fit.standard_error).all()
            assert (fit.standard_error < 0.01).all()
    assert len(statuses) > 1 and "converged" in statuses


def test_noise_that_would_be_amplified_past_the_values_points_to_a_penalty():
    truth = 8 * PROFILE
    # Measured twice, or noise that is not stated could not show.
    exact, forward = (
        np.tile(exact_beer(truth), 2),
        noisy(lambda x: jnp.tile(beer(x), 2)),
    )
    data = np.random.default_rng(1).normal(exact, 0.05 * exact)
    for noise in (None, 0.05 * exact):
        with pytest.warns(RuntimeWarning, match="`penalty`"):
            jaxmc.reconstruct(KEY, forward, data, np.ones(24), 1e7, noise=noise)


def test_a_penalty_closes_no_gap_in_the_data():
    fit = jaxmc.reconstruct(
        *(KEY, noisy(beer), exact_beer(PROFILE), np.full(24, 0.2), 1e6),
        mask=np.arange(24) < 22,
        penalty=lambda mua: 1e-3 * jaxmc.tikhonov(mua),
    )
    assert np.isinf(fit.standard_error[22:]).all()
    assert "params[22], params[23]" in fit.message
    assert ((fit.standard_error[:22] > 0) & (fit.standard_error[:22] < 0.01)).all()


def test_unknowns_that_only_their_product_fixes_have_infinite_bars():
    times = jnp.linspace(0, 1, 20)
    forward = noisy(lambda p: p[0] * p[1] * jnp.exp(-p[2] * times))
    fit = jaxmc.reconstruct(KEY, forward, 6 * np.exp(-times), [1.0, 1.0, 2.0], 1e6)
    assert np.isinf(fit.standard_error[:2]).all() and "params[1]" in fit.message
    assert abs(fit.params[2] - 1) < 4.5 * fit.standard_error[2] < 0.02


@pytest.mark.parametrize("size", [60, 600])  # One for each solver.
def test_a_chosen_strength_beats_a_tenth_of_it_and_ten_times_it(size):
    truth = np.resize([1.0, 3.0, 1.5], size // 20).repeat(20)

    def model(x):
        return jnp.convolve(
            jnp.pad(x, 2, "edge"), jnp.array([1.0, 4, 6, 4, 1]), "valid"
        )

    exact = np.asarray(model(jnp.asarray(truth, float)))
    data = np.random.default_rng(2).normal(exact, 0.05 * exact)

    def fit(strength):
        return jaxmc.reconstruct(
            *(KEY, noisy(model), data, np.ones(size), 1e6),
            noise=0.05 * exact,
            penalty=lambda x: 1e3 * jaxmc.tikhonov(jnp.log(x)),
            strength=strength,
        )

    chosen = fit("auto")
    assert (
        chosen.status == "converged" and chosen.history.strength[-1] == chosen.strength
    )
    error = relative_error(chosen.params, truth)
    assert error < relative_error(fit(chosen.strength * 10).params, truth)
    assert error < 1.2 * relative_error(fit(chosen.strength / 10).params, truth)
