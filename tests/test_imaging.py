"""QPAT, UMOT and the unbiased loss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, SLAB, assert_agrees, estimate, excess

import jaxmc

pytestmark = pytest.mark.slow

CASE = SLAB["cases"][1]
MUA = np.float32(SLAB["mua"])
TOP = np.float32(CASE["fluence_lit_from_top"])
BOTTOM = np.float32(CASE["fluence_lit_from_bottom"])
SOURCE = jaxmc.Pencil((0, 0, 0), (0, 0, 1))
DETECTOR = jaxmc.Pencil((0, 0, 2), (0, 0, -1))


def slab(mua):
    return jaxmc.Slab(thickness=0.025, mua=mua, mus=CASE["mus"], g=CASE["g"])


def forward(key, mua, n_photons):
    return jaxmc.qpat(key, slab(mua), SOURCE, n_photons)


def test_the_models_are_unbiased_at_few_photons():
    medium, scale = slab(MUA), np.linspace(1, 2, 80)
    h = estimate(lambda k: jaxmc.qpat(k, medium, SOURCE, 500, grueneisen=scale), 100)
    b = estimate(lambda k: jaxmc.umot(k, medium, SOURCE, DETECTOR, 1001, focus=3), 100)
    assert_agrees(h, scale * MUA * TOP, precision=0.01)
    assert_agrees(b, 3 * TOP * BOTTOM, precision=0.015)


def test_least_squares_has_no_gradient_at_the_truth_and_the_naive_loss_has():
    data = MUA * TOP

    def unbiased(mua, key, n_photons):
        return jaxmc.least_squares(key, forward, mua, data, n_photons)

    def naive(mua, key, n_photons):
        return 0.5 * jnp.sum((forward(key, mua, n_photons) - data) ** 2)

    def mean_of(loss):
        step = jax.jit(jax.value_and_grad(loss), static_argnums=2)

        def batch(key):
            runs = [step(MUA, k, 100) for k in jax.random.split(key, 50)]
            return jax.tree.map(lambda *parts: np.mean(parts, 0), *runs)

        return estimate(batch, 40)

    assert all(excess(found, 0.0) < 1 for found in mean_of(unbiased))
    assert all(excess(found, 0.0) > 1 for found in mean_of(naive))


@pytest.mark.parametrize("model", ["qpat", "umot"])
def test_adjoint_mc_gives_the_algorithms_of_the_paper(model):
    """Algorithms 2 and 3, written out with forward runs alone."""
    medium, adjoint = slab(MUA), jaxmc.AdjointMC()
    residual = np.cos(np.linspace(0, 3, 80), dtype=np.float32)

    def adjoint_fluence(key, power):
        parts = [np.clip(sign * power, 0, None) for sign in (1, -1)]
        plus, minus = (
            part.sum() * jaxmc.fluence(k, medium, jaxmc.EmittingVolume(part), 5e3)
            for part, k in zip(parts, jax.random.split(key), strict=True)
        )
        return plus - minus

    def by_hand(key):
        if model == "qpat":
            return TOP * (residual - 0.025 * adjoint_fluence(key, MUA * residual))
        first, second = jax.random.split(key)
        return -0.025 * (
            TOP * adjoint_fluence(first, BOTTOM * residual)
            + BOTTOM * adjoint_fluence(second, TOP * residual)
        )

    def measure(mua, key):
        sources = [SOURCE] if model == "qpat" else [SOURCE, DETECTOR]
        signal = getattr(jaxmc, model)(key, slab(mua), *sources, 2e4, adjoint=adjoint)
        return jnp.sum(residual * signal)

    found = estimate(lambda key: jax.grad(measure)(MUA, key))
    assert_agrees(found, estimate(by_hand, stream=1), precision=0.02)


def exact(key, params, n_photons):
    return {"a": params, "b": params[:1] * 2}


def test_least_squares_takes_pytrees_weights_and_masked_gaps():
    data = {"a": [0, np.nan], "b": [5]}
    weights = {"a": [3, 0], "b": 2}
    loss, gradient = jax.value_and_grad(jaxmc.least_squares, 2)(
        KEY, exact, jnp.array([1.0, 7.0]), data, 10, weights
    )
    assert loss == 0.5 * (3 * 1 + 2 * 9)
    np.testing.assert_array_equal(gradient, [3 - 12, 0])


@pytest.mark.parametrize("traced", [False, True])
def test_least_squares_launches_all_its_photons(traced):
    def count(key, params, n_photons):
        return jnp.asarray(n_photons, float)

    def loss(n_photons):
        return jaxmc.least_squares(KEY, count, None, 0.0, n_photons)

    assert (jax.jit(loss) if traced else loss)(11) == 0.5 * 5 * 6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"data": np.ones(3)},
            r"`data` has shape \(3,\), but `forward` returns \(2,\)",
        ),
        ({"data": np.ones((2, 1))}, "`data` has shape"),
        ({"data": [1, np.nan]}, r"`data` must be finite, but data\[1\] is nan"),
        ({"weights": [1, -1]}, "`weights` must be finite and not negative"),
        ({"weights": np.ones((2, 2))}, "`weights` has shape"),
        ({"n_photons": 1}, "`n_photons` must be from 2"),
    ],
)
def test_least_squares_refuses(change, message):
    arguments = {"params": jnp.ones(2), "data": np.ones(2), "n_photons": 10} | change
    with pytest.raises(ValueError, match=message):
        jaxmc.least_squares(KEY, lambda key, params, n: params, **arguments)
