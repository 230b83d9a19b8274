"""Both products of a function's Jacobian, even if it has a `custom_vjp` of its own."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jaxtyping import Array

from .._problem.model import NO_DERIVATIVE

Product = Callable[[Array], Array]


class Mode(enum.Enum):
    """Where the product with the Jacobian itself comes from."""

    FORWARD = "JAX's forward mode"
    TRANSPOSED = "the transpose of the backward pass"
    DIFFERENCED = "differences of each `custom_vjp`, whose backward pass leaves JAX"

    @property
    def passes(self) -> int:
        """The passes to charge. A user's backward pass may launch photons."""
        return 1 + list(Mode).index(self)


def mode_of(function: Callable[..., Array], arguments: Sequence[Any]) -> Mode:
    """The first mode that serves `function(key, point, n_photons)`."""
    for mode in (Mode.FORWARD, Mode.TRANSPOSED):

        def both(key: Array, point: Array, n: Array, mode: Mode = mode) -> Array:
            if mode is Mode.FORWARD:  # `linearize` would only fail when it is lowered
                program = jax.make_jaxpr(lambda x: function(key, x, n))(point)
                if _has_custom_vjp(program.jaxpr):
                    raise TypeError
            _, push, pull = both_products(lambda x: function(key, x, n), point, mode)
            return pull(push(point))

        try:
            jax.eval_shape(both, *arguments)
        except (*NO_DERIVATIVE, AssertionError):
            continue
        return mode
    return Mode.DIFFERENCED


def both_products(
    function: Product, point: Array, mode: Mode
) -> tuple[Array, Product, Product]:
    """The value at `point`, and the products with the Jacobian and its transpose."""
    if mode is Mode.FORWARD:
        value, push = jax.linearize(function, point)
        return value, push, _transposed(push, point)
    value, backward = jax.vjp(function, point)
    if mode is Mode.TRANSPOSED:
        # This runs once whatever in the backward pass does not need the cotangent.
        _, pull = jax.linearize(lambda row: backward(row)[0], jnp.zeros_like(value))
        return value, _transposed(pull, value), pull
    program = _with_differences(jax.make_jaxpr(function)(point))
    _, push = jax.linearize(lambda x: core.jaxpr_as_fun(program)(x)[0], point)
    return value, push, lambda row: backward(row)[0]


def _transposed(product: Product, like: Array) -> Product:
    transpose = jax.linear_transpose(product, like)
    return lambda vector: transpose(vector)[0]


def _has_custom_vjp(program: core.Jaxpr) -> bool:
    return any(map(_is_custom_vjp, program.eqns)) or any(
        map(_has_custom_vjp, _inner_programs(program))
    )


def _inner_programs(program: core.Jaxpr) -> list[core.Jaxpr]:
    # What lies under a `custom_jvp` is never differentiated.
    return [
        inner
        for equation in program.eqns
        if equation.primitive.name != "custom_jvp_call"
        for inner in core.jaxprs_in_params(equation.params)
    ]


def _is_custom_vjp(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name == "custom_vjp_call"


def _with_differences(value: Any) -> Any:
    """A program, or a parameter that holds some, with each `custom_vjp` replaced."""
    if type(value) is tuple:
        return tuple(map(_with_differences, value))
    if not hasattr(value, "eqns"):
        return value
    program = getattr(value, "jaxpr", value)
    if not _has_custom_vjp(program):
        return value
    equations = []
    for equation in program.eqns:
        if _is_custom_vjp(equation):
            function = _differenced(core.jaxpr_as_fun(equation.params["call_jaxpr"]))
            shapes = [x.aval for x in equation.invars]
            (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
            equations.append(
                equation.replace(primitive=call.primitive, params=call.params)
            )
        else:
            params = {k: _with_differences(v) for k, v in equation.params.items()}
            equations.append(equation.replace(params=params))
    program = program.replace(eqns=equations)
    return (
        program
        if program is value or not hasattr(value, "consts")
        else core.ClosedJaxpr(program, value.consts)
    )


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
