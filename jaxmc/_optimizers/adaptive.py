"""The paper's Algorithm 1: enlarge the sample when the gradient drowns in noise."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._count import gradient_cost
from .arguments import positive_scalar, require, sample_size_range, whole_number
from .sampling import GradFn, run_if
from .state import SampleSizeState, count_step, enlarged, initial_state
from .variance import measure_variance

# A test that saw no light fails whatever `gamma` is. Doubling finds the light at a
# total cost of about twice the last test's.
_LEAST_DARK_GROWTH = 2.0


def adaptive_sgd(
    *,
    strategy: Literal[1, 2, 3],
    lipschitz: float | Array,
    gamma: float | Array,
    initial_sample_size: float,
    max_sample_size: float = 1e9,
    test_every: int = 10,
    repeats: int = 100,
    debias: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent whose step and sample size follow the gradient's noise.

    This is Algorithm 1 of Macdonald, Arridge and Powell (2020). A test measures the
    noise of a gradient over the length of its mean: in all directions (`v_total`)
    and along the mean (`v_parallel`). The strategies are those of their Table 1:

    | strategy | step size                    | factor on the sample size, if over 1 |
    |----------|------------------------------|--------------------------------------|
    | 1        | `1 / ((1 + gamma**2) * L)`   | `(v_total / gamma)**2`               |
    | 2        | `1 / ((1 + v_total**2) * L)` | `(v_parallel / gamma)**2`            |
    | 3        | `1 / ((1 + v_total) * L)`    | `v_parallel / gamma`                 |

    Call `update(grads, state, params, key=key, grad_fn=grad_fn)`, where
    `grad_fn(key, params, n_photons)` draws a gradient. With `photons_left=`, a test
    that would cost more is skipped. Until one has run, `gamma` stands for `v_total`.
    A test whose gradients are all zero at least doubles the sample size, unless the
    gradient beside `params` shows that they are an exact optimum.

    Args:
        strategy: The row of the table.
        lipschitz: L, the largest eigenvalue of the loss's Hessian. If it is unknown,
            pass 1 and wrap the optimizer in `estimate_lipschitz`.
        gamma: The largest V that passes the test.
        initial_sample_size: `n_photons` of the first gradient.
        max_sample_size: The sample size grows no further.
        test_every: Steps from one test to the next. The first step has one.
        repeats: Gradients drawn in a test, each as costly as a step.
        debias: Take the noise out of the mean's squared length. Without this, as in
            the paper, V levels off near `sqrt(repeats)`; with it, at 4 times that.

    Example:
        ```python
        optimizer = jaxmc.adaptive_sgd(
            strategy=3, lipschitz=2.0, gamma=2.0, initial_sample_size=200
        )
        state = optimizer.init(jnp.zeros(3))
        assert jaxmc.sample_size(state) == 200  # photons for the first gradient
        ```
    """
    if strategy not in (1, 2, 3):
        raise ValueError(f"`strategy` must be 1, 2 or 3, not {strategy!r}.")
    curvature = positive_scalar("lipschitz", lipschitz)
    limit = positive_scalar("gamma", gamma)
    initial, largest = sample_size_range(initial_sample_size, max_sample_size)
    power = 1 if strategy == 3 else 2

    def step_size(v_total: Array) -> Array:
        v = limit if strategy == 1 else v_total
        return 1 / ((1 + v**power) * curvature)

    def growth(v_total: Array, v_parallel: Array) -> Array:
        return ((v_total if strategy == 1 else v_parallel) / limit) ** power

    advance = _tested_step("adaptive_sgd", growth, largest, test_every, repeats, debias)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, SampleSizeState]:
        state = advance(state, params, **extra)
        step = step_size(jnp.where(state.test_photons > 0, state.v_total, limit))
        updates = jax.tree.map(lambda g: -step.astype(jnp.result_type(g)) * g, updates)
        return updates, state._replace(step_size=step)

    return optax.GradientTransformationExtraArgs(
        lambda params: initial_state(initial, step_size(limit)), update
    )


def adapt_sample_size(
    *,
    initial_sample_size: float,
    test: Literal["norm", "inner_product"] = "norm",
    gamma: float | Array = 4.0,
    max_sample_size: float = 1e9,
    test_every: int = 10,
    repeats: int = 100,
    debias: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Adapts the sample size and leaves the gradient alone: chain any optimizer on.

    When a test finds V above `gamma`, the sample size grows by `(V / gamma)**2`,
    which brings V back to `gamma`. `update` is called as for `adaptive_sgd`.

    Args:
        initial_sample_size: `n_photons` of the first gradient.
        test: `"norm"` bounds the noise in all directions (`v_total`), and
            `"inner_product"` only that along the mean gradient (`v_parallel`).
        gamma: The largest V that passes the test.
        max_sample_size: The sample size grows no further.
        test_every: Steps from one test to the next. The first step has one.
        repeats: Gradients drawn in a test, each as costly as a step.
        debias: Take the noise out of the mean's squared length. Without this, as in
            the paper, V levels off near `sqrt(repeats)`; with it, at 4 times that.
    """
    if test not in ("norm", "inner_product"):
        raise ValueError(f"`test` must be 'norm' or 'inner_product', not {test!r}.")
    limit = positive_scalar("gamma", gamma)
    initial, largest = sample_size_range(initial_sample_size, max_sample_size)

    def growth(v_total: Array, v_parallel: Array) -> Array:
        return ((v_total if test == "norm" else v_parallel) / limit) ** 2

    advance = _tested_step(
        "adapt_sample_size", growth, largest, test_every, repeats, debias
    )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, SampleSizeState]:
        return updates, advance(state, params, **extra)

    return optax.GradientTransformationExtraArgs(
        lambda params: initial_state(initial), update
    )


def _tested_step(
    caller: str,
    growth: Callable[[Array, Array], Array],
    largest: int,
    test_every: int,
    repeats: int,
    debias: bool,
) -> Callable[..., SampleSizeState]:
    """Builds the function that counts a step and, when a test is due, acts on it."""
    test_every = whole_number("test_every", test_every, 1)
    repeats = whole_number("repeats", repeats, 2)

    def advance(
        state: SampleSizeState,
        params: PyTree,
        *,
        key: PRNGKeyArray | None = None,
        grad_fn: GradFn | None = None,
        photons_left: Any = None,
        _least_sample: Any = 0.0,
        **ignored: Any,
    ) -> SampleSizeState:
        require(caller, params=params, key=key, grad_fn=grad_fn)
        size = state.sample_size
        cost = gradient_cost(size) * repeats
        due = state.steps_taken % test_every == 0
        if photons_left is not None:
            due &= cost <= photons_left
        v_total, v_parallel, dark = run_if(
            due,
            measure_variance,
            *(grad_fn, key, params, size, repeats, bool(debias)),
            otherwise=(state.v_total, state.v_parallel, jnp.asarray(False)),
        )
        factor = growth(v_total, v_parallel)
        factor = jnp.where(dark, jnp.maximum(factor, _LEAST_DARK_GROWTH), factor)
        extra = jnp.ceil(size.astype(float) * (factor - 1))
        # `precondition` knows the parameters' scales, and so sees noise that V cannot.
        lacking = jnp.floor(_least_sample - size.astype(float))
        extra = jnp.fmax(jnp.where(due, extra, 0.0), lacking)
        return count_step(state)._replace(
            sample_size=enlarged(size, extra, largest),
            v_total=v_total,
            v_parallel=v_parallel,
            test_photons=state.test_photons + cost.only_if(due),
        )

    return advance
