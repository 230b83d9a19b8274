"""Comparisons in standard errors, which any seed would pass."""

import json
import os
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

DATA = Path(__file__).parent / "data"
SLAB = json.loads((DATA / "slab.json").read_text())
SEED = int(os.environ.get("JAXMC_TEST_SEED", "0"))
KEY, DATA_KEY = jax.random.key(SEED), jax.random.key(SEED + 1)
FALSE_ALARM = 1e-5  # for one comparison, however many numbers it holds


class Estimate(NamedTuple):
    mean: np.ndarray
    error: np.ndarray
    repeats: int

    def __getitem__(self, index):
        return Estimate(self.mean[index], self.error[index], self.repeats)


def estimate(function, repeats=24, stream=0):
    """The mean and standard error of `function(key)`, for each leaf that it returns."""
    keys = jax.random.split(jax.random.fold_in(KEY, stream), repeats)

    def summarize(*runs):
        runs = np.array(runs, np.float64)
        return Estimate(runs.mean(0), runs.std(0, ddof=1) / repeats**0.5, repeats)

    return jax.tree.map(summarize, *map(function, keys))


def excess(found, expected, error=0.0):
    """The worst difference over the largest that noise explains: above 1 is a fault.

    `error` is the standard error of `expected`.
    """
    if isinstance(expected, Estimate):
        expected, error = expected.mean, expected.error
    limit = stats.t.isf(FALSE_ALARM / 2 / np.size(found.mean), found.repeats - 1)
    spread = np.sqrt(found.error**2 + np.square(error)) + 1e-6 * np.abs(expected)
    return np.max(np.abs(found.mean - expected) / (limit * spread + 1e-30))


def assert_agrees(found, expected, error=0.0, *, precision):
    """Also requires relative noise below `precision`, so that the check can fail."""
    assert excess(found, expected, error) < 1, (found, expected)
    assert np.linalg.norm(found.error) < precision * np.linalg.norm(found.mean)
