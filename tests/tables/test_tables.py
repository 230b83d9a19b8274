"""Tables of models whose exact answers are known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import DATA, KEY, SEED
from noisy_models import noisy

import jaxmc

LOWER, UPPER = (
    {"a": 0.01, "b": [0.5, -1.0], "c": 2.0},
    {"a": 1.0, "b": [5.0, 1.0], "c": 2.0},
)


def exact(p):
    a, b, tilt = p["a"], p["b"][..., 0], p["b"][..., 1]
    fading = jnp.exp(-p["c"] * jnp.sqrt(3 * a * (a + b)))
    return {"faint": 1e-20 * fading, "both": jnp.stack([tilt * b / (1 + b), -b], -1)}


def somewhere(count=200):
    shares = np.random.default_rng(SEED).uniform(size=(3, count))
    b = np.stack([0.5 * 10 ** shares[1], 2 * shares[2] - 1], -1)
    return {"a": jnp.asarray(0.01 * 100 ** shares[0]), "b": jnp.asarray(b), "c": 2.0}


@pytest.fixture(scope="module")
def table():
    return jaxmc.tabulate(KEY, noisy(exact), LOWER, UPPER, 1e7)


def test_it_averages_the_noise_and_knows_its_error(table):
    points = somewhere()
    found, errors, truth = table(points), table.standard_error(points), exact(points)
    misses = np.float64(found["faint"]) / truth["faint"] - 1
    # One run has a noise of 2.9 %.
    assert np.sqrt(np.mean(misses**2)) < 0.01 and 0.001 < table.error["faint"] < 0.015
    scores = (np.float64(found["faint"]) - truth["faint"]) / errors["faint"]
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.7
    np.testing.assert_allclose(found["both"], truth["both"], rtol=0.03, atol=0.02)


def test_derivatives_reach_the_ends_of_the_range(table):
    def slopes(model):
        def logarithm(a):
            return jnp.log(model({"a": a, "b": jnp.array([2.0, 0]), "c": 2.0})["faint"])

        return jax.vmap(jax.grad(logarithm))(jnp.array([0.05, 0.3, 1.0]))

    np.testing.assert_allclose(slopes(jax.jit(table)), slopes(exact), rtol=0.15)


def test_out_of_range_is_an_error_or_nan(table):
    with pytest.raises(ValueError, match=r"`params\['b'\]\[0\]` is 6, but .* 0.5 to 5"):
        table(UPPER | {"b": [6.0, 0]})
    with pytest.raises(ValueError, match=r"`params\['c'\]` is 1"):
        table(LOWER | {"c": 1.0})
    with pytest.raises(ValueError, match="`params` must have the structure"):
        table({"a": 0.1})
    both = jax.vmap(jax.value_and_grad(lambda a: table(LOWER | {"a": a})["both"].sum()))
    assert (
        np.isnan(both(jnp.array([0.01, 1.0, 1.01, 0]))).tolist() == [[0, 0, 1, 1]] * 2
    )


def test_counts_that_are_mostly_zero_give_no_bias():
    def forward(key, x, n):
        n = n.astype(float)
        return jax.random.poisson(key, n * 1e-3 * jnp.exp(-x)).astype(float) / n

    table = jaxmc.tabulate(KEY, forward, -1.0, 4.0, 1e6)
    x = jnp.linspace(-1, 4, 6)
    assert np.abs((table(x) - 1e-3 * jnp.exp(-x)) / table.standard_error(x)).max() < 7
    assert table(2.0) == pytest.approx(1e-3 * np.exp(-2), rel=0.5)


def test_a_kink_is_warned_of_and_counted():
    def kinked(x):
        return 1 + jnp.abs(x[0] - x[1])

    with pytest.warns(RuntimeWarning, match="more than their noise"):
        table = jaxmc.tabulate(KEY, noisy(kinked), [0, 0], [1, 1], 1e11)
    points = jnp.asarray(np.random.default_rng(SEED).uniform(size=(500, 2)))
    miss = np.sqrt(np.mean((table(points) / kinked(points.T) - 1) ** 2))
    assert miss / 4 < table.error < 4 * miss


def test_a_fit_can_count_the_tables_error():
    rates = jnp.linspace(0.5, 1, 30)
    table = jaxmc.tabulate(KEY, noisy(lambda x: jnp.exp(-x)), 0.1, 3.0, 1e5)
    fit = jaxmc.curve_fit(
        lambda p: table(p["x"] * rates, p["z"]),
        jnp.exp(-1.5 * rates),
        {"x": 1.0, "z": jnp.zeros(table.n_deviations)},
        bounds=({"x": 0.2, "z": None}, {"x": 3.0, "z": None}),
        noise=1e-4,
        prior=lambda p: p["z"],
    )
    assert fit.status == "converged" and 1e-3 < fit.standard_error["x"] < 0.05
    assert abs(fit.params["x"] - 1.5) < 6 * fit.standard_error["x"]


class Layer(NamedTuple):
    thickness: float
    n: float


@pytest.mark.slow
def test_a_thickness_an_index_and_modulated_light_and_a_file(tmp_path):
    tally = jaxmc.FrequencyResolved(jaxmc.Transmittance(), frequencies=[0.05], c=1.0)

    def forward(key, layer, n_photons):
        slab = jaxmc.Slab(mua=0.5, mus=0, g=0, **layer._asdict())
        return jaxmc.simulate(
            key, slab, jaxmc.Pencil(), n_photons, tallies=tally
        ).tallies

    table = jaxmc.tabulate(KEY, forward, Layer(0.5, 1.0), Layer(4.0, 1.6), 2e6)
    share, passage = (0.5 / 2.5) ** 2, np.exp(-2 * (0.5 + 0.1j * np.pi * 1.5))
    expected = (1 - share) ** 2 * passage / (1 - (share * passage) ** 2)
    np.testing.assert_allclose(table(Layer(2.0, 1.5)), [expected], rtol=0.003)

    table.save(tmp_path / "table")
    loaded = jaxmc.Table.load(tmp_path / "table", like=(Layer(0, 0), 0))
    jax.tree.map(np.testing.assert_array_equal, loaded, table)
    assert set(jaxmc.Table.load(tmp_path / "table").lower) == {".thickness", ".n"}


def test_the_first_format_stays_readable():
    table, points = jaxmc.Table.load(DATA / "table_version_1.npz"), somewhere()
    np.testing.assert_allclose(
        table(points)["faint"], exact(points)["faint"], rtol=0.05
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"upper": 0.01}, "`upper` is under `lower`"),
        ({"upper": np.inf}, "`upper` must be finite"),
        ({"upper": 0.1}, "differ in 0 parameters"),
        ({"lower": np.zeros(9)}, "differ in 9 parameters"),
        ({"budget": 100}, "`budget` is 100"),
        ({"forward": noisy(lambda x: jnp.log(x - 0.5))}, "`forward` is not finite at"),
        ({"forward": noisy(lambda x: x * jnp.ones(10**6))}, "1,000,000 numbers"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"forward": noisy(jnp.exp), "lower": 0.1, "upper": 1.0, "budget": 1e5}
    with pytest.raises(ValueError, match=message):
        jaxmc.tabulate(KEY, **good | change)
