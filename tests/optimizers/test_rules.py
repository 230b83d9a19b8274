"""Each transformation's rule, on problems whose variance and curvature are known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import jaxmc

pytestmark = pytest.mark.usefixtures("unoptimized")

MEAN = np.array([3.0, 0.0, 4.0, 0.0], np.float32)
SIGMA = np.array([100.0, 200.0, 50.0, 100.0], np.float32)  # of one photon
SIZE = 400
V_TOTAL = np.sqrt(np.sum(SIGMA**2) / SIZE) / 5  # 2.5
V_PARALLEL = np.sqrt(np.sum((SIGMA * MEAN) ** 2) / SIZE) / 25  # 0.72
REPEATS = 40_000
# Five standard errors of either V; the error of the mean's length is most of it.
TOLERANCE = 5 * 1.5 / np.sqrt(REPEATS)


def gaussian(mean=MEAN, sigma=SIGMA):
    def grad_fn(key, params, n_photons):
        noise = jax.random.normal(key, params.shape)
        return mean + sigma * noise / jnp.sqrt(n_photons.astype(float))

    return grad_fn


known_noise = gaussian()


def first_update(optimizer, grad_fn=known_noise, params=MEAN, seed=0):
    state, key = optimizer.init(params), jax.random.key(seed)
    return optimizer.update(params, state, params, key=key, grad_fn=grad_fn)


@pytest.mark.parametrize("gamma", [0.25, 1.5, 4.0])
@pytest.mark.parametrize("strategy", [1, 2, 3])
def test_table_1(strategy, gamma):
    optimizer = jaxmc.adaptive_sgd(
        strategy=strategy,
        lipschitz=7,
        gamma=np.float64(gamma),
        initial_sample_size=SIZE,
        repeats=REPEATS,
    )
    updates, state = first_update(optimizer)
    step, growth = {
        1: (1 / (1 + gamma**2) / 7, V_TOTAL**2 / gamma**2),
        2: (1 / (1 + V_TOTAL**2) / 7, V_PARALLEL**2 / gamma**2),
        3: (1 / (1 + V_TOTAL) / 7, V_PARALLEL / gamma),
    }[strategy]
    assert state.v_total == pytest.approx(V_TOTAL, rel=TOLERANCE)
    assert state.v_parallel == pytest.approx(V_PARALLEL, rel=TOLERANCE)
    assert state.step_size == pytest.approx(step, rel=2 * TOLERANCE)
    np.testing.assert_allclose(updates, -state.step_size * MEAN, rtol=1e-6)
    if growth < 1:
        assert state.sample_size == SIZE
    else:
        assert state.sample_size == pytest.approx(SIZE * growth, rel=2 * TOLERANCE)


@pytest.mark.parametrize(
    ("test", "v"), [("norm", V_TOTAL), ("inner_product", V_PARALLEL)]
)
def test_adapt_sample_size_brings_v_to_gamma(test, v):
    optimizer = jaxmc.adapt_sample_size(
        initial_sample_size=SIZE, test=test, gamma=0.5, repeats=REPEATS
    )
    updates, state = first_update(optimizer)
    np.testing.assert_array_equal(updates, MEAN)
    assert state.sample_size == pytest.approx(SIZE * 4 * v**2, rel=2 * TOLERANCE)


def test_sample_size_changes_only_at_tests_and_stops_at_the_largest():
    optimizer = jaxmc.adapt_sample_size(
        initial_sample_size=1, gamma=1.0, test_every=3, max_sample_size=16_777_217
    )
    pure_noise = gaussian(mean=0.0)

    def step(state, key):
        _, state = optimizer.update(MEAN, state, MEAN, key=key, grad_fn=pure_noise)
        return state, state.sample_size

    keys = jax.random.split(jax.random.key(0), 30)
    sizes = np.reshape(jax.lax.scan(step, optimizer.init(MEAN), keys)[1], (10, 3))
    assert np.all(sizes == sizes[:, :1])
    assert 1 < sizes[0, 0] < sizes[1, 0]
    assert sizes[-1, 0] == 16_777_217


@pytest.mark.parametrize("debias", [False, True])
def test_plain_v_saturates_and_debiased_v_does_not(debias):
    # V_total is 15 and V_parallel 15 / sqrt(size), beyond what 100 repeats resolve.
    size = 20_000
    optimizer = jaxmc.adapt_sample_size(initial_sample_size=1, debias=debias)
    _, state = first_update(optimizer, gaussian(1.0, 15.0), jnp.ones(size))
    expected = 15 if debias else 15 / np.sqrt(1 + 15**2 / 100)
    assert state.v_total == pytest.approx(expected, rel=0.08)  # 5 standard errors
    assert state.v_parallel == pytest.approx(expected / np.sqrt(size), rel=0.4)


def test_debiased_v_is_bounded_at_the_optimum():
    optimizer = jaxmc.adapt_sample_size(initial_sample_size=1, debias=True)
    grad_fn = gaussian(mean=0.0)
    v = [first_update(optimizer, grad_fn, seed=s)[1].v_total for s in range(20)]
    assert max(v) == pytest.approx(4 * np.sqrt(100))


def test_large_gradients_are_tested_without_keeping_them():
    size, repeats = 2**19, 100
    params = jnp.ones(size)
    across = jnp.where(jnp.arange(size) % 2 == 0, 1.0, -1.0)

    def grad_fn(key, params, n_photons):
        a, b = jax.random.normal(key, (2,))
        return (1 + 0.01 * a) * params + 0.1 * b * across

    optimizer = jaxmc.adapt_sample_size(initial_sample_size=1, repeats=repeats)
    update = jax.jit(lambda params: first_update(optimizer, grad_fn, params)[1])
    compiled = update.lower(params).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < params.nbytes * repeats / 2
    state, tolerance = compiled(params), 5 / np.sqrt(2 * repeats)
    assert state.v_total == pytest.approx(np.hypot(0.1, 0.01), rel=tolerance)
    assert state.v_parallel == pytest.approx(0.01, rel=tolerance)


def test_v_has_no_unit_and_shows_nan():
    optimizer = jaxmc.adaptive_sgd(
        strategy=3, lipschitz=1, gamma=0.1, initial_sample_size=SIZE
    )

    @jax.jit
    def scaled(unit):
        return first_update(optimizer, gaussian(MEAN * unit, SIGMA * unit))

    for unit in (1e-25, 1e25):
        assert np.isclose(scaled(unit)[1].v_total, scaled(1.0)[1].v_total, rtol=1e-4)
    updates, state = scaled(np.nan)
    assert np.isnan(updates).all() and state.sample_size == SIZE


def darkness(key, params, n_photons):
    return jax.tree.map(jnp.zeros_like, params)


@pytest.mark.parametrize(
    ("strategy", "gamma", "debias", "growth", "step"),
    [
        (1, 5.0, False, 4, 1 / 26),
        (2, 50.0, False, 2, 1 / 101),
        (3, 10.0, False, 2, 1 / 11),
        (3, 10.0, True, 4, 1 / 41),
    ],
)
def test_zero_gradients_fail_the_test(strategy, gamma, debias, growth, step):
    optimizer = jaxmc.adaptive_sgd(
        strategy=strategy,
        lipschitz=1,
        gamma=gamma,
        initial_sample_size=SIZE,
        debias=debias,
    )
    _, state = first_update(optimizer, darkness)
    assert state.sample_size == growth * SIZE
    assert state.step_size == pytest.approx(step)
    assert int(jaxmc.photons_spent(state, on="tests")) == 100 * 2 * SIZE


@pytest.mark.parametrize("optimum", [MEAN, 0 * MEAN, jnp.ones(2, jnp.bfloat16)])
def test_an_exact_optimum_passes_the_test(optimum):
    optimizer = jaxmc.adapt_sample_size(initial_sample_size=SIZE)
    _, state = first_update(optimizer, lambda key, x, n: x - optimum, optimum)
    assert (state.v_total, state.v_parallel, state.sample_size) == (0, 0, SIZE)


def test_gamma_and_lipschitz_may_be_traced():
    def step_size(gamma, lipschitz):
        optimizer = jaxmc.adaptive_sgd(
            strategy=1, lipschitz=lipschitz, gamma=gamma, initial_sample_size=SIZE
        )
        return first_update(optimizer)[1].step_size

    steps = jax.vmap(step_size)(jnp.array([1, 2, 1]), jnp.array([1.0, 2.0, -1.0]))
    np.testing.assert_allclose(steps, [0.5, 0.1, np.nan])


def test_geometric_sizes_chain_with_a_step_schedule():
    optimizer = optax.chain(
        jaxmc.geometric_sample_size(
            initial_sample_size=100, growth=1.001, max_sample_size=1e6
        ),
        optax.sgd(lambda count: 1 / (1 + count.astype(float))),
    )

    def step(state, _):
        update, after = optimizer.update(jnp.ones(()), state)
        return after, (jaxmc.sample_size(state), update)

    state, (sizes, updates) = jax.lax.scan(step, optimizer.init(0.0), length=100_000)
    k = np.arange(100_000)
    expected = np.minimum(100 * 1.001**k, 1e6)
    np.testing.assert_allclose(sizes, expected, atol=0.5, rtol=2e-6)
    np.testing.assert_allclose(updates, -1 / (1 + k), rtol=1e-6)
    assert int(jaxmc.photons_spent(state)) == 2 * np.array(sizes, np.int64).sum()


def unit_steps():
    fixed = jaxmc.geometric_sample_size(initial_sample_size=100, growth=1)
    return jaxmc.estimate_lipschitz(optax.chain(fixed, optax.sgd(1.0)), probe_every=1)


def test_lipschitz_is_the_largest_curvature_in_any_unit_and_at_a_bound():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    hessian = jnp.asarray(rotation * [9, 4, 2, 1, 0.1, 0] @ rotation.T, float)
    params = jnp.array([1.0, 0, 0, 2, 0, 1])

    @jax.jit
    def estimate(unit):
        def grad_fn(key, x, n_photons):
            gradient = hessian @ x + jax.random.normal(key, x.shape)
            return jnp.where(jnp.any(x < 0), jnp.nan, unit * gradient)

        return first_update(unit_steps(), grad_fn, params)

    for unit in (1.0, -1.0, 1e-25, 1e25):
        updates, state = estimate(unit)
        assert state.lipschitz / abs(unit) == pytest.approx(9, rel=0.02)
        np.testing.assert_allclose(updates, -params / state.lipschitz, rtol=1e-6)
    assert np.isnan(estimate(np.nan)[0]).all()


def test_lipschitz_follows_a_change_and_outlives_a_bad_probe():
    optimizer, x = unit_steps(), jnp.zeros(3)

    def step(state, curvature):
        def grad_fn(key, x, n_photons):
            return curvature * x

        _, state = optimizer.update(x, state, x, key=jax.random.key(0), grad_fn=grad_fn)
        return state, state.lipschitz

    curvatures = jnp.array([2.0, jnp.nan] + [10.0] * 20)
    estimates = jax.lax.scan(step, optimizer.init(x), curvatures)[1]
    np.testing.assert_allclose(np.array(estimates)[[0, 1, -1]], [2, 2, 10], rtol=0.01)


def descend(optimizer, grad_fn, params, steps):
    def step(carry, key):
        (x, state), (step_key, test_key) = carry, jax.random.split(key)
        grads = grad_fn(step_key, x, jaxmc.sample_size(state))
        updates, state = optimizer.update(
            grads, state, x, key=test_key, grad_fn=grad_fn
        )
        return (x + updates, state), None

    keys = jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, (params, optimizer.init(params)), keys)[0]


def unit_strategy_3():
    inner = jaxmc.adaptive_sgd(
        strategy=3, lipschitz=1, gamma=10, initial_sample_size=100, repeats=10
    )
    return jaxmc.estimate_lipschitz(inner)


@pytest.mark.parametrize(
    "params",
    [
        {"mua": jnp.array([0.01]), "mus": jnp.array([10.0])},
        {"mua": jnp.array([0.0]), "mus": jnp.array([10.0])},
        jnp.array([0.01, 10.0]),
    ],
    ids=["two leaves", "a leaf of zeros", "one array"],
)
def test_a_probe_keeps_to_each_parameters_scale(params):
    def loss(params):
        mua, mus = ravel_pytree(params)[0]
        return (jnp.exp(-20 * mua) - 0.8) ** 2 / 2 + (mus - 9) ** 2 / 2

    _, state = first_update(unit_steps(), lambda k, x, n: jax.grad(loss)(x), params)
    light = np.exp(-20 * ravel_pytree(params)[0][0])
    # The curvature itself falls by a tenth across the probe.
    assert state.lipschitz == pytest.approx(400 * light * (2 * light - 0.8), rel=0.1)


def test_a_leaf_near_zero_does_not_hide_the_others_curvature():
    params = [jnp.ones(1), jnp.full(1, 1e-20)]
    _, state = first_update(unit_steps(), lambda k, x, n: [9 * x[0], x[1]], params)
    assert state.lipschitz == pytest.approx(9, rel=0.02)


@pytest.mark.parametrize("build", [unit_steps, unit_strategy_3])
def test_descent_is_stable_with_few_photons_for_each_voxel(build):
    def grad_fn(key, x, n_photons):
        # One voxel in 50 is lit: the mean Hessian's L is 1, and a sample's is 50.
        return jnp.where(jax.random.bernoulli(key, 1 / 50, x.shape), 50 * (x - 1), 0.0)

    x, state = descend(build(), grad_fn, jnp.full(500, 2.0), 200)
    assert state.lipschitz == pytest.approx(50, rel=0.2)
    assert np.abs(x - 1).max() <= 1 and np.abs(x - 1).mean() < 0.5


def test_descent_waits_in_the_dark_until_the_sample_finds_light():
    def grad_fn(key, x, n_photons):
        return jnp.where(n_photons >= 800, 3 * (x - 1), 0.0)

    x, state = descend(unit_strategy_3(), grad_fn, jnp.full(2, 2.0), 60)
    np.testing.assert_allclose(x, 1, rtol=1e-5)
    assert jaxmc.sample_size(state) == 800
    assert state.lipschitz == pytest.approx(3, rel=0.01)
