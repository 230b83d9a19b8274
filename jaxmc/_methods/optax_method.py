"""An Optax optimizer as a method."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._checks import as_count
from .._count import PhotonCount, gradient_cost
from .._internals.tracing import is_traced
from .._optimizers import (
    AverageState,
    PreconditionState,
    SampleSizeState,
    averaged_params,
    find_states,
    sample_size,
)
from .._optimizers.sampling import unmasked
from .._optimizers.state import counted, require_counted
from .._problem import Problem
from .base import AbstractMethod, Losses, Outcome, Reason, first_of

# The discrepancy principle reads a running mean of the loss, of about 1 / this steps.
_NEWEST_LOSS = 0.2
_LINE_SEARCHES = (
    optax.ScaleByZoomLinesearchState,
    optax.ScaleByBacktrackingLinesearchState,
)


class State(NamedTuple):
    """Checkpoints of format version 1 hold these leaves, in this order."""

    params: PyTree
    optimizer: optax.OptState
    recent_loss: Array
    recent_variance: Array
    is_finite: Array
    steps: Array


class OptaxMethod(AbstractMethod):
    """Hands the optimizer the gradient of `Problem.loss`, and clips to the bounds.

    Attributes:
        n_photons: For each gradient, or None if the optimizer carries a sample size.
    """

    optimizer: optax.GradientTransformationExtraArgs
    n_photons: int | None
    # A step may take less time than a call from Python.
    _steps_per_call: ClassVar[int] = 256

    def __init__(self, optimizer: optax.GradientTransformation, n_photons: Any) -> None:
        self.optimizer = optax.with_extra_args_support(optimizer)
        given = n_photons is not None
        self.n_photons = as_count("n_photons", n_photons, 2, 2e9) if given else None

    @property
    def _name(self) -> str:
        return "Optax"

    def _check(self, problem: Problem) -> None:
        if problem.chooses_strength:
            super()._check(problem)
        state = self.init(problem)
        nodes = jax.tree.leaves(state, is_leaf=lambda x: isinstance(x, _LINE_SEARCHES))
        if any(isinstance(node, _LINE_SEARCHES) for node in nodes):
            raise ValueError(
                "`method` has a line search, which cannot work here: a noisy gradient "
                "is not the derivative of the loss that it would see."
            )
        carries_size = bool(find_states(state.optimizer, SampleSizeState))
        if carries_size and self.n_photons is not None:
            raise ValueError("`method` carries its own sample size: drop `n_photons`.")
        if not carries_size and self.n_photons is None:
            raise ValueError(
                "`method` carries no sample size. Pass `n_photons`, or chain "
                "`adapt_sample_size` or `geometric_sample_size` before it."
            )
        size = self.n_photons or self._size(state)
        if not is_traced(size) and size < 2:
            raise ValueError("`method` must have a sample size of 2 or more.")
        if not is_traced(size) and 2 * int(size) > problem.budget:
            raise ValueError(
                f"`budget` is {problem.budget}, but one gradient costs "
                f"{2 * int(size)}: `n_photons` forward and as many backward."
            )

    def _size(self, state: State) -> Array:
        if self.n_photons is None:
            return sample_size(state.optimizer)
        return jnp.int32(self.n_photons)

    def init(self, problem: Problem) -> State:
        params, zero = problem.unknowns.layout.unflatten(problem.start), jnp.zeros(())
        optimizer = self.optimizer.init(params)
        return State(params, optimizer, zero, zero, jnp.array(True), jnp.uint32(0))

    def cost(self, problem: Problem, state: State) -> PhotonCount:
        ends = ~state.is_finite | _is_within_noise(problem, state)
        return gradient_cost(self._size(state)) + PhotonCount.of(jnp.inf).only_if(ends)

    def result(self, problem: Problem, state: State) -> Array:
        point = problem.unknowns.layout.flatten(state.params)
        if not find_states(state.optimizer, AverageState):
            return point
        average = problem.unknowns.layout.flatten(
            unmasked(averaged_params(state.optimizer), state.params)
        )
        # The chain also averages a step that is not finite, and so is not taken. And it
        # is the last iterate that reaches the noise.
        serves = state.is_finite & ~_is_within_noise(problem, state)
        average = jnp.where(serves, average, point)
        return jnp.clip(average, problem.lower, problem.upper)

    def step(
        self,
        problem: Problem,
        key: PRNGKeyArray,
        state: State,
        photons_left: PhotonCount,
    ) -> tuple[State, PhotonCount, dict[str, Array]]:
        layout = problem.unknowns.layout

        def loss(key: PRNGKeyArray, params: PyTree, n: Array) -> tuple[Array, Array]:
            point = layout.flatten(params)
            misfit = problem.data_loss(key, point, n)
            return misfit + problem.regularization(point), misfit

        def grad_fn(key: PRNGKeyArray, part: PyTree, n: Array) -> PyTree:
            require_counted(state.optimizer)
            return differentiate(key, unmasked(part, state.params), n)[1]

        step_key, test_key = jax.random.split(key)
        size = self._size(state)
        differentiate = jax.value_and_grad(loss, argnums=1, has_aux=True)
        (value, misfit), grads = differentiate(step_key, state.params, size)
        extra: dict[str, Any] = {}
        if averages := bool(find_states(state.optimizer, AverageState)):
            extra["n_photons"] = size
        if find_states(state.optimizer, PreconditionState):
            require_counted(state.optimizer)
            extra["_fit"] = problem
        updates, optimizer = self.optimizer.update(
            grads,
            state.optimizer,
            state.params,
            key=test_key,
            grad_fn=grad_fn,
            photons_left=photons_left - gradient_cost(size),
            value=value,
            **extra,
        )
        tests = [counted(s, "tests") for s in (optimizer, state.optimizer)]
        point = layout.flatten(optax.apply_updates(state.params, updates))
        is_finite = jnp.isfinite(point).all() & jnp.isfinite(value)
        point = jnp.clip(point, problem.lower, problem.upper)
        params = layout.unflatten(
            jnp.where(is_finite, point, layout.flatten(state.params))
        )
        share = jnp.where(state.steps == 0, 1.0, _NEWEST_LOSS)
        change = misfit - state.recent_loss
        recent = state.recent_loss + share * change
        variance = (1 - share) * (state.recent_variance + share * change**2)

        row: dict[str, Any] = {"loss": value, "sample_size": size}
        if averages:
            row["misfit"] = self._misfit_of_average(problem, state, value, grads)
        elif problem.has_penalty or problem.prior_size:
            row["misfit"] = misfit
        for found in find_states(optimizer, SampleSizeState):
            row["test_photons"] = tests[0]
            row |= {
                k: getattr(found, k) for k in ("step_size", "v_total", "v_parallel")
            }
        state = State(params, optimizer, recent, variance, is_finite, state.steps + 1)
        return state, gradient_cost(size) + (tests[0] - tests[1]), row

    def _misfit_of_average(
        self, problem: Problem, state: State, value: Array, grads: PyTree
    ) -> Array:
        """The data's loss there, by the trapezoid rule from the iterate's loss.

        The slope at the average is left out, as iterates lie on all sides of it.
        """
        flatten, average = problem.unknowns.layout.flatten, self.result(problem, state)
        change = jnp.sum(flatten(grads) * (average - flatten(state.params))) / 2
        return value + change - problem.regularization(average)

    def _conclude(self, problem: Problem, state: State, losses: Losses) -> Outcome:
        outcome = super()._conclude(problem, state, losses)
        within = _is_within_noise(problem, state)
        reason = first_of(
            (outcome.reason == Reason.START_NOT_FINITE, Reason.START_NOT_FINITE),
            (~state.is_finite, Reason.STEP_NOT_FINITE),
            (within, Reason.NOISE_LEVEL),
            otherwise=outcome.reason,
        )
        recent = jnp.sqrt(jnp.maximum(2 * state.recent_loss, 0) / problem.data.count)
        return outcome._replace(
            reason=reason, misfit=jnp.where(within, recent, outcome.misfit)
        )


def _is_within_noise(problem: Problem, state: State) -> Array:
    # Two standard errors, so that a lucky run of noisy losses stops nothing.
    margin = 2 * jnp.sqrt(state.recent_variance * _NEWEST_LOSS / (2 - _NEWEST_LOSS))
    within = state.recent_loss + margin <= problem.data.loss_of_noise
    return within & (state.steps >= round(1 / _NEWEST_LOSS)) & problem.stop_at_noise
