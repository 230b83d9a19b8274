"""A linear map whose transpose is a function of its own, as one JAX primitive.

Neither is traced until it is needed, so each mode pays only for its own walk.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.extend.core as core
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .jaxprs import set_pruning

SECOND_DERIVATIVE = (
    "jaxmc supplies first derivatives of the light, but no second derivative. "
    "Use the Gauss-Newton matrix from jax.jacrev, or differences of gradients."
)


class _Plan(NamedTuple):
    """The static part. The operands are the inputs, the `like`s, then the rest."""

    push: Callable[..., PyTree]
    pull: Callable[..., PyTree]
    trees: tuple[Any, Any, Any]  # of the inputs, the outputs and the rest
    static: tuple[Any, ...]  # the rest's leaves, with None for each array
    used: tuple[bool, ...]  # for each output
    # For each `vmap`, innermost first: the axes of the rest. Others have the first.
    batches: tuple[tuple[int | None, ...], ...] = ()

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], ...]:
        first = self.trees[0].num_leaves
        last = first + sum(self.used)
        return list(operands[:first]), list(operands[first:last]), list(operands[last:])

    def outputs(self, leaves: list[Any]) -> PyTree:
        given = iter(leaves)
        return self.trees[1].unflatten(next(given) if x else None for x in self.used)

    def rest(self, arrays: list[Array]) -> PyTree:
        given = iter(arrays)
        return self.trees[2].unflatten(
            next(given) if x is None else x for x in self.static
        )

    def batched(self, function: Callable[..., Any]) -> Callable[..., Any]:
        for axes in self.batches:
            function = jax.vmap(function, (0, 0, list(axes)))
        return function


def linear_map(
    push: Callable[[PyTree, PyTree, PyTree], PyTree],
    pull: Callable[[PyTree, PyTree, PyTree], PyTree],
    inputs: PyTree,
    like: PyTree,
    rest: PyTree,
) -> PyTree:
    """`push(inputs, like, rest)`, whose transpose is `pull(cotangent, inputs, rest)`.

    The second argument of each only shows the form of its result. In that of `push`,
    an output that nothing reads is None. So is a zero in a cotangent.
    """
    parts, trees = zip(*map(jax.tree.flatten, (inputs, like, rest)), strict=True)
    static = tuple(None if eqx.is_array(x) else x for x in parts[2])
    plan = _Plan(push, pull, trees, static, (True,) * len(parts[1]))
    arrays = filter(eqx.is_array, parts[2])
    return plan.outputs(_map.bind(*parts[0], *parts[1], *arrays, plan=plan))


def spoiled_by(given: PyTree, result: PyTree) -> PyTree:
    """A NaN must show even if no photon came by the bin or cell that holds it."""
    finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(given)]).all()
    return jax.tree.map(lambda x: jnp.where(finite, x, jnp.nan), result)


def _push(*operands: Array, plan: _Plan) -> list[Array]:
    def one(inputs: list[Array], like: list[Array], rest: list[Array]) -> list[Array]:
        given = plan.trees[0].unflatten(inputs), plan.outputs(like), plan.rest(rest)
        return jax.tree.leaves(plan.push(*given))

    return plan.batched(one)(*plan.split(operands))


def _transpose(cotangents: list[Any], *operands: Any, plan: _Plan) -> list[Any]:
    def one(given: list[Any], like: list[Array], rest: list[Array]) -> list[Array]:
        inputs = plan.trees[0].unflatten(like)
        return jax.tree.leaves(plan.pull(plan.outputs(given), inputs, plan.rest(rest)))

    inputs, like, rest = plan.split(operands)
    given = [None if type(x) is ad.Zero else x for x in cotangents]
    if not jax.tree.leaves(given):
        return [None] * len(operands)
    zeros = [ad.zeros_like_aval(x.aval) for x in inputs]
    found = plan.batched(one)(given, zeros, rest)
    wanted = map(ad.is_undefined_primal, inputs)
    found = [x if wants else None for x, wants in zip(found, wanted, strict=True)]
    return found + [None] * len(like + rest)


def _jvp(operands: Any, tangents: Any, *, plan: _Plan) -> tuple[Any, Any]:
    changes, _, others = plan.split(tangents)
    if any(type(x) is not ad.Zero for x in others):
        raise NotImplementedError(SECOND_DERIVATIVE)
    changed = *map(ad.instantiate_zeros, changes), *operands[len(changes) :]
    return _map.bind(*operands, plan=plan), _map.bind(*changed, plan=plan)


def _batch(operands: Any, axes: Any, *, plan: _Plan) -> tuple[Any, list[int]]:
    *_, rest = plan.split(operands)
    count = len(operands) - len(rest)
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    specs = (jax.typeof(x).sharding.spec[axis] for x, axis in pairs if axis is not None)
    along = next(filter(None, specs), None)  # the axes of an explicit mesh
    stacks = [batching.bdim_at_front(x, axis, size, along) for x, axis in pairs[:count]]
    plan = plan._replace(batches=(*plan.batches, tuple(axes[count:])))
    return _map.bind(*stacks, *rest, plan=plan), [0] * sum(plan.used)


def _drop_unused(used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    plan = equation.params["plan"]
    if not any(used):
        return [False] * len(equation.invars), None
    inputs, _, rest = plan.split(equation.invars)
    kept, still = [True] * len(inputs) + used + [True] * len(rest), iter(used)
    return kept, equation.replace(
        invars=[x for x, keep in zip(equation.invars, kept, strict=True) if keep],
        outvars=[x for x, keep in zip(equation.outvars, used, strict=True) if keep],
        params={
            "plan": plan._replace(used=tuple(x and next(still) for x in plan.used))
        },
    )


_map = core.Primitive("jaxmc_linear_map")
_map.multiple_results = True
_map.def_impl(_push)
_map.def_abstract_eval(lambda *operands, plan: plan.split(operands)[1])
ad.primitive_jvps[_map] = _jvp
ad.primitive_transposes[_map] = _transpose
batching.primitive_batchers[_map] = _batch
set_pruning(_map, _drop_unused)
mlir.register_lowering(_map, mlir.lower_fun(_push))
