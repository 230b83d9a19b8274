"""A primitive whose program is built when JAX lowers it, and knows the platform."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.extend.core as core
from jax.interpreters import batching, mlir

from .jaxprs import set_pruning


def deferred(
    name: str,
    *,
    build: Callable[..., Any],
    types: Callable[..., Any],
    batched: Callable[..., dict[str, Any]],
    pruned: Callable[..., dict[str, Any]],
) -> Callable[..., list[Any]]:
    """A function of arrays and of hashable keywords, which each of these gets too.

    Args:
        build: From `"cpu"` or `"gpu"` and the operands' types to a closed jaxpr.
        types: From the operands' types to those of the results, and the effects.
        batched: From the size of a `vmap` and its axes to new keywords. The results
            then have a first axis for it.
        pruned: From a flag for each result to keywords that give only those marked.
    """
    primitive = core.Primitive(name)
    primitive.multiple_results = True

    def evaluate(*operands: Any, **params: Any) -> list[Any]:
        with jax.disable_jit(False):
            return jax.jit(partial(primitive.bind, **params))(*operands)

    def lower(platform: str, context: Any, *operands: Any, **params: Any) -> Any:
        program = build(platform, context.avals_in, **params)
        return mlir.lower_fun(core.jaxpr_as_fun(program))(context, *operands)

    def batch(operands: Any, axes: Any, **params: Any) -> Any:
        pairs = zip(operands, axes, strict=True)
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        results = primitive.bind(*operands, **batched(size, tuple(axes), **params))
        return results, [0] * len(results)

    def prune(used: Sequence[bool], equation: Any) -> tuple[list[bool], Any]:
        if not any(used) and not equation.effects:
            return [False] * len(equation.invars), None
        return [True] * len(equation.invars), equation.replace(
            outvars=[x for x, keep in zip(equation.outvars, used, strict=True) if keep],
            params=pruned(used, **equation.params),
        )

    primitive.def_impl(evaluate)
    primitive.def_effectful_abstract_eval(types)
    batching.primitive_batchers[primitive] = batch
    set_pruning(primitive, prune)
    mlir.register_lowering(primitive, partial(lower, "cpu"), platform="cpu")
    mlir.register_lowering(primitive, partial(lower, "gpu"))
    return primitive.bind
