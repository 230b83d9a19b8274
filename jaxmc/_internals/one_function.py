"""Has XLA compile a loop as one CPU function, with no dispatch between its steps."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from .tracing import is_key

# XLA fails on such a function if it holds a scatter, a sort or a call to a library.
# These operations are known to need none.
_PLAIN = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp closed_call clz complex
    concatenate cond conj convert_element_type copy cos cosh cumsum custom_jvp_call
    custom_vjp_call custom_vmap_call div dynamic_slice dynamic_update_slice empty empty2
    eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt imag integer_pow iota
    is_finite jit le le_to lgamma log log1p logistic lt lt_to max min mul ne neg
    nextafter not or pad population_count pow pvary real reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape reshard rev round rsqrt
    scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose
    unstack while xor
    """.split()  # noqa: SIM905
)
# From this size on, XLA hands a reduction of floats to a library.
_LARGE_REDUCTION = 4096
_SWITCH = "JAXMC_ONE_FUNCTION"


def is_switched_on() -> bool:
    setting = os.environ.get(_SWITCH) or "1"
    if setting not in ("0", "1"):
        raise ValueError(f"{_SWITCH} must be 0 or 1, not {setting!r}.")
    return setting == "1"


def _is_plain(equation: Any) -> bool:
    name = equation.primitive.name
    if name in ("reduce_max", "reduce_min", "reduce_sum"):
        before, after = (x[0].aval for x in (equation.invars, equation.outvars))
        if jnp.issubdtype(before.dtype, jnp.inexact) and before.size > after.size:
            return before.size < _LARGE_REDUCTION
    return name in _PLAIN


def has_obstacles(program: Any) -> bool:
    """Whether a jaxpr has an `as_one_function` that XLA could not compile."""
    seen, waiting = set(), [(program, False)]
    while waiting:
        program, is_inside = waiting.pop()
        for equation in program.eqns:
            if is_inside and not _is_plain(equation):
                return True
            inside = is_inside or equation.params.get("name") == "one_function"
            for inner in core.jaxprs_in_params(equation.params):
                if (id(inner), inside) not in seen:
                    seen.add((id(inner), inside))
                    waiting.append((inner, inside))
    return False


def _read(operand: Any) -> Any:
    operand = jax.random.key_data(operand) if is_key(operand) else operand
    first = jax.lax.slice(operand, [0] * operand.ndim, [1] * operand.ndim)
    return first == jnp.zeros_like(first)


def as_one_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """It must end in a loop or return several arrays, or XLA may try to thread it."""

    def tagged(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

        @jax.jit
        def one_function(constants: list[Any], leaves: list[Any]) -> Any:
            results = jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)
            # XLA aborts if it finds that an operand is unused, so each is read.
            return results, [_read(x) for x in (*constants, *leaves) if x.size]

        # Nor may it see that one is a constant, which it would fold into the reads.
        # One barrier for all would make each vary over a mesh as any of them does.
        operands = jax.tree.map(
            jax.lax.optimization_barrier,
            (list(closed.consts), jax.tree.leaves(arguments)),
        )
        results, _ = set_xla_metadata(
            one_function(*operands),
            xla_cpu_small_call="true",
            inlineable="false",
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return tagged
