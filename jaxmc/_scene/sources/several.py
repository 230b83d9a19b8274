"""A list of sources as one source, whose `member` a `vmap` can range over."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._internals.tracing import is_traced
from ..discrete import Stackable
from ..geometry import Geometry, RoundAxis
from .base import AbstractSource, Emission


class _Kind(NamedTuple):
    """Sources of one class and shape. What differs between them is stacked."""

    stacked: Any
    shared: Any


class Several(eqx.Module):
    """The program has one launch for each kind, however many sources there are."""

    kinds: tuple[_Kind, ...]
    kind_of: Array
    row_of: Array  # within its kind's stack

    def __init__(
        self, sources: Sequence[AbstractSource], geometry: Geometry | None = None
    ) -> None:
        """With a `geometry` they are prepared, for a choice by each photon."""
        groups: dict[Any, list[AbstractSource]] = {}
        places = []
        for number, given in enumerate(sources):
            source = given if geometry is None else given._prepared(geometry)
            parts = jax.tree.leaves(source, lambda x: isinstance(x, Several))
            is_nested = any(isinstance(x, Several) for x in parts)
            form = number if is_nested else _form(source)
            group = groups.setdefault(form, [])
            places.append((list(groups).index(form), len(group)))
            group.append(source)
        self.kinds = tuple(
            _Kind(jax.tree.map(lambda _: None, x[0]), x[0])
            if isinstance(form, int)
            else _stack(x)
            for form, x in groups.items()
        )
        with jax.ensure_compile_time_eval():
            self.kind_of, self.row_of = map(jnp.asarray, np.array(places, np.int32).T)

    def __len__(self) -> int:
        return len(self.kind_of)

    def options(self, index: Array) -> tuple[tuple[AbstractSource, ...], Array]:
        """One of each kind, and which of them is this member."""

        def take(stack: Any) -> Any:
            if not isinstance(stack, Stackable):
                return stack[jnp.minimum(self.row_of[index], len(stack) - 1)]
            # A photon must not copy a table out of its stack.
            return dataclasses.replace(stack, row=self.row_of[index])

        def member(kind: _Kind) -> AbstractSource:
            if not jax.tree.leaves(kind.stacked):
                return kind.shared
            own = jax.tree.map(take, kind.stacked, is_leaf=_is_table)
            return eqx.combine(own, kind.shared, is_leaf=_is_table)

        each = map(member, self.kinds)
        return tuple(each), self.kind_of[index]

    def member(self, index: Array) -> AbstractSource:
        candidates, which = self.options(index)
        return candidates[0] if len(candidates) == 1 else _OneOf(candidates, which)


def _is_table(node: Any) -> bool:
    return isinstance(node, Stackable)


def _form(source: AbstractSource) -> Any:
    def describe(leaf: Any) -> Any:
        if eqx.is_array(leaf):
            return leaf.shape, leaf.dtype
        return float if isinstance(leaf, float) else (type(leaf), leaf)

    leaves, structure = jax.tree.flatten(source)
    return structure, tuple(map(describe, leaves))


def _stack(group: list[AbstractSource]) -> _Kind:
    def differs(first: Any, *others: Any) -> bool:
        return eqx.is_array(first) or any(other != first for other in others)

    def stack(*leaves: Any) -> Array:
        if is_traced(leaves):
            return jnp.stack(leaves)
        with jax.ensure_compile_time_eval():
            return jnp.asarray(np.stack(leaves))

    varies = jax.tree.map(differs, *group)
    rows = [eqx.filter(source, varies) for source in group]
    return _Kind(jax.tree.map(stack, *rows), eqx.filter(group[0], varies, inverse=True))


class _OneOf(AbstractSource):
    candidates: tuple[AbstractSource, ...]
    which: Array

    @property
    def _draws(self) -> int:
        return max(source._draws for source in self.candidates)

    def _prepared(self, geometry: Geometry) -> AbstractSource:
        prepared = tuple(source._prepared(geometry) for source in self.candidates)
        return _OneOf(prepared, self.which)

    def _round_axis(self, geometry: Geometry) -> RoundAxis:
        none = RoundAxis(jnp.zeros(2), jnp.array(False))
        options = [source._round_axis(geometry) or none for source in self.candidates]
        return jax.tree.map(lambda *x: jax.lax.select_n(self.which, *x), *options)

    def sample(self, uniforms: Array, geometry: Geometry) -> tuple[Array, Array]:
        return self._emit(uniforms, geometry)[:2]

    def _strength_fields(self) -> list[Array]:
        return [x for source in self.candidates for x in source._strength_fields()]

    def _strengths(self) -> Array:
        size = max(source._elements for source in self.candidates)
        parts = (source._strengths() for source in self.candidates)
        return jax.lax.select_n(
            self.which, *(jnp.pad(x, (0, size - x.size)) for x in parts)
        )

    def _evened(self) -> AbstractSource:
        return _OneOf(tuple(x._evened() for x in self.candidates), self.which)

    def _emit(self, uniforms: Array, geometry: Geometry) -> Emission:
        return one_emission(self.candidates, self.which, uniforms, geometry)


def one_emission(
    sources: Sequence[AbstractSource], which: Array, uniforms: Array, geometry: Geometry
) -> Emission:
    options = [s._emit(uniforms[: s._draws], geometry) for s in sources]
    options = [o._replace(element=jnp.asarray(o.element, jnp.int32)) for o in options]
    # A photon that is its own anchor, or has no cell, goes by its position alone.
    if any(option.anchor is not None for option in options):
        options = [
            o._replace(anchor=o.position) if o.anchor is None else o for o in options
        ]
    if any(option.cell is not None for option in options):
        ndim = len(geometry.shape)
        cell, across = jnp.full(ndim, -1, jnp.int32), jnp.zeros(ndim)
        options = [
            o._replace(cell=cell, across=across) if o.cell is None else o
            for o in options
        ]
    return jax.tree.map(lambda *x: jax.lax.select_n(which, *x), *options)
