"""How a transformation draws gradients of its own, now and then."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

GradFn = Callable[[PRNGKeyArray, PyTree, Array], PyTree]

_Result = TypeVar("_Result")


def draw_gradient(
    grad_fn: GradFn, key: PRNGKeyArray, params: PyTree, n_photons: Array
) -> PyTree:
    """Calls `grad_fn`, and refuses what cannot be a gradient."""
    gradient = grad_fn(key, params, n_photons)
    # Equinox's filtered gradients leave out whatever is not a float.
    wanted = [jnp.shape(x) for x in jax.tree.leaves(params) if _is_float(x)]
    given = [jnp.shape(x) for x in jax.tree.leaves(gradient) if _is_float(x)]
    if given != wanted:
        raise ValueError(
            "`grad_fn` must return the gradient alone, shaped like `params`: "
            f"got arrays of shapes {given} for {wanted}."
        )
    return gradient


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def run_if(
    due: Array, function: Callable[..., _Result], *args: Any, otherwise: _Result
) -> _Result:
    """Returns `function(*args)` if `due`, at no cost if not."""
    if not isinstance(due, jax.core.Tracer):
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
