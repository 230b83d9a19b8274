"""Sources that fire together, and derivatives by their strengths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, Estimate, assert_agrees, estimate

import jaxmc

pytestmark = pytest.mark.slow

BOX = jaxmc.Volume(spacing=1, shape=(4, 2, 2), mua=0.3, mus=1.0, g=0.0, n=1.4)
SHEET = (0, 0, 0), (4, 0, 0), (0, 2, 0)
SIDE, CAMERA = jaxmc.Pencil((0, 1, 1), (1, 0, 0.5)), jaxmc.FaceImage(pixels=(2, 1))


def readings(key, source, medium=BOX, **options):
    light = jaxmc.simulate(key, medium, source, 6000, tallies=CAMERA, **options)
    parts = (
        light.fluence.sum((-1, -2)),
        light.tallies[..., 0],
        light.specular[..., None],
    )
    return jnp.concatenate(parts, -1)


def test_a_mixture_and_its_slopes_are_those_of_its_parts():
    """Dark elements, a nested pattern and a glowing cell, in both modes."""
    glow = np.zeros(BOX.shape)
    glow[3, 0, 1] = 1
    halves = [jaxmc.Pattern(*SHEET, image=x[:, None]) for x in np.eye(2)]
    parts = [*halves, SIDE, jaxmc.Pencil((1, 1, 0)), jaxmc.EmittingVolume(glow)]
    each = estimate(jax.jit(lambda key: readings(key, parts)), stream=1)

    def mixed(key, x):
        """At the total power of `x`, so that its slopes are the parts' own light."""
        pattern = jaxmc.Pattern(*SHEET, image=x[:2, None])
        powers = jnp.append(x[:2].sum(), x[2:])
        return x.sum() * readings(key, jaxmc.Combined([pattern, *parts[2:]], powers))

    x = jnp.array([2.0, 0.0, 0.0, 1.0, 3.0])

    @jax.jit
    def found(key):
        return [
            f(lambda x: mixed(key, x))(x) for f in (lambda f: f, jax.jacfwd, jax.jacrev)
        ]

    value, forward, reverse = estimate(found)
    weights = np.asarray(x)
    error = np.sqrt(weights**2 @ each.error**2)
    assert_agrees(value, weights @ each.mean, error, precision=0.02)
    for slopes in forward, reverse:
        assert_agrees(slopes, Estimate(each.mean.T, each.error.T, 24), precision=0.03)


def test_fluorescence_of_a_clear_half_space_and_its_slopes():
    """Light made at the depth z leaves with the chance E2(0.4 z) / 2."""
    thickness = np.append(np.geomspace(0.01, 0.6, 80), 1e8)

    def leaves(key, dye):
        keys = jax.random.split(key)
        inward = jaxmc.Slab(thickness=thickness, mua=0.5 + dye, mus=0, g=0)
        made = (
            0.2 * dye * jaxmc.fluence(keys[0], inward, jaxmc.Pencil(), 10) * thickness
        )
        outward = jaxmc.Slab(thickness=thickness, mua=0.4, mus=0, g=0)
        glow = jaxmc.EmittingVolume(made)
        return made.sum() * jaxmc.simulate(keys[1], outward, glow, 2e4).reflectance

    def exact(dye):
        ratio = 0.4 / (0.5 + dye)
        return 0.1 * dye / (0.5 + dye) * (1 - ratio * np.log(1 + 1 / ratio))

    assert exact(0.3) == pytest.approx(0.016901, abs=1e-6)
    value, slope = estimate(
        jax.jit(lambda key: jax.value_and_grad(leaves, 1)(key, 0.3))
    )
    assert_agrees(value, exact(0.3), 1e-5, precision=0.003)
    assert_agrees(slope, (exact(0.301) - exact(0.299)) / 0.002, precision=0.02)


def test_diffusion_spreads_a_change_of_emission_as_photons_do_in_a_list():
    thick = jaxmc.Volume(spacing=1, shape=(8, 8, 8), mua=0.02, mus=2.0, g=0.0, n=1.4)
    power, change = np.zeros((2, 8, 8, 8), np.float32)
    power[2, 4, 4] = change[5, 3, 3] = 1

    def light(power):
        sources, options = (
            [jaxmc.EmittingVolume(power)] * 2,
            {"adjoint": jaxmc.Diffusion()},
        )
        found = jaxmc.simulate(KEY, thick, sources, 1e5, tallies=CAMERA, **options)
        return power.sum() * jnp.append(found.tallies[1], found.absorbed[1])

    np.testing.assert_allclose(
        jax.jvp(light, (power,), (change,))[1], light(change), 0.1
    )


def test_a_lamp_has_its_profile():
    """Its intensity falls linearly from 1 at 0.2 radians to 0 at 1."""
    lamp = jaxmc.Lamp(angles=[0.2, 1.0], intensity=[1, 0], radius=2.0)
    edges = np.array([0, 0.2, 0.4, 0.7, 1.0, 1.5])
    tally = jaxmc.Transmittance(angles=edges)
    clear = jaxmc.Slab(thickness=1.0, mua=0, mus=0, g=0)
    angles = np.clip(edges, 0.2, 1)
    powers = np.diff(-(1 - angles) * np.cos(angles) - np.sin(angles))
    run = jax.jit(
        lambda key: jaxmc.simulate(key, clear, lamp, 1e4, tallies=tally).tallies
    )
    assert_agrees(estimate(run), powers / powers.sum(), precision=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxmc.Combined([]), "`sources` is an empty list"),
        (lambda: jaxmc.Combined(SIDE), "`sources` must be a list"),
        (lambda: jaxmc.Combined([SIDE, 3]), r"`sources\[1\]` must be a source"),
        (lambda: jaxmc.Combined([SIDE], [1, 2]), "for each of the 1 sources"),
        (lambda: jaxmc.Combined([SIDE], [0]), "`powers` must be above zero"),
        (
            lambda: jaxmc.Combined([SIDE] * 2, [2, -1]),
            "`powers` must be finite and not",
        ),
        (lambda: jaxmc.Lamp(angles=[0, 60], intensity=[1, 0]), "in radians"),
        (lambda: jaxmc.Lamp(angles=[1, 0], intensity=[1, 0]), "two or more that rise"),
        (lambda: jaxmc.Lamp(angles=[0, 1], intensity=[1]), "`intensity` must have"),
    ],
)
def test_bad_sources_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_members_place_still_has_no_derivative():
    def absorbed(x):
        both = jaxmc.Combined([jaxmc.Pencil(x), SIDE, SIDE], powers=x)
        return jaxmc.simulate(KEY, BOX, both, 10).absorbed

    with pytest.raises(NotImplementedError, match=r"source.sources\[0\].position"):
        jax.eval_shape(jax.grad(absorbed), jnp.ones(3))


def test_far_lamps_are_one_kind_and_their_slopes_are_guided():
    """Plain photons would leave these several times as noisy."""
    tissue = jaxmc.Slab(thickness=50.0, mua=0.03, mus=1.0, g=0.0)
    fiber = jaxmc.FiberDetector((16, 0, 0), radius=2.0)
    lamps = [jaxmc.Lamp((x, 0, 0), angles=[0, 1.5], intensity=[1, x]) for x in (0, 1)]

    def signal(key, source):
        return jaxmc.simulate(
            key, tissue, source, 10_000, tallies=fiber, importance="auto"
        ).tallies

    @jax.jit
    def slopes(key):
        def both(x):
            return x.sum() * signal(key, jaxmc.Combined(lamps, x))

        return [mode(both)(jnp.array([1.0, 0.0])) for mode in (jax.grad, jax.jacfwd)]

    expected = estimate(jax.jit(lambda key: signal(key, lamps)), stream=1)
    for found in estimate(slopes):
        assert_agrees(found, expected, precision=0.15)
    assert len(jaxmc.Combined(lamps)._prepared(tissue._geometry()).members.kinds) == 1


def test_a_member_that_misses_is_told():
    both = jaxmc.Combined([SIDE, jaxmc.Pencil((1, 1, -1), (0, 0, -1))])
    with pytest.warns(RuntimeWarning, match=r"`source.sources\[1\]` misses"):
        jax.eval_shape(lambda: jaxmc.fluence(KEY, BOX, both, 10))
