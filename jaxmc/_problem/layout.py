"""Turns the user's pytrees into the flat vectors that the methods work on.

Concrete values stay in NumPy, where they can be checked, even under `jit`.
"""

import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import Rule, as_floats, require
from .._internals.tracing import is_traced


class Layout:
    """Where each leaf of a pytree of arrays lies in one vector."""

    def __init__(self, tree: PyTree) -> None:
        pairs, self.structure = jax.tree.flatten_with_path(tree)
        self.paths = [jax.tree_util.keystr(path) for path, _ in pairs]
        self.shapes = [tuple(leaf.shape) for _, leaf in pairs]
        edges = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        self.slices = list(map(slice, edges, edges[1:]))
        self.size = edges[-1]

    def unflatten(self, vector: Any) -> PyTree:
        parts = zip(self.slices, self.shapes, strict=True)
        return jax.tree.unflatten(
            self.structure, [vector[s].reshape(n) for s, n in parts]
        )

    def flatten(self, tree: PyTree) -> Array:
        leaves = jax.tree.leaves(tree)
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])

    def leaves(self) -> Iterator[slice]:
        """The slices of the leaves that are not empty."""
        return (part for part in self.slices if part.stop > part.start)

    def indices(self, leaves: Iterable[int]) -> np.ndarray:
        """Where the entries of these leaves lie in the vector."""
        parts = (np.arange(self.slices[i].start, self.slices[i].stop) for i in leaves)
        return np.concatenate([np.zeros(0, int), *parts]).astype(np.int32)

    def match(self, name: str, tree: PyTree) -> list[Any]:
        """Gives each leaf its part of `tree`, where one value may stand for many."""
        matched: list[Any] = []

        def descend(value: Any, template: Any) -> None:
            count = len(jax.tree.leaves(template))
            if not count:
                return
            if isinstance(template, int) or value is None or _is_one_value(value):
                matched.extend([value] * count)
                return
            children, top = eqx.tree_flatten_one_level(template)
            for pair in zip(top.flatten_up_to(value), children, strict=True):
                descend(*pair)

        template = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        try:
            descend(tree, template)
        except (TypeError, ValueError):
            raise ValueError(
                f"`{name}` must have the structure {self.structure}, but has "
                f"{jax.tree.structure(tree)}."
            ) from None
        return matched

    def spread(self, name: str, tree: PyTree, default: float = math.nan) -> Any:
        """Broadcasts `tree` over the leaves. A part that is None gets `default`."""
        parts = []
        for path, shape, value in zip(
            self.paths, self.shapes, self.match(name, tree), strict=True
        ):
            array = as_doubles(name + path, default if value is None else value)
            try:
                parts.append(numerics(array).broadcast_to(array, shape).ravel())
            except ValueError:
                raise ValueError(
                    f"`{name}{path}` has shape {array.shape}, which does not "
                    f"broadcast to {shape}."
                ) from None
        return numerics(parts).concatenate(parts)

    def require(self, name: str, vector: Any, rule: Rule) -> None:
        for path, shape, part in zip(self.paths, self.shapes, self.slices, strict=True):
            require(name + path, vector[part].reshape(shape), rule)

    def place(self, index: int) -> str:
        """How an entry of the vector is written in the tree, such as `['mua'][3]`."""
        leaf = next(i for i, part in enumerate(self.slices) if index < part.stop)
        where = np.unravel_index(index - self.slices[leaf].start, self.shapes[leaf])
        return self.paths[leaf] + (f"[{', '.join(map(str, where))}]" if where else "")


def _is_one_value(value: Any) -> bool:
    return isinstance(value, numbers.Number) or hasattr(value, "__array__")


def numerics(*values: Any) -> Any:
    """NumPy, unless one of the values is traced."""
    return jnp if is_traced(values) else np


def as_doubles(name: str, value: Any) -> Any:
    """Real numbers, in double precision if they are concrete."""
    floats = as_floats(name, value)
    return floats if is_traced(floats) else np.asarray(value).astype(np.float64)


def rounded(vector: Any) -> Any:
    """The nearest values that JAX's default float can hold."""
    with np.errstate(over="ignore"):
        return vector.astype(jnp.result_type(float)).astype(vector.dtype)


def is_numbers(node: Any) -> bool:
    """Whether it is a list of plain numbers, or of such lists."""
    return (
        isinstance(node, list)
        and bool(node)
        and all(isinstance(x, numbers.Number) or is_numbers(x) for x in node)
    )


def partition_unknowns(init: PyTree) -> tuple[PyTree, PyTree]:
    """Splits `init` into arrays to fit and the rest.

    In an Equinox module only floating-point arrays are fitted. Elsewhere all numbers
    are, and a list of plain numbers is one array.
    """

    def floats(path: Any, leaf: Any) -> Array:
        name = "init" + jax.tree_util.keystr(path)
        return as_floats(name, as_doubles(name, leaf))

    def convert(path: Any, node: Any) -> Any:
        if not isinstance(node, eqx.Module):
            return floats(path, node)
        return jax.tree.map_with_path(
            lambda inner, x: floats(path + inner, x) if eqx.is_inexact_array(x) else x,
            node,
        )

    converted = jax.tree.map_with_path(
        convert, init, is_leaf=lambda x: isinstance(x, eqx.Module) or is_numbers(x)
    )
    return eqx.partition(converted, eqx.is_inexact_array)
