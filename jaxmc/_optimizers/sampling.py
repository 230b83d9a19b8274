"""How a transformation draws gradients of its own, now and then."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._internals.tracing import is_traced

GradFn = Callable[[PRNGKeyArray, PyTree, Array], PyTree]

_Result = TypeVar("_Result")

# A value near zero says nothing of its scale. It counts as this fraction of the largest
# in its leaf, which still resolves an array that holds a tissue's mua beside its mus.
_LEAST_IN_LEAF = 1e-3
# Nor is a scale below this many roundings of the largest value in any leaf, so that a
# move by a fraction of it still registers on that value.
_LEAST_ROUNDINGS = 500
_ROUNDING = 2.0**-23  # Of single precision, the default.


_PART_OF_THE_PARAMS = (
    "Within `optax.partition` or `optax.masked`, `grad_fn` gets only that part of the "
    "parameters, with `optax.MaskedNode` for the rest. Fill those in, or chain "
    "`optax.freeze` after jaxmc's transformation to hold them."
)


def is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def unmasked(part: PyTree, whole: PyTree) -> PyTree:
    """`part`, with the values of `whole` where Optax has masked it."""
    return jax.tree.map(
        lambda a, b: b if is_masked(a) else a, part, whole, is_leaf=is_masked
    )


def masked_like(part: PyTree, whole: PyTree) -> PyTree:
    if not any(map(is_masked, jax.tree.leaves(part, is_leaf=is_masked))):
        return whole
    return jax.tree.map(
        lambda a, b: a if is_masked(a) else b, part, whole, is_leaf=is_masked
    )


def draw_gradient(
    grad_fn: GradFn, key: PRNGKeyArray, params: PyTree, n_photons: Array
) -> PyTree:
    """Calls `grad_fn`, and refuses what cannot be a gradient."""
    try:
        gradient = grad_fn(key, params, n_photons)
    except Exception as error:
        if any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked))):
            error.add_note(_PART_OF_THE_PARAMS)
        raise
    gradient = masked_like(params, gradient)
    # Equinox's filtered gradients leave out whatever is not a float.
    wanted = [jnp.shape(x) for x in jax.tree.leaves(params) if is_float(x)]
    given = [jnp.shape(x) for x in jax.tree.leaves(gradient) if is_float(x)]
    if given != wanted:
        raise ValueError(
            "`grad_fn` must return the gradient alone, shaped like `params`: "
            f"got arrays of shapes {given} for {wanted}."
        )
    return gradient


def scales(params: PyTree) -> PyTree:
    """A positive size for each parameter, by which to measure a small move."""
    sizes = jax.tree.map(lambda leaf: jnp.abs(jnp.asarray(leaf, float)), params)
    tops = [jnp.max(size, initial=0.0) for size in jax.tree.leaves(sizes)]
    largest = jnp.max(jnp.array(tops), initial=0.0)

    def scale(leaf: Any, size: Array) -> Array:
        top = jnp.max(size, initial=0.0)
        # A coarse type needs a higher floor, or its own moves are rounded away.
        coarse = _LEAST_ROUNDINGS * float(jnp.finfo(jnp.result_type(leaf, 0.0)).eps)
        in_leaf = min(max(_LEAST_IN_LEAF, coarse), 1.0) * top
        least = jnp.maximum(in_leaf, _LEAST_ROUNDINGS * _ROUNDING * largest)
        return jnp.maximum(size, jnp.where(least > 0, least, 1.0))

    return jax.tree.map(scale, params, sizes)


def is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def run_if(
    due: Array, function: Callable[..., _Result], *args: Any, otherwise: _Result
) -> _Result:
    """Returns `function(*args)` if `due`, at no cost if not."""
    if not is_traced(due):
        # A bare loop would compile again at each call from an eager descent.
        return eqx.filter_jit(function)(*args) if due else otherwise

    # Under `vmap` a `cond` runs both branches at every step, and a loop does not.
    def run(carry: tuple[Array, _Result]) -> tuple[Array, _Result]:
        # Tied to the carry, or XLA may hoist the work out of a loop that never runs.
        arrays, rest = eqx.partition(args, eqx.is_array)
        pending, arrays = jax.lax.optimization_barrier((carry[0], arrays))
        return ~pending, function(*eqx.combine(arrays, rest))

    start: tuple[Array, _Result] = (due, otherwise)
    return jax.lax.while_loop(lambda carry: carry[0], run, start)[1]
