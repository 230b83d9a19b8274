"""Both adjoints against adding-doubling, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, SLAB, Estimate, assert_agrees, estimate, excess

import jaxmc

pytestmark = pytest.mark.slow

WEIGHTS = np.float32(SLAB["weights"])
FIELDS = ("mua", "mus", "g")


def phantom_gradient(case, key, n_photons, fields, **options):
    optics = {"mua": SLAB["mua"], "mus": case["mus"], "g": case["g"]}
    optics = {name: np.full(80, value, np.float32) for name, value in optics.items()}

    def measure(varied):
        medium = jaxmc.Slab(thickness=0.025, n=case["n"], **optics | varied)
        light = jaxmc.fluence(key, medium, jaxmc.Pencil(), n_photons, **options)
        return jnp.sum(WEIGHTS * light)

    return jax.grad(measure)({name: optics[name] for name in fields})


@pytest.mark.parametrize("case", SLAB["cases"], ids=lambda c: f"{c['mus']}-{c['n']}")
def test_replay_matches_adding_doubling(case):
    n_photons = 8e3 if case["mus"] > 10 else 3e4
    found = estimate(lambda key: phantom_gradient(case, key, n_photons, FIELDS))
    for name, precision in zip(FIELDS, (0.02, 0.7, 0.7), strict=True):
        expected = np.array(case["gradient"][name])
        assert_agrees(found[name], expected, precision=precision)


@pytest.mark.parametrize(("order", "least", "most"), [(0, 0.6, 0.75), (16, 0, 0.05)])
def test_adjoint_mc_error_falls_with_order(order, least, most):
    case = SLAB["cases"][1]
    adjoint = jaxmc.AdjointMC(order=order)
    found = phantom_gradient(case, KEY, 2e5, ["mua"], adjoint=adjoint)["mua"]
    expected = np.array(case["gradient"]["mua"])
    assert least < np.linalg.norm(found - expected) / np.linalg.norm(expected) < most


def test_adjoints_agree_on_layers_of_unequal_thickness_and_index():
    rng = np.random.default_rng(2)
    thickness, n = rng.uniform(0.005, 0.03, 30), np.repeat([1.3, 1.7, 1.1], 10)
    mua, weights = rng.uniform(0.2, 1, (2, 30)).astype(np.float32)
    weights[:12] *= -0.3
    source = jaxmc.Pencil(direction=(0.5, 0, 1))

    def gradient(adjoint):
        def measure(mua, key):
            medium = jaxmc.Slab(thickness=thickness, mua=mua, mus=10, g=0.6, n=n)
            light = jaxmc.fluence(key, medium, source, 1e4, adjoint=adjoint)
            return jnp.sum(weights * light)

        return estimate(lambda key: jax.grad(measure)(mua, key))

    replayed = gradient(jaxmc.PathReplay())
    assert_agrees(gradient(jaxmc.AdjointMC(order=16)), replayed, precision=0.015)


def test_adjoint_mc_in_a_volume_nears_replay_with_order():
    rng = np.random.default_rng(3)
    shape = (8, 7, 9)
    mua = rng.uniform(0.05, 0.2, shape).astype(np.float32)
    # Light that crosses sideways, so that moments in x and y matter.
    source = jaxmc.Rectangle((0, 0, 0), (0, 2.8, 0), (0, 0, 2.7), direction=(1, 0.3, 0))

    def gradient(adjoint):
        def measure(mua):
            medium = jaxmc.Volume(spacing=(0.5, 0.4, 0.3), mua=mua, mus=1.5, g=0.5)
            return jaxmc.fluence(KEY, medium, source, 2e5, adjoint=adjoint)[-2:].sum()

        return jax.grad(measure)(mua)[:-2]

    exact = gradient(jaxmc.PathReplay())
    errors = [
        np.linalg.norm(gradient(jaxmc.AdjointMC(order)) - exact) / np.linalg.norm(exact)
        for order in (0, 2)
    ]
    assert errors[0] > 0.3 and errors[1] < 0.16, errors


def test_every_output_of_a_volume_against_finite_differences():
    labels = np.zeros((4, 4, 4), int)
    labels[1:3, 1:3, :2] = 1
    table = np.float32([[0.1, 0.4], [1.0, 1.5], [0.3, 0.4]])
    tallies = (
        jaxmc.Reflectance(radii=[0, 1]),
        jaxmc.Absorption(radii=[0, 0.7], depths=[0.3, 1.6]),
        jaxmc.FiberDetector([[2, 2, 4], [4, 2, 1]], radius=1.5),
    )

    @jax.jit
    def measure(key, table, n_photons):
        mua, mus, g = table
        medium = jaxmc.Volume.from_labels(
            labels, spacing=1, mua=mua, mus=mus, g=g, n=[1.3, 1.4]
        )
        light = jaxmc.simulate(key, medium, jaxmc.Pencil(), n_photons, tallies=tallies)
        outputs = [light.fluence[:, :, 2].sum(), light.absorbed, light.reflectance]
        outputs += [light.transmittance, light.side_loss, *light.tallies]
        return jnp.concatenate([output.ravel() for output in outputs])

    jacobian = jax.jit(jax.jacrev(measure, 1))
    found = estimate(lambda key: jacobian(key, table, 2e4)[:, :, 1])
    for row, step in enumerate([0.02, 0.15, 0.08]):
        change = np.zeros_like(table)
        change[row, 1] = step

        def difference(key, change=change, step=step):
            high, low = (measure(key, table + s * change, 8e3) for s in (1, -1))
            return (high - low) / (2 * step)

        expected = estimate(difference, stream=1)
        # A central difference is itself off by about its step squared.
        error = np.hypot(expected.error, 0.003 * expected.mean)
        assert_agrees(found[:, row], expected.mean, error, precision=0.04)
        assert excess(found[:, row], 0.5 * expected.mean, error) > 1


@pytest.mark.parametrize("mus", [0.0, 1e-6])
def test_gradient_by_mus_where_nothing_scatters(mus):
    """Single scattering in a clear layer of thickness 1, with g = 0."""

    def measure(mus, key):
        medium = jaxmc.Slab(thickness=1.0, mua=1.0, mus=mus, g=0.0)
        light = jaxmc.simulate(key, medium, jaxmc.Pencil(), 2e4)
        return jnp.stack([light.reflectance, light.transmittance])

    cosine = (np.arange(100_000) + 0.5) / 100_000
    up = cosine / (1 + cosine) * (1 - np.exp(-1 - 1 / cosine))
    down = cosine / (1 - cosine) * (np.exp(-1) - np.exp(-1 / cosine))
    expected = [up.mean() / 2, down.mean() / 2 - np.exp(-1)]
    found = estimate(lambda key: jax.jacrev(measure)(mus, key))
    assert_agrees(found, expected, precision=0.01)


def test_gradient_of_a_half_space():
    """Scaling mua and mus together only rescales lengths, so reflectance stays."""

    def reflectance(optics, key):
        medium = jaxmc.Slab(thickness=1e8, mua=optics[0], mus=optics[1], g=0.0, n=1.5)
        return jaxmc.simulate(key, medium, jaxmc.Pencil(), 1e4).reflectance

    optics = np.float32([10, 90])
    found = estimate(lambda key: optics * jax.grad(reflectance)(optics, key))
    by_mua = found[0]
    assert_agrees(found[1], Estimate(-by_mua.mean, by_mua.error, 24), precision=0.03)


def test_one_photon_gives_a_gradient():
    def transmittance(mua):
        medium = jaxmc.Slab(thickness=10.0, mua=mua, mus=0.0, g=0.0)
        return jaxmc.simulate(KEY, medium, jaxmc.Pencil(), 1).transmittance

    assert jax.grad(transmittance)(0.1) == pytest.approx(-3.67879, rel=1e-5)
