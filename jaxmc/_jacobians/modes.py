"""Both products of a function's Jacobian, even if it has a `custom_vjp` of its own."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._internals.jaxprs import (
    as_function,
    lacks_forward_mode,
    with_callbacks_in_turn,
    with_custom_vjps,
)
from .._problem.model import NO_DERIVATIVE
from .linear import Linear, Product


class Mode(enum.Enum):
    """Where the product with the Jacobian itself comes from."""

    FORWARD = "JAX's forward mode"
    TRANSPOSED = "the transpose of the backward pass"
    DIFFERENCED = "differences of each `custom_vjp`, whose backward pass leaves JAX"

    @property
    def passes(self) -> int:
        """The passes to charge. A user's backward pass may launch photons."""
        return 1 + list(Mode).index(self)


def has_forward_mode(function: Callable[..., Array], arguments: Sequence[Any]) -> bool:
    """Of `function(key, point, n_photons)`, whose reverse mode is known to work."""

    def push(key: Array, point: Array, n: Array) -> Array:
        return jax.jvp(lambda x: function(key, x, n), (point,), (point,))[1]

    return not lacks_forward_mode(jax.make_jaxpr(push)(*arguments))


def mode_of(function: Callable[..., Array], arguments: Sequence[Any]) -> Mode:
    """The first mode that serves `function(key, point, n_photons)`."""
    if has_forward_mode(function, arguments):
        return Mode.FORWARD

    def both(key: Array, point: Array, n: Array) -> Array:
        linear = linearized(lambda x: function(key, x, n), point, Mode.TRANSPOSED)[1]
        return linear.pull(linear.push(point))

    try:
        jax.eval_shape(both, *arguments)
    except (*NO_DERIVATIVE, AssertionError):
        return Mode.DIFFERENCED
    return Mode.TRANSPOSED


def linearized(function: Product, point: Array, mode: Mode) -> tuple[Array, Linear]:
    """The value at `point`, and the Jacobian."""
    if mode is Mode.FORWARD:
        value, push = jax.linearize(function, point)
        return value, Linear(push, _transposed(push, point))
    value, backward = jax.vjp(function, point)
    if mode is Mode.TRANSPOSED:
        # This runs once whatever in the backward pass does not need the cotangent.
        _, pull = jax.linearize(lambda row: backward(row)[0], jnp.zeros_like(value))
        return value, Linear(_transposed(pull, value), pull)
    program = with_custom_vjps(jax.make_jaxpr(function)(point), _differenced)
    _, push = jax.linearize(lambda x: as_function(program)(x)[0], point)
    return value, Linear(push, lambda row: backward(row)[0])


def for_each(product: Product, vectors: Array) -> Array:
    """`jax.vmap`, in which a callback that says nothing else takes them in turn."""
    program = with_callbacks_in_turn(jax.make_jaxpr(product)(vectors[0]))
    return jax.vmap(as_function(program))(vectors)[0]


def _transposed(product: Product, like: Array) -> Product:
    transpose = jax.linear_transpose(product, like)
    return lambda vector: transpose(vector)[0]


def _differenced(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """`function`, with central differences for its forward mode."""
    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))

    @wrapped.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        moving = [jnp.issubdtype(x.dtype, jnp.inexact) for x in primals]
        speeds = [
            jnp.max(jnp.abs(t)) / jnp.where(x.any(), jnp.max(jnp.abs(x)), 1)
            for x, t, moves in zip(primals, tangents, moving, strict=True)
            if moves
        ]
        speed = jnp.max(jnp.stack(speeds))
        # The cube root balances rounding against the third derivative.
        width = jnp.finfo(speed.dtype).eps ** (1 / 3) / jnp.where(speed > 0, speed, 1)

        def at(distance: Array) -> list[Array]:
            moved = zip(primals, tangents, moving, strict=True)
            return function(
                *(x + distance.astype(x.dtype) * t if m else x for x, t, m in moved)
            )

        pairs = zip(at(width), at(-width), strict=True)
        return function(*primals), [
            (a - b) / (2 * width).astype(a.dtype) for a, b in pairs
        ]

    return wrapped
