"""The paper's descent, in its own form or preconditioned.

In its own form the loss uses one noisy fluence twice unless it is `unbiased`, the
gradient is the product of fluences, and the tests are not charged to the budget.
Preconditioned, residuals are relative, the gradient is replayed, every photon is
charged, and the result is the average of the late iterates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from ..._losses.loss import two_predictions
from ..._methods import precondition
from ..._optimizers import (
    PhotonCount,
    adaptive_sgd,
    averaged_params,
    geometric_sample_size,
    photons_spent,
    sample_size,
    track_average,
)
from ..._simulation import AdjointMC
from ..phantom import Phantom, load_phantom
from .experiments import Setup

_STEPS_PER_CALL = 50
_RECORDED = ("sampled_cost", "error", "step_size", "photons", "v_total", "v_parallel")


class Outcome(NamedTuple):
    """A finished descent. `history` has a value for each step."""

    setup: Setup
    phantom: Phantom
    mua: np.ndarray
    data: np.ndarray
    modeled_data: np.ndarray  # of the last step, as noisy as its sample
    step_photons: int
    test_photons: int
    history: dict[str, np.ndarray]


class _Problem(NamedTuple):
    """Arrays are traced, so that the cells of a table share one compilation."""

    phantom: Phantom
    data: Array
    lipschitz: Array
    gamma: Array
    budget: PhotonCount
    modality: str
    strategy: Any
    initial_sample_size: int
    test_every: int
    repeats: int
    unbiased: bool
    preconditioned: bool

    def forward(self, key: PRNGKeyArray, mua: Array, n_photons: Array) -> Array:
        model = self.phantom.qpat if self.modality == "qpat" else self.phantom.umot
        if self.preconditioned:
            return model(key, mua, n_photons)
        return model(key, mua, n_photons, adjoint=AdjointMC(order=0))

    @property
    def weights(self) -> Array | float:
        return self.data**-2 if self.preconditioned else 1.0

    def charged(self, state: optax.OptState) -> PhotonCount:
        return photons_spent(state, on="all" if self.preconditioned else "steps")

    def result(self, mua: Array, state: optax.OptState) -> Array:
        return averaged_params(state) if self.preconditioned else mua


class _Carry(NamedTuple):
    key: PRNGKeyArray
    mua: Array
    state: optax.OptState
    modeled_data: Array


def descend(
    key: PRNGKeyArray, setup: Setup, report: Callable[[int, float], None]
) -> Outcome:
    """Steps until the budget is spent, telling `report` the photons and the error."""
    phantom = load_phantom(mus=setup.mus, g=setup.g)
    problem = _Problem(
        phantom=phantom,
        data=phantom.qpat_data if setup.modality == "qpat" else phantom.umot_data,
        lipschitz=jnp.asarray(setup.lipschitz, float),
        gamma=jnp.asarray(setup.gamma, float),
        budget=PhotonCount.of(setup.budget),
        modality=setup.modality,
        strategy=setup.strategy,
        initial_sample_size=setup.initial_sample_size,
        test_every=setup.test_every,
        repeats=setup.repeats,
        unbiased=setup.unbiased,
        preconditioned=setup.preconditioned,
    )
    mua = jnp.full_like(phantom.mua, setup.start)
    carry = _Carry(key, mua, _optimizer(problem).init(mua), jnp.zeros_like(mua))
    rows: list[np.ndarray] = []
    while not rows or len(rows[-1]) == _STEPS_PER_CALL:
        taken, carry, records = _take_steps(problem, carry)
        rows.append(np.asarray(records)[: int(taken)])
        mua = eqx.filter_jit(_Problem.result)(problem, carry.mua, carry.state)
        report(int(problem.charged(carry.state)), float(phantom.error(mua)))
    return Outcome(
        setup=setup,
        phantom=phantom,
        mua=np.asarray(mua),
        data=np.asarray(problem.data),
        modeled_data=np.asarray(carry.modeled_data),
        step_photons=int(photons_spent(carry.state, on="steps")),
        test_photons=int(photons_spent(carry.state, on="tests")),
        history=dict(zip(_RECORDED, np.concatenate(rows).T, strict=True)),
    )


def _optimizer(problem: _Problem) -> optax.GradientTransformationExtraArgs:
    size = problem.initial_sample_size
    if problem.strategy is None:
        method = optax.chain(
            geometric_sample_size(initial_sample_size=size, growth=1),
            optax.sgd(1 / problem.lipschitz),
        )
    else:
        method = adaptive_sgd(
            strategy=problem.strategy,
            lipschitz=problem.lipschitz,
            gamma=problem.gamma,
            initial_sample_size=size,
            test_every=problem.test_every,
            repeats=problem.repeats,
        )
    if not problem.preconditioned:
        return optax.chain(method, optax.keep_params_nonnegative())
    return optax.chain(
        precondition(method, problem.forward, weights=problem.weights),
        optax.keep_params_nonnegative(),
        track_average(),
    )


@eqx.filter_jit
def _take_steps(problem: _Problem, carry: _Carry) -> tuple[Array, _Carry, Array]:
    """Takes `_STEPS_PER_CALL` steps, or fewer if the descent ends."""
    phantom, forward, optimizer = problem.phantom, problem.forward, _optimizer(problem)

    @jax.jit
    def gradient_and_data(key: PRNGKeyArray, mua: Array, n_photons: Array) -> Any:
        def loss(mua: Array) -> tuple[Array, Array]:
            if problem.unbiased:
                first, second = two_predictions(key, forward, mua, n_photons)
            else:
                first = second = forward(key, mua, n_photons)
            product = (first - problem.data) * (second - problem.data)
            return 0.5 * jnp.sum(problem.weights * product), (first + second) / 2

        return jax.grad(loss, has_aux=True)(mua)

    def after_next_gradient(state: optax.OptState) -> PhotonCount:
        return problem.charged(state) + 2 * sample_size(state)

    def goes_on(loop: tuple[Array, _Carry, Array]) -> Array:
        taken, (_, mua, state, _), _ = loop
        fits = after_next_gradient(state) <= problem.budget
        finite = jnp.all(jnp.isfinite(mua))
        return (taken < _STEPS_PER_CALL) & fits & finite

    def step(loop: tuple[Array, _Carry, Array]) -> tuple[Array, _Carry, Array]:
        taken, (key, mua, state, _), records = loop
        key, step_key, test_key = jax.random.split(key, 3)
        size = sample_size(state)
        gradient, modeled = gradient_and_data(step_key, mua, size)
        left = problem.budget - after_next_gradient(state)
        updates, state = optimizer.update(
            gradient,
            state,
            mua,
            key=test_key,
            grad_fn=lambda *args: gradient_and_data(*args)[0],
            photons_left=left if problem.preconditioned else None,
            n_photons=size,
        )
        mua = mua + jnp.asarray(updates)
        found = {name: optax.tree.get(state, name) for name in _RECORDED}
        found["sampled_cost"] = 0.5 * (modeled - problem.data) ** 2 @ phantom.thickness
        found["error"] = phantom.error(problem.result(mua, state))
        found["photons"] = 2 * size.astype(float)
        if problem.strategy is None:
            found["step_size"] = 1 / problem.lipschitz
        records = records.at[taken].set(jnp.stack([found[x] for x in _RECORDED]))
        return taken + 1, _Carry(key, mua, state, modeled), records

    records = jnp.zeros((_STEPS_PER_CALL, len(_RECORDED)))
    return jax.lax.while_loop(goes_on, step, (jnp.int32(0), carry, records))
