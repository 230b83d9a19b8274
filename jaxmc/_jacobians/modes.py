"""Both products of a function's Jacobian, even if it has a `custom_vjp` of its own."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jaxtyping import Array

from .._problem.jaxprs import equations, rewritten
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

    # This is how JAX marks the tangent of a `custom_vjp`, which it cannot lower.
    program = jax.make_jaxpr(push)(*arguments)
    return not any(x.primitive.name == "custom_lin" for x, _ in equations(program))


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
    program = rewritten(jax.make_jaxpr(function)(point), _with_differences)
    _, push = jax.linearize(lambda x: core.jaxpr_as_fun(program)(x)[0], point)
    return value, Linear(push, lambda row: backward(row)[0])


def for_each(product: Product, vectors: Array) -> Array:
    """`jax.vmap`, in which a callback that says nothing else takes them in turn."""

    def in_turn(equation: core.JaxprEqn) -> core.JaxprEqn | None:
        if equation.params.get("vmap_method", "") is not None:
            return None
        return equation.replace(params=equation.params | {"vmap_method": "sequential"})

    program = rewritten(jax.make_jaxpr(product)(vectors[0]), in_turn)
    return jax.vmap(core.jaxpr_as_fun(program))(vectors)[0]


def _transposed(product: Product, like: Array) -> Product:
    transpose = jax.linear_transpose(product, like)
    return lambda vector: transpose(vector)[0]


def _with_differences(equation: core.JaxprEqn) -> core.JaxprEqn | None:
    if equation.primitive.name == "custom_jvp_call":
        return equation  # What lies under it is never differentiated.
    if equation.primitive.name != "custom_vjp_call":
        return None
    function = _differenced(core.jaxpr_as_fun(equation.params["call_jaxpr"]))
    shapes = [x.aval for x in equation.invars]
    (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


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
