"""Time gates, modulation and spatial frequencies."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, assert_agrees, estimate
from scipy import integrate

import jaxmc

pytestmark = pytest.mark.slow

C = 299.792458


class Everything(jaxmc.AbstractAbsorptionTally):
    shape = ()

    def bin(self, event, geometry):
        return 0


def test_a_pulse_in_absorbers_is_beers_law():
    """The beam starts 2 above layers of index 1.5, in a space of that index."""
    edges, frequencies = np.array([-1, 1.5, 2, 2.5, 3.5, np.inf]), np.array([0, 0.3])
    tallies = {
        "gated": jaxmc.TimeResolved(jaxmc.Fluence(), edges=edges, c=2),
        "own": jaxmc.TimeResolved(Everything(), edges=edges, c=2),
        "wave": jaxmc.FrequencyResolved(jaxmc.Fluence(), frequencies=frequencies, c=2),
        "out": jaxmc.FrequencyResolved(jaxmc.Transmittance(), frequencies=[7.3], c=2),
    }

    def measure(mua, key):
        indices = dict.fromkeys(["n", "n_above", "n_below"], 1.5)
        slab = jaxmc.Slab(thickness=[1, 2], mua=mua, mus=0, g=0, **indices)
        seen = jaxmc.simulate(key, slab, jaxmc.Pencil((0, 0, -2)), 2e3, tallies=tallies)
        seen = seen.tallies
        parts = seen["gated"], seen["own"], seen["wave"].real, seen["wave"].imag
        values = jnp.concatenate([part.ravel() for part in parts])
        return values, (values, seen["out"])

    def exact(mua):
        def over(low, high, f=0.0):
            def wave(z):
                return np.exp(-mua * z - 2j * np.pi * f * 0.75 * (z + 2))

            return integrate.quad(wave, low, max(low, high), complex_func=True)[0]

        depths, layers = edges / 0.75 - 2, [(0, 1), (1, 3)]
        gates = list(itertools.pairwise(depths))
        tracks = np.real(
            [[over(max(a, p), min(b, q)) for p, q in gates] for a, b in layers]
        )
        wave = np.array([[over(*ab, f) for f in frequencies] for ab in layers])
        widths = np.array([[1], [2]])
        wave = wave / widths
        parts = tracks / widths, mua * tracks.sum(0), wave.real, wave.imag
        return np.concatenate([part.ravel() for part in parts])

    jacobian = jax.jit(jax.jacrev(measure, has_aux=True))
    slopes, values = estimate(lambda key: (lambda j, v: (j, v[0]))(*jacobian(0.4, key)))
    assert_agrees(values, exact(0.4), 1e-6, precision=0.005)
    assert_agrees(slopes, (exact(0.4001) - exact(0.3999)) / 2e-4, 1e-5, precision=0.01)
    out = np.exp(-1.2 - 2j * np.pi * 7.3 * 3.75)
    np.testing.assert_allclose(jacobian(0.4, KEY)[1][1], [out], rtol=1e-4)


# From the Virtual Tissue Simulator's tables (Virtual Photonics Technology Initiative):
# mus 5, g 0.8, n 1.4 and mua 0.03, in mm and ns.
VTS = {
    "ring": [4, 8],
    "edges": [0, 0.05, 0.1, 0.2, 0.4],
    "gates": [0.01564, 0.034064, 0.023177, 0.006621],
    "at 1 GHz": [0.05952, -0.04245],
    "fx": [0.05, 0.1, 0.2],
    "by fx": [0.3324, 0.2095, 0.0984],
}


def test_reflectance_agrees_with_the_virtual_tissue_simulator():
    ring = jaxmc.Reflectance(radii=VTS["ring"])
    waves = jaxmc.SpatialFrequencyReflectance(VTS["fx"])
    tallies = {
        "gates": jaxmc.TimeResolved(ring, edges=VTS["edges"], c=C),
        "modulated": jaxmc.FrequencyResolved(ring, frequencies=[1.0], c=C),
        "waves": waves,
        "timed waves": jaxmc.TimeResolved(waves, edges=[0, 0.1, np.inf], c=C),
        "modulated waves": jaxmc.FrequencyResolved(waves, frequencies=[0, 1], c=C),
    }
    slab = jaxmc.Slab(thickness=100, mua=0.03, mus=5, g=0.8, n=1.4)

    def measure(key):
        seen = jaxmc.simulate(key, slab, jaxmc.Pencil(), 8e3, tallies=tallies).tallies
        for whole in (seen["timed waves"].sum(1), seen["modulated waves"][:, 0]):
            np.testing.assert_allclose(whole, seen["waves"], atol=1e-5)
        phasor = seen["modulated"][0, 0]
        return seen["gates"][0], np.array([phasor.real, phasor.imag]), seen["waves"]

    gates, phasor, by_fx = estimate(measure)
    assert_agrees(gates, VTS["gates"], 0.002 * np.array(VTS["gates"]), precision=0.02)
    assert_agrees(phasor, VTS["at 1 GHz"], 1e-4, precision=0.02)
    assert_agrees(by_fx, VTS["by fx"], 0.005 * np.array(VTS["by fx"]), precision=0.01)


def test_gates_scale_with_the_medium_and_follow_g():
    """Multiplying mua and mus by s is dividing times by s, so their slopes give the
    curve's rate of change. The slope by g is checked by differences."""

    def transform(optics, key):
        mua, mus, g, frequency = *optics, jnp.array([0.02, 0.03, 0.04])
        slab = jaxmc.Slab(thickness=1e8, mua=mua, mus=mus, g=g, n=1.2)
        tallies = (
            jaxmc.FrequencyResolved(jaxmc.Reflectance(), frequencies=frequency, c=1),
            jaxmc.TimeResolved(jaxmc.Reflectance(), edges=[0, 1.8, 2, 2.2], c=1),
        )
        wave, gates = jaxmc.simulate(
            key, slab, jaxmc.Pencil(), 2e4, tallies=tallies
        ).tallies
        values = jnp.stack([wave.imag, jnp.cumsum(gates)])
        return values[:, 1], values

    jacobian = jax.jit(jax.jacrev(transform, has_aux=True))
    optics, nudge = np.float32([0.3, 2.0, 0.3]), np.float32([0, 0, 0.05])

    def both_ways(key):
        slopes, values = map(np.asarray, jacobian(optics, key))
        change = (values[:, 2] - values[:, 0]) * [-0.03 / 0.02, 2 / 0.4]
        above, below = (jacobian(optics + s * nudge, key)[1][:, 1] for s in (1, -1))
        replayed = np.stack([slopes[:, :2] @ optics[:2], slopes[:, 2]])
        return replayed, np.stack([change, (above - below) / 0.1])

    replayed, differenced = estimate(both_ways, repeats=12)
    assert_agrees(replayed, differenced, precision=0.05)


def test_too_many_bins_are_refused_at_once():
    volume = jaxmc.Volume(spacing=1, mua=0.1, mus=1, g=0, shape=(300, 300, 300))
    gated = jaxmc.TimeResolved(jaxmc.Fluence(), edges=np.arange(51), c=C)
    with pytest.raises(ValueError, match=r"`tallies`.*\(300, 300, 300, 50\).*fewer"):
        jaxmc.simulate(KEY, volume, jaxmc.Pencil(), 10, tallies=gated)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"edges": [0, 2, 1]}, "`edges` must be bin edges that rise"),
        ({"edges": [1.0]}, "`edges` must be a 1-D array"),
        ({"edges": [0, 1], "c": 0}, "`c` must be finite and positive"),
        ({"frequencies": 0.1}, "`frequencies` must be a 1-D array"),
        ({"frequencies": [np.nan]}, "`frequencies` must be finite"),
        ({"edges": [0, 1], "tally": jaxmc.Fluence}, "`tally` must be one tally"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    kind = jaxmc.TimeResolved if "edges" in arguments else jaxmc.FrequencyResolved
    with pytest.raises((ValueError, TypeError), match=message):
        kind(**{"tally": jaxmc.Fluence(), "c": C} | arguments)


def test_a_tally_is_resolved_only_once():
    gated = jaxmc.TimeResolved(jaxmc.Fluence(), edges=[0, 1], c=C)
    with pytest.raises(ValueError, match="already resolved"):
        jaxmc.FrequencyResolved(gated, frequencies=[1], c=C)
