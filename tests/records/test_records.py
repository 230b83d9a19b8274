"""A record gives what a walk at another absorption would."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import DATA, KEY, Estimate, assert_agrees, estimate

import jaxmc
from jaxmc._records import job

pytestmark = pytest.mark.slow

LEAST, MUA = np.array([0.02, 0.01]), np.array([0.2, 0.1])
RINGS = jaxmc.Reflectance(radii=[0, 1, 2, 6])
TIMES = {"edges": [0, 4, 10, np.inf], "c": 1.0}
WAVES = {"frequencies": [0.0, 0.02], "c": 1.0}


def slab(mua):
    return jaxmc.Slab(thickness=[0.5, 4.0], mua=mua, mus=[3, 2], g=[0.8, 0.5], n=1.4)


def of_slab(key, n_photons=40_000, **keywords):
    return jaxmc.record(key, slab(LEAST), jaxmc.Pencil(), n_photons, RINGS, **keywords)


@pytest.fixture(scope="module")
def record():
    return of_slab(KEY)


def with_error(record, result):
    return Estimate(
        *map(np.float64, (result(record), record.standard_error(result))), 32
    )


def flat(gates, waves):
    return jnp.concatenate([gates, waves.real, waves.imag], -1)


def test_ten_times_the_absorption_in_time_and_frequency_and_its_slopes(record):
    @jax.jit
    def direct(key):
        def light(mua):
            tallies = (
                jaxmc.TimeResolved(RINGS, **TIMES),
                jaxmc.FrequencyResolved(RINGS, **WAVES),
            )
            both = jaxmc.simulate(
                key, slab(mua), jaxmc.Pencil(), 5000, tallies=tallies
            ).tallies
            return both[0].sum(1), flat(*both)

        return jax.jacrev(light, has_aux=True)(jnp.asarray(MUA))

    def resolved(x):
        return flat(x.time_resolved(MUA, **TIMES), x.frequency_resolved(MUA, **WAVES))

    slopes, values = estimate(direct, stream=1)
    assert_agrees(with_error(record, resolved), values, precision=0.03)
    found = with_error(record, lambda x: -x.mean_path(MUA) * x.measure(MUA)[:, None])
    assert_agrees(found, slopes, precision=0.03)


def test_derivatives_of_any_order_in_both_modes(record):
    weights = np.float64(record.weight) * np.exp(
        np.float64(record.path) @ (LEAST - MUA)
    )
    paths = np.float64(record.path)
    second = jax.jit(jax.hessian(lambda mua, x: x.measure(mua).sum()))(
        jnp.asarray(MUA), record
    )
    np.testing.assert_allclose(second, (paths.T * weights) @ paths, rtol=1e-4)
    np.testing.assert_allclose(
        record.measure(MUA), np.bincount(record.bin, weights), rtol=1e-4
    )


def test_each_photons_row_is_consistent(record):
    path, collisions = np.asarray(record.path), np.asarray(record.collisions)
    np.testing.assert_allclose(record.optical_path, 1.4 * path.sum(1), rtol=1e-4)
    radii = np.hypot(*np.transpose(record.position)[:2])
    assert np.mean(np.digitize(radii, [1, 2]) == record.bin) > 0.9999
    assert (
        np.abs(record.position[:, 2]).max() < 1e-6
        and (record.direction[:, 2] < 0).all()
    )
    # To be detected, a photon has turned a little more than the usual one.
    np.testing.assert_allclose(collisions.sum(0) / path.sum(0), [3, 2], rtol=0.1)
    turns = np.sum(record.momentum_transfer, 0) / collisions.sum(0)
    np.testing.assert_allclose(turns, [0.2, 0.5], rtol=0.25)
    assert len(record) == record.detected == len(np.unique(record.launch))


def test_many_regions_add_up_to_few():
    layers = jaxmc.Slab(thickness=np.full(40, 0.1), mua=0.02, mus=2.0, g=0.5)
    many, few = (
        jaxmc.record(KEY, layers, jaxmc.Pencil(), 300, RINGS, regions=regions)
        for regions in (None, np.arange(40) // 20)
    )
    assert len(few) > 50 and (few.path > 0).any(0).all()
    for name in "path", "collisions", "momentum_transfer":
        halves = getattr(many, name).reshape(-1, 2, 20).sum(2)
        np.testing.assert_allclose(halves, getattr(few, name), 1e-4, 1e-5)


def test_field_correlation_is_that_of_correlation_diffusion():
    """The half-space's solution with an extrapolated boundary (Boas and Yodh 1997)."""
    mua, k, squares = 0.01, 11.0, np.geomspace(1e-6, 3e-3, 9)[:, None]
    tissue = jaxmc.Slab(thickness=1e8, mua=mua, mus=2.0, g=0.5)
    fiber = jaxmc.FiberDetector((15, 0, 0), radius=0.5)
    record = jaxmc.record(KEY, tissue, jaxmc.Pencil(), 4e5, fiber)
    decay = np.sqrt(3 * mua + k**2 * np.append(0, squares))
    near, far = np.hypot(15, [1, 1 + 4 / 3])
    fields = np.exp(-decay * near) / near - np.exp(-decay * far) / far
    found = record.correlation(wavenumber=k, mean_square_displacement=squares)
    np.testing.assert_allclose(found, fields[1:] / fields[0], atol=0.04)
    assert found[0] > 0.95 > 0.05 > found[-1]
    # Each was turned about the beam, into the fiber.
    assert (
        np.linalg.norm(record.position - jnp.array([[15.0, 0, 0]]), axis=1).max()
        < 0.501
    )


def test_thinning_keeps_the_mean_and_the_faint_bins(record):
    with pytest.warns(RuntimeWarning, match="thinned to"):
        few = of_slab(KEY, capacity=1500)
    assert 1400 < len(few) <= 1500 and few.detected == len(record)
    assert np.ptp(np.bincount(few.bin)) <= 32
    with pytest.warns(RuntimeWarning, match="thinned to"):
        runs = estimate(
            lambda key: of_slab(key, 5000, capacity=400).measure(MUA), 48, 1
        )
    assert_agrees(runs, with_error(record, lambda x: x.measure(MUA)), precision=0.02)


def test_short_stretches_and_jit_keep_the_same_photons(monkeypatch):
    """The first stretch overflows its log, and the rows are thinned on the way."""
    monkeypatch.setattr(job, "_LOGGED_NUMBERS", 2**18)
    clear = jaxmc.Slab(thickness=1.0, mua=0.1, mus=0.5, g=0.0)
    sources, tally = (
        [jaxmc.Pencil(), jaxmc.Disk(radius=1.0)],
        jaxmc.Transmittance(radii=[0, 0.5, 99]),
    )

    def run(key):
        return jaxmc.record(key, clear, sources, 100_001, tally, capacity=4000)

    with pytest.warns(RuntimeWarning, match="thinned"):
        plain = run(KEY)
    traced = jax.jit(run)(KEY)
    assert plain.detected == traced.detected > 50_000
    np.testing.assert_allclose(traced.measure(1.0), plain.measure(1.0), rtol=1e-3)
    light = jaxmc.simulate(KEY, clear, sources, 100_001, tallies=tally)
    np.testing.assert_allclose(plain.measure(), light.tallies, rtol=0.01)


def test_a_guided_body_with_overlapping_fibers_and_honest_errors():
    labels = np.broadcast_to(np.arange(8) // 3, (10, 6, 8))
    air = np.broadcast_to(np.arange(8) == 0, labels.shape)
    sources = [jaxmc.Pencil((2, 6, 0)), jaxmc.Pencil((5, 6, 0))]
    fibers = jaxmc.FiberDetector([(17, 6, 2), (16, 6, 2)], radius=1.5)
    tally = jaxmc.FrequencyResolved(fibers, frequencies=[0.002], c=1.0)

    def body(mua):
        return jaxmc.Volume(
            spacing=2.0, mua=mua[labels], mus=1, g=0, n=1.3, outside=air
        )

    mua = np.array([0.03, 0.06, 0.02])

    @jax.jit
    def reweighted(key):
        record = jaxmc.record(
            *(key, body(mua / 2), sources, 8000, tally),
            **{"regions": labels, "importance": "auto", "capacity": 2e4},
        )
        return record.measure(mua).real, record.standard_error(
            lambda x: x.measure(mua).real
        )

    @jax.jit
    def direct(key):
        return jaxmc.simulate(key, body(mua), sources, 6e4, tallies=tally).tallies.real

    found, errors = estimate(reweighted, 48)
    assert_agrees(found, estimate(direct, stream=1), precision=0.06)
    ratios = errors.mean / (found.error * 48**0.5)
    assert 0.6 < ratios.mean() < 1.5


def test_a_file_holds_all_and_the_first_format_stays_readable(record, tmp_path):
    record.save(tmp_path / "skin")
    loaded = jaxmc.Record.load(tmp_path / "skin")
    jax.tree.map(np.testing.assert_array_equal, loaded, record)
    with pytest.raises(ValueError, match="it holds a record"):
        jaxmc.Fit.load(tmp_path / "skin")
    (tmp_path / "cut").write_bytes((tmp_path / "skin").read_bytes()[:9999])
    with pytest.raises(ValueError, match="damaged, or is not a record"):
        jaxmc.Record.load(tmp_path / "cut")
    stored = jaxmc.Record.load(DATA / "record_version_1.npz")
    expected = with_error(record, lambda x: x.measure(MUA))
    assert_agrees(with_error(stored, lambda x: x.measure(MUA)), expected, precision=0.3)


def test_no_light_and_bad_traced_values_are_not_plausible(record):
    far = jaxmc.Reflectance(radii=[500, 600, 700, 800])
    dark = jaxmc.record(KEY, slab(LEAST), jaxmc.Pencil(), 100, far)
    assert (
        not len(dark)
        and not dark.measure(MUA).any()
        and np.isnan(dark.mean_path()).all()
    )
    assert np.isnan(jax.jit(record.measure)(-MUA)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(of_slab, KEY, regions=[0, -1]), r"regions\[1\] is -1"),
        (partial(of_slab, KEY, regions=[0, 0.5]), "whole numbers"),
        (partial(of_slab, KEY, regions=[0, 1, 2]), r"the medium's shape \(2,\)"),
        (partial(of_slab, KEY, capacity=5), "`capacity`"),
        (
            partial(jaxmc.record, KEY, slab(0.1), jaxmc.Pencil(), 9, jaxmc.Fluence()),
            "light that leaves",
        ),
        (
            partial(jaxmc.record, KEY, slab(0.1), jaxmc.Pencil(), 9, [RINGS]),
            "`detector` must be one tally",
        ),
        (
            partial(
                jax.grad(
                    lambda x: jaxmc.record(
                        KEY, slab(x), jaxmc.Pencil(), 9, RINGS
                    ).weight.sum()
                ),
                0.1,
            ),
            "differentiate `Record.measure`",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda x: x.measure([1, 2, 3]),
            r"`mua` must be a scalar or have shape \(2,\)",
        ),
        (lambda x: x.mean_path([1, np.nan]), r"mua\[1\] is nan"),
        (
            lambda x: x.correlation(wavenumber=1, mean_square_displacement=[1, 2]),
            r"\(delays, 2\)",
        ),
        (lambda x: x.time_resolved(edges=[1, 0], c=1), "`edges`"),
        (lambda x: x.frequency_resolved(frequencies=[1], c=0), "`c`"),
    ],
)
def test_bad_questions_are_named(record, call, message):
    with pytest.raises(ValueError, match=message):
        call(record)
