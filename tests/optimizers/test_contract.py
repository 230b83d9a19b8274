"""The contract that every transformation keeps, on a noisy quadratic with no light."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from noise import KEY
from noisy_models import noisy

import jaxmc

pytestmark = pytest.mark.usefixtures("unoptimized")

TESTS = dict(initial_sample_size=4, test_every=5, repeats=12)
STEPS = 40


def strategy(number, lipschitz=2.0):
    return jaxmc.adaptive_sgd(strategy=number, lipschitz=lipschitz, gamma=0.7, **TESTS)


def geometric():
    return jaxmc.geometric_sample_size(initial_sample_size=4, growth=1.2)


def model(key, params, n_photons):
    """Its sum of squares has the curvature of `noisy_gradient`."""
    return 2**0.5 * ravel_pytree(optax.tree.cast(params, jnp.float32))[0]


def preconditioned(forward=model):
    inner = jaxmc.precondition(strategy(3), forward)
    return optax.chain(inner, optax.keep_params_nonnegative(), jaxmc.track_average())


OPTIMIZERS = {
    "strategy 1": lambda: strategy(1),
    "strategy 2": lambda: strategy(2),
    "strategy 3": lambda: optax.chain(strategy(3), optax.keep_params_nonnegative()),
    "adapt_sample_size": lambda: optax.chain(
        jaxmc.adapt_sample_size(gamma=1.0, debias=True, **TESTS), optax.sgd(0.3)
    ),
    "geometric_sample_size": lambda: optax.chain(
        geometric(), optax.sgd(optax.exponential_decay(0.4, 20, 0.5))
    ),
    "estimate_lipschitz": lambda: jaxmc.estimate_lipschitz(
        strategy(3, lipschitz=1.0), probe_every=5
    ),
    "precondition and track_average": preconditioned,
}
every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)


def start():
    return {"a": jnp.full((2, 2), 3.0), "b": (jnp.array(2.0, jnp.float32), None)}


def noisy_gradient(key, params, n_photons):
    """Of sum((x - 1)**2), with noise that falls as the sample grows."""
    # Keys are random bits already, and a sampler would be slow to compile.
    uniform = (jax.random.key_data(key)[0] % 1024).astype(float) / 1023
    noise = (4 * uniform - 2) / jnp.sqrt(n_photons.astype(float))
    return jax.tree.map(lambda x: 2 * (x - 1) + noise.astype(x.dtype), params)


def stepper(optimizer, grad_fn=noisy_gradient):
    def step(carry, key, **extra):
        params, state = carry
        step_key, test_key = jax.random.split(key)
        grads = grad_fn(step_key, params, jaxmc.sample_size(state))
        updates, state = optimizer.update(
            grads, state, params, key=test_key, grad_fn=grad_fn, unknown=1, **extra
        )
        return optax.apply_updates(params, updates), state

    return step


def descend(optimizer, key, grad_fn=noisy_gradient):
    step, keys = stepper(optimizer, grad_fn), jax.random.split(key, STEPS)
    carry = start(), optimizer.init(start())
    return jax.lax.scan(lambda c, k: (step(c, k), None), carry, keys)[0]


def metered(launched):
    """A `grad_fn` that notes the photons of each call that really runs."""

    def grad_fn(key, params, n_photons):
        jax.debug.callback(lambda n: launched.append(2 * int(n)), n_photons)
        return noisy_gradient(key, params, n_photons)

    return grad_fn


def metered_model(launched):
    """A `forward` that notes its photons, and those of each backward pass."""

    def note(n_photons):
        jax.debug.callback(lambda n: launched.append(int(n)), n_photons)

    @jax.custom_vjp
    def noted(values, n_photons):
        note(n_photons)
        return values

    noted.defvjp(lambda x, n: (noted(x, n), n), lambda n, row: (noted(row, n), None))
    return lambda key, params, n: noted(model(key, params, n), n)


@every_optimizer
def test_descends_under_vmap_and_scan(name):
    optimizer = OPTIMIZERS[name]()
    keys = jax.random.split(jax.random.PRNGKey(0), 3)[jnp.array([0, 1, 0])]
    params, state = jax.jit(jax.vmap(lambda key: descend(optimizer, key)))(keys)
    assert np.abs(params["a"] - 1).max() < 0.2
    assert np.all(jaxmc.sample_size(state) > 4)
    np.testing.assert_array_equal(params["a"][0], params["a"][2])
    assert not np.array_equal(params["a"][0], params["a"][1])
    assert np.asarray(jaxmc.photons_spent(state)).shape == (3,)


@every_optimizer
def test_compiles_once_counts_every_photon_and_keeps_to_what_is_left(name):
    optimizer, launched, traces = OPTIMIZERS[name](), [], []
    allowed = [0, 2, 5, 13, 14, 100]
    if OPTIMIZERS[name] is preconditioned:
        optimizer, allowed = (
            preconditioned(metered_model(launched)),
            [*allowed, 400, 1e4],
        )

    @jax.jit
    def step(carry, key, photons_left):
        traces.append(None)
        take = stepper(optimizer, metered(launched))
        return take(carry, key, photons_left=photons_left)

    carry = optax.tree.cast(start(), jnp.float32), optimizer.init(start())
    in_steps = 0
    allowances = np.random.default_rng(0).choice(allowed, STEPS)
    for key, gradients in zip(
        jax.random.split(jax.random.key(1), STEPS), allowances, strict=True
    ):
        cost, before = 2 * int(jaxmc.sample_size(carry[1])), sum(launched)
        carry = step(carry, key, float(gradients * cost))
        jax.effects_barrier()
        in_steps += cost
        assert sum(launched) - before - cost <= gradients * cost
    state = carry[1]
    assert len(traces) == 1
    assert jaxmc.sample_size(state) > 4
    assert int(jaxmc.photons_spent(state)) == sum(launched)
    assert int(jaxmc.photons_spent(state, on="steps")) == in_steps
    assert int(jaxmc.photons_spent(state, on="tests")) == sum(launched) - in_steps


def test_eager_descent_matches_scan_and_compiles_its_tests_once():
    optimizer, traces = OPTIMIZERS["estimate_lipschitz"](), []

    def grad_fn(key, params, n_photons):
        if isinstance(n_photons, jax.core.Tracer):
            traces.append(None)
        return noisy_gradient(key, params, n_photons)

    carry = optax.tree.cast(start(), jnp.float32), optimizer.init(start())
    for key in jax.random.split(jax.random.key(2), STEPS):
        carry = stepper(optimizer, grad_fn)(carry, key)
    assert len(traces) == 2  # the probe and the variance test
    scanned, _ = descend(optimizer, jax.random.key(2))
    np.testing.assert_allclose(carry[0]["a"], scanned["a"], atol=1e-3)


@pytest.mark.parametrize("x64", [False, True])
def test_leaves_keep_their_types(x64):
    with jax.enable_x64(x64):
        params = [jnp.ones(2, jnp.bfloat16), jnp.ones(3, jnp.float32), jnp.zeros(1)]
        for build in OPTIMIZERS.values():
            optimizer = build()
            carry = params, optimizer.init(params)
            after = jax.eval_shape(stepper(optimizer), carry, jax.random.key(0))
            assert after == jax.eval_shape(lambda carry: carry, carry)


def test_vmap_runs_no_test_between_tests():
    optimizer, launched = strategy(3), []
    step = jax.jit(jax.vmap(stepper(optimizer, metered(launched))))
    carry = jax.vmap(lambda _: (start(), optimizer.init(start())))(jnp.arange(2))
    keys = jax.random.split(jax.random.key(0))
    carry = jax.block_until_ready(step(carry, keys))
    jax.effects_barrier()
    launched.clear()
    jax.block_until_ready(step(carry, keys))
    jax.effects_barrier()
    assert len(launched) == 2


def test_state_is_found_in_wrappers():
    inner = optax.chain(optax.clip(1.0), strategy(3), optax.scale_by_adam())
    state = optax.apply_if_finite(jaxmc.estimate_lipschitz(inner), 3).init(start())
    assert jaxmc.sample_size(state) == 4
    for field in ("v_total", "v_parallel", "count"):
        assert optax.tree.get(state, field) == 0
    assert optax.tree.get(state, "lipschitz") == np.inf
    assert int(jaxmc.photons_spent(optax.adam(1.0).init(start()))) == 0


def test_counts_are_exact_past_1e12():
    size = 999_999_937
    optimizer = jaxmc.adapt_sample_size(
        initial_sample_size=size, gamma=1e9, test_every=1, repeats=13
    )
    _, state = descend(optimizer, jax.random.key(0))
    total = 2 * size * 14 * STEPS
    spent = jaxmc.photons_spent(state)
    assert int(spent) == total > 1e12
    assert jax.jit(lambda s: (s < total + 1) & (s >= total) & ~(s > total))(spent)
    assert int(np.int64(total + 5).item() - spent) == 5
    assert int(1e6 - spent) == 0


@pytest.mark.parametrize(
    ("left", "runs"),
    [
        (96, True),
        (95.9, False),
        (-1, False),
        (np.nan, False),
        (np.inf, True),
        (np.int64(2**32 + 1), True),
        (jnp.float32(2**32), True),
        (jnp.int32(96), True),
        (jnp.int32(-96), False),
    ],
)
def test_a_test_runs_only_if_it_fits(left, runs):
    optimizer = strategy(3)
    carry = start(), optimizer.init(start())
    _, state = stepper(optimizer)(carry, jax.random.key(0), photons_left=left)
    assert int(jaxmc.photons_spent(state, on="tests")) == (96 if runs else 0)
    if not runs:
        assert state.step_size == pytest.approx(1 / (1.7 * 2))


SGD = dict(strategy=3, lipschitz=1.0, gamma=1.0, initial_sample_size=10)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("strategy", 4),
        ("lipschitz", 0.0),
        ("lipschitz", None),
        ("gamma", np.nan),
        ("gamma", [1.0, 2.0]),
        ("initial_sample_size", 0),
        ("initial_sample_size", 10.5),
        ("max_sample_size", 9),
        ("max_sample_size", 1e10),
        ("test_every", 0),
        ("repeats", 1),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        jaxmc.adaptive_sgd(**{**SGD, name: value})


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="`test`"):
        jaxmc.adapt_sample_size(initial_sample_size=1, test="angle")
    with pytest.raises(ValueError, match="`growth`"):
        jaxmc.geometric_sample_size(initial_sample_size=1, growth=0.9)
    with pytest.raises(ValueError, match="carries 0 sample sizes"):
        jaxmc.estimate_lipschitz(optax.sgd(1.0)).init(start())
    with pytest.raises(ValueError, match="carries 2 sample sizes"):
        jaxmc.sample_size(optax.chain(geometric(), strategy(1)).init(start()))
    with pytest.raises(ValueError, match="`on`"):
        jaxmc.photons_spent((), on="probes")
    optimizer, x, key = strategy(1), jnp.ones(2), jax.random.key(0)
    state = optimizer.init(x)
    with pytest.raises(ValueError, match="`grad_fn` is missing"):
        optimizer.update(x, state, x, key=key)
    with pytest.raises(ValueError, match="gradient alone"):
        optimizer.update(x, state, x, key=key, grad_fn=lambda k, x, n: (x.sum(), x))


def test_within_a_partition_a_fit_holds_the_rest():
    inner = optax.chain(
        jaxmc.estimate_lipschitz(strategy(3, 1.0)), jaxmc.track_average()
    )
    parts = {"fit": inner, "hold": optax.set_to_zero()}
    method = optax.partition(parts, {"x": "fit", "gain": "hold"})
    forward, start = noisy(lambda p: p["gain"] * p["x"], 0.2), {"x": 0.3, "gain": 2.0}
    fit = jaxmc.reconstruct(KEY, forward, 1.0, start, 2e4, method=method)
    assert fit.params["gain"] == 2 and abs(fit.params["x"] - 0.5) < 0.02


def test_photons_that_multi_steps_would_lose_count_of_are_refused():
    state = optax.MultiSteps(strategy(3), 4).init(jnp.ones(2))
    assert jaxmc.sample_size(state) == 4
    with pytest.raises(ValueError, match=r"optax\.MultiSteps"):
        jaxmc.photons_spent(state)
    outside = optax.chain(
        geometric(), optax.MultiSteps(optax.sgd(0.1), 4).gradient_transformation()
    )
    assert int(jaxmc.photons_spent(outside.init(jnp.ones(2)))) == 0
