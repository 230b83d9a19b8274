"""Gives each voxel its tissue's value, with a gradient that is summed in float64.

JAX's own gather would sum it in float32. That loses digits over millions of voxels, and
on a GPU older versions add by compare-and-swap, with all voxels retrying at a few rows.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .tracing import is_traced, unfolded


def now_unless_traced(labels: Array) -> AbstractContextManager[Any]:
    """Keeps known voxels out of a trace. JAX's context fails on a shard's values."""
    return nullcontext() if is_traced(labels) else jax.ensure_compile_time_eval()


def paint(column: Array, rows: Array) -> Array:
    """`column[rows]`, and NaN where a row is `len(column)`."""
    if not is_traced(column):
        with now_unless_traced(rows):
            return column.at[rows].get(mode="fill")
    rows = unfolded(rows)
    flat = rows.ravel()
    column = jnp.where(flat[0] < 0, 0, column)  # so it varies over a mesh as they do
    painted = _linear.bind(column, flat, tissues=len(column), sums=False)
    return jnp.where(rows < len(column), painted.reshape(rows.shape), jnp.nan)


@partial(jax.jit, static_argnames=("tissues", "sums"))
def _apply(values: Array, rows: Array, *, tissues: int, sums: bool) -> Array:
    """From tissues to voxels or, with `sums`, the transpose of that."""
    if not sums:
        return values.at[rows].get(mode="fill", fill_value=0)
    with jax.enable_x64(True):
        totals = jax.ops.segment_sum(values.astype(jnp.float64), rows, tissues)
        return totals.astype(values.dtype)


def _result_type(values: Any, rows: Any, *, tissues: int, sums: bool) -> Any:
    return values.update(shape=(tissues,) if sums else rows.shape, weak_type=False)


def _transpose(cotangent: Any, _: Any, rows: Array, *, tissues: int, sums: bool) -> Any:
    cotangent = ad.instantiate_zeros(cotangent)
    return _linear.bind(cotangent, rows, tissues=tissues, sums=not sums), None


def _batch(operands: Any, axes: Any, *, tissues: int, sums: bool) -> tuple[Array, int]:
    """Lays the members' tables end to end."""
    values, rows = jax.vmap(lambda *both: both, tuple(axes))(*operands)
    members = len(values)
    starts = tissues * jnp.arange(members, dtype=rows.dtype)[:, None]
    rows = jnp.where(rows < tissues, starts + rows, members * tissues).ravel()
    joined = _linear.bind(values.ravel(), rows, tissues=members * tissues, sums=sums)
    return joined.reshape(members, -1), 0


_linear = core.Primitive("jaxmc_paint")
_linear.def_impl(_apply)
_linear.def_abstract_eval(_result_type)
ad.defjvp(
    _linear, lambda dot, _, rows, **params: _linear.bind(dot, rows, **params), None
)
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=False))
