"""A fit by an Optax optimizer, in compiled stretches of many steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._count import PhotonCount, gradient_cost
from .._imaging import least_squares, poisson_loss
from .._optimizers import SampleSizeState, find_states, photons_spent, sample_size
from .problem import Problem, as_count
from .solver import REACHED_NOISE, Outcome, Rows, distance_from_data

# A stretch ends at either, so that progress shows and Ctrl-C is heard.
_STRETCH_STEPS = 256
_STRETCH_PHOTONS = 200_000
# The discrepancy principle reads a running mean of the loss, of about 1 / this steps.
_NEWEST_LOSS = 0.2
_LINE_SEARCHES = (
    optax.ScaleByZoomLinesearchState,
    optax.ScaleByBacktrackingLinesearchState,
)


class Carry(NamedTuple):
    steps: Array
    spent: PhotonCount
    params: PyTree
    optimizer: optax.OptState
    recent_loss: Array
    recent_variance: Array
    finite: Array


class State(NamedTuple):
    carry: Carry
    spent: int
    stopped: str


class OptaxLoop:
    name = "Optax"

    def __init__(
        self,
        key: PRNGKeyArray,
        problem: Problem,
        optimizer: optax.GradientTransformation,
        n_photons: Any,
    ) -> None:
        self._key, self._problem = key, problem
        self._optimizer = optax.with_extra_args_support(optimizer)
        unknowns = problem.unknowns
        params = unknowns.layout.unflatten(jnp.asarray(unknowns.start, float))
        self._first = Carry(
            steps=jnp.zeros((), jnp.uint32),
            spent=PhotonCount.of(0),
            params=params,
            optimizer=self._optimizer.init(params),
            recent_loss=jnp.zeros((), float),
            recent_variance=jnp.zeros((), float),
            finite=jnp.asarray(True),
        )
        self._fixed_size = _checked_size(self._first.optimizer, n_photons)
        self._stretch = jax.jit(self._run_stretch)

    def start(self) -> State:
        size = int(self._size(self._first))
        if size < 2:
            raise ValueError("`method` must have a sample size of 2 or more.")
        if 2 * size > self._problem.budget:
            raise ValueError(
                f"`budget` is {self._problem.budget}, but one gradient costs "
                f"{2 * size}: `n_photons` forward and as many backward."
            )
        # Typed as a step returns it, or the second stretch would compile again.
        return self.from_arrays(self.to_arrays(State(self._first, 0, "")))

    def program(self) -> Any:
        return self._stretch.trace(self._key, self.start().carry).jaxpr

    def _size(self, carry: Carry) -> Array:
        if self._fixed_size is None:
            return sample_size(carry.optimizer)
        return jnp.int32(self._fixed_size)

    def _loss(self, key: PRNGKeyArray, arrays: PyTree, n: Array) -> tuple[Array, Array]:
        problem, data = self._problem, self._problem.data
        params = problem.unknowns.combine(arrays)
        if data.poisson:
            misfit = poisson_loss(key, problem.predict, params, data.values, n)
        else:
            # Weighted before they are squared, which could leave single precision.
            root = np.sqrt(data.used * (1.0 if data.weights is None else data.weights))

            def weighted(key: PRNGKeyArray, params: PyTree, n: Array) -> Array:
                return problem.predict(key, params, n) * jnp.asarray(root, float)

            misfit = least_squares(key, weighted, params, data.values * root, n)
        penalty = 0.0 if problem.penalty is None else problem.penalty(params)
        return misfit + penalty, misfit

    def _take_step(self, key: PRNGKeyArray, carry: Carry) -> tuple[Carry, dict]:
        unknowns = self._problem.unknowns
        step_key, test_key = jax.random.split(jax.random.fold_in(key, carry.steps))
        size = self._size(carry)
        differentiate = jax.value_and_grad(self._loss, argnums=1, has_aux=True)
        (loss, misfit), grads = differentiate(step_key, carry.params, size)
        spent = carry.spent + gradient_cost(size)
        updates, optimizer = self._optimizer.update(
            grads,
            carry.optimizer,
            carry.params,
            key=test_key,
            grad_fn=lambda *arguments: differentiate(*arguments)[1],
            photons_left=self._problem.budget - spent,
            value=loss,
        )
        tests = [photons_spent(s, on="tests") for s in (optimizer, carry.optimizer)]
        spent += tests[0] - tests[1]
        point = unknowns.layout.flatten(optax.apply_updates(carry.params, updates))
        finite = jnp.isfinite(point).all() & jnp.isfinite(loss)
        point = jnp.clip(point, _compact(unknowns.lower), _compact(unknowns.upper))
        point = jnp.where(finite, point, unknowns.layout.flatten(carry.params))
        params = unknowns.layout.unflatten(point)
        share = jnp.where(carry.steps == 0, 1.0, _NEWEST_LOSS)
        change = misfit - carry.recent_loss
        recent = carry.recent_loss + share * change
        variance = (1 - share) * (carry.recent_variance + share * change**2)

        row: dict[str, Any] = self._problem.watch(unknowns.combine(params))
        row = row | {"photons": spent, "loss": loss, "sample_size": size}
        if self._problem.penalty is not None:
            row["misfit"] = misfit
        for found in find_states(optimizer, SampleSizeState):
            row["test_photons"] = tests[0]
            row |= {
                k: getattr(found, k) for k in ("step_size", "v_total", "v_parallel")
            }
        steps = carry.steps + 1
        return Carry(steps, spent, params, optimizer, recent, variance, finite), row

    def _stops(self, carry: Carry) -> dict[str, Array]:
        problem = self._problem
        # Two standard errors, so that a lucky run of noisy losses stops nothing.
        margin = 2 * jnp.sqrt(carry.recent_variance * _NEWEST_LOSS / (2 - _NEWEST_LOSS))
        within = carry.recent_loss + margin <= problem.data.loss_of_noise
        within &= carry.steps >= round(1 / _NEWEST_LOSS)
        after = carry.spent + gradient_cost(self._size(carry))
        return {
            "diverged": ~carry.finite,
            "noise_level": within & problem.stop_at_noise,
            "budget_spent": after > problem.budget,
        }

    def _run_stretch(self, key: PRNGKeyArray, first: Carry) -> tuple[Carry, dict]:
        step = jax.jit(self._take_step)  # Traced once, for the shapes and the loop.

        def more(loop: tuple[Carry, dict]) -> Array:
            carry = loop[0]
            stopped = jnp.stack(list(self._stops(carry).values())).any()
            short = carry.steps - first.steps < _STRETCH_STEPS
            return ~stopped & short & (carry.spent - first.spent < _STRETCH_PHOTONS)

        def body(loop: tuple[Carry, dict]) -> tuple[Carry, dict]:
            carry, row = step(key, loop[0])
            index = loop[0].steps - first.steps
            return carry, jax.tree.map(lambda a, x: a.at[index].set(x), loop[1], row)

        rows = jax.tree.map(
            lambda x: jnp.zeros((_STRETCH_STEPS, *x.shape), x.dtype),
            step.eval_shape(key, first)[1],
        )
        return jax.lax.while_loop(more, body, (first, rows))

    def _state(self, carry: Carry) -> State:
        reasons = [name for name, holds in self._stops(carry).items() if holds]
        return State(carry, int(carry.spent), reasons[0] if reasons else "")

    def advance(self, state: State) -> tuple[State, Rows]:
        carry, buffers = self._stretch(self._key, state.carry)
        taken = int(carry.steps) - int(state.carry.steps)
        rows = {name: np.asarray(buffer)[:taken] for name, buffer in buffers.items()}
        if int(state.carry.steps) == 0 and not np.isfinite(rows["loss"][0]):
            raise ValueError("The loss at `init` is not finite: check `forward` there.")
        return self._state(carry), rows

    def estimate(self, state: State) -> np.ndarray:
        point = self._problem.unknowns.layout.flatten(state.carry.params)
        return np.asarray(point, np.float64)

    def conclude(self, state: State, history: Rows) -> Outcome:
        point, data = self.estimate(state), self._problem.data
        if state.stopped == "noise_level":
            return Outcome(point, state.stopped, REACHED_NOISE)
        advice = "Try a smaller step size, or `bounds`."
        if state.stopped == "diverged":
            message = f"The loss or a step was not finite. {advice}"
            return Outcome(point, "diverged", message)
        losses = history.get("misfit", history["loss"]).astype(np.float64)
        last = losses[-max(len(losses) // 10, min(len(losses) // 2, 3), 1) :]
        # The loss is noisy, so only what it shows beyond doubt is held against a fit.
        loss = max(np.mean(last) - 2 * np.std(last) / np.sqrt(len(last)), np.min(last))
        if data.noise_is_known:
            reference = data.loss_of_noise
        else:
            weights = 1.0 if data.weights is None else data.weights
            reference = 0.5 * float(np.sum(weights * data.values**2))
        far = distance_from_data(loss, reference, data.noise_is_known)
        if far and loss > 2 * abs(losses[0]):
            message = f"The loss rose from {losses[0]:.3g} to {np.mean(last):.3g}."
            return Outcome(point, "diverged", f"{message} {advice}")
        if far:
            return Outcome(point, "far_from_data", far)
        return Outcome(point, "budget_spent", "The budget is spent.")

    def to_arrays(self, state: State) -> Rows:
        leaves = enumerate(jax.tree.leaves(state.carry))
        return {str(index): np.asarray(_bits(leaf)) for index, leaf in leaves}

    def from_arrays(self, arrays: Rows) -> State:
        leaves, structure = jax.tree.flatten(self._first)
        restored = [jnp.asarray(arrays[str(index)]) for index in range(len(leaves))]
        restored = [
            jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))
            if _is_key(leaf)
            else bits
            for bits, leaf in zip(restored, leaves, strict=True)
        ]
        return self._state(jax.tree.unflatten(structure, restored))


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)


def _bits(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _compact(bound: np.ndarray) -> Array:
    """Keeps a large constant out of the program where one number will do."""
    return jnp.asarray(bound[0] if (bound == bound[0]).all() else bound, float)


def _checked_size(state: optax.OptState, n_photons: Any) -> int | None:
    nodes = jax.tree.leaves(state, is_leaf=lambda x: isinstance(x, _LINE_SEARCHES))
    if any(isinstance(node, _LINE_SEARCHES) for node in nodes):
        raise ValueError(
            "`method` has a line search, which cannot work here: a noisy gradient is "
            "not the derivative of the loss that it would see."
        )
    if find_states(state, SampleSizeState):
        if n_photons is not None:
            raise ValueError("`method` carries its own sample size: drop `n_photons`.")
        return None
    if n_photons is None:
        raise ValueError(
            "`method` carries no sample size. Pass `n_photons`, or chain "
            "`adapt_sample_size` or `geometric_sample_size` before it."
        )
    return as_count("n_photons", n_photons, 2, 2e9)
