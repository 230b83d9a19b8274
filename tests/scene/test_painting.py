"""A table's values reach the voxels, and their gradients come back exactly."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc

RANDOM = np.random.default_rng(0)
LABELS = RANDOM.integers(0, 5, (2, 3, 4, 2))
TABLES = RANDOM.uniform(size=(2, 5)).astype(np.float32)


def painted(table, labels):
    return jaxmc.Volume.from_labels(labels, spacing=1, mua=table, mus=1, g=0).mua


def test_every_transformation_matches_indexing():
    @jax.jit
    def results(tables, labels):
        def of(paint):
            def loss(table, labels):
                return (paint(table, labels) ** 3).sum()

            return [
                jax.jacfwd(paint)(tables[0], labels[0]),
                jax.vmap(jax.hessian(loss), (0, None))(tables, labels[0]),
                jax.vmap(jax.value_and_grad(loss), (None, 0))(tables[0], labels),
            ]

        return of(painted), of(lambda table, labels: table[labels])

    for found, right in zip(
        *map(jax.tree.leaves, results(TABLES, LABELS)), strict=True
    ):
        np.testing.assert_allclose(found, right, rtol=1e-5)


def test_a_stray_traced_label_is_nan_and_not_the_next_members_tissue():
    labels = LABELS.copy()
    labels[0, 0, 0, 0] = 5
    found = jax.jit(jax.vmap(painted))(TABLES, labels)
    np.testing.assert_array_equal(np.isnan(found), labels == 5)


def test_small_gradients_count_beside_a_large_one():
    worth = np.ones((4, 4, 4), np.float32)
    worth[0, 0, 0], worth[-1, -1, -1] = 2**25, -(2**25)
    labels = np.zeros(worth.shape, int)
    gradient = jax.grad(lambda t: jnp.sum(painted(t, labels) * worth))(TABLES[0])
    np.testing.assert_array_equal(gradient, [62, 0, 0, 0, 0])
