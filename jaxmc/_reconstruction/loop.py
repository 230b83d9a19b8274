"""The one loop of every method, as pure functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._count import PhotonCount
from .._internals.jaxprs import called
from .._internals.tracing import is_key
from .._methods import AbstractMethod, Losses, Outcome, Reason
from .._problem import Problem


class Carry(NamedTuple):
    state: Any
    spent: PhotonCount
    losses: Losses


class Stretch(NamedTuple):
    """A fit after some more steps.

    Attributes:
        rows: The history of those steps, then NaN, or zero for counts.
        point: The best so far.
        outcome: It holds once `has_ended`.
    """

    carry: Carry
    rows: dict[str, Any]
    point: Array
    outcome: Outcome
    has_ended: Array


def begin(problem: Problem, method: AbstractMethod) -> Carry:
    return Carry(method.init(problem), PhotonCount.of(0), Losses.none())


def is_spent(problem: Problem, method: AbstractMethod, carry: Carry) -> Array:
    cost = PhotonCount.of(method.cost(problem, carry.state))
    # A step that launches nothing would repeat for ever.
    return (carry.spent + cost > problem.photons) | (cost < 1)


def advance(
    problem: Problem,
    method: AbstractMethod,
    key: PRNGKeyArray,
    first: Carry,
    *,
    rows: int,
    pause_after: int | None = None,
) -> Stretch:
    """Takes steps until the fit ends.

    Args:
        rows: Of the history. If the steps are more, the last row is the last step's.
        pause_after: Photons after which to return early, as also after `rows` steps.
            With it, `first` must not be spent.
    """
    is_valid = problem.is_valid()

    def has_ended(carry: Carry) -> Array:
        return ~is_valid | is_spent(problem, method, carry)

    def step(carry: Carry) -> tuple[Carry, dict[str, Any]]:
        own_key = jax.random.fold_in(key, carry.losses.steps)
        left = problem.photons - carry.spent
        state, photons, row = _checked(method.step(problem, own_key, carry.state, left))
        photons = PhotonCount.of(photons)
        spent = carry.spent + photons + PhotonCount.of(1).only_if(photons < 1)
        watched = problem.watch(method.result(problem, state))
        row = {"photons": spent, "sample_size": photons} | row
        if taken := set(row) & set(watched):
            raise ValueError(
                f"`monitor` returns {sorted(taken)}, which the history keeps."
            )
        loss = jnp.asarray(row.get("misfit", row["loss"]), float)
        return Carry(state, spent, carry.losses.including(loss)), row | watched

    # Traced once, for the shapes and the loop. A `jit` would keep the data to itself.
    first = jax.tree.map(_strongly_typed, first)
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(first)
    _require_same_state(first.state, shapes[0].state)

    def goes_on(loop: tuple[Carry, Any]) -> Array:
        carry = loop[0]
        if pause_after is None:
            return ~has_ended(carry)
        is_short = carry.losses.steps - first.losses.steps < rows
        return ~has_ended(carry) & is_short & (carry.spent - first.spent < pause_after)

    def turn(loop: tuple[Carry, Any]) -> tuple[Carry, Any]:
        results = called(traced, traced.consts, loop[0])
        carry, row = jax.tree.unflatten(jax.tree.structure(shapes), results)
        index = loop[0].losses.steps - first.losses.steps

        def write(column: Array, value: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(column, value, index, 0)

        return carry, jax.tree.map(write, loop[1], row)

    def blank(value: Any) -> Array:
        fill = jnp.nan if jnp.issubdtype(value.dtype, jnp.inexact) else 0
        return jnp.full((rows, *value.shape), fill, value.dtype)

    history = jax.tree.map(blank, shapes[1])
    if rows == 1 and pause_after is not None:  # With no loop, it compiles in parts.
        carry, history = turn((first, history))
    else:
        carry, history = jax.lax.while_loop(goes_on, turn, (first, history))
    outcome = method._conclude(problem, carry.state, carry.losses)
    outcome = outcome._replace(
        reason=jnp.where(is_valid, outcome.reason, int(Reason.INVALID))
    )
    point = jnp.clip(method.result(problem, carry.state), problem.lower, problem.upper)
    return Stretch(carry, history, point, outcome, has_ended(carry))


def _strongly_typed(leaf: Any) -> Array:
    return leaf if is_key(leaf) else jnp.asarray(leaf, jnp.result_type(leaf))


def _require_same_state(before: Any, after: Any) -> None:
    types = [
        jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", x) for x in (before, after)
    ]
    if jax.tree.flatten(types[0]) != jax.tree.flatten(types[1]):
        raise TypeError(
            f"A step of `method` must keep its state's shapes and types, but turns "
            f"{types[0]} into {types[1]}."
        )


def _checked(result: Any) -> tuple[Any, Any, dict[str, Any]]:
    is_triple = isinstance(result, tuple) and len(result) == 3
    if not (is_triple and isinstance(result[2], dict) and "loss" in result[2]):
        raise TypeError(
            "The `step` of `method` must return (state, photons, {'loss': ...})."
        )
    return result
