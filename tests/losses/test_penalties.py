"""Penalties against their integrals, and the Poisson loss against its stated bias."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noisy_models import noisy
from scipy import stats

import jaxmc


@pytest.mark.parametrize("cells", [100, 400])
def test_unequal_layers_give_the_integrals(cells):
    edges = np.linspace(0, 1, cells + 1) ** 1.5 * np.pi
    widths, field = np.diff(edges), np.cos((edges[1:] + edges[:-1]) / 2)
    np.testing.assert_allclose(jaxmc.tikhonov(field, widths), np.pi / 4, rtol=1e-3)
    np.testing.assert_allclose(
        jaxmc.tikhonov(field, widths, order=0), np.pi / 4, rtol=1e-3
    )
    variation = jaxmc.total_variation(field, widths, smoothing=1e-7)
    np.testing.assert_allclose(variation, 2, rtol=1e-3)


def test_voxels_of_unequal_sides_give_the_integrals():
    spacing, shape = (0.02, 0.05, 0.1), (100, 60, 3)
    x, y, _ = np.meshgrid(
        *map(lambda n, h: np.arange(n) * h, shape, spacing), indexing="ij"
    )
    ramp, volume = 3 * x + 4 * y, 2 * 3 * 0.3
    # The last cell along each axis has no slope along it.
    np.testing.assert_allclose(jaxmc.tikhonov(ramp, spacing), 12.5 * volume, rtol=0.02)
    variation = jaxmc.total_variation(ramp, spacing, smoothing=1e-6)
    np.testing.assert_allclose(variation, 5 * volume, rtol=0.02)
    wall = jaxmc.total_variation(7.0 * (y > 1), spacing, smoothing=1e-6)
    np.testing.assert_allclose(wall, 7 * 2 * 0.3, rtol=1e-4)


def test_total_variation_scales_with_any_field_and_is_smooth_where_flat():
    field = np.random.default_rng(0).normal(size=(5, 4))
    value_and_grad = jax.jit(jax.value_and_grad(jaxmc.total_variation))
    value, gradient = value_and_grad(field)
    for factor in (1e-25, 1e25):
        np.testing.assert_allclose(
            value_and_grad(factor * field)[0], factor * value, rtol=1e-5
        )
    step = 1e-2 * np.asarray(gradient)
    rise = value_and_grad(field + step)[0] - value_and_grad(field - step)[0]
    np.testing.assert_allclose(rise / 2, np.sum(step * gradient), rtol=0.01)
    for level in (0.0, 2.0):
        value, gradient = value_and_grad(np.full((5, 4), level))
        assert value == 0 and not gradient.any()


@pytest.mark.parametrize("penalty", [jaxmc.tikhonov, jaxmc.total_variation])
def test_bad_grids_are_named(penalty):
    with pytest.raises(ValueError, match="`spacing` has shape"):
        penalty(np.ones((3, 3)), [1, 1, 1])
    with pytest.raises(ValueError, match="`spacing` must be finite and positive"):
        penalty(np.ones(3), 0)
    with pytest.raises(ValueError, match="`field`"):
        penalty(1.0)


def test_poisson_loss_is_the_log_likelihood():
    counts, means = np.array([0, 1, 5, 40]), jnp.array([0.5, 2.0, 5.0, 31.0])
    value, gradient = jax.value_and_grad(jaxmc.poisson_loss, argnums=2)(
        jax.random.key(0), lambda key, means, n: means, means, counts, 100
    )
    best, here = (stats.poisson.logpmf(counts, np.asarray(m)) for m in (counts, means))
    np.testing.assert_allclose(value, np.sum(best - here), rtol=1e-5)
    np.testing.assert_allclose(gradient, 1 - counts / np.asarray(means), atol=1e-6)


def test_poisson_loss_has_the_bias_that_it_states():
    bins, count, variance = 200_000, 50.0, 0.005
    forward = noisy(lambda factor: factor * jnp.full(bins, count), spread=1.0)
    loss = jax.jit(
        lambda factor: jax.value_and_grad(jaxmc.poisson_loss, argnums=2)(
            jax.random.key(0), forward, factor, np.full(bins, count), 1 / variance
        )
    )
    np.testing.assert_allclose(loss(1.0)[0] / bins, count * variance / 2, rtol=0.05)
    assert loss(1 + 1.8 * variance)[1] < 0 < loss(1 + 2.3 * variance)[1]


def test_poisson_loss_survives_an_empty_bin_and_refuses_negative_counts():
    def loss(means, counts):
        return jaxmc.poisson_loss(
            jax.random.key(0), lambda k, m, n: m, means, counts, 10
        )

    value, gradient = jax.value_and_grad(loss)(jnp.zeros(2), [0, 3])
    assert np.isfinite(value) and gradient[0] == 1 and gradient[1] < 0
    with pytest.raises(ValueError, match="`data`"):
        loss(jnp.ones(2), [1, -1])


@pytest.mark.parametrize("shape", [(7,), (4, 1, 5)])
@pytest.mark.parametrize("penalty", [jaxmc.tikhonov, jaxmc.total_variation])
def test_cells_outside_count_for_nothing(penalty, shape):
    bare = np.random.default_rng(0).uniform(1, 2, shape)
    padded = np.pad(bare, 2, constant_values=np.nan)
    outside = np.isnan(padded)
    both = jax.jit(jax.value_and_grad(penalty))
    value, gradient = both(padded, 0.5, outside=outside)
    expected = both(bare, 0.5)
    np.testing.assert_allclose(value, expected[0], rtol=1e-5)
    np.testing.assert_allclose(gradient, np.pad(expected[1], 2), atol=1e-5)
    with pytest.raises(ValueError, match="`outside` has shape"):
        penalty(bare, outside=outside)
    with pytest.raises(TypeError, match="`outside` must be a boolean"):
        penalty(padded, outside=outside.astype(int))
