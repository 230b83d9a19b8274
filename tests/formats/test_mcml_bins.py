"""Even bins, as MCML's grids have, are found by arithmetic alone."""

import jax
import numpy as np
import pytest

from jaxmc._scene.bins import Bins


@pytest.mark.parametrize("seed", range(20))
def test_even_bins_agree_with_a_search(seed):
    rng = np.random.default_rng(seed)
    step = 10 ** rng.uniform(-6, 3)
    first = rng.choice([0, rng.uniform(0, 5000)])
    last = rng.choice([np.inf, first + 3000, first + 2999.3])
    bins = Bins("radii", step * np.append(first + np.arange(3000), last))
    assert bins.even
    edges = np.asarray(bins.edges)
    # On each edge, just under it, and anywhere.
    anywhere = step * (first + rng.integers(-50, 3050, 1000) + 0.5)
    values = np.float32([*edges, *(edges * (1 - 3e-6)), *anywhere, np.nan])
    expected = np.searchsorted(edges, values, side="right") - 1
    expected[expected == bins.count] = -1
    np.testing.assert_array_equal(jax.jit(Bins.find)(bins, values), expected)


def test_nearly_even_bins_are_searched():
    bins = Bins("radii", [0, 1, 2.001, 3, 4])
    np.testing.assert_array_equal(bins.find(np.float32([2, 2.001])), [1, 2])
