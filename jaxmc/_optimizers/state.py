"""The transformations' states, and how to read them anywhere in a chain."""

from __future__ import annotations  # `help` then shows the short names

from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, PyTree

from .._count import PhotonCount, gradient_cost


class SampleSizeState(NamedTuple):
    """State of the transformations that carry a sample size.

    Attributes:
        steps_taken: Updates so far.
        sample_size: `n_photons` for the next gradient.
        step_size: The size of the factor on the last gradient; 1 if it passed through.
        v_total: The norm test's V at the last test, and 0 before any.
        v_parallel: The inner-product test's V, likewise.
        step_photons: Spent on the gradients given to `update`.
        test_photons: Spent on variance tests.
    """

    steps_taken: Array
    sample_size: Array
    step_size: Array
    v_total: Array
    v_parallel: Array
    step_photons: PhotonCount
    test_photons: PhotonCount


class LipschitzState(NamedTuple):
    """State of `estimate_lipschitz`.

    Attributes:
        steps_to_probe: Updates until the next round of probes.
        lipschitz: The estimate, and infinity before any.
        stiffest_direction: The unit vector along which the gradient changes fastest.
        probe_photons: Spent on probes.
        inner_state: State of the wrapped optimizer.
    """

    steps_to_probe: Array
    lipschitz: Array
    stiffest_direction: PyTree
    probe_photons: PhotonCount
    inner_state: optax.OptState


class PreconditionState(NamedTuple):
    """State of `precondition`.

    Attributes:
        memory: The matrix, its damping, and when to refresh it.
        refresh_photons: Spent on Jacobians.
        inner_state: State of the wrapped optimizer.
    """

    memory: PyTree
    refresh_photons: PhotonCount
    inner_state: optax.OptState


class AverageState(NamedTuple):
    """State of `track_average`.

    Attributes:
        latest: The last iterate.
        offsets: From it to several averages, which forget ever faster.
        elapsed: Steps so far, or their sample sizes if `counts_photons`.
    """

    latest: PyTree
    offsets: PyTree
    elapsed: Array
    counts_photons: Array


def initial_state(size: int, step_size: ArrayLike = 1.0) -> SampleSizeState:
    # No array is shared between fields, so that a caller may donate the state.
    return SampleSizeState(
        steps_taken=jnp.zeros((), jnp.int32),
        sample_size=jnp.asarray(size, jnp.int32),
        step_size=jnp.array(step_size, float),
        v_total=jnp.zeros((), float),
        v_parallel=jnp.zeros((), float),
        step_photons=PhotonCount.of(0),
        test_photons=PhotonCount.of(0),
    )


def count_step(state: SampleSizeState) -> SampleSizeState:
    """Records one gradient at the current sample size."""
    return state._replace(
        steps_taken=optax.safe_increment(state.steps_taken),  # type: ignore[arg-type]
        step_photons=state.step_photons + gradient_cost(state.sample_size),
    )


def enlarged(size: ArrayLike, extra: Array, largest: int) -> Array:
    """Adds a whole float to a size as integers, which float32 would round."""
    room = largest - jnp.asarray(size, jnp.int32)
    extra = jnp.where(extra > 0, jnp.minimum(extra, float(largest)), 0.0)
    return jnp.add(size, jnp.minimum(extra.astype(jnp.int32), room))


_State = TypeVar(
    "_State", SampleSizeState, LipschitzState, PreconditionState, AverageState
)


def find_states(state: optax.OptState, kind: type[_State]) -> list[_State]:
    """Lists the states of one kind, however deep in chains and wrappers."""
    found = []
    ours = (SampleSizeState, LipschitzState, PreconditionState, AverageState)
    for node in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, ours)):
        if isinstance(node, kind):
            found.append(node)
        if isinstance(node, LipschitzState | PreconditionState):
            found += find_states(node.inner_state, kind)
    return found


_SEVERAL_STEPS = (
    "`optax.MultiSteps` runs what it wraps at every step, but keeps one state in "
    "several, so the photons of jaxmc's transformations within it cannot be counted. "
    "Chain them outside it, or raise the sample size in its place."
)


def require_counted(state: optax.OptState) -> None:
    """Raises if a wrapper throws away states that hold counts."""
    kinds = SampleSizeState, LipschitzState, PreconditionState
    stops = (optax.MultiStepsState, LipschitzState, PreconditionState)
    for node in jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, stops)):
        if isinstance(node, LipschitzState | PreconditionState):
            require_counted(node.inner_state)
        elif isinstance(node, stops) and any(find_states(node, x) for x in kinds):  # type: ignore[type-var]
            raise ValueError(_SEVERAL_STEPS)


def sample_size(state: optax.OptState) -> Array:
    """Returns the `n_photons` with which to compute the next gradient.

    The backward pass launches as many again, so the paper's |S| is twice this.

    Args:
        state: State of an optimizer that holds, anywhere in its chain, one of
            `adaptive_sgd`, `adapt_sample_size` and `geometric_sample_size`.
    """
    found = find_states(state, SampleSizeState)
    if len(found) != 1:
        raise ValueError(
            f"The optimizer's `state` carries {len(found)} sample sizes. It must hold "
            "exactly one of `adaptive_sgd`, `adapt_sample_size` and "
            "`geometric_sample_size`."
        )
    return found[0].sample_size


def photons_spent(
    state: optax.OptState, *, on: Literal["all", "steps", "tests"] = "all"
) -> PhotonCount:
    """Returns the photons that an optimizer has spent, backward passes included.

    Args:
        state: State of any Optax optimizer. Only jaxmc's transformations count.
        on: `"steps"` for the gradients given to `update`, `"tests"` for those it
            spent itself, on variance tests, Lipschitz probes and the Jacobians of
            `precondition`, or `"all"`.

    Returns:
        An exact count. Read it with `int`, or a batch with `np.asarray`. Under
        `jit`, compare it with a number (`photons_spent(state) < 2e6`) or take it
        from one (`photons_left=2e6 - photons_spent(state)`).
    """
    if on not in ("all", "steps", "tests"):
        raise ValueError(f"`on` must be 'all', 'steps' or 'tests', not {on!r}.")
    require_counted(state)
    return counted(state, on)


def counted(state: optax.OptState, on: str) -> PhotonCount:
    """`photons_spent`, as far as the state shows it."""
    sized = find_states(state, SampleSizeState)
    counts = []
    if on != "tests":
        counts += [found.step_photons for found in sized]
    if on != "steps":
        counts += [found.test_photons for found in sized]
        counts += [found.probe_photons for found in find_states(state, LipschitzState)]
        counts += [x.refresh_photons for x in find_states(state, PreconditionState)]
    return sum(counts, PhotonCount.of(0))
