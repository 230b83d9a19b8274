"""The default methods, on models whose exact answers are known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, SEED
from noisy_models import PROFILE, beer, exact_beer, noisy, relative_error, white_noise
from scipy import optimize

import jaxmc

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimized")]
START = np.full(24, 0.2)
DATA = exact_beer(PROFILE)
FORWARD = jax.jit(noisy(beer))
MATRIX = np.random.default_rng(0).normal(size=(30, 6))


def linear(key, x, n_photons):
    noise = white_noise(key, 30) / jnp.sqrt(n_photons.astype(float))
    return jnp.asarray(MATRIX, float) @ x + noise


@pytest.mark.parametrize("start", [0.0, 0.01, 2.0])
def test_the_default_nears_the_noise_of_its_budget(start):
    fit = jaxmc.reconstruct(KEY, FORWARD, DATA, np.full(24, start), 1e6)
    # With every photon on one prediction, the error would be a little over 2e-3.
    assert relative_error(fit.params, PROFILE) < 6e-3
    assert (fit.status, fit.method) == ("converged", "GaussNewton")
    assert 0.99e6 < fit.photons_used == fit.history.photons[-1] <= 1e6
    assert all(type(column) is np.ndarray for column in fit.history.values())
    assert fit.history["sample_size"][-1] > 20 * fit.history["sample_size"][0]
    assert len(repr(fit).splitlines()) == 3 and "converged" in repr(fit)


@pytest.mark.parametrize("method", [jaxmc.GaussNewton(), jaxmc.MatrixFree()])
def test_units_do_not_matter(method):
    def fit(length, power):
        forward = noisy(lambda mua: power * beer(mua * length))
        found = jaxmc.reconstruct(
            KEY, forward, power * DATA, START / length, 1e6, method=method
        )
        return np.asarray(found.params) * length

    # Powers of two change no rounding, so even the path must be the same.
    plain = fit(1.0, 1.0)
    assert relative_error(plain, PROFILE) < 0.02
    np.testing.assert_allclose(fit(2.0**7, 2.0**-30), plain, rtol=1e-4)
    np.testing.assert_allclose(fit(2.0**-10, 2.0**20), plain, rtol=1e-4)


def test_pytrees_with_mixed_units_and_their_own_bounds():
    def model(params):
        signal = beer(params["mua"])
        return {"a": 1e-9 * signal, "b": (1e6 * params["gain"] * signal[:5],)}

    truth = {"gain": jnp.array(-3.0), "mua": jnp.asarray(PROFILE, float)}
    init = {"gain": -1, "mua": [0.2] * 24}
    bounds = ({"gain": None, "mua": 0}, {"gain": 0, "mua": np.ones(24)})
    fit = jaxmc.reconstruct(KEY, noisy(model), model(truth), init, 1e6, bounds=bounds)
    assert relative_error(fit.params["mua"], PROFILE) < 0.01
    assert abs(fit.params["gain"] + 3) < 5 * fit.standard_error["gain"] < 0.05


@pytest.mark.parametrize("method", [jaxmc.GaussNewton(), jaxmc.MatrixFree()])
def test_weighted_least_squares_of_inconsistent_signed_data(method):
    generator = np.random.default_rng(1)
    noise = generator.uniform(0.1, 0.5, 30)
    data = generator.normal(MATRIX @ np.arange(-3.0, 3), noise)
    design = MATRIX / noise[:, None]
    best = np.linalg.lstsq(design, data / noise)[0]
    fit = jaxmc.reconstruct(
        KEY, linear, data, np.zeros(6), 1e6, bounds=None, noise=noise, method=method
    )
    np.testing.assert_allclose(fit.params, best, atol=3e-3)
    if isinstance(method, jaxmc.GaussNewton):
        expected = np.linalg.inv(design.T @ design)
        np.testing.assert_allclose(fit.covariance, expected, rtol=0.02, atol=1e-6)


@pytest.mark.filterwarnings("ignore:far_from_data")
def test_bounds_give_the_constrained_optimum_and_are_reported():
    data = MATRIX @ np.array([1.0, -1.0, 0.3, 2.0, -0.5, 0.6])
    best = optimize.lsq_linear(MATRIX, data, bounds=(0, 1.1), method="bvls")
    fit = jaxmc.reconstruct(
        KEY, linear, data, np.full(6, 0.5), 1e6, bounds=(0, 1.1), weights=1.0
    )
    np.testing.assert_allclose(fit.params, best.x, atol=3e-3)
    np.testing.assert_array_equal(fit.at_bounds, best.active_mask != 0)
    assert "on a bound" in repr(fit)


@pytest.mark.parametrize(("low", "high"), [(0.2, 1.02), (0.0, 0.8)])
def test_a_map_with_many_cells_on_a_bound_reaches_the_constrained_optimum(low, high):
    cells = np.arange(520)
    blur = np.exp(-0.5 * (np.subtract.outer(cells, cells) / 3) ** 2) / 7.5
    truth = np.where(cells % 40 < 15, high, low)
    data = blur @ truth + 0.01 * np.random.default_rng(0).normal(size=520)
    matrix = np.vstack([blur / 0.01, np.diff(np.eye(520), axis=0)])
    target = np.append(data / 0.01, np.zeros(519))

    def objective(x):
        residual = matrix @ x - target
        return 0.5 * residual @ residual, residual @ matrix

    limits = optimize.Bounds(0, 1)
    best = optimize.minimize(objective, truth, jac=True, bounds=limits, tol=1e-7)
    forward = noisy(lambda x: jnp.asarray(blur, float) @ x, spread=0.1)
    keywords = {"bounds": (0, 1), "noise": 0.01, "penalty": jaxmc.tikhonov}
    fit = jaxmc.reconstruct(KEY, forward, data, np.full(520, 0.3), 1e6, **keywords)
    assert fit.status == "converged"
    assert objective(np.asarray(fit.params))[0] == pytest.approx(best.fun, rel=0.03)


def test_zeros_and_negative_noise_in_the_data():
    truth = np.where(np.arange(24) % 6 == 2, 0.0, PROFILE)
    for level in (0.0, 0.003):
        data = np.random.default_rng(2).normal(exact_beer(truth), level)
        fit = jaxmc.reconstruct(KEY, FORWARD, data, START, 1e6)
        assert fit.status == "converged"
        assert np.max(np.abs(fit.params - truth)) < 0.005 + 10 * level


def test_missing_data_are_left_out():
    data, mask = MATRIX @ np.ones(6), np.arange(30) % 3 > 0
    spoiled = np.where(mask, data, np.nan)
    arguments = np.full(6, 0.5), 1e5
    fit = jaxmc.reconstruct(KEY, linear, spoiled, *arguments, mask=mask)
    np.testing.assert_allclose(fit.params, 1, atol=0.02)
    masked = np.ma.array(np.where(mask, data, 1e9), mask=~mask)
    again = jaxmc.reconstruct(KEY, linear, masked, *arguments)
    np.testing.assert_array_equal(again.params, fit.params)


def test_an_unknown_that_no_datum_sees_has_no_error_bar():
    fit = jaxmc.reconstruct(KEY, FORWARD, DATA, START, 1e6, mask=np.arange(24) < 22)
    assert np.isinf(fit.standard_error[22:]).all()
    assert (fit.standard_error[:22] < 0.01).all()


def test_poisson_counts_give_the_maximum_likelihood():
    shape = np.exp(-np.linspace(0, 5, 40))
    counts = np.random.default_rng(3).poisson(8 * shape)
    assert (counts == 0).sum() > 10
    forward = noisy(lambda amount: amount * jnp.asarray(shape, float))
    fit = jaxmc.reconstruct(KEY, forward, counts, 1.0, 1e6, noise="poisson")
    best = counts.sum() / shape.sum()
    np.testing.assert_allclose(fit.params, best, rtol=5e-3)
    np.testing.assert_allclose(
        fit.standard_error, best / counts.sum() ** 0.5, rtol=0.02
    )


@pytest.mark.parametrize("level", [0.0, 0.01])
def test_error_bars_cover_the_truth(level):
    scores = []
    for seed in range(6 * SEED, 6 * SEED + 6):
        data = np.random.default_rng(seed).normal(DATA, level * DATA)
        noise = level * DATA if level else None
        key = jax.random.key(seed)
        fit = jaxmc.reconstruct(key, FORWARD, data, START, 5e4, noise=noise)
        # Whitened by the whole covariance, the errors are independent.
        root = np.linalg.cholesky(fit.covariance)
        scores.append(np.linalg.solve(root, np.asarray(fit.params) - PROFILE))
    # The spread of 144 scores is known to 6 %. A covariance from some 80 batches
    # widens it by up to a fifth.
    assert 0.75 < np.std(scores) < 1.5


def test_few_unknowns_with_many_data_get_differences_and_error_bars():
    times = jnp.linspace(0, 3, 2000)

    def decay(p):
        return p[0] * jnp.exp(-p[1] * times) + p[2]

    truth = jnp.array([100, 2, 0.5])
    fit = jaxmc.reconstruct(KEY, noisy(decay), decay(truth), [10, 1, 1], 1e6)
    assert (fit.status, fit.method) == ("converged", "GaussNewton")
    assert (np.abs(fit.params - truth) < 5 * fit.standard_error).all()
    assert (fit.standard_error < 1e-3 * truth).all()


def test_a_penalty_gives_the_penalized_optimum():
    data = MATRIX @ np.arange(6.0)
    differences = np.diff(np.eye(6), axis=0)
    best = np.linalg.solve(
        MATRIX.T @ MATRIX + 40 * differences.T @ differences, MATRIX.T @ data
    )
    for method in (jaxmc.GaussNewton(), jaxmc.MatrixFree()):
        fit = jaxmc.reconstruct(
            *(KEY, linear, data, np.ones(6), 1e6),
            method=method,
            weights=1.0,
            penalty=lambda x: 40 * jaxmc.tikhonov(x),
        )
        np.testing.assert_allclose(fit.params, best, atol=0.01)


def test_the_discrepancy_stop_beats_fitting_the_noise():
    blur = np.exp(-0.5 * (np.subtract.outer(*[np.arange(24)] * 2) / 1.2) ** 2)
    forward = noisy(lambda x: jnp.asarray(blur, float) @ x, spread=0.3)
    noise = 0.05 * blur @ PROFILE
    data = np.random.default_rng(4).normal(blur @ PROFILE, noise)
    problem = KEY, forward, data, START, 1e6
    with pytest.warns(RuntimeWarning, match="amplified.*`penalty`"):
        plain = jaxmc.reconstruct(*problem, noise=noise)
    stopped = jaxmc.reconstruct(*problem, noise=noise, stop_at_noise=True)
    assert stopped.status == "noise_level" and stopped.photons_used < 1e6
    chi_square = np.sum(((blur @ np.asarray(stopped.params) - data) / noise) ** 2)
    assert 24 < chi_square < 34
    errors = [relative_error(fit.params, PROFILE) for fit in (plain, stopped)]
    assert errors[1] < errors[0] / 3


def test_the_discrepancy_stop_ends_a_noisy_model_that_is_clearly_within_noise():
    """Its samples never give the loss to 5 %, which must not keep the fit going."""
    forward, noise = noisy(lambda x: x, spread=6.0), 0.05 * PROFILE
    stopped_early = 0
    for seed in range(8 * SEED, 8 * SEED + 8):
        data = np.random.default_rng(seed).normal(PROFILE, noise)
        problem = jax.random.key(seed), forward, data, START, 1e6
        fit = jaxmc.reconstruct(*problem, noise=noise, stop_at_noise=True)
        assert np.sum(((fit.params - data) / noise) ** 2) < 40
        stopped_early += fit.status == "noise_level" and fit.photons_used < 9e5
    assert stopped_early >= 3


def test_a_network_is_partitioned_and_fitted():
    network = eqx.nn.MLP("scalar", "scalar", 12, 1, activation=jnp.tanh, key=KEY)

    def mua(network):
        return 0.3 * jax.nn.softplus(jax.vmap(network)(jnp.linspace(-3, 3, 24)))

    forward = noisy(lambda network: beer(mua(network)))
    with pytest.raises(ValueError, match=r"init\.layers\[0\]\.weight.*bounds=None"):
        jaxmc.reconstruct(KEY, forward, DATA, network, 1e6)
    fit = jaxmc.reconstruct(KEY, forward, DATA, network, 1e6, bounds=None)
    assert relative_error(mua(fit.params), PROFILE) < 0.05


IMAGE = np.random.default_rng(5).uniform(0.05, 0.3, (30, 20))


@pytest.mark.parametrize("start", [0.01, 1.5])
def test_many_unknowns_with_a_nearly_diagonal_jacobian(start):
    init = np.full(IMAGE.shape, start)
    fit = jaxmc.reconstruct(KEY, noisy(beer), exact_beer(IMAGE), init, 1e6)
    assert (fit.status, fit.method, fit.covariance) == ("converged", "MatrixFree", None)
    # Over 600 cells, a share of 68 % is known to 2 %.
    assert 0.58 < np.mean(np.abs(fit.params - IMAGE) < fit.standard_error) < 0.8
    assert relative_error(fit.params, IMAGE) < 0.005
    assert len(fit.history.loss) < 30


def test_many_unknowns_whose_shape_only_looks_local():
    forward = noisy(lambda mua: beer(mua)[::-1])
    data, init = exact_beer(IMAGE)[::-1], np.full(IMAGE.shape, 0.1)
    fit = jaxmc.reconstruct(KEY, forward, data, init, 1e6)
    assert relative_error(fit.params, IMAGE) < 0.02


def test_two_unknowns_a_cell_and_total_variation():
    rows = np.arange(30)[:, None] + np.zeros(20)
    truth = {
        "blood": np.where(rows < 12, 0.1, 0.25),
        "oxygen": np.where(rows < 20, 0.9, 0.5),
    }

    def images(p):
        spectra = [(1.5, 0.5), (1.0, 1.0), (0.7, 1.2)]
        muas = [p["blood"] * (a + p["oxygen"] * (b - a)) for a, b in spectra]
        return jnp.stack([beer(mua) for mua in muas], axis=-1)

    exact = np.asarray(images(jax.tree.map(lambda x: jnp.asarray(x, float), truth)))
    data = np.random.default_rng(6).normal(exact, 0.05 * exact)
    init = {"blood": np.full((30, 20), 0.05), "oxygen": np.full((30, 20), 0.6)}

    def error(penalty):
        keywords = {"bounds": (0, 1), "noise": 0.05 * exact, "penalty": penalty}
        fit = jaxmc.reconstruct(KEY, noisy(images), data, init, 1e6, **keywords)
        return relative_error(fit.params["oxygen"], truth["oxygen"])

    plain = error(None)
    assert plain < 0.1
    assert error(lambda p: 15 * jaxmc.total_variation(p["oxygen"])) < plain / 2


def test_a_fit_that_cannot_reach_its_data_says_so():
    with pytest.warns(RuntimeWarning, match="misses the data"):
        fit = jaxmc.reconstruct(KEY, FORWARD, DATA, START / 9, 1e5, bounds=(0, 0.03))
    assert fit.status == "far_from_data" and fit.covariance is None


def test_a_step_into_nan_is_taken_back():
    forward = noisy(lambda x: jnp.where(x < 1.02, jnp.exp(3 * x), jnp.nan))
    fit = jaxmc.reconstruct(KEY, forward, np.exp(3), 0.3, 1e5, weights=1.0)
    np.testing.assert_allclose(fit.params, 1, atol=0.01)


def test_a_model_that_ignores_its_parameters_is_refused():
    forward = noisy(lambda mua: beer(jax.lax.stop_gradient(mua)))
    with pytest.warns(RuntimeWarning, match="derivative of `forward` is zero"):
        fit = jaxmc.reconstruct(KEY, forward, DATA, PROFILE * 1.05, 1e4)
    assert fit.status == "far_from_data"


def test_double_precision():
    with jax.enable_x64():
        fit = jaxmc.reconstruct(KEY, noisy(beer, 0.0), exact_beer(PROFILE), START, 1e5)
        assert fit.params.dtype == jnp.float64
        assert relative_error(fit.params, PROFILE) < 1e-10
