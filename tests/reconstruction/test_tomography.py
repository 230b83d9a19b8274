"""The parts of the solver that serve few, faint data."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from noise import KEY, SEED

from jaxmc._methods.borrowing import borrowed
from jaxmc._methods.passes import solve_in_passes
from jaxmc._methods.subproblem import Review, Step, Subproblem
from jaxmc._problem import Data


def test_weights_from_borrowed_noise_do_not_favor_low_counts():
    means = np.geomspace(2, 8, 4000)
    counts = jnp.asarray(np.random.default_rng(SEED).poisson(means), float)
    data = Data(counts, means, noise=None, weights=None, mask=None)
    own = jnp.sqrt(jnp.maximum(counts, 1))
    found = data.flatten(counts), data.flatten(jnp.sqrt(counts)), data.flatten(own)
    _, shared = jax.jit(lambda *found: borrowed(data, *found))(*found)

    def level(deviation):
        weights = means / np.asarray(deviation) ** 2
        return np.sum(weights * np.asarray(counts)) / np.sum(weights * means)

    assert level(own) < 0.85
    assert level(shared) == pytest.approx(1, abs=0.04)  # five standard errors


@pytest.mark.parametrize(
    ("data", "is_last", "adapts", "point", "strength"),
    [
        (2, False, True, 4, 8),
        (2, False, False, 4, 1),
        (2, True, True, 1, 1),
        (3, False, True, 1, 1),
    ],
)
def test_few_data_get_passes_that_go_on_from_each_other(
    data, is_last, adapts, point, strength
):
    zeros, one, no = jnp.zeros(3), jnp.ones(()), jnp.array(False)
    first = Step.none(zeros, zeros, one, one, zeros)

    def solve(key, sub, memory):
        step = first._replace(
            point=sub.trial + 1, strength=sub.strength, imbalance=4 * one
        )
        return step, Review(zeros, one, no, zeros, None, no), memory

    sub = Subproblem(*[None] * len(Subproblem._fields))._replace(
        problem=SimpleNamespace(data=np.zeros(data), start=zeros, has_penalty=True),
        site=SimpleNamespace(residual=zeros),
        trial=zeros,
        strength=one,
        is_pooling=~no,
        is_last=jnp.array(is_last),
    )
    solver = SimpleNamespace(is_for_maps=True, solve=solve)
    step, _, _ = solve_in_passes(solver, KEY, sub, (first, None), jnp.array(adapts))
    assert (step.point[0], step.strength) == (point, strength)
