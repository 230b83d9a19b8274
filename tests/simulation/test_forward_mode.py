"""Forward mode against adding-doubling, closed forms and replay."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from noise import KEY, SLAB, assert_agrees, estimate

import jaxmc

pytestmark = pytest.mark.slow


def test_it_matches_adding_doubling():
    case, weights = SLAB["cases"][1], np.float32(SLAB["weights"])
    shapes = np.float32([np.arange(80) < 30, np.arange(80) >= 30])

    @jax.jit
    @jax.jacfwd
    def slopes(amounts, key):
        mua, mus, g = amounts @ shapes
        medium = jaxmc.Slab(
            thickness=0.025,
            mua=np.float32(SLAB["mua"]) + mua,
            mus=case["mus"] + mus,
            g=case["g"] + g,
            n=case["n"],
        )
        return weights @ jaxmc.fluence(key, medium, jaxmc.Pencil(), 3e4)

    found = estimate(lambda key: slopes(jnp.zeros((3, 2)), key))
    for row, name in enumerate(["mua", "mus", "g"]):
        expected = shapes @ np.array(case["gradient"][name])
        assert_agrees(found[row], expected, precision=0.15)


def test_every_output_of_a_body_agrees_with_replay():
    """One tissue hardly scatters, and the beam first crosses the air."""
    labels = np.zeros((4, 4, 5), int)
    labels[1:3, 1:3, 1:3] = 1
    air = np.zeros(labels.shape, bool)
    air[..., 0] = True
    table = np.float32([[0.1, 0.4], [1.0, 0.02], [0.3, 0.4]])
    fiber = jaxmc.FiberDetector([[2, 2, 5]], radius=1.5)
    tallies = (
        jaxmc.Absorption(radii=[0, 1.2], depths=[1.3, 2.6]),
        jaxmc.TimeResolved(jaxmc.Fluence(), edges=[0, 4], c=1.0),
        jaxmc.FrequencyResolved(fiber, frequencies=[0.02], c=1.0),
    )

    def measure(table, key):
        mua, mus, g = table[:, labels]
        medium = jaxmc.Volume(spacing=1, mua=mua, mus=mus, g=g, n=1.3, outside=air)
        beams = [jaxmc.Pencil((2.2, 2.1, 0)), jaxmc.Pencil((0.5, 2.1, 0))]
        light = jaxmc.simulate(key, medium, beams, 2e4, tallies=tallies)
        absorbed, gated, wave = light.tallies
        outputs = [light.fluence[..., 2], light.absorbed, light.reflectance]
        outputs += [light.transmittance, light.side_loss, absorbed, gated[..., 2, :]]
        return jnp.stack([x.sum() for x in (*outputs, wave.real, wave.imag)])

    forward, reverse = (jax.jit(mode(measure)) for mode in (jax.jacfwd, jax.jacrev))
    found = estimate(lambda key: forward(table, key))
    expected = estimate(lambda key: reverse(table, key), stream=1)
    for row in range(3):
        assert_agrees(found[:, row], expected[:, row], precision=0.05)


def test_by_mus_where_nothing_scatters():
    """Single scattering in a clear layer of thickness 1, with g = 0."""

    def reflectance(mus, key):
        medium = jaxmc.Slab(thickness=1.0, mua=1.0, mus=mus, g=0.0)
        return jaxmc.simulate(key, medium, jaxmc.Pencil(), 2e4).reflectance

    cosine = (np.arange(100_000) + 0.5) / 100_000
    up = cosine / (1 + cosine) * (1 - np.exp(-1 - 1 / cosine))
    found = estimate(lambda key: jax.jacfwd(reflectance)(0.0, key))
    assert_agrees(found, up.mean() / 2, precision=0.01)


def transmittance(mua, thickness=2.0):
    medium = jaxmc.Slab(thickness=thickness, mua=mua, mus=0.0, g=0.0)
    return jaxmc.simulate(KEY, medium, jaxmc.Pencil(), 100).transmittance


def test_beers_law_through_each_transformation():
    mua, slope = jnp.array([0.1, 0.4]), -2 * np.exp(-1)
    _, push = jax.linearize(transmittance, mua)
    np.testing.assert_allclose(push(jnp.array([1.0, 2.0])), 3 * slope, rtol=1e-5)
    np.testing.assert_allclose(jax.linear_transpose(push, mua)(1.0)[0], slope, 1e-5)
    assert np.isnan(push(jnp.array([jnp.nan, 0.0])))

    def both(mua):
        return jax.vmap(transmittance, (None, 0))(mua, jnp.array([1.0, 2.0]))

    def in_a_scan(mua):
        return jax.lax.map(both, jnp.stack([mua, 2 * mua]))

    expected = np.outer([1, 2], [1, 2]) * -np.exp(-np.outer([1, 2], [0.5, 1]))
    for mode in (jax.jacfwd, jax.jacrev):
        found = jax.jit(mode(in_a_scan))(mua)
        np.testing.assert_allclose(found, np.stack([expected] * 2, -1), rtol=1e-5)


def test_what_it_lacks_is_an_error():
    def by_adjoint_photons(mua):
        medium = jaxmc.Slab(thickness=1.0, mua=mua, mus=1.0, g=0.0)
        return jaxmc.fluence(KEY, medium, jaxmc.Pencil(), 9, adjoint=jaxmc.AdjointMC())

    with pytest.raises(TypeError, match="AdjointMC has no forward mode"):
        jax.jacfwd(by_adjoint_photons)(0.5)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(transmittance)), 0.5)
    with pytest.raises(NotImplementedError, match=r"`medium\.thickness`"):
        jax.eval_shape(jax.jacfwd(transmittance, 1), 0.5, 1.0)


@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def test_the_levenberg_marquardt_of_optimistix_fits_a_slab():
    case, depth = SLAB["cases"][1], np.arange(80) // 20

    def residual(factors, _):
        mua = np.float32(SLAB["mua"]) * factors[depth]
        medium = jaxmc.Slab(thickness=0.025, mua=mua, mus=case["mus"], g=case["g"])
        light = jaxmc.qpat(KEY, medium, jaxmc.Pencil(), 5e4)
        return light - np.multiply(SLAB["mua"], case["fluence_lit_from_top"])

    solver = optimistix.LevenbergMarquardt(rtol=1e-3, atol=1e-4)
    found = optimistix.least_squares(residual, solver, jnp.full(4, 0.5))
    np.testing.assert_allclose(found.value, 1, atol=0.03)
