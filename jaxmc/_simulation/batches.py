"""`mean_and_error`: a result with its Monte Carlo noise."""

from __future__ import annotations  # `help` then shows the short names

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._checks import as_count, as_key, as_photon_number
from .._internals.tracing import is_compiling, is_traced
from .light import Light

_Moments = tuple[PyTree, PyTree]


def mean_and_error(
    key: PRNGKeyArray,
    function: Callable[[PRNGKeyArray, Any], PyTree],
    n_photons: Any,
    *,
    batches: int = 32,
) -> tuple[PyTree, PyTree]:
    """The mean of `function(key, n)` over batches, and its standard error.

    It works under `jit` and `vmap`, where `n` is traced. Its memory is that of one
    batch. An error means little where only a few photons arrive, and is 0 with none.

    Args:
        key: Each batch gets a key from it.
        function: Returns any pytree of arrays, such as a `Light` or a gradient.
        n_photons: Shared among the batches.
        batches: With 32, each error is itself known to 13 %.

    Returns:
        Two pytrees like the result. A complex number's error is real, and holds both
        parts' in quadrature. A `Light` keeps the highest `status` of its batches.

    Example:
        ```python
        slab = jaxmc.Slab(thickness=2.0, mua=0.1, mus=2.0, g=0.8)
        mean, error = jaxmc.mean_and_error(
            jax.random.key(0),
            lambda key, n: jaxmc.simulate(key, slab, jaxmc.Pencil(), n),
            1e4,
        )
        print(mean.reflectance, error.reflectance)
        ```
    """
    key = as_key(key)
    if not callable(function):
        raise TypeError(
            "`function` must be a function (key, n_photons), not "
            f"{type(function).__name__}."
        )
    number, count = as_photon_number(n_photons, 2), as_count("batches", batches, 2, 1e6)
    if isinstance(number, int):
        count = min(count, number)
    each, extra = divmod(number, count)

    def photons(index: Any) -> Any:
        if not is_traced((index, number)):
            return each + (index < extra)
        is_vast = isinstance(each, int) and each >= 2**31 - 1  # for a traced integer
        kind = float if is_vast else jnp.result_type(each)
        return jnp.asarray(each, kind) + (index < jnp.int32(extra)).astype(kind)

    def batch(index: Any) -> PyTree:
        return function(jax.random.fold_in(key, index), photons(index))

    def added(moments: _Moments, index: Any, result: PyTree) -> _Moments:
        size, done, least, more, whole = (
            x.astype(float) if is_traced(x) else float(x)
            for x in (photons(index), index + 1, each, extra, number)
        )
        so_far = least * done + jnp.minimum(done, more)
        return _updated(moments, result, size / so_far, jnp.asarray(size / whole))

    if is_compiling() or is_traced(number):
        indices = jnp.arange(count, dtype=jnp.int32)
        start = _nothing(jax.eval_shape(batch, indices[0]))
        moments, _ = jax.lax.scan(
            lambda m, i: (added(m, i, batch(i)), None), start, indices
        )
    else:  # Faults in the arguments of a simulation are then raised.
        moments = added(_nothing(first := batch(0)), 0, first)
        for index in range(1, count):
            moments = added(moments, index, batch(index))
    return moments[0], _each(lambda x: x / (count - 1) ** 0.5, lambda x: x, moments[1])


def _each(
    of_value: Callable[..., Any], of_status: Callable[..., Any], *trees: PyTree
) -> PyTree:
    def apply(path: Any, *leaves: Any) -> Any:
        is_status = path[-1:] == (jax.tree_util.GetAttrKey("status"),)
        return (of_status if is_status else of_value)(*leaves)

    def visit(*nodes: Any) -> Any:
        is_light = isinstance(nodes[0], Light)
        return jax.tree.map_with_path(apply, *nodes) if is_light else of_value(*nodes)

    return jax.tree.map(visit, *trees, is_leaf=lambda x: isinstance(x, Light))


def _nothing(like: PyTree) -> _Moments:
    def zeros(x: Any) -> Array:
        dtype = jnp.result_type(x)
        is_inexact = jnp.issubdtype(dtype, jnp.inexact)
        return jnp.zeros(jnp.shape(x), dtype if is_inexact else float)

    means = _each(zeros, lambda x: jnp.zeros(x.shape, x.dtype), like)
    return means, jax.tree.map(jnp.real, means)


@jax.jit
def _updated(
    moments: _Moments, result: PyTree, share: Array, weight: Array
) -> _Moments:
    """West's update, by roots, as the square of faint light would not be a float.

    Args:
        share: The batch's, of the photons so far, and `weight` of all.
    """

    def mean(old: Array, new: Any) -> Array:
        return old + share.astype(old.dtype) * (jnp.asarray(new, old.dtype) - old)

    def root(so_far: Array, old: Array, new: Any) -> Array:
        factor = jnp.sqrt(weight * jnp.maximum(1 - share, 0)).astype(so_far.dtype)
        return jnp.hypot(so_far, factor * jnp.abs(jnp.asarray(new, old.dtype) - old))

    means = _each(mean, jnp.maximum, moments[0], result)
    return means, _each(
        root, lambda _, *x: jnp.maximum(*x), moments[1], moments[0], result
    )
