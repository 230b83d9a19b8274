"""Fits whose starts, units, bounds or operators are not those of a tidy example."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY
from noisy_models import noisy

import jaxmc
from jaxmc._problem import Model, Unknowns

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimized")]
DEPTHS = np.linspace(0, 2, 20, dtype=np.float32)


def test_an_unknown_that_starts_far_under_its_size_gets_there():
    forward = noisy(lambda p: 1e6 * jnp.exp(-p[0] * DEPTHS) + p[1])
    data = 1e6 * np.exp(-0.5 * DEPTHS) + 2e5
    for start in 0.0, 1e-12, 1.0:
        fit = jaxmc.reconstruct(
            KEY, forward, data, [0.3, start], 2e5, noise=0.01 * data
        )
        assert fit.status == "converged" and fit.standard_error[1] < 1e4
        assert (
            np.abs(fit.params - np.array([0.5, 2e5])) < 4 * fit.standard_error
        ).all()


def test_a_fit_that_ends_worse_than_it_began_has_not_converged():
    """This model is biased in large samples, in a way that no unknown can mend."""
    steady = noisy(lambda x: jnp.full(20, x), spread=0.01)

    def forward(key, x, n_photons):
        bias = jnp.where(n_photons > 200, jnp.tile(jnp.array([0.02, -0.02]), 10), 0)
        return steady(key, x, n_photons) + bias

    with pytest.warns(RuntimeWarning, match="further from its data than it began"):
        fit = jaxmc.reconstruct(KEY, forward, np.ones(20), 1.0, 1e6, noise=0.01)
    assert fit.status == "diverged"


def test_correlated_unknowns_of_any_sizes_get_their_linear_bars():
    u = np.linspace(-1, 1, 16)
    data = np.random.default_rng(1).normal(2 + u + u**2 / 2, 0.05)
    for unit in 1.0, 1e3, 1e-4:
        matrix = (unit * (0.8 + 0.1 * u))[:, None] ** np.arange(3)
        forward = noisy(lambda p, matrix=matrix: jnp.asarray(matrix, float) @ p, 0.1)
        start = unit ** -np.arange(3.0)
        fit = jaxmc.reconstruct(KEY, forward, data, start, 1e6, noise=0.05, bounds=None)
        inverse = np.linalg.pinv(matrix * start) * start[:, None]
        bars = 0.05 * np.linalg.norm(inverse, axis=1)
        assert (np.abs(fit.params - inverse @ data) < 0.1 * bars).all()
        np.testing.assert_allclose(fit.standard_error, bars, rtol=0.02)


def test_a_jacobians_noise_is_no_information():
    """Only the product counts, but each unknown has noise of its own in its slope."""

    def forward(key, x, n_photons):
        wobble = 3 * jax.random.normal(key, (2, 2)) / jnp.sqrt(n_photons.astype(float))
        return x.prod() * jnp.array([1.0, 2.0]) + wobble @ x

    for key in jax.random.split(KEY, 4):
        fit = jaxmc.reconstruct(key, forward, [6.0, 12.0], [1.0, 2.0], 1e5, noise=0.1)
        assert np.isinf(fit.standard_error).all()


def test_an_unknown_with_no_slope_is_named():
    forward = noisy(lambda p: jnp.where(p["depth"] > DEPTHS, p["top"], 1.0))
    data, init = np.where(DEPTHS < 0.7, 2.0, 1.0), {"depth": 0.7, "top": 1.0}
    with pytest.warns(RuntimeWarning, match=r"no effect.*params\['depth'\]\.$"):
        fit = jaxmc.reconstruct(KEY, forward, data, init, 1e5)
    assert fit.params["depth"] == np.float32(0.7) and np.isinf(
        fit.standard_error["depth"]
    )


def test_a_blurred_map_between_two_bounds_fits_its_data():
    cells = np.arange(520)
    blur = np.exp(-0.5 * (np.subtract.outer(cells, cells) / 3) ** 2) / 7.5
    data = np.random.default_rng(0).normal(blur @ (cells % 40 < 15), 0.03)
    forward = noisy(lambda x: jnp.asarray(blur, float) @ x, 0.1)
    with pytest.warns(RuntimeWarning, match="amplified"):
        fit = jaxmc.reconstruct(
            KEY, forward, data, cells * 0 + 0.3, 1e6, noise=0.03, bounds=(0, 1)
        )
    assert fit.status == "converged" and 0.8 < fit.misfit < 1.1


def outside_jax(factor):
    return lambda x: jax.pure_callback(
        lambda a: np.float32(factor) * np.asarray(a), x, x
    )


def with_backward_pass(backward):
    operator = jax.custom_vjp(lambda x: outside_jax(0.5)(x))
    operator.defvjp(
        lambda x: (outside_jax(0.5)(x), None), lambda _, row: (backward(row),)
    )
    return operator


def test_an_operator_outside_jax_after_the_light():
    operator, truth = with_backward_pass(outside_jax(0.5)), np.full(12, 0.05)

    def forward(key, mua, n_photons):
        slab = jaxmc.Slab(thickness=0.5, mua=mua, mus=0.0, g=0.0)
        return operator(jaxmc.qpat(key, slab, jaxmc.Pencil(), n_photons))

    data = -np.diff(np.exp(-0.025 * np.arange(13)))
    fit = jaxmc.reconstruct(KEY, forward, data, 2 * truth, 1e4)
    np.testing.assert_allclose(fit.params, truth, rtol=1e-3)


def test_a_fault_in_a_backward_pass_is_reported():
    forward = noisy(with_backward_pass(lambda row: row @ jnp.ones((5, 5))))
    with pytest.warns(RuntimeWarning, match="falls back on differences.*dot_general"):
        jax.eval_shape(
            lambda: jaxmc.reconstruct(KEY, forward, [1, 2], [1, 1], 1e5).params
        )


def test_a_checkpoint_says_that_it_cannot_compare_callbacks(tmp_path):
    def fit(factor):
        problem = KEY, noisy(outside_jax(factor)), [4.0, 6.0], np.ones(2), 1e5
        return jaxmc.reconstruct(*problem, checkpoint=tmp_path / "fit.npz")

    np.testing.assert_allclose(fit(2.0).params, [2, 3], rtol=0.05)
    with pytest.warns(RuntimeWarning, match="outside JAX"):
        fit(1.0)


def test_jaxs_checks_for_nan_and_infinity_stop_only_a_faulty_model():
    with jax.debug_nans(), jax.debug_infs():
        fit = jaxmc.reconstruct(KEY, noisy(jnp.sqrt), [2.0, 3.0], np.ones(2), 1e5)
        np.testing.assert_allclose(fit.params, [4, 9], rtol=0.1)
        with pytest.raises(FloatingPointError, match="sqrt"):
            jaxmc.reconstruct(
                KEY, noisy(jnp.sqrt), [2, 3], -np.ones(2), 1e5, bounds=None
            )


def test_walks_count_alike_in_a_list_a_vmap_and_a_scan():
    def light(key, mua, source):
        volume = jaxmc.Volume(spacing=1.0, mua=jnp.full((4, 4, 4), mua), mus=1.0, g=0.0)
        return jaxmc.fluence(key, volume, source, 100)

    def at(x):
        return jaxmc.Pencil((x, 1, 0))

    places = jnp.array([1.0, 2.0, 3.0])
    for forward in (
        lambda key, mua, n: light(key, mua, [at(1), at(2), at(3)]),
        lambda key, mua, n: jax.vmap(lambda x: light(key, mua, at(x)))(places),
        lambda key, mua, n: jax.lax.map(lambda x: light(key, mua, at(x)), places),
    ):
        model = Model(KEY, forward, Unknowns(0.1, None))
        assert (model.walks, model.cells) == (3, 3 * 64)
