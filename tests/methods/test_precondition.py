"""`precondition` on models whose answers are known exactly."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from noise import KEY
from noisy_models import PROFILE, beer, exact_beer, noisy, relative_error

import jaxmc
from jaxmc._jacobians import Linear
from jaxmc._methods import curvature
from jaxmc._methods.subproblem import Penalty

pytestmark = pytest.mark.usefixtures("unoptimized")


def fixed(size, step=1.0):
    sizes = jaxmc.geometric_sample_size(initial_sample_size=size, growth=1)
    return optax.chain(sizes, optax.sgd(step))


def strategy_3():
    return jaxmc.adaptive_sgd(
        strategy=3,
        lipschitz=2.0,
        gamma=2.0,
        initial_sample_size=200,
        test_every=50,
        repeats=10,
    )


def test_a_unit_step_solves_a_weighted_and_penalized_linear_problem_in_any_units():
    def penalty(x, unit):
        return jnp.sum((x["a"] - 1) ** 2) + (x["b"] / unit - 1) ** 2

    @jax.jit
    def stepped(matrix, weights, data, unit):
        def forward(key, x, n_photons):
            return matrix @ jnp.append(x["a"], x["b"] / unit)

        def loss(x):
            misfit = jaxmc.least_squares(KEY, forward, x, data, 2, weights)
            return misfit + penalty(x, unit)

        optimizer = jaxmc.precondition(
            fixed(100), forward, weights=weights, penalty=lambda x: penalty(x, unit)
        )
        x = {"a": jnp.ones(3), "b": unit}
        updates, _ = optimizer.update(jax.grad(loss)(x), optimizer.init(x), x, key=KEY)
        return jnp.append(updates["a"], updates["b"] / unit)

    for seed, unit in enumerate([1.0, 1e-6, 1e6]):
        rng = np.random.default_rng(seed)
        matrix, weights = rng.normal(size=(6, 4)), 10 ** rng.uniform(-1, 2, 6)
        weights[0] = 0
        shift = rng.uniform(-0.3, 0.3, 4)
        gram = matrix.T * weights @ matrix
        expected = np.linalg.solve(gram + 2 * np.eye(4), gram @ shift)
        found = stepped(matrix, weights, matrix @ (1 + shift), jnp.float32(unit))
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_an_unknown_that_hardly_matters_moves_only_a_few_times_its_size():
    def forward(key, x, n_photons):
        return 1 + jnp.array([1.0, 1e-3]) * x

    x, optimizer = jnp.full(2, 0.1), jaxmc.precondition(fixed(100), forward)
    data = forward(KEY, jnp.array([0.2, 100.0]), 2)
    slope = jax.grad(jaxmc.least_squares, 2)(KEY, forward, x, data, 2)
    updates, _ = optimizer.update(slope, optimizer.init(x), x, key=KEY)
    np.testing.assert_allclose(updates, [0.1, 0.3], 0.05)  # The first is damped.


def test_a_sample_grows_until_its_prediction_is_more_light_than_noise():
    """A photon lights one of m clear columns, so n have the relative variance m / n."""
    x, y, z = np.diag([50.0, 50.0, 1.0])

    def forward(key, mua, n_photons):
        volume = jaxmc.Volume(spacing=1.0, mua=jnp.full((50, 50, 1), mua), mus=0, g=0)
        return jaxmc.qpat(key, volume, jaxmc.Rectangle(0 * x, x, y, z), n_photons)

    optimizer, mua = jaxmc.precondition(fixed(500), forward), jnp.float32(0.1)
    update, first = jax.jit(optimizer.update), optimizer.init(mua)
    states = [update(mua, first, mua, key=key)[1] for key in jax.random.split(KEY, 16)]
    found = np.median([state.memory.metric.least_sample for state in states])
    # Each is good to 16 %, and their median to 5 %.
    assert found == pytest.approx(4 * 50**2, rel=0.3)


def test_reconstruct_returns_the_average_and_resumes_to_it(tmp_path, monkeypatch):
    forward, data, budget = jax.jit(noisy(beer)), exact_beer(PROFILE), 4e5
    method = optax.chain(
        jaxmc.precondition(strategy_3(), forward),
        optax.keep_params_nonnegative(),
        jaxmc.track_average(),
    )
    # Deep layers get 1 % of the light at this start.
    problem = KEY, forward, data, np.ones(24), budget
    options = {"noise": 0.01 * data, "method": method}
    fit = jaxmc.reconstruct(*problem, **options)
    # One prediction from all forward photons has the relative noise 2 / sqrt(2e5).
    assert relative_error(fit.params, PROFILE) < 3.5 * 2 / (budget / 2) ** 0.5
    assert fit.status == "budget_spent" and 0.98 * budget < fit.photons_used <= budget
    assert fit.history["misfit"][-200:].mean() < fit.history["loss"][-200:].mean()

    def press(*_, **__):
        raise KeyboardInterrupt

    options["checkpoint"] = tmp_path / "fit.npz"
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning):
        patch.setattr("tqdm.tqdm.set_postfix_str", press)
        part = jaxmc.reconstruct(*problem, **options, progress=True)
    assert part.status == "interrupted" and 0 < part.photons_used < fit.photons_used
    resumed = jaxmc.reconstruct(*problem, **options)
    np.testing.assert_array_equal(resumed.params, fit.params)


def test_the_sketch_of_a_large_matrix_gives_short_steps_and_keeps_stiff_directions():
    rng, size = np.random.default_rng(0), curvature.MOST_UNKNOWNS + 88
    units, stiff = 10 ** rng.uniform(-2, 2, size), rng.normal(size=(3, size))
    matrix = np.concatenate([np.eye(size), stiff]) * units

    @jax.jit
    def eigenvalues(matrix):
        zeros = jnp.zeros(size)
        sub = SimpleNamespace(
            linear=Linear(lambda x: matrix @ x, lambda row: row @ matrix),
            norms=jnp.linalg.norm(matrix, axis=0),
            penalty=Penalty(zeros, None),
            stiffness=zeros,
            damping=zeros,
        )
        found = curvature.curvature_of(KEY, sub, zeros != 0)
        return jax.vmap(found.inverse(0.0))(matrix) @ matrix.T

    # Without the matrix, these would span ten decades.
    values = np.linalg.eigvalsh(np.asarray(eigenvalues(matrix), np.float64))[3:]
    assert values[0] > 1e-3 and 0.9 < values[-1] < 2


def test_the_steps_of_many_independent_cells_are_near_newtons():
    rng, size = np.random.default_rng(0), 8192
    mixing = np.linalg.qr(rng.normal(size=(64, 64)))[0]
    optimizer = jaxmc.precondition(
        fixed(10), lambda key, x, n: x.reshape(-1, 64) @ mixing
    )
    # The Gauss-Newton matrix is the identity, but probes of its diagonal are noisy.
    start, gradient = jnp.ones(size), 0.01 * rng.normal(size=size)
    step, _ = optimizer.update(gradient, optimizer.init(start), start, key=KEY)
    assert 1 / 3 < np.median(-step / gradient) < 1


def test_the_steps_of_cells_that_each_have_a_datum_are_newtons():
    optimizer = jaxmc.precondition(fixed(10), lambda key, x, n: 2 * x)
    start, gradient = jnp.ones(8192), 0.01 * jax.random.normal(KEY, (8192,))
    step, _ = optimizer.update(gradient, optimizer.init(start), start, key=KEY)
    assert np.median(-step / gradient) == pytest.approx(1 / 4, rel=0.05)


def first_step_in_a_volume(light, truth, mua, sample):
    """Taken at `mua`, in a fit to the `light` of `truth` that began at the truth."""

    def forward(key, mua, n_photons):
        medium = jaxmc.Volume(spacing=1.0, mua=mua, mus=1.0, g=0.5)
        beam = jaxmc.Disk(position=(4.5, 4.5, 0.0), radius=4.0)
        return light(key, medium, beam, n_photons)

    keys = jax.random.split(KEY, 3)
    data = forward(keys[0], truth, 1e5)
    loss = jax.grad(jaxmc.least_squares, argnums=2)
    gradient = loss(keys[1], forward, mua, data, sample, 1 / data)
    optimizer = jaxmc.precondition(fixed(sample), forward, weights=1 / data)
    return optimizer.update(gradient, optimizer.init(truth), mua, key=keys[2])[0]


@pytest.mark.slow
def test_a_bright_cell_near_zero_can_return_to_its_maps_level_in_one_step():
    truth, cell = jnp.full((9, 9, 8), 0.05), (4, 4, 1)
    step = first_step_in_a_volume(jaxmc.qpat, truth, truth.at[cell].set(1e-4), 100_000)
    assert 0.025 < step[cell] < 0.075


@pytest.mark.slow
def test_cells_that_hardly_change_their_data_jitter_by_a_share_of_their_size():
    mua = jnp.full((9, 9, 8), 0.002)
    step = first_step_in_a_volume(jaxmc.fluence, mua, mua, 10_000)
    assert 0 < jnp.sqrt(jnp.mean((step / mua) ** 2)) < 1 / 4


def test_misuse_is_explained():
    model, x = noisy(beer), jnp.ones(3)
    with pytest.raises(TypeError, match="`inner`"):
        jaxmc.precondition(model, strategy_3())
    with pytest.raises(TypeError, match="`forward`"):
        jaxmc.precondition(strategy_3(), x)
    with pytest.raises(TypeError, match="`penalty`"):
        jaxmc.precondition(strategy_3(), model, penalty=1.0)
    with pytest.raises(ValueError, match="carries 0 sample sizes"):
        jaxmc.precondition(optax.sgd(1.0), model).init(x)
    with pytest.raises(ValueError, match="no floating-point array"):
        jaxmc.precondition(fixed(10), model).init(jnp.arange(3))
    for weights, extra, message in [
        (None, {}, "`key` is missing"),
        (np.ones(4), {"key": KEY}, "`weights` has shape"),
        (-1.0, {"key": KEY}, "`weights`"),
    ]:
        optimizer = jaxmc.precondition(fixed(10), model, weights=weights)
        with pytest.raises(ValueError, match=message):
            optimizer.update(x, optimizer.init(x), x, **extra)
    other = jaxmc.precondition(fixed(10), lambda *given: model(*given)[:2])
    with pytest.raises(ValueError, match="`forward` of `precondition` returns"):
        jaxmc.reconstruct(KEY, model, x, x, 1e4, method=other)
